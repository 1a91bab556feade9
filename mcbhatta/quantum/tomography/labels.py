"""Labels of settings, projectors and outcomes, and the counts under them."""

import itertools
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from mcbhatta._checks import count_array
from mcbhatta._errors import InputError
from mcbhatta.core.density_matrices import MAX_DIMENSION
from mcbhatta.quantum.tomography.qiskit import sampled_counts


def words(letters: str, length: int) -> list[str]:
    return ["".join(word) for word in itertools.product(letters, repeat=length)]


def spelled(labels: Any, letters: str, what: str, length: int | None = None) -> list[str]:
    """In capitals and without spaces; all of one length, and all different."""
    found: dict[str, Any] = {}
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
        if word in found:
            raise InputError(
                f"The {what} {label!r} repeats {found[word]!r}. Add their counts together."
            )
        found[word] = label
    if length and 2**length > MAX_DIMENSION:
        raise InputError(
            f"The labels are for {length} qubits, and the limit is "
            f"{MAX_DIMENSION.bit_length() - 1}. Sum over the qubits that are not of interest."
        )
    return list(found)


def _is_hex(digits: str) -> bool:
    return bool(digits) and set(digits) <= set("0123456789ABCDEF")


def label_counts(labelled: Mapping[Any, Any], place: str) -> np.ndarray:
    for label, count in labelled.items():
        if isinstance(count, bool) or not isinstance(count, Real):
            raise InputError(f"The count of {place}{label!r} is {count!r}. Give a number.")
        count_array(count, f"The count of {place}{label!r}")
    return np.array(list(labelled.values()), float)


def bit_table(nested: Mapping[Any, Any], letters: str, what: str) -> tuple[list[str], np.ndarray]:
    """The keys, and their counts as ``(key, bitstring)``. A bitstring left out was never seen."""
    keys = spelled(nested, letters, what)
    qubits = len(keys[0])
    table = np.zeros((len(keys), 2**qubits))
    for row, key, given in zip(table, keys, nested.values(), strict=True):
        seen = sampled_counts(given, f"The {what} {key!r}")
        if not isinstance(seen, Mapping):
            raise InputError(f"The {what} {key!r} holds {seen!r}. Give {{bitstring: count}}.")
        bitstrings = spelled(seen, "01", f"outcome, in {key},", qubits)
        row[[int(bits, 2) for bits in bitstrings]] = label_counts(seen, f"{key}, ")
    return keys, table
