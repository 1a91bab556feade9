"""How much more loss other point estimates incur than the Bayes estimate.

The regret of a point b² is a quadratic form in b − a. Both a and (unless it is given) b come from
the draws, so the error of the regret follows from the difference of their influence series, and
the same difference inflates the plug-in regret by its mean square, which is subtracted.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcbhatta.core.estimator.error_bars import Estimated, add_error_bars, kept_positive
from mcbhatta.core.estimator.influence import Linearised
from mcbhatta.core.estimator.posterior import Posterior, RootMoments
from mcbhatta.core.execution.job import Job
from mcbhatta.core.losses import LOSSES, Loss, Solution, find_loss, unit
from mcbhatta.core.mcse.error_models import Correction
from mcbhatta.core.mcse.series import SeriesStats, average
from mcbhatta.core.records import map_arrays, stacked


class Score(NamedTuple):
    """All but the last two are variables of the result of `compare`."""

    estimate: np.ndarray
    risk: np.ndarray
    risk_mcse: np.ndarray
    regret: np.ndarray
    regret_mcse: np.ndarray
    relative_regret: np.ndarray
    relative_regret_mcse: np.ndarray
    paired_stats: SeriesStats
    correction: Correction | None
    """Its rows are those of the risk, the regret and the relative regret."""


class Compared(NamedTuple):
    optimum: Estimated
    scores: Score
    """With the estimators on the axis after the vectors."""


class Candidate(NamedTuple):
    direction: np.ndarray
    """NaN for a vector whose candidate is undefined."""
    influence: np.ndarray | None
    """Of each draw on the direction; None if the point is given."""
    correction: Correction | None = None

    def corrected(self, job: Job) -> "Candidate":
        """The influence then leads back to the plain direction, so correcting it again is safe."""
        if self.influence is None or not job.errors.corrects:
            return self
        found = kept_positive(job.corrected(self.influence), self.direction)
        moved = unit(self.direction + found.shift)
        return Candidate(moved, self.influence - found.shift[..., None], found)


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


class _Block(NamedTuple):
    posterior: Posterior
    moments: RootMoments
    job: Job

    def fit(self, loss: str) -> Linearised:
        return self.posterior.fit(self.job._replace(loss=find_loss(loss)))

    def losses_and_gradient(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loss against each draw, and the gradient of its mean along the sphere."""
        (roots, spread, _), job, loss = self.moments, self.job, self.job.loss
        pull, size = loss.pull(roots, direction), roots.shape[-1]
        losses = loss.scale * job.backend.distances(roots, direction, pull)
        weighted = pull * (1 / size if job.weights is None else job.weights / size)
        gradient = risk_gradient(roots, direction, weighted, loss)
        if spread is None:
            return losses, gradient
        # Of Σ spread·(1 − a²) for 1−B²; for 1−B the spread's part does not depend on a.
        slope = 2 * (loss.power - 1) * average(spread, job.weights) * direction
        return losses + loss.of_spread(direction, spread), gradient - _along_sphere(
            slope, direction
        )


def _median(draws: _Block) -> Candidate:
    median, below = draws.posterior.median(draws.job, draws.moments.roots)
    half = np.full_like(median.value, 0.5)
    return _renormalised(median.value, below, half, -median.slope, draws.job)


def _mean(draws: _Block) -> Candidate:
    shares = draws.posterior.shares(draws.job, draws.moments.roots)
    mean = average(shares, draws.job.weights)
    root = np.sqrt(mean)
    return _renormalised(root, shares, mean, 0.5 / np.where(root > 0, root, 1), draws.job)


def _geometric(draws: _Block) -> Candidate:
    logs, weights = draws.posterior.log_roots(draws.job, draws.moments.roots), draws.job.weights
    vanishes = ~np.isfinite(logs.sum(-1))
    if vanishes.any():
        zero = ~np.isfinite(logs)
        logs[zero] = 0
        vanishes = average(zero, weights) > 0
    centre = average(logs, weights)
    root = np.where(vanishes, 0, np.exp(centre))
    root /= np.maximum(root.max(-1, keepdims=True), 1e-300)
    return _renormalised(root, logs, centre, root, draws.job)


_SUMMARIES: dict[str, Callable[[_Block], Candidate]] = {
    "mean": _mean,
    "median": _median,
    "geometric": _geometric,
}
ESTIMATORS = (*LOSSES, *_SUMMARIES)


def _named(estimator: str, draws: _Block) -> Candidate:
    if estimator in _SUMMARIES:
        return _SUMMARIES[estimator](draws)
    fit = draws.fit(estimator)
    return Candidate(fit.solution.direction, fit.influence)


def directions(block: Posterior, job: Job, estimators: Sequence[str]) -> np.ndarray:
    """The roots of the named estimates, ``(estimator, vector, category)``."""
    draws = _Block(block, block.root_moments(job), job)
    return np.stack([_named(estimator, draws).direction for estimator in estimators])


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
    mcse = job.corrected(series).mcse if mcse is None else mcse
    return _curvature(best, series, job)[:, None] * mcse**2


