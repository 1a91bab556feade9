"""What we use of PyTensor's insides: walking a graph, telling its nodes apart, and changing it.

A graph is made of variables. A variable that is computed has an `owner`, the node that applies an
`op` to some `inputs`. ``tests/ppl/test_internals.py`` fails if PyTensor changes what is used here.

A *compound* is an op that holds a graph of its own (an ``OpFromGraph``). PyMC makes distributions
such as the Dirichlet-multinomial in that way.
"""

import warnings
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.scalar.basic import Clip, Exp, Identity, Mul, Second, TrueDiv
from pytensor.scalar.math import Softplus
from pytensor.scan.op import Scan
from pytensor.tensor.einsum import Einsum
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.random.basic import BinomialRV, HyperGeometricRV, MultinomialRV
from pytensor.tensor.shape import Shape, Shape_i

# The inputs of a random variable are its generator, its size, and then its parameters.
FIRST_PARAMETER = 2

# Shapes are inferred, since drawing a variable to measure it may be impossible.
SHAPE_MODE = pytensor.compile.Mode("py", "fast_compile").including("ShapeOpt", "canonicalize")

# No rewriting and no compiling.
NUMPY_MODE = pytensor.compile.Mode("py", None)

# The classes of the operations that index an array. They go by name, since versions differ in them.
_INDEXING_OPS = ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")

# Like those, these are linear in their first input, and take nothing else but indexes or a shape.
_REARRANGING_OPS = (*_INDEXING_OPS, "CumOp", "DimShuffle", "Reshape", "SpecifyShape", "ViewOp")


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


def shape_function(variables: list[Any]) -> Callable[[], list[tuple[int, ...]]]:
    """Return a function that gives the present shape of each variable, without its value."""
    lengths = [pt.as_tensor(variable.shape, dtype="int64") for variable in variables]
    compute_lengths = pytensor.function([], lengths, mode=SHAPE_MODE)
    return lambda: [tuple(shape.tolist()) for shape in compute_lengths()]


def shape_of(variable: Any) -> tuple[int, ...]:
    """Return the shape of a variable, without computing its value."""
    (shape,) = shape_function([variable])()
    return shape


# Running a graph on NumPy


def numpy_function(inputs: list[Any], outputs: list[Any]) -> Any:
    """Return a function that runs each operation of the graph as it stands, on NumPy."""
    return pytensor.function(inputs, outputs, mode=NUMPY_MODE, on_unused_input="ignore")


def _softplus(x: Any) -> Any:
    return pt.maximum(x, 0) + pt.log1p(pt.exp(-abs(x)))


def _clip(x: Any, least: Any, most: Any) -> Any:
    return pt.where(x < least, least, pt.minimum(x, most))


def _broadcast_second(first: Any, second: Any) -> Any:
    return pt.where(pt.eq(first, 0), second, second)


# Without compiling, PyTensor runs these operations by a Python call for each entry.
_NUMPY_EQUIVALENTS: dict[type, Callable[..., Any]] = {
    Softplus: _softplus,
    Clip: _clip,
    Second: _broadcast_second,
}


def _on_numpy(node: Any) -> list[Any] | None:
    """Return a node's outputs in operations that run well on NumPy, or None if they already are."""
    if isinstance(node.op, OpFromGraph):
        # PyTensor would compile a compound's own graph, whatever the mode. A softmax is one.
        return _written_out(node)
    if isinstance(node.op, Elemwise) and type(node.op.scalar_op) in _NUMPY_EQUIVALENTS:
        equivalent = _NUMPY_EQUIVALENTS[type(node.op.scalar_op)](*node.inputs)
        return [equivalent.astype(node.outputs[0].dtype)]
    return None


def with_numpy_operations(outputs: list[Any]) -> list[Any]:
    """Return a copy of the outputs, whose graph needs neither a compiler nor loops in Python."""
    graph = FunctionGraph(outputs=clone_replace(outputs), clone=False)
    has_changed = True
    # A compound may hold further ones.
    while has_changed:
        has_changed = False
        for node in graph.toposort():
            new_outputs = _on_numpy(node)
            if new_outputs is not None:
                graph.replace_all(zip(node.outputs, new_outputs, strict=True), import_missing=True)
                has_changed = True
    return clone_replace(graph.outputs)


def has_inner_graph(outputs: list[Any]) -> bool:
    """Return whether some operation of the graph holds a graph of its own, as a loop does."""
    ops = [variable.owner.op for variable in upstream(outputs) if variable.owner is not None]
    return any(isinstance(getattr(op, "core_op", op), OpFromGraph | Scan) for op in ops)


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


