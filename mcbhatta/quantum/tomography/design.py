"""What was measured, as a linear map from a state to the weight of each outcome.

In this package, that map with its counts is the *design*, and these words are used:

- A *setting* is one way to measure. A Pauli setting, such as XZ, names an axis for each qubit, and
  its outcomes are the bitstrings.
- The *effect* of an outcome is a matrix E, and the outcome's *weight* is tr(ρE).
- A *cell* is an outcome that was measured, and has a count.
- A *group* is a run of cells that make one multinomial, such as the outcomes of one setting. Its
  *shots* are the sum of its counts.
- A cell's *share* is its weight over that of its group, which is its probability.
- The *readout* is how a qubit's bit is reported, which may be wrongly. Its two error rates are
  known from an *assignment matrix*, which holds the chance of each reading given each true bit. Or
  they are learnt from a *calibration*, which counts the readings of bits that were prepared.
- The *drift* ω is how far each group's probabilities stray from those of the state, in an
  overdispersed fit. They are Dirichlet, with concentrations that sum to 1/ω².

The map takes d² real *coordinates* of ρ through one small matrix for each *site*. For Pauli
settings the coordinates are tr(ρP) and a site is a qubit, so the 6ⁿ effects are never formed. Other
effects make one site.
"""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from mcbhatta.core.roots import TINY

AXES = "XYZ"

# I, X, Y and Z.
PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])

# A qubit has two outcomes on each axis.
QUBIT_OUTCOMES = 2 * len(AXES)

NO_CALIBRATION = np.zeros((0, 2, 2))


def _real_form(matrices: np.ndarray) -> np.ndarray:
    """Return Re M + Im M, which holds all of a Hermitian M, and keeps inner products tr(MN)."""
    return matrices.real + matrices.imag


def misreadings(readout: np.ndarray) -> np.ndarray:
    """Return the entries of ``(qubit, prepared, read)`` in which the other bit was read.

    They come as ``(qubit, prepared)``.
    """
    return readout[:, [0, 1], [1, 0]]


