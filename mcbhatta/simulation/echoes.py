"""Observed values that also enter a model as inputs, as the lags of an autoregression do.

Simulated data would replace the one and not the other. The copy is often a NumPy array of its own,
so only its values can give it away.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.tensor.elemwise import CAReduce

from mcbhatta._errors import InputError
from mcbhatta.ppl.graph import is_generator, is_shape, upstream

_LONGEST_LAG, _COLUMNS_TRIED = 24, 3
# What chance does not match: so many changes in equal fractions, or in equal whole numbers, or so
# many turns in two series that rise and fall together.
_FRACTION_CHANGES, _WHOLE_CHANGES, _TURNS = 2, 6, 12


def _inputs(outputs: list[Any]) -> list[Any]:
    """The largest expressions of fixed numbers alone, apart from the observed values."""
    variables = list(upstream(outputs, is_shape))
    users: dict[Any, list[Any]] = {}
    for variable in variables:
        for parent in variable.owner.inputs if variable.owner else ():
            users.setdefault(parent, []).append(variable)
    random, waiting = set(), [it for it in upstream(outputs) if is_generator(it)]
    while waiting:
        if (variable := waiting.pop()) not in random:
            random.add(variable)
            waiting += users.get(variable, [])
    fixed = {parent for it in random if it.owner for parent in it.owner.inputs} - random
    return [
        it
        for it in variables
        if it in fixed
        and hasattr(it, "ndim")
        and it.ndim
        and not any(map(is_generator, upstream([it])))
    ]


def _columns(array: np.ndarray) -> Iterator[np.ndarray]:
    """As ``(series, step)``, with time along the first axis, and then along the last."""
    array = np.squeeze(array).astype(float)
    if array.ndim and array.size:
        yield array.reshape(len(array), -1).T
    if array.ndim > 1 and array.size:
        yield array.reshape(-1, array.shape[-1])


def _echoes(candidates: np.ndarray, observed: np.ndarray) -> bool:
    """Whether a series equals the observed one at some lag, or rises and falls with it later."""
    if abs(candidates.shape[1] - len(observed)) > _LONGEST_LAG:
        return False
    for lag in range(-_LONGEST_LAG, _LONGEST_LAG + 1):
        theirs, ours = candidates[:, max(lag, 0) :], observed[max(-lag, 0) :]
        size = min(theirs.shape[1], len(ours))
        if size < max(3, len(observed) / 2):
            continue
        theirs, ours = theirs[:, :size], ours[:size]
        steps = np.sign(np.diff(ours))
        enough = _WHOLE_CHANGES if (ours == ours.round()).all() else _FRACTION_CHANGES
        if np.count_nonzero(steps) >= enough and (theirs == ours).all(1).any():
            return True
        # This finds a lag that was scaled or logged. At no lag, it would find any good predictor.
        turns = np.count_nonzero(np.diff(steps[steps != 0]))
        if lag and turns >= _TURNS and (np.sign(np.diff(theirs)) == steps).all(1).any():
            return True
    return False


def _repeats_values(inputs: list[np.ndarray], observed: np.ndarray) -> bool:
    return any(
        _echoes(candidates, series)
        for columns in _columns(observed)
        for series in columns[np.argsort(-columns.std(1))[:_COLUMNS_TRIED]]
        for array in inputs
        for candidates in _columns(array)
    )


def _holders(value: Any, size: int) -> set[Any]:
    """Return each `pm.Data` of which the observed `value`, with `size` entries, takes the most."""
    return {
        variable
        for variable in upstream([value], is_shape)
        if isinstance(variable, SharedVariable)
        and size <= np.size(variable.get_value(borrow=True)) < 2 * size
    }


def _is_summary(variable: Any) -> bool:
    """Return whether the variable is a shape, or a reduction such as the totals of rows."""
    return is_shape(variable) or isinstance(variable.owner.op, CAReduce)


def _used_by_others(rv: Any, outputs: list[Any]) -> set[Any]:
    """Return what the outputs depend on, other than through `rv`."""
    return set(upstream(outputs, lambda variable: variable is rv or is_shape(variable)))


def refuse_echoes(model: pm.Model, var_name: str, observed: dict[str, np.ndarray]) -> None:
    """Raise if observed values are also inputs of the model, which a simulation would not replace.

    Deterministics other than `var_name`, such as residuals, may use the data: a study ignores them.
    """
    outputs = [*model.basic_RVs, *model.potentials, model[var_name]]
    inputs = _inputs(outputs)
    values = pytensor.function([], inputs)() if inputs else []
    arrays = [value for value in values if isinstance(value, np.ndarray)]
    for name, data in observed.items():
        rv = model[name]
        used = set(upstream(inputs, _is_summary))
        if data.size == 1:
            # One number is no lag of itself, and its own total may well stand in for it.
            used = _used_by_others(rv, outputs)
        if used & _holders(model.rvs_to_values[rv], data.size) or _repeats_values(arrays, data):
            raise InputError(
                f"The observed values of {name!r} also enter the model as an input, as the lags of "
                "an autoregression or the total of another count do. That input would keep the "
                f"real data while the rest was simulated. For a total, pass the variable {name!r} "
                "itself in place of its data. For lags, write the series as one observed variable "
                "that draws its own, such as pm.AR. Or, if the input is meant to stay as it is, "
                "pass fixed_inputs=True."
            )
