"""The least favourable prior and the minimax estimator, by Kempthorne's algorithm.

No estimator's worst risk is below any prior's Bayes risk. So the search alternates between raising
the Bayes risk of a discrete prior, and adding points where the risk of its Bayes estimator peaks.
It ends when the *gap*, the relative excess of the highest peak over the Bayes risk, is small.

The search has two phases. Moving the prior's points is fast, but can cycle. So if that stalls, the
points are fixed. The problem is then concave, and adding peaks alone converges.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._checks import number_between, whole_number
from mcbhatta._errors import warn_unreliable
from mcbhatta._progress import progress
from mcbhatta._public import public
from mcbhatta._version import __version__
from mcbhatta.core.losses import SQUARED
from mcbhatta.minimax._coin import QUARTER_TURN, Coin, angle_of
from mcbhatta.minimax._prior import Prior, bayes_estimator, maximise_risk
from mcbhatta.minimax._risk import PeakFinder, Peaks, global_maximum

# The search aims no lower than this, whatever `tol`. Rounding limits the gap to about 1e-9.
_FINEST_TOL = 1e-10

# The search aims at this share of `tol`, since the proven bound lies a little above its peaks.
_GOAL_SHARE = 0.9

# An iteration has stalled unless it brings the gap below this share of its phase's lowest.
_PROGRESS_SHARE = 0.9

# A phase ends after this many stalled iterations in a row. The first has another to fall back on.
_PATIENCE_WHILE_MOVING = 1
_PATIENCE_WHILE_FIXED = 8

# Each maximisation is this many times more accurate than the lowest gap so far.
_GAP_OVER_ACCURACY = 100
# Before the first iteration of a phase, that gap is taken to be this.
_GUESSED_GAP = 0.1
# No maximisation is over this many times more accurate than `tol`, which would waste Newton steps.
_TOL_OVER_ACCURACY = 20

# A peak joins the prior if its excess over the Bayes risk is above this share of the highest's.
# Adding many at once saves iterations, and makes each of them larger.
_HIGH_PEAK_SHARE = 0.25

# A new point gets this share of the mean weight, so that it hardly lowers the Bayes risk.
_NEW_WEIGHT_SHARE = 0.01

# Angles that are this close count as one point.
_SAME_POINT = 1e-9

# Moving points merge within this over √N, which is a tenth of the likelihood's least width.
_NEAR_TIMES_ROOT = 0.05

# The boldest try at a neater prior merges over this many times that distance, and drops points
# with less than this share of the mean weight.
_BOLD_MERGE_FACTOR = 4
_BOLD_LEAST_WEIGHT = 1e-2

# Every try ends by dropping points with less than this share of the mean weight, which the barrier
# of `_prior` alone may have kept.
_NEGLIGIBLE_WEIGHT = 1e-4


class _Iterate(NamedTuple):
    """A prior of the search, with its gap."""

    prior: Prior
    gap: float


def _tidy(coin: Coin, prior: Prior, merge_within: float, least_weight: float = 0.0) -> Prior:
    """Return the prior with near points merged, light ones dropped, and any symmetry restored.

    `least_weight` is a share of the mean weight.
    """
    theta, weight = prior
    if coin.is_symmetric:
        theta = np.concatenate([theta, QUARTER_TURN - theta])
        weight = np.tile(weight, 2)
    order = np.argsort(theta)
    theta = theta[order]
    weight = weight[order]

    # Number the runs of near points from zero. Each becomes one point, at its weighted mean angle.
    clusters = np.cumsum(np.diff(theta, prepend=0) > merge_within)
    clusters -= clusters[0]
    merged_weight = np.bincount(clusters, weight)
    merged_theta = np.bincount(clusters, weight * theta) / merged_weight
    merged_theta[merged_theta < merge_within] = 0
    merged_theta[merged_theta > QUARTER_TURN - merge_within] = QUARTER_TURN

    is_kept = merged_weight > least_weight * merged_weight.mean()
    kept_weight = merged_weight[is_kept]
    return Prior(theta=merged_theta[is_kept], weight=kept_weight / kept_weight.sum())


def _with_points(prior: Prior, theta: np.ndarray) -> Prior:
    """Return the prior with light points added at these angles.

    The old weights are scaled, so they stay positive. The paper that `binomial` cites subtracts
    from them.
    """
    new_weight = np.full(len(theta), _NEW_WEIGHT_SHARE * prior.weight.mean())
    weight = np.concatenate([prior.weight, new_weight])
    return Prior(theta=np.concatenate([prior.theta, theta]), weight=weight / weight.sum())


def _gap(peaks: Peaks, bayes_risk: float) -> float:
    """Return the relative excess of the highest peak over the Bayes risk."""
    return float(peaks.risks.max() / bayes_risk - 1)


def _near_distance(coin: Coin) -> float:
    """Return the distance in θ within which moving points merge."""
    return _NEAR_TIMES_ROOT / np.sqrt(coin.trials)


def _iterates(
    finder: PeakFinder, prior: Prior, tol: float, *, move_points: bool
) -> Iterator[_Iterate]:
    """Yield the iterates of one phase without end, starting from `prior`."""
    coin = finder.coin
    least_distance = _near_distance(coin) if move_points else _SAME_POINT
    lowest_gap = _GUESSED_GAP
    while True:
        accuracy = max(lowest_gap / _GAP_OVER_ACCURACY, tol / _TOL_OVER_ACCURACY)
        if move_points:
            prior = maximise_risk(coin, prior, accuracy, move_points=True)
            prior = _tidy(coin, prior, least_distance)
        prior = maximise_risk(coin, prior, accuracy, move_points=False)
        prior = _tidy(coin, prior, _SAME_POINT)

        bayes = bayes_estimator(coin, prior)
        peaks = finder.peaks(bayes.phi)
        gap = _gap(peaks, bayes.risk)
        yield _Iterate(prior=prior, gap=gap)
        lowest_gap = min(lowest_gap, gap)

        excess = peaks.risks - bayes.risk
        is_high = excess > _HIGH_PEAK_SHARE * excess.max()
        is_new = np.abs(peaks.theta[:, None] - prior.theta).min(1) > least_distance
        prior = _with_points(prior, peaks.theta[is_high & is_new])


def _until_stalled(iterates: Iterator[_Iterate], patience: int) -> Iterator[_Iterate]:
    """Yield the iterates until `patience` of them in a row have stalled."""
    lowest_gap = np.inf
    stalled = 0
    while stalled < patience:
        iterate = next(iterates)
        yield iterate
        stalled = 0 if iterate.gap < _PROGRESS_SHARE * lowest_gap else stalled + 1
        lowest_gap = min(lowest_gap, iterate.gap)


def _simplify(finder: PeakFinder, prior: Prior, tol: float, largest_gap: float) -> Prior:
    """Return a prior with fewer points if its gap is at most `largest_gap`, and else `prior`.

    A nearly weightless point can be all that fixes the estimate for a rare outcome. So each try is
    checked, from the boldest to the mildest.
    """
    coin = finder.coin
    near = _near_distance(coin)
    tries = [(_BOLD_MERGE_FACTOR * near, _BOLD_LEAST_WEIGHT), (near, 0), (_SAME_POINT, 0)]
    for merge_within, least_weight in tries:
        simpler = _tidy(coin, prior, merge_within, least_weight)
        if len(simpler.theta) < len(prior.theta):
            simpler = maximise_risk(coin, simpler, tol / _TOL_OVER_ACCURACY, move_points=True)
        simpler = _tidy(coin, simpler, _SAME_POINT, _NEGLIGIBLE_WEIGHT)
        bayes = bayes_estimator(coin, simpler)
        if _gap(finder.peaks(bayes.phi), bayes.risk) <= largest_gap:
            return simpler
    return prior


def _least_favourable_prior(
    coin: Coin, tol: float, max_iterations: int, *, show_progress: bool
) -> tuple[Prior, int]:
    """Return the prior with the smallest gap that the search finds, and its iterations."""
    finder = PeakFinder(coin)
    goal = _GOAL_SHARE * tol
    # Without noise, the least favourable prior is seen to have about N^(2/3) points.
    grid = np.linspace(0, QUARTER_TURN, int(coin.trials ** (2 / 3)) + 3)
    uniform = Prior(theta=grid, weight=np.full(len(grid), 1 / len(grid)))
    best = _Iterate(prior=uniform, gap=np.inf)
    iterations = 0

    def is_finished() -> bool:
        return best.gap <= goal or iterations >= max_iterations

    with progress("Finding the least favourable prior", show_progress) as report:
        for move_points, patience in (True, _PATIENCE_WHILE_MOVING), (False, _PATIENCE_WHILE_FIXED):
            if is_finished():
                break
            start = best.prior if move_points else _with_points(best.prior, grid[1:-1])
            iterates = _iterates(finder, start, tol, move_points=move_points)
            for iterate in _until_stalled(iterates, patience):
                iterations += 1
                if iterate.gap < best.gap:
                    best = iterate
                # Progress is counted in the digits of the gap.
                report(max(-np.log(max(best.gap, tol)), 0), -np.log(tol))
                if is_finished():
                    break
    return _simplify(finder, best.prior, tol, max(goal, best.gap)), iterations


@public("minimax.binomial")
def binomial(
    n: int,
    *,
    loss: str = SQUARED,
    tol: float = 1e-6,
    false_positive: float = 0.0,
    false_negative: float = 0.0,
    max_iterations: int = 100,
    progressbar: bool = True,
) -> xr.Dataset:
    """The estimator of a probability from `n` trials whose worst-case risk is least.

    It is the Bayes estimator of a least favourable prior, found by the algorithm of Kempthorne
    (1987), as in Algorithm 1 of arXiv:1612.07946.

    Parameters
    ----------
    tol : float
        Stop once (upper − lower)/lower is at most this. Stopping short of it warns; the bounds hold
        either way.
    max_iterations : int
        Stop after this many in any case.

    Returns
    -------
    xarray.Dataset
        ``estimate`` at 0, ..., `n` successes; the prior's ``support`` and ``weight``; ``lower``,
        its Bayes risk, which no estimator's worst case can beat; and ``upper``, the proven maximum
        risk of ``estimate``.

    See Also
    --------
    mcbhatta.minimax.best_beta : A Beta prior that comes close.
    mcbhatta.plots.prior : The least favourable prior as a picture.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> round(float(mb.minimax.binomial(2).upper), 6)
    0.1
    """
    coin = Coin.checked(n, loss, false_positive, false_negative)
    number_between(tol, "tol", 0, 1)
    max_iterations = whole_number(max_iterations, "max_iterations")
    prior, iterations = _least_favourable_prior(
        coin, max(tol, _FINEST_TOL), max_iterations, show_progress=progressbar
    )

    bayes = bayes_estimator(coin, prior)
    estimates = np.sin(bayes.phi) ** 2
    if coin.is_symmetric:
        estimates = (estimates + 1 - estimates[::-1]) / 2
    lower = bayes.risk
    upper = global_maximum(coin, angle_of(estimates)).risk
    if upper - lower > tol * lower:
        warn_unreliable(
            f"After {iterations} iterations the bounds differ by a relative "
            f"{upper / lower - 1:.2g}, "
            f"above tol={tol:g}. Both still hold. Raise tol or max_iterations."
        )

    variables: dict[str, Any] = {
        "estimate": ("successes", estimates, coin.attrs),
        "support": ("point", np.sin(prior.theta) ** 2),
        "weight": ("point", prior.weight),
        "lower": lower,
        "upper": upper,
    }
    attrs = coin.attrs | {"iterations": iterations, "mcbhatta_version": __version__}
    return xr.Dataset(variables, coords={"successes": coin.successes}, attrs=attrs)
