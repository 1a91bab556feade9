"""Control variates: terms of known mean zero, and what a regression on them leaves of a series.

The first half makes the terms from each draw's position and gradient. The second half is the
regression.

The draws are cut into four *folds*, and each is predicted by a regression on the other three. So
the correction has no bias from overfitting, and terms are chosen on draws that they have not seen.

More terms predict more, but take more draws to fit. So they come in *sets*, from the simplest on.
A regression is tried on the first set, on the first two, and so on, and each vector keeps the
residuals that vary least. There are two stages:

1. the *shared* terms, of all coordinates, which serve every vector;
2. if the coordinates are too many for the terms of all their pairs, each vector's *own* terms, of
   the few coordinates that are most correlated with it.

``docs/method.md`` has a table of the sets.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mcbhatta.core.mcse.series import sorted_quantiles

# --- The terms ---
# For a smooth field g, div g + g·∇log π has mean zero. That is Stein's identity, as the R package
# ZVCV uses it, after Mira et al. 2013, doi:10.1007/s11222-012-9344-6. So each field gives one term.
# The *score* is the gradient of log π, and is itself the term of a constant field.
#
# Most fields here are polynomials in t = tanh(z/4), where z is a standardised coordinate. That is
# nearly proportional to z in the bulk, and bounded in a heavy tail. Terms are ``(..., term,
# sample)``.

# In widths from the centre: where the bulk ends, and the fields begin to level off.
REACH = 4

# Whitening takes a direction to have at least this variance, so that it never divides by zero.
LEAST_WHITENED_VARIANCE = 1e-10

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
    """Some coordinates of the draws, ``(..., coordinate, sample)``.

    Each is centred, and has a width of about one.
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
        deviations = np.sqrt(np.maximum(variances, LEAST_WHITENED_VARIANCE))[..., None, :]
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

    Both arrays are one coordinate's, ``(sample,)``. The shoulder is from 5% to 1/6 of the draws.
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
    """The draws' positions and gradients, ``(sample, coordinate)``. They are never copied whole.

    Attributes
    ----------
    draws
        The number of draws.
    thinned
        A slice of about `THINNED_DRAWS` of them.
    centre, width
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
        self.width = (high - low) / 2

        reaches_far_up = highest - median > FAR_TAIL_RATIO * (high - median)
        reaches_far_down = median - lowest > FAR_TAIL_RATIO * (median - low)
        suspects = np.flatnonzero(reaches_far_up | reaches_far_down)
        heavy_tailed = [i for i in suspects if _has_flat_tail(position[:, i], gradient[:, i])]
        self.usable = np.setdiff1d(np.flatnonzero(high > low), heavy_tailed)

    def of_samples(self, samples: np.ndarray | slice) -> "Gradients":
        """Return the gradients of some of the draws, with their own centres and widths."""
        if isinstance(samples, slice) and samples == slice(None):
            return self
        return Gradients(self.position[samples], self.gradient[samples])

    def coordinates(self, columns: np.ndarray, samples: slice = slice(None)) -> Coordinates:
        """Return the standardised coordinates of these indices, as ``(*columns.shape, sample)``."""
        centre = self.centre[columns, None]
        width = self.width[columns, None]
        return Coordinates(
            position=(self.position[samples].T[columns] - centre) / width,
            score=self.gradient[samples].T[columns] * width,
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

    The coordinates are ``(coordinate, sample)``, with no batch.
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


# --- The regression ---

# More folds would fit each regression on more draws, and take a factorisation each.
FOLDS = 4

# More shared terms than this cost more time than the sampling did.
MOST_TERMS = 1000

# Their number times that of the draws is at most this, which bounds the memory at 400 MB.
MOST_TERM_VALUES = 50_000_000

# A set is tried only if there are this many draws for each term. With fewer, the noise of the fit
# takes back much of what the terms gain.
DRAWS_PER_TERM = 4

# The same for the quadratic set, which is all that a normal posterior needs, and is tried sooner.
DRAWS_PER_QUADRATIC_TERM = 3

# Monomials multiply with the degree, so they are added only up to this many terms in all ...
MOST_TERMS_WITH_MONOMIALS = 250

# ... and up to this degree. Both limits trade time against the gain on small, smooth models.
HIGHEST_DEGREE = 4

# Without room for the monomials of the first of these degrees, each coordinate gets these powers.
FALLBACK_DEGREES = (2, 3)

# A vector's own terms use two coordinates for each of its rows but one, and at least this many.
FEWEST_OWN_COORDINATES = 4

# They use at most this many, since the terms, and so the time, grow as the square of that number.
MOST_OWN_COORDINATES = 8

# For the same reason, c coordinates are used only with this many times c² draws.
DRAWS_PER_SQUARED_COORDINATE = 8

# A vector's own terms are many times its size, so we correct only this many vectors at a time.
VECTORS_PER_BATCH = 8

# Terms may repeat each other, so the diagonal of their Gram matrix is raised by this share ...
RELATIVE_RIDGE = 1e-9

# ... and by this much, for a term that is zero throughout.
ABSOLUTE_RIDGE = 1e-100

# The variance of a standardised series is taken to be at least this, so that it has a logarithm.
LEAST_VARIANCE = 1e-30


def _inverse_cholesky(gram: np.ndarray) -> np.ndarray:
    """Return the lower triangular L⁻¹ of each matrix ``(..., term, term)``, where gram = L Lᵀ."""
    # SciPy's linear algebra is slow to import, and only traces with gradients need it.
    from scipy.linalg.lapack import dtrtri

    factors = np.linalg.cholesky(gram)
    for index in np.ndindex(factors.shape[:-2]):
        # The transpose is in Fortran's order, as LAPACK wants it.
        inverse, _ = dtrtri(factors[index].T, lower=False)
        factors[index] = inverse.T
    return factors


class _NestedRegression:
    """Least squares on a constant and the first set of terms, on the first two sets, and so on.

    Each set is ``(term, sample)`` if all vectors share it, or else ``(vector, term, sample)``.

    With terms H and the Gram matrix H Hᵀ = L Lᵀ, the slopes of a series y are y Hᵀ L⁻ᵀ L⁻¹. The
    leading block of L⁻¹ is the L⁻¹ of the leading terms, so one factorisation serves all the sets.
    """

    def __init__(self, sets: Sequence[np.ndarray]) -> None:
        constant = np.ones_like(sets[0][..., :1, :])
        self.terms = np.concatenate([constant, *sets], -2)
        self.set_ends = 1 + np.cumsum([terms.shape[-2] for terms in sets])
        draws = self.terms.shape[-1]
        self.folds = [slice(i * draws // FOLDS, (i + 1) * draws // FOLDS) for i in range(FOLDS)]

        fold_grams = self._products_by_fold(self.terms)
        whole_gram = sum(fold_grams)
        # This is a view, so the ridge goes into the matrix.
        diagonal = np.einsum("...ii->...i", whole_gram)
        diagonal *= 1 + RELATIVE_RIDGE
        diagonal += ABSOLUTE_RIDGE
        # For each fold, L⁻¹ of all the other folds.
        self.inverse_factors = [_inverse_cholesky(whole_gram - gram) for gram in fold_grams]

    def _products_by_fold(self, rows: np.ndarray) -> list[np.ndarray]:
        """Return each fold's y Hᵀ, ``(..., row, term)``, for series y, ``(..., row, sample)``."""
        return [rows[..., fold] @ self.terms[..., fold].mT for fold in self.folds]

    def _projections(self, rows: np.ndarray) -> list[np.ndarray]:
        """Return, for each fold, y Hᵀ L⁻ᵀ of all the other folds, as ``(..., row, term)``."""
        fold_products = self._products_by_fold(rows)
        whole_product = sum(fold_products)
        return [
            (whole_product - product) @ inverse_factor.mT
            for product, inverse_factor in zip(fold_products, self.inverse_factors, strict=True)
        ]

    def residuals(self, series: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the residuals of `series`, ``(vector, row, sample)``, as each set joins in turn."""
        # With shared terms, the rows of all vectors go into one matrix product.
        rows = series.reshape(*self.terms.shape[:-2], -1, series.shape[-1])
        projections = self._projections(rows)
        for end in self.set_ends:
            residuals = np.empty(rows.shape)
            for i, fold in enumerate(self.folds):
                # The constant, term 0, was fitted. It is not taken away, as its mean is not zero.
                slopes = projections[i][..., :end] @ self.inverse_factors[i][..., :end, 1:end]
                terms = self.terms[..., 1:end, fold]
                np.subtract(rows[..., fold], slopes @ terms, out=residuals[..., fold])
            yield residuals.reshape(series.shape)


class _SharedSets(NamedTuple):
    """The sets of terms that all vectors share, from the simplest on."""

    sets: list[np.ndarray]
    has_pairs: bool
    """They include the quadratic terms of all pairs of coordinates."""


def _shared_sets(gradients: Gradients) -> _SharedSets:
    """Return as many sets of shared terms, each ``(term, sample)``, as the draws can fit."""
    size = len(gradients.usable)
    draws = gradients.draws
    most_terms = min(MOST_TERMS, MOST_TERM_VALUES // draws)
    if size == 0 or size > min(most_terms, draws // DRAWS_PER_TERM):
        return _SharedSets([], has_pairs=False)

    coordinates = gradients.coordinates(gradients.usable)
    sets = [coordinates.score]
    count = 2 * size
    if count > most_terms:
        return _SharedSets(sets, has_pairs=False)
    sets.append(diagonal_terms(coordinates))

    count += quadratic_count(size)
    fallback_count = len(FALLBACK_DEGREES) * size
    if count + fallback_count > min(most_terms, draws // DRAWS_PER_QUADRATIC_TERM):
        return _SharedSets(sets, has_pairs=False)
    sets.append(quadratic_terms(coordinates))

    room = min(most_terms, MOST_TERMS_WITH_MONOMIALS, draws // DRAWS_PER_TERM) - count
    sets += _higher_sets(coordinates, room)
    return _SharedSets(sets, has_pairs=True)


def _higher_sets(coordinates: Coordinates, room: int) -> list[np.ndarray]:
    """Return a set of monomials for each degree, while they have at most `room` terms in all."""
    size = len(coordinates.position)
    sets = []
    for degree in range(1, HIGHEST_DEGREE + 1):
        room -= monomial_count(size, degree)
        if room < 0:
            break
        sets.append(monomial_terms(coordinates, degree))

    degree_reached = len(sets)
    if degree_reached < min(FALLBACK_DEGREES):
        powers = [power_terms(coordinates, degree) for degree in FALLBACK_DEGREES]
        sets.append(np.concatenate(powers))
    return sets


def _log_variance(series: np.ndarray) -> np.ndarray:
    """Return, for each vector, the sum of its rows' log variances, from ``(vector, row, sample)``.

    The series are not copied to be centred, which is safe as their means are not far from zero.
    """
    mean_squares = np.einsum("...n,...n->...", series, series) / series.shape[-1]
    variances = np.maximum(mean_squares - series.mean(-1) ** 2, LEAST_VARIANCE)
    return np.log(variances).sum(1)


def _least_varying(series: np.ndarray, candidates: Iterator[np.ndarray]) -> np.ndarray:
    """Return, for each vector, whichever of `series` and the `candidates` varies least.

    All are ``(vector, row, sample)``. The candidates are overwritten, which saves a copy of each.
    """
    best = series
    least_log_variance = _log_variance(series)
    for candidate in candidates:
        log_variance = _log_variance(candidate)
        # A candidate that is NaN is not better, and `fmin` passes over it.
        is_better = log_variance < least_log_variance
        candidate[~is_better] = best[~is_better]
        best = candidate
        least_log_variance = np.fmin(log_variance, least_log_variance)
    return best


class _OwnTerms:
    """The terms that each vector gets from the few coordinates that are most correlated with it."""

    def __init__(self, gradients: Gradients) -> None:
        self.gradients = gradients
        position = gradients.coordinates(gradients.usable, gradients.thinned).position
        centred = position - position.mean(1, keepdims=True)
        centred /= position.std(1, keepdims=True)
        # As ``(thinned sample, coordinate)``. Single precision is enough to rank correlations.
        self.standard_position = centred.T.astype(np.float32)

    def _closest_coordinates(self, series: np.ndarray) -> np.ndarray:
        """Return the indices, ``(vector, coordinate)``, of those that some row follows most."""
        vectors, rows, draws = series.shape
        usable = self.gradients.usable
        thinned = series[..., self.gradients.thinned].reshape(vectors * rows, -1).astype(np.float32)
        products = np.abs(thinned @ self.standard_position).reshape(vectors, rows, -1)
        closeness = products.max(1)

        wanted = max(2 * (rows - 1), FEWEST_OWN_COORDINATES)
        affordable = int(np.sqrt(draws / DRAWS_PER_SQUARED_COORDINATE))
        count = min(wanted, MOST_OWN_COORDINATES, affordable, len(usable))
        closest = np.argpartition(-closeness, count - 1)[:, :count]
        return usable[np.sort(closest)]

    def _regression(self, series: np.ndarray) -> _NestedRegression:
        """Return the regression on each vector's own terms."""
        coordinates = self.gradients.coordinates(self._closest_coordinates(series))
        return _NestedRegression([coordinates.score, quadratic_terms(coordinates)])

    def residuals(self, series: np.ndarray, shared_residuals: np.ndarray) -> np.ndarray:
        """Return what these terms leave of the residuals that the shared terms left of `series`."""
        batches = []
        for start in range(0, len(series), VECTORS_PER_BATCH):
            batch = slice(start, start + VECTORS_PER_BATCH)
            candidates = self._regression(series[batch]).residuals(shared_residuals[batch])
            batches.append(_least_varying(shared_residuals[batch], candidates))
        return np.concatenate(batches)


class ControlVariates:
    """The control variates of one run of draws."""

    def __init__(self, gradients: Gradients, *, allow_own_terms: bool) -> None:
        """Fit what does not depend on the series. Own terms cost time for every vector."""
        shared = _shared_sets(gradients)
        self.shared_regression = _NestedRegression(shared.sets) if shared.sets else None
        needs_own_terms = len(gradients.usable) > 0 and not shared.has_pairs
        self.own_terms = _OwnTerms(gradients) if allow_own_terms and needs_own_terms else None

    def residuals(self, series: np.ndarray) -> np.ndarray:
        """Return the residuals of standardised series, ``(vector, row, sample)``.

        All rows of a vector use the same terms, which keeps any linear relation among them.
        """
        residuals = series
        if self.shared_regression is not None:
            residuals = _least_varying(series, self.shared_regression.residuals(series))
        if self.own_terms is not None:
            residuals = self.own_terms.residuals(series, residuals)
        return residuals
