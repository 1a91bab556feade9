"""Turns whatever holds draws into one checked and labelled form, `Draws`. This package is private.

From the bottom up: `labels` matches labels, `direct` lays out the trace of a direct fit, `read`
reads containers and tables of draws, and `pairs` says which vectors of two sides meet.
"""
