"""Files of posterior draws.

- `load` is the public function, which takes each file through the others.
- `stores` reads netCDF, Zarr, HDF5 and NumPy's files.
- `tables` finds the columns of draws in text, and in the lists and arrays of R and JSON.
- `chains` cuts chains, parts them, and joins those of several files.
"""
