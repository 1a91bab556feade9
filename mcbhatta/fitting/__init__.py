"""Fitting the built-in models to counts, and scoring them on held-out counts.

`fit` looks a model up in `catalogue`, and chooses a sampler for it from `direct_fits`,
`factor_fits` or `nuts_fits`. `sampling` runs that sampler. Then `criticism` holds the counts
against tables drawn from the fit. `evaluate` fits thinned counts in the same way, and `scores`
makes its result.

The words table, group and cell are defined in `models._inputs`.
"""
