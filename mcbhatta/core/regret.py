"""How much more loss other point estimates incur than the Bayes estimate.

The *optimum* a² is the Bayes estimate, and a *candidate* b² is any point that is compared with it.
The regret of a candidate is a quadratic form in b − a. Both a and (unless it is given) b come from
the draws, so the error of the regret follows from the difference of their influence series.

Monte Carlo error alone would put a point at some distance from where it belongs. The regret that
this causes is its *noise regret*. The noise regret of b − a inflates the plug-in regret, and is
subtracted from it.

To add an estimator that summarises the draws, write its `Candidate` and list it in `_SUMMARIES`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mcbhatta.core.estimator.error_bars import Estimated, Linearised, add_error_bars, kept_positive
from mcbhatta.core.estimator.posterior import Posterior, RootMoments
from mcbhatta.core.execution.job import Job
from mcbhatta.core.losses import LOSSES, Solution, find_loss, require_paper_loss, unit
from mcbhatta.core.mcse.error_models import Correction
from mcbhatta.core.mcse.series import SeriesStats, average
from mcbhatta.core.records import map_arrays, stacked
from mcbhatta.core.roots import TINY

# A regret is taken relative to at least this risk, since draws that never move have none.
SMALLEST_RISK = 1e-30

# A difference of two risks is no more exact than they are. This share of the risk is allowed for
# rounding, so that rounding alone never makes a candidate count as worse.
RISK_ROUNDING = 1e-13

# The rows of the series that are kept for each candidate.
RISK_ROW = 0
REGRET_ROW = 1
RELATIVE_REGRET_ROW = 2


class CandidateScore(NamedTuple):
    """How a candidate fares. All fields but the last two are variables of `compare`'s result."""

    estimate: np.ndarray
    """``(vector, category)``. The risks and regrets are ``(vector,)``."""
    risk: np.ndarray
    risk_mcse: np.ndarray
    regret: np.ndarray
    regret_mcse: np.ndarray
    relative_regret: np.ndarray
    relative_regret_mcse: np.ndarray
    paired_stats: SeriesStats
    """The statistics of the candidate's loss less the optimum's, draw by draw."""
    correction: Correction | None
    """What control variates did. Its rows are the risk, the regret and the relative regret."""


class Compared(NamedTuple):
    """The optimum of each vector, and the scores of all candidates against it."""

    optimum: Estimated
    scores: CandidateScore
    """Its arrays have the estimators on the axis after the vectors."""


class Candidate(NamedTuple):
    """A point estimate of each vector, on the scale of the roots."""

    direction: np.ndarray
    """b, as ``(vector, category)``. It is NaN for a vector whose candidate is undefined."""
    influence: np.ndarray | None
    """Each draw's influence on b, as ``(vector, category, sample)``. None if the point is given."""
    correction: Correction | None = None

    def corrected(self, job: Job) -> "Candidate":
        """Return this candidate as control variates correct it, if the job has any.

        The shift is taken out of the influence, whose mean is then the step back to the plain
        direction. So a series that is built from it can be corrected without counting that twice.
        """
        if self.influence is None or not job.errors.corrects:
            return self
        correction = kept_positive(job.corrected(self.influence), self.direction)
        return Candidate(
            direction=unit(self.direction + correction.shift),
            influence=self.influence - correction.shift[..., None],
            correction=correction,
        )


