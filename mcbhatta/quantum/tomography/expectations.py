"""Expectation values of Pauli operators with their shots, as counts of +1 and −1."""

from collections.abc import Mapping
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np

from mcbhatta._checks import count_array
from mcbhatta._errors import InputError, listing
from mcbhatta.quantum.tomography.design import AXES, PAULIS, Measurements, effect_design
from mcbhatta.quantum.tomography.labels import spelled, words

_LETTERS = "I" + AXES
_KEYS = ("expectation", "shots")
_ROUNDING = 1e-9


def are_expectations(counts: Mapping[Any, Any]) -> bool:
    label, first = next(iter(counts.items()))
    if isinstance(first, Mapping):
        return any(key in first for key in _KEYS)
    letters = set(str(label).upper().replace(" ", ""))
    return letters <= set(_LETTERS) and isinstance(first, Real | tuple | list | np.ndarray)


def _value_and_shots(label: str, given: Any) -> tuple[float, float]:
    pair: Any = [given.get(key) for key in _KEYS] if isinstance(given, Mapping) else given
    is_pair = isinstance(pair, tuple | list | np.ndarray) and getattr(pair, "ndim", 1) == 1
    if not is_pair or len(pair) != 2 or not all(isinstance(number, Real) for number in pair):
        raise InputError(
            f"{label} holds {given!r}. An expectation value needs the number of shots behind it: "
            f"give {{{label!r}: (expectation, shots)}}, or {{{label!r}: {{bitstring: count}}}}."
        )
    value, shots = pair
    if not abs(value) <= 1 + _ROUNDING:
        raise InputError(
            f"The expectation of {label} is {value:g}, outside [−1, 1]. Give the raw mean of the "
            "±1 outcomes, before any mitigation, and then the shots."
        )
    count_array(shots, f"The number of shots of {label}")
    if set(label) == {"I"} and value < 1 - _ROUNDING:
        raise InputError(f"The expectation of {label} is {value:g}, not 1. Check the labels.")
    return value, shots


def read_expectations(given: Mapping[Any, Any]) -> Measurements:
    labels = spelled(given, _LETTERS, "Pauli operator")
    pairs = dict(zip(labels, map(_value_and_shots, labels, given.values()), strict=True))
    qubits = len(labels[0])
    possible = words(_LETTERS, qubits)[1:]
    labels = [label for label in possible if label in pairs and pairs[label][1]]
    if not labels:
        raise InputError("No operator but the identity has shots. Pass those that were measured.")
    values, shots = np.array([pairs[label] for label in labels], float).T
    ups = np.round(shots * (1 + values.clip(-1, 1)) / 2)
    letters = np.array([[_LETTERS.index(letter) for letter in label] for label in labels])
    paulis = np.array([reduce(np.kron, PAULIS[row]) for row in letters])
    effects = np.stack([np.eye(2**qubits) + sign * paulis for sign in (1, -1)], 1) / 2
    settings = np.array([[_LETTERS.index(axis) for axis in word] for word in words(AXES, qubits)])
    sources = ((letters == 0) | (letters == settings[:, None])).all(2)
    doubts = []
    if sources.sum(1).max() > 1:
        together = np.array(labels)[sources[sources.sum(1).argmax()]].tolist()
        doubts.append(
            f"Each expectation is taken to have shots of its own. If {listing(together)} came from "
            "the same shots, the intervals may be too narrow, though fidelity_bound allows for it; "
            "pass the counts of the bitstrings instead."
        )
    return Measurements(
        effect_design(
            effects.reshape(-1, *paulis.shape[1:]),
            np.stack([ups, shots - ups], 1).ravel(),
            np.full(len(labels), 2),
        ),
        words("01", qubits),
        [f"{label} {sign}1" for label in labels for sign in "+-"],
        f"expectations of {len(labels)} of the {len(possible)} Pauli operators of {qubits} "
        "qubit(s), as raw means of ±1; qubit 0 is last",
        tuple(word for word in possible if word not in labels),
        tuple(doubts),
        sources,
    )
