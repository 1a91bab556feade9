"""The estimators for many categories, without a K×K matrix or a full copy of the draws.

M = S W Sᵀ/n shares its non-zero eigenvalues with G = W^½ SᵀS W^½/n, which acts on draws. One sweep
over slabs of categories multiplies G by a block of vectors, and a block Krylov method needs only a
few sweeps. The eigenvalues other than λ sum to the risk, so few are large against λ; only those
correct (λI − M)⁺ ≈ I/(λ − μ), where μ is the mean of the others.

When the risk is near one, λ is so small that sampling noise alone makes thousands of them matter.
It is then cheaper to form the n×n matrix once, in single precision, which an error bar can afford.
"""

import itertools
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from mcbhatta.core.estimator.estimators import (
    RIVAL_SHARE,
    Linearised,
    Solution,
    eigenvalue_gaps,
    tie_score,
)
from mcbhatta.core.execution.job import Job
from mcbhatta.core.execution.threads import in_order, serial_blas
from mcbhatta.core.records import joined
from mcbhatta.core.roots import BadDraw, checked_totals

DENSE_UP_TO = 400
_SLAB_VALUES = 2_000_000
# Taking μ for an eigenvalue within this share of λ of it moves error bars by about that share.
NEGLIGIBLE = 0.004
_SPARE_VECTORS = _USUAL_SWEEPS = 8
_MOST_DRAWS_SQUARED = 10_000
_CACHED_VALUES, _SLABS_A_PRODUCT = 250_000, 24


