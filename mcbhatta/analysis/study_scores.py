"""From the replications of a simulation study to its risks, regrets, biases and coverage."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from mcbhatta.core.mcse.reliability import GROSS_R_HAT

REPLICATION = "replication"
STUDY_DIMS = ("design", "loss", REPLICATION, "estimator")
NOT_RUN = -1
"""The seed of a replication that only other designs have."""
# How a study's `truth_source` starts. It is stored.
TRUTHS_FROM_TRACE = "truths from a trace"
FIXED_TRUTH = "a fixed truth"
# With fewer replications, the spread of skewed losses is itself too uncertain.
FEWEST_REPLICATIONS = 30
# With fewer data sets that differ from the commonest, rare and costly ones have gone unseen.
FEWEST_UNUSUAL = 10
# If a larger share failed, the rest may not be typical.
MOST_FAILED = 0.05
# If a larger share of the refits is faulty, the risk is the sampler's as much as the estimator's.
MOST_BAD_REFITS = 0.1
# One refit can look switched by chance. So can a few among many that merely did not converge,
# whereas switching explains most of the refits that it keeps from converging.
_FEWEST_SWITCHED = 2
_SWITCHED_OF_UNCONVERGED = 1 / 3
_SMALLEST = 1e-300
# Losses are skewed, and a study that has met too few large ones has a low mean and a short bar.
# So the variance counts the most extreme replication this many more times.
_UNSEEN_EXTREMES = 2


def is_study(data: object) -> bool:
    return isinstance(data, xr.Dataset) and "overall_risk" in data


def vector_dims(losses: xr.DataArray) -> list[Hashable]:
    return [dim for dim in losses.dims if dim not in STUDY_DIMS]


def overall(values: xr.DataArray) -> xr.DataArray:
    """The average over vectors. Designs may have different numbers of them."""
    return _mean(values, vector_dims(values))


def _mean(values: xr.DataArray, dims: list[Hashable] | str) -> xr.DataArray:
    """Of what is not NaN, and without a warning if nothing is."""
    count = values.count(dims)
    return values.sum(dims) / count.where(count > 0)


def mean_and_error(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Over the replications that have a value. An infinite mean has no error."""
    mean, count = _mean(values, REPLICATION), values.count(REPLICATION)
    squares = (values - mean.where(np.isfinite(mean))) ** 2
    largest = squares.fillna(0).max(REPLICATION)
    total = squares.sum(REPLICATION, min_count=2) + _UNSEEN_EXTREMES * largest
    return mean, (total / (count * (count - 1)).clip(min=1)) ** 0.5


def ratio_and_error(above: xr.DataArray, below: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Of two means, over the replications that have both."""
    above, below = above.where(below.notnull()), below.where(above.notnull())
    divisor = _mean(below, REPLICATION).clip(min=_SMALLEST)
    ratio = _mean(above, REPLICATION) / divisor
    return ratio, mean_and_error(above - ratio.where(np.isfinite(ratio)) * below)[1] / divisor


def _scores(losses: xr.DataArray, regrets: xr.DataArray) -> dict[str, tuple[xr.DataArray, ...]]:
    best = (losses - regrets).where(np.isfinite(losses), 1)
    return {
        "risk": mean_and_error(losses),
        "regret": mean_and_error(regrets),
        "relative_regret": ratio_and_error(regrets, best),
    }


def _unusual(checksums: np.ndarray) -> int:
    """How many data sets differ from the commonest."""
    counts = np.unique(checksums[checksums != NOT_RUN], return_counts=True)[1]
    return int(counts.sum() - counts.max(initial=0))


def unusual_data(study: xr.Dataset) -> xr.DataArray:
    return xr.apply_ufunc(
        _unusual, study["data_checksum"], input_core_dims=[[REPLICATION]], vectorize=True
    )


def _unconverged(study: xr.Dataset) -> xr.DataArray:
    """Return how many refits of each design did not converge."""
    return (study["r_hat"] > GROSS_R_HAT).sum(REPLICATION)


def labels_switch(study: xr.Dataset) -> xr.DataArray:
    """Return, for each design, whether more refits look switched than chance explains."""
    switched = study["switched"].sum(REPLICATION)
    explains_r_hat = switched >= _SWITCHED_OF_UNCONVERGED * _unconverged(study)
    return (switched >= _FEWEST_SWITCHED) & explains_r_hat


def _is_sound(study: xr.Dataset) -> xr.DataArray:
    """Return, for each design and estimator, whether its replications can bear an error bar."""
    count = (study["seed"] != NOT_RUN).sum(REPLICATION)
    failures = study["failed"].sum(REPLICATION)
    return (
        (count - failures >= FEWEST_REPLICATIONS)
        & (failures <= MOST_FAILED * count)
        & (unusual_data(study) >= FEWEST_UNUSUAL)
        & (_unconverged(study) <= MOST_BAD_REFITS * count)
        & ~labels_switch(study)
    )


def _values_and_errors(study: xr.Dataset) -> dict[str, tuple[xr.DataArray, ...]]:
    """Return each score of a study by name, with its standard error."""
    scores: dict[str, tuple[xr.DataArray, ...]] = {}
    for kind in "", "stated_":
        losses = study[f"replication_{kind}loss"]
        regrets = study[f"replication_{kind}regret"]
        for name, score in _scores(losses, regrets).items():
            scores[f"{kind}{name}"] = score
        for name, score in _scores(overall(losses), overall(regrets)).items():
            scores[f"overall_{kind}{name}"] = score
    truth = study["truth"]
    covered = (study["ci_lower"] <= truth) & (truth <= study["ci_upper"])
    covered = covered.where(study["ci_lower"].notnull())
    scores["bias"] = mean_and_error(study["estimate"] - truth)
    scores["coverage"] = mean_and_error(covered)
    scores["overall_coverage"] = mean_and_error(overall(covered))
    return scores


def with_scores(study: xr.Dataset) -> xr.Dataset:
    """Return the summaries of a study, followed by the variables of each replication."""
    scores = {}
    for name, (value, error) in _values_and_errors(study).items():
        scores[name] = value
        scores[f"{name}_mcse"] = error
    scores["reliable"] = scores["overall_risk_mcse"].notnull() & _is_sound(study)
    scores["failures"] = study["failed"].sum(REPLICATION)
    scores["diverged"] = (study["divergences"] > 0).sum(REPLICATION)
    scores["unconverged"] = _unconverged(study)
    ordered = study.drop_vars(list(study.data_vars)).assign(scores)
    return ordered.assign({name: study[name] for name in study.data_vars if name not in scores})
