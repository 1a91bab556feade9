"""The distances that follow from B, contrasts, and the summary of a pair's series."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcbhatta._checks import choice
from mcbhatta.core.estimator.error_bars import kept_positive
from mcbhatta.core.estimator.posterior import Marginals, marginals_of
from mcbhatta.core.execution.job import Job
from mcbhatta.core.mcse.error_models import Correction
from mcbhatta.core.mcse.series import SeriesStats, average

# Under this, 1 − B has lost six digits, and is formed from the differences of the roots instead.
_CLOSE = 1e-6
_DIFFERENCE_VALUES = 200_000

# If the two sides of a pair are coupled, each draw enters two terms of the series. That can at
# most double the variance of its mean.
MOST_COUPLED_VARIANCE = 2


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


CONTRASTS = {"difference": "difference", "log_ratio": "log ratio"}


def pair_contrasts(
    left: np.ndarray,
    right: np.ndarray | None,
    pairs: tuple[np.ndarray, ...],
    *,
    metric: str,
    coins: bool,
) -> np.ndarray:
    """A `PairFunction`, with a value for each category; for coins, for the first side alone."""
    shared, rows, columns = pairs
    first, second = left[:, shared, rows], (left if right is None else right)[:, shared, columns]
    with np.errstate(divide="ignore", invalid="ignore"):
        if metric == "difference":
            values = (first - second) * (first + second)
        else:
            values = 2 * (np.log(first) - np.log(second))
    return values[..., 0] if coins else values


class PairSummary(NamedTuple):
    marginals: Marginals
    stats: SeriesStats
    starts_far: np.ndarray
    kept: np.ndarray
    """Some single draws."""
    signs: np.ndarray | None
    """For a signed series, how often it is above zero, and how often below."""
    correction: Correction | None = None


def _echo(series: np.ndarray, lag: int) -> np.ndarray:
    """The correlation at this lag, round the end."""
    centred = series - series.mean(1, keepdims=True)
    power = np.maximum(np.einsum("pn,pn->p", centred, centred), 1e-300)
    return np.einsum("pn,pn->p", centred, np.roll(centred, lag, 1)) / power


def _widening_for_coupling(series: np.ndarray, lag: int) -> np.ndarray:
    """Return the factor by which each bar grows because terms `lag` apart may share a draw."""
    if not lag:
        return np.ones(len(series))
    # Such terms add twice their correlation to the variance, and their neighbours some more.
    return np.sqrt(np.clip(1 + 3 * _echo(series, lag), 1, MOST_COUPLED_VARIANCE))


def _corrected_pairs(
    series: np.ndarray, job: Job, signed: bool, lag: int, widening: np.ndarray
) -> Correction:
    """Return what control variates do to each series, with both bars widened for coupling."""
    correction = job.corrected(series[:, None])
    if not signed:
        correction = kept_positive(correction, series.mean(1, keepdims=True))
    if not lag:
        return correction
    # The coupling of the residuals is not measured, so the worst is assumed. A correction that no
    # longer helps after that is dropped.
    correction = correction._replace(
        mcse=correction.mcse * np.sqrt(MOST_COUPLED_VARIANCE),
        plain_mcse=correction.plain_mcse * widening[:, None],
    )
    return correction.where_it_helps()


def pair_summary(
    series: np.ndarray,
    job: Job,
    *,
    prob: float,
    kept: np.ndarray,
    lag: int = 0,
    signed: bool = False,
) -> PairSummary:
    """A `Summary`. If the two sides are coupled, as by one seed, terms `lag` apart share a draw."""
    with np.errstate(invalid="ignore"):
        single, total = series[:, kept], series.sum(1)
    infinite, signs = ~np.isfinite(total), None
    finite = np.where(infinite[:, None], 0, series) if infinite.any() else series
    stats = job.stats(finite)
    if signed:
        sides = (average(side.astype(float), job.weights) for side in (series > 0, series < 0))
        signs = np.stack(list(sides), 1)
    widening = _widening_for_coupling(finite, lag)
    stats = stats._replace(mcse=stats.mcse * widening)
    correction = None
    if job.errors.corrects:
        correction = _corrected_pairs(finite, job, signed, lag, widening)
        stats = stats._replace(mcse=correction.mcse[:, 0].copy())
    centre = finite[:, finite.shape[1] // 2 :].mean(1, keepdims=True)
    far = job.errors.starts_far(np.square(finite - centre), job.weights)
    # No finite value comes near this, and quantiles can be interpolated toward it.
    huge, undefined = 1e200, np.zeros(len(series), bool)
    if infinite.any():
        undefined, series = np.isnan(series).any(1), np.nan_to_num(series, True, 0, huge, -huge)
    mean, *ends = marginals_of(series, job, prob)
    ends = [np.where(np.abs(end) > huge**0.5, np.copysign(np.inf, end), end) for end in ends]
    mean = mean if correction is None else mean + correction.shift[:, 0]
    lower, upper = np.where(undefined, np.nan, ends)
    found = Marginals(np.where(infinite, total, mean), lower, upper)
    return PairSummary(found, stats, far, single, signs, correction)