class Design(NamedTuple):
    """The map from a state to the weights of the cells, and the cells' counts.

    The sampler's compiled model starts with the same fields, in the same order.
    """

    entries: np.ndarray
    """The positions in R = Re ρ + Im ρ that each coordinate sums, ``(coordinate, summand)``."""
    weights: np.ndarray
    """Their coefficients, which are not the weights of outcomes. Coordinate c is
    Σ weights[c] · R.flat[entries[c]]."""
    maps: np.ndarray
    """Each site's matrix, as ``(site, outcome, the site's coordinate)``, from qubit 0 up. A qubit's
    coordinates are I, X, Y and Z, and its outcome is 2·axis + bit."""
    cells: np.ndarray
    """The flat position of each cell among the joint outcomes of all the sites."""
    starts: np.ndarray
    """Where each group of cells starts, and then where the last ends."""
    counts: np.ndarray
    """``(cell,)``."""
    calibration: np.ndarray = NO_CALIBRATION
    """Counts as ``(qubit, prepared, read)``, with no qubits unless the readout is to be learnt."""

    @property
    def size(self) -> int:
        """The dimension d of the state."""
        return round(len(self.entries) ** 0.5)

    @property
    def learns_readout(self) -> bool:
        """Whether the readout's error rates are learnt along with the state."""
        return len(self.calibration) > 0

    @property
    def group_shots(self) -> np.ndarray:
        """The shots of each cell's group, ``(cell,)``."""
        return self.group_sums(self.counts)

    def coordinates(self, states: np.ndarray) -> np.ndarray:
        """Return the coordinates of Hermitian ``(..., d, d)`` matrices, ``(..., coordinate)``."""
        flat = _real_form(states).reshape(*states.shape[:-2], -1)
        return np.einsum("...ct,ct->...c", flat[..., self.entries], self.weights)

    def outcome_weights(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the cells' weights, ``(row, cell)``, from ``(row, coordinate)``.

        Each row is a matrix of its own, such as one state.
        """
        n_rows = len(coordinates)
        values = coordinates
        # Each pass turns the last site's coordinates into outcomes, and moves them to the front.
        for site_map in self.maps:
            values = site_map @ values.reshape(n_rows, -1, site_map.shape[1]).mT
        return values.reshape(n_rows, -1)[:, self.cells]

    def operator(self, values: np.ndarray) -> np.ndarray:
        """Return Σ value · effect, ``(d, d)``, from one value for each cell.

        This runs the steps of `coordinates` and `outcome_weights` backward, each transposed.
        """
        n_sites, n_outcomes, _ = self.maps.shape
        coefficients = np.bincount(self.cells, values, n_outcomes**n_sites)
        for site_map in self.maps[::-1]:
            coefficients = coefficients.reshape(n_outcomes, -1).T @ site_map
        summands = coefficients.reshape(-1, 1) * self.weights
        real_form = np.bincount(self.entries.ravel(), summands.ravel())
        real_form = real_form.reshape(self.size, self.size)
        # The symmetric part of Re M + Im M is Re M, and the rest is Im M.
        return ((1 + 1j) * real_form + (1 - 1j) * real_form.T) / 2

    def group_sums(self, values: np.ndarray) -> np.ndarray:
        """Return ``(..., cell)`` values with each replaced by the sum over its group."""
        sums = np.add.reduceat(values, self.starts[:-1], axis=-1)
        return np.repeat(sums, np.diff(self.starts), axis=-1)

    def shares(self, states: np.ndarray) -> np.ndarray:
        """Return the cells' probabilities, ``(state, cell)``, for ``(state, d, d)``."""
        weights = np.maximum(self.outcome_weights(self.coordinates(states)), TINY)
        return weights / self.group_sums(weights)

    def with_errors(self, rates: np.ndarray) -> "Design":
        """Return this design of Pauli settings with readout errors.

        `rates` is ``(qubit, prepared bit)``: the chance of reading the other bit.
        """
        # (qubit, axis, bit, coordinate)
        ideal = self.maps.reshape(-1, len(AXES), 2, len(PAULIS))
        lost = ideal * rates[:, None, :, None]
        gained = lost[:, :, ::-1]
        noisy = ideal - lost + gained
        return self._replace(maps=noisy.reshape(-1, QUBIT_OUTCOMES, len(PAULIS)))


class Measurements(NamedTuple):
    """A design, with its labels and with what was assumed in reading it."""

    design: Design
    basis: list[Any]
    """Labels for the rows and columns of ρ."""
    outcomes: list[str]
    """A label for each cell."""
    read_as: str
    """How the input was understood, in words for the user."""
    missing: tuple[str, ...] = ()
    """The Pauli settings, the operators or the projectors that were not measured."""
    doubts: tuple[str, ...] = ()
    """Where the input admits another reading."""
    sources: np.ndarray | None = None
    """Only for expectations of Pauli operators, each of which is a group: whether the operator
    could come from each Pauli setting's shots, ``(setting, group)``. Otherwise it is None."""


def _group_starts(group_sizes: np.ndarray) -> np.ndarray:
    """Return where each group starts, and then where the last ends."""
    return np.concatenate([[0], np.cumsum(group_sizes)]).astype(np.int64)


def _ideal_qubit_map() -> np.ndarray:
    """Return the map of a qubit without readout errors, ``(outcome, coordinate)``.

    The two outcomes of the axis P have the weights (tr ρ ± tr ρP)/2.
    """
    of_identity = np.ones((QUBIT_OUTCOMES, 1))
    of_axes = np.kron(np.eye(len(AXES)), [[1], [-1]])
    return np.concatenate([of_identity, of_axes], axis=1) / 2


def pauli_design(outcomes: np.ndarray, counts: np.ndarray, group_sizes: np.ndarray) -> Design:
    """Return the design in which each qubit is measured along X, Y or Z.

    `outcomes` is ``(cell, qubit)``, with qubit 0 last. Each is 2·axis + bit.
    """
    n_qubits = outcomes.shape[1]
    n_paulis = len(PAULIS) ** n_qubits
    paulis = _real_form(reduce(np.kron, [PAULIS] * n_qubits).reshape(n_paulis, -1))
    # Each row of a Pauli operator has one non-zero entry, so tr(ρP) needs only d entries of ρ.
    _, entries = np.nonzero(paulis)
    entries = entries.reshape(n_paulis, -1).astype(np.int64, order="C")
    place_values = QUBIT_OUTCOMES ** np.arange(n_qubits, dtype=np.int64)[::-1]
    return Design(
        entries=entries,
        weights=np.take_along_axis(paulis, entries, 1),
        maps=np.tile(_ideal_qubit_map(), (n_qubits, 1, 1)),
        cells=outcomes @ place_values,
        starts=_group_starts(group_sizes),
        counts=counts.astype(float),
    )


def effect_design(effects: np.ndarray, counts: np.ndarray, group_sizes: np.ndarray) -> Design:
    """Return the design of any effects, ``(cell, d, d)``. Its coordinates are the entries of ρ."""
    n_entries = effects.shape[-1] ** 2
    only_map = _real_form(effects).reshape(1, len(effects), n_entries)
    return Design(
        entries=np.arange(n_entries, dtype=np.int64)[:, None],
        weights=np.ones((n_entries, 1)),
        maps=np.ascontiguousarray(only_map, float),
        cells=np.arange(len(effects), dtype=np.int64),
        starts=_group_starts(group_sizes),
        counts=counts.astype(float),
    )
