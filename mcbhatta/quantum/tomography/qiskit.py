"""Reading the counts in results of Qiskit's Sampler and of Qiskit Experiments.

The objects are told by their attributes, so that none of Qiskit is imported. An experiment's result
is a list of circuits, each with counts and metadata. The metadata name no Pauli setting, only each
qubit's *index* into a measurement basis, which the experiment holds. Experiments may be nested in
batches, as a tomography and its readout calibration are. The *route* of one is its position within
each batch that holds it. A *mitigator* is Qiskit's record of known readout errors, which a
measurement basis may carry.

These keys of a circuit's metadata are read:

    m_idx           each qubit's index into the measurement basis
    clbits          which bits of an outcome belong to the tomography
    state_label     the bitstring that a calibration circuit prepared
    composite_*     how the circuit is nested in batches
"""

from collections import Counter
from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from mcbhatta._errors import InputError, listing

# The axis of each index in Qiskit's PauliMeasurementBasis.
QISKIT_AXES = "ZXY"

# The projector on the eigenvalue +1 of each axis.
PLUS_PROJECTORS: dict[str, Any] = {
    "X": [[0.5, 0.5], [0.5, 0.5]],
    "Y": [[0.5, -0.5j], [0.5j, 0.5]],
    "Z": [[1, 0], [0, 0]],
}

PASS_ONE_EXPERIMENT = (
    "Pass the result of one StateTomography or MitigatedStateTomography experiment."
)
PASS_EFFECTS = "Pass its matrices as effects=, with the counts."
PASS_EXPERIMENT_DATA = "Pass the ExperimentData itself, which does; or the calibration as readout=."
QUBITS_UNKNOWN = "The list of circuits does not say which qubits were measured"
ORDER_ASSUMED = (
    f"{QUBITS_UNKNOWN}, so they are taken in the calibration's order, which is wrong if "
    f"measurement_indices changed it. {PASS_EXPERIMENT_DATA}"
)
BASIS_ASSUMED = (
    "These results do not say which basis was measured. Qiskit's Pauli basis was assumed, in which "
    "m_idx 0, 1 and 2 stand for Z, X and Y, with no mitigator. To state the basis, pass the "
    "ExperimentData of the experiment that was run; or pass the counts by setting, as "
    "{'XZ': counts}, and any assignment matrices as readout=."
)

Route = tuple[int, ...]

CountsByLabel = dict[str, Counter[str]]
"""The counts of the bitstrings, by Pauli setting or by prepared state."""

CountsByIndices = dict[tuple[int, ...], Counter[str]]
"""The counts of the bitstrings, by each qubit's index into the measurement basis."""


class Experiment(NamedTuple):
    """What a result of Qiskit Experiments holds, in the forms that `quantum.fit` takes."""

    counts: CountsByLabel
    readout: Any
    """Calibration counts, assignment matrices or None."""
    doubts: tuple[str, ...]


# Results of a Sampler


def _registers(value: Any) -> dict[str, Any]:
    """Return the registers of a BitArray, a DataBin or one Sampler's result; or an empty dict."""
    is_bit_array = hasattr(value, "num_bits") and hasattr(value, "get_counts")
    if is_bit_array:
        return {"": value}
    data_bin = value.data if hasattr(value, "join_data") else value
    if type(data_bin).__name__ == "DataBin":
        return dict(data_bin.items())
    return {}


def is_sampled(value: Any) -> bool:
    """Return whether `value` comes from a Sampler."""
    return bool(_registers(value))


def sampled_counts(value: Any, name: str) -> Any:
    """Return the counts of a Sampler's result, and anything else as it is.

    `name` starts the message of an error.
    """
    registers = _registers(value)
    if not registers:
        return value
    if len(registers) > 1:
        raise InputError(
            f"{name} holds the registers {listing(list(registers))}. Pass the one that has the "
            "tomography's bits, as result.data[name]."
        )
    (bits,) = registers.values()
    if not hasattr(bits, "get_counts"):
        return value
    if bits.size != 1:
        raise InputError(
            f"{name} holds {bits.size} sets of parameters, which are different states. Pass one, "
            f"such as bits[{', '.join('0' * bits.ndim)}]."
        )
    return bits.get_counts()


