"""Running a prediction's graph on all the draws, a block of draws at a time.

The parameters that it uses are laid side by side in one *table*, ``(*sample dims, column)``. That
is a NumPy array, or a Dask array if the trace has chunks, and the result is then lazy too.
"""

import math
import operator
import uuid
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mcbhatta._checks import check_memory
from mcbhatta._pickles import pickled_by_kind
from mcbhatta._progress import progress
from mcbhatta.ppl.prediction.graphs import CopiedGraph, NumpyFunction, are_same

# A block gives about this many values. A much larger one would leave the processor's cache, and a
# much smaller one would spend its time in Python.
_VALUES_PER_BLOCK = 200_000

# A chunk of a lazy result has about this many values, which is half of Dask's own default of bytes.
_VALUES_PER_CHUNK = 8_000_000

# The vectorised graph is held against the plain one at this many draws.
_COMPARED_DRAWS = 2


@pickled_by_kind
class Predictor(NamedTuple):
    """The function from rows of the table to the prediction. A lazy result holds one."""

    function: NumpyFunction
    is_vectorised: bool
    parameter_shapes: tuple[tuple[int, ...], ...]
    arrays: tuple[np.ndarray, ...]
    """The function's other arguments, which are the same in every draw."""
    shape: tuple[int, ...]
    """That of the prediction at one draw."""

    def __call__(self, table: np.ndarray, report: Any = None) -> np.ndarray:
        """Return the prediction as ``(*sample dims, *shape)``. `report` is told of the progress."""
        rows = table.reshape(math.prod(table.shape[:-1]), table.shape[-1])
        values = np.empty((len(rows), *self.shape))
        largest = max(math.prod(self.shape), *(array.size for array in self.arrays), rows.shape[1])
        step = max(1, _VALUES_PER_BLOCK // largest)
        for start in range(0, len(rows), step):
            block = slice(start, start + step)
            values[block] = self._of_block(rows[block])
            if report is not None:
                report(start + step, len(rows))
        return values.reshape(*table.shape[:-1], *self.shape)

    def _of_block(self, rows: np.ndarray) -> Any:
        """Return the prediction, ``(draw, *shape)``, for some rows ``(draw, column)``."""
        parameters = []
        start = 0
        for shape in self.parameter_shapes:
            stop = start + math.prod(shape)
            parameters.append(rows[:, start:stop].reshape(len(rows), *shape))
            start = stop
        if self.is_vectorised:
            (values,) = self.function(*parameters, *self.arrays)
            return values
        by_draw = []
        for i in range(len(rows)):
            (value,) = self.function(*(draws[i] for draws in parameters), *self.arrays)
            by_draw.append(value)
        return by_draw


def _fastest_predictor(
    graph: CopiedGraph,
    shapes: tuple[tuple[int, ...], ...],
    shape: tuple[int, ...],
    rows: np.ndarray,
) -> Predictor:
    """Return the predictor that takes a block at once, if that is right at these rows of the table.

    PyTensor cannot vectorise every operation. The predictor then takes one draw at a time.
    """
    arrays = tuple(graph.arrays.values())
    plain = Predictor(graph.function(vectorised=False), False, shapes, arrays, shape)
    expected = plain(rows)
    try:
        vectorised = plain._replace(function=graph.function(vectorised=True), is_vectorised=True)
        return vectorised if are_same(vectorised(rows), expected) else plain
    except Exception:
        return plain


def _lazily(predictor: Predictor, table: Any) -> Any:
    """Return the prediction as a Dask array, each of whose chunks holds some whole draws."""
    import dask

    chain_ndim = table.ndim - 2
    draws_per_chunk = max(1, _VALUES_PER_CHUNK // max(math.prod(predictor.shape), table.shape[-1]))
    table = table.rechunk((*[1] * chain_ndim, draws_per_chunk, -1))
    sample_index = tuple(range(table.ndim - 1))
    new_axes = {table.ndim + axis: length for axis, length in enumerate(predictor.shape)}
    # The predictor holds the data, so it is one task that all share. A name saves hashing it.
    shared_predictor = dask.delayed(predictor, name=f"predictor-{uuid.uuid4().hex}", traverse=False)
    return dask.array.blockwise(
        operator.call,
        (*sample_index, *new_axes),
        shared_predictor,
        None,
        table,
        (*sample_index, table.ndim - 1),
        new_axes=new_axes,
        concatenate=True,
        token="predict",
        meta=np.empty((0,) * (len(sample_index) + len(new_axes))),
    )


def predicted_values(
    graph: CopiedGraph,
    draws: Mapping[str, Any],
    sample_shape: tuple[int, ...],
    shape: tuple[int, ...],
    *,
    lazy: bool,
) -> Any:
    """Return the graph's output at every draw, as ``(*sample_shape, *shape)``.

    `draws` has each of its parameters as ``(*sample_shape, ...)``, in NumPy or in Dask.
    """
    if not lazy:
        check_memory(
            np.dtype(float).itemsize * float(math.prod((*sample_shape, *shape))),
            "The prediction",
            "Pass trace.chunk({'draw': 100}), which needs Dask. The prediction is then lazy, and "
            "mb.aggregate can average it over the rows without ever holding it.",
        )
    parameters = [draws[name] for name in graph.parameters]
    shapes = tuple(values.shape[len(sample_shape) :] for values in parameters)
    columns = [values.reshape(*sample_shape, -1) for values in parameters]
    if not columns:
        # A prediction that no parameter enters still needs a row for each draw.
        columns = [np.zeros((*sample_shape, 1))]
    if lazy:
        import dask.array

        table = dask.array.concatenate(columns, axis=-1)
    else:
        table = np.concatenate(columns, axis=-1)

    first_chain = table[(0,) * (len(sample_shape) - 1)]
    predictor = _fastest_predictor(graph, shapes, shape, np.asarray(first_chain[:_COMPARED_DRAWS]))
    if lazy:
        return _lazily(predictor, table)
    with progress("Predicting") as report:
        return predictor(table, report)
