"""Density matrices: taking them in, checking them and factoring them.

A density matrix ρ is Hermitian, positive and of trace one. The rest of the package works with a
*factor* of it, a matrix A with ρ = AA†, which plays the part that the roots √p play for a vector.
A *ket* ψ is a complex vector, and stands for the pure state |ψ⟩⟨ψ|, its *projector*. A† is the
conjugate transpose, and d the number of rows of ρ.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mcbhatta._errors import InputError
from mcbhatta.core.roots import TINY

# The largest d, that of five qubits. The error bars need a d²×d² matrix.
MAX_DIMENSION = 32

# How far a matrix may be from Hermitian, positive or of trace one. This allows for float32 and for
# six printed digits.
TOLERANCE = 1e-5

# The kinds of NumPy dtype that a matrix may have: boolean, integer, real or complex.
NUMERIC_KINDS = "biufc"

# Rounding is taken to move an eigenvalue by at most this many times √d units in the last place.
# More would remove true eigenvalues, and fewer would keep false ones.
ROUNDING_UNITS = 4

# With this many different draws, the most negative eigenvalue is taken to show how large rounding
# is. A few draws could all have been rounded upward.
ENOUGH_TO_SHOW_ROUNDING = 30

# A determinant under this many times the precision may hide an eigenvalue that is only rounding.
# No eigenvalue of a state exceeds one, so none can be smaller than the determinant.
SAFE_DETERMINANT = 100


DOUBLE_PRECISION = np.finfo(float).eps

Namer = Callable[[int], str]
"""From the index of a matrix to the words that name it at the start of an error message."""


def adjoint(matrices: np.ndarray) -> np.ndarray:
    """Return the conjugate transposes of ``(..., m, n)`` matrices; a view, if they are real."""
    if np.iscomplexobj(matrices):
        return matrices.conj().mT
    return matrices.mT


def ket_projector(ket: np.ndarray) -> np.ndarray:
    """Return |ψ⟩⟨ψ|, ``(d, d)``, without normalising the ket ψ."""
    return np.outer(ket, ket.conj())


def factor_fidelity(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the fidelity F of the states with the factors A and B, each ``(..., d, rank)``.

    √F is the sum of the singular values of A†B. The leading axes broadcast.
    """
    root_fidelity = np.linalg.svd(adjoint(left) @ right, compute_uv=False).sum(-1)
    return np.minimum(root_fidelity**2, 1)


# Taking matrices in


def _matrix_or_projector(array: np.ndarray, state: Any) -> np.ndarray:
    """Return the `array` of a library's `state` if it is a matrix, and otherwise its projector."""
    if array.ndim == 2 and 1 not in array.shape:
        return array
    if getattr(state, "isbra", False):
        return ket_projector(array.ravel().conj())
    return ket_projector(array.ravel())


def _qutip_matrix(state: Any) -> np.ndarray:
    """Return the matrix that a QuTiP object stands for."""
    array = state.full()
    kind = getattr(state, "type", None)
    if kind == "super":
        raise InputError("Got a QuTiP superoperator. Pass states, or a channel's Choi matrix.")
    if kind not in ("operator-ket", "operator-bra"):
        return _matrix_or_projector(array, state)
    # QuTiP stacks the columns of the matrix.
    stacked = array.ravel()
    if kind == "operator-bra":
        stacked = stacked.conj()
    return stacked.reshape(math.isqrt(stacked.size), -1, order="F")


def unwrap(state: Any) -> Any:
    """Return `state` with a matrix in the place of each QuTiP or Qiskit object in it.

    Their kets become projectors. They are told by their attributes, so neither library is imported.
    """
    if isinstance(state, list | tuple):
        return [unwrap(item) for item in state]
    if isinstance(state, np.ndarray):
        if state.dtype == object and state.ndim:
            return [unwrap(item) for item in state]
        return state
    is_from_qutip = callable(getattr(state, "full", None))
    if is_from_qutip:
        return _qutip_matrix(state)
    is_from_qiskit = callable(getattr(state, "dims", None)) and hasattr(state, "data")
    if is_from_qiskit:
        return _matrix_or_projector(np.asarray(state.data), state)
    return state


