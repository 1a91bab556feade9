"""Undoing label switching. Private.

`task` checks what was asked; `choice` picks the `views` that turn each variable into numbers of a
component; `matching` finds each draw's permutation from them; `permuting` applies it; `report` says
what was done. `relabel` calls them in turn.
"""
