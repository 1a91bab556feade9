"""From the replications of a simulation study to its risks, regrets, biases and coverage.

A replication has two kinds of loss. The *realised* loss is that of the estimate against the truth,
and the *stated* loss is the one that the refit's posterior expects. A *score* is a mean over the
replications, and an *overall* score is first averaged over the vectors.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from mcbhatta.core.mcse.checks import GROSS_R_HAT

REPLICATION = "replication"
STUDY_DIMS = ("design", "loss", REPLICATION, "estimator")
"""The dims that a study adds to those of its variable."""

NOT_RUN = -1
"""The seed of a replication that only other designs have."""

# The two kinds of loss, as they appear in the names of a study's variables.
REALISED = ""
STATED = "stated_"

# How a study's `truth_source` starts. These texts are stored.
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

# One refit can look switched by chance.
_FEWEST_SWITCHED = 2

# So can a few among many that merely did not converge, whereas switching explains most of the
# refits that it keeps from converging.
_SWITCHED_OF_UNCONVERGED = 1 / 3

# Stands in for a risk of zero by which another is divided.
_LEAST_DIVISOR = 1e-300

# Losses are skewed, and a study that has met too few large ones has a low mean and a short bar.
# So the variance counts the most extreme replication this many more times.
_UNSEEN_EXTREMES = 2


class StudyScore(NamedTuple):
    """A mean over the replications, or a ratio of two, with its standard error."""

    value: xr.DataArray
    error: xr.DataArray


def is_study(data: object) -> bool:
    """Return whether `data` is a result of `simulate`."""
    return isinstance(data, xr.Dataset) and "overall_risk" in data


def with_scores(study: xr.Dataset) -> xr.Dataset:
    """Return the scores of a study, followed by the variables of each replication."""
    variables = {}
    for name, score in _all_scores(study).items():
        variables[name] = score.value
        variables[f"{name}_mcse"] = score.error
    variables["reliable"] = variables["overall_risk_mcse"].notnull() & _is_sound(study)
    variables["failures"] = study["failed"].sum(REPLICATION)
    variables["diverged"] = (study["divergences"] > 0).sum(REPLICATION)
    variables["unconverged"] = _count_unconverged(study)
    scores = study.drop_vars(list(study.data_vars)).assign(variables)
    return scores.assign({name: study[name] for name in study.data_vars if name not in variables})


def _all_scores(study: xr.Dataset) -> dict[str, StudyScore]:
    """Return each score of a study by the name of its variable."""
    scores = {}
    for kind in REALISED, STATED:
        losses = study[f"replication_{kind}loss"]
        regrets = study[f"replication_{kind}regret"]
        for name, score in _scores_of_losses(losses, regrets).items():
            scores[f"{kind}{name}"] = score
        overall_scores = _scores_of_losses(mean_over_vectors(losses), mean_over_vectors(regrets))
        for name, score in overall_scores.items():
            scores[f"overall_{kind}{name}"] = score
    truth = study["truth"]
    is_covered = (study["ci_lower"] <= truth) & (truth <= study["ci_upper"])
    is_covered = is_covered.where(study["ci_lower"].notnull())
    scores["bias"] = mean_and_error(study["estimate"] - truth)
    scores["coverage"] = mean_and_error(is_covered)
    scores["overall_coverage"] = mean_and_error(mean_over_vectors(is_covered))
    return scores


def _scores_of_losses(losses: xr.DataArray, regrets: xr.DataArray) -> dict[str, StudyScore]:
    """Return the risk, the regret and the relative regret, from those of each replication."""
    # An infinite loss hides the Bayes estimate's, but then any finite number gives the same ratio.
    bayes_losses = (losses - regrets).where(np.isfinite(losses), 1)
    return {
        "risk": mean_and_error(losses),
        "regret": mean_and_error(regrets),
        "relative_regret": ratio_and_error(regrets, bayes_losses),
    }


# Means and their errors


def _mean_of_present(values: xr.DataArray, dims: list[Hashable] | str) -> xr.DataArray:
    """Return the mean of what is not NaN. If nothing is, that is NaN, and gives no warning."""
    count = values.count(dims)
    return values.sum(dims) / count.where(count > 0)


def mean_over_vectors(values: xr.DataArray) -> xr.DataArray:
    """Return the mean along the variable's own dims. Designs may differ in their vectors."""
    vector_dims = [dim for dim in values.dims if dim not in STUDY_DIMS]
    return _mean_of_present(values, vector_dims)


