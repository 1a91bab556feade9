"""Matches the user's labels with those of the draws, and carries labels into results."""

from mcbhatta._pickles import old_names

# Older pickles look for their classes here, from when `adapter.labels` was a single module.
__getattr__ = old_names(__name__)
