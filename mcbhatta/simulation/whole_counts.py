"""``pm.Data("n", 10)`` holds a float, which NumPy refuses as a number of trials."""

from typing import Any

from pytensor.compile.builders import OpFromGraph
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.scan.op import Scan
from pytensor.tensor.random.basic import BinomialRV, HyperGeometricRV, MultinomialRV

from mcbhatta.ppl.graph import upstream

# The inputs of a random variable are its generator, its size, and then its parameters.
_FIRST_PARAMETER = 2


def _counts_of(variable: Any) -> list[int]:
    """Return which inputs of a variable's node NumPy takes only as integers."""
    if variable.owner is None:
        return []
    inputs = variable.owner.inputs
    if isinstance(variable.owner.op, BinomialRV | MultinomialRV):
        return [_FIRST_PARAMETER]
    if isinstance(variable.owner.op, HyperGeometricRV):
        parameters = range(_FIRST_PARAMETER, len(inputs))
        return [position for position in parameters if _is_float(inputs[position])]
    return []


def _is_float(variable: Any) -> bool:
    """Return whether a tensor holds floats."""
    return bool(variable.dtype.startswith("float"))


def cast_counts(outputs: list[Any]) -> None:
    """Change the graph of the outputs, so that its random variables get integers as counts."""
    for variable in list(upstream(outputs)):
        for position in _counts_of(variable):
            inputs = variable.owner.inputs
            inputs[position] = inputs[position].astype("int64")


def _hides_a_float_count(node: Any) -> bool:
    """Return whether the node draws from a graph of its own, in which a count is a float."""
    if not isinstance(node.op, OpFromGraph):
        return False
    inner = list(upstream(node.op.inner_outputs))
    if any(variable.owner and isinstance(variable.owner.op, Scan) for variable in inner):
        # A loop, as in a truncated distribution, would go on hiding it.
        return False
    return any(
        _is_float(variable.owner.inputs[position])
        for variable in inner
        for position in _counts_of(variable)
    )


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
    nodes = (variable.owner for variable in upstream(outputs) if variable.owner)
    if not any(map(_hides_a_float_count, nodes)):
        return outputs
    graph = FunctionGraph(outputs=clone_replace(outputs), clone=False)
    for node in filter(_hides_a_float_count, graph.toposort()):
        graph.replace_all(zip(node.outputs, _written_out(node), strict=True), import_missing=True)
    outputs = clone_replace(graph.outputs)
    cast_counts(outputs)
    return outputs
