"""The Bayes estimate and its error bars, from draws of p.

`Posterior.estimate`, in `posterior`, lists the steps. It takes the formulas from `core.losses`,
and `error_bars` turns the draws into series and those into error bars. `wide` is a
faster route for many categories, and `moments` gives the moments themselves.
"""