# The circuits of an experiment


def is_experiment(data: Any) -> bool:
    """Return whether this is an ExperimentData, or the list that its ``data()`` returns."""
    if isinstance(data, list):
        return bool(data) and all(isinstance(item, Mapping) for item in data)
    return hasattr(data, "experiment_type") and callable(getattr(data, "data", None))


def _select_bits(outcome: str, bits: list[int]) -> str:
    """Return these bits of a binary or hexadecimal outcome, as a bitstring with bits[0] last."""
    base = 16 if outcome.startswith("0x") else 2
    number = int(outcome.replace(" ", ""), base)
    return "".join(str((number >> bit) & 1) for bit in reversed(bits))


def _marginal_counts(counts: Mapping[str, Any], bits: list[int]) -> Counter[str]:
    """Return the counts of these bits alone, summed over the others."""
    marginal: Counter[str] = Counter()
    for outcome, count in counts.items():
        bitstring = _select_bits(outcome, bits)
        if not count >= 0:
            raise InputError(f"The outcome {outcome!r} has the count {count}. Pass raw counts.")
        marginal[bitstring] += count
    return marginal


def _innermost_metadata(circuit: Mapping[str, Any]) -> tuple[Route, Mapping[str, Any]]:
    """Return the route to a circuit's own experiment, and the metadata that this gave it."""
    metadata = circuit["metadata"]
    route: list[int] = []
    while "composite_metadata" in metadata:
        if metadata.get("composite_clbits"):
            raise InputError(f"This is a parallel experiment. {PASS_ONE_EXPERIMENT}")
        route += metadata["composite_index"]
        (metadata,) = metadata["composite_metadata"]
    if "p_idx" in metadata or metadata.get("cond_clbits"):
        raise InputError(f"This is process or conditional tomography. {PASS_ONE_EXPERIMENT}")
    return tuple(route), metadata


def _add_counts(totals: dict[Any, Counter[str]], key: Any, counts: Counter[str]) -> None:
    """Add `counts` to those that `totals` has under this key, if any."""
    totals.setdefault(key, Counter()).update(counts)


def _counts_by_experiment(
    circuits: list[Mapping[str, Any]],
) -> tuple[dict[Route, CountsByIndices], dict[Route, CountsByLabel]]:
    """Return the counts of each tomography experiment, and of each readout calibration."""
    tomographies: dict[Route, CountsByIndices] = {}
    calibrations: dict[Route, CountsByLabel] = {}
    for position, circuit in enumerate(circuits):
        try:
            route, metadata = _innermost_metadata(circuit)
            if "state_label" in metadata:
                prepared = metadata["state_label"]
                counts = _marginal_counts(circuit["counts"], list(range(len(prepared))))
                _add_counts(calibrations.setdefault(route, {}), prepared, counts)
            else:
                indices = tuple(map(int, metadata["m_idx"]))
                counts = _marginal_counts(circuit["counts"], metadata["clbits"])
                _add_counts(tomographies.setdefault(route, {}), indices, counts)
        except InputError:
            raise
        except (KeyError, IndexError, TypeError, ValueError, AttributeError):
            raise InputError(
                f"Circuit {position} lacks the counts and metadata of Pauli tomography. "
                f"{PASS_ONE_EXPERIMENT}"
            ) from None
    return tomographies, calibrations


def _physical_qubits(data: Any, route: Route, key: str) -> list[int] | None:
    """Return the qubit behind each bit, or None if that is not known.

    The circuits do not say; only the experiment's metadata does, under this `key`.
    """
    try:
        metadata = data.metadata
        for position in route:
            metadata = metadata["component_metadata"][position]
        return list(metadata[key])
    except (AttributeError, KeyError, IndexError, TypeError):
        return None


# The measurement basis


class _Basis(NamedTuple):
    """A measurement basis of Qiskit, and the physical qubit that it is asked about for each bit."""

    elements: Any
    """Qiskit's object, whose ``matrix(indices, outcome, qubits)`` gives an effect."""
    qubits: list[int]

    @property
    def is_pauli(self) -> bool:
        """Whether this is Qiskit's own Pauli basis, whose only noise is that of a mitigator."""
        return type(self.elements).__name__ == "PauliMeasurementBasis"


