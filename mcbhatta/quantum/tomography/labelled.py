"""Reading counts whose labels say what was measured.

There are three forms, each a mapping whose labels have one letter for each qubit:

- Pauli settings, ``{"XZ": {"00": 252, "01": 262}}``;
- projectors of polarisation, ``{"HH": 34749, "RD": 15132}``;
- expectations of Pauli operators with their shots, ``{"IZ": (0.02, 4000)}``.

The cells are always sorted, so that the order of the input does not change a seeded fit's draws.
`design.py` defines the words.
"""

import itertools
from collections.abc import Iterable, Mapping
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np

from mcbhatta._checks import count_array
from mcbhatta._errors import InputError, listing
from mcbhatta.core.density_matrices import MAX_DIMENSION
from mcbhatta.quantum.tomography.design import (
    AXES,
    PAULIS,
    Measurements,
    effect_design,
    pauli_design,
)
from mcbhatta.quantum.tomography.qiskit import is_sampled, sampled_counts

BITS = "01"

# In the order of `PAULIS`.
PAULI_LETTERS = "I" + AXES

# In the order of a qubit's outcomes: X, Y, Z, each with the eigenvalue +1 first.
POLARISATIONS = "DALRHV"
POLARISATION_CONVENTION = "D = (H+V)/√2, A = (H−V)/√2, R = (H−iV)/√2 and L = (H+iV)/√2"

EXPECTATION_KEYS = ("expectation", "shots")

# How far rounding may take an expectation from ±1.
EXPECTATION_TOLERANCE = 1e-9

MAX_QUBITS = MAX_DIMENSION.bit_length() - 1

ACCEPTED_FORMS = (
    "Pass {setting: {bitstring: count}}, {setting: BitArray}, {projector: count}, {Pauli operator: "
    "(expectation, shots)}, a result of Qiskit Experiments, a file, or counts with effects=."
)


# Labels, and the counts under them


def _all_labels(letters: str, length: int) -> list[str]:
    """Return every label of this length, sorted in the order of `letters`."""
    return ["".join(label) for label in itertools.product(letters, repeat=length)]


def _is_hexadecimal(spelling: str) -> bool:
    """Return whether text in capitals is a number such as 0X1F."""
    digits = spelling[2:]
    return spelling.startswith("0X") and bool(digits) and set(digits) <= set("0123456789ABCDEF")


def _standard_label(label: Any, letters: str, noun: str, length: int | None) -> str:
    """Return one label in capitals and without spaces; refuse one that has other `letters`.

    A bitstring whose `length` is known may be given in hexadecimal, as Qiskit does.
    """
    if not isinstance(label, str):
        raise InputError(
            f"The {noun} {label!r} is not text. Write it in quotes, which keep leading zeros."
        )
    spelling = "".join(label.split()).upper()
    if letters == BITS and length and _is_hexadecimal(spelling):
        spelling = format(int(spelling, 16), f"0{length}b")
    if not spelling or set(spelling) - set(letters):
        raise InputError(
            f"The {noun} {label!r} has letters other than {', '.join(letters)}. Correct it, or "
            "describe the measurement with effects=."
        )
    return spelling


def _standard_labels(
    labels: Iterable[Any], letters: str, noun: str, length: int | None = None
) -> list[str]:
    """Return the labels in their standard spelling, if they all differ and have one length.

    `noun` says in a message what they label. The `length` is by default that of the first.
    """
    label_by_spelling: dict[str, Any] = {}
    for label in labels:
        spelling = _standard_label(label, letters, noun, length)
        if length is None:
            length = len(spelling)
        if len(spelling) != length:
            raise InputError(
                f"The {noun} {label!r} has length {len(spelling)}, where the other labels have "
                f"{length}. Give one character for each qubit; a spreadsheet drops leading zeros "
                "unless the column is text."
            )
        if spelling in label_by_spelling:
            raise InputError(
                f"The {noun} {label!r} repeats {label_by_spelling[spelling]!r}. Add their counts "
                "together."
            )
        label_by_spelling[spelling] = label
    if length is not None and length > MAX_QUBITS:
        raise InputError(
            f"The labels are for {length} qubits, and the limit is {MAX_QUBITS}. Sum over the "
            "qubits that are not of interest."
        )
    return list(label_by_spelling)


def _letter_indices(labels: list[str], letters: str) -> np.ndarray:
    """Return the position in `letters` of each letter of each label, as ``(label, qubit)``."""
    return np.array([list(map(letters.index, label)) for label in labels])


def _checked_counts(counts: Mapping[Any, Any], prefix: str = "") -> np.ndarray:
    """Return the values of `counts` as an array. `prefix` goes before a label in a message."""
    for label, count in counts.items():
        if isinstance(count, bool) or not isinstance(count, Real):
            raise InputError(f"The count of {prefix}{label!r} is {count!r}. Give a number.")
        count_array(count, f"The count of {prefix}{label!r}")
    return np.array(list(counts.values()), float)