def _ragged_error(items: Any, name: str) -> InputError:
    """Return the error that names the first of `items` whose shape differs."""
    shapes = [np.shape(np.asarray(item, dtype=object)) for item in items]
    odd = next((i for i, shape in enumerate(shapes) if shape != shapes[0]), 0)
    return InputError(
        f"Entry {odd} of {name} has shape {shapes[odd]}, and entry 0 has {shapes[0]}. "
        "Every draw must be a square matrix of the same size."
    )


def as_matrices(states: Any, name: str) -> np.ndarray:
    """Return `states` as numbers, ``(..., d, d)``. Only their type and shape are checked."""
    unwrapped = unwrap(states)
    try:
        matrices = np.asarray(unwrapped)
    except ValueError:
        raise _ragged_error(unwrapped, name) from None
    if matrices.dtype.kind not in NUMERIC_KINDS:
        raise InputError(f"{name} must be numeric matrices, or QuTiP or Qiskit states.")
    if matrices.shape == (0,):
        raise InputError(f"{name} holds no draws. Pass at least one state.")
    is_square = matrices.ndim >= 2 and matrices.shape[-1] == matrices.shape[-2]
    if not is_square or matrices.shape[-1] < 2:
        raise InputError(
            f"{name} has shape {matrices.shape}, so draw 0 and the rest are not square matrices of "
            "size 2 or more. Pass (draw, d, d); turn a ket ψ into np.outer(ψ, ψ.conj())."
        )
    return matrices


# Checking them


def _refuse_first(is_bad: np.ndarray, amounts: np.ndarray, namer: Namer, complaint: str) -> None:
    """Raise an error for the first bad matrix, if any, with its amount put into `complaint`."""
    if is_bad.any():
        index = int(is_bad.argmax())
        raise InputError(f"{namer(index)} {complaint.format(amounts[index])}.")


def _hermitian_parts(matrices: np.ndarray, namer: Namer) -> np.ndarray:
    """Return nearly Hermitian matrices, ``(draw, d, d)``, made exactly so; refuse any others.

    They come in double precision, and are real if nothing is imaginary.
    """
    dtype = complex if np.iscomplexobj(matrices) else float
    matrices = matrices.astype(dtype, copy=False)

    # Each check is of the whole array first, which is faster than one of each matrix.
    if not np.isfinite(matrices).all():
        is_finite = np.isfinite(matrices).all((1, 2))
        complaint = "holds NaN or infinity. Fix the model, or drop it"
        _refuse_first(~is_finite, is_finite, namer, complaint)
    skew = matrices - adjoint(matrices)
    if np.abs(skew).max() > TOLERANCE:
        largest_skew = np.abs(skew).max((1, 2))
        complaint = (
            "is not Hermitian: it differs from its adjoint by {:.3g}. Check the signs of the "
            "imaginary part"
        )
        _refuse_first(largest_skew > TOLERANCE, largest_skew, namer, complaint)

    matrices = matrices - skew / 2
    if np.iscomplexobj(matrices) and matrices.imag.any():
        return matrices
    return matrices.real


