"""A discrete prior, its Bayes estimator, and Newton's method for raising its Bayes risk.

The prior has weights w at some angles θ, as `_coin` defines them. For n successes, its *resultant*
is v_n = Σ w·P(n | θ)·exp(icθ). The Bayes estimate has the angle arg(v_n)/c, and the Bayes risk is
(1 − Σ|v_n|)/c. That is concave in the weights, with the pointwise risk as its gradient.

The risk is raised by a primal-dual interior-point method. It maximises the *merit*, which is the
risk + barrier·Σ log w, for ever smaller values of the *barrier*, and so keeps every weight
positive. At the optimum, a point's *slack* barrier/w is how far its risk lies below a ceiling that
all points share, which is the Bayes risk + barrier·(number of points).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from mcbhatta.minimax._coin import QUARTER_TURN, Coin

# These bound the work on a prior that does not converge. The caller measures what was reached.
_MOST_NEWTON_STEPS = 60
_MOST_HALVINGS = 30

# This keeps an outcome or a point whose likelihood has underflowed from dividing by zero.
_TINY = 1e-200

# A change of this relative size is rounding. It is added to the Hessian's diagonal, so that
# Cholesky's method succeeds, and a step may lose this much of the risk.
_ROUNDING = 1e-13

# A step goes at most this share of the way to where a weight or a slack would be zero.
_BOUNDARY_SHARE = 0.99

# Armijo's rule, with its usual constant: a step must gain this share of what its slope promises.
_LEAST_GAIN_SHARE = 1e-4

# The barriers of all points together start at this share of the gap between the highest risk and
# the Bayes risk. A smaller start would save steps, but could pin a weight near zero too early.
_STARTING_BARRIER_SHARE = 0.1

# At the optimum for a barrier, that gap is at most their sum. Once it is within this many times
# the sum, the barrier is divided by the next number.
_CENTRED_GAP = 3
_BARRIER_REDUCTION = 10


class Prior(NamedTuple):
    """A discrete prior: the angles of its points, and their weights, which sum to one."""

    theta: np.ndarray
    weight: np.ndarray


class BayesEstimator(NamedTuple):
    """The Bayes estimator of a prior, with what the derivatives of its risk need."""

    phi: np.ndarray
    """The angle of the estimate for each number of successes."""
    risk: float
    """The Bayes risk."""
    pointwise: np.ndarray
    """The risk at each of the prior's points."""
    likelihood: np.ndarray
    """``(point, successes)``."""
    resultant_length: np.ndarray
    """|v_n|."""


class _Derivatives(NamedTuple):
    """The derivatives of the Bayes risk: in the weights, and then in the angles that may move."""

    gradient: np.ndarray
    curvature: np.ndarray
    """Minus the Hessian, made positive semidefinite."""
    movable: np.ndarray
    """Whether each point's angle may move."""


class _Step(NamedTuple):
    """A Newton step, for the weights and for the angles of all points."""

    weight: np.ndarray
    theta: np.ndarray
    gain: float
    """The slope of the merit along it."""


def bayes_estimator(coin: Coin, prior: Prior) -> BayesEstimator:
    """Return the estimator whose average risk under this prior is least."""
    log_likelihood = coin.log_likelihood(prior.theta)
    # Scaled for each outcome, so that even a wildly unlikely one has an estimate.
    log_scale = log_likelihood.max(0)
    scaled_likelihood = np.exp(log_likelihood - log_scale)
    scale = np.exp(log_scale)

    phases = coin.frequency * prior.theta
    imaginary, real = (prior.weight * [np.sin(phases), np.cos(phases)]) @ scaled_likelihood
    phi = np.arctan2(np.abs(imaginary), real) / coin.frequency
    likelihood = scaled_likelihood * scale
    pointwise = coin.expected_loss(prior.theta, phi, likelihood)
    return BayesEstimator(
        phi=phi,
        risk=float(prior.weight @ pointwise),
        pointwise=pointwise,
        likelihood=likelihood,
        resultant_length=np.hypot(imaginary, real) * scale,
    )


