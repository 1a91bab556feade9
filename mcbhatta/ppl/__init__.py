"""Reading and sampling a user's PyMC or Bambi model."""
