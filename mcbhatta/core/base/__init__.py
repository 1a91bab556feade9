"""Losses, roots and the other pieces that need nothing else."""