def structure_of(outputs: list[Any]) -> Hashable:
    """Return a key that is equal for two graphs that compute the same function of their inputs.

    Unlike `describe_graph`, it tells apart operations that print alike, and it holds only in this
    process.
    """
    variables = list(upstream(outputs))
    numbers = {variable: number for number, variable in enumerate(variables)}
    key: list[Any] = [tuple(numbers[output] for output in outputs)]
    for variable in variables:
        if variable.owner is not None:
            input_numbers = tuple(numbers[parent] for parent in variable.owner.inputs)
            key.append((variable.owner.op, variable.index, input_numbers))
        elif is_constant(variable) and is_dense(variable):
            key.append(variable.signature())
        elif is_constant(variable):
            key.append(repr(variable.data) if variable.data is None else variable)
        else:
            key.append((variable.name, variable.type))
    return tuple(key)


def without_added_axes(variable: Any) -> Any:
    """Return the variable from which this one was made by adding axes of length one, or itself."""
    while is_made_by(variable, DimShuffle):
        (parent,) = inputs_of(variable)
        kept_axes = [axis for axis in variable.owner.op.new_order if axis != "x"]
        if kept_axes != list(range(parent.ndim)):
            break
        variable = parent
    return variable


def rearranged_from(variable: Any) -> Any:
    """Return the variable whose entries this one only copies, picks, reshapes or accumulates."""
    while variable.owner is not None:
        op = variable.owner.op
        is_copy = isinstance(getattr(op, "scalar_op", None), Identity)
        if not is_copy and type(op).__name__ not in _REARRANGING_OPS:
            break
        variable = variable.owner.inputs[0]
    return variable


def indexes_of(variable: Any) -> list[Any]:
    """Return the integers by which the variable was picked from an array, if it was."""
    if variable.owner is None or type(variable.owner.op).__name__ not in _INDEXING_OPS:
        return []
    _array, *indexes = variable.owner.inputs
    return [index for index in indexes if getattr(index, "dtype", "").startswith(("int", "uint"))]


# Kinds of variable


def is_made_by(variable: Any, op_type: Any) -> bool:
    """Return whether the variable is the output of an operation of this type."""
    return variable.owner is not None and isinstance(variable.owner.op, op_type)


def is_constant(variable: Any) -> bool:
    """Return whether the variable's value, its `data`, is part of the graph."""
    return isinstance(variable, Constant)


def is_dense(variable: Any) -> bool:
    """Return whether the variable is an ordinary array, and not a sparse matrix or the like."""
    return type(variable.type) is pt.TensorType


def as_constant(variable: Any, value: Any) -> Any:
    """Return a constant of the variable's type."""
    return variable.type.make_constant(value)


def has_any_length(constant: Any, lengths: Collection[int]) -> bool:
    """Return whether a constant has an axis of one of these lengths, or is such a length."""
    values = constant.data
    if not isinstance(values, np.ndarray):
        return False
    if values.ndim == 0:
        return values.dtype.kind in "iu" and int(values) in lengths
    return any(length in lengths for length in values.shape)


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


def reduces_first_axis(variable: Any) -> bool:
    """Return whether the variable is a reduction along axes of another that include the first."""
    if not is_reduction(variable):
        return False
    axes = variable.owner.op.axis
    return axes is None or 0 in axes


def is_matrix_product(variable: Any) -> bool:
    """Return whether the variable is a product of matrices or vectors, or of stacks of them."""
    if variable.owner is None:
        return False
    op = variable.owner.op
    return isinstance(getattr(op, "core_op", op), Dot | Einsum)


def is_exponential(variable: Any) -> bool:
    """Return whether the variable is the exponential of another."""
    return is_made_by(variable, Elemwise) and isinstance(variable.owner.op.scalar_op, Exp)


def is_cholesky(variable: Any) -> bool:
    """Return whether the variable is the Cholesky factor of a matrix, or of a stack of them."""
    if variable.owner is None:
        return False
    op = variable.owner.op
    # The class has moved between versions.
    return type(getattr(op, "core_op", op)).__name__ == "Cholesky"


def is_product(variable: Any) -> bool:
    """Return whether the variable is a product or a quotient of others, of any kind."""
    if is_made_by(variable, Elemwise):
        return isinstance(variable.owner.op.scalar_op, Mul | TrueDiv)
    return is_matrix_product(variable)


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
