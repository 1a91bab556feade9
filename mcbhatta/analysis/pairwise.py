"""What `distance` and `contrast` share: from a pairing to a labelled and flagged result.

`summarise_pairs` has the steps. Until they are labelled, all arrays here start with the axes
``(shared, left, right, *entries)`` of `core.pairs`.

Without ``to=``, a trace's vectors are paired *among themselves*. The result is then a square, of
which only the pairs above the diagonal are computed. Those below are their mirror images, and the
diagonal, where a vector meets itself, is known without any draws.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError
from mcbhatta._memory import check_memory
from mcbhatta.adapter.pairs.pairing import Pairing
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.analysis.advice import warn_of_problems
from mcbhatta.analysis.diagnosis import Diagnosis, diagnose
from mcbhatta.analysis.engine import run, run_pairs
from mcbhatta.analysis.gradients import (
    gradient_attrs,
    pairing_with_control_variates,
    refusal_flags,
)
from mcbhatta.core import pairs
from mcbhatta.core.distances import PairSummary, pair_summary
from mcbhatta.core.estimator.posterior import faults_block
from mcbhatta.core.mcse.flags import Flag, flag_attrs, flag_where
from mcbhatta.core.records import map_arrays

# The dim of the single draws that ``keep_draws=`` adds to a result.
SAMPLE_DIM = "kept_draw"

# Roughly what the summary, the flags and the result take for each series, without kept draws.
BYTES_PER_SERIES = 130

BYTES_PER_VALUE = 8


class PairQuantity(NamedTuple):
    """What is measured of each pair: a distance, or a contrast."""

    name: str
    """The variable of the result that holds its posterior mean."""
    function: pairs.PairFunction
    same: float
    """Its value for a vector and itself."""
    signed: bool
    """It changes its sign when the two vectors change places."""
    attrs: dict[str, Any]
    """What the result should record about it."""


def _is_among_themselves(pairing: Pairing) -> bool:
    return pairing.right is None


def _diagonal(pairing: Pairing) -> tuple[Any, ...]:
    """Return the index of the pairs of a vector with itself, in a square result."""
    return np.s_[:, *np.diag_indices(pairing.layout.left.shape[1])]


def _below_diagonal(pairing: Pairing) -> tuple[Any, ...]:
    """Return the index of the pairs that are mirror images, in a square result."""
    return np.s_[:, *np.tril_indices(pairing.layout.left.shape[1], -1)]


def _check_memory_for_pairs(pairing: Pairing, keep_draws: int) -> None:
    """Raise an error if the result and one tile's series would not fit in memory."""
    result_bytes = pairing.size * (BYTES_PER_SERIES + BYTES_PER_VALUE * float(keep_draws))
    tile_values = min(pairs.SERIES_VALUES, pairing.size * len(pairing.left.samples))
    check_memory(
        result_bytes + BYTES_PER_VALUE * tile_values,
        f"Comparing {pairing.size:,} pairs{' of entries' if pairing.layout.entries else ''}",
        "Select fewer vectors with coords= (--select), compare them with a few by to= (--to), or "
        "keep fewer draws.",
    )


def _draws_to_keep(pairing: Pairing, count: int) -> np.ndarray:
    """Return the indices of `count` draws, evenly spaced by weight so that each counts the same."""
    size = len(pairing.left.samples)
    if count > size:
        raise InputError(f"keep_draws is {count:,}, but there are {size:,} draws. Ask for fewer.")
    weights = np.ones(size) if pairing.weights is None else pairing.weights
    cumulative_weights = np.cumsum(weights)
    midpoints = (np.arange(count) + 0.5) * cumulative_weights[-1] / max(count, 1)
    return np.searchsorted(cumulative_weights, midpoints)


def _reverse_mirror_images(summary: PairSummary, pairing: Pairing) -> None:
    """Turn the signs below the diagonal, in place, since each pair there is the other way round."""
    below = _below_diagonal(pairing)
    marginals = summary.marginals
    marginals.mean[below] = -marginals.mean[below]
    # The ends of an interval change places too.
    new_lower = -marginals.upper[below]
    marginals.upper[below] = -marginals.lower[below]
    marginals.lower[below] = new_lower
    summary.kept[below] = -summary.kept[below]
    if summary.signs is not None:
        summary.signs[below] = summary.signs[below][..., ::-1]


