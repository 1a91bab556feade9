"""The trace of a direct fit, whose p is computed when it is read.

Given a draw of a few shared parameters, each group's p is Dirichlet(α). So the trace stores those
parameters, the counts and some seeds. Its variables ``p`` and ``alpha`` look like any others, but
hold no values until somebody reads them.

- `forms` says what each model stores, and `compact` how that is laid out in a posterior.
- `selection` is what ``p`` or ``alpha`` stands for, and `restoring` adds the two to a posterior.
- `recognition` decides whether a variable is still the fit's, so that it need not be read.
- `writers` keeps xarray's own writers from forming a p that is too large.
- `xarray_internals` has all that leans on xarray's insides, and `old_pickles` the stand-ins for
  classes that only old pickles hold.
"""
