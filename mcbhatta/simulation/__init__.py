"""Running a simulation study of a user's model."""
