"""The analyses, which take labelled draws and return labelled results.

Most follow the same steps: the adapter reads the draws, the engine runs a block function of the
core over them, and the result is labelled, diagnosed and warned of. The package is private, and
its public names are exported at the top level.
"""
