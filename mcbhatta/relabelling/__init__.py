"""Undoing label switching: putting the components of a mixture in one order in every draw.

`variables` checks what was asked, and turns each variable into numbers that describe a component.
`matching` finds each draw's permutation from those numbers, and `permuting` applies it. `relabel`
calls them in turn, and reports what was done.

A *component* is numbered as its draw happens to number it, and a *place* is a position in the
common order. A *permutation* holds, for each place, the component of the draw that goes there.
"""
