"""Density matrices: taking them in, checking them, factoring them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mcbhatta._errors import InputError

MAX_DIMENSION = 32
# Allows for float32 and for six printed digits.
TOLERANCE = 1e-5
_DOUBLE = np.finfo(float).eps
_ENOUGH_TO_SHOW_ROUNDING = 30

Namer = Callable[[int], str]


def adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().mT if np.iscomplexobj(matrices) else matrices.mT


def unwrap(state: Any) -> Any:
    """QuTiP and Qiskit objects as matrices, told by their attributes; kets become projectors."""
    if isinstance(state, list | tuple):
        return [unwrap(item) for item in state]
    if isinstance(state, np.ndarray):
        return [unwrap(item) for item in state] if state.dtype == object and state.ndim else state
    if callable(getattr(state, "full", None)):
        array, kind = state.full(), getattr(state, "type", None)
        if kind in ("operator-ket", "operator-bra"):
            # QuTiP stacks the columns of the matrix.
            stacked = array.ravel().conj() if kind == "operator-bra" else array.ravel()
            return stacked.reshape(math.isqrt(stacked.size), -1, order="F")
        if kind == "super":
            raise InputError("Got a QuTiP superoperator. Pass states, or a channel's Choi matrix.")
    elif callable(getattr(state, "dims", None)) and hasattr(state, "data"):
        array = np.asarray(state.data)
    else:
        return state
    if array.ndim == 2 and 1 not in array.shape:
        return array
    ket = array.ravel().conj() if getattr(state, "isbra", False) else array.ravel()
    return np.outer(ket, ket.conj())


def as_matrices(states: Any, name: str) -> np.ndarray:
    unwrapped = unwrap(states)
    try:
        matrices = np.asarray(unwrapped)
    except ValueError:
        shapes = [np.shape(np.asarray(item, dtype=object)) for item in unwrapped]
        odd = next((i for i, shape in enumerate(shapes) if shape != shapes[0]), 0)
        raise InputError(
            f"Entry {odd} of {name} has shape {shapes[odd]}, and entry 0 has {shapes[0]}. "
            "Every draw must be a square matrix of the same size."
        ) from None
    if matrices.dtype.kind not in "biufc":
        raise InputError(f"{name} must be numeric matrices, or QuTiP or Qiskit states.")
    if matrices.shape == (0,):
        raise InputError(f"{name} holds no draws. Pass at least one state.")
    if matrices.ndim < 2 or matrices.shape[-1] != matrices.shape[-2] or matrices.shape[-1] < 2:
        raise InputError(
            f"{name} has shape {matrices.shape}, so draw 0 and the rest are not square matrices of "
            "size 2 or more. Pass (draw, d, d); turn a ket ψ into np.outer(ψ, ψ.conj())."
        )
    return matrices


def _refuse(bad: np.ndarray, amounts: np.ndarray, namer: Namer, fault: str) -> None:
    if bad.any():
        index = int(bad.argmax())
        raise InputError(f"{namer(index)} {fault.format(amounts[index])}.")


def _hermitian(matrices: np.ndarray, namer: Namer) -> np.ndarray:
    """In double precision, and real if nothing is imaginary."""
    matrices = matrices.astype(complex if np.iscomplexobj(matrices) else float, copy=False)
    if not np.isfinite(matrices).all():
        finite = np.isfinite(matrices).all((1, 2))
        _refuse(~finite, finite, namer, "holds NaN or infinity. Fix the model, or drop it")
    skew = matrices - adjoint(matrices)
    if np.abs(skew).max() > TOLERANCE:
        worst = np.abs(skew).max((1, 2))
        fault = (
            "is not Hermitian: it differs from its adjoint by {:.3g}. Check the signs of the "
            "imaginary part"
        )
        _refuse(worst > TOLERANCE, worst, namer, fault)
    matrices = matrices - skew / 2
    return matrices if np.iscomplexobj(matrices) and matrices.imag.any() else matrices.real


def _spectra(matrices: np.ndarray, namer: Namer) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(matrices)
    fault = (
        "is not positive: it has the eigenvalue {:.3g}. Linear inversion gives such matrices; "
        "use a model that keeps them positive, such as mb.quantum.fit's"
    )
    _refuse(values[:, 0] < -TOLERANCE, values[:, 0], namer, fault)
    return values, vectors


def check_positive(matrices: np.ndarray, namer: Namer) -> None:
    _spectra(_hermitian(matrices, namer), namer)


def _rounding(
    states: np.ndarray, values: np.ndarray, vectors: np.ndarray, precision: float
) -> np.ndarray:
    """For each eigenvalue, the size below which it may be nothing but rounding."""
    units = 4 * np.sqrt(states.shape[-1])
    floor = np.maximum(units * _DOUBLE, -2 * values[:, :1])
    if precision <= _DOUBLE:
        return floor
    # Each entry is rounded relative to its own size, so a small block keeps its digits.
    sizes = np.abs(vectors)
    unit = np.maximum(precision * (sizes * (np.abs(states) @ sizes)).sum(1), 1e-300)
    if len(np.unique(values[:, 0])) >= _ENOUGH_TO_SHOW_ROUNDING:
        # Rounding goes both ways, so the negative eigenvalues show how large it really is.
        units = min(units, -2 * (values / unit).min())
    return np.maximum(floor, units * unit)


def factorise(matrices: np.ndarray, namer: Namer) -> np.ndarray:
    """A with ρ = AA† and tr ρ = 1, as ``(draw, d, largest rank)``, for checked states."""
    precision = np.finfo(matrices.dtype if matrices.dtype.kind in "fc" else float).eps
    states = _hermitian(matrices, namer)
    traces = np.einsum("nii->n", states).real
    _refuse(
        np.abs(traces - 1) > TOLERANCE,
        traces,
        namer,
        "has trace {:.6g}, not one. Divide it by its trace",
    )
    try:
        factors = np.linalg.cholesky(states)
        # A small determinant may hide an eigenvalue that is only rounding.
        if np.einsum("nii->ni", factors).real.prod(1).min() ** 2 > 100 * precision:
            return factors / np.sqrt(traces)[:, None, None]
    except np.linalg.LinAlgError:
        pass
    values, vectors = _spectra(states, namer)
    # Fidelity takes square roots, which would turn rounding of 1e-16 into errors of 1e-8.
    values = np.where(values > _rounding(states, values, vectors, precision), values, 0)
    values /= values.sum(1, keepdims=True)
    rank = int((values > 0).sum(1).max())
    return np.ascontiguousarray((vectors * np.sqrt(values)[:, None])[:, :, : -rank - 1 : -1])


def factor_fidelity(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.minimum(np.linalg.svd(adjoint(left) @ right, compute_uv=False).sum(-1) ** 2, 1)
