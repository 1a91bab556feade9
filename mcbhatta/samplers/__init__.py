"""The samplers of the direct fits, which work on plain arrays. Private.

The hierarchical model and the factor model have two modules each. One holds the compiled *moves*,
and a *sweep* makes each move once. The other starts the chains, schedules their sweeps and keeps
their draws. docs/samplers.md derives the moves.
"""
