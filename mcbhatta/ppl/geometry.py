"""Looking at a model's log density for what makes gradients mislead: walls, funnels and modes.

The draws alone show none of the three, so each is looked for with the model's help. A *position*
holds all the parameters as one flat vector, on the sampler's unconstrained space.

**Walls.** The terms that are made from gradients have mean zero by Stein's identity, which is an
integration by parts. That fails where the density drops to zero, at a *wall*, or where it jumps.
Along a line, the change in a continuous log density is the integral of its slope, which we take by
Simpson's rule. Wherever the two differ, the line is halved again and again: the rule's own error
then vanishes, and a jump stays.

**Funnels.** If the spread of a prior is itself a parameter, the posterior narrows toward one end of
that parameter's range. NUTS takes steps of one size, so it misses part of this *neck*, often
without a divergence. The draws are then slightly biased, and gradients cannot correct that. The
draws do not tell such a model from its non-centred form, which NUTS samples well. So the model's
graph says where to look, and the gradients say how narrow the neck is.

**Modes.** A mode that holds a two-thousandth of the mass is missed by one run of 4000
independent draws in seven, and such a run shows no sign of it. So the density is followed outward
from the mean, along two opposite *rays* for each parameter, to see whether it rises again. A mode
that lies on none of these rays is not found.
"""

from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mcbhatta.ppl.priors import parameters_behind
from mcbhatta.ppl.pytensor_internals import inputs_of

Density = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""A function from one position to the log density and its gradient."""


# Walls


class _WallSearch(NamedTuple):
    """A path through randomly chosen draws, along which a wall is looked for."""

    stretch: float
    """How many times farther from their centre the draws are put, so that they cross a wall."""
    corners: int
    """How many draws the path joins."""


# A wall counts only if both searches find it.
WALL_SEARCHES = (
    # This one is quick, and clears most models. It goes so far that rounding can look like a wall.
    _WallSearch(stretch=2.5, corners=48),
    # This one confirms, close to the draws, where it takes many more of them to meet a wall.
    _WallSearch(stretch=1.3, corners=1000),
)

# A path leaves the range of a parameter's draws by at most this share of that range. A wider margin
# would find walls that hold back too little mass to matter.
WALL_MARGIN = 0.25

# A smaller jump in the log density is ignored. It changes the density by under a thousandth.
SMALLEST_JUMP = 1e-3

# A suspect line is halved this often. That leaves about a ten-millionth of it, over which a kink or
# a steep slope no longer looks like a jump. Each further halving would cost more evaluations.
HALVINGS = 24


class _Probe(NamedTuple):
    """The log density and its gradient at one position."""

    position: np.ndarray
    log_density: float
    gradient: np.ndarray


class _Segment(NamedTuple):
    """A straight piece of a path."""

    start: _Probe
    middle: _Probe
    end: _Probe
    excess: float
    """The change in log density that the slope does not explain, as a multiple of what is allowed.

    It is not finite if the density vanishes or is undefined at one of the three probes.
    """


def _probe(density: Density, position: np.ndarray) -> _Probe:
    """Return the density's values at a position."""
    log_density, gradient = density(position)
    # The gradient is copied, since a compiled function may reuse its output.
    return _Probe(position, float(log_density), np.array(gradient, float))


def _segment(density: Density, start: _Probe, end: _Probe, rounding: float) -> _Segment:
    """Return the segment between two probes, with the change that its slope leaves unexplained.

    It is allowed `SMALLEST_JUMP`, and the relative error `rounding` in each end's log density.
    """
    middle = _probe(density, (start.position + end.position) / 2)
    if not np.isfinite(middle.log_density):
        return _Segment(start, middle, end, excess=np.nan)
    step = end.position - start.position
    # Simpson's rule for the integral of the slope.
    explained_change = (start.gradient + 4 * middle.gradient + end.gradient) @ step / 6
    change = end.log_density - start.log_density
    rounding_error = rounding * (abs(start.log_density) + abs(end.log_density))
    excess = abs(change - explained_change) / (SMALLEST_JUMP + rounding_error)
    return _Segment(start, middle, end, excess=excess)


def _is_broken_along(density: Density, corners: np.ndarray, rounding: float) -> bool:
    """Return whether the density ends or jumps on the straight lines from each corner to the next.

    `corners` is ``(corner, parameter)``.
    """
    probes = [_probe(density, corner) for corner in corners]
    segments = [_segment(density, start, end, rounding) for start, end in pairwise(probes)]
    for _ in range(HALVINGS):
        if not np.isfinite([segment.excess for segment in segments]).all():
            return True
        suspects = [segment for segment in segments if segment.excess > 1]
        # A density with many kinks has too many suspects to follow, so only the worst are halved,
        # as many as the path has corners. A jump will be among those, since its excess stays.
        suspects.sort(key=lambda segment: segment.excess, reverse=True)
        segments = []
        for suspect in suspects[: len(corners)]:
            segments.append(_segment(density, suspect.start, suspect.middle, rounding))
            segments.append(_segment(density, suspect.middle, suspect.end, rounding))
    # Written so that an excess of NaN counts as a break.
    return not all(segment.excess <= 1 for segment in segments)


def has_wall(density: Density, position: np.ndarray, rounding: float) -> bool:
    """Return whether the density has a wall or a jump near the draws.

    `position` is ``(draw, parameter)``, and `rounding` is the relative error of the log density.
    """
    centre = position.mean(0)
    lowest = position.min(0)
    highest = position.max(0)
    margin = WALL_MARGIN * (highest - lowest)
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        for search in WALL_SEARCHES:
            chosen = position[rng.permutation(len(position))[: search.corners]]
            corners = centre + search.stretch * (chosen - centre)
            corners = np.clip(corners, lowest - margin, highest + margin)
            if not _is_broken_along(density, corners, rounding):
                return False
    return True


