"""What we use of PyTensor's insides: walking a graph, telling its nodes apart, and changing it.

A graph is made of variables. A variable that is computed has an `owner`, the node that applies an
`op` to some `inputs`. ``tests/ppl/test_internals.py`` fails if PyTensor changes what is used here.

A *compound* is an op that holds a graph of its own (an ``OpFromGraph``). PyMC makes distributions
such as the Dirichlet-multinomial in that way.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.random.basic import BinomialRV, HyperGeometricRV, MultinomialRV
from pytensor.tensor.shape import Shape, Shape_i

# The inputs of a random variable are its generator, its size, and then its parameters.
FIRST_PARAMETER = 2

# Shapes are inferred, since drawing a variable to measure it may be impossible.
SHAPE_MODE = pytensor.compile.Mode("py", "fast_compile").including("ShapeOpt", "canonicalize")


# Compiling


def uncompiled() -> AbstractContextManager[Any]:
    """Return a context in which graphs run in Python, which suits those that run only briefly."""
    return pytensor.config.change_flags(mode="FAST_COMPILE")


@contextmanager
def quiet_about_blas() -> Iterator[None]:
    """Silence the warning that PyTensor has no BLAS.

    Its own BLAS plays no part when Numba compiles, and little in a few gradients.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        yield


def shape_of(variable: Any) -> tuple[int, ...]:
    """Return the shape of a variable, without computing its value."""
    lengths = pytensor.tensor.as_tensor(variable.shape, dtype="int64")
    compute_lengths = pytensor.function([], lengths, mode=SHAPE_MODE)
    return tuple(compute_lengths().tolist())


# Walking a graph


def inputs_of(variable: Any) -> list[Any]:
    """Return the variables from which this one is directly computed, if there are any."""
    if variable.owner is None:
        return []
    return variable.owner.inputs


def upstream(
    outputs: Iterable[Any], stop: Callable[[Any], bool] = lambda variable: False
) -> Iterator[Any]:
    """Yield the outputs and every variable that they depend on, once each.

    A variable for which `stop` holds is yielded, but the walk does not go on to its inputs. The
    order must stay, since a study numbers its random streams by it.
    """
    seen = set()
    pending = list(outputs)
    while pending:
        variable = pending.pop()
        if variable in seen:
            continue
        seen.add(variable)
        yield variable
        if not stop(variable):
            pending.extend(inputs_of(variable))


def describe_graph(outputs: Iterable[Any]) -> tuple[tuple[Any, ...], ...]:
    """Return a hashable description of a graph, with one item for each of its variables.

    It covers names, types, operations and constants, but not the values of shared variables.
    """
    numbers: dict[Any, int] = {}
    descriptions: list[tuple[Any, ...]] = []

    def number_of(variable: Any) -> int:
        """Return the variable's place among the descriptions, and describe it if it is new."""
        if variable in numbers:
            return numbers[variable]
        description = [variable.name, str(variable.type)]
        if variable.owner is not None:
            description += [str(variable.owner.op), variable.index]
            description += map(number_of, variable.owner.inputs)
        elif is_constant(variable) and isinstance(variable.data, np.ndarray):
            description.append(variable.data.tobytes())
        elif is_constant(variable):
            description.append(repr(variable.data))
        numbers[variable] = len(descriptions)
        descriptions.append(tuple(description))
        return numbers[variable]

    for output in outputs:
        number_of(output)
    return tuple(descriptions)


# Kinds of variable


def is_made_by(variable: Any, op_type: Any) -> bool:
    """Return whether the variable is the output of an operation of this type."""
    return variable.owner is not None and isinstance(variable.owner.op, op_type)


def is_constant(variable: Any) -> bool:
    """Return whether the variable's value, its `data`, is part of the graph."""
    return isinstance(variable, Constant)


def is_shared(variable: Any) -> bool:
    """Return whether the variable holds a value that can be swapped, as a ``pm.Data`` does."""
    return isinstance(variable, SharedVariable)


def is_generator(variable: Any) -> bool:
    """Return whether the variable holds a random generator."""
    return is_shared(variable) and isinstance(variable.get_value(borrow=True), np.random.Generator)


def is_shape(variable: Any) -> bool:
    """Return whether the variable is the shape of another, or one length of that shape."""
    return is_made_by(variable, Shape | Shape_i)


def is_reduction(variable: Any) -> bool:
    """Return whether the variable is a sum, a maximum or the like, along axes of another."""
    return is_made_by(variable, CAReduce)


def is_float(variable: Any) -> bool:
    """Return whether a tensor holds floats."""
    return bool(variable.dtype.startswith("float"))


def distribution_parameters(rv: Any) -> list[Any]:
    """Return the parameters of a random variable's distribution."""
    return list(rv.owner.op.dist_params(rv.owner))


# Casting counts to integers
#
# ``pm.Data("n", 10)`` holds a float, which NumPy refuses as a number of trials.


def _count_positions(variable: Any) -> list[int]:
    """Return which inputs of a variable's node NumPy takes only as integers."""
    if is_made_by(variable, BinomialRV | MultinomialRV):
        return [FIRST_PARAMETER]
    if is_made_by(variable, HyperGeometricRV):
        inputs = variable.owner.inputs
        parameters = range(FIRST_PARAMETER, len(inputs))
        return [position for position in parameters if is_float(inputs[position])]
    return []


def cast_counts(outputs: list[Any]) -> None:
    """Change the graph of the outputs, so that its random variables get integers as counts."""
    for variable in list(upstream(outputs)):
        for position in _count_positions(variable):
            inputs = variable.owner.inputs
            inputs[position] = inputs[position].astype("int64")


def _hides_a_float_count(node: Any) -> bool:
    """Return whether the node is a compound with a float count that writing it out would expose."""
    if not isinstance(node.op, OpFromGraph):
        return False
    inner_variables = list(upstream(node.op.inner_outputs))
    if any(is_made_by(variable, Scan) for variable in inner_variables):
        # A loop, as in a truncated distribution, has yet another graph, which is not written out.
        return False
    for variable in inner_variables:
        for position in _count_positions(variable):
            if is_float(variable.owner.inputs[position]):
                return True
    return False


def _written_out(node: Any) -> list[Any]:
    """Return the outputs of a compound's own graph, computed from the inputs of its node."""
    arguments = dict(zip(node.op.inner_inputs, node.inputs, strict=True))
    if hasattr(node.op.fgraph, "bind"):
        # From PyTensor 3 on, that graph is frozen and cannot be cloned.
        return node.op.fgraph.bind(arguments)
    return clone_replace(node.op.inner_outputs, arguments)


def with_inner_counts_cast(outputs: list[Any]) -> list[Any]:
    """Return the outputs, with integers also inside compounds such as a Dirichlet-multinomial.

    A compound's own graph cannot be changed, so it is written out in a copy of the outputs.
    """
    nodes = (variable.owner for variable in upstream(outputs) if variable.owner is not None)
    if not any(map(_hides_a_float_count, nodes)):
        return outputs
    graph = FunctionGraph(outputs=clone_replace(outputs), clone=False)
    for node in filter(_hides_a_float_count, graph.toposort()):
        graph.replace_all(zip(node.outputs, _written_out(node), strict=True), import_missing=True)
    outputs = clone_replace(graph.outputs)
    cast_counts(outputs)
    return outputs
