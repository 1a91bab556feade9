"""The state that was meant: a ket, a density matrix, or text such as ``"000 + i111"``."""

import re
from functools import reduce
from typing import Any

import numpy as np

from mcbhatta._errors import InputError
from mcbhatta.core.density_matrices import as_matrices, factorise

_HALF = np.sqrt(0.5)
_KETS = {
    "0": [1, 0],
    "1": [0, 1],
    "H": [1, 0],
    "V": [0, 1],
    "D": [_HALF, _HALF],
    "A": [_HALF, -_HALF],
    "R": [_HALF, -1j * _HALF],
    "L": [_HALF, 1j * _HALF],
}
# A number needs an i, a star or a bar after it, or its digits could belong to the bitstring.
_TERM = re.compile(
    r"(?P<sign>[-+]|^)(?:(?P<size>\d+\.?\d*|\.\d+)(?=[ij*|]))?(?P<turn>[ij])?\*?"
    r"\|?(?P<label>[01HVDARL]+)[>⟩]?"
)
_NORM_TOLERANCE = 1e-12


def _parsed(text: str) -> np.ndarray:
    compact = re.sub(r"\s+", "", re.sub(r"(?<=[\d.])\s+(?=[01HVDARL])", "*", text))
    compact = compact.replace("−", "-")
    terms = list(_TERM.finditer(compact))
    whole = "".join(term[0] for term in terms) == compact
    if not whole or len({len(term["label"]) for term in terms}) != 1:
        raise InputError(
            f"Cannot read the target {text!r}. Write a sum of labels of one length, such as "
            "'000+i111', 'HV-VH' or '0.6*00-0.8i*11'; it is normalised for you."
        )
    if len(terms[0]["label"]) > 10:
        raise InputError(f"The target {text!r} has too many qubits. Give one for each measured.")
    kets = [
        float(term["sign"] + (term["size"] or "1"))
        * (1j if term["turn"] else 1)
        * reduce(np.kron, (np.array(_KETS[letter], complex) for letter in term["label"]))
        for term in terms
    ]
    return np.sum(kets, axis=0)


def target_factor(target: Any, size: int) -> np.ndarray:
    """T, ``(d, rank)``, where the target is TT†."""
    if isinstance(target, str):
        target = _parsed(target)
    if isinstance(target, list | tuple | np.ndarray):
        try:
            array = np.asarray(target, complex)
        except (TypeError, ValueError):
            raise InputError("target must be one ket or one density matrix, of numbers.") from None
        if array.ndim == 1 or array.shape[1:] == (1,):
            norm = np.linalg.norm(array)
            if not _NORM_TOLERANCE < norm < np.inf:
                raise InputError("The target ket is zero or not finite. Correct its amplitudes.")
            target = np.outer(array, array.conj()) / norm**2
    matrix = as_matrices(target, "target")
    if matrix.shape != (size, size):
        raise InputError(
            f"The target has the shape {matrix.shape} as a density matrix, but the state is "
            f"{size}×{size}. Give a target on the same qubits."
        )
    return factorise(matrix[None], lambda _: "The target")[0].astype(complex)
