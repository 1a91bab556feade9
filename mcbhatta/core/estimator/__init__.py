"""The Bayes estimate and its error bars, from draws of p.

`Posterior.estimate`, in `posterior`, lists the steps. It takes the formulas from `core.losses`,
turns the draws into series with `influence`, and summarises those with `error_bars`. `wide` is a
faster route for many categories, and `moments` gives the moments themselves.
"""
