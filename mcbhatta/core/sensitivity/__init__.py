"""How the Bayes estimate responds to a change in the posterior's density, from the same draws.

If the log density changes by ε·f, the direction a moves by ε·Cov(φ, f) to first order, where φ is
its influence series. Such a move is a *step*. Its *share* is the loss between the estimate and the
moved estimate, divided by the risk.

`shares` turns steps into shares. `priors`, `observations` and `scatter` each find the steps of one
kind of change, and `batches` gives the last two their Monte Carlo errors.
"""