def bitstring_table(
    nested: Mapping[Any, Any], letters: str, noun: str
) -> tuple[list[str], np.ndarray]:
    """Return the labels of ``{label: {bitstring: count}}``, and counts as ``(label, bitstring)``.

    A bitstring that is left out was never seen. The labels are made of `letters`, and `noun` says
    in a message what they label.
    """
    labels = _standard_labels(nested, letters, noun)
    n_qubits = len(labels[0])
    table = np.zeros((len(labels), 2**n_qubits))
    for row, label, value in zip(table, labels, nested.values(), strict=True):
        counts = sampled_counts(value, f"The {noun} {label!r}")
        if not isinstance(counts, Mapping):
            raise InputError(f"The {noun} {label!r} holds {counts!r}. Give {{bitstring: count}}.")
        bitstrings = _standard_labels(counts, BITS, f"outcome, in {label},", n_qubits)
        columns = [int(bitstring, 2) for bitstring in bitstrings]
        row[columns] = _checked_counts(counts, f"{label}, ")
    return labels, table


# Pauli settings


def _describe_range(shots: np.ndarray) -> str:
    """Return text such as "100 to 4,000", or one number if all are the same."""
    fewest = f"{shots.min():,.0f}"
    most = f"{shots.max():,.0f}"
    return most if fewest == most else f"{fewest} to {most}"


def read_pauli_settings(counts: Mapping[Any, Any]) -> Measurements:
    """Return the measurements of ``{setting: {bitstring: count}}``. Each setting is a group."""
    settings, table = bitstring_table(counts, AXES, "setting")
    n_qubits = len(settings[0])
    shots = table.sum(1)
    rows = [row for row in np.argsort(settings) if shots[row]]
    if not rows:
        # The caller refuses counts that are all zero, in the same words for every form.
        rows = [0]
    settings = [settings[row] for row in rows]

    bitstrings = _all_labels(BITS, n_qubits)
    axes = _letter_indices(settings, AXES)
    bits = _letter_indices(bitstrings, BITS)
    outcomes = (2 * axes[:, None] + bits).reshape(-1, n_qubits)
    group_sizes = np.full(len(settings), len(bitstrings))
    possible = _all_labels(AXES, n_qubits)
    return Measurements(
        design=pauli_design(outcomes, table[rows].ravel(), group_sizes),
        basis=bitstrings,
        outcomes=[f"{setting} {bitstring}" for setting in settings for bitstring in bitstrings],
        read_as=(
            f"{len(settings)} of the {len(possible)} Pauli settings of {n_qubits} qubit(s), with "
            f"{_describe_range(shots[rows])} shots each; qubit 0 is last, and the bit 0 is the "
            "eigenvalue +1"
        ),
        missing=tuple(setting for setting in possible if setting not in settings),
    )


# Projectors of polarisation


def _read_polarisations(counts: Mapping[Any, Any]) -> Measurements:
    """Return the measurements of ``{projector: count}``.

    A basis is here a choice of H/V, D/A or R/L for each photon, which amounts to a Pauli setting.
    Each is a group if all of them have all their outcomes. Otherwise there is a single group.
    """
    labels = _standard_labels(counts, POLARISATIONS, "projector")
    outcomes = _letter_indices(labels, POLARISATIONS)
    axes = outcomes // 2
    n_photons = outcomes.shape[1]
    # By basis and then by outcome, each from the first photon on: lexsort's last key leads.
    order = np.lexsort([*outcomes.T[::-1], *axes.T[::-1]])

    _, basis_sizes = np.unique(axes, axis=0, return_counts=True)
    if (basis_sizes == 2**n_photons).all():
        group_sizes = basis_sizes
        rate = "each basis at its own rate"
    else:
        group_sizes = np.array([len(labels)])
        rate = "all counted for equally long at one rate"
    return Measurements(
        design=pauli_design(outcomes[order], _checked_counts(counts)[order], group_sizes),
        basis=_all_labels("HV", n_photons),
        outcomes=[labels[i] for i in order],
        read_as=(
            f"{len(labels)} projectors of {n_photons} photon(s), {rate}; {POLARISATION_CONVENTION}"
        ),
        missing=tuple(label for label in _all_labels("HVDARL", n_photons) if label not in labels),
    )


# Expectations of Pauli operators


def _is_expectation(label: Any, value: Any) -> bool:
    """Return whether an item of the counts is meant as the expectation of a Pauli operator."""
    if isinstance(value, Mapping):
        return any(key in value for key in EXPECTATION_KEYS)
    letters = set(str(label).upper().replace(" ", ""))
    return letters <= set(PAULI_LETTERS) and isinstance(value, Real | tuple | list | np.ndarray)


def _is_pair_of_numbers(value: Any) -> bool:
    if not isinstance(value, tuple | list | np.ndarray) or getattr(value, "ndim", 1) != 1:
        return False
    return len(value) == 2 and all(isinstance(number, Real) for number in value)


