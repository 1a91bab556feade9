"""Monte Carlo errors of series, and when they cannot be trusted.

`series` has the usual error of a mean, and `error_models` the interface by which every analysis
asks for one. `between_chains` and `strata` have the error models of special traces. `checks` has
the tests of a run with their thresholds, and `flags` the bits that record what they found.
"""
