"""What was measured, as a linear map from a state to the weight of each outcome.

The map takes d² real *coordinates* of ρ through one small matrix for each *site*. For Pauli
settings the coordinates are tr(ρP) and a site is a qubit, so the 6ⁿ effects are never formed. Other
effects make one site.
"""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

AXES = "XYZ"
PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_NO_CALIBRATION = np.zeros((0, 2, 2))


class Design(NamedTuple):
    entries: np.ndarray
    weights: np.ndarray
    """Coordinate c is Σ weights[c] · R.flat[entries[c]]. R = Re ρ + Im ρ holds all of ρ."""
    maps: np.ndarray
    """``(site, outcome, coordinate)``, from qubit 0 up. A qubit's outcome is 2·axis + bit."""
    cells: np.ndarray
    """The outcomes that were measured, as flat positions among those of all the sites."""
    starts: np.ndarray
    """Where each group of cells starts, and the last ends. A group is one multinomial."""
    counts: np.ndarray
    calibration: np.ndarray = _NO_CALIBRATION
    """Counts as ``(qubit, prepared, read)``, if the readout is to be learnt."""

    @property
    def size(self) -> int:
        return round(len(self.entries) ** 0.5)

    def coordinates(self, states: np.ndarray) -> np.ndarray:
        flat = (states.real + states.imag).reshape(*states.shape[:-2], -1)
        return np.einsum("...ct,ct->...c", flat[..., self.entries], self.weights)

    def outcome_weights(self, coordinates: np.ndarray) -> np.ndarray:
        """``(row, coordinate)`` to ``(row, cell)``."""
        values = coordinates
        for local in self.maps:
            values = local @ values.reshape(len(values), -1, local.shape[1]).mT
        return values.reshape(len(values), -1)[:, self.cells]

    def operator(self, values: np.ndarray) -> np.ndarray:
        """Σ value · effect, over the cells."""
        sites, outcomes, _ = self.maps.shape
        slopes = np.bincount(self.cells, values, outcomes**sites)
        for local in self.maps[::-1]:
            slopes = slopes.reshape(outcomes, -1).T @ local
        terms = slopes.reshape(-1, 1) * self.weights
        matrix = np.bincount(self.entries.ravel(), terms.ravel()).reshape(self.size, self.size)
        return ((1 + 1j) * matrix + (1 - 1j) * matrix.T) / 2

    def group_sums(self, values: np.ndarray) -> np.ndarray:
        """For each cell, on the last axis, the sum over its group."""
        sums = np.add.reduceat(values, self.starts[:-1], axis=-1)
        return np.repeat(sums, np.diff(self.starts), axis=-1)

    def shares(self, states: np.ndarray) -> np.ndarray:
        weights = np.maximum(self.outcome_weights(self.coordinates(states)), 1e-300)
        return weights / self.group_sums(weights)

    def with_errors(self, rates: np.ndarray) -> "Design":
        """`rates` is ``(qubit, prepared bit)``: the chance of reading the other bit."""
        ideal = self.maps.reshape(-1, 3, 2, 4)
        flipped = ideal * rates[:, None, :, None]
        return self._replace(maps=(ideal - flipped + flipped[:, :, ::-1]).reshape(-1, 6, 4))


class Measurements(NamedTuple):
    design: Design
    basis: list[Any]
    """Labels for the rows and columns of ρ."""
    outcomes: list[str]
    """A label for each cell."""
    read_as: str
    missing: tuple[str, ...] = ()
    """The Pauli settings or the projectors that were not measured."""
    doubts: tuple[str, ...] = ()
    """Where the input admits another reading."""
    sources: np.ndarray | None = None
    """``(setting, group)``: whether the group could come from that setting's shots. None if every
    group has shots of its own."""


def _grouped(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def pauli_design(outcomes: np.ndarray, counts: np.ndarray, group_sizes: np.ndarray) -> Design:
    """`outcomes` is ``(cell, qubit)``, with qubit 0 last."""
    qubits = outcomes.shape[1]
    # Re + Im keeps inner products, such as tr(ρP); and a row of P has one entry.
    paulis = reduce(np.kron, [PAULIS] * qubits).reshape(4**qubits, -1)
    paulis = paulis.real + paulis.imag
    entries = np.nonzero(paulis)[1].reshape(4**qubits, -1).astype(np.int64, order="C")
    ideal = np.concatenate([np.ones((6, 1)), np.kron(np.eye(3), [[1], [-1]])], axis=1) / 2
    return Design(
        entries,
        np.take_along_axis(paulis, entries, 1),
        np.tile(ideal, (qubits, 1, 1)),
        outcomes @ 6 ** np.arange(qubits, dtype=np.int64)[::-1],
        _grouped(group_sizes),
        counts.astype(float),
    )


def effect_design(effects: np.ndarray, counts: np.ndarray, group_sizes: np.ndarray) -> Design:
    size = effects.shape[-1]
    return Design(
        np.arange(size * size, dtype=np.int64)[:, None],
        np.ones((size * size, 1)),
        np.ascontiguousarray((effects.real + effects.imag).reshape(1, len(effects), -1), float),
        np.arange(len(effects), dtype=np.int64),
        _grouped(group_sizes),
        counts.astype(float),
    )
