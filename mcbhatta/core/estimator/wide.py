"""The estimators for many categories, without a K×K matrix or a full copy of the draws.

Let S be the K×n matrix of one vector's roots, and W the diagonal matrix of the draws' weights over
n. S is never held whole. A *slab* is a few of its rows, and a *sweep* goes once through all slabs.
For either loss the direction is a combination S·c of the draws, so we look for its n
*coefficients* c. There are two steps.

1. **The spectrum.** For 1−B, c is proportional to the weights. For 1−B², M = S W Sᵀ shares its
   non-zero eigenvalues with the n×n matrix G = W^½ SᵀS W^½. One sweep multiplies G by several
   vectors, and a block Krylov method needs only a few sweeps.
2. **The influence.** A last sweep gives each slab's part of the direction and of the influence,
   which needs the response (λI − M)⁺. The eigenvalues other than λ sum to the risk, so few are
   large against λ. Only those correct (λI − M)⁺ ≈ I/(λ − μ), where μ is the mean of the others.

When the risk is near one, λ is so small that sampling noise alone makes thousands of eigenvalues
matter, and the spectrum is *crowded*. It is then cheaper to form an n×n matrix once, in single
precision, which an error bar can afford.
"""

import itertools
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from mcbhatta.core.estimator.error_bars import RIVAL_SHARE, Linearised, gap_over_error
from mcbhatta.core.execution.job import Job
from mcbhatta.core.execution.parallel import in_order, serial_blas
from mcbhatta.core.losses import Loss, PaperLoss, Solution, eigenvalue_gaps
from mcbhatta.core.records import joined
from mcbhatta.core.roots import TINY, BadDraw, checked_totals

# Up to this many categories we form M and decompose it, at a cost that grows as K³.
# benchmarks/speed_estimate.py times this route, and compares its bars with the dense ones. Draws
# of α have a route of their own, and another limit, in `conditional.collapsed`.
DENSE_UP_TO = 400

# The values in a slab that feeds matrix products. Larger slabs suit BLAS, and cost memory on
# each thread.
_SLAB_VALUES = 2_000_000

# The values in a slab that is passed over several times, and so should stay in cache.
_CACHED_VALUES = 250_000

# A slab has at least this many categories, since reading fewer from each draw wastes cache lines.
_NARROWEST_SLAB = 16

# The number of sweeps is not known beforehand, so the progress bar assumes this many.
_USUAL_SWEEPS = 8

# Taking μ for an eigenvalue within this share of λ of it moves error bars by about that share.
NEGLIGIBLE = 0.004

# The rivals are found, and kept, down to this share of λ. It leaves a margin below `NEGLIGIBLE`.
_RIVAL_TOLERANCE = NEGLIGIBLE / 8

# The top eigenvector is the estimate itself, so it is found to this share of λ.
_TOP_TOLERANCE = 1e-11

# The search starts from this many vectors, and keeps about as many beyond those that it needs.
# More would make each sweep dearer, and the sweeps fewer.
_SPARE_VECTORS = 8

# A random start needs some sweeps before a rival shows in it.
_FEWEST_SWEEPS = 3

# The most samples for which an n×n matrix is formed. It then takes 400 MB.
_MOST_SAMPLES_FOR_MATRIX = 10_000

# That matrix is built from this many slabs at a time. Each update passes over all of it, so more
# slabs save time, and cost memory.
_SLABS_PER_UPDATE = 24

# Smaller roots are left out of that matrix. Their products would be subnormal numbers, which slow
# the update a hundredfold.
_SMALLEST_ROOT_IN_MATRIX = 1e-9

# Added to that matrix's diagonal, to keep its inverse finite at an exact tie.
_RIDGE = 1e-5


def is_suitable(categories: int, loss: Loss) -> bool:
    """Return whether this route should be taken. It knows only the paper's two losses."""
    return categories > DENSE_UP_TO and isinstance(loss, PaperLoss)


def linearise(block: np.ndarray, job: Job, keep: Callable[[np.ndarray], Any]) -> Linearised:
    """Return the estimate and its series for a block, ``(chain, draw, vector, category)``.

    `keep` takes the influence of one slab, ``(1, category, sample)``, and returns the record that
    is stored in its place.
    """
    fits = []
    for vector in range(block.shape[2]):
        try:
            slabs = _Slabs(block[:, :, vector, None], job)
        except BadDraw as bad:
            raise bad.shifted((vector,)) from None
        fits.append(_linearise_vector(slabs, job, keep))
    if len(fits) == 1:
        return fits[0]
    most_rivals = max(fit.solution.rivals.shape[-1] for fit in fits)
    return joined([_with_padded_rivals(fit, most_rivals) for fit in fits], 0)


