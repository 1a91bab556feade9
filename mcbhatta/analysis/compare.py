"""`compare`, which scores other point estimates against the optimum, and its verdict on the mean.

The verdict says whether the posterior mean is good enough. It goes by the *excess*, which is the
mean's regret as a share of the optimum's risk. Of several vectors, the excess of their summed risks
gives the answer, and those that are over the tolerance follow. A vector is *judged* if its excess
has a reliable error bar.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np
import xarray as xr

from mcbhatta._checks import choice, number_between
from mcbhatta._errors import InputError, listing
from mcbhatta._public import DrawOptions, public
from mcbhatta.adapter.labels.labels import Labels, entry_names
from mcbhatta.adapter.read.draws import Draws, as_point
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.analysis.advice import warn_of_problems
from mcbhatta.analysis.engine import run
from mcbhatta.analysis.estimate import LabelledEstimate, label_estimate
from mcbhatta.analysis.gradients import gradient_attrs, refusal_flags, with_control_variates
from mcbhatta.analysis.results import Z_95, percent
from mcbhatta.core.losses import SQUARED, check_loss
from mcbhatta.core.mcse.flags import Flag
from mcbhatta.core.regret import ESTIMATORS, REGRET_ROW, CandidateScore, compare_block

Estimators = str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]] | None


# The answers with which a verdict can open.
_GOOD = "The posterior mean is good enough here"
_GOOD_OVERALL = "The posterior mean is good enough overall"
_NOT_GOOD = "The posterior mean is not good enough here"
_MORE_DRAWS = "More draws are needed to tell whether the posterior mean is good enough"
_CANNOT_TELL = "These draws cannot tell whether the posterior mean is good enough"
_TOO_FEW_DRAWS = "Too few draws to tell whether the posterior mean is good enough."

# A sentence with more names than this is hard to read, and the result lists every vector.
_MOST_NAMED = 3

# An exact posterior leaves only rounding error, which is below this.
_ROUNDING_ERROR = 1e-12

# Stands in for a total risk of zero, as of draws that are all the same.
_LEAST_RISK = 1e-30


@public("compare")
def compare(
    data: Any,
    var_name: Hashable | None = None,
    *,
    estimators: Estimators = None,
    loss: str = SQUARED,
    tolerance: float = 0.01,
    **options: Unpack[DrawOptions],
) -> xr.Dataset:
    """The posterior risk of several point estimates, and what each loses against the optimum.

    Parameters
    ----------
    estimators : str, dict or list, optional
        By default ``"1-B^2"``, ``"1-B"``, ``"mean"``, ``"median"`` and ``"geometric"`` (the last
        two renormalised). A mapping of name to point, or to a result, adds your own to these. A
        list, of names and such mappings, picks exactly what is compared.
    tolerance : float
        The relative regret up to which the verdict calls the mean good enough.

    Returns
    -------
    xarray.Dataset
        Along the dim ``estimator``: ``estimate``, ``risk``, ``regret`` (risk less the optimum's),
        ``relative_regret`` (over the optimum's risk), their ``_mcse``, ``worse`` (the regret is
        above 1.96 errors) and ``reliable``. ``attrs["verdict"]`` answers whether the mean is good
        enough overall, and names the vectors where it is not. ``attrs["pooled_relative_regret"]``
        is the mean's regret over the optimum's risk, each summed over all vectors. The optimum is
        fitted to the same draws, which inflates its lead; ``regret`` has that removed, so it is
        slightly less than the difference of the risks.

    See Also
    --------
    mcbhatta.evaluate : The same question, asked of held-out counts.
    mcbhatta.plots.comparison : The regrets as a picture.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> draws = np.random.default_rng(1).dirichlet([0.5, 10.5], size=(4, 5000))
    >>> result = mb.compare(draws, estimators={"mle": [0, 1]})
    >>> result.attrs["verdict"].split(":")[0]
    'The posterior mean is not good enough here'
    """
    check_loss(loss)
    number_between(tolerance, "tolerance", 0, np.inf)
    draws = read_draws(data, var_name, **options)
    reported = _read_estimators(estimators, draws)
    labels = draws.labels
    if "estimator" in labels.dims:
        raise InputError("The input has a dim named 'estimator'. Rename it first, with .rename().")

    draws = with_control_variates(draws)
    # The verdict needs the mean, whether or not it is reported.
    scored = reported | {"mean": "mean"}
    estimated, scores = run(compare_block, draws, loss, estimators=list(scored.values()))
    optimum = label_estimate(estimated, draws, loss)
    diagnosis = optimum.diagnosis
    flags = flags_of_scores(scores, optimum)

    variables = _labelled_scores(scores, flags, labels)
    result = labels.dataset(
        variables, loss=loss, tolerance=tolerance, **draws.attrs, **diagnosis.attrs
    )
    result = result.assign_coords(estimator=list(scored))
    result.attrs |= gradient_attrs([draws], _gain_of_regret(scores, list(scored).index("mean")))

    mean = result.sel(estimator="mean")
    is_constant = diagnosis.is_constant(estimated.faults)
    result.attrs |= _verdict_attrs(mean, optimum.result, is_constant, tolerance)
    if result.attrs["verdict"].startswith(_MORE_DRAWS) and draws.could_add_gradients:
        result.attrs["verdict"] += (
            " Or try mb.add_gradients(trace, model), which needs no more draws."
        )

    regret_flags = result["regret"].copy(data=labels.vectors(flags, "estimator").data)
    problems = diagnosis.describe({"regret": regret_flags.sel(estimator=list(reported))})
    result = result.sel(estimator=list(reported))
    warn_of_problems(problems + _undefined_estimator_problems(result, list(reported)))
    return result


def listed_estimators(estimators: Estimators, known: Sequence[str]) -> dict[str, Any]:
    """Return the estimators that the user asks for, by name.

    One that is `known` has its name as its value, and the user's own come back as they were given.
    """
    items = estimators if isinstance(estimators, list | tuple) else [estimators]
    if any(isinstance(item, xr.Dataset | xr.DataTree | xr.DataArray) for item in items):
        raise InputError("A point in estimators needs a name. Pass {'name': point}.")
    if any(map(callable, items)):
        raise InputError("An estimator of your own needs a name. Pass {'name': estimator}.")
    if estimators is None:
        items = list(known)
    elif isinstance(estimators, Mapping):
        items = [*known, estimators]

    by_name: dict[str, Any] = {}
    for item in items:
        if not isinstance(item, Mapping):
            by_name[choice(item, "estimator", known)] = item
            continue
        for name, estimator in item.items():
            if name in known or str(name) in by_name:
                raise InputError(f"The estimator name {name!r} is taken. Give your own another.")
            by_name[str(name)] = estimator
    if not by_name:
        raise InputError(f"estimators is empty. Choose from {listing(known)}, or add your own.")
    return by_name


def _read_estimators(estimators: Estimators, draws: Draws) -> dict[str, str | np.ndarray]:
    """Return each estimator as the core takes it: a name, or points ``(vector, category)``."""
    return {
        name: name if name in ESTIMATORS else as_point(point, name, draws)
        for name, point in listed_estimators(estimators, ESTIMATORS).items()
    }


def flags_of_scores(scores: CandidateScore, optimum: LabelledEstimate) -> np.ndarray:
    """Return the flags of each estimator's scores, ``(*batch, estimator)``."""
    # A regret's series is an estimator's losses less the optimum's. It vanishes near the optimum,
    # so whether few draws carry the variance is judged by the optimum's own losses instead.
    flags = optimum.diagnosis.series_flags(
        scores.paired_stats, ignoring=Flag.FEW_DRAWS_CARRY_VARIANCE
    )
    flags |= optimum.risk_flags[..., None]
    flags |= refusal_flags(scores.correction)
    return flags


def _labelled_scores(
    scores: CandidateScore, flags: np.ndarray, labels: Labels
) -> dict[str, xr.Variable]:
    """Return the variables of the result, each with the dim ``estimator``."""
    by_vector = {
        "risk": scores.risk,
        "risk_mcse": scores.risk_mcse,
        "regret": scores.regret,
        "regret_mcse": scores.regret_mcse,
        "relative_regret": scores.relative_regret,
        "relative_regret_mcse": scores.relative_regret_mcse,
        "worse": scores.regret > Z_95 * scores.regret_mcse,
        "reliable": (flags == 0) & ~np.isnan(scores.risk),
    }
    variables = {"estimate": labels.entries(scores.estimate, "estimator")}
    for name, values in by_vector.items():
        variables[name] = labels.vectors(values, "estimator")
    return variables


def _gain_of_regret(scores: CandidateScore, estimator_position: int) -> np.ndarray | None:
    """Return each vector's gain from gradients in one estimator's regret, if any were used."""
    if scores.correction is None:
        return None
    return scores.correction.gain[..., estimator_position, REGRET_ROW]


def _undefined_estimator_problems(result: xr.Dataset, names: list[str]) -> list[str]:
    """Return the warning's line on the estimators that give no point for some vector, if any."""
    undefined = [name for name in names if result["risk"].sel(estimator=name).isnull().any()]
    if not undefined:
        return []
    return [
        f"{listing(undefined)}: zero in every category, so it cannot be renormalised and its "
        "row is NaN; leave it out of estimators."
    ]


# The verdict. Here `mean` is the posterior mean's row of the comparison, and `optimum` is the
# result of `estimate`. Every mask has the shape of the batch.


class _Excess(NamedTuple):
    """The mean's regret as a share of the optimum's risk, with its Monte Carlo error."""

    value: float
    error: float


def _verdict_attrs(
    mean: xr.Dataset, optimum: xr.Dataset, is_constant: np.ndarray, tolerance: float
) -> dict[str, Any]:
    """Return the attrs ``pooled_relative_regret`` and ``verdict`` of a comparison.

    `is_constant` marks the vectors that are the same in every draw.
    """
    every_vector = np.ones(mean["regret"].shape, dtype=bool)
    excess_of_all = _pooled_excess(mean, optimum, every_vector)
    if mean["relative_regret_mcse"].isnull().any():
        verdict = _TOO_FEW_DRAWS
    elif mean["regret"].size == 1:
        verdict = _verdict_on_one_vector(mean, tolerance)
    else:
        verdict = _verdict_on_several_vectors(mean, optimum, excess_of_all, is_constant, tolerance)
    return {"pooled_relative_regret": excess_of_all.value, "verdict": verdict}


def _verdict_on_one_vector(mean: xr.Dataset, tolerance: float) -> str:
    """Return the verdict on a single vector."""
    excess = _Excess(mean["relative_regret"].item(), mean["relative_regret_mcse"].item())
    answer = _CANNOT_TELL
    if mean["reliable"].item():
        answer = _answer_for(excess, tolerance)
    (name,) = entry_names(mean.attrs["var_name"], mean["regret"], [0])
    return (
        f"{answer}: its risk exceeds the optimum by {_excess_text(excess)}, for {name}, "
        f"{_reason_for(answer, tolerance)}."
    )


def _verdict_on_several_vectors(
    mean: xr.Dataset,
    optimum: xr.Dataset,
    excess_of_all: _Excess,
    is_constant: np.ndarray,
    tolerance: float,
) -> str:
    """Return the overall answer, then the vectors over the tolerance, then those not judged."""
    excesses = mean["relative_regret"].values
    errors = mean["relative_regret_mcse"].values
    is_judged = mean["reliable"].values
    is_flagged = ~is_judged & ~is_constant
    is_over = is_judged & (excesses - Z_95 * errors > tolerance)
    excess_of_judged = _pooled_excess(mean, optimum, is_judged)
    answer = _overall_answer(excess_of_judged, excess_of_all, is_judged, is_flagged, tolerance)

    opening = answer
    if answer == _GOOD and is_over.any():
        opening = _GOOD_OVERALL
    scope = "both vectors" if is_judged.size == 2 else f"all {is_judged.size} vectors"
    excess_text = _excess_text(excess_of_judged, "MC error at most")
    if answer == _CANNOT_TELL:
        excess_text = percent(excess_of_all.value)
    elif not is_judged.all():
        scope = f"the {is_judged.sum()} of {is_judged.size} vectors that could be judged"

    sentences = [
        f"{opening}: pooled over {scope}, its risk exceeds the optimum by {excess_text}, "
        f"{_reason_for(answer, tolerance)}."
    ]
    if is_over.any() or answer != _CANNOT_TELL:
        sentences.append(_sentence_on_exceptions(mean, is_judged, is_over))
    seems_over = is_flagged & (excesses > tolerance)
    sentences += _sentences_on_unjudged(is_flagged, seems_over, is_constant)
    return " ".join(sentences)


def _pooled_excess(mean: xr.Dataset, optimum: xr.Dataset, is_pooled: np.ndarray) -> _Excess:
    """Return the excess of the summed risks of some vectors, with an upper bound on its error.

    It is the average of their excesses, weighted by the optimum's risks. The vectors share their
    draws, so their errors may be correlated, and they are added as if they all pulled one way.
    """
    risks = optimum["risk"].values[is_pooled]
    total_risk = max(risks.sum(), _LEAST_RISK)
    pooled = mean["regret"].values[is_pooled].sum() / total_risk
    error_of_excesses = risks @ mean["relative_regret_mcse"].values[is_pooled]
    deviations = np.abs(mean["relative_regret"].values[is_pooled] - pooled)
    error_of_weights = deviations @ optimum["risk_mcse"].values[is_pooled]
    error = (error_of_excesses + error_of_weights) / total_risk
    return _Excess(value=float(pooled), error=float(error))


def _answer_for(excess: _Excess, tolerance: float) -> str:
    """Return the opening words for an excess whose error bar can be trusted."""
    if excess.value - Z_95 * excess.error > tolerance:
        return _NOT_GOOD
    if excess.value + Z_95 * excess.error < tolerance:
        return _GOOD
    return _MORE_DRAWS


def _overall_answer(
    excess_of_judged: _Excess,
    excess_of_all: _Excess,
    is_judged: np.ndarray,
    is_flagged: np.ndarray,
    tolerance: float,
) -> str:
    """Return the answer of the judged vectors, unless the flagged ones could overturn it."""
    if not is_judged.any():
        return _CANNOT_TELL
    answer = _answer_for(excess_of_judged, tolerance)
    if answer != _NOT_GOOD and is_flagged.sum() >= is_judged.sum():
        return _CANNOT_TELL
    if answer == _GOOD and excess_of_all.value > tolerance:
        return _CANNOT_TELL
    if answer == _NOT_GOOD and excess_of_all.value <= tolerance:
        return _CANNOT_TELL
    return answer


def _reason_for(answer: str, tolerance: float) -> str:
    """Return the clause that gives the reason for an answer."""
    if answer == _CANNOT_TELL:
        return "but not every error bar is reliable"
    relation = {_NOT_GOOD: "over", _GOOD: "within", _MORE_DRAWS: "too close to"}[answer]
    return f"which is {relation} the {100 * tolerance:g}% tolerance"


def _sentence_on_exceptions(mean: xr.Dataset, is_judged: np.ndarray, is_over: np.ndarray) -> str:
    """Return the sentence that names the vectors over the tolerance, or else the worst one."""
    if not is_over.any():
        return (
            "No vector is clearly over the tolerance, and the largest excess is "
            f"{_largest_excesses(mean, is_judged, most=1)}."
        )
    opening = f"The excess is over the tolerance in {is_over.sum()} of {is_judged.sum()} vectors"
    if not is_judged.all():
        opening += " that could be judged"
    if is_over.sum() > _MOST_NAMED:
        opening += ", of which these are the worst"
    return f"{opening}: {_largest_excesses(mean, is_over, most=_MOST_NAMED)}."


def _sentences_on_unjudged(
    is_flagged: np.ndarray, seems_over: np.ndarray, is_constant: np.ndarray
) -> list[str]:
    """Return a sentence for each reason why some vectors were not judged."""
    sentences = []
    if is_flagged.any():
        how_many_over = seems_over.sum() if seems_over.any() else "none"
        sentences.append(
            f"Not judged, because their error bars are unreliable: {is_flagged.sum()} of "
            f"{is_flagged.size} vectors, of which {how_many_over} would be over the tolerance."
        )
    if is_constant.any():
        sentences.append(
            f"Not judged, because every draw is the same: {is_constant.sum()} of "
            f"{is_constant.size} vectors."
        )
    return sentences


def _largest_excesses(mean: xr.Dataset, is_candidate: np.ndarray, most: int) -> str:
    """Return the largest excesses among some vectors, each with its error and its vector's name."""
    values = mean["relative_regret"].values.ravel()
    errors = mean["relative_regret_mcse"].values.ravel()
    candidates = np.flatnonzero(is_candidate)
    worst = candidates[np.argsort(-values[candidates], kind="stable")][:most]
    names = entry_names(mean.attrs["var_name"], mean["regret"], worst)
    phrases = []
    for position, name in zip(worst, names, strict=True):
        excess = _Excess(value=values[position], error=errors[position])
        phrases.append(f"{_excess_text(excess)} for {name}")
    return "; ".join(phrases)


def _excess_text(excess: _Excess, error_name: str = "MC error") -> str:
    """Return an excess as text, with its error unless it is exact."""
    if excess.error <= _ROUNDING_ERROR:
        return percent(excess.value)
    return f"{percent(excess.value)} ({error_name} {percent(excess.error, digits=1)})"
