"""Posteriors in which p, given each draw, is Dirichlet."""

from mcbhatta._pickles import old_names

__getattr__ = old_names(__name__)
