"""The sentences in which `compare` says whether the posterior mean is good enough.

The *excess* is the mean's risk less the optimum's, as a share of the optimum's. Of several vectors,
the excess of their summed risks gives the answer, and those that are over the tolerance follow.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta.adapter.labels.labels import entry_names

Z_95 = 1.96
MORE_DRAWS = "More draws are needed to tell whether the posterior mean is good enough"
_GOOD = "The posterior mean is good enough here"
_GOOD_OVERALL = "The posterior mean is good enough overall"
_NOT_GOOD = "The posterior mean is not good enough here"
_CANNOT_TELL = "These draws cannot tell whether the posterior mean is good enough"
_TOO_FEW_DRAWS = "Too few draws to tell whether the posterior mean is good enough."

# A sentence with more names than this is hard to read, and the result lists every vector.
_MOST_NAMED = 3
# An exact posterior leaves only rounding error, which is below this.
_ROUNDING_ERROR = 1e-12
# Stands in for a total risk of zero, as of draws that are all the same.
_LEAST_RISK = 1e-30


class _Excess(NamedTuple):
    value: float
    error: float


def _percent(share: float, digits: int = 2) -> str:
    """Return a share as a percentage with so many significant digits."""
    rounded = float(f"{100 * share:.{digits}g}")
    return f"{rounded:g}%"


def _with_error(excess: _Excess, error_name: str = "MC error") -> str:
    """Return an excess as text, with its error unless it is exact."""
    if excess.error <= _ROUNDING_ERROR:
        return _percent(excess.value)
    return f"{_percent(excess.value)} ({error_name} {_percent(excess.error, digits=1)})"


def _pooled(mean: xr.Dataset, best: xr.Dataset, among: np.ndarray) -> _Excess:
    """Return the excess of the summed risks of some vectors, with an upper bound on its error.

    It is the average of their excesses, weighted by the optimum's risks. The vectors share their
    draws, so their errors may be correlated, and they are added as if they all pulled one way.
    """
    risks = best["risk"].values[among]
    total_risk = max(risks.sum(), _LEAST_RISK)
    pooled = mean["regret"].values[among].sum() / total_risk
    error_of_excesses = risks @ mean["relative_regret_mcse"].values[among]
    deviations = np.abs(mean["relative_regret"].values[among] - pooled)
    error_of_weights = deviations @ best["risk_mcse"].values[among]
    return _Excess(float(pooled), float((error_of_excesses + error_of_weights) / total_risk))


def _answer(excess: _Excess, tolerance: float) -> str:
    """Return the opening words for an excess whose error bar can be trusted."""
    if excess.value - Z_95 * excess.error > tolerance:
        return _NOT_GOOD
    if excess.value + Z_95 * excess.error < tolerance:
        return _GOOD
    return MORE_DRAWS


def _standing(answer: str, tolerance: float) -> str:
    """Return the clause that gives the reason for an answer."""
    if answer == _CANNOT_TELL:
        return "but not every error bar is reliable"
    relation = {_NOT_GOOD: "over", _GOOD: "within", MORE_DRAWS: "too close to"}[answer]
    return f"which is {relation} the {100 * tolerance:g}% tolerance"


def _largest(mean: xr.Dataset, among: np.ndarray, most: int) -> str:
    """Return the largest excesses among some vectors, each with its error and its vector's name."""
    values = mean["relative_regret"].values.ravel()
    errors = mean["relative_regret_mcse"].values.ravel()
    candidates = np.flatnonzero(among)
    worst = candidates[np.argsort(-values[candidates], kind="stable")][:most]
    names = entry_names(mean.attrs["var_name"], mean["regret"], worst)
    return "; ".join(
        f"{_with_error(_Excess(values[position], errors[position]))} for {name}"
        for position, name in zip(worst, names, strict=True)
    )


def _exceptions(mean: xr.Dataset, judged: np.ndarray, over: np.ndarray) -> str:
    """Return the sentence that names the vectors over the tolerance, or else the worst one."""
    if not over.any():
        return (
            "No vector is clearly over the tolerance, and the largest excess is "
            f"{_largest(mean, judged, 1)}."
        )
    count = f"The excess is over the tolerance in {over.sum()} of {judged.sum()} vectors"
    if not judged.all():
        count += " that could be judged"
    if over.sum() > _MOST_NAMED:
        count += ", of which these are the worst"
    return f"{count}: {_largest(mean, over, _MOST_NAMED)}."


