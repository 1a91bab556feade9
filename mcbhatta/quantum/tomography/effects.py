"""Counts with their effects, given as matrices or as kets."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcbhatta._checks import count_array, refuse_where
from mcbhatta._errors import InputError, listing
from mcbhatta.core.density_matrices import (
    MAX_DIMENSION,
    adjoint,
    as_matrices,
    check_positive,
    unwrap,
)
from mcbhatta.quantum.tomography.design import Measurements, effect_design

_PROPORTION_TOLERANCE = 1e-6
# Allows for amplitudes typed as 0.71.
_ROUNDING = 0.01
_ROWS_OR_COLUMNS = (
    "The rows of effects were taken as the kets, but its columns make a basis too, and "
    "np.linalg.eigh gives columns. Say which: effects[..., None] for rows, or "
    "effects.mT[..., None] for columns, of a NumPy array."
)


def is_whole(total: np.ndarray) -> bool:
    """Whether effects with this sum make whole measurements."""
    scale = np.trace(total).real / len(total)
    return bool(np.abs(total / scale - np.eye(len(total))).max() < _PROPORTION_TOLERANCE)


def checked_effects(matrices: np.ndarray, observed: np.ndarray) -> None:
    if matrices.ndim != 3 or observed.shape != matrices.shape[:1]:
        raise InputError(
            f"effects has shape {matrices.shape} and counts {observed.shape}. "
            "Pass (effect, d, d) and one count for each effect."
        )
    check_positive(matrices, lambda index: f"Effect {index}")
    strengths = np.einsum("eii->e", matrices).real
    rule = "it must be positive. Leave that effect out"
    refuse_where(strengths <= 0, strengths, "The trace of effects", rule)


def _kets(effects: Any, counts: tuple[int, ...]) -> np.ndarray | None:
    """The effects as ``(*counts, d)``, if they are one vector for each count."""
    try:
        array = np.asarray(unwrap(effects))
    except (TypeError, ValueError):
        return None
    if array.dtype.kind not in "biufc" or not counts or array.shape[: len(counts)] != counts:
        return None
    tail = array.shape[len(counts) :]
    return array.reshape(*counts, -1) if tail and tail[1:] in ((), (1,)) else None


def _are_observables(blocks: np.ndarray) -> bool:
    return np.allclose(blocks, adjoint(blocks)) and np.allclose(np.einsum("nii->n", blocks), 0)


def _could_be_columns(kets: np.ndarray) -> bool:
    """Whether the columns of each square block make another orthogonal basis."""
    rows, columns = np.abs(kets @ adjoint(kets)), np.abs(adjoint(kets) @ kets)
    across = columns * (1 - np.eye(kets.shape[-1]))
    same = np.abs((kets * kets.mT.conj()).sum(-1)) ** 2
    lengths = np.einsum("...ii,...ii->...i", rows, columns)
    return bool(
        across.max() < _ROUNDING * columns.max() and (same < (1 - _ROUNDING) * lengths).any()
    )


def _from_kets(kets: np.ndarray, observed: np.ndarray, labels: list[str] | None) -> Measurements:
    lengths = np.linalg.norm(kets, axis=-1, keepdims=True)
    alike = np.ptp(lengths) < _ROUNDING * lengths.max()
    kets = kets / lengths if alike else kets
    found = _from_matrices(kets[..., None] * kets[..., None, :].conj(), observed, labels)
    groups = np.split(kets.reshape(-1, kets.shape[-1]), found.design.starts[1:-1])
    if not alike and not all(is_whole(group.T @ group.conj()) for group in groups):
        raise InputError(
            f"The kets in effects have lengths from {lengths.min():.3g} to {lengths.max():.3g}. "
            "Normalise them; or, if the lengths stand for unequal times or efficiencies, pass the "
            "matrices np.outer(ket, ket.conj())."
        )
    return found._replace(read_as=f"{found.read_as}; each effect is |k⟩⟨k| for its ket k")


def read_effects(effects: Any, counts: Any) -> Measurements:
    if isinstance(counts, Mapping) != isinstance(effects, Mapping):
        raise InputError("Pass effects and counts in the same order, or with the same keys.")
    labels = None
    if isinstance(counts, Mapping):
        if unmatched := set(counts) ^ set(effects):
            raise InputError(
                f"Only one of effects and counts has {listing(sorted(map(str, unmatched)))}. Give "
                "both the same keys."
            )
        labels = [str(key) for key in counts]
        effects, counts = [effects[key] for key in counts], list(counts.values())
    observed = count_array(counts, "counts")
    kets = _kets(effects, observed.shape)
    if kets is None:
        return _from_matrices(effects, observed, labels)
    in_blocks = np.ndim(effects) == kets.ndim and kets.shape[-2] == kets.shape[-1]
    if in_blocks and kets.ndim == 3 and len(kets) > 1 and _are_observables(kets):
        raise InputError(
            "effects holds observables, such as Pauli matrices. Pass their eigenvectors, as "
            "np.linalg.eigh(effects)[1].mT[..., None], with the counts in the order of rising "
            "eigenvalues; or effects[..., None], if the rows are kets."
        )
    found = _from_kets(kets, observed, labels)
    if in_blocks and _could_be_columns(kets):
        return found._replace(doubts=(_ROWS_OR_COLUMNS,))
    return found


def _from_matrices(effects: Any, observed: np.ndarray, labels: list[str] | None) -> Measurements:
    matrices = as_matrices(effects, "effects")
    size, sizes = matrices.shape[-1], []
    if observed.ndim == 2 and matrices.shape[:-2] == observed.shape:
        sizes, labels = [observed.shape[1]] * len(observed), None
        matrices, observed = matrices.reshape(-1, size, size), observed.ravel()
    checked_effects(matrices, observed)
    if size > MAX_DIMENSION:
        raise InputError(
            f"The effects are {size}×{size}, and the limit is {MAX_DIMENSION}. Fit a subsystem."
        )
    if not sizes:
        # Whole measurements, one after another, may each have had their own number of shots.
        start, total = 0, np.zeros((size, size), complex)
        for stop, effect in enumerate(matrices, 1):
            total += effect
            if is_whole(total):
                sizes.append(stop - start)
                start, total = stop, np.zeros_like(total)
        sizes = sizes if start == len(matrices) else [len(matrices)]
    rate = "each group at its own rate" if len(sizes) > 1 else "all at one rate"
    return Measurements(
        effect_design(matrices, observed, np.array(sizes)),
        list(range(size)),
        labels or [str(i) for i in range(len(matrices))],
        f"{len(matrices)} effects of dimension {size} in {len(sizes)} group(s), {rate}",
    )
