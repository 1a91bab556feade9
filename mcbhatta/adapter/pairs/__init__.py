"""Which vectors meet in a distance or a contrast, and which merge in an aggregate.

`pairing` is the way in for pairs. It asks `reference` what the second side is and `pair_layout`
which vectors meet, and decides whether the two sides share their draws.
`grid` lets a covariate stand in for a dim there. `regrouping` serves `aggregate`.
"""