def _lend_stats_to_diagonal(summary: PairSummary, pairing: Pairing) -> None:
    """Give the diagonal the statistics of a real pair, in place, for while the flags are found.

    Its zeros would fail the checks, and a model of an average would be blamed for that.
    """
    diagonal = _diagonal(pairing)

    def copy_first_pair(statistic: np.ndarray) -> np.ndarray:
        statistic[diagonal] = statistic[:, :1, 1]
        return statistic

    map_arrays(copy_first_pair, summary.stats)


def _fill_diagonal(summary: PairSummary, pairing: Pairing, same: float) -> None:
    """Give the diagonal, in place, the value `same` in every draw, and so no error."""
    diagonal = _diagonal(pairing)
    for values in *summary.marginals, summary.kept:
        values[diagonal] = same
    summary.stats.mcse[diagonal] = 0
    summary.stats.ess[diagonal] = len(pairing.left.samples)
    summary.stats.r_hat[diagonal] = 1


def _leader_diagnosis(pairing: Pairing, diagnoses: list[Diagnosis]) -> Diagnosis:
    """Return the diagnosis of the draws whose chains the pairs' series follow."""
    for diagnosis in diagnoses:
        if diagnosis.draws is pairing.leader:
            return diagnosis
    # Where two traces are independent, one model of an average may lead by itself.
    return diagnose(pairing.leader)


def _series_flags(summary: PairSummary, leader: Diagnosis) -> np.ndarray:
    """Return the flags that each pair's own series raises."""
    flags = leader.pair_flags(summary.stats, summary.starts_far)
    flags |= flag_where(~np.isfinite(summary.marginals.mean), Flag.INFINITE)
    flags |= refusal_flags(summary.correction)
    return flags


def _vector_faults(diagnosis: Diagnosis) -> np.ndarray:
    """Return the faults of each vector of a trace, by its flat position in the batch."""
    faults = run(faults_block, diagnosis.draws.drawn())
    return np.ravel(diagnosis.fault_flags(faults))


def _faults_by_trace(pairing: Pairing, diagnoses: list[Diagnosis]) -> list[np.ndarray]:
    """Return, for each trace, the faults that its vectors bring to their pairs.

    Each array broadcasts to ``(shared, left, right)``.
    """
    layout = pairing.layout
    first_faults = _vector_faults(diagnoses[0])
    left_faults = first_faults[layout.left][:, :, None]
    if _is_among_themselves(pairing):
        return [left_faults | first_faults[layout.right][:, None, :]]
    if len(diagnoses) == 1:
        # The right side is fixed, and has no faults.
        return [left_faults]
    return [left_faults, _vector_faults(diagnoses[1])[layout.right][:, None, :]]


def _includes_leader(trace: Draws, pairing: Pairing) -> bool:
    """Return whether a trace is the pairing's leader, or is an average that includes it."""
    return any(draws is pairing.leader for draws in (trace, *trace.models))


def _flags_by_trace(
    summary: PairSummary, pairing: Pairing, diagnoses: list[Diagnosis]
) -> list[np.ndarray]:
    """Return, for each trace, the flags of all pairs that it answers for.

    Those are the faults of its own vectors. The leading trace also answers for the series.
    """
    series_flags = _series_flags(summary, _leader_diagnosis(pairing, diagnoses))
    entry_axes = [None] * len(pairing.layout.entries)
    flags_by_trace = []
    for trace, faults in zip(pairing.traces, _faults_by_trace(pairing, diagnoses), strict=True):
        flags = np.broadcast_to(faults[..., *entry_axes], series_flags.shape)
        if _includes_leader(trace, pairing):
            flags = flags | series_flags
        flags_by_trace.append(flags)
    return flags_by_trace


def _gain_and_attrs(
    summary: PairSummary, pairing: Pairing
) -> tuple[np.ndarray | None, dict[str, str]]:
    """Return each pair's gain, or None if no gradients were used, and the attrs about them."""
    if summary.correction is None:
        return None, gradient_attrs(pairing.traces, None)
    mcse = summary.stats.mcse
    # The correction has one row for each series, and its errors are not yet the final ones.
    gain = summary.correction._replace(mcse=mcse[..., None]).gain[..., 0]
    return gain, gradient_attrs(pairing.traces, gain[mcse != 0])


