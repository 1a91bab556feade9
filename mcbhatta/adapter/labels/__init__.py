"""Labels: matching them, and carrying them into results."""

from mcbhatta._pickles import old_names

__getattr__ = old_names(__name__)
