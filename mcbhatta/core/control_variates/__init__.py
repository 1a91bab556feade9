"""Using a model's gradients to take Monte Carlo error out of a mean.

`regression` makes terms of mean zero from the gradients, and takes from a series what they can
predict. `error_model` gives the error bar of what is left.
"""
