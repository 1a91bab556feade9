"""How much more loss other point estimates incur than the Bayes estimate.

The regret of a point b² is a quadratic form in b − a. Both a and (unless it is given) b come from
the draws, so the error of the regret follows from the difference of their influence series, and
the same difference inflates the plug-in regret by its mean square, which is subtracted.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import digamma

from mcbhatta.core.collapsed import beta_quantile, conditional_means, linearise_concentration
from mcbhatta.core.dirichlet import roots_and_spread
from mcbhatta.core.estimate import fit_fields, linearise_block
from mcbhatta.core.estimators import Linearised, Solution, spread_loss, unit
from mcbhatta.core.job import Fields, Job, pack
from mcbhatta.core.losses import LINEAR, LOSSES, loss_of_draws
from mcbhatta.core.pooled import Pooled
from mcbhatta.core.reliability import draw_faults, mind_the_tail
from mcbhatta.core.series import SeriesStats, average, quantile_influence

Candidate = tuple[np.ndarray, np.ndarray]
"""A direction, and the influence of each draw on it."""


def _dot(direction: np.ndarray, series: np.ndarray) -> np.ndarray:
    return np.einsum("bk,bkn->bn", direction, series)


def _renormalised(roots: np.ndarray, influence: np.ndarray) -> Candidate:
    """A vector of zeros cannot be renormalised, and becomes NaN."""
    length = np.linalg.norm(roots, axis=-1, keepdims=True)
    length[length == 0] = np.nan
    direction, influence = roots / length, influence / length[..., None]
    return direction, influence - direction[..., None] * _dot(direction, influence)[:, None]


class _Sampled:
    """A block of draws of p."""

    def __init__(self, block: Any, job: Job, positions: np.ndarray) -> None:
        self.block, self.job = block, job
        self.roots = job.backend.roots(block, job.normalize)

    def fit(self, loss: str) -> Linearised:
        return linearise_block(self.block, self.job._replace(loss=loss))

    def faults(self) -> np.ndarray:
        return draw_faults(self.block)

    def shares(self) -> np.ndarray:
        return self.roots**2

    def log_roots(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(self.roots)

    def median_root(self) -> Candidate:
        return quantile_influence(self.roots, 0.5, self.job.weights)[:2]

    def losses(self, direction: np.ndarray) -> np.ndarray:
        return loss_of_draws(self.roots, direction, self.job.loss)

    def gradient(self, direction: np.ndarray) -> np.ndarray:
        shape = len(self.roots), self.roots.shape[-1]
        weights = 1.0 if self.job.weights is None else self.job.weights
        return risk_gradient(
            self.roots, direction, self.job.loss, np.broadcast_to(weights, shape) / shape[1]
        )


class _Conditional(_Sampled):
    """A block whose every draw is a Dirichlet, with its exact expectations in place of values."""

    def __init__(self, block: Pooled, job: Job, positions: np.ndarray) -> None:
        self.block, self.job, self.positions = block, job, positions
        self.roots, self.spread = roots_and_spread(
            job.backend.concentration(block), job.loss, job.backend.half_moment
        )

    def fit(self, loss: str) -> Linearised:
        return linearise_concentration(self.alpha(), self.job._replace(loss=loss))

    def alpha(self) -> np.ndarray:
        return self.job.backend.concentration(self.block)

    def faults(self) -> np.ndarray:
        return self.block.faults()

    def shares(self) -> np.ndarray:
        return conditional_means(self.alpha())

    def log_roots(self) -> np.ndarray:
        alpha = self.alpha()
        return (digamma(alpha) - digamma(alpha.sum(1, keepdims=True))) / 2

    def median_root(self) -> Candidate:
        if self.job.exact:
            median = beta_quantile(self.alpha(), 0.5)
            return np.sqrt(median[..., 0]), np.zeros_like(median)
        roots = self.job.backend.roots(self.block.draw(self.positions), normalize=True)
        return quantile_influence(roots, 0.5, None)[:2]

    def losses(self, direction: np.ndarray) -> np.ndarray:
        if self.job.loss == LINEAR:
            return super().losses(direction) + self.spread.sum(1) / 2
        return super().losses(direction) + spread_loss(direction, self.spread)

    def gradient(self, direction: np.ndarray) -> np.ndarray:
        if self.job.loss == LINEAR:
            return super().gradient(direction)
        pull = 2 * self.spread.mean(-1) * direction
        return super().gradient(direction) - _along_sphere(pull, direction)


def _mean(draws: _Sampled) -> Candidate:
    shares = draws.shares()
    mean = average(shares, draws.job.weights)[..., None]
    root = np.sqrt(mean)
    return _renormalised(root[..., 0], (shares - mean) / (2 * np.where(root > 0, root, 1)))


def _median(draws: _Sampled) -> Candidate:
    return _renormalised(*draws.median_root())


def _geometric(draws: _Sampled) -> Candidate:
    logs, weights = draws.log_roots(), draws.job.weights
    zero = ~np.isfinite(logs)
    logs[zero] = 0
    centre = average(logs, weights)
    root = np.where(average(zero, weights) > 0, 0, np.exp(centre))
    root /= np.maximum(root.max(-1, keepdims=True), 1e-300)
    return _renormalised(root, root[..., None] * (logs - centre[..., None]))


_SUMMARIES: dict[str, Callable[[_Sampled], Candidate]] = {
    "mean": _mean,
    "median": _median,
    "geometric": _geometric,
}
ESTIMATORS = (*LOSSES, *_SUMMARIES)


def _along_sphere(gradient: np.ndarray, direction: np.ndarray) -> np.ndarray:
    return gradient - direction * (direction * gradient).sum(1, keepdims=True)


def _curvature(solution: Solution, noise: np.ndarray, job: Job) -> np.ndarray:
    """The regret's quadratic form, averaged over the directions in which `noise` points."""
    if job.loss == LINEAR:
        return solution.value / 2
    along = average(np.square(solution.rivals.mT @ noise), job.weights)
    total = average(np.square(noise).sum(1), job.weights)
    return solution.value - (solution.rival_values * along).sum(1) / np.maximum(total, 1e-300)


