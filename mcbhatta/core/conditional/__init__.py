"""Posteriors in which p, given each draw, is Dirichlet(α).

The exact moments of each draw's Dirichlet then take the place of its roots. That leaves less Monte
Carlo error than draws of p would, and p need not be stored.

- `posteriors` holds the kinds of `Posterior`, and picks a route for each computation. Start there.
- `sources` says how α and p follow from a direct trace, and `variates` draws p from its seeds.
- `collapsed` finds the estimate from draws of α.
- `sparse` walks over a wide table whose groups share a mean, and finds its means and intervals.
  `sparse_estimates` finds its estimates. Neither forms α for a cell with no counts.
"""

from mcbhatta._pickles import old_names

# Older pickles look in this module for the classes that are now in `sources`.
__getattr__ = old_names(__name__)