class _Slabs:
    """The roots of one vector's draws, a slab of categories at a time."""

    def __init__(self, block: np.ndarray, job: Job) -> None:
        self.block, self.job, self.sweeps = block, job, 0
        self.size = block.shape[0] * block.shape[1]
        self.scale = 1 / np.sqrt(checked_totals(block, job.normalize).ravel())
        self.dips_below_zero = block.min() < 0

    def cuts(self, values: int) -> list[slice]:
        width = max(16, values // self.size)
        return [slice(start, start + width) for start in range(0, self.block.shape[-1], width)]

    def roots(self, cut: slice) -> np.ndarray:
        return self.job.backend.slab(self.block[:, :, 0, cut], self.scale)

    def map(self, function: Callable[[slice], Any], values: int = _CACHED_VALUES) -> Iterator[Any]:
        cuts = self.cuts(values)
        with serial_blas() if self.job.threads > 1 else nullcontext():
            for done, part in enumerate(in_order(function, cuts, self.job.threads), 1):
                self.report(done / len(cuts))
                yield part
        self.sweeps += 1

    def report(self, share: float) -> None:
        """The number of sweeps is not known beforehand."""
        if self.job.report:
            self.job.report(self.sweeps + share, max(_USUAL_SWEEPS, self.sweeps + 2))

    def overlaps(self, mixtures: np.ndarray) -> np.ndarray:
        """SᵀS·mixtures: the overlap of every draw with each mixture of draws."""
        scaled = np.ascontiguousarray(mixtures.T * self.scale)

        def part(cut: slice) -> np.ndarray:
            values = self.block[:, :, 0, cut]
            if self.dips_below_zero:
                values = np.maximum(values, 0)
            roots = np.sqrt(values, dtype=float, order="C").reshape(self.size, -1)
            return scaled @ roots @ roots.T

        return (sum(self.map(part, _SLAB_VALUES)) * self.scale).T


def _scaled_residuals(
    roots: np.ndarray, mixture: np.ndarray, overlap: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """s − (s·a)a in single precision, each category over its own size; and those sizes."""
    sizes = np.maximum(roots.max(1, keepdims=True), 1e-300)
    residuals = np.multiply(roots, 1 / sizes, out=np.empty(roots.shape, np.float32))
    residuals -= (roots @ mixture[:, None] / sizes).astype(np.float32) * overlap.astype(np.float32)
    return residuals, sizes


def _whole_correction(
    slabs: _Slabs, weights: np.ndarray, value: float, mixture: np.ndarray, overlap: np.ndarray
) -> np.ndarray:
    """C, where (λI − M)⁺R = R(I + C)/λ for the residuals R."""
    from scipy.linalg import blas, inv

    gram = np.zeros((slabs.size, slabs.size), np.float32, order="F")

    def part(cut: slice) -> np.ndarray:
        residuals, sizes = _scaled_residuals(slabs.roots(cut), mixture, overlap)
        # Subnormal numbers would slow the product a hundredfold.
        return residuals * np.where(sizes > 1e-9, sizes, 0).astype(np.float32)

    cuts = slabs.cuts(_CACHED_VALUES)
    for start in range(0, len(cuts), _SLABS_A_PRODUCT):
        parts = in_order(part, cuts[start : start + _SLABS_A_PRODUCT], slabs.job.threads)
        blas.ssyrk(1, np.concatenate(list(parts)).T, 1, gram, overwrite_c=True)
        slabs.report(start / len(cuts))
    slabs.sweeps += 1
    gram += np.triu(gram, 1).T
    gram *= (-weights / value).astype(np.float32)
    # The excess over one keeps an exact tie finite.
    gram[np.diag_indices(slabs.size)] += 1 + 1e-5
    correction = inv(gram, overwrite_a=True, check_finite=False)
    correction[np.diag_indices(slabs.size)] -= 1
    return correction


class _Spectrum(NamedTuple):
    values: np.ndarray
    """Falling."""
    mixtures: np.ndarray
    """The eigenvectors, as mixtures of draws."""
    overlaps: np.ndarray
    """Of each draw with each eigenvector."""
    rest: float
    """The mean of the eigenvalues that are left out."""
    crowded: bool
    """Too many matter, so the search was cut short once the first had settled."""


def _spectrum(slabs: _Slabs, root_weights: np.ndarray) -> _Spectrum:
    size = slabs.size
    rank = min(np.count_nonzero(root_weights), slabs.block.shape[-1])
    basis = overlaps = np.empty((size, 0))
    # A fixed seed: the start only affects rounding, and results should repeat.
    fresh = np.random.default_rng(0).standard_normal((size, _SPARE_VECTORS))
    fresh[:, 0] = root_weights[:, 0]
    # The search is given a fair share of what the whole matrix would cost.
    affordable = size / 60 + size**2 / (20 * slabs.block.shape[-1]) + 4 * _SPARE_VECTORS
    crowded = False
    for sweep in itertools.count(1):
        fresh = np.linalg.qr(np.hstack([basis, fresh]))[0][:, basis.shape[1] :]
        basis = np.hstack([basis, fresh])
        overlaps = np.hstack([overlaps, slabs.overlaps(root_weights * fresh)])
        image = root_weights * overlaps
        values, rotation = np.linalg.eigh(basis.T @ image)
        values, rotation = values[::-1], rotation[:, ::-1]
        if basis.shape[1] == size:
            rest, crowded = 0.0, False
            break
        # The trace of M is one.
        rest = max(1 - values.sum(), 0) / (rank - len(values)) if rank > len(values) else 0.0
        # Sampling noise alone scatters eigenvalues up to about twice their mean, to no net effect.
        noise = min(rest, 2 * NEGLIGIBLE * values[0])
        outstanding = int((values > rest + noise + NEGLIGIBLE * values[0]).sum())
        width = 2 * outstanding + _SPARE_VECTORS - 2
        if size <= _MOST_DRAWS_SQUARED and outstanding > _SPARE_VECTORS:
            crowded |= len(values) + width > affordable
        watched = rotation[:, : _SPARE_VECTORS if crowded else width]
        fresh = image @ watched - basis @ watched * values[: watched.shape[1]]
        errors = np.linalg.norm(fresh, axis=0) / values[0]
        if errors[0] < 1e-11 and (crowded or errors.max() < NEGLIGIBLE / 8) and sweep >= 3:
            break
    kept = max(int((values > rest + NEGLIGIBLE / 8 * values[0]).sum()), 1)
    rotation = rotation[:, :kept] / np.sqrt(values[:kept])
    mixtures = root_weights * (basis @ rotation)
    return _Spectrum(values[:kept], mixtures, overlaps @ rotation, rest, crowded)


def _linearise_one(block: np.ndarray, job: Job, keep: Callable[[np.ndarray], Any]) -> Linearised:
    slabs = _Slabs(block, job)
    weights = (np.ones(slabs.size) if job.weights is None else job.weights)[:, None] / slabs.size
    if not job.loss.by_eigenvector:
        overlaps = slabs.overlaps(weights)
        values = np.sqrt(weights.T @ overlaps)[0]
        mixtures, overlaps, rest, crowded = weights / values, overlaps / values, 0.0, False
    else:
        values, mixtures, overlaps, rest, crowded = _spectrum(slabs, np.sqrt(weights))
        mixtures[:, 0], overlaps[:, 0] = np.abs(mixtures[:, 0]), np.abs(overlaps[:, 0])
    overlap = np.ascontiguousarray(overlaps[:, 0])
    gains = (values[1:] - rest) / eigenvalue_gaps(values[:1], values[None, 1:])[0]
    pulls = gains[:, None] * overlaps[:, 1:].T * overlap

    if crowded:
        whole = _whole_correction(slabs, weights, values[0], mixtures[:, 0], overlap)

    def run(cut: slice) -> tuple[np.ndarray, Any, np.ndarray]:
        roots = slabs.roots(cut)[None]
        vectors = roots[0] @ mixtures
        if crowded:
            residuals, sizes = _scaled_residuals(roots[0], mixtures[:, 0], overlap)
        direction = np.ascontiguousarray(vectors[None, :, 0])
        distance = job.backend.residuals(roots, direction, overlap[None], job.loss.by_eigenvector)
        if crowded:
            residuals = residuals @ whole
            residuals *= overlap.astype(np.float32)
            roots += residuals * sizes
        elif len(pulls):
            roots += vectors[:, 1:] @ pulls
        roots *= 1 / (values[0] if crowded else values[0] - rest)
        return vectors, keep(roots), distance

    distance = np.zeros((1, slabs.size))
    vector_parts, kept_parts = [], []
    for vectors, kept, part in slabs.map(run, _SLAB_VALUES if crowded else _CACHED_VALUES):
        vector_parts.append(vectors)
        kept_parts.append(kept)
        distance += part
    vectors = np.concatenate(vector_parts)[None]
    tie = np.full(1, np.inf)
    if len(values) > 1 and values[1] > RIVAL_SHARE * values[0]:
        pair = overlaps.T[None, :2]
        tie = tie_score(pair[:, :, None] * pair[:, None], job)
    solution = Solution(vectors[..., 0], values[:1], vectors[..., :0:-1], values[None, :0:-1])
    losses = job.loss.of_distance(distance, overlap)
    return Linearised(solution, joined(kept_parts, 1), losses, tie)


def linearise(block: np.ndarray, job: Job, keep: Callable[[np.ndarray], Any]) -> Linearised:
    """As `estimators.linearise`, storing only ``keep(influence)`` of each slab of categories."""
    fits = []
    for vector in range(block.shape[2]):
        try:
            fits.append(_linearise_one(block[:, :, vector, None], job, keep))
        except BadDraw as bad:
            raise bad.shifted((vector,)) from None
    if len(fits) == 1:
        return fits[0]
    rank = max(fit.solution.rivals.shape[-1] for fit in fits)

    def padded(array: np.ndarray) -> np.ndarray:
        return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(rank - array.shape[-1], 0)])

    def even(fit: Linearised) -> Linearised:
        rivals, values = padded(fit.solution.rivals), padded(fit.solution.rival_values)
        return fit._replace(solution=fit.solution._replace(rivals=rivals, rival_values=values))

    return joined([even(fit) for fit in fits], 0)
