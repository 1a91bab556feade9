"""Refusing a model whose observed values also enter it as inputs, as an autoregression's lags do.

We call such an input an *echo*. Simulated data would replace the observed values and not their
echo. The graph shows an echo that comes from the same ``pm.Data``. But it is often a NumPy array of
its own, and then only its values can give it away.

A *sequence* here is one row or column of an array, taken as a course through time.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor

from mcbhatta._errors import InputError
from mcbhatta.ppl.pymc_internals import value_variable
from mcbhatta.ppl.pytensor_internals import (
    inputs_of,
    is_generator,
    is_reduction,
    is_shape,
    is_shared,
    upstream,
)
from mcbhatta.simulation.truths import Values

# This covers a day of hours, or two years of months. Each further lag costs time, and is another
# chance of a false match.
LONGEST_LAG = 24

# Only so many observed sequences are looked for, those that vary most, which bounds the time.
SEQUENCES_TRIED = 3

# Two sequences are compared only where they overlap in this many steps, and in half of the
# observed one. A shorter overlap says too little.
SHORTEST_OVERLAP = 3

# Equal sequences of fractions are no accident, once their value changes this often.
FEWEST_CHANGES_IN_FRACTIONS = 2

# Whole numbers are far more often equal by chance, so they must change more often.
FEWEST_CHANGES_IN_WHOLE_NUMBERS = 6

# Sequences that only rise and fall together must turn this often, since any two trends do that.
FEWEST_TURNS = 12


# Echoes that the graph shows


def _random_variables(outputs: list[Any], variables: list[Any]) -> set[Any]:
    """Return the outputs' random generators, and those of `variables` that follow from one."""
    users: dict[Any, list[Any]] = {}
    for variable in variables:
        for parent in inputs_of(variable):
            users.setdefault(parent, []).append(variable)
    random_variables = set()
    pending = list(filter(is_generator, upstream(outputs)))
    while pending:
        variable = pending.pop()
        if variable not in random_variables:
            random_variables.add(variable)
            pending.extend(users.get(variable, []))
    return random_variables


def _is_fixed_array(variable: Any) -> bool:
    """Return whether the variable has axes, and can be computed without drawing anything."""
    if not getattr(variable, "ndim", 0):
        return False
    return not any(map(is_generator, upstream([variable])))


def _fixed_inputs(outputs: list[Any]) -> list[Any]:
    """Return the arrays of fixed numbers that enter the random part of the outputs' graph.

    They are the largest expressions of fixed numbers alone. The observed values are not among them,
    since a random variable's graph does not hold its data.
    """
    variables = list(upstream(outputs, stop=is_shape))
    random_variables = _random_variables(outputs, variables)
    entering = set()
    for variable in random_variables:
        entering.update(inputs_of(variable))
    entering -= random_variables
    return [
        variable for variable in variables if variable in entering and _is_fixed_array(variable)
    ]


def _data_containers(value: Any, size: int) -> set[Any]:
    """Return each ``pm.Data`` behind the observed `value` that holds little besides it.

    `value` has `size` entries. These must be over half of the container's, as they are of a series
    that has lost its first few steps to the lags.
    """
    containers = set()
    for variable in filter(is_shared, upstream([value], stop=is_shape)):
        if size <= np.size(variable.get_value(borrow=True)) < 2 * size:
            containers.add(variable)
    return containers


def _is_summary(variable: Any) -> bool:
    """Return whether the variable is a shape, or a reduction such as the totals of rows."""
    return is_shape(variable) or is_reduction(variable)


def _shares_a_container(
    model: pm.Model, rv: Any, size: int, outputs: list[Any], inputs: list[Any]
) -> bool:
    """Return whether a ``pm.Data`` that holds the `size` observations of `rv` is also an input."""
    if size == 1:
        # One number is no lag of itself, and its own total may well stand in for it. So only what
        # the other variables use counts.
        used = upstream(outputs, stop=lambda variable: variable is rv or is_shape(variable))
    else:
        used = upstream(inputs, stop=_is_summary)
    return not _data_containers(value_variable(model, rv), size).isdisjoint(used)


