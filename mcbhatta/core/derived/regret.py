"""How much more loss other point estimates incur than the Bayes estimate.

The regret of a point b² is a quadratic form in b − a. Both a and (unless it is given) b come from
the draws, so the error of the regret follows from the difference of their influence series, and
the same difference inflates the plug-in regret by its mean square, which is subtracted.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import digamma

from mcbhatta.core.base.dirichlet import roots_and_spread
from mcbhatta.core.base.losses import LOSSES, Loss, find_loss
from mcbhatta.core.base.records import stacked
from mcbhatta.core.conditional.collapsed import (
    beta_quantile,
    concentration,
    conditional_faults,
    conditional_means,
    linearise_concentration,
)
from mcbhatta.core.conditional.exchangeable import Merged, evened
from mcbhatta.core.conditional.sources import DirichletDraws
from mcbhatta.core.estimator.estimate import Estimated, estimated, linearise_block
from mcbhatta.core.estimator.estimators import Linearised, Solution, linearise, unit
from mcbhatta.core.estimator.wide import DENSE_UP_TO
from mcbhatta.core.mcse.reliability import draw_faults
from mcbhatta.core.mcse.series import SeriesStats, average, quantile_with_slope
from mcbhatta.core.run.job import Job


class Score(NamedTuple):
    """All but the last are variables of the result of `compare`."""

    estimate: np.ndarray
    risk: np.ndarray
    risk_mcse: np.ndarray
    regret: np.ndarray
    regret_mcse: np.ndarray
    relative_regret: np.ndarray
    relative_regret_mcse: np.ndarray
    paired_stats: SeriesStats


class Compared(NamedTuple):
    optimum: Estimated
    scores: Score
    """With the estimators on the axis after the vectors."""


class Candidate(NamedTuple):
    direction: np.ndarray
    """NaN for a vector whose candidate is undefined."""
    influence: np.ndarray | None
    """Of each draw on the direction; None if the point is given."""


def _renormalised(
    roots: np.ndarray, series: np.ndarray, centre: np.ndarray, scale: np.ndarray, job: Job
) -> Candidate:
    """The influence on `roots` is (`series` − `centre`)·`scale`, and is written over `series`."""
    length = np.linalg.norm(roots, axis=-1, keepdims=True)
    defined = length > 0
    length[~defined] = np.inf
    direction = roots / length
    job.backend.tangent(series, centre, scale / length, direction)
    return Candidate(np.where(defined, direction, np.nan), series)


def _median_of(roots: np.ndarray, job: Job) -> Candidate:
    median = quantile_with_slope(roots, 0.5, job.weights)
    below = np.less_equal(roots, median.value[..., None], out=np.empty_like(roots))
    return _renormalised(median.value, below, np.full_like(median.value, 0.5), -median.slope, job)


class _Sampled:
    """A block of draws of p."""

    def __init__(self, block: Any, job: Job) -> None:
        self.block, self.job = block, job
        self.roots = job.backend.roots(block, job.normalize)

    def fit(self, loss: str) -> Linearised:
        job = self.job._replace(loss=find_loss(loss))
        if self.roots.shape[1] > DENSE_UP_TO:
            return linearise_block(self.block, job)
        return linearise(self.roots.copy(), job)

    def faults(self) -> np.ndarray:
        return draw_faults(self.block)

    def shares(self) -> np.ndarray:
        return np.square(self.roots)

    def log_roots(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(self.roots)

    def median(self) -> Candidate:
        return _median_of(self.roots, self.job)

    def losses_and_gradient(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loss against each draw, and the gradient of its mean along the sphere."""
        job, size = self.job, self.roots.shape[-1]
        pull = job.loss.pull(self.roots, direction)
        losses = job.loss.scale * job.backend.distances(self.roots, direction, pull)
        weighted = pull * (1 / size if job.weights is None else job.weights / size)
        return losses, risk_gradient(self.roots, direction, weighted, job.loss)