def _not_judged(flagged: np.ndarray, seem_over: np.ndarray, constant: np.ndarray) -> list[str]:
    """Return a sentence for each reason why some vectors were not judged."""
    sentences = []
    if flagged.any():
        sentences.append(
            f"Not judged, because their error bars are unreliable: {flagged.sum()} of "
            f"{flagged.size} vectors, of which {seem_over.sum() or 'none'} would be over the "
            "tolerance."
        )
    if constant.any():
        sentences.append(
            f"Not judged, because every draw is the same: {constant.sum()} of {constant.size} "
            "vectors."
        )
    return sentences


def _of_one_vector(mean: xr.Dataset, tolerance: float) -> str:
    """Return the verdict on a single vector."""
    excess = _Excess(mean["relative_regret"].item(), mean["relative_regret_mcse"].item())
    answer = _CANNOT_TELL
    if mean["reliable"].item():
        answer = _answer(excess, tolerance)
    (name,) = entry_names(mean.attrs["var_name"], mean["regret"], [0])
    return (
        f"{answer}: its risk exceeds the optimum by {_with_error(excess)}, for {name}, "
        f"{_standing(answer, tolerance)}."
    )


def _overall_answer(
    of_judged: _Excess, of_all: _Excess, judged: np.ndarray, flagged: np.ndarray, tolerance: float
) -> str:
    """Return the answer of the judged vectors, unless the flagged ones could overturn it."""
    if not judged.any():
        return _CANNOT_TELL
    answer = _answer(of_judged, tolerance)
    if answer != _NOT_GOOD and flagged.sum() >= judged.sum():
        return _CANNOT_TELL
    if answer == _GOOD and of_all.value > tolerance:
        return _CANNOT_TELL
    if answer == _NOT_GOOD and of_all.value <= tolerance:
        return _CANNOT_TELL
    return answer


def _of_several_vectors(
    mean: xr.Dataset, best: xr.Dataset, of_all: _Excess, constant: np.ndarray, tolerance: float
) -> str:
    """Return the overall answer, then the vectors over the tolerance, then those not judged."""
    excesses = mean["relative_regret"].values
    errors = mean["relative_regret_mcse"].values
    judged = mean["reliable"].values
    flagged = ~judged & ~constant
    over = judged & (excesses - Z_95 * errors > tolerance)
    of_judged = _pooled(mean, best, judged)
    answer = _overall_answer(of_judged, of_all, judged, flagged, tolerance)

    opening = answer
    if answer == _GOOD and over.any():
        opening = _GOOD_OVERALL
    scope = f"all {judged.size} vectors"
    if judged.size == 2:
        scope = "both vectors"
    excess = _with_error(of_judged, "MC error at most")
    if answer == _CANNOT_TELL:
        excess = _percent(of_all.value)
    elif not judged.all():
        scope = f"the {judged.sum()} of {judged.size} vectors that could be judged"

    sentences = [
        f"{opening}: pooled over {scope}, its risk exceeds the optimum by {excess}, "
        f"{_standing(answer, tolerance)}."
    ]
    if over.any() or answer != _CANNOT_TELL:
        sentences.append(_exceptions(mean, judged, over))
    sentences += _not_judged(flagged, flagged & (excesses > tolerance), constant)
    return " ".join(sentences)


def verdict_attrs(
    mean: xr.Dataset, best: xr.Dataset, constant: np.ndarray, tolerance: float
) -> dict[str, Any]:
    """Return the attrs ``pooled_relative_regret`` and ``verdict`` of a comparison.

    `mean` is the posterior mean's row of it, and `best` the result for the optimum. `constant` is
    true for each vector that is the same in every draw.
    """
    of_all = _pooled(mean, best, np.ones(mean["regret"].shape, dtype=bool))
    if mean["relative_regret_mcse"].isnull().any():
        verdict = _TOO_FEW_DRAWS
    elif mean["regret"].size == 1:
        verdict = _of_one_vector(mean, tolerance)
    else:
        verdict = _of_several_vectors(mean, best, of_all, constant, tolerance)
    return {"pooled_relative_regret": of_all.value, "verdict": verdict}
