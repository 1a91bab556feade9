"""The trace of a direct fit, whose p is computed when it is read.

Given a draw of a few shared parameters, each group's p is Dirichlet(α). So the trace stores those
parameters, the counts and some seeds. Its variables ``p`` and ``alpha`` look like any others, but
hold no values until somebody reads them.

The *first format* is the layout of the earliest release, which is still read. It has a single seed,
and its p comes from one NumPy stream for each group. Today each sample, group and category has a
seed, so any part of p can be computed alone, and stays the same through selecting and joining.

- `compact` says what each model stores, and how that is laid out in a posterior.
- `selection` is what ``p`` or ``alpha`` stands for, while it is unread.
- `computed` adds the two to a posterior, and decides whether a variable is still the fit's.
- `writers` keeps xarray's own writers from forming a p that is too large.
- `xarray_internals` has all that leans on xarray's insides, and `old_pickles` the stand-ins for
  classes that only old pickles hold.
"""