def _expectation_and_shots(label: str, value: Any) -> tuple[float, float]:
    """Return the expectation and the shots of one operator, from a pair or from a mapping."""
    pair: Any = value
    if isinstance(value, Mapping):
        pair = [value.get(key) for key in EXPECTATION_KEYS]
    if not _is_pair_of_numbers(pair):
        raise InputError(
            f"{label} holds {value!r}. An expectation value needs the number of shots behind it: "
            f"give {{{label!r}: (expectation, shots)}}, or {{{label!r}: {{bitstring: count}}}}."
        )
    expectation, shots = pair
    if not abs(expectation) <= 1 + EXPECTATION_TOLERANCE:
        raise InputError(
            f"The expectation of {label} is {expectation:g}, outside [−1, 1]. Give the raw mean of "
            "the ±1 outcomes, before any mitigation, and then the shots."
        )
    count_array(shots, f"The number of shots of {label}")
    is_identity = set(label) == {"I"}
    if is_identity and expectation < 1 - EXPECTATION_TOLERANCE:
        raise InputError(f"The expectation of {label} is {expectation:g}, not 1. Check the labels.")
    return expectation, shots


def _sign_effects(operators: list[str]) -> np.ndarray:
    """Return the effects (1 + P)/2 and (1 − P)/2 of each operator P in turn, ``(cell, d, d)``."""
    indices = _letter_indices(operators, PAULI_LETTERS)
    paulis = np.array([reduce(np.kron, PAULIS[row]) for row in indices])
    size = paulis.shape[-1]
    effects = np.stack([np.eye(size) + sign * paulis for sign in (1, -1)], axis=1) / 2
    return effects.reshape(-1, size, size)


def _possible_sources(operators: list[str]) -> np.ndarray:
    """Return whether each Pauli setting's shots can give each operator, ``(setting, operator)``.

    They can if the operator has the setting's letter, or I, on every qubit.
    """
    settings = _all_labels(AXES, len(operators[0]))
    setting_letters = _letter_indices(settings, PAULI_LETTERS)
    operator_letters = _letter_indices(operators, PAULI_LETTERS)
    is_identity = operator_letters == PAULI_LETTERS.index("I")
    return (is_identity | (operator_letters == setting_letters[:, None])).all(2)


def _shared_shots_doubts(operators: list[str], sources: np.ndarray) -> tuple[str, ...]:
    """Return the doubt that several operators came from the shots of one setting, if they could."""
    operators_per_setting = sources.sum(1)
    if operators_per_setting.max() <= 1:
        return ()
    sharing = list(itertools.compress(operators, sources[operators_per_setting.argmax()]))
    return (
        f"Each expectation is taken to have shots of its own. If {listing(sharing)} came from "
        "the same shots, the intervals may be too narrow, though fidelity_bound allows for it; "
        "pass the counts of the bitstrings instead.",
    )


def _read_expectations(values: Mapping[Any, Any]) -> Measurements:
    """Return the measurements of ``{operator: (expectation, shots)}``.

    Each operator is a group of two cells, with the counts of +1 and of −1.
    """
    labels = _standard_labels(values, PAULI_LETTERS, "Pauli operator")
    measured = {}
    for label, value in zip(labels, values.values(), strict=True):
        expectation, n_shots = _expectation_and_shots(label, value)
        if n_shots:
            measured[label] = (expectation, n_shots)

    n_qubits = len(labels[0])
    # The first label is that of the identity, which measures nothing.
    possible = _all_labels(PAULI_LETTERS, n_qubits)[1:]
    operators = [label for label in possible if label in measured]
    if not operators:
        raise InputError("No operator but the identity has shots. Pass those that were measured.")

    expectations, shots = np.array([measured[label] for label in operators], float).T
    plus_counts = np.round(shots * (1 + expectations.clip(-1, 1)) / 2)
    counts = np.stack([plus_counts, shots - plus_counts], axis=1).ravel()
    sources = _possible_sources(operators)
    return Measurements(
        design=effect_design(_sign_effects(operators), counts, np.full(len(operators), 2)),
        basis=_all_labels(BITS, n_qubits),
        outcomes=[f"{label} {sign}1" for label in operators for sign in "+-"],
        read_as=(
            f"expectations of {len(operators)} of the {len(possible)} Pauli operators of "
            f"{n_qubits} qubit(s), as raw means of ±1; qubit 0 is last"
        ),
        missing=tuple(label for label in possible if label not in measured),
        doubts=_shared_shots_doubts(operators, sources),
        sources=sources,
    )


# Any of the three


def read_labelled(counts: Any) -> Measurements:
    """Return the measurements of labelled counts, whose form is told from their first item."""
    if not isinstance(counts, Mapping) or not counts:
        raise InputError(f"Cannot tell what these counts are counts of. {ACCEPTED_FORMS}")
    label, value = next(iter(counts.items()))
    if _is_expectation(label, value):
        return _read_expectations(counts)
    if isinstance(value, Mapping) or is_sampled(value):
        return read_pauli_settings(counts)
    if set(str(label)) <= set("01 "):
        raise InputError(f"These counts do not name their setting. {ACCEPTED_FORMS}")
    return _read_polarisations(counts)
