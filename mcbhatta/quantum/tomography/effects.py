"""Reading counts that come with their effects, given as matrices or as kets.

A *whole measurement* is a set of effects that sum to a multiple of the identity. Each is a group
with its own number of shots. Effects that do not make whole measurements form a single group.
A group's *rate* is the unknown factor from its weights to its expected counts, such as brightness
times the time of counting. `design.py` defines the other words.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcbhatta._checks import count_array, refuse_where
from mcbhatta._errors import InputError, listing
from mcbhatta.core.density_matrices import (
    MAX_DIMENSION,
    NUMERIC_KINDS,
    adjoint,
    as_matrices,
    check_positive,
    unwrap,
)
from mcbhatta.quantum.tomography.design import Measurements, effect_design

# How far the scaled sum of a whole measurement may be from the identity. More would forgive coarser
# rounding, but mistake slightly unequal efficiencies for equal ones.
IDENTITY_TOLERANCE = 1e-6

# The relative error that kets may have. It allows for amplitudes typed as 0.71.
KET_TOLERANCE = 0.01

ROWS_OR_COLUMNS = (
    "The rows of effects were taken as the kets, but its columns make a basis too, and "
    "np.linalg.eigh gives columns. Say which: effects[..., None] for rows, or "
    "effects.mT[..., None] for columns, of a NumPy array."
)


# Matrices


def is_whole_measurement(effect_sum: np.ndarray) -> bool:
    """Return whether effects with this sum, ``(d, d)``, make whole measurements."""
    size = len(effect_sum)
    multiple = np.trace(effect_sum).real / size
    return bool(np.abs(effect_sum / multiple - np.eye(size)).max() < IDENTITY_TOLERANCE)


def check_effects(matrices: np.ndarray, counts: np.ndarray) -> None:
    """Refuse effects unless they are ``(effect, d, d)``, positive, and have one count each."""
    if matrices.ndim != 3 or counts.shape != matrices.shape[:1]:
        raise InputError(
            f"effects has shape {matrices.shape} and counts {counts.shape}. "
            "Pass (effect, d, d) and one count for each effect."
        )
    check_positive(matrices, lambda index: f"Effect {index}")
    traces = np.einsum("eii->e", matrices).real
    rule = "it must be positive. Leave that effect out"
    refuse_where(traces <= 0, traces, "The trace of effects", rule)


def _find_group_sizes(matrices: np.ndarray) -> list[int]:
    """Return the sizes of the whole measurements that follow each other in ``(effect, d, d)``.

    If any effects are left over, all of them make one group.
    """
    group_sizes = []
    start = 0
    effect_sum = np.zeros(matrices.shape[1:], complex)
    for stop, effect in enumerate(matrices, 1):
        effect_sum += effect
        if is_whole_measurement(effect_sum):
            group_sizes.append(stop - start)
            start = stop
            effect_sum = np.zeros_like(effect_sum)
    if start < len(matrices):
        return [len(matrices)]
    return group_sizes


def _read_matrices(effects: Any, counts: np.ndarray, labels: list[str] | None) -> Measurements:
    """Return the measurements of effects, ``(effect, d, d)`` or ``(setting, outcome, d, d)``.

    Without `labels`, the effects are numbered.
    """
    matrices = as_matrices(effects, "effects")
    size = matrices.shape[-1]
    group_sizes = []
    is_by_setting = counts.ndim == 2 and matrices.shape[:-2] == counts.shape
    if is_by_setting:
        n_settings, n_outcomes = counts.shape
        group_sizes = [n_outcomes] * n_settings
        matrices = matrices.reshape(-1, size, size)
        counts = counts.ravel()
    check_effects(matrices, counts)
    if size > MAX_DIMENSION:
        raise InputError(
            f"The effects are {size}×{size}, and the limit is {MAX_DIMENSION}. Fit a subsystem."
        )
    if not is_by_setting:
        group_sizes = _find_group_sizes(matrices)
    # Labels of settings do not name the single effects.
    if is_by_setting or not labels:
        labels = [str(i) for i in range(len(matrices))]

    n_groups = len(group_sizes)
    rate = "each group at its own rate" if n_groups > 1 else "all at one rate"
    return Measurements(
        design=effect_design(matrices, counts, np.array(group_sizes)),
        basis=list(range(size)),
        outcomes=labels,
        read_as=f"{len(matrices)} effects of dimension {size} in {n_groups} group(s), {rate}",
    )


# Kets


def _as_kets(effects: Any, counts_shape: tuple[int, ...]) -> np.ndarray | None:
    """Return the effects as ``(*counts_shape, d)``, or None unless they are one ket for each count.

    A ket may be ``(d,)`` or ``(d, 1)``.
    """
    try:
        array = np.asarray(unwrap(effects))
    except (TypeError, ValueError):
        return None
    if array.dtype.kind not in NUMERIC_KINDS or not counts_shape:
        return None
    if array.shape[: len(counts_shape)] != counts_shape:
        return None
    effect_shape = array.shape[len(counts_shape) :]
    is_ket = len(effect_shape) == 1 or effect_shape[1:] == (1,)
    return array.reshape(*counts_shape, -1) if is_ket else None


def _are_observables(squares: np.ndarray) -> bool:
    """Return whether these are several traceless Hermitian matrices, as Pauli matrices are."""
    if squares.ndim != 3 or len(squares) <= 1:
        return False
    return np.allclose(squares, adjoint(squares)) and np.allclose(np.einsum("nii->n", squares), 0)


def _could_be_columns(squares: np.ndarray) -> bool:
    """Return whether the columns of ``(..., d, d)`` make orthogonal bases other than the rows."""
    row_products = np.abs(squares @ adjoint(squares))
    column_products = np.abs(adjoint(squares) @ squares)
    # Off the diagonal are the inner products between different columns.
    cross_products = column_products * (1 - np.eye(squares.shape[-1]))
    are_orthogonal = cross_products.max() < KET_TOLERANCE * column_products.max()

    # Row i and column i give the same effect just if |⟨column|row⟩|² = ‖row‖²‖column‖².
    squared_overlaps = np.abs((squares * squares.mT.conj()).sum(-1)) ** 2
    squared_lengths = np.einsum("...ii,...ii->...i", row_products, column_products)
    differ_from_rows = (squared_overlaps < (1 - KET_TOLERANCE) * squared_lengths).any()
    return bool(are_orthogonal and differ_from_rows)


def _read_kets(kets: np.ndarray, counts: np.ndarray, labels: list[str] | None) -> Measurements:
    """Return the measurements whose effects are the projectors of ``(*counts.shape, d)`` kets.

    Kets of one length are normalised. Unequal lengths are taken as meant only if they make whole
    measurements.
    """
    lengths = np.linalg.norm(kets, axis=-1, keepdims=True)
    have_one_length = np.ptp(lengths) < KET_TOLERANCE * lengths.max()
    if have_one_length:
        kets = kets / lengths
    measurements = _read_matrices(kets[..., None] * kets[..., None, :].conj(), counts, labels)

    if not have_one_length:
        groups = np.split(kets.reshape(-1, kets.shape[-1]), measurements.design.starts[1:-1])
        if not all(is_whole_measurement(group.T @ group.conj()) for group in groups):
            raise InputError(
                f"The kets in effects have lengths from {lengths.min():.3g} to "
                f"{lengths.max():.3g}. Normalise them; or, if the lengths stand for unequal times "
                "or efficiencies, pass the matrices np.outer(ket, ket.conj())."
            )
    read_as = f"{measurements.read_as}; each effect is |k⟩⟨k| for its ket k"
    return measurements._replace(read_as=read_as)


# Either


def _in_one_order(effects: Any, counts: Any) -> tuple[Any, Any, list[str] | None]:
    """Return the effects and the counts in the same order, and their keys if they are mappings."""
    if isinstance(counts, Mapping) != isinstance(effects, Mapping):
        raise InputError("Pass effects and counts in the same order, or with the same keys.")
    if not isinstance(counts, Mapping):
        return effects, counts, None
    unmatched = set(counts) ^ set(effects)
    if unmatched:
        raise InputError(
            f"Only one of effects and counts has {listing(sorted(map(str, unmatched)))}. Give "
            "both the same keys."
        )
    labels = [str(key) for key in counts]
    return [effects[key] for key in counts], list(counts.values()), labels


def read_effects(effects: Any, counts: Any) -> Measurements:
    """Return the measurements that the arguments `effects` and `counts` of `fit` describe."""
    effects, counts, labels = _in_one_order(effects, counts)
    counts = count_array(counts, "counts")
    kets = _as_kets(effects, counts.shape)
    if kets is None:
        return _read_matrices(effects, counts, labels)

    # Kets that were given as the rows of square matrices may have been meant as something else.
    are_square = np.ndim(effects) == kets.ndim and kets.shape[-2] == kets.shape[-1]
    if are_square and _are_observables(kets):
        raise InputError(
            "effects holds observables, such as Pauli matrices. Pass their eigenvectors, as "
            "np.linalg.eigh(effects)[1].mT[..., None], with the counts in the order of rising "
            "eigenvalues; or effects[..., None], if the rows are kets."
        )
    measurements = _read_kets(kets, counts, labels)
    if are_square and _could_be_columns(kets):
        return measurements._replace(doubts=(ROWS_OR_COLUMNS,))
    return measurements
