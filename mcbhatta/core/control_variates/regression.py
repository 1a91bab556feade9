"""Control variates: take from a series the part that series of known mean zero can predict.

The draws are cut into four runs, and each is predicted by a regression on the other three. So the
correction has no bias from overfitting, and a set of terms is chosen on draws that it has not seen.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from mcbhatta.core.control_variates import stein
from mcbhatta.core.control_variates.stein import Gradients

_FOLDS = 4
# The terms that all vectors share. More cost more time than the sampling did.
_MOST_TERMS, _MOST_VALUES = 1000, 50_000_000
_MOST_WITH_MONOMIALS, _HIGHEST_DEGREE = 250, 4
_MOST_NEAR, _VECTORS = 8, 8
_RIDGE = 1e-9


def _folds(draws: int) -> list[slice]:
    return [slice(i * draws // _FOLDS, (i + 1) * draws // _FOLDS) for i in range(_FOLDS)]


def _variances(series: np.ndarray) -> np.ndarray:
    """For series whose mean is not far from zero."""
    squares = np.einsum("...n,...n->...", series, series) / series.shape[-1]
    return np.maximum(squares - series.mean(-1) ** 2, 1e-30)


class _Regression:
    """On nested sets of terms, ``(..., term, draw)``: each is the one before, and some more."""

    def __init__(self, sets: Sequence[np.ndarray]) -> None:
        self.terms = np.concatenate([np.ones_like(sets[0][..., :1, :]), *sets], -2)
        self.ends = 1 + np.cumsum([terms.shape[-2] for terms in sets])
        self.folds = _folds(self.terms.shape[-1])
        grams = [self.terms[..., fold] @ self.terms[..., fold].mT for fold in self.folds]
        whole = sum(grams)
        sizes = np.einsum("...ii->...i", whole)
        sizes *= 1 + _RIDGE
        sizes += 1e-100
        # The leading block of an inverse Cholesky factor is that of the smaller set.
        self.factors = [_inverse_factor(whole - gram) for gram in grams]

    def residuals(self, series: np.ndarray) -> Iterator[np.ndarray]:
        """For each set in turn."""
        rows = series.reshape(*self.terms.shape[:-2], -1, series.shape[-1])
        crossed = [rows[..., fold] @ self.terms[..., fold].mT for fold in self.folds]
        whole = sum(crossed)
        fits = [(whole - held) @ it.mT for held, it in zip(crossed, self.factors, strict=True)]
        for end in self.ends:
            left = np.empty(rows.shape)
            for fold, fit, factor in zip(self.folds, fits, self.factors, strict=True):
                # The constant was fitted, but is not taken away.
                slopes = fit[..., :end] @ factor[..., :end, 1:end]
                np.subtract(rows[..., fold], slopes @ self.terms[..., 1:end, fold], left[..., fold])
            yield left.reshape(series.shape)


def _inverse_factor(gram: np.ndarray) -> np.ndarray:
    from scipy.linalg.lapack import dtrtri

    factor = np.linalg.cholesky(gram)
    for index in np.ndindex(factor.shape[:-2]):
        factor[index] = dtrtri(factor[index].T, lower=False)[0].T
    return factor


def _shared_sets(gradients: Gradients) -> list[np.ndarray]:
    """As many as the draws can fit, from the simplest on."""
    size, draws = len(gradients.usable), gradients.draws
    most = min(_MOST_TERMS, _MOST_VALUES // draws)
    if not 0 < size <= min(most, draws // 4):
        return []
    at = gradients.at(gradients.usable)
    if 2 * size > most:
        return [at.score]
    sets, count = [at.score, stein.diagonal(at)], size * (size + 5) // 2
    if count + 2 * size > min(most, draws // 3):
        return sets
    sets.append(stein.quadratic(at))
    for degree in range(1, _HIGHEST_DEGREE + 1):
        count += stein.monomial_count(size, degree)
        if count > min(most, _MOST_WITH_MONOMIALS, draws // 4):
            if degree <= 2:
                sets.append(np.concatenate([stein.powers(at, 2), stein.powers(at, 3)]))
            break
        sets.append(stein.monomials(at, degree))
    return sets


def _best(plain: np.ndarray, candidates: Iterator[np.ndarray]) -> np.ndarray:
    """For each vector, the one with the least variance, in the geometric mean over its rows."""
    best, least = plain, np.log(_variances(plain)).sum(1)
    for candidate in candidates:
        score = np.log(_variances(candidate)).sum(1)
        worse = ~(score < least)
        candidate[worse] = best[worse]
        best, least = candidate, np.fmin(score, least)
    return best


class Controls:
    """The control variates of one run of draws."""

    def __init__(self, gradients: Gradients, by_vector: bool = True) -> None:
        """Without `by_vector`, only the terms that all vectors share are tried."""
        sets, usable = _shared_sets(gradients), gradients.usable
        self.shared = _Regression(sets) if sets else None
        # With too many coordinates for all their pairs, each vector gets the pairs of a few.
        self.gradients = gradients if by_vector and len(sets) < 3 and len(usable) else None
        if self.gradients:
            some = gradients.at(usable, gradients.thinned).position
            self.screen = ((some - some.mean(1, keepdims=True)) / some.std(1, keepdims=True)).T
            self.screen = self.screen.astype(np.float32)

    def _near(self, series: np.ndarray, gradients: Gradients) -> _Regression:
        """On the coordinates that are most correlated with each vector."""
        (vectors, rows, draws), usable = series.shape, gradients.usable
        some = series[..., gradients.thinned].reshape(vectors * rows, -1).astype(np.float32)
        strength = np.abs(some @ self.screen).reshape(vectors, rows, -1).max(1)
        count = min(_MOST_NEAR, 2 * max(rows - 1, 2), len(usable), int(np.sqrt(draws / 8)))
        near = gradients.at(usable[np.sort(np.argpartition(-strength, count - 1)[:, :count])])
        return _Regression([near.score, stein.quadratic(near)])

    def residuals(self, series: np.ndarray) -> np.ndarray:
        """Of standardised series, ``(vector, row, draw)``. A vector's rows use the same terms."""
        left = _best(series, self.shared.residuals(series)) if self.shared else series
        if self.gradients is None:
            return left
        # The terms of a vector are many times its size, so a few vectors are taken at a time.
        cuts = [slice(start, start + _VECTORS) for start in range(0, len(series), _VECTORS)]
        return np.concatenate(
            [
                _best(left[cut], self._near(series[cut], self.gradients).residuals(left[cut]))
                for cut in cuts
            ]
        )
