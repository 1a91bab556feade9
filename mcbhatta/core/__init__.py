"""The numerical core, which takes arrays and returns arrays. It is private.

Start with `losses`, which holds the paper's formulas, and then read `Posterior.estimate` in
`estimator.posterior`, which applies them to draws.

Three layouts recur:

- A *block* of draws is ``(chain, draw, vector, category)``.
- Its *roots* are √p, as ``(vector, category, sample)``. The samples are the draws of all chains,
  end to end, so every series is contiguous.
- *Weights* are ``(sample,)``, with a mean of one, or None if all are equal.
"""
