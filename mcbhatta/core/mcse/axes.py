"""Is the axis that was taken for draws really one of observations?

Chains are independent, so their steps from one draw to the next cancel in the mean over chains. If
the "chains" are draws and the "draws" are observations, all take the same steps.
"""

import numpy as np

FEWEST_CHAINS, PROBED = 8, 64
_FEWEST_STEPS, _LEAST_RATIO = 2, 10


def steps_are_shared(series: np.ndarray) -> bool:
    """For ``(chain, draw)``. Most steps must be, so that a shared burn-in does not count."""
    steps = np.subtract(series[:, 1:], series[:, :-1], dtype=float)
    chains = len(steps)
    shared = steps.sum(0) ** 2 / chains
    noise = (np.einsum("cd,cd->d", steps, steps) - shared) / (chains - 1)
    # Chains that are copies of each other have a flag of their own.
    moving = noise > 1e-12 * shared
    telling = np.count_nonzero(moving & (shared > _LEAST_RATIO * noise))
    return bool(telling >= _FEWEST_STEPS and 2 * telling > np.count_nonzero(moving))
