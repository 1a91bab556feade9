"""Does a log density have a wall or a jump near its draws? Stein's identity fails at either.

Along a line, the change in a continuous log density is the integral of its slope. Wherever the two
differ, the line is halved: the error of Simpson's rule then vanishes, and a jump stays.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Density = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""From a position to the log density and its gradient."""

# How far the draws are pushed out from their centre, and how many. The first search is quick, but
# goes so far that rounding can look like a wall; the second confirms.
_SEARCHES = (2.5, 48), (1.3, 1000)
_MARGIN, _SMALLEST_JUMP, _HALVINGS = 0.25, 1e-3, 24


class _Point(NamedTuple):
    place: np.ndarray
    height: float
    gradient: np.ndarray


class _Piece(NamedTuple):
    excess: float
    """The change that the slope does not explain, over what is allowed."""
    points: tuple[_Point, _Point, _Point]


def _breaks(density: Density, corners: np.ndarray, rounding: float) -> bool:
    def point(place: np.ndarray) -> _Point:
        height, gradient = density(place)
        return _Point(place, float(height), np.array(gradient, float))

    def piece(start: _Point, end: _Point) -> _Piece:
        middle = point((start.place + end.place) / 2)
        rise = (start.gradient + 4 * middle.gradient + end.gradient) @ (end.place - start.place) / 6
        allowed = _SMALLEST_JUMP + rounding * (abs(start.height) + abs(end.height))
        excess = abs(end.height - start.height - rise) / allowed + 0 * middle.height
        return _Piece(excess, (start, middle, end))

    points = list(map(point, corners))
    pieces = list(map(piece, points, points[1:]))
    for _ in range(_HALVINGS):
        if not np.isfinite([each.excess for each in pieces]).all():
            return True
        # A density with many kinks has too many pieces to follow, and a jump is among the worst.
        worst = sorted((it for it in pieces if it.excess > 1), key=lambda it: -it.excess)
        thirds = [each.points for each in worst[: len(corners)]]
        pieces = [piece(*three[i : i + 2]) for three in thirds for i in (0, 1)]
    return any(not each.excess <= 1 for each in pieces)


def has_wall(density: Density, position: np.ndarray, rounding: float) -> bool:
    """`position` is ``(draw, parameter)``, and `rounding` the relative error of the density."""
    centre, low, high = position.mean(0), position.min(0), position.max(0)
    low, high = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        for stretch, count in _SEARCHES:
            some = position[rng.permutation(len(position))[:count]]
            if not _breaks(
                density, np.clip(centre + stretch * (some - centre), low, high), rounding
            ):
                return False
    return True
