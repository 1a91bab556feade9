"""Monte Carlo errors of series, and when they cannot be trusted.

`series` has the usual error of a mean, and `error_models` the rules by which an analysis gets one
for each kind of trace. `checks` has the tests of a run with their thresholds, and `flags` the bits
that record what they found.
"""
