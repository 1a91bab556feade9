"""Copying a part of a model's graph, so that it is a function of the parameters and the data.

In the copy, every free variable and every array of data is a *placeholder*: a variable that has no
value until the function is called. The user's model is never changed.

Nothing is compiled to machine code. The graph runs on NumPy, one operation at a time, which starts
at once and is as fast as NumPy code for all but the smallest arrays.
"""

import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace, vectorize_graph

from mcbhatta._errors import InputError
from mcbhatta._pickles import pickled_by_kind
from mcbhatta.ppl import pymc_internals, pytensor_internals
from mcbhatta.ppl.cache import MODEL_CACHE, MOST_RECENT
from mcbhatta.ppl.pytensor_internals import is_generator, is_shared, uncompiled, upstream

Draw = Mapping[str, np.ndarray]
"""One value of each parameter, by name."""

# These are the errors by which a graph refuses its inputs.
EVALUATION_ERRORS = (ValueError, IndexError, TypeError, AssertionError)

# Sums that are taken in another order agree to this relative error, even in single precision.
_SAME_RELATIVE = 1e-5

# A difference of two numbers near one, as an ordinal model takes, is only exact to about this.
_SAME_ABSOLUTE = 1e-10

# PyTensor changes its global settings while it makes a function, so threads must take turns.
_MAKING_FUNCTIONS = threading.Lock()

# An operation that holds a graph of its own, such as a loop, keeps its work in itself.
_RUNNING_INNER_GRAPHS = threading.Lock()


