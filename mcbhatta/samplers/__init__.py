"""The purpose-built samplers, on arrays. Private.

`sampler` and `kernels` are those of the hierarchical model, and the factor model has its own two.
"""
