"""Files of posterior draws.

- `load` is the public function, which takes each file through the others.
- `stores` reads netCDF, Zarr, HDF5 and NumPy's files.
- `text_files` reads tables of text, with CmdStan's, CODA's and GetDist's.
- `nested` finds the draws among the lists and arrays of R and JSON.
- `chains` cuts chains, parts them, and joins those of several files.
"""
