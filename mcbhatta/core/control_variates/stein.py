"""Terms, which are series whose posterior mean is zero, from each draw's position and gradient.

For a smooth field g, div g + g·∇log π has mean zero. That is Stein's identity, as the R package
ZVCV uses it, after Mira et al. 2013, doi:10.1007/s11222-012-9344-6. So each field gives one term.
The *score* is the gradient of log π, and is itself the term of a constant field.

Most fields here are polynomials in t = tanh(z/4), where z is a standardised coordinate. That is
nearly proportional to z in the bulk, and bounded in a heavy tail. Terms are ``(..., term, draw)``.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from mcbhatta.core.mcse.series import sorted_quantiles

# In spreads from the centre: where the bulk ends, and the fields begin to level off.
REACH = 4

# Whitening takes a direction to have at least this variance, so that it never divides by zero.
LEAST_VARIANCE = 1e-10

# Quantiles and correlations are taken from about this many draws, which bounds their cost.
THINNED_DRAWS = 1000

# The far tails, the points one deviation out in a normal law, and the median.
QUANTILE_LEVELS = [0.01, 0.16, 0.5, 0.84, 0.99]

# The 99% point over the 84% point, from the median, is 2.3 for a normal law, 3.4 for an exponential
# tail, and 18 for Cauchy's. Beyond this ratio, a tail may follow a power law.
FAR_TAIL_RATIO = 4.5

# It does if the log density out there is under this many times as steep as on the shoulder. An
# exponential tail keeps its slope.
FLAT_TAIL_RATIO = 0.35


class Coordinates(NamedTuple):
    """Some coordinates of the draws, ``(..., coordinate, draw)``.

    Each is centred, and has a spread of about one.
    """

    position: np.ndarray
    score: np.ndarray

    def whitened(self) -> "Coordinates":
        """Return coordinates that are uncorrelated too, and otherwise as close to these as can be.

        Far draws are pulled in for the covariance, so that a few of them do not decide it.
        """
        furthest = np.abs(self.position).max(-2, keepdims=True)
        bulk = self.position / np.maximum(furthest / REACH, 1)
        variances, axes = np.linalg.eigh(bulk @ bulk.mT / bulk.shape[-1])
        deviations = np.sqrt(np.maximum(variances, LEAST_VARIANCE))[..., None, :]
        return Coordinates(
            position=(axes / deviations) @ axes.mT @ self.position,
            score=(axes * deviations) @ axes.mT @ self.score,
        )

    def bounded(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounded position t, and its slope dt/dz."""
        bounded = np.tanh(self.position / REACH)
        slope = (1 - bounded * bounded) / REACH
        return bounded, slope