class _Draws(NamedTuple):
    """A block with its roots, which all candidates share, so that they are formed only once."""

    posterior: Posterior
    moments: RootMoments
    job: Job

    @classmethod
    def of_block(cls, block: Posterior, job: Job) -> "_Draws":
        return cls(posterior=block, moments=block.root_moments(job), job=job)

    def fit(self, loss: str) -> Linearised:
        """Return the Bayes estimate for a loss, which need not be the job's own."""
        return self.posterior.fit(self.job._replace(loss=find_loss(loss)))

    def losses_and_gradient(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a point's loss against each draw, and the gradient of its mean along the sphere.

        They are ``(vector, sample)`` and ``(vector, category)``.
        """
        job = self.job
        loss = job.loss
        roots = self.moments.roots
        spread = self.moments.spread

        pull = loss.pull(roots, direction)
        losses = loss.of_block(roots, direction, pull, job)
        sample_count = roots.shape[-1]
        weights = 1 / sample_count if job.weights is None else job.weights / sample_count
        gradient = loss.risk_gradient(roots, direction, pull * weights)
        if spread is None:
            return losses, gradient

        loss = require_paper_loss(loss)
        losses = losses + loss.of_spread(direction, spread)
        return losses, gradient + loss.spread_gradient(direction, job.average(spread))


# The candidates that have names.


def _renormalised(
    roots: np.ndarray, *, series: np.ndarray, centre: np.ndarray, scale: np.ndarray, job: Job
) -> Candidate:
    """Return the candidate along `roots`, ``(vector, category)``, which may have any length.

    The influence on `roots` is (`series` − `centre`)·`scale`. That on the direction is written over
    `series`, which is ``(vector, category, sample)``.
    """
    length = np.linalg.norm(roots, axis=-1, keepdims=True)
    is_defined = length > 0
    # An undefined candidate thus gets an influence of zero.
    length[~is_defined] = np.inf
    direction = roots / length
    job.backend.tangent(series, centre, scale / length, direction)
    return Candidate(direction=np.where(is_defined, direction, np.nan), influence=series)


def _mean(draws: _Draws) -> Candidate:
    """Return the posterior mean. A draw p moves its root by (p − E[p]) / 2√E[p]."""
    shares = draws.posterior.shares(draws.job, draws.moments.roots)
    mean = average(shares, draws.job.weights)
    roots = np.sqrt(mean)
    scale = 0.5 / np.where(roots > 0, roots, 1)
    return _renormalised(roots, series=shares, centre=mean, scale=scale, job=draws.job)


def _median(draws: _Draws) -> Candidate:
    """Return the renormalised medians. A draw moves one by (½ − [it is below]) / density."""
    median, is_below = draws.posterior.median(draws.job, draws.moments.roots)
    half = np.full_like(median.value, 0.5)
    return _renormalised(
        median.value, series=is_below, centre=half, scale=-median.slope, job=draws.job
    )


def _geometric_mean(draws: _Draws) -> Candidate:
    """Return the renormalised geometric means, whose roots are g = exp E[log √p].

    A draw moves g by (log √p − E[log √p])·g. One zero among the draws that have weight makes g
    zero.
    """
    weights = draws.job.weights
    log_roots = draws.posterior.log_roots(draws.job, draws.moments.roots)
    # The sum finds the rare case of a zero without a mask as large as the draws.
    has_zero = ~np.isfinite(log_roots.sum(-1))
    if has_zero.any():
        is_zero = ~np.isfinite(log_roots)
        log_roots[is_zero] = 0
        has_zero = average(is_zero, weights) > 0
    mean_log = average(log_roots, weights)
    roots = np.where(has_zero, 0, np.exp(mean_log))
    # All the roots may be so small that their squares would underflow.
    roots /= np.maximum(roots.max(-1, keepdims=True), TINY)
    return _renormalised(roots, series=log_roots, centre=mean_log, scale=roots, job=draws.job)


_SUMMARIES: dict[str, Callable[[_Draws], Candidate]] = {
    "mean": _mean,
    "median": _median,
    "geometric": _geometric_mean,
}

# The name of a loss stands for its Bayes estimator.
ESTIMATORS = (*LOSSES, *_SUMMARIES)


def _named_candidate(estimator: str, draws: _Draws) -> Candidate:
    """Return the candidate of one of the `ESTIMATORS`, without control variates."""
    if estimator in _SUMMARIES:
        return _SUMMARIES[estimator](draws)
    fit = draws.fit(estimator)
    return Candidate(direction=fit.solution.direction, influence=fit.influence)


def named_directions(block: Posterior, job: Job, estimators: Sequence[str]) -> np.ndarray:
    """Return the roots of the named estimates, as ``(estimator, vector, category)``."""
    draws = _Draws.of_block(block, job)
    return np.stack([_named_candidate(estimator, draws).direction for estimator in estimators])


# The regret that Monte Carlo error causes.


def _noise_regret(
    solution: Solution, influence: np.ndarray, job: Job, mcse: np.ndarray | None = None
) -> np.ndarray:
    """Return each entry's part of an influence series' noise regret, as ``(vector, category)``.

    `solution` is the optimum's. `mcse` is the error of the series' mean, if it is known already.
    """
    if mcse is None:
        mcse = job.corrected(influence).mcse
    return job.loss.curvature(solution, influence, job)[:, None] * mcse**2


class _Optimum(NamedTuple):
    """The Bayes estimate for the job's loss, with all that the candidates are measured against."""

    fit: Linearised
    """Its direction and losses are those after any correction by control variates."""
    estimate: Estimated
    noise_regret: np.ndarray
    """``(vector, category)``."""
    gradient_error: np.ndarray | float
    """The plain risk's gradient at a corrected optimum, and zero if there is no correction.

    The true gradient vanishes there, so this is the Monte Carlo error of any such gradient.
    """

    def is_same_as(self, candidate: Candidate) -> bool:
        """Return whether the candidate is this very estimate, and not merely equal to it."""
        return candidate.influence is self.fit.influence


def _find_optimum(draws: _Draws) -> _Optimum:
    """Return the optimum of each vector."""
    job = draws.job
    fit = draws.fit(job.loss.name)
    estimate = add_error_bars(draws.moments.faults, fit, job)
    gradient_error: np.ndarray | float = 0
    if estimate.correction is not None:
        losses, gradient_error = draws.losses_and_gradient(estimate.direction)
        solution = fit.solution._replace(direction=estimate.direction)
        fit = fit._replace(solution=solution, losses=losses)
    noise_regret = _noise_regret(fit.solution, fit.influence, job, estimate.direction_stats.mcse)
    return _Optimum(
        fit=fit, estimate=estimate, noise_regret=noise_regret, gradient_error=gradient_error
    )


def _noise_regrets(
    optimum: _Optimum, candidate: Candidate, job: Job
) -> tuple[np.ndarray, np.ndarray]:
    """Return the noise regrets of b and of b − a, each as ``(vector, category)``.

    The candidate's influence is overwritten, unless it is the optimum's.
    """
    # Unlike an array of zeros, this stays NaN where the draws are too few for an error bar.
    no_noise = 0 * optimum.noise_regret
    influence = candidate.influence
    if influence is None:
        return no_noise, optimum.noise_regret
    if optimum.is_same_as(candidate):
        return optimum.noise_regret, no_noise

    solution = optimum.fit.solution
    mcse = None if candidate.correction is None else candidate.correction.mcse
    of_candidate = _noise_regret(solution, influence, job, mcse)
    influence -= optimum.fit.influence
    of_difference = _noise_regret(solution, influence, job)
    if candidate.correction is None or optimum.estimate.correction is None:
        return of_candidate, of_difference

    # If only one of the two was corrected, they no longer move together, and their noises add up.
    is_candidate_corrected = candidate.correction.shift.any(1)
    # The last row of the optimum's correction is that of its risk.
    is_optimum_corrected = optimum.estimate.correction.shift[:, :-1].any(1)
    is_treated_alike = is_candidate_corrected == is_optimum_corrected
    of_independent = of_candidate + optimum.noise_regret
    return of_candidate, np.where(is_treated_alike[:, None], of_difference, of_independent)


# Scoring a candidate.


class _Excess(NamedTuple):
    """A candidate's risk and its excess over the optimum's, with errors to first order."""

    risk: np.ndarray
    excess: np.ndarray
    """The plug-in regret, which still holds the noise regret."""
    mcse: np.ndarray
    """``(vector, row)``, for the risk, the regret and the relative regret."""
    paired_stats: SeriesStats
    correction: Correction | None


def _risk_and_series(
    draws: _Draws, optimum: _Optimum, candidate: Candidate
) -> tuple[np.ndarray, np.ndarray]:
    """Return a candidate's plain risk, and the series ``(vector, sample)`` that has the same error.

    A draw acts on the risk through its own loss, and through its influence on the candidate.
    """
    if optimum.is_same_as(candidate):
        # The optimum's regret is zero by definition, not zero up to rounding.
        return optimum.estimate.risk.copy(), optimum.fit.losses

    job = draws.job
    series, gradient = draws.losses_and_gradient(candidate.direction)
    risk = average(series, job.weights)
    if candidate.influence is not None:
        gradient = gradient - optimum.gradient_error
        series += job.backend.product(gradient[:, None], candidate.influence)[:, 0]
    return risk, series


def _excess_over_optimum(
    optimum: _Optimum,
    candidate: Candidate,
    job: Job,
    *,
    risk: np.ndarray,
    risk_series: np.ndarray,
    bias: np.ndarray,
) -> _Excess:
    """Return a candidate's risk and plug-in regret, corrected if the job has control variates.

    `risk` and `risk_series` are those of `_risk_and_series`. `bias` is the noise regret of b − a.
    """
    least_risk = optimum.estimate.risk
    regret_series = risk_series - optimum.fit.losses
    excess = average(regret_series, job.weights) if job.errors.corrects else risk - least_risk

    # To first order, a ratio x/y moves as x − (x/y)·y does, divided by y.
    relative_regret = np.maximum(excess - bias, 0) / np.maximum(least_risk, SMALLEST_RISK)
    relative_series = regret_series - relative_regret[:, None] * optimum.fit.losses
    series = np.stack([risk_series, regret_series, relative_series], axis=1)

    stats = job.stats(series)
    paired_stats = map_arrays(lambda statistic: statistic[:, REGRET_ROW], stats)
    if not job.errors.corrects:
        return _Excess(
            risk=risk, excess=excess, mcse=stats.mcse, paired_stats=paired_stats, correction=None
        )

    correction = job.corrected(series)
    if candidate.correction is not None:
        correction.refused[:, RISK_ROW] |= candidate.correction.refused.any(1)
    mcse = correction.mcse.copy()
    if optimum.is_same_as(candidate):
        # Its risk has been corrected already.
        mcse[:, RISK_ROW] = optimum.estimate.risk_stats.mcse
    else:
        risk = average(risk_series, job.weights) + correction.shift[:, RISK_ROW]
    return _Excess(
        risk=risk,
        excess=excess + correction.shift[:, REGRET_ROW],
        mcse=mcse,
        paired_stats=paired_stats,
        correction=correction,
    )


def _second_order_error(
    difference_noise: np.ndarray, risk: np.ndarray, least_risk: np.ndarray
) -> np.ndarray:
    """Return the error that is left near zero regret, where that of first order vanishes.

    The plug-in regret is then a sum of squared normal errors, whose means are `difference_noise`,
    ``(vector, category)``. The variance of each square is twice its squared mean.
    """
    chi_square_error = np.sqrt(2 * np.square(difference_noise).sum(1))
    rounding_error = np.where(risk != least_risk, RISK_ROUNDING * least_risk, 0)
    return np.hypot(chi_square_error, rounding_error)


def _score(draws: _Draws, optimum: _Optimum, candidate: Candidate) -> CandidateScore:
    """Return a candidate's risk and regret, with their errors.

    The candidate's influence is overwritten, unless it is the optimum's.
    """
    # The optimum stands in for an undefined candidate, whose numbers are blanked at the end.
    is_undefined = np.isnan(candidate.direction[:, 0])
    direction = np.where(is_undefined[:, None], optimum.estimate.direction, candidate.direction)
    candidate = candidate._replace(direction=direction)

    # The risk's series needs the influence, so it comes before the step that overwrites that.
    plain_risk, risk_series = _risk_and_series(draws, optimum, candidate)
    candidate_noise, difference_noise = _noise_regrets(optimum, candidate, draws.job)
    bias = np.nan_to_num(difference_noise.sum(1))
    measured = _excess_over_optimum(
        optimum, candidate, draws.job, risk=plain_risk, risk_series=risk_series, bias=bias
    )

    regret = np.maximum(measured.excess - bias, 0)
    second_order = _second_order_error(difference_noise, measured.risk, optimum.estimate.risk)
    least_risk = np.maximum(optimum.estimate.risk, SMALLEST_RISK)
    mcse = measured.mcse
    variables = {
        "estimate": direction**2,
        "risk": measured.risk,
        # A point fitted to the draws flatters its own risk as far as it moves with the optimum.
        "risk_mcse": np.hypot(mcse[:, RISK_ROW], candidate_noise.sum(1)),
        "regret": regret,
        "regret_mcse": np.hypot(mcse[:, REGRET_ROW], second_order),
        "relative_regret": regret / least_risk,
        "relative_regret_mcse": np.hypot(mcse[:, RELATIVE_REGRET_ROW], second_order) / least_risk,
    }
    for variable in variables.values():
        variable[is_undefined] = np.nan
    return CandidateScore(
        **variables, paired_stats=measured.paired_stats, correction=measured.correction
    )


def compare_block(
    block: Posterior,
    job: Job,
    positions: np.ndarray,
    *,
    estimators: list[str | np.ndarray],
) -> Compared:
    """Return the optimum of each vector in a block, and the score of each estimator against it.

    An estimator is a name, or given points ``(vector, category)`` for all the vectors, among which
    `positions` picks those of the block.
    """
    draws = _Draws.of_block(block, job)
    optimum = _find_optimum(draws)

    def candidate_of(estimator: str | np.ndarray) -> Candidate:
        if not isinstance(estimator, str):
            return Candidate(direction=unit(np.sqrt(estimator[positions])), influence=None)
        if estimator == job.loss.name:
            return Candidate(direction=optimum.estimate.direction, influence=optimum.fit.influence)
        return _named_candidate(estimator, draws).corrected(job)

    # A candidate's influence is as large as the draws, so each is dropped before the next is made.
    scores = [_score(draws, optimum, candidate_of(estimator)) for estimator in estimators]
    return Compared(optimum=optimum.estimate, scores=stacked(scores, 1))
