"""Reading and sampling a user's PyMC or Bambi model.

Whatever we use of another library beyond its documented interface is in one module for that
library: `pymc_internals`, `pytensor_internals`, `nutpie_sampling` and `bambi_models`.
"""