def are_same(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether two outputs have the same shape, and values that differ only by rounding."""
    if first.shape != second.shape:
        return False
    return np.allclose(first, second, rtol=_SAME_RELATIVE, atol=_SAME_ABSOLUTE, equal_nan=True)


@pickled_by_kind
class NumpyFunction:
    """A graph as a function that any number of threads may call, and that can be pickled."""

    def __init__(self, inputs: list[Any], outputs: list[Any]) -> None:
        self._inputs = inputs
        self._outputs = outputs
        self._has_inner_graph = pytensor_internals.has_inner_graph(outputs)
        self._by_thread = threading.local()

    def __getstate__(self) -> tuple[list[Any], list[Any]]:
        return self._inputs, self._outputs

    def __setstate__(self, state: tuple[list[Any], list[Any]]) -> None:
        inputs, outputs = state
        NumpyFunction.__init__(self, inputs, outputs)

    def __call__(self, *values: np.ndarray) -> list[np.ndarray]:
        """Return the outputs, for a value of each input."""
        # PyTensor's functions keep the values of a call in themselves, so each thread needs one.
        if not hasattr(self._by_thread, "function"):
            with _MAKING_FUNCTIONS:
                function = pytensor_internals.numpy_function(self._inputs, self._outputs)
            self._by_thread.function = function
        # An array that came from another process may not be aligned, which PyTensor refuses.
        arguments = [
            np.require(value, placeholder.dtype, ["ALIGNED", "ENSUREARRAY"])
            for value, placeholder in zip(values, self._inputs, strict=True)
        ]
        turn = _RUNNING_INNER_GRAPHS if self._has_inner_graph else nullcontext()
        with turn, np.errstate(all="ignore"):
            return self._by_thread.function(*arguments)


class CopiedGraph(NamedTuple):
    """A copy of a part of a model's graph, with the placeholders that it uses."""

    model: pm.Model
    """The model that it was copied from, which keeps its functions in the cache."""
    outputs: list[Any]
    parameters: dict[str, Any]
    """The placeholders whose values change from draw to draw, by name."""
    arrays: dict[Any, np.ndarray]
    """The other placeholders, with their values."""

    def at(self, draw: Draw) -> list[np.ndarray]:
        """Return the outputs at one draw."""
        function = self._cached("one draw", self._function_of_one_draw)
        parameters = [draw[name] for name in self.parameters]
        # An operation that holds a graph of its own would compile that at its first call.
        with uncompiled():
            return function(*parameters, *self.arrays.values())

    def function(self, *, vectorised: bool) -> NumpyFunction:
        """Return the function of the `parameters` and then the `arrays`.

        If it is `vectorised`, its parameters and its outputs have a first axis of draws.
        """
        if vectorised:
            return self._cached("many draws", self._function_of_many_draws)
        return self._cached("one draw", self._function_of_one_draw)

    def _function_of_one_draw(self) -> NumpyFunction:
        outputs = pytensor_internals.with_numpy_operations(self.outputs)
        return NumpyFunction([*self.parameters.values(), *self.arrays], outputs)

    def _function_of_many_draws(self) -> NumpyFunction:
        stacked = {
            placeholder: pt.tensor(dtype=placeholder.dtype, shape=(None, *placeholder.type.shape))
            for placeholder in self.parameters.values()
        }
        outputs = pytensor_internals.with_numpy_operations(self.outputs)
        return NumpyFunction([*stacked.values(), *self.arrays], vectorize_graph(outputs, stacked))

    def _cached(self, kind: str, build: Callable[[], NumpyFunction]) -> NumpyFunction:
        """Return the function that an earlier copy of the same structure had, or else build it."""
        functions: dict[Hashable, NumpyFunction]
        functions = MODEL_CACHE.for_model(self.model, "predictions", key=None, build=dict)
        key = (kind, pytensor_internals.structure_of(self.outputs))
        function = functions.pop(key, None) or build()
        functions[key] = function
        if len(functions) > MOST_RECENT:
            del functions[next(iter(functions))]
        return function


def _resizable(variable: Any, dtype: str) -> Any:
    """Return a placeholder for a variable, whose axes may have any length unless they broadcast.

    An axis broadcasts only if its type says that it has length one, which that of a ``pm.Data``
    does not, even if it has a single row.
    """
    shape = [1 if length == 1 else None for length in variable.type.shape]
    return pt.TensorType(dtype, shape)(variable.name)


class Copier:
    """Copies parts of a model's graph, all with the same placeholders.

    `data` has values for some of the model's shared variables, or for variables that are computed
    from those. `regroup` gives what stands for a free variable in the copies, from that variable
    and its placeholder; by default, the latter.
    """

    def __init__(
        self,
        model: pm.Model,
        data: Mapping[Any, np.ndarray] | None = None,
        regroup: Callable[["Copier", Any, Any], Any] | None = None,
    ) -> None:
        self.model = model
        self._data = data or {}
        self._regroup = regroup
        self._free = set(model.free_RVs)
        self._observed = set(model.observed_RVs)
        self._parameters: dict[Any, str] = {}
        self._arrays: dict[Any, np.ndarray] = {}
        self.stand_ins: dict[Any, Any] = {}
        """What takes the place of a variable of the model, in every copy."""

    def add_parameter(self, name: str, placeholder: Any) -> Any:
        """Return the placeholder, noted as one whose value is `name` in each draw."""
        self._parameters[placeholder] = name
        return placeholder

    def add_array(self, values: np.ndarray) -> Any:
        """Return a new placeholder, noted as one that has these values in every draw."""
        placeholder = pt.tensor(dtype=values.dtype.name, shape=(None,) * values.ndim)
        self._arrays[placeholder] = values
        return placeholder

    def copy(self, variable: Any) -> Any:
        """Return the copy of one variable of the model's graph."""
        for source in list(upstream([variable], stop=self._has_stand_in)):
            if self._has_stand_in(source) and source not in self.stand_ins:
                self.stand_ins[source] = self._stand_in_for(source)
        if variable in self.stand_ins:
            return self.stand_ins[variable]
        return clone_replace(variable, self.stand_ins, rebuild_strict=False)

    def graph(self, variables: Sequence[Any]) -> CopiedGraph:
        """Return the copies of some variables, with the placeholders that they use."""
        outputs = [self.copy(variable) for variable in variables]
        parameters = {}
        arrays = {}
        # This order depends only on the structure, so a cached function has the same one.
        for variable in upstream(outputs):
            if variable in self._parameters:
                parameters[self._parameters[variable]] = variable
            elif variable in self._arrays:
                arrays[variable] = self._arrays[variable]
        return CopiedGraph(self.model, outputs, parameters, arrays)

    def _has_stand_in(self, variable: Any) -> bool:
        """Return whether something else takes the variable's place in a copy."""
        if variable in self.stand_ins or variable in self._free or variable in self._observed:
            return True
        return is_shared(variable) or variable in self._data

    def _stand_in_for(self, source: Any) -> Any:
        """Return what takes the place of a free or an observed variable, or of data."""
        if source in self._free:
            placeholder = self.add_parameter(source.name, _resizable(source, source.dtype))
            if self._regroup is None:
                return placeholder
            return self._regroup(self, source, placeholder)
        if source in self._observed:
            return self.copy(pymc_internals.value_variable(self.model, source))
        if is_generator(source):
            raise InputError(
                "The probabilities depend on random numbers that are no parameters of the model, "
                "as those of a pm.Minibatch do. Build the model again with the whole data in a "
                "pm.Data, and pass that one."
            )
        values = self._data.get(source)
        if values is None:
            values = source.get_value()
        if pytensor_internals.is_dense(source):
            placeholder = _resizable(source, values.dtype.name)
            self._arrays[placeholder] = values
            return placeholder
        return pytensor_internals.as_constant(source, values)


def length_values(model: pm.Model, lengths: Mapping[str, int]) -> dict[Any, np.ndarray]:
    """Return the data with which a `Copier` gives some dims these lengths."""
    values = {}
    for dim, length in lengths.items():
        holder = pymc_internals.length_variable(model, dim)
        if is_shared(holder):
            values[holder] = np.asarray(length, holder.dtype)
    return values


def sources_of(model: pm.Model, variables: Sequence[Any], stop: Any = None) -> list[Any]:
    """Return the free and the shared variables that some variables are computed from.

    The walk does not go on behind a variable for which `stop` holds.
    """
    free = set(model.free_RVs)
    observed = set(model.observed_RVs)

    def is_end(variable: Any) -> bool:
        return variable in free or variable in observed or bool(stop and stop(variable))

    sources = []
    for variable in upstream(variables, stop=is_end):
        if variable in observed:
            sources += sources_of(model, [pymc_internals.value_variable(model, variable)], stop)
        elif variable in free or is_shared(variable):
            sources.append(variable)
    return list(dict.fromkeys(sources))
