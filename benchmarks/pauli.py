"""Simulated Pauli tomography, from explicit projectors and with no code of the package."""

import itertools
from functools import cache, reduce

import numpy as np

from benchmarks.states import ginibre, states_of

_EIGENVECTORS = {
    "X": np.array([[1, 1], [1, -1]]) / np.sqrt(2),
    "Y": np.array([[1, 1j], [1, -1j]]) / np.sqrt(2),
    "Z": np.eye(2),
}
KINDS = ("nearly pure", "noisy", "mixed")
Counts = dict[str, dict[str, int]]


@cache
def kets(qubits: int) -> dict[str, np.ndarray]:
    """For each setting, a row for each bitstring. Qubit 0 is the last factor."""
    return {
        "".join(axes): reduce(np.kron, [_EIGENVECTORS[axis] for axis in axes])
        for axes in itertools.product("XYZ", repeat=qubits)
    }


def ghz(qubits: int) -> np.ndarray:
    return np.array([1, *[0] * (2**qubits - 2), 1j]) / np.sqrt(2)


def random_ket(rng: np.random.Generator, size: int) -> np.ndarray:
    ket = ginibre(rng, (size,))
    return ket / np.linalg.norm(ket)


def prepared(rng: np.random.Generator, target: np.ndarray, kind: str) -> np.ndarray:
    """What an experiment that aims at `target` might make."""
    size, pure = len(target), np.outer(target, target.conj())
    if kind == "nearly pure":
        return 0.99 * pure + 0.01 * np.eye(size) / size
    if kind == "mixed":
        return 0.5 * pure + 0.5 * states_of(ginibre(rng, (size, size)))
    aside = random_ket(rng, size)
    aside -= target * (target.conj() @ aside)
    ket = np.sqrt(0.98) * target + np.sqrt(0.02) * aside / np.linalg.norm(aside)
    return 0.92 * np.outer(ket, ket.conj()) + 0.08 * states_of(ginibre(rng, (size, 2)))


def _drawn(rng: np.random.Generator, shares: np.ndarray, shots: int) -> dict[str, int]:
    seen, qubits = rng.multinomial(shots, shares / shares.sum()), len(shares).bit_length() - 1
    return {format(i, f"0{qubits}b"): int(count) for i, count in enumerate(seen) if count}


def simulate(
    rng: np.random.Generator,
    state: np.ndarray,
    shots: int,
    assignment: list[np.ndarray] | None = None,
    wobble: float = 0.0,
) -> Counts:
    """`assignment` holds P(read row | prepared column) from qubit 0 up. `wobble` is the sd of an
    angle by which each qubit is turned, afresh for each setting.
    """
    qubits, counts = len(state).bit_length() - 1, {}
    for setting, rows in kets(qubits).items():
        if wobble:
            angles = rng.normal(0, wobble, qubits) / 2
            turns = [[[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]] for a in angles]
            rows = rows @ reduce(np.kron, np.array(turns))
        shares = np.einsum("oi,ij,oj->o", rows.conj(), state, rows).real.clip(0)
        if assignment is not None:
            shares = reduce(np.kron, assignment[::-1]) @ shares
        counts[setting] = _drawn(rng, shares, shots)
    return counts


def calibrate(rng: np.random.Generator, assignment: list[np.ndarray], shots: int) -> Counts:
    whole, qubits = reduce(np.kron, assignment[::-1]), len(assignment)
    return {
        "0" * qubits: _drawn(rng, whole[:, 0], shots),
        "1" * qubits: _drawn(rng, whole[:, -1], shots),
    }
