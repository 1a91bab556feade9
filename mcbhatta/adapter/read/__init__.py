"""Reads any container of draws into `Draws`. Start at `read_draws`, in `reading.py`."""
