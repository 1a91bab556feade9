"""Kinds of node."""

from typing import Any

import pymc as pm
from pytensor.compile.ops import ViewOp
from pytensor.scalar import Identity, Mul
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from mcbhatta.ppl.pytensor_internals import distribution_parameters, is_made_by

# These are linear in their first input, and take nothing else but indices or a shape.
_REARRANGING = AdvancedSubtensor | CumOp | DimShuffle | Reshape | SpecifyShape | Subtensor | ViewOp


def _is_elementwise(variable: Any, scalar_op_type: Any) -> bool:
    """Return whether the variable is the output of this scalar operation on each entry."""
    return is_made_by(variable, Elemwise) and isinstance(
        variable.owner.op.scalar_op, scalar_op_type
    )


def is_product(variable: Any) -> bool:
    """Return whether the variable is the product of its inputs, by entries or as matrices."""
    if is_made_by(variable, Blockwise):
        return isinstance(variable.owner.op.core_op, Dot)
    return is_made_by(variable, Dot) or _is_elementwise(variable, Mul)


def rearranged_from(variable: Any) -> Any:
    """Return the variable whose entries this one only copies, picks, reshapes or accumulates."""
    while is_made_by(variable, _REARRANGING) or _is_elementwise(variable, Identity):
        variable = variable.owner.inputs[0]
    return variable


def is_improper(rv: Any) -> bool:
    """Return whether a variable's distribution is flat over an unbounded range."""
    return is_made_by(rv, pm.Flat.rv_type | pm.HalfFlat.rv_type)


def standard_parameters(rv: Any) -> list[tuple[Any, float]]:
    """Return a bell-shaped distribution's location and scale, each with its standard value.

    The list is empty for any other distribution.
    """
    if is_made_by(rv, pm.Normal.rv_type | pm.StudentT.rv_type):
        *_, location, scale = distribution_parameters(rv)
        return [(location, 0), (scale, 1)]
    if is_made_by(rv, pm.ZeroSumNormal.rv_type):
        scale, _support_shape = distribution_parameters(rv)
        return [(scale, 1)]
    return []
