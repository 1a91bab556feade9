"""The laboratory behind `quantum.fit`: measurements, priors, a sampler and checks. Private.

`measurements.py` reads counts in any form into the `Design` of `design.py`, which defines the words
that are used here. The sampler draws states from a design and a prior. `criticism.py` then checks
the fit, and `bound.py` gives the bound on the fidelity that needs no prior.
"""