def _known_bases(data: Any, route: Route, qubits: list[int]) -> list[_Basis]:
    """Return the basis that the circuits were built from, then that of the analysis, if known."""
    experiment = getattr(data, "experiment", None)
    for position in route:
        if experiment:
            experiment = experiment.component_experiment(position)
    options = getattr(getattr(experiment, "analysis", None), "options", None)
    analysed_qubits = getattr(options, "measurement_qubits", None)
    if analysed_qubits is None:
        analysed_qubits = qubits
    bases = [
        # Qiskit has no public name for this one.
        _Basis(elements=getattr(experiment, "_meas_circ_basis", None), qubits=qubits),
        _Basis(elements=getattr(options, "measurement_basis", None), qubits=list(analysed_qubits)),
    ]
    return [basis for basis in bases if basis.elements is not None]


def _qiskit_axis(index: int) -> str:
    """Return the axis that an element of Qiskit's Pauli basis measures."""
    if not 0 <= index < len(QISKIT_AXES):
        raise InputError(
            f"A circuit has the m_idx {index}, which no Pauli basis has. {PASS_EFFECTS}"
        )
    return QISKIT_AXES[index]


def _custom_axis(basis: _Basis, index: int, qubit: int) -> str | None:
    """Return the axis that an element of any basis measures on a qubit without noise, if any."""
    effect = np.asarray(basis.elements.matrix([index], 0, [qubit]))
    for axis, projector in PLUS_PROJECTORS.items():
        if effect.shape == (2, 2) and np.allclose(effect, projector):
            return axis
    return None


def _is_product_of_axes(basis: _Basis, indices: tuple[int, ...], axes: list[str]) -> bool:
    """Return whether the effects on all qubits together are products of the axes' projectors.

    A basis may have effects of its own for several qubits at once, which those of one do not show.
    """
    if len(axes) == 1:
        return True
    projector_pairs = [(PLUS_PROJECTORS[axis], np.eye(2) - PLUS_PROJECTORS[axis]) for axis in axes]
    for outcome in range(2 ** len(axes)):
        projectors = [pair[(outcome >> bit) & 1] for bit, pair in enumerate(projector_pairs)]
        effect = basis.elements.matrix(indices, outcome, basis.qubits)
        if not np.allclose(effect, reduce(np.kron, reversed(projectors))):
            return False
    return True


def _pauli_setting(basis: _Basis | None, indices: tuple[int, ...]) -> str | None:
    """Return the Pauli setting that these elements measure, with qubit 0 last, or None if none.

    Without a basis, Qiskit's Pauli basis is assumed.
    """
    if basis is None or basis.is_pauli:
        return "".join(map(_qiskit_axis, reversed(indices)))
    axes = []
    for index, qubit in zip(indices, basis.qubits, strict=False):
        axis = _custom_axis(basis, index, qubit)
        if axis is None:
            return None
        axes.append(axis)
    if not _is_product_of_axes(basis, indices, axes):
        return None
    return "".join(reversed(axes))


def _counts_by_setting(tomography: CountsByIndices, basis: _Basis | None) -> CountsByLabel:
    """Return the counts by Pauli setting; refuse a basis that measures anything else."""
    by_setting: CountsByLabel = {}
    for indices, counts in tomography.items():
        setting = _pauli_setting(basis, indices)
        if setting is None:
            assert basis is not None
            raise InputError(
                f"The experiment measured in the basis {basis.elements.name!r}, not the Pauli "
                f"basis. {PASS_EFFECTS}"
            )
        _add_counts(by_setting, setting, counts)
    return by_setting


def _check_analysis_basis(tomography: CountsByIndices, bases: list[_Basis]) -> None:
    """Refuse a basis of the analysis that says something else than the circuits', such as noise."""
    if len(bases) < 2:
        return
    circuit_basis, analysis_basis = bases
    if analysis_basis.is_pauli or analysis_basis.elements is circuit_basis.elements:
        return
    for indices in tomography:
        if _pauli_setting(analysis_basis, indices) != _pauli_setting(circuit_basis, indices):
            raise InputError(
                f"The experiment's analysis has the basis {analysis_basis.elements.name!r}, which "
                "differs from the noiseless Pauli measurements of its circuits. If it only adds "
                "each qubit's readout errors, pass their assignment matrices as readout=. "
                "Otherwise pass its matrices as effects=, with the counts."
            )


