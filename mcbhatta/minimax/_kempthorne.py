"""The least favourable prior and the minimax estimator, by Kempthorne's algorithm."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._checks import number_between, whole_number
from mcbhatta._errors import warn_unreliable
from mcbhatta._progress import progress
from mcbhatta._public import public
from mcbhatta._version import __version__
from mcbhatta.core.losses import SQUARED
from mcbhatta.minimax._coin import QUARTER_TURN, Coin, angle_of
from mcbhatta.minimax._peaks import RiskScan, global_maximum
from mcbhatta.minimax._prior import Prior, bayes, maximise

# Rounding and the slack of the certificate leave about this relative gap.
_FINEST = 1e-10
_PATIENCE = 8
_SAME_POINT = 1e-9


def _tidy(coin: Coin, prior: Prior, within: float, least_weight: float = 0.0) -> Prior:
    """Merge points closer than `within`, drop light ones, and restore any symmetry."""
    theta, weight = prior
    if coin.symmetric:
        theta, weight = np.concatenate([theta, QUARTER_TURN - theta]), np.tile(weight, 2)
    order = np.argsort(theta)
    theta, weight = theta[order], weight[order]
    cluster = np.cumsum(np.diff(theta, prepend=0) > within)
    cluster -= cluster[0]
    total = np.bincount(cluster, weight)
    merged = np.bincount(cluster, weight * theta) / total
    merged[merged < within], merged[merged > QUARTER_TURN - within] = 0, QUARTER_TURN
    kept = total > least_weight * total.mean()
    return Prior(merged[kept], total[kept] / total[kept].sum())


def _gap(scan: RiskScan, prior: Prior) -> float:
    fit = bayes(scan.coin, prior)
    return float(scan.peaks(fit.phi)[1].max() / fit.risk - 1)


def _joined(prior: Prior, points: np.ndarray) -> Prior:
    """The old weights are scaled, where the paper subtracts from them, so they stay positive."""
    weight = np.concatenate([prior.weight, np.full(len(points), 0.01 * prior.weight.mean())])
    return Prior(np.concatenate([prior.theta, points]), weight / weight.sum())


def _priors(
    scan: RiskScan, prior: Prior, tol: float, merge_within: float | None
) -> Iterator[tuple[Prior, float]]:
    """Kempthorne's iterates and their gaps. Points move and merge if `merge_within` is given."""
    coin, gap = scan.coin, 0.1
    while True:
        accuracy = max(gap / 100, tol / 20)
        if merge_within:
            prior = _tidy(coin, maximise(coin, prior, accuracy, move=True), merge_within)
        prior = _tidy(coin, maximise(coin, prior, accuracy, move=False), _SAME_POINT)
        fit = bayes(coin, prior)
        peaks, risks = scan.peaks(fit.phi)
        yield prior, float(risks.max() / fit.risk - 1)
        gap = min(gap, risks.max() / fit.risk - 1)
        # Every high peak joins, not only the highest.
        high = risks - fit.risk > (risks.max() - fit.risk) / 4
        apart = np.abs(peaks[:, None] - prior.theta).min(1) > (merge_within or _SAME_POINT)
        prior = _joined(prior, peaks[high & apart])


def _search(coin: Coin, tol: float, max_iterations: int, show_progress: bool) -> tuple[Prior, int]:
    # Without noise, the least favourable prior is seen to have about N^(2/3) points.
    grid = np.linspace(0, QUARTER_TURN, int(coin.trials ** (2 / 3)) + 3)
    near, goal = 0.05 / np.sqrt(coin.trials), 0.9 * tol
    scan, best, best_gap, iterations = (
        RiskScan(coin),
        Prior(grid, np.full(len(grid), 1 / len(grid))),
        np.inf,
        0,
    )
    with progress("Finding the least favourable prior", show_progress) as report:
        # Moving the points is fast but can cycle. With fixed points the problem is concave, and
        # adding peaks alone converges.
        for merge_within, patience in (near, 1), (None, _PATIENCE):
            start = best if merge_within else _joined(best, grid[1:-1])
            lowest, stalled = np.inf, 0
            iterates = _priors(scan, start, tol, merge_within)
            while best_gap > goal and stalled < patience and iterations < max_iterations:
                prior, gap = next(iterates)
                iterations += 1
                lowest, stalled = min(lowest, gap), 0 if gap < 0.9 * lowest else stalled + 1
                if gap < best_gap:
                    best, best_gap = prior, gap
                report(max(-np.log(max(best_gap, tol)), 0), -np.log(tol))
    # A nearly weightless point can be all that fixes the estimate for a rare outcome, so check.
    for within, least_weight in (4 * near, 1e-2), (near, 0), (_SAME_POINT, 0):
        neater = _tidy(coin, best, within, least_weight)
        if len(neater.theta) < len(best.theta):
            neater = maximise(coin, neater, tol / 20, move=True)
        neater = _tidy(coin, neater, _SAME_POINT, least_weight=1e-4)
        if _gap(scan, neater) <= max(goal, best_gap):
            return neater, iterations
    return best, iterations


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
    prior, iterations = _search(
        coin, max(tol, _FINEST), whole_number(max_iterations, "max_iterations"), progressbar
    )
    fit = bayes(coin, prior)
    estimates = np.sin(fit.phi) ** 2
    if coin.symmetric:
        estimates = (estimates + 1 - estimates[::-1]) / 2
    upper = global_maximum(coin, angle_of(estimates))[0]
    if upper - fit.risk > tol * fit.risk:
        warn_unreliable(
            f"After {iterations} iterations the bounds differ by a relative "
            f"{upper / fit.risk - 1:.2g}, "
            f"above tol={tol:g}. Both still hold. Raise tol or max_iterations."
        )
    variables: dict[str, Any] = {
        "estimate": ("successes", estimates, coin.attrs),
        "support": ("point", np.sin(prior.theta) ** 2),
        "weight": ("point", prior.weight),
        "lower": fit.risk,
        "upper": upper,
    }
    attrs = coin.attrs | {"iterations": iterations, "mcbhatta_version": __version__}
    return xr.Dataset(variables, {"successes": coin.successes}, attrs)
