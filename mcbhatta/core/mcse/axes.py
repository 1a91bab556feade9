"""Is the axis that was taken for draws really one of observations?

Chains are independent, so their steps from one draw to the next cancel in the mean over chains. If
the "chains" are draws and the "draws" are observations, all take the same steps.
"""

import numpy as np

FEWEST_CHAINS, PROBED = 8, 64
_FEWEST_STEPS, _LEAST_RATIO = 2, 10


def steps_are_shared(series: np.ndarray) -> bool:
    """For ``(chain, draw)``. Steps, and their median, so that a shared burn-in does not count."""
    steps = np.diff(series.astype(float), axis=1)
    noise = steps.var(0, ddof=1)
    # Chains that are copies of each other have a flag of their own.
    moving = noise > 1e-20 * (steps**2).mean(0)
    if moving.sum() < _FEWEST_STEPS:
        return False
    ratios = len(steps) * steps.mean(0)[moving] ** 2 / noise[moving]
    return bool(np.median(ratios) > _LEAST_RATIO)
