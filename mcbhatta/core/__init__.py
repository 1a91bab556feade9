"""The numerical core, which takes arrays and returns arrays. It is private.

Start with `losses`, which holds the paper's formulas, and then read `Posterior.estimate` in
`estimator.posterior`, which applies them to draws.

Three layouts recur:

- A *block* of draws is ``(chain, draw, vector, category)``.
- Its *roots* are √p, as ``(vector, category, sample)``. The samples are the draws of all chains,
  end to end, so every series is contiguous.
- *Weights* are ``(sample,)``, with a mean of one, or None if all are equal.

A *block function* takes a block of a `Posterior`, the job, and the flat positions of its vectors in
the batch. It returns a *record* (see `records`), and its name ends in ``_block``.

A *slab* or a *tile* is a part of a large array, cut to bound memory or to stay in cache. Each
module that uses those words says along which axes it cuts. In `einsum`, b or v runs over vectors,
k over categories, and n over samples.
"""
