"""The estimators for many categories, without a K×K matrix or a full copy of the draws.

M = S W Sᵀ/n shares its non-zero eigenvalues with G = W^½ SᵀS W^½/n, which acts on draws. One sweep
over slabs of categories multiplies G by a block of vectors, and a block Krylov method needs only a
few sweeps. The eigenvalues other than λ sum to the risk, so few are large against λ; only those
correct (λI − M)⁺ ≈ I/(λ − μ), where μ is the mean of the others.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcbhatta.core.estimators import (
    RIVAL_SHARE,
    Linearised,
    Solution,
    eigenvalue_gaps,
    linear_losses,
    tie_score,
)
from mcbhatta.core.job import Job
from mcbhatta.core.losses import LINEAR
from mcbhatta.core.roots import BadDraw, checked_totals
from mcbhatta.core.threads import in_order

DENSE_UP_TO = 400
_SLAB_VALUES = 2_000_000
# Taking μ for an eigenvalue within this share of λ of it moves error bars by about that share.
NEGLIGIBLE = 0.004
_SPARE_VECTORS = 8


class _Slabs:
    """The roots of one vector's draws, a slab of categories at a time."""

    def __init__(self, block: np.ndarray, job: Job) -> None:
        self.block, self.job = block, job
        self.size = block.shape[0] * block.shape[1]
        self.scale = 1 / np.sqrt(checked_totals(block, job.normalize).ravel())
        self.dips_below_zero = block.min() < 0
        width = max(16, _SLAB_VALUES // self.size)
        self.cuts = [slice(start, start + width) for start in range(0, block.shape[-1], width)]

    def unscaled(self, cut: slice) -> np.ndarray:
        values = self.block[:, :, 0, cut]
        if self.dips_below_zero:
            values = np.maximum(values, 0)
        return np.sqrt(values, dtype=float, order="C").reshape(self.size, -1)

    def overlaps(self, mixtures: np.ndarray) -> np.ndarray:
        """SᵀS·mixtures: the overlap of every draw with each mixture of draws."""
        scaled = mixtures * self.scale[:, None]
        total = np.zeros_like(scaled)
        # BLAS brings its own threads.
        for cut in self.cuts:
            roots = self.unscaled(cut)
            total += roots @ (roots.T @ scaled)
        return total * self.scale[:, None]


class _Spectrum(NamedTuple):
    values: np.ndarray
    """Falling."""
    mixtures: np.ndarray
    """The eigenvectors, as mixtures of draws."""
    overlaps: np.ndarray
    """Of each draw with each eigenvector."""
    rest: float
    """The mean of the eigenvalues that are left out."""


def _spectrum(slabs: _Slabs, root_weights: np.ndarray) -> _Spectrum:
    size = slabs.size
    rank = min(np.count_nonzero(root_weights), slabs.block.shape[-1])
    basis = overlaps = np.empty((size, 0))
    # A fixed seed: the start only affects rounding, and results should repeat.
    fresh = np.random.default_rng(0).standard_normal((size, _SPARE_VECTORS))
    fresh[:, 0] = root_weights[:, 0]
    for sweep in itertools.count(1):
        fresh = np.linalg.qr(np.hstack([basis, fresh]))[0][:, basis.shape[1] :]
        basis = np.hstack([basis, fresh])
        overlaps = np.hstack([overlaps, slabs.overlaps(root_weights * fresh)])
        image = root_weights * overlaps
        values, rotation = np.linalg.eigh(basis.T @ image)
        values, rotation = values[::-1], rotation[:, ::-1]
        if basis.shape[1] == size:
            rest = 0.0
            break
        # The trace of M is one.
        rest = max(1 - values.sum(), 0) / (rank - len(values)) if rank > len(values) else 0.0
        # Sampling noise alone scatters eigenvalues up to about twice their mean, to no net effect.
        noise = min(rest, 2 * NEGLIGIBLE * values[0])
        outstanding = int((values > rest + noise + NEGLIGIBLE * values[0]).sum())
        watched = rotation[:, : 2 * outstanding + _SPARE_VECTORS - 2]
        fresh = image @ watched - basis @ watched * values[: watched.shape[1]]
        errors = np.linalg.norm(fresh, axis=0) / values[0]
        if errors[0] < 1e-11 and errors.max() < NEGLIGIBLE / 8 and sweep >= 3:
            break
    kept = max(int((values > rest + NEGLIGIBLE / 8 * values[0]).sum()), 1)
    rotation = rotation[:, :kept] / np.sqrt(values[:kept])
    return _Spectrum(values[:kept], root_weights * (basis @ rotation), overlaps @ rotation, rest)


def _linearise_one(
    block: np.ndarray, job: Job, keep: Callable[[np.ndarray], np.ndarray]
) -> Linearised:
    slabs = _Slabs(block, job)
    weights = (np.ones(slabs.size) if job.weights is None else job.weights)[:, None] / slabs.size
    if job.loss == LINEAR:
        overlaps = slabs.overlaps(weights)
        values = np.sqrt(weights.T @ overlaps)[0]
        mixtures, overlaps, rest = weights / values, overlaps / values, 0.0
    else:
        values, mixtures, overlaps, rest = _spectrum(slabs, np.sqrt(weights))
        mixtures[:, 0], overlaps[:, 0] = np.abs(mixtures[:, 0]), np.abs(overlaps[:, 0])
    overlap = np.ascontiguousarray(overlaps[:, 0])
    gains = (values[1:] - rest) / eigenvalue_gaps(values[:1], values[None, 1:])[0]
    pulls = gains[:, None] * overlaps[:, 1:].T * overlap

    def run(cut: slice) -> tuple[np.ndarray, ...]:
        roots = np.multiply(slabs.unscaled(cut).T, slabs.scale, order="C")[None]
        vectors = roots[0] @ mixtures
        direction = np.ascontiguousarray(vectors[None, :, 0])
        distance = job.backend.residuals(roots, direction, overlap[None], job.loss != LINEAR)
        if len(pulls):
            roots += job.backend.product(vectors[None, :, 1:], pulls[None])
        roots *= 1 / (values[0] - rest)
        return vectors, keep(roots), distance

    distance = np.zeros((1, slabs.size))
    vector_parts, kept_parts = [], []
    for vectors, kept, part in in_order(run, slabs.cuts, job.threads):
        vector_parts.append(vectors)
        kept_parts.append(kept)
        distance += part
    vectors = np.concatenate(vector_parts)[None]
    tie = np.full(1, np.inf)
    if len(values) > 1 and values[1] > RIVAL_SHARE * values[0]:
        pair = overlaps.T[None, :2]
        tie = tie_score(pair[:, :, None] * pair[:, None], job)
    solution = Solution(vectors[..., 0], values[:1], vectors[..., :0:-1], values[None, :0:-1])
    losses = linear_losses(distance, overlap) if job.loss == LINEAR else distance
    return Linearised(solution, np.concatenate(kept_parts, axis=1), losses, tie)


def linearise(block: np.ndarray, job: Job, keep: Callable[[np.ndarray], np.ndarray]) -> Linearised:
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

    solutions = [(*fit.solution[:2], *map(padded, fit.solution[2:])) for fit in fits]
    solution = Solution(*map(np.concatenate, zip(*solutions, strict=True)))
    return Linearised(solution, *map(np.concatenate, zip(*(fit[1:] for fit in fits), strict=True)))
