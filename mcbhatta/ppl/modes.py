"""Looking beyond the draws for another mode of a log density.

A mode that holds a two-thousandth of the mass is missed by one run of 4000 draws in seven, and such
a run shows no sign of it. Only the model can, so its density is followed outward along a ray for
each parameter. A mode that lies on none of these rays is not found.
"""

import numpy as np

from mcbhatta.ppl.walls import Density

# In posterior deviations from the mean. The search starts where the draws thin out, and its steps
# are short enough to land in a mode that is half as wide as the main one.
DISTANCES = np.arange(2.5, 15, 0.5)

# Each parameter takes 50 evaluations, so this many cost about as much as the draws' gradients.
MOST_PARAMETERS = 100

# A mode whose log density is this far under the draws' average holds about a ten-millionth of the
# mass, and cannot move an estimate by its bar.
NEGLIGIBLE_DEPTH = 16


def falls_away(density: Density, position: np.ndarray, log_density: np.ndarray) -> bool:
    """Return whether the density was seen to fall all the way along every ray.

    `position` is ``(draw, parameter)``, and `log_density` has a value for each draw. The answer is
    False for a model that is too large to search.
    """
    if position.shape[1] > MOST_PARAMETERS:
        return False
    centre = position.mean(0)
    covariance = np.atleast_2d(np.cov(position.T))
    deviations = np.sqrt(np.diag(covariance))
    # Along each ray one parameter moves by its deviation, and the others follow it as they do in
    # the draws.
    rays = covariance[deviations > 0] / deviations[deviations > 0, None]
    lowest_height = log_density.mean() - NEGLIGIBLE_DEPTH
    with np.errstate(all="ignore"):
        for ray in *rays, *-rays:
            heights = np.array([density(centre + distance * ray)[0] for distance in DISTANCES])
            rises = (np.diff(heights) > 0) & (heights[1:] > lowest_height)
            if rises.any():
                return False
    return True
