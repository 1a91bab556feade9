"""Finding the funnel of a centred hierarchical model.

If the spread of a prior is itself a parameter, the posterior narrows toward one end of that
parameter's range. NUTS takes steps of one size, so it misses part of this *neck*, often without a
divergence. The draws are then slightly biased, and gradients cannot correct that.

The draws alone do not tell such a model from its non-centred form, which NUTS samples well. So the
model's graph says where to look, and the gradients say how narrow the neck is.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

# The neck is taken to be this share of the draws, at one end of a parameter's range. A smaller
# share would look deeper into it, and give a noisier answer.
NECK_SHARE = 0.02

# A mean of fewer squared gradients would often be doubled by chance.
FEWEST_NECK_DRAWS = 40

# A row or a column of a variable is judged by itself only if it has this many values, for the same
# reason.
SMALLEST_SLICE = 4


class Funnel(NamedTuple):
    narrowing: float
    """How many times smaller the variance of `effects` is in the neck than on average."""
    effects: str
    scale: str
    """The variable on which the prior of `effects` depends."""


def _parents(variable: Any, model: Any) -> list[Any]:
    """Return the free variables on which the prior of a free variable depends directly."""
    random_variables = set(model.basic_RVs)
    seen = set()
    waiting = list(variable.owner.inputs)
    while waiting:
        node = waiting.pop()
        if node in seen:
            continue
        seen.add(node)
        if node not in random_variables and node.owner is not None:
            waiting.extend(node.owner.inputs)
    return [parent for parent in model.free_RVs if parent in seen]


def _parts(columns: np.ndarray) -> Iterator[np.ndarray]:
    """Yield all the columns of a variable, and then those of each slice of it.

    A vector of scales may govern one row or column of the effects each.
    """
    yield columns.ravel()
    for axis, length in enumerate(columns.shape):
        if length > 1 and columns.size >= SMALLEST_SLICE * length:
            yield from np.moveaxis(columns, axis, 0).reshape(length, -1)


def _precisions(gradient: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return how tightly each part of a variable is held in each draw, as ``(draw, part)``.

    The mean of a squared gradient is the curvature of the log density, which is the reciprocal of
    the variance given all else. It is scaled here to average one over the draws.
    """
    precisions = []
    for part in _parts(columns):
        squares = np.square(gradient[:, part])
        squares /= np.maximum(squares.mean(0), np.finfo(float).tiny)
        precisions.append(squares.mean(1))
    return np.stack(precisions, 1)


def _narrowing(precisions: np.ndarray, scales: np.ndarray) -> float:
    """Return the highest mean precision at either end of any scale, ``(draw, scale)``."""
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
            # A single scale governs all the slices alike, and the highest of them would be noise.
            governed = precisions if scales.shape[1] > 1 else precisions[:, :1]
            narrowing = max(_narrowing(governed, scales), 1.0)
            funnels.append(Funnel(narrowing, effects.name, parent.name))
    return max(funnels, default=None)
