"""Using a model's gradients to take Monte Carlo error out of a mean.

`stein` makes terms of mean zero from the gradients, `regression` takes from a series what they can
predict, and `error_model` gives the error bar of what is left.
"""
