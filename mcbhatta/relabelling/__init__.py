"""Undoing label switching. Private.

`views` turns each variable into numbers that belong to a component, `matching` finds each draw's
permutation from them, and `relabel` applies it to a trace.
"""