def _scores(coin: Coin, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first two derivatives of the log-likelihood in θ, as ``(point, successes)``."""
    success, failure = (chance[:, None] for chance in coin.chances(theta))
    success_slope = coin.successes / success
    failure_slope = coin.failures / failure
    # The derivatives in the chance of a success, and those of that chance in θ.
    slope = success_slope - failure_slope
    curvature = success_slope / success + failure_slope / failure
    speed = coin.contrast * np.sin(2 * theta)[:, None]
    acceleration = 2 * coin.contrast * np.cos(2 * theta)[:, None]
    return speed * slope, acceleration * slope - speed**2 * curvature


def _derivatives(
    coin: Coin, prior: Prior, bayes: BayesEstimator, *, move_points: bool
) -> _Derivatives:
    """Return the derivatives of the Bayes risk.

    A change of the prior turns each resultant, and the estimate follows it. That gives the
    curvature JJᵀ, where J is ``(parameter, successes)``: the part of the derivative of v_n that is
    at right angles to v_n, over √(c|v_n|). An angle also has the curvature of the risk curve
    itself, which is taken in absolute value so that the step goes uphill.
    """
    theta, weight = prior
    c = coin.frequency
    phases = c * (theta[:, None] - bayes.phi)
    loss_slope = np.sin(phases)
    scale = 1 / np.sqrt(c * bayes.resultant_length + _TINY)
    weight_jacobian = bayes.likelihood * loss_slope * scale
    if not move_points:
        return _Derivatives(
            gradient=bayes.pointwise,
            curvature=weight_jacobian @ weight_jacobian.T,
            movable=np.zeros(len(theta), bool),
        )

    # The first two derivatives of the risk curve Σ P(n | θ)·loss at each point.
    score, score_slope = _scores(coin, theta)
    losses = coin.losses(theta, bayes.phi)
    loss_bend = c * np.cos(phases)
    slope_terms = score * losses + loss_slope
    bend_terms = (score**2 + score_slope) * losses + 2 * score * loss_slope + loss_bend
    risk_slope = (bayes.likelihood * slope_terms).sum(1)
    risk_bend = (bayes.likelihood * bend_terms).sum(1)

    # The risk always falls away from p = 0 and p = 1, so points there stay.
    movable = (theta > 0) & (theta < QUARTER_TURN)
    angle_jacobian = weight[:, None] * bayes.likelihood * (score * loss_slope + loss_bend) * scale
    jacobian = np.concatenate([weight_jacobian, angle_jacobian[movable]])
    curvature = jacobian @ jacobian.T
    # The slope term keeps a step within about the width of the likelihood.
    curve_curvature = weight * (np.abs(risk_bend) + 2 * np.abs(risk_slope) * np.sqrt(coin.trials))
    angles = np.arange(len(theta), len(curvature))
    curvature[angles, angles] += curve_curvature[movable]
    gradient = np.concatenate([bayes.pointwise, (weight * risk_slope)[movable]])
    return _Derivatives(gradient=gradient, curvature=curvature, movable=movable)


def _newton_step(
    prior: Prior, risk: float, derivatives: _Derivatives, barrier: float, slack: np.ndarray
) -> _Step:
    """Return the Newton step on the merit that keeps the sum of the weights."""
    points = len(prior.theta)
    gradient = derivatives.gradient.copy()
    gradient[:points] += barrier / prior.weight - risk
    diagonal = derivatives.curvature.diagonal() * _ROUNDING + _TINY
    diagonal[:points] += slack / prior.weight

    # The curvature is singular along the weights themselves. Their sum is fixed, so a penalty on
    # changing it mends that and alters no step.
    sum_gradient = (np.arange(len(gradient)) < points).astype(float)
    system = derivatives.curvature + np.diag(diagonal) + risk * np.outer(sum_gradient, sum_gradient)
    cholesky = cho_factor(system, check_finite=False)
    # The step without the constraint, less the multiple of `sum_step` that restores the sum.
    free_step, sum_step = cho_solve(cholesky, np.stack([gradient, sum_gradient], 1)).T
    step = free_step - sum_step * (sum_gradient @ free_step) / (sum_gradient @ sum_step)

    theta_step = np.zeros(points)
    theta_step[derivatives.movable] = step[points:]
    return _Step(weight=step[:points], theta=theta_step, gain=gradient @ step)


def _feasible_share(values: np.ndarray, step: np.ndarray) -> float:
    """Return the share of the step, at most all of it, that keeps every value positive."""
    fastest_fall = float((-step / values).max())
    return _BOUNDARY_SHARE / max(fastest_fall, _BOUNDARY_SHARE)


def _merit(prior: Prior, bayes: BayesEstimator, barrier: float) -> float:
    return bayes.risk + barrier * np.log(prior.weight).sum()


def _line_search(
    coin: Coin, prior: Prior, bayes: BayesEstimator, step: _Step, barrier: float
) -> tuple[Prior, BayesEstimator] | None:
    """Return the prior and its estimator after enough of the step, or None if no part gains."""
    share = _feasible_share(prior.weight, step.weight)
    merit = _merit(prior, bayes, barrier)
    for _ in range(_MOST_HALVINGS):
        weight = prior.weight + share * step.weight
        theta = np.clip(prior.theta + share * step.theta, 0, QUARTER_TURN)
        trial = Prior(theta=theta, weight=weight / weight.sum())
        trial_bayes = bayes_estimator(coin, trial)
        least_merit = merit + _LEAST_GAIN_SHARE * share * step.gain - _ROUNDING * bayes.risk
        if _merit(trial, trial_bayes, barrier) >= least_merit:
            return trial, trial_bayes
        share /= 2
    return None


def maximise_risk(coin: Coin, prior: Prior, accuracy: float, *, move_points: bool) -> Prior:
    """Return the prior with the weights, and perhaps the points, that maximise its Bayes risk.

    `accuracy` is relative to that risk.
    """
    bayes = bayes_estimator(coin, prior)
    points = len(prior.theta)
    final_barrier = accuracy * bayes.risk / points
    gap = bayes.pointwise.max() - bayes.risk
    barrier = max(final_barrier, _STARTING_BARRIER_SHARE * gap / points)
    slack = barrier / prior.weight
    for _ in range(_MOST_NEWTON_STEPS):
        derivatives = _derivatives(coin, prior, bayes, move_points=move_points)
        step = _newton_step(prior, bayes.risk, derivatives, barrier, slack)
        # Newton's step for slack·w = barrier.
        slack_step = barrier / prior.weight - slack * (1 + step.weight / prior.weight)
        improved = _line_search(coin, prior, bayes, step, barrier)
        if improved is None:
            break
        prior, bayes = improved
        slack = slack + _feasible_share(slack, slack_step) * slack_step

        gap = bayes.pointwise.max() - bayes.risk
        is_centred = gap < _CENTRED_GAP * points * barrier and step.gain < points * barrier
        if is_centred:
            if barrier == final_barrier:
                break
            barrier = max(final_barrier, barrier / _BARRIER_REDUCTION)
    return prior
