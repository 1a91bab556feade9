"""Series whose posterior mean is zero, made from each draw's position and gradient.

For a smooth field g, div g + g·∇log π has mean zero: that is Stein's identity (as in the R
package ZVCV, after Mira et al. 2013, doi:10.1007/s11222-012-9344-6). Each row here is one such
series. Arrays are ``(..., coordinate, draw)``, and `score` is the gradient of log π.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from mcbhatta.core.mcse.series import sorted_quantiles

# Fields are polynomials in tanh(z/4). That is nearly z in the bulk, and bounded in a heavy tail.
_REACH = 4
_LEAST_VARIANCE, _RANKED_DRAWS = 1e-10, 1000
_LEVELS = [0.01, 0.16, 0.5, 0.84, 0.99]
# The 99% point over the 84% point, from the median, is 2.3 for a normal law, 3.4 for an exponential
# tail, and 18 for Cauchy's. Beyond this, the slope of the log density out there decides.
_FAR, _FLAT = 4.5, 0.35


class Coordinates(NamedTuple):
    """Each is centred, and has a spread of about one."""

    position: np.ndarray
    score: np.ndarray

    def whitened(self) -> "Coordinates":
        """Uncorrelated too, and otherwise as close to these as can be."""
        z, u = self
        bulk = z / np.maximum(np.abs(z).max(-2, keepdims=True) / _REACH, 1)
        variances, axes = np.linalg.eigh(bulk @ bulk.mT / z.shape[-1])
        roots = np.sqrt(np.maximum(variances, _LEAST_VARIANCE))[..., None, :]
        return Coordinates((axes / roots) @ axes.mT @ z, (axes * roots) @ axes.mT @ u)

    def squashed(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounded position, and its slope."""
        bounded = np.tanh(self.position / _REACH)
        return bounded, (1 - bounded * bounded) / _REACH


def _flattens(position: np.ndarray, gradient: np.ndarray) -> bool:
    """Whether the log density is far less steep in an outer 1% than on that side's shoulder."""
    slopes, size = np.abs(gradient[position.argsort()]), len(position)
    return any(
        side[: 1 + size // 100].mean() < _FLAT * side[size // 20 : 1 + size // 6].mean()
        for side in (slopes, slopes[::-1])
    )


class Gradients:
    """The draws' positions and gradients, ``(draw, coordinate)``. They are never copied whole."""

    def __init__(self, position: np.ndarray, gradient: np.ndarray) -> None:
        self.position, self.gradient, self.draws = position, gradient, len(position)
        self.thinned = slice(None, None, max(1, self.draws // _RANKED_DRAWS))
        # By quantiles, since a heavy tail would make a deviation depend on a few draws.
        ranked = np.sort(position[self.thinned].T)
        least, low, self.centre, high, most = sorted_quantiles(ranked, _LEVELS, ranked.shape[-1])
        self.spread = (high - low) / 2
        far = (most - self.centre > _FAR * (high - self.centre)) | (
            self.centre - least > _FAR * (self.centre - low)
        )
        # A run sees too little of a power-law tail for its terms to average zero.
        heavy = [i for i in np.flatnonzero(far) if _flattens(position[:, i], gradient[:, i])]
        self.usable = np.setdiff1d(np.flatnonzero(high > low), heavy)

    def of(self, draws: np.ndarray | slice) -> "Gradients":
        whole = isinstance(draws, slice) and draws == slice(None)
        return self if whole else Gradients(self.position[draws], self.gradient[draws])

    def at(self, columns: np.ndarray, draws: slice = slice(None)) -> Coordinates:
        spread = self.spread[columns, None]
        position = (self.position[draws].T[columns] - self.centre[columns, None]) / spread
        return Coordinates(position, self.gradient[draws].T[columns] * spread)


def diagonal(at: Coordinates) -> np.ndarray:
    """One for each coordinate. They capture its square."""
    return 1 + at.position * at.score


def quadratic(at: Coordinates) -> np.ndarray:
    """One for each pair. With the scores, they capture any quadratic of a normal posterior."""
    at = at.whitened()
    (bounded, slope), (*batch, size, draws) = at.squashed(), at.score.shape
    terms, start = np.empty((*batch, size * (size + 1) // 2, draws)), 0
    for i in range(size):
        row = terms[..., start : start + size - i, :]
        np.multiply(bounded[..., i, None, :], at.score[..., i:, :], out=row)
        row += at.score[..., i, None, :] * bounded[..., i:, :]
        row[..., 0, :] += 2 * slope[..., i, :]
        start += size - i
    return terms


def powers(at: Coordinates, degree: int) -> np.ndarray:
    """One for each coordinate: a power of it, as a field along it."""
    bounded, slope = at.squashed()
    return bounded ** (degree - 1) * (bounded * at.score + degree * slope)


def monomial_count(size: int, degree: int) -> int:
    return size * math.comb(size + degree - 1, degree)


def monomials(at: Coordinates, degree: int) -> np.ndarray:
    """Each monomial of this degree, as a field along each coordinate."""
    (bounded, slope), terms = at.squashed(), []
    for factors in itertools.combinations_with_replacement(range(len(bounded)), degree):
        along = bounded[list(factors)].prod(0) * at.score
        for place, coordinate in enumerate(factors):
            others = list(factors[:place] + factors[place + 1 :])
            along[coordinate] += slope[coordinate] * bounded[others].prod(0)
        terms.append(along)
    return np.concatenate(terms)
