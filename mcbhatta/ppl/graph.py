"""Walking the PyTensor graph of a model."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.tensor.shape import Shape, Shape_i


def upstream(outputs: list[Any], stop: Any = lambda variable: False) -> Iterator[Any]:
    """Every variable that the outputs depend on, but not past those where `stop` holds."""
    seen, waiting = set(), list(outputs)
    while waiting:
        variable = waiting.pop()
        if variable not in seen:
            seen.add(variable)
            yield variable
            if variable.owner and not stop(variable):
                waiting += variable.owner.inputs


def is_shape(variable: Any) -> bool:
    return bool(variable.owner) and isinstance(variable.owner.op, Shape | Shape_i)


def is_generator(variable: Any) -> bool:
    return isinstance(variable, SharedVariable) and isinstance(
        variable.get_value(borrow=True), np.random.Generator
    )
