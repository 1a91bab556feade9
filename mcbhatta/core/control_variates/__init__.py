"""Using a model's gradients to take Monte Carlo error out of a mean."""
