"""Fitting the built-in models to counts, and scoring them on held-out counts."""
