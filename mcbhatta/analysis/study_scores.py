"""From the replications of a simulation study to its risks, regrets, biases and coverage."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from mcbhatta.core.mcse.reliability import GROSS_R_HAT

REPLICATION = "replication"
STUDY_DIMS = ("design", "loss", REPLICATION, "estimator")
NOT_RUN = -1
"""The seed of a replication that only other designs have."""
FEWEST_REPLICATIONS, FEWEST_UNUSUAL, MOST_FAILED = 30, 10, 0.05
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


def with_scores(study: xr.Dataset) -> xr.Dataset:
    """`study` has the variables of each replication. The summaries come first in the result."""
    pairs: dict[str, tuple[xr.DataArray, ...]] = {}
    for kind in "", "stated_":
        losses, regrets = (study[f"replication_{kind}{name}"] for name in ("loss", "regret"))
        for prefix, found in (
            ("", _scores(losses, regrets)),
            ("overall_", _scores(overall(losses), overall(regrets))),
        ):
            pairs |= {f"{prefix}{kind}{name}": pair for name, pair in found.items()}
    truth, lower, upper = study["truth"], study["ci_lower"], study["ci_upper"]
    covered = ((lower <= truth) & (truth <= upper)).where(lower.notnull())
    pairs["bias"] = mean_and_error(study["estimate"] - truth)
    pairs["coverage"] = mean_and_error(covered)
    pairs["overall_coverage"] = mean_and_error(overall(covered))
    scores = {
        name + suffix: values
        for name, pair in pairs.items()
        for suffix, values in zip(("", "_mcse"), pair, strict=True)
    }
    count = (study["seed"] != NOT_RUN).sum(REPLICATION)
    failures = study["failed"].sum(REPLICATION)
    sound = (count - failures >= FEWEST_REPLICATIONS) & (failures <= MOST_FAILED * count)
    sound &= unusual_data(study) >= FEWEST_UNUSUAL
    scores |= {
        "reliable": scores["overall_risk_mcse"].notnull() & sound,
        "failures": failures,
        "diverged": (study["divergences"] > 0).sum(REPLICATION),
        "unconverged": (study["r_hat"] > GROSS_R_HAT).sum(REPLICATION),
    }
    ordered = study.drop_vars(list(study.data_vars)).assign(scores)
    return ordered.assign({name: study[name] for name in study.data_vars if name not in scores})
