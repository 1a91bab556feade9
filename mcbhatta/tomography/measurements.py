"""Counts with their labels or effects, and the readout, checked and made into a `Design`."""

import itertools
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from mcbhatta._checks import count_array, probability_array, refuse_where
from mcbhatta._errors import InputError, listing
from mcbhatta.core.states import MAX_DIMENSION, as_matrices, check_positive
from mcbhatta.tomography.design import AXES, Design, effect_design, pauli_design
from mcbhatta.tomography.files import is_source, read_tomography
from mcbhatta.tomography.qiskit import experiment_counts, is_experiment

# In the order of a qubit's outcomes: X, Y, Z, each with the eigenvalue +1 first.
POLARISATIONS = "DALRHV"
CONVENTION = "D = (H+V)/√2, A = (H−V)/√2, R = (H−iV)/√2 and L = (H+iV)/√2"
_PROPORTION_TOLERANCE = 1e-6
_STOCHASTIC_TOLERANCE = 1e-3
_FORMS = (
    "Pass {setting: {bitstring: count}}, {projector: count}, a result of Qiskit Experiments, a "
    "file, or counts with effects=."
)


class Measurements(NamedTuple):
    design: Design
    basis: list[Any]
    """Labels for the rows and columns of ρ."""
    outcomes: list[str]
    """A label for each cell."""
    read_as: str
    missing: tuple[str, ...] = ()
    """The Pauli settings or the projectors that were not measured."""


def _words(letters: str, length: int) -> list[str]:
    return ["".join(word) for word in itertools.product(letters, repeat=length)]


def _spelled(labels: Any, letters: str, what: str, length: int | None = None) -> list[str]:
    """In capitals and without spaces; all of one length, and all different."""
    spelled: dict[str, Any] = {}
    for label in labels:
        if not isinstance(label, str):
            raise InputError(
                f"The {what} {label!r} is not text. Write it in quotes, which keep leading zeros."
            )
        word = "".join(label.split()).upper()
        if letters == "01" and length and word.startswith("0X") and _is_hex(word[2:]):
            word = format(int(word, 16), f"0{length}b")
        if not word or set(word) - set(letters):
            raise InputError(
                f"The {what} {label!r} has letters other than {', '.join(letters)}. Correct it, or "
                "describe the measurement with effects=."
            )
        length = length or len(word)
        if len(word) != length:
            raise InputError(
                f"The {what} {label!r} has length {len(word)}, where the other labels have "
                f"{length}. Give one character for each qubit; a spreadsheet drops leading zeros "
                "unless the column is text."
            )
        if word in spelled:
            raise InputError(
                f"The {what} {label!r} repeats {spelled[word]!r}. Add their counts together."
            )
        spelled[word] = label
    if length and 2**length > MAX_DIMENSION:
        raise InputError(
            f"The labels are for {length} qubits, and the limit is "
            f"{MAX_DIMENSION.bit_length() - 1}. Sum over the qubits that are not of interest."
        )
    return list(spelled)


def _is_hex(digits: str) -> bool:
    return bool(digits) and set(digits) <= set("0123456789ABCDEF")


def _counts(labelled: Mapping[Any, Any], place: str) -> np.ndarray:
    for label, count in labelled.items():
        if isinstance(count, bool) or not isinstance(count, Real):
            raise InputError(f"The count of {place}{label!r} is {count!r}. Give a number.")
        count_array(count, f"The count of {place}{label!r}")
    return np.array(list(labelled.values()), float)


def _bit_table(nested: Mapping[Any, Any], letters: str, what: str) -> tuple[list[str], np.ndarray]:
    """The keys, and their counts as ``(key, bitstring)``. A bitstring left out was never seen."""
    keys = _spelled(nested, letters, what)
    qubits = len(keys[0])
    table = np.zeros((len(keys), 2**qubits))
    for row, key, seen in zip(table, keys, nested.values(), strict=True):
        if not isinstance(seen, Mapping):
            raise InputError(f"The {what} {key!r} holds {seen!r}. Give {{bitstring: count}}.")
        bitstrings = _spelled(seen, "01", f"outcome, in {key},", qubits)
        row[[int(bits, 2) for bits in bitstrings]] = _counts(seen, f"{key}, ")
    return keys, table


def _pauli(counts: Mapping[Any, Any]) -> Measurements:
    settings, table = _bit_table(counts, AXES, "setting")
    qubits, shots = len(settings[0]), table.sum(1)
    # Sorted, so that the order of a file does not change the draws.
    kept = [i for i in np.argsort(settings) if shots[i]] or [0]
    settings, basis = [settings[i] for i in kept], _words("01", qubits)
    outcomes = [
        [2 * AXES.index(axis) + int(bit) for axis, bit in zip(setting, bits, strict=True)]
        for setting in settings
        for bits in basis
    ]
    span = " to ".join(dict.fromkeys(f"{n:,.0f}" for n in (min(shots[kept]), max(shots))))
    return Measurements(
        pauli_design(np.array(outcomes), table[kept].ravel(), np.full(len(kept), len(basis))),
        basis,
        [f"{setting} {bits}" for setting in settings for bits in basis],
        f"{len(kept)} of the {3**qubits} Pauli settings of {qubits} qubit(s), with {span} shots "
        "each; qubit 0 is last, and the bit 0 is the eigenvalue +1",
        tuple(word for word in _words(AXES, qubits) if word not in settings),
    )


