"""Root moments of the Dirichlet distribution. Categories are on axis 1.

With A = Σα and u = Γ(α+½)/Γ(α): E[√p] = u/u(A) and E[√p √pᵀ] = (uuᵀ + diag(α − u²))/A.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import betaincinv, gamma, softmax

from mcbhatta.core.losses import Loss

_SERIES_FROM = 20.0
# Stirling's series for log(u/√α), in odd powers of 1/α, highest first.
_LOG_RATIO = (691 / 180224, -31 / 18432, 17 / 14336, -1 / 640, 1 / 192, -1 / 8)


def half_moment(alpha: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """u and α − u², each to near machine precision for any α ≥ 0."""
    root, excess = np.empty_like(alpha), np.empty_like(alpha)
    small = alpha < _SERIES_FROM
    low, high = alpha[small], alpha[~small]
    root[small] = low * gamma(low + 0.5) / gamma(low + 1)
    excess[small] = low - root[small] ** 2
    log_ratio = np.polyval(_LOG_RATIO, high**-2.0) / high
    root[~small] = np.sqrt(high) * np.exp(log_ratio)
    excess[~small] = -high * np.expm1(2 * log_ratio)
    return root, excess


def roots_and_spread(
    alpha: np.ndarray,
    loss: Loss,
    moment: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] = half_moment,
) -> tuple[np.ndarray, np.ndarray]:
    """Dirichlet(α) in the form that `estimators.linearise` takes."""
    total = alpha.sum(1, keepdims=True)
    root, excess = moment(alpha)
    if loss.by_eigenvector:
        root *= 1 / np.sqrt(total)
        excess /= total
        return root, excess
    total_root, total_excess = half_moment(total)
    variance = (excess.sum(1, keepdims=True) - total_excess) / total_root / total_root
    root /= total_root
    return root, np.maximum(variance, 0)


def top_eigenvector(root: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """Of rrᵀ + diag(d), in O(K), from the secular equation Σ r²/(λ − d) = 1."""
    depth = diagonal.max(1, keepdims=True) - diagonal
    # Newton's method on the reciprocal, which is concave, rises to the root from this lower bound.
    shift = np.maximum((root**2 - depth).max(1, keepdims=True), 1e-300)
    for _ in range(200):
        vector = root / (shift + depth)
        level = (root * vector).sum(1, keepdims=True)
        step = level * (level - 1) / np.square(vector).sum(1, keepdims=True)
        shift = shift + step
        if (step <= 1e-14 * shift).all():
            break
    vector = root / (shift + depth)
    return vector / np.linalg.norm(vector, axis=1, keepdims=True)


def beta_quantile(alpha: np.ndarray, level: float) -> np.ndarray:
    """Of each category."""
    # Most cells of a sparse table are alike.
    rest = np.maximum(alpha.sum(1, keepdims=True) - alpha, 1e-300)
    pairs, which = np.unique(alpha + 1j * rest, return_inverse=True)
    return betaincinv(pairs.real, pairs.imag, level)[which].reshape(alpha.shape)


def dirichlet_draws_in_logs(alpha: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """As `dirichlet_draws`, more slowly, with no step at which a tiny α can underflow."""
    logs = np.log(rng.standard_gamma(alpha + 1)) - rng.exponential(size=alpha.shape) / alpha
    return softmax(logs, axis=-1)


def dirichlet_draws(alpha: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One draw for each vector along the last axis. A tiny α cannot make a whole draw underflow."""
    draws = rng.standard_gamma(alpha)
    totals = draws.sum(-1, keepdims=True)
    # Shares are independent of their total, so those with too small a total can be drawn afresh.
    faint = totals[..., 0] < 1e-200
    if faint.any():
        draws[faint] = dirichlet_draws_in_logs(np.maximum(alpha[faint], 1e-300), rng)
        totals[faint] = 1
    draws /= totals
    return draws