class _Conditional(_Sampled):
    """A block whose every draw is a Dirichlet, with its exact expectations in place of values."""

    def __init__(self, block: DirichletDraws, job: Job) -> None:
        self.block, self.job = block, job
        alpha = self.alpha()
        self._faults = conditional_faults(alpha, job)
        self.roots, self.spread = roots_and_spread(alpha, job.loss, job.backend.half_moment)

    def fit(self, loss: str) -> Linearised:
        job, alike = self.job._replace(loss=find_loss(loss)), self.block.alike
        fit = linearise_concentration(self.alpha(), job, alike)
        return fit if alike is None else Merged(alike).parted_fit(fit)

    def alpha(self) -> np.ndarray:
        return concentration(self.block, self.job)

    def faults(self) -> np.ndarray:
        return self._faults

    def shares(self) -> np.ndarray:
        return evened(conditional_means(self.alpha()), self.block.alike)

    def log_roots(self) -> np.ndarray:
        alpha = self.alpha()
        return evened(digamma(alpha) - digamma(alpha.sum(1, keepdims=True)), self.block.alike) / 2

    def median(self) -> Candidate:
        if not self.job.exact:
            return _median_of(self.job.backend.roots(self.block.draw(), True), self.job)
        median = np.sqrt(beta_quantile(self.alpha(), 0.5))
        nothing = np.zeros(median.shape[:2])
        return _renormalised(median[..., 0], np.zeros_like(median), nothing, nothing, self.job)

    def losses_and_gradient(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        losses, gradient = super().losses_and_gradient(direction)
        loss = self.job.loss
        # Of Σ spread·(1 − a²) for 1−B²; for 1−B the spread's part does not depend on a.
        slope = _along_sphere(2 * (loss.power - 1) * self.spread.mean(-1) * direction, direction)
        return losses + loss.of_spread(direction, self.spread), gradient - slope


def _mean(draws: _Sampled) -> Candidate:
    shares = draws.shares()
    mean = average(shares, draws.job.weights)
    root = np.sqrt(mean)
    return _renormalised(root, shares, mean, 0.5 / np.where(root > 0, root, 1), draws.job)


def _geometric(draws: _Sampled) -> Candidate:
    logs, weights = draws.log_roots(), draws.job.weights
    vanishes = ~np.isfinite(logs.sum(-1))
    if vanishes.any():
        zero = ~np.isfinite(logs)
        logs[zero] = 0
        vanishes = average(zero, weights) > 0
    centre = average(logs, weights)
    root = np.where(vanishes, 0, np.exp(centre))
    root /= np.maximum(root.max(-1, keepdims=True), 1e-300)
    return _renormalised(root, logs, centre, root, draws.job)


_SUMMARIES: dict[str, Callable[[_Sampled], Candidate]] = {
    "mean": _mean,
    "median": lambda draws: draws.median(),
    "geometric": _geometric,
}
ESTIMATORS = (*LOSSES, *_SUMMARIES)


def _along_sphere(gradient: np.ndarray, direction: np.ndarray) -> np.ndarray:
    return gradient - direction * (direction * gradient).sum(1, keepdims=True)


def _curvature(solution: Solution, noise: np.ndarray, job: Job) -> np.ndarray:
    """The regret's quadratic form, averaged over the directions in which `noise` points."""
    if not job.loss.by_eigenvector:
        return solution.value / 2
    rivals = solution.rivals
    if 2 * rivals.shape[2] >= rivals.shape[1]:
        moment = job.backend.gram(noise, job.weights)
        along, total = (rivals * (moment @ rivals)).sum(1), np.einsum("bkk->b", moment)
    else:
        along = average(np.square(rivals.mT @ noise), job.weights)
        total = average(np.einsum("bkn,bkn->bn", noise, noise), job.weights)
    return solution.value - (solution.rival_values * along).sum(1) / np.maximum(total, 1e-300)


def risk_gradient(
    roots: np.ndarray, direction: np.ndarray, pulls: np.ndarray, loss: Loss
) -> np.ndarray:
    """Of a weighted mean loss, along the sphere. `pulls` is `Loss.pull` times the weights."""
    return _along_sphere(-loss.power * (roots @ pulls[..., None])[..., 0], direction)


def _wobble(best: Solution, series: np.ndarray, job: Job, mcse: np.ndarray | None) -> np.ndarray:
    """For each category, the regret that the MC error of this influence series would cause."""
    mcse = job.stats(series).mcse if mcse is None else mcse
    return _curvature(best, series, job)[:, None] * mcse**2


def _score(
    draws: _Sampled, best: Linearised, best_wobble: np.ndarray, candidate: Candidate, job: Job
) -> Score:
    """The candidate's influence is overwritten, unless it is that of `best`."""
    direction, influence = candidate
    defined = ~np.isnan(direction[:, 0])
    direction = np.where(defined[:, None], direction, best.solution.direction)
    best_risk = average(best.losses, job.weights)
    if influence is best.influence:
        # The optimum's regret is zero by definition, not zero up to rounding.
        risk, risk_series = best_risk.copy(), best.losses
        own_wobble, bias_terms = best_wobble, 0 * best_wobble
    else:
        risk_series, gradient = draws.losses_and_gradient(direction)
        risk = average(risk_series, job.weights)
        own_wobble, bias_terms = 0 * best_wobble, best_wobble
        if influence is not None:
            risk_series += job.backend.product(gradient[:, None], influence)[:, 0]
            own_wobble = _wobble(best.solution, influence, job, None)
            influence -= best.influence
            bias_terms = _wobble(best.solution, influence, job, None)
    regret = np.maximum(risk - best_risk - np.nan_to_num(bias_terms.sum(1)), 0)
    # Near zero regret the linear error vanishes, and the chi-square's own spread is what is left.
    second_order = np.sqrt(2 * np.square(bias_terms).sum(1))
    # A difference of two risks is no more exact than they are.
    rounding = 1e-13 * (risk != best_risk) * best_risk
    second_order = np.hypot(second_order, rounding)
    divisor = np.maximum(best_risk, 1e-30)
    relative = regret / divisor
    paired = risk_series - best.losses
    stats = job.stats(np.stack([risk_series, paired, paired - relative[:, None] * best.losses]))
    risk_stats, paired_stats, relative_stats = map(SeriesStats._make, zip(*stats, strict=True))
    # A point fitted to the draws flatters its own risk as far as it moves with the optimum.
    flattery = own_wobble.sum(1)
    numbers = [
        direction**2,
        risk,
        np.hypot(risk_stats.mcse, flattery),
        regret,
        np.hypot(paired_stats.mcse, second_order),
        relative,
        np.hypot(relative_stats.mcse, second_order) / divisor,
    ]
    for number in numbers:
        number[~defined] = np.nan
    return Score._make([*numbers, paired_stats])


def compare_block(
    block: np.ndarray | DirichletDraws,
    job: Job,
    positions: np.ndarray,
    *,
    estimators: list[str | np.ndarray],
) -> Compared:
    """Score named estimators and given points, ``(all vectors, category)``, along axis 1."""
    draws = _Conditional(block, job) if isinstance(block, DirichletDraws) else _Sampled(block, job)
    best = draws.fit(job.loss.name)

    optimum = estimated(draws.faults(), best, job)
    best_wobble = _wobble(best.solution, best.influence, job, optimum.direction_stats.mcse)

    def candidate(estimator: str | np.ndarray) -> Candidate:
        if not isinstance(estimator, str):
            return Candidate(unit(np.sqrt(estimator[positions])), None)
        if estimator in _SUMMARIES:
            return _SUMMARIES[estimator](draws)
        fit = best if estimator == job.loss.name else draws.fit(estimator)
        return Candidate(fit.solution.direction, fit.influence)

    scores = [_score(draws, best, best_wobble, candidate(each), job) for each in estimators]
    return Compared(optimum, stacked(scores, 1))