def _polarisation(counts: Mapping[Any, Any]) -> Measurements:
    labels = _spelled(counts, POLARISATIONS, "projector")
    outcomes = np.array([[POLARISATIONS.index(letter) for letter in label] for label in labels])
    photons = outcomes.shape[1]
    order = np.lexsort([*outcomes.T[::-1], *outcomes.T[::-1] // 2])
    sizes = np.unique(outcomes // 2, axis=0, return_counts=True)[1]
    whole = (sizes == 2**photons).all()
    rate = "each basis at its own rate" if whole else "all counted for equally long at one rate"
    design = pauli_design(
        outcomes[order], _counts(counts, "")[order], sizes if whole else np.array([len(labels)])
    )
    return Measurements(
        design,
        _words("HV", photons),
        [labels[i] for i in order],
        f"{len(labels)} projectors of {photons} photon(s), {rate}; {CONVENTION}",
        tuple(word for word in _words("HVDARL", photons) if word not in labels),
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


def _effects(effects: Any, counts: Any) -> Measurements:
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
    matrices, observed = as_matrices(effects, "effects"), count_array(counts, "counts")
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


def _refuse_swapped(rates: np.ndarray) -> None:
    for qubit, prepared in np.argwhere(~(rates < 0.5))[:1]:
        raise InputError(
            f"In readout, qubit {qubit} misreads a {prepared} with probability "
            f"{rates[qubit, prepared]:.3g}. It must be under ½: check the order of the labels, "
            "and calibrate both 0 and 1 on every qubit."
        )


def _calibration(readout: Mapping[Any, Any], qubits: int) -> np.ndarray:
    prepared, table = _bit_table(readout, "01", "prepared state")
    if len(prepared[0]) != qubits:
        raise InputError(
            f"readout is for {len(prepared[0])} qubit(s), and the counts for {qubits}. Calibrate "
            "the same qubits."
        )
    seen = np.zeros((qubits, 2, 2))
    for label, row in zip(prepared, table, strict=True):
        for qubit in range(qubits):
            seen[qubit, int(label[-1 - qubit])] += row.reshape(-1, 2, 2**qubit).sum((0, 2))
    with np.errstate(invalid="ignore"):
        _refuse_swapped(seen[:, [0, 1], [1, 0]] / seen.sum(2))
    return seen


def _error_rates(readout: Any, qubits: int) -> np.ndarray:
    matrices = probability_array(readout, "readout")
    if matrices.shape not in ((2, 2), (qubits, 2, 2)):
        raise InputError(
            f"readout has shape {matrices.shape}. Pass one 2×2 matrix, or one for each of the "
            f"{qubits} qubit(s), from qubit 0 up; or {{prepared: {{bitstring: count}}}}."
        )
    matrices = np.broadcast_to(matrices, (qubits, 2, 2))
    # Only a symmetric matrix sums to one both ways, and then the orientation does not matter.
    by_rows, by_columns = (np.abs(matrices.sum(axis) - 1).max() for axis in (2, 1))
    if min(by_rows, by_columns) > _STOCHASTIC_TOLERANCE:
        raise InputError(
            "Neither the rows nor the columns of every matrix in readout sum to one. Pass the "
            "probabilities of each reading, given each prepared bit."
        )
    rates = (matrices if by_rows <= by_columns else matrices.mT)[:, [0, 1], [1, 0]]
    _refuse_swapped(rates)
    return rates


def _with_readout(found: Measurements, readout: Any) -> Measurements:
    design, qubits = found.design, len(found.design.maps)
    if isinstance(readout, Mapping) and readout:
        design = design._replace(calibration=_calibration(readout, qubits))
        how = f"learnt from {design.calibration[0].sum():,.0f} calibration shots"
    else:
        design, how = design.with_errors(_error_rates(readout, qubits)), "taken as known"
    return found._replace(design=design, read_as=f"{found.read_as}; readout errors {how}")


def read_measurements(counts: Any, effects: Any, readout: Any, **text: str | None) -> Measurements:
    """`text` is the sheet, encoding and decimal mark of a file of counts."""
    if is_source(counts):
        counts = read_tomography(counts, in_order=effects is not None, **text)  # type: ignore[arg-type]
    effects, readout = (read_tomography(x) if is_source(x) else x for x in (effects, readout))
    if effects is not None:
        if readout is not None:
            raise InputError("readout= is for labelled counts. Put the errors into the effects.")
        found = _effects(effects, counts)
    else:
        if is_experiment(counts):
            counts, calibration = experiment_counts(counts)
            readout = calibration or None if readout is None else readout
        if not isinstance(counts, Mapping) or not counts:
            raise InputError(f"Cannot tell what these counts are counts of. {_FORMS}")
        nested = isinstance(next(iter(counts.values())), Mapping)
        if not nested and set(str(next(iter(counts)))) <= set("01 "):
            raise InputError(f"These counts do not name their setting. {_FORMS}")
        found = _pauli(counts) if nested else _polarisation(counts)
    if not found.design.counts.any():
        raise InputError("Every count is zero. Pass the counts of at least one shot.")
    return found if readout is None else _with_readout(found, readout)
