"""Exact moments, quantiles and draws of the Dirichlet distribution.

For g ~ Gamma(α), the mean of √g is the *half moment* u = Γ(α+½)/Γ(α), and its variance is the
*excess* α − u². A Dirichlet vector p is a normalised vector of such g, so with A = Σα::

    m = E[√p]     = u / u(A)
    M = E[√p √pᵀ] = (uuᵀ + diag(α − u²)) / A

The categories are on axis 1, except in the functions that draw.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import betaincinv, gamma, softmax

from mcbhatta.core.losses import Loss, require_paper_loss
from mcbhatta.core.roots import TINY

# From this α on, u comes from Stirling's series. The plain difference α − u² loses digits as α
# grows, and the series gains them.
STIRLING_FROM = 20.0

# Stirling's series for log(u/√α), in odd powers of 1/α, highest first.
STIRLING_COEFFICIENTS = (691 / 180224, -31 / 18432, 17 / 14336, -1 / 640, 1 / 192, -1 / 8)

# Newton's method has converged when its relative step is this small, which is near rounding.
NEWTON_TOLERANCE = 1e-14

# Only a safeguard against a loop without end.
MOST_NEWTON_STEPS = 200

# Gamma draws whose total is below this are so near underflow that small shares would be lost.
SMALLEST_GAMMA_TOTAL = 1e-200


def half_moment(alpha: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return u and α − u² entry by entry, each to near machine precision for any α ≥ 0."""
    u = np.empty_like(alpha)
    excess = np.empty_like(alpha)
    is_small = alpha < STIRLING_FROM

    # Γ(α) is written as Γ(α+1)/α, so that α = 0 needs no special case.
    small_alpha = alpha[is_small]
    u[is_small] = small_alpha * gamma(small_alpha + 0.5) / gamma(small_alpha + 1)
    excess[is_small] = small_alpha - u[is_small] ** 2

    large_alpha = alpha[~is_small]
    log_ratio = np.polyval(STIRLING_COEFFICIENTS, large_alpha**-2.0) / large_alpha
    u[~is_small] = np.sqrt(large_alpha) * np.exp(log_ratio)
    excess[~is_small] = -large_alpha * np.expm1(2 * log_ratio)
    return u, excess


def roots_and_spread(
    alpha: np.ndarray,
    loss: Loss,
    moment: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] = half_moment,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the roots and the spread that stand for Dirichlet(α) in `linearise`.

    For 1−B², the roots are s = u/√A and the spread is (α − u²)/A, so M = ssᵀ + diag(spread). For
    1−B, the roots are m, and the spread is the total variance of √p, on a category axis of length
    one. `moment` may be a backend's own `half_moment`, which may overwrite `alpha`.

    Any other loss is refused. Every route from α comes through here, or declines such a loss first.
    """
    loss = require_paper_loss(loss)
    total = alpha.sum(1, keepdims=True)
    u, excess = moment(alpha)
    # Both arrays are as large as the draws, so they are scaled in place.
    if loss.by_eigenvector:
        u *= 1 / np.sqrt(total)
        excess /= total
        return u, excess

    # The variance 1 − ‖m‖² would cancel, so it is taken as (Σ(α − u²) − (A − u(A)²)) / u(A)².
    u_of_total, excess_of_total = half_moment(total)
    variance = (excess.sum(1, keepdims=True) - excess_of_total) / u_of_total / u_of_total
    u /= u_of_total
    return u, np.maximum(variance, 0)


def top_eigenvector(roots: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """Return the top eigenvector of ssᵀ + diag(d), in time linear in the number of categories.

    The roots s, the diagonal d and the result are ``(vector, category)``. The eigenvalue λ solves
    the secular equation Σ s²/(λ − d) = 1, and the eigenvector is along s/(λ − d).
    """
    # λ − d is held as height + depth, both measured from the largest d, so that it cannot cancel.
    depth = diagonal.max(1, keepdims=True) - diagonal
    # Newton's method on the sum's reciprocal, which is concave, rises to λ from this lower bound.
    height = np.maximum((roots**2 - depth).max(1, keepdims=True), TINY)
    for _ in range(MOST_NEWTON_STEPS):
        eigenvector = roots / (height + depth)
        secular_sum = (roots * eigenvector).sum(1, keepdims=True)
        steepness = np.square(eigenvector).sum(1, keepdims=True)
        step = secular_sum * (secular_sum - 1) / steepness
        height = height + step
        if (step <= NEWTON_TOLERANCE * height).all():
            break
    eigenvector = roots / (height + depth)
    return eigenvector / np.linalg.norm(eigenvector, axis=1, keepdims=True)


def beta_quantile(alpha: np.ndarray, level: float) -> np.ndarray:
    """Return a quantile of each entry of p, which is Beta(α, A − α), in the shape of `alpha`."""
    rest = np.maximum(alpha.sum(1, keepdims=True) - alpha, TINY)
    # Most cells of a sparse table are alike, so each distinct pair is inverted only once. A complex
    # number holds a pair in a form that `np.unique` can sort.
    pairs, pair_of_entry = np.unique(alpha + 1j * rest, return_inverse=True)
    quantiles = betaincinv(pairs.real, pairs.imag, level)
    return quantiles[pair_of_entry].reshape(alpha.shape)


def dirichlet_draws_in_logs(alpha: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return draws as `dirichlet_draws` does, more slowly, but with no step that can underflow.

    A Gamma(α) draw is a Gamma(α+1) draw times exp(−E/α), where E is exponential.
    """
    log_gammas = np.log(rng.standard_gamma(alpha + 1)) - rng.exponential(size=alpha.shape) / alpha
    return softmax(log_gammas, axis=-1)


def dirichlet_draws(alpha: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return one draw of p for each vector of concentrations, which lie along the last axis.

    A tiny α cannot make a whole draw underflow.
    """
    draws = rng.standard_gamma(alpha)
    totals = draws.sum(-1, keepdims=True)
    # Shares are independent of their total, so those with too small a total can be drawn afresh.
    is_faint = totals[..., 0] < SMALLEST_GAMMA_TOTAL
    if is_faint.any():
        draws[is_faint] = dirichlet_draws_in_logs(np.maximum(alpha[is_faint], TINY), rng)
        totals[is_faint] = 1
    draws /= totals
    return draws
