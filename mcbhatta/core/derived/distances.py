"""The distances that follow from B, and the summary of a pair's series."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcbhatta._checks import choice
from mcbhatta.core.estimator.estimate import Marginals, kept_positive, marginals_of
from mcbhatta.core.mcse.error_models import Correction
from mcbhatta.core.mcse.series import SeriesStats
from mcbhatta.core.run.job import Job

# Under this, 1 − B has lost six digits, and is formed from the differences of the roots instead.
_CLOSE = 1e-6
_DIFFERENCE_VALUES = 200_000


def _minus_log(overlap: np.ndarray, gap: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.where(gap < 0.5, -np.log1p(-gap), -np.log(overlap))


class Metric(NamedTuple):
    title: str
    of: Callable[[np.ndarray, np.ndarray], np.ndarray]
    """Takes B and 1 − B."""
    same: float
    """Its value between equal vectors."""


METRICS = {
    "hellinger": Metric("Hellinger distance", lambda overlap, gap: np.sqrt(gap), 0),
    "bhattacharyya": Metric("Bhattacharyya distance", _minus_log, 0),
    "B": Metric("B", lambda overlap, gap: overlap, 1),
    "B^2": Metric("B²", lambda overlap, gap: overlap * overlap, 1),
}


def find_metric(name: str) -> Metric:
    return METRICS[choice(name, "metric", METRICS)]


def pair_distances(
    left: np.ndarray, right: np.ndarray | None, pairs: tuple[np.ndarray, ...], *, metric: str
) -> np.ndarray:
    """A `PairFunction`. All pairs of a draw are one Gram matrix of roots."""
    right = left if right is None else right
    shared, rows, columns = pairs
    gram = left @ right.mT
    flat = (shared * gram.shape[2] + rows) * gram.shape[3] + columns
    overlap = gram.reshape(len(gram), -1).take(flat, 1)
    gap = 1 - overlap
    close = np.flatnonzero(gap < _CLOSE)
    step = max(1, _DIFFERENCE_VALUES // left.shape[-1])
    for start in range(0, len(close), step):
        draw, pair = np.divmod(close[start : start + step], len(flat))
        apart = left[draw, shared[pair], rows[pair]] - right[draw, shared[pair], columns[pair]]
        gap[draw, pair] = np.einsum("nk,nk->n", apart, apart) / 2
        overlap[draw, pair] = 1 - gap[draw, pair]
    return METRICS[metric].of(overlap, gap)


class PairSummary(NamedTuple):
    marginals: Marginals
    stats: SeriesStats
    starts_far: np.ndarray
    kept: np.ndarray
    """Some single draws."""
    correction: Correction | None = None


def _echo(series: np.ndarray, lag: int) -> np.ndarray:
    """The correlation at this lag, round the end."""
    centred = series - series.mean(1, keepdims=True)
    power = np.maximum(np.einsum("pn,pn->p", centred, centred), 1e-300)
    return np.einsum("pn,pn->p", centred, np.roll(centred, lag, 1)) / power


def pair_summary(
    series: np.ndarray, job: Job, *, prob: float, kept: np.ndarray, lag: int = 0
) -> PairSummary:
    """A `Summary`. If the two sides are coupled, as by one seed, terms `lag` apart share a draw."""
    single, infinite = series[:, kept], np.isinf(series.max(1))
    finite = np.where(infinite[:, None], 0, series) if infinite.any() else series
    stats = job.stats(finite)
    correction = None
    if job.errors.corrects:
        correction = kept_positive(job.corrected(finite[:, None]), finite.mean(1, keepdims=True))
        stats = stats._replace(mcse=correction.mcse[:, 0].copy())
    if lag:
        # They add twice their correlation, and its neighbours some more; at most they double it.
        growth = np.clip(1 + 3 * _echo(finite, lag), 1, 2)
        if correction is not None:
            growth[correction.shift[:, 0] != 0] = 2
        stats = stats._replace(mcse=stats.mcse * np.sqrt(growth))
    centre = finite[:, finite.shape[1] // 2 :].mean(1, keepdims=True)
    far = job.errors.starts_far(np.square(finite - centre), job.weights)
    # No finite value comes near this, and quantiles can be interpolated toward it.
    huge = 1e200
    found = marginals_of(np.minimum(series, huge) if infinite.any() else series, job, prob)
    found = Marginals(*(np.where(values > huge**0.5, np.inf, values) for values in found))
    mean = found.mean if correction is None else found.mean + correction.shift[:, 0]
    found = found._replace(mean=np.where(infinite, np.inf, mean))
    return PairSummary(found, stats, far, single, correction)