def _positive_spectra(matrices: np.ndarray, namer: Namer) -> tuple[np.ndarray, np.ndarray]:
    """Return the rising eigenvalues and the eigenvectors; refuse a matrix that is not positive."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrices)
    lowest = eigenvalues[:, 0]
    complaint = (
        "is not positive: it has the eigenvalue {:.3g}. Linear inversion gives such matrices; "
        "use a model that keeps them positive, such as mb.quantum.fit's"
    )
    _refuse_first(lowest < -TOLERANCE, lowest, namer, complaint)
    return eigenvalues, eigenvectors


def check_positive(matrices: np.ndarray, namer: Namer) -> None:
    """Refuse matrices, ``(matrix, d, d)``, unless all are finite, Hermitian and positive."""
    _positive_spectra(_hermitian_parts(matrices, namer), namer)


# Factoring them


def _rounding_levels(
    states: np.ndarray, eigenvalues: np.ndarray, eigenvectors: np.ndarray, precision: float
) -> np.ndarray:
    """Return the size below which each eigenvalue, ``(draw, d)``, may be nothing but rounding.

    `precision` is that of the type in which the states were given.
    """
    units = ROUNDING_UNITS * np.sqrt(states.shape[-1])
    # Rounding goes both ways, so a negative eigenvalue shows how large it is. Twice that is taken,
    # here and below, since an error upward may be the larger.
    level_in_double = np.maximum(units * DOUBLE_PRECISION, -2 * eigenvalues[:, :1])
    if precision <= DOUBLE_PRECISION:
        return level_in_double

    # Each entry is rounded relative to its own size, so a small block keeps its digits. One unit
    # of rounding moves the eigenvalue of the vector v by at most precision · |v|ᵀ|ρ||v|.
    moduli = np.abs(eigenvectors)
    sensitivity = (moduli * (np.abs(states) @ moduli)).sum(1)
    one_unit = np.maximum(precision * sensitivity, TINY)
    # A repeated draw shows nothing new, so draws are counted by their distinct lowest eigenvalues.
    if len(np.unique(eigenvalues[:, 0])) >= ENOUGH_TO_SHOW_ROUNDING:
        units = min(units, -2 * (eigenvalues / one_unit).min())
    return np.maximum(level_in_double, units * one_unit)


def _cholesky_factors(states: np.ndarray, precision: float) -> np.ndarray | None:
    """Return the Cholesky factors, or None unless every state is clearly of full rank."""
    try:
        factors = np.linalg.cholesky(states)
    except np.linalg.LinAlgError:
        return None
    least_determinant = np.einsum("nii->ni", factors).real.prod(1).min() ** 2
    if least_determinant > SAFE_DETERMINANT * precision:
        return factors
    return None


def _spectral_factors(states: np.ndarray, precision: float, namer: Namer) -> np.ndarray:
    """Return factors whose columns are the scaled eigenvectors, the largest first."""
    eigenvalues, eigenvectors = _positive_spectra(states, namer)
    # Fidelity takes square roots, which would turn rounding of 1e-16 into errors of 1e-8.
    is_genuine = eigenvalues > _rounding_levels(states, eigenvalues, eigenvectors, precision)
    eigenvalues = np.where(is_genuine, eigenvalues, 0)
    eigenvalues /= eigenvalues.sum(1, keepdims=True)
    rank = int((eigenvalues > 0).sum(1).max())
    factors = eigenvectors * np.sqrt(eigenvalues)[:, None]
    largest_first = factors[:, :, ::-1]
    return np.ascontiguousarray(largest_first[:, :, :rank])


def factorise(matrices: np.ndarray, namer: Namer) -> np.ndarray:
    """Return factors A with ρ = AA† and tr ρ = 1, as ``(draw, d, largest rank)``.

    `matrices` is ``(draw, d, d)``. Any that is not a density matrix is refused.
    """
    given_type = matrices.dtype if matrices.dtype.kind in "fc" else float
    precision = np.finfo(given_type).eps
    states = _hermitian_parts(matrices, namer)
    traces = np.einsum("nii->n", states).real
    complaint = "has trace {:.6g}, not one. Divide it by its trace"
    _refuse_first(np.abs(traces - 1) > TOLERANCE, traces, namer, complaint)

    # Cholesky's method is the faster, and its success proves that the states are positive.
    factors = _cholesky_factors(states, precision)
    if factors is None:
        return _spectral_factors(states, precision, namer)
    return factors / np.sqrt(traces)[:, None, None]