class _Best(NamedTuple):
    fit: Linearised
    optimum: Estimated
    wobble: np.ndarray
    tilt: Any
    """The plain risk's gradient at a corrected optimum: the MC error of any such gradient."""

    @classmethod
    def of(cls, draws: _Block) -> "_Best":
        fit = draws.fit(draws.job.loss.name)
        optimum = add_error_bars(draws.moments.faults, fit, draws.job)
        tilt: Any = 0
        if optimum.correction is not None:
            losses, tilt = draws.losses_and_gradient(optimum.direction)
            solution = fit.solution._replace(direction=optimum.direction)
            fit = fit._replace(solution=solution, losses=losses)
        wobble = _wobble(fit.solution, fit.influence, draws.job, optimum.direction_stats.mcse)
        return cls(fit, optimum, wobble, tilt)


def _wobbles(best: _Best, candidate: Candidate, job: Job) -> tuple[np.ndarray, np.ndarray]:
    """Of the candidate, and of its difference from the optimum. Its influence is overwritten."""
    _, influence, correction = candidate
    if influence is None:
        return 0 * best.wobble, best.wobble
    if influence is best.fit.influence:
        return best.wobble, 0 * best.wobble
    wobble = _wobble(best.fit.solution, influence, job, correction and correction.mcse)
    influence -= best.fit.influence
    apart = _wobble(best.fit.solution, influence, job, None)
    if correction is None or best.optimum.correction is None:
        return wobble, apart
    # If only one of the two was corrected, they no longer move together.
    alike = correction.shift.any(1) == best.optimum.correction.shift[:, :-1].any(1)
    return wobble, np.where(alike[:, None], apart, wobble + best.wobble)


def _score(draws: _Block, best: _Best, candidate: Candidate, job: Job) -> Score:
    """The candidate's influence is overwritten, unless it is that of `best`."""
    (direction, influence, _), best_risk, best_losses = (
        candidate,
        best.optimum.risk,
        best.fit.losses,
    )
    defined, is_best = ~np.isnan(direction[:, 0]), influence is best.fit.influence
    direction = np.where(defined[:, None], direction, best.optimum.direction)
    if is_best:
        # The optimum's regret is zero by definition, not zero up to rounding.
        risk, risk_series = best_risk.copy(), best_losses
    else:
        risk_series, gradient = draws.losses_and_gradient(direction)
        risk = average(risk_series, job.weights)
        if influence is not None:
            risk_series += job.backend.product((gradient - best.tilt)[:, None], influence)[:, 0]
    wobble, bias_terms = _wobbles(best, candidate, job)
    bias, paired = np.nan_to_num(bias_terms.sum(1)), risk_series - best_losses
    excess = average(paired, job.weights) if job.errors.corrects else risk - best_risk
    divisor = np.maximum(best_risk, 1e-30)
    share = (np.maximum(excess - bias, 0) / divisor)[:, None]
    series = np.stack([risk_series, paired, paired - share * best_losses], 1)
    stats, correction = job.stats(series), None
    mcse = stats.mcse
    if job.errors.corrects:
        correction = job.corrected(series)
        if candidate.correction is not None:
            correction.refused[:, 0] |= candidate.correction.refused.any(1)
        mcse, excess = correction.mcse.copy(), excess + correction.shift[:, 1]
        if is_best:
            mcse[:, 0] = best.optimum.risk_stats.mcse
        else:
            risk = average(risk_series, job.weights) + correction.shift[:, 0]
    regret = np.maximum(excess - bias, 0)
    # Near zero regret the linear error vanishes, and the chi-square's own spread is what is left.
    second_order = np.sqrt(2 * np.square(bias_terms).sum(1))
    # A difference of two risks is no more exact than they are.
    rounding = 1e-13 * (risk != best_risk) * best_risk
    second_order = np.hypot(second_order, rounding)
    numbers = [
        direction**2,
        risk,
        # A point fitted to the draws flatters its own risk as far as it moves with the optimum.
        np.hypot(mcse[:, 0], wobble.sum(1)),
        regret,
        np.hypot(mcse[:, 1], second_order),
        regret / divisor,
        np.hypot(mcse[:, 2], second_order) / divisor,
    ]
    for number in numbers:
        number[~defined] = np.nan
    return Score._make([*numbers, map_arrays(lambda field: field[:, 1], stats), correction])


def compare_block(
    block: Posterior,
    job: Job,
    positions: np.ndarray,
    *,
    estimators: list[str | np.ndarray],
) -> Compared:
    """Score named estimators and given points, ``(all vectors, category)``, along axis 1."""
    draws = _Block(block, block.root_moments(job), job)
    best = _Best.of(draws)

    def candidate(estimator: str | np.ndarray) -> Candidate:
        if not isinstance(estimator, str):
            return Candidate(unit(np.sqrt(estimator[positions])), None)
        if estimator == job.loss.name:
            return Candidate(best.optimum.direction, best.fit.influence)
        return _named(estimator, draws).corrected(job)

    scores = [_score(draws, best, candidate(each), job) for each in estimators]
    return Compared(best.optimum, stacked(scores, 1))
