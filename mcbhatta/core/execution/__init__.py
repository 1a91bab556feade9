"""Running a computation over blocks of draws, in NumPy or Numba.

`parallel` cuts the vectors into blocks, and runs them on threads. Each block is given a `job`,
whose `backend` has the loops that touch every draw. For large input, `numba_backend` replaces
those by `kernels`. Only these two modules load Numba.
"""