def mean_and_error(values: xr.DataArray) -> StudyScore:
    """Return the mean of the replications that have a value. An infinite mean has no error."""
    mean = _mean_of_present(values, REPLICATION)
    count = values.count(REPLICATION)
    squares = (values - mean.where(np.isfinite(mean))) ** 2
    largest_square = squares.fillna(0).max(REPLICATION)
    sum_of_squares = squares.sum(REPLICATION, min_count=2) + _UNSEEN_EXTREMES * largest_square
    variance_of_mean = sum_of_squares / (count * (count - 1)).clip(min=1)
    return StudyScore(value=mean, error=variance_of_mean**0.5)


def ratio_and_error(numerators: xr.DataArray, denominators: xr.DataArray) -> StudyScore:
    """Return the ratio of two means, over the replications that have both values.

    The error is the delta method's: that of the mean of the residuals, over the denominator.
    """
    paired_numerators = numerators.where(denominators.notnull())
    paired_denominators = denominators.where(numerators.notnull())
    divisor = _mean_of_present(paired_denominators, REPLICATION).clip(min=_LEAST_DIVISOR)
    ratio = _mean_of_present(paired_numerators, REPLICATION) / divisor
    residuals = paired_numerators - ratio.where(np.isfinite(ratio)) * paired_denominators
    return StudyScore(value=ratio, error=mean_and_error(residuals).error / divisor)


# Whether the scores can be trusted


def _is_sound(study: xr.Dataset) -> xr.DataArray:
    """Return, for each design and estimator, whether its replications can bear an error bar."""
    count = count_replications(study)
    failures = study["failed"].sum(REPLICATION)
    has_enough = count - failures >= FEWEST_REPLICATIONS
    few_failed = failures <= MOST_FAILED * count
    data_vary = count_unusual_data(study) >= FEWEST_UNUSUAL
    most_converged = _count_unconverged(study) <= MOST_BAD_REFITS * count
    return has_enough & few_failed & data_vary & most_converged & ~has_label_switching(study)


def count_replications(study: xr.Dataset) -> xr.DataArray:
    """Return how many replications of each design were run."""
    return (study["seed"] != NOT_RUN).sum(REPLICATION)


def count_unusual_data(study: xr.Dataset) -> xr.DataArray:
    """Return how many data sets of each design differ from its commonest one."""
    return xr.apply_ufunc(
        _count_unusual, study["data_checksum"], input_core_dims=[[REPLICATION]], vectorize=True
    )


def _count_unusual(checksums: np.ndarray) -> int:
    """Return how many of one design's checksums differ from the commonest."""
    _, counts = np.unique(checksums[checksums != NOT_RUN], return_counts=True)
    return int(counts.sum() - counts.max(initial=0))


def _count_unconverged(study: xr.Dataset) -> xr.DataArray:
    """Return how many refits of each design did not converge."""
    return (study["r_hat"] > GROSS_R_HAT).sum(REPLICATION)


def has_label_switching(study: xr.Dataset) -> xr.DataArray:
    """Return, for each design, whether more refits look switched than chance explains."""
    switched = study["switched"].sum(REPLICATION)
    explains_r_hat = switched >= _SWITCHED_OF_UNCONVERGED * _count_unconverged(study)
    return (switched >= _FEWEST_SWITCHED) & explains_r_hat