# Echoes that only the values show


def _as_sequences(array: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the array as ``(sequence, step)``, with time along its first axis and then its last."""
    array = np.squeeze(array).astype(float)
    if array.ndim == 0 or array.size == 0:
        return
    yield array.reshape(len(array), -1).T
    if array.ndim > 1:
        yield array.reshape(-1, array.shape[-1])


def _has_copy(candidates: np.ndarray, observed: np.ndarray) -> bool:
    """Return whether a candidate, ``(sequence, step)``, equals `observed` beyond chance."""
    fewest_changes = FEWEST_CHANGES_IN_FRACTIONS
    if (observed == observed.round()).all():
        fewest_changes = FEWEST_CHANGES_IN_WHOLE_NUMBERS
    if np.count_nonzero(np.diff(observed)) < fewest_changes:
        return False
    return bool((candidates == observed).all(1).any())


def _has_same_turns(candidates: np.ndarray, observed: np.ndarray) -> bool:
    """Return whether a candidate, ``(sequence, step)``, rises and falls just as `observed` does."""
    signs = np.sign(np.diff(observed))
    turns = np.count_nonzero(np.diff(signs[signs != 0]))
    if turns < FEWEST_TURNS:
        return False
    return bool((np.sign(np.diff(candidates)) == signs).all(1).any())


def _has_echo(candidates: np.ndarray, observed: np.ndarray) -> bool:
    """Return whether a candidate, ``(sequence, step)``, follows `observed` at some lag."""
    if abs(candidates.shape[1] - len(observed)) > LONGEST_LAG:
        return False
    for lag in range(-LONGEST_LAG, LONGEST_LAG + 1):
        shifted_candidates = candidates[:, max(lag, 0) :]
        shifted_observed = observed[max(-lag, 0) :]
        steps = min(shifted_candidates.shape[1], len(shifted_observed))
        if steps < max(SHORTEST_OVERLAP, len(observed) / 2):
            continue
        shifted_candidates = shifted_candidates[:, :steps]
        shifted_observed = shifted_observed[:steps]
        if _has_copy(shifted_candidates, shifted_observed):
            return True
        # This finds a lag that was scaled or logged. At no lag, it would find any good predictor.
        if lag != 0 and _has_same_turns(shifted_candidates, shifted_observed):
            return True
    return False


def _most_varied_sequences(observed: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the few sequences of the observed values that chance is least likely to match."""
    for sequences in _as_sequences(observed):
        most_varied = np.argsort(-sequences.std(1))[:SEQUENCES_TRIED]
        yield from sequences[most_varied]


def _repeats_values(input_arrays: list[np.ndarray], observed: np.ndarray) -> bool:
    """Return whether the values of some input echo the observed ones."""
    for sequence in _most_varied_sequences(observed):
        for array in input_arrays:
            if any(_has_echo(candidates, sequence) for candidates in _as_sequences(array)):
                return True
    return False


def refuse_echoes(model: pm.Model, var_name: str, observed: Values) -> None:
    """Raise if observed values are also inputs of the model, which a simulation would not replace.

    Deterministics other than `var_name`, such as residuals, may use the data: a study ignores them.
    """
    outputs = [*model.basic_RVs, *model.potentials, model[var_name]]
    inputs = _fixed_inputs(outputs)
    input_arrays = []
    if inputs:
        input_values = pytensor.function([], inputs)()
        input_arrays = [value for value in input_values if isinstance(value, np.ndarray)]
    for name, data in observed.items():
        is_shared_input = _shares_a_container(model, model[name], data.size, outputs, inputs)
        if is_shared_input or _repeats_values(input_arrays, data):
            raise InputError(
                f"The observed values of {name!r} also enter the model as an input, as the lags of "
                "an autoregression or the total of another count do. That input would keep the "
                f"real data while the rest was simulated. For a total, pass the variable {name!r} "
                "itself in place of its data. For lags, write the series as one observed variable "
                "that draws its own, such as pm.AR. Or, if the input is meant to stay as it is, "
                "pass fixed_inputs=True."
            )