def risk_gradient(
    roots: np.ndarray, direction: np.ndarray, loss: str, weights: np.ndarray
) -> np.ndarray:
    """Of the weighted mean loss, along the sphere; `weights` are per vector and sum to one."""
    pull = weights if loss == LINEAR else 2 * weights * _dot(direction, roots)
    return _along_sphere(-np.einsum("bkn,bn->bk", roots, pull), direction)


def _score(draws: _Sampled, best: Linearised, candidate: Candidate, job: Job) -> Fields:
    direction, influence = candidate
    defined = ~np.isnan(direction[:, 0])
    direction = np.where(defined[:, None], direction, best.solution.direction)
    influence = np.nan_to_num(influence)
    losses = draws.losses(direction)
    risk, best_risk = average(losses, job.weights), average(best.losses, job.weights)
    risk_series = losses + _dot(draws.gradient(direction), influence)

    if candidate[0] is best.solution.direction:
        # The optimum's regret is zero by definition, not zero up to rounding.
        risk, risk_series = best_risk.copy(), best.losses

    noise = influence - best.influence
    bias_terms = _curvature(best.solution, noise, job)[:, None] * job.stats(noise).mcse ** 2
    regret = np.maximum(risk - best_risk - np.nan_to_num(bias_terms.sum(1)), 0)
    # Near zero regret the linear error vanishes, and the chi-square's own spread is what is left.
    second_order = np.sqrt(2 * np.square(bias_terms).sum(1))
    # A difference of two risks is no more exact than they are.
    rounding = 1e-13 * (risk != best_risk) * best_risk
    second_order = np.hypot(second_order, rounding)
    divisor = np.maximum(best_risk, 1e-30)
    relative = regret / divisor
    paired = risk_series - best.losses
    stats = job.stats(np.stack([risk_series, paired, paired - relative[:, None] * best.losses], 1))
    own = mind_the_tail(SeriesStats(*(field[:, 0] for field in stats)), risk_series)
    stats.carriers[:, 0] = own.carriers
    # A point fitted to the draws flatters its own risk as far as it moves with the optimum.
    flattery = _curvature(best.solution, influence, job) * np.square(job.stats(influence).mcse).sum(
        1
    )
    fields = {
        "estimate": direction**2,
        "risk": risk,
        "risk_mcse": np.hypot(stats.mcse[:, 0], flattery),
        "regret": regret,
        "regret_mcse": np.hypot(stats.mcse[:, 1], second_order),
        "relative_regret": relative,
        "relative_regret_mcse": np.hypot(stats.mcse[:, 2], second_order) / divisor,
    }
    for field in fields.values():
        field[~defined] = np.nan
    return fields | {"paired_stats": pack(stats)[:, 1]}


def compare_block(
    block: np.ndarray | Pooled,
    job: Job,
    positions: np.ndarray,
    *,
    estimators: list[str | np.ndarray],
) -> Fields:
    """Score named estimators and given points, ``(all vectors, category)``, along axis 1."""
    draws = (
        _Conditional(block, job, positions)
        if isinstance(block, Pooled)
        else _Sampled(block, job, positions)
    )
    best = draws.fit(job.loss)

    def candidate(estimator: str | np.ndarray) -> Candidate:
        if not isinstance(estimator, str):
            return unit(np.sqrt(estimator[positions])), np.zeros_like(draws.roots)
        if estimator in _SUMMARIES:
            return _SUMMARIES[estimator](draws)
        fit = best if estimator == job.loss else draws.fit(estimator)
        return fit.solution.direction, fit.influence

    scores = [_score(draws, best, candidate(estimator), job) for estimator in estimators]
    stacked = {f"each_{name}": np.stack([s[name] for s in scores], axis=1) for name in scores[0]}
    return fit_fields(draws.faults(), best, job) | stacked