def _has_flat_tail(position: np.ndarray, gradient: np.ndarray) -> bool:
    """Return whether the log density is far less steep in an outer 1% than on that side's shoulder.

    Both arrays are one coordinate's, ``(draw,)``. The shoulder is from 5% to a sixth of the draws.
    """
    size = len(position)
    slopes = np.abs(gradient[position.argsort()])
    for slopes_from_end in slopes, slopes[::-1]:
        in_tail = slopes_from_end[: 1 + size // 100].mean()
        on_shoulder = slopes_from_end[size // 20 : 1 + size // 6].mean()
        if in_tail < FLAT_TAIL_RATIO * on_shoulder:
            return True
    return False


class Gradients:
    """The draws' positions and gradients, ``(draw, coordinate)``. They are never copied whole.

    Attributes
    ----------
    draws
        The number of draws.
    thinned
        A slice of about `THINNED_DRAWS` of them.
    centre, spread
        Of each coordinate. They come from quantiles, since a heavy tail would make a deviation
        depend on a few draws.
    usable
        The indices of the coordinates that vary, and have no power-law tail. A run sees too little
        of such a tail for its terms to average zero.
    """

    def __init__(self, position: np.ndarray, gradient: np.ndarray) -> None:
        self.position = position
        self.gradient = gradient
        self.draws = len(position)
        self.thinned = slice(None, None, max(1, self.draws // THINNED_DRAWS))

        ordered = np.sort(position[self.thinned].T)
        quantiles = sorted_quantiles(ordered, QUANTILE_LEVELS, ordered.shape[-1])
        lowest, low, median, high, highest = quantiles
        self.centre = median
        self.spread = (high - low) / 2

        reaches_far_up = highest - median > FAR_TAIL_RATIO * (high - median)
        reaches_far_down = median - lowest > FAR_TAIL_RATIO * (median - low)
        suspects = np.flatnonzero(reaches_far_up | reaches_far_down)
        heavy_tailed = [i for i in suspects if _has_flat_tail(position[:, i], gradient[:, i])]
        self.usable = np.setdiff1d(np.flatnonzero(high > low), heavy_tailed)

    def of_samples(self, samples: np.ndarray | slice) -> "Gradients":
        """Return the gradients of some of the draws, with their own centres and spreads."""
        if isinstance(samples, slice) and samples == slice(None):
            return self
        return Gradients(self.position[samples], self.gradient[samples])

    def coordinates(self, columns: np.ndarray, samples: slice = slice(None)) -> Coordinates:
        """Return the standardised coordinates of these indices, as ``(*columns.shape, draw)``."""
        centre = self.centre[columns, None]
        spread = self.spread[columns, None]
        return Coordinates(
            position=(self.position[samples].T[columns] - centre) / spread,
            score=self.gradient[samples].T[columns] * spread,
        )


def diagonal_terms(coordinates: Coordinates) -> np.ndarray:
    """Return a term for each coordinate, from the field z along it. It captures z²."""
    return 1 + coordinates.position * coordinates.score


def quadratic_count(size: int) -> int:
    """Return how many `quadratic_terms` there are for `size` coordinates."""
    return size * (size + 1) // 2


def quadratic_terms(coordinates: Coordinates) -> np.ndarray:
    """Return a term for each pair i ≤ j of whitened coordinates.

    Its field is tᵢ along j, plus tⱼ along i. With the scores, these terms capture any quadratic of
    a normal posterior.
    """
    whitened = coordinates.whitened()
    score = whitened.score
    bounded, slope = whitened.bounded()
    *batch, size, draws = score.shape

    # The terms are many, so those of each i are written straight into their place.
    terms = np.empty((*batch, quadratic_count(size), draws))
    start = 0
    for i in range(size):
        terms_of_i = terms[..., start : start + size - i, :]
        np.multiply(bounded[..., i, None, :], score[..., i:, :], out=terms_of_i)
        terms_of_i += score[..., i, None, :] * bounded[..., i:, :]
        # The field has a divergence only where j = i.
        terms_of_i[..., 0, :] += 2 * slope[..., i, :]
        start += size - i
    return terms


def power_terms(coordinates: Coordinates, degree: int) -> np.ndarray:
    """Return a term for each coordinate, from that power of its t as a field along it."""
    bounded, slope = coordinates.bounded()
    return bounded ** (degree - 1) * (bounded * coordinates.score + degree * slope)


def monomial_count(size: int, degree: int) -> int:
    """Return how many `monomial_terms` of this degree there are for `size` coordinates."""
    return size * math.comb(size + degree - 1, degree)


def monomial_terms(coordinates: Coordinates, degree: int) -> np.ndarray:
    """Return a term for each monomial in t of this degree, as a field along each coordinate.

    The coordinates are ``(coordinate, draw)``, with no batch.
    """
    bounded, slope = coordinates.bounded()
    terms = []
    for factors in itertools.combinations_with_replacement(range(len(bounded)), degree):
        monomial = bounded[list(factors)].prod(0)
        terms_of_monomial = monomial * coordinates.score
        # The divergence, by the product rule.
        for place, coordinate in enumerate(factors):
            other_factors = list(factors[:place] + factors[place + 1 :])
            terms_of_monomial[coordinate] += slope[coordinate] * bounded[other_factors].prod(0)
        terms.append(terms_of_monomial)
    return np.concatenate(terms)