def _with_padded_rivals(fit: Linearised, count: int) -> Linearised:
    """Return a fit with `count` rivals, of which the first and smallest are zeros."""
    solution = fit.solution
    padding = (count - solution.rivals.shape[-1], 0)
    padded = solution._replace(
        rivals=np.pad(solution.rivals, [(0, 0), (0, 0), padding]),
        rival_values=np.pad(solution.rival_values, [(0, 0), padding]),
    )
    return fit._replace(solution=padded)


class _Slabs:
    """The matrix S of one vector, formed a slab at a time from ``(chain, draw, 1, category)``.

    The draws are checked when it is made.
    """

    def __init__(self, block: np.ndarray, job: Job) -> None:
        self.block = block
        self.job = job
        self.samples = block.shape[0] * block.shape[1]
        self.categories = block.shape[-1]
        # The factor that gives each draw's roots a length of one.
        self.scale = 1 / np.sqrt(checked_totals(block, job.normalize).ravel())
        self.dips_below_zero = block.min() < 0
        self.sweeps_done = 0

    def cuts(self, slab_values: int) -> list[slice]:
        """Return the categories of each slab, for slabs of about this many values."""
        width = max(_NARROWEST_SLAB, slab_values // self.samples)
        return [slice(start, start + width) for start in range(0, self.categories, width)]

    def roots(self, cut: slice) -> np.ndarray:
        """Return one slab as a new array, ``(category, sample)``."""
        return self.job.backend.slab(self.block[:, :, 0, cut], self.scale)

    def sweep(self, function: Callable[[slice], Any], slab_values: int) -> Iterator[Any]:
        """Yield `function` of each slab's cut, in order, from the job's threads."""
        cuts = self.cuts(slab_values)
        blas_limit = serial_blas() if self.job.threads > 1 else nullcontext()
        with blas_limit:
            for done, result in enumerate(in_order(function, cuts, self.job.threads), 1):
                self.report(done / len(cuts))
                yield result
        self.sweeps_done += 1

    def report(self, share: float) -> None:
        """Report that this share of the present sweep is done. One more is assumed to follow."""
        if self.job.report:
            expected_sweeps = max(_USUAL_SWEEPS, self.sweeps_done + 2)
            self.job.report(self.sweeps_done + share, expected_sweeps)

    def overlaps(self, coefficients: np.ndarray) -> np.ndarray:
        """Return SᵀS·c, the overlap of every draw with each combination S·c, in one sweep.

        Both the coefficients and the result are ``(sample, combination)``.
        """
        # Scaling before and after the sweep saves a pass over each slab.
        scaled = np.ascontiguousarray(coefficients.T * self.scale)

        def overlaps_in_slab(cut: slice) -> np.ndarray:
            values = self.block[:, :, 0, cut]
            if self.dips_below_zero:
                values = np.maximum(values, 0)
            roots = np.sqrt(values, dtype=float, order="C").reshape(self.samples, -1)
            return scaled @ roots @ roots.T

        return (sum(self.sweep(overlaps_in_slab, _SLAB_VALUES)) * self.scale).T


class _Spectrum(NamedTuple):
    """The eigenvectors of M that matter, with the direction first. For 1−B it is the only one."""

    values: np.ndarray
    """The eigenvalues, falling. For 1−B, it holds ‖m‖."""
    coefficients: np.ndarray
    """Those of each eigenvector, as ``(sample, eigenvector)``."""
    overlaps: np.ndarray
    """That of each draw with each eigenvector, as ``(sample, eigenvector)``."""
    mean_of_rest: float = 0.0
    """μ, the mean of the eigenvalues that are left out."""
    is_crowded: bool = False
    """Too many matter, so the search was cut short once the first had settled."""


def _linearise_vector(slabs: _Slabs, job: Job, keep: Callable[[np.ndarray], Any]) -> Linearised:
    """Return the estimate and its series for one vector, on a vector axis of length one."""
    draw_weights = np.ones(slabs.samples) if job.weights is None else job.weights
    # The diagonal of W, as a column.
    weights = draw_weights[:, None] / slabs.samples

    if job.loss.by_eigenvector:
        spectrum = _search_spectrum(slabs, np.sqrt(weights))
    else:
        spectrum = _mean_as_spectrum(slabs, weights)

    influence: _Influence
    if spectrum.is_crowded:
        influence = _InfluenceFromMatrix(spectrum, job, slabs, weights)
    else:
        influence = _InfluenceFromRivals(spectrum, job)
    eigenvectors, kept_influence, distance = _last_sweep(slabs, influence, keep)

    # A solution lists its rivals the other way round, with the largest last.
    solution = Solution(
        direction=eigenvectors[None, :, 0],
        value=spectrum.values[:1],
        rivals=eigenvectors[None, :, :0:-1],
        rival_values=spectrum.values[None, :0:-1],
    )
    return Linearised(
        solution=solution,
        influence=kept_influence,
        losses=job.loss.of_distance(distance, influence.overlap),
        tie=_tie_score(spectrum, job),
    )


def _tie_score(spectrum: _Spectrum, job: Job) -> np.ndarray:
    """Return what `tie_scores` would for this vector, from the overlaps alone."""
    values = spectrum.values
    has_close_rival = len(values) > 1 and values[1] > RIVAL_SHARE * values[0]
    if not has_close_rival:
        return np.full(1, np.inf)
    projected = spectrum.overlaps.T[None, :2]
    return gap_over_error(projected[:, :, None] * projected[:, None], job)


# Step 1: the spectrum.


def _mean_as_spectrum(slabs: _Slabs, weights: np.ndarray) -> _Spectrum:
    """Return the direction m/‖m‖ of the loss 1−B, where m = S·weights."""
    overlaps_with_mean = slabs.overlaps(weights)
    length = np.sqrt(weights.T @ overlaps_with_mean)[0]
    return _Spectrum(
        values=length, coefficients=weights / length, overlaps=overlaps_with_mean / length
    )


def _search_spectrum(slabs: _Slabs, root_weights: np.ndarray) -> _Spectrum:
    """Return the top of the spectrum of M. `root_weights` is the diagonal of W^½, as a column.

    Each sweep adds some vectors to an orthonormal basis, and we solve G's eigenproblem within that
    basis. What the leading solutions lack of being eigenvectors is what the next sweep adds.
    """
    samples = slabs.samples
    rank = min(int(np.count_nonzero(root_weights)), slabs.categories)
    basis = np.empty((samples, 0))
    overlaps = np.empty((samples, 0))
    # A fixed seed: the start only affects rounding, and results should repeat.
    new_vectors = np.random.default_rng(0).standard_normal((samples, _SPARE_VECTORS))
    # This one stands for the mean of the roots, which is near the top eigenvector.
    new_vectors[:, 0] = root_weights[:, 0]
    is_crowded = False

    for sweep in itertools.count(1):
        new_vectors = _orthonormal_extension(basis, new_vectors)
        basis = np.hstack([basis, new_vectors])
        overlaps = np.hstack([overlaps, slabs.overlaps(root_weights * new_vectors)])
        image = root_weights * overlaps  # G·basis
        values, rotation = _falling_eigh(basis.T @ image)
        if basis.shape[1] == samples:
            # The basis is complete, so the spectrum is exact and whole.
            mean_of_rest = 0.0
            is_crowded = False
            break

        mean_of_rest = _mean_of_rest(values, rank)
        outstanding = _count_outstanding(values, mean_of_rest)
        # Two vectors for each outstanding eigenvalue. Where λ is the only one, that makes as many
        # as at the start.
        wanted = _SPARE_VECTORS + 2 * (outstanding - 1)
        if _is_matrix_cheaper(slabs, outstanding, basis_size=len(values) + wanted):
            is_crowded = True
        if is_crowded:
            wanted = _SPARE_VECTORS

        leading = rotation[:, :wanted]
        new_vectors = image @ leading - basis @ leading * values[: leading.shape[1]]
        errors = np.linalg.norm(new_vectors, axis=0) / values[0]
        top_has_settled = errors[0] < _TOP_TOLERANCE
        rivals_are_done = is_crowded or errors.max() < _RIVAL_TOLERANCE
        if top_has_settled and rivals_are_done and sweep >= _FEWEST_SWEEPS:
            break

    matters = values > mean_of_rest + _RIVAL_TOLERANCE * values[0]
    kept = max(int(matters.sum()), 1)
    # If G u = λu and u has length one, then S W^½ u/√λ is an eigenvector of M of length one.
    rotation = rotation[:, :kept] / np.sqrt(values[:kept])
    coefficients = root_weights * (basis @ rotation)
    overlaps = overlaps @ rotation
    # eigh leaves the sign open, and the direction is positive.
    coefficients[:, 0] = np.abs(coefficients[:, 0])
    overlaps[:, 0] = np.abs(overlaps[:, 0])
    return _Spectrum(
        values=values[:kept],
        coefficients=coefficients,
        overlaps=overlaps,
        mean_of_rest=mean_of_rest,
        is_crowded=is_crowded,
    )


def _orthonormal_extension(basis: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that extend `basis` so that it spans `vectors` too."""
    orthonormal, _ = np.linalg.qr(np.hstack([basis, vectors]))
    return orthonormal[:, basis.shape[1] :]


def _falling_eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues and the eigenvectors of a symmetric matrix, largest first."""
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1], vectors[:, ::-1]


def _mean_of_rest(values: np.ndarray, rank: int) -> float:
    """Return the mean of M's non-zero eigenvalues other than these. Its trace is one."""
    remaining = rank - len(values)
    if remaining <= 0:
        return 0.0
    return max(1 - values.sum(), 0) / remaining


def _count_outstanding(values: np.ndarray, mean_of_rest: float) -> int:
    """Return how many eigenvalues are too large to be taken for the mean of the rest."""
    # Sampling noise alone scatters eigenvalues up to about twice their mean, to no net effect.
    noise = min(mean_of_rest, 2 * NEGLIGIBLE * values[0])
    threshold = mean_of_rest + noise + NEGLIGIBLE * values[0]
    return int((values > threshold).sum())


def _is_matrix_cheaper(slabs: _Slabs, outstanding: int, basis_size: int) -> bool:
    """Return whether to form the n×n matrix, rather than let the basis grow to this size."""
    samples = slabs.samples
    if samples > _MOST_SAMPLES_FOR_MATRIX or outstanding <= _SPARE_VECTORS:
        return False
    # A vector of the basis costs about nK operations. Forming the matrix costs n²K, and inverting
    # it n³. The search gets its first few sweeps, and a share of each of those costs. Larger
    # shares would save the matrix more often, and waste more where it is needed after all.
    for_first_sweeps = 4 * _SPARE_VECTORS
    share_of_forming = samples / 60
    share_of_inverting = samples**2 / (20 * slabs.categories)
    return basis_size > share_of_forming + share_of_inverting + for_first_sweeps


# Step 2: the influence.


class _Influence:
    """A rule that turns the roots of one slab into their influence."""

    def __init__(self, spectrum: _Spectrum, job: Job) -> None:
        self.spectrum = spectrum
        self.job = job
        # B for each draw.
        self.overlap = np.ascontiguousarray(spectrum.overlaps[:, 0])

    def write_over(self, roots: np.ndarray, eigenvectors: np.ndarray) -> np.ndarray:
        """Overwrite a slab with its influence, and return its part of ‖s − Ba‖², ``(1, sample)``.

        `roots` is ``(category, sample)``, and `eigenvectors` is ``(category, eigenvector)``.
        """
        raise NotImplementedError

    def _write_residuals(self, roots: np.ndarray, eigenvectors: np.ndarray) -> np.ndarray:
        """Do as `write_over`, but stop at the residuals, before the response is applied."""
        direction = np.ascontiguousarray(eigenvectors[None, :, 0])
        return self.job.backend.residuals(
            roots[None], direction, self.overlap[None], squared=self.job.loss.by_eigenvector
        )


class _InfluenceFromRivals(_Influence):
    """The usual rule: (λI − M)⁺ ≈ (I + Σ gain·v vᵀ)/(λ − μ), with a term for each rival v.

    For 1−B there are no rivals and μ is zero, which leaves the division by ‖m‖.
    """

    def __init__(self, spectrum: _Spectrum, job: Job) -> None:
        super().__init__(spectrum, job)
        rival_values = spectrum.values[1:]
        gaps = eigenvalue_gaps(spectrum.values[:1], rival_values[None])[0]
        gains = (rival_values - spectrum.mean_of_rest) / gaps
        # The gain times v·residual, as (rival, sample). Since v·a = 0, that product is B·(v·s).
        self.along_rivals = gains[:, None] * spectrum.overlaps[:, 1:].T * self.overlap

    def write_over(self, roots: np.ndarray, eigenvectors: np.ndarray) -> np.ndarray:
        distance = self._write_residuals(roots, eigenvectors)
        if len(self.along_rivals):
            roots += eigenvectors[:, 1:] @ self.along_rivals
        roots *= 1 / (self.spectrum.values[0] - self.spectrum.mean_of_rest)
        return distance


class _InfluenceFromMatrix(_Influence):
    """The rule for a crowded spectrum: (λI − M)⁺R = R(I + C)/λ, with an n×n matrix C.

    The columns of R are s − Ba, the parts of the draws' roots that are orthogonal to the direction.
    """

    def __init__(self, spectrum: _Spectrum, job: Job, slabs: _Slabs, weights: np.ndarray) -> None:
        super().__init__(spectrum, job)
        self.matrix = self._form_matrix(slabs, weights)

    def write_over(self, roots: np.ndarray, eigenvectors: np.ndarray) -> np.ndarray:
        orthogonal, sizes = self._scaled_orthogonal_part(roots)
        distance = self._write_residuals(roots, eigenvectors)
        # Only the term RC is in single precision.
        extra = orthogonal @ self.matrix
        del orthogonal
        extra *= self.overlap.astype(np.float32)
        roots += extra * sizes
        roots *= 1 / self.spectrum.values[0]
        return distance

    def _scaled_orthogonal_part(self, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a slab of R in single precision, with each row over its size, and those sizes.

        The size of a category is its largest root. Dividing by it keeps rare ones from underflow.
        """
        sizes = np.maximum(roots.max(1, keepdims=True), TINY)
        direction = roots @ self.spectrum.coefficients[:, :1]
        orthogonal = np.multiply(roots, 1 / sizes, out=np.empty(roots.shape, np.float32))
        orthogonal -= (direction / sizes).astype(np.float32) * self.overlap.astype(np.float32)
        return orthogonal, sizes

    def _form_matrix(self, slabs: _Slabs, weights: np.ndarray) -> np.ndarray:
        """Return C = (I − W RᵀR/λ)⁻¹ − I. The steps work in place, since the matrix is large."""
        from scipy.linalg import inv

        diagonal = np.diag_indices(slabs.samples)
        matrix = self._gram(slabs)
        matrix *= (-weights / self.spectrum.values[0]).astype(np.float32)
        matrix[diagonal] += 1 + _RIDGE
        matrix = inv(matrix, overwrite_a=True, check_finite=False)
        matrix[diagonal] -= 1
        return matrix

    def _gram(self, slabs: _Slabs) -> np.ndarray:
        """Return RᵀR, as ``(sample, sample)``.

        This sweep is not `_Slabs.sweep`, because BLAS should use its own threads for the updates.
        """
        from scipy.linalg import blas

        def orthogonal_part(cut: slice) -> np.ndarray:
            scaled, sizes = self._scaled_orthogonal_part(slabs.roots(cut))
            return scaled * np.where(sizes > _SMALLEST_ROOT_IN_MATRIX, sizes, 0).astype(np.float32)

        # Fortran order lets BLAS and LAPACK work in place.
        gram = np.zeros((slabs.samples, slabs.samples), np.float32, order="F")
        cuts = slabs.cuts(_CACHED_VALUES)
        for start in range(0, len(cuts), _SLABS_PER_UPDATE):
            update_cuts = cuts[start : start + _SLABS_PER_UPDATE]
            parts = in_order(orthogonal_part, update_cuts, self.job.threads)
            blas.ssyrk(alpha=1, a=np.concatenate(list(parts)).T, beta=1, c=gram, overwrite_c=True)
            slabs.report(start / len(cuts))
        slabs.sweeps_done += 1
        # ssyrk fills only the upper triangle.
        gram += np.triu(gram, 1).T
        return gram


def _last_sweep(
    slabs: _Slabs, influence: _Influence, keep: Callable[[np.ndarray], Any]
) -> tuple[np.ndarray, Any, np.ndarray]:
    """Return the eigenvectors, what was kept of the influence, and ‖s − Ba‖² for each draw.

    The eigenvectors are ``(category, eigenvector)``, and the distances ``(1, sample)``.
    """
    spectrum = influence.spectrum

    def linearise_slab(cut: slice) -> tuple[np.ndarray, Any, np.ndarray]:
        roots = slabs.roots(cut)
        eigenvectors = roots @ spectrum.coefficients
        slab_distance = influence.write_over(roots, eigenvectors)
        return eigenvectors, keep(roots[None]), slab_distance

    slab_values = _SLAB_VALUES if spectrum.is_crowded else _CACHED_VALUES
    eigenvector_parts = []
    kept_parts = []
    distance = np.zeros((1, slabs.samples))
    for eigenvectors, kept, slab_distance in slabs.sweep(linearise_slab, slab_values):
        eigenvector_parts.append(eigenvectors)
        kept_parts.append(kept)
        distance += slab_distance
    return np.concatenate(eigenvector_parts), joined(kept_parts, 1), distance
