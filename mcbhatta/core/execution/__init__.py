"""Running a computation over blocks of draws, in NumPy or Numba."""