# Funnels

# The neck is taken to be this share of the draws, at one end of a parameter's range. A smaller
# share would look deeper into it, and give a noisier answer.
NECK_SHARE = 0.02

# A mean of fewer squared gradients would often be doubled by chance.
FEWEST_NECK_DRAWS = 40

# A slice of a variable, such as one row of a matrix, is judged by itself only if it has this many
# values. The mean of fewer squared gradients would again be too noisy.
SMALLEST_SLICE = 4


class Funnel(NamedTuple):
    """Two variables of a model, of which one squeezes the other."""

    narrowing: float
    """How many times smaller the variance of `effects` is in the neck than on average."""
    effects: str
    """The name of the variable that is squeezed."""
    scale: str
    """The name of the variable on which the prior of `effects` depends."""


def _parents(variable: Any, model: Any) -> list[Any]:
    """Return the free variables on which the prior of a free variable depends directly."""
    reached = parameters_behind(model, inputs_of(variable))
    return [parent for parent in model.free_RVs if parent in reached]


def _parts(columns: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the columns of each *part* of a variable: first the whole, and then each large slice.

    `columns` has the variable's shape, and says where each value is in a position. Slices are taken
    along every axis, since each of a vector of scales may govern just one slice of the effects.
    """
    yield columns.ravel()
    for axis, length in enumerate(columns.shape):
        if length > 1 and columns.size >= SMALLEST_SLICE * length:
            yield from np.moveaxis(columns, axis, 0).reshape(length, -1)


def _precisions(gradient: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return how tightly each part of a variable is held in each draw, as ``(draw, part)``.

    The mean of a squared gradient is the curvature of the log density, which is the reciprocal of
    the variance given all else. Each parameter's squares are scaled to average one over the draws,
    and a part gets the mean of its parameters'. `gradient` is ``(draw, parameter)``, and `columns`
    is as for `_parts`.
    """
    precisions = []
    for part in _parts(columns):
        squares = np.square(gradient[:, part])
        squares /= np.maximum(squares.mean(0), np.finfo(float).tiny)
        precisions.append(squares.mean(1))
    return np.stack(precisions, 1)


def _narrowing(precisions: np.ndarray, scales: np.ndarray) -> float:
    """Return the highest mean precision of any part, over the draws at either end of any scale.

    `precisions` is ``(draw, part)``, and `scales` is ``(draw, scale)``. Both ends are tried, since
    the parameter could as well be a precision as a spread.
    """
    neck_size = max(int(NECK_SHARE * len(scales)), FEWEST_NECK_DRAWS)
    highest = 0.0
    for scale in scales.T:
        order = np.argsort(scale)
        for neck in order[:neck_size], order[-neck_size:]:
            highest = max(highest, float(precisions[neck].mean(0).max()))
    return highest


def narrowest_funnel(
    model: Any, columns: Mapping[str, np.ndarray], position: np.ndarray, gradient: np.ndarray
) -> Funnel | None:
    """Return the model's narrowest funnel, or None if no prior depends on a parameter.

    `position` and `gradient` are ``(draw, parameter)``. `columns` gives the columns of each free
    variable in them, in that variable's shape.
    """
    funnels = []
    for effects in model.free_RVs:
        parents = _parents(effects, model)
        if not parents or not columns[effects.name].size:
            continue
        precisions = _precisions(gradient, columns[effects.name])
        for parent in parents:
            scales = position[:, columns[parent.name].ravel()]
            judged_precisions = precisions
            if scales.shape[1] <= 1:
                # One scale governs all the slices alike, and the highest of them would be noise.
                # So only the first part counts, which is the whole variable.
                judged_precisions = precisions[:, :1]
            narrowing = max(_narrowing(judged_precisions, scales), 1.0)
            funnels.append(Funnel(narrowing, effects=effects.name, scale=parent.name))
    return max(funnels, default=None)


# Modes

# The density is evaluated this many posterior standard deviations from the mean. The search starts
# where the draws thin out, and its steps are short enough to land in a mode that is half as wide as
# the main one.
RAY_DISTANCES = np.arange(2.5, 15, 0.5)

# A model with more parameters is not searched. Each takes 50 evaluations, so this many cost about
# as much as the gradients of 4000 draws.
MOST_RAY_PARAMETERS = 100

# A mode whose log density is this far under the draws' average is ignored. If it is as wide as the
# main one, it holds about a ten-millionth of the mass.
NEGLIGIBLE_DEPTH = 16


def falls_away(density: Density, position: np.ndarray, log_density: np.ndarray) -> bool:
    """Return whether the density was seen to fall all the way along every ray.

    True means that no second mode was found. The answer is False if one was, and also for a model
    that is too large to search. `position` is ``(draw, parameter)``, and `log_density` has a value
    for each draw.
    """
    if position.shape[1] > MOST_RAY_PARAMETERS:
        return False
    centre = position.mean(0)
    covariance = np.atleast_2d(np.cov(position.T))
    deviations = np.sqrt(np.diag(covariance))
    # Along each ray one parameter moves by its deviation, and the others follow it as they do in
    # the draws, by their regression on it. `rays` is (ray, parameter).
    rays = covariance[deviations > 0] / deviations[deviations > 0, None]
    negligible_height = log_density.mean() - NEGLIGIBLE_DEPTH
    with np.errstate(all="ignore"):
        for ray in *rays, *-rays:
            places = (centre + distance * ray for distance in RAY_DISTANCES)
            heights = np.array([density(place)[0] for place in places])
            rises = (np.diff(heights) > 0) & (heights[1:] > negligible_height)
            if rises.any():
                return False
    return True
