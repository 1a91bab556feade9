"""What `distance` and `contrast` share: from a pairing to a labelled and flagged result."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError
from mcbhatta._memory import check_memory
from mcbhatta.adapter.pairs.pairing import Pairing
from mcbhatta.analysis.average_diagnosis import diagnose
from mcbhatta.analysis.diagnosis import Diagnosis, flag_attrs, warn
from mcbhatta.analysis.engine import run, run_pairs
from mcbhatta.analysis.gradients import controlled_pairs, gradient_attrs, refusal_flags
from mcbhatta.core import pairs
from mcbhatta.core.distances import PairSummary, pair_summary
from mcbhatta.core.estimator.posterior import faults_block
from mcbhatta.core.mcse.reliability import Flag, flag_where
from mcbhatta.core.records import map_arrays

SAMPLE_DIM = "kept_draw"
_BYTES_A_SERIES = 130


def _kept(count: int, pairing: Pairing) -> np.ndarray:
    """Evenly spaced by weight, so that each counts the same."""
    size = len(pairing.left.samples)
    if count > size:
        raise InputError(f"keep_draws is {count:,}, but there are {size:,} draws. Ask for fewer.")
    mass = np.cumsum(np.ones(size) if pairing.weights is None else pairing.weights)
    return np.searchsorted(mass, (np.arange(count) + 0.5) * mass[-1] / max(count, 1))


def _copy_a_pair(onto: Any, values: np.ndarray) -> np.ndarray:
    values[onto] = values[:, :1, 1]
    return values


def _flags(
    found: PairSummary, pairing: Pairing, diagnoses: list[Diagnosis]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Those of the pairs' series, and those that each trace's vectors bring."""
    # Where two traces are independent, one model of an average may lead by itself.
    leading = next((each for each in diagnoses if each.draws is pairing.leader), None)
    of_series = (leading or diagnose(pairing.leader)).of_pairs(found.stats, found.starts_far)
    of_series |= flag_where(~np.isfinite(found.marginals.mean), Flag.INFINITE)
    of_series |= refusal_flags(found.correction)
    vectors = [np.ravel(each.of_draws(run(faults_block, each.draws.drawn()))) for each in diagnoses]
    brought = [vectors[0][pairing.layout.left][:, :, None]]
    if len(vectors) > 1 or pairing.right is None:
        brought.append(vectors[-1][pairing.layout.right][:, None])
    if pairing.right is None:
        brought = [brought[0] | brought[1]]
    entries = (..., *[None] * len(pairing.layout.entries))
    return of_series, [np.broadcast_to(each[entries], of_series.shape) for each in brought]


def _turn_signs(found: PairSummary, signs: np.ndarray, size: int) -> None:
    """Below the diagonal, each pair is the other way round."""
    (mean, lower, upper), below = found.marginals, np.s_[:, *np.tril_indices(size, -1)]
    mean[below], lower[below], upper[below] = -mean[below], -upper[below], -lower[below]
    found.kept[below], signs[below] = -found.kept[below], signs[below][..., ::-1]


def summarise_pairs(
    function: pairs.PairFunction,
    pairing: Pairing,
    name: str,
    same: float,
    prob: float,
    keep: int,
    signed: bool = False,
    **described: Any,
) -> xr.Dataset:
    """`name` is that of the posterior mean, and `same` its value for a vector and itself."""
    layout, size, among = pairing.layout, len(pairing.left.samples), pairing.right is None
    check_memory(
        pairing.size * (_BYTES_A_SERIES + 8.0 * keep)
        + 8 * min(pairs.SERIES_VALUES, pairing.size * size),
        f"Comparing {pairing.size:,} pairs{' of entries' if layout.entries else ''}",
        "Select fewer vectors with coords= (--select), compare them with a few by to= (--to), or "
        "keep fewer draws.",
    )
    pairing = controlled_pairs(pairing)
    settings: dict[str, Any] = {"prob": prob, "kept": _kept(keep, pairing), "lag": pairing.lag}
    found = run_pairs(function, partial(pair_summary, **settings, signed=signed), pairing)
    rows = layout.left.shape[1]
    diagonal = np.s_[:, *np.diag_indices(rows)]
    if among:
        # No model must be blamed for the zeros there.
        map_arrays(partial(_copy_a_pair, diagonal), found.stats)
        if found.signs is not None:
            _turn_signs(found, found.signs, rows)
    diagnoses = [diagnose(trace) for trace in pairing.traces]
    of_series, brought = _flags(found, pairing, diagnoses)
    mean, lower, upper = found.marginals
    mcse, ess, r_hat = found.stats[:3]
    mcse[~np.isfinite(mean)] = np.nan
    parts = [
        bits
        | of_series * any(it is pairing.leader for it in (diagnosis.draws, *diagnosis.draws.models))
        for bits, diagnosis in zip(brought, diagnoses, strict=True)
    ]
    if among:
        mean[diagonal] = lower[diagonal] = upper[diagonal] = found.kept[diagonal] = same
        mcse[diagonal], ess[diagonal], r_hat[diagonal], parts[0][diagonal] = 0, size, 1, 0
    flags = parts[0] | parts[-1]
    numbers = {name: mean, "mcse": mcse, "lower": lower, "upper": upper}
    numbers |= {} if found.signs is None else {"prob_positive": found.signs[..., 0]}
    numbers |= {"ess": ess, "r_hat": r_hat, "reliable": flags == 0, "flags": flags}
    gain = found.correction and found.correction._replace(mcse=mcse[..., None]).gain[..., 0]
    of_gradients = gradient_attrs(pairing.traces, None if gain is None else gain[mcse != 0])
    if of_gradients:
        numbers["gain"] = np.ones_like(mcse) if gain is None else gain
    variables = {key: layout.labelled(values) for key, values in numbers.items()}
    if keep:
        variables["draws"] = layout.labelled(found.kept, SAMPLE_DIM)
    attrs = pairing.leader.attrs | diagnoses[0].attrs | {"var_name": pairing.traces[0].name}
    attrs |= {"draws": size // int(attrs["chains"]), **described, "ci_prob": prob} | of_gradients
    if among:
        attrs["between"] = str(layout.between)
    result = layout.labels.dataset(variables, **attrs)
    result["flags"].attrs = flag_attrs()
    problems = []
    for bits, diagnosis in zip(parts, diagnoses, strict=True):
        if among:
            # Each pair is named once.
            bits = bits.copy()
            bits[:, *np.tril_indices(rows)] = 0
        problems += diagnosis.describe(
            {name: result["flags"].copy(data=layout.labelled(bits).data)}
        )
    warn(problems)
    return result
