"""The trace of a direct fit, whose p is computed when it is read."""