def _variables(summary: PairSummary, name: str, flags: np.ndarray) -> dict[str, np.ndarray]:
    """Return the arrays that every result has, in their order, with the mean under `name`."""
    variables = {
        name: summary.marginals.mean,
        "mcse": summary.stats.mcse,
        "lower": summary.marginals.lower,
        "upper": summary.marginals.upper,
    }
    if summary.signs is not None:
        variables["prob_positive"] = summary.signs[..., 0]
    variables["ess"] = summary.stats.ess
    variables["r_hat"] = summary.stats.r_hat
    variables["reliable"] = flags == 0
    variables["flags"] = flags
    return variables


def _labelled_result(
    summary: PairSummary,
    flags: np.ndarray,
    quantity: PairQuantity,
    pairing: Pairing,
    *,
    diagnosis_attrs: dict[str, Any],
    prob: float,
) -> xr.Dataset:
    """Return the dataset that the user gets, with its labels and attrs."""
    layout = pairing.layout
    arrays = _variables(summary, quantity.name, flags)
    gain, attrs_on_gradients = _gain_and_attrs(summary, pairing)
    if attrs_on_gradients:
        arrays["gain"] = np.ones_like(summary.stats.mcse) if gain is None else gain
    variables = {name: layout.labelled(values) for name, values in arrays.items()}
    if summary.kept.shape[-1]:
        variables["draws"] = layout.labelled(summary.kept, SAMPLE_DIM)

    attrs = pairing.leader.attrs | diagnosis_attrs
    attrs["var_name"] = pairing.traces[0].name
    attrs["draws"] = len(pairing.left.samples) // int(attrs["chains"])
    attrs |= quantity.attrs
    attrs["ci_prob"] = prob
    attrs |= attrs_on_gradients
    if _is_among_themselves(pairing):
        attrs["between"] = str(layout.between)

    result = layout.labels.dataset(variables, **attrs)
    result["flags"].attrs = flag_attrs()
    return result


def _describe_trace(
    diagnosis: Diagnosis, flags: np.ndarray, pairing: Pairing, name: str, like: xr.DataArray
) -> list[str]:
    """Return the warning's lines on the `flags` that one trace answers for.

    The pairs are called by `name`, and by the labels of the array `like`.
    """
    if _is_among_themselves(pairing):
        # Each pair is named once.
        flags = flags.copy()
        flags[_below_diagonal(pairing)] = 0
    labelled_flags = like.copy(data=pairing.layout.labelled(flags).data)
    return diagnosis.describe({name: labelled_flags})


def summarise_pairs(
    quantity: PairQuantity, pairing: Pairing, *, prob: float, keep_draws: int
) -> xr.Dataset:
    """Return the posterior of a quantity for every pair, and warn of bars that cannot be trusted.

    The intervals hold the share `prob`. The result also has `keep_draws` single draws.
    """
    _check_memory_for_pairs(pairing, keep_draws)
    pairing = pairing_with_control_variates(pairing)
    kept = _draws_to_keep(pairing, keep_draws)
    summarise = partial(pair_summary, prob=prob, kept=kept, lag=pairing.lag, signed=quantity.signed)
    summary = run_pairs(quantity.function, summarise, pairing)

    is_square = _is_among_themselves(pairing)
    if is_square:
        _lend_stats_to_diagonal(summary, pairing)
    if is_square and quantity.signed:
        _reverse_mirror_images(summary, pairing)

    diagnoses = [diagnose(trace) for trace in pairing.traces]
    flags_by_trace = _flags_by_trace(summary, pairing, diagnoses)

    # The flags have been found, so the statistics that only stood in can be replaced.
    summary.stats.mcse[~np.isfinite(summary.marginals.mean)] = np.nan
    if is_square:
        _fill_diagonal(summary, pairing, quantity.same)
        flags_by_trace[0][_diagonal(pairing)] = 0

    flags = np.bitwise_or.reduce(flags_by_trace)
    result = _labelled_result(
        summary, flags, quantity, pairing, diagnosis_attrs=diagnoses[0].attrs, prob=prob
    )
    problems = []
    for diagnosis, trace_flags in zip(diagnoses, flags_by_trace, strict=True):
        problems += _describe_trace(diagnosis, trace_flags, pairing, quantity.name, result["flags"])
    warn_of_problems(problems)
    return result