# The readout


def _assignment_matrices(basis: _Basis) -> np.ndarray:
    """Return the readout of a Pauli basis, as ``(qubit, read, prepared)``.

    The chances of a reading are the diagonal of its effect along Z, which has the index 0.
    """
    effects = []
    for qubit in basis.qubits:
        effects.append([basis.elements.matrix([0], read, [qubit]) for read in (0, 1)])
    return np.einsum("qrpp->qrp", np.array(effects)).real


def _mitigator_matrices(bases: list[_Basis]) -> np.ndarray | None:
    """Return the assignment matrices that the user gave a Pauli basis, if any.

    Those of the analysis take precedence.
    """
    for basis in reversed(bases):
        if basis.is_pauli:
            matrices = _assignment_matrices(basis)
            if not np.allclose(matrices, np.eye(2)):
                return matrices
    return None


def _bits_of_measured(measured: list[int], calibrated: list[int]) -> list[int] | None:
    """Return the calibration's bit for each measured qubit, or None if it is of other qubits."""
    if set(measured).isdisjoint(calibrated):
        return None
    if not set(measured) <= set(calibrated):
        raise InputError(
            f"The tomography is of the qubits {measured}, and a calibration of {calibrated}. "
            "Calibrate them together, or pass assignment matrices as readout=."
        )
    return [calibrated.index(qubit) for qubit in measured]


def _merge_calibrations(
    data: Any, calibrations: dict[Route, CountsByLabel], measured: list[int] | None, n_qubits: int
) -> tuple[CountsByLabel, tuple[str, ...]]:
    """Return the calibration counts in the tomography's order of bits, and any doubt about it.

    `measured` holds the physical qubits of the tomography, if they are known.
    """
    merged: CountsByLabel = {}
    doubts: tuple[str, ...] = ()
    for route, calibration in calibrations.items():
        calibrated = _physical_qubits(data, route, "physical_qubits")
        if calibrated is not None and measured is not None:
            bits = _bits_of_measured(measured, calibrated)
            if bits is None:
                continue
        else:
            n_calibrated = len(next(iter(calibration)))
            if n_calibrated != n_qubits:
                raise InputError(
                    f"{QUBITS_UNKNOWN}, and the calibration has others too. {PASS_EXPERIMENT_DATA}"
                )
            if n_qubits > 1:
                doubts = (ORDER_ASSUMED,)
            bits = list(range(n_qubits))
        for prepared, counts in calibration.items():
            _add_counts(merged, _select_bits(prepared, bits), _marginal_counts(counts, bits))
    return merged, doubts


# The whole experiment


def read_experiment(data: Any, readout: Any) -> Experiment:
    """Return the counts of one tomography experiment, with the readout that goes with them.

    That is the user's `readout`, or else the experiment's calibration, or else its mitigator.
    """
    circuits = data if isinstance(data, list) else data.block_for_results().data()
    tomographies, calibrations = _counts_by_experiment(circuits)
    if len(tomographies) != 1:
        raise InputError(
            f"The result holds {len(tomographies)} tomography experiments. {PASS_ONE_EXPERIMENT}"
        )
    route, tomography = tomographies.popitem()
    n_qubits = len(next(iter(tomography)))
    measured = _physical_qubits(data, route, "m_qubits")
    qubits = measured if measured else list(range(n_qubits))

    bases = _known_bases(data, route, qubits)
    counts = _counts_by_setting(tomography, bases[0] if bases else None)
    basis_doubts = () if bases else (BASIS_ASSUMED,)
    if readout is not None:
        return Experiment(counts=counts, readout=readout, doubts=basis_doubts)

    calibration, order_doubts = _merge_calibrations(data, calibrations, measured, n_qubits)
    if calibration:
        # Qiskit's own analysis also puts the calibration in the place of its basis.
        return Experiment(counts=counts, readout=calibration, doubts=order_doubts + basis_doubts)
    _check_analysis_basis(tomography, bases)
    return Experiment(counts=counts, readout=_mitigator_matrices(bases), doubts=basis_doubts)
