"""The counts in results of Qiskit, told by their attributes so that none of it is imported."""

from collections import Counter
from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from mcbhatta._errors import InputError, listing

# The order of Qiskit's PauliMeasurementBasis.
_AXES = "ZXY"
_REMEDY = "Pass the result of one StateTomography or MitigatedStateTomography experiment."

_ASSUMED = (
    "These results do not say which basis was measured. Qiskit's Pauli basis was assumed, in which "
    "m_idx 0, 1 and 2 stand for Z, X and Y, with no mitigator. To state the basis, pass the "
    "ExperimentData of the experiment that was run; or pass the counts by setting, as "
    "{'XZ': counts}, and any assignment matrices as readout=."
)
# The projectors on the eigenvalue +1.
_PROJECTORS: dict[str, Any] = {
    "X": [[0.5, 0.5], [0.5, 0.5]],
    "Y": [[0.5, -0.5j], [0.5j, 0.5]],
    "Z": [[1, 0], [0, 0]],
}
_OTHER = "Pass its matrices as effects=, with the counts."
_WHOLE = "Pass the ExperimentData itself, which does; or the calibration as readout=."

Counts = dict[str, Counter[str]]
Settings = dict[tuple[int, ...], Counter[str]]
"""By each qubit's index in the measurement basis."""
Route = tuple[int, ...]
"""The index of an experiment within each batch that holds it."""


def _registers(value: Any) -> dict[str, Any]:
    """Of a BitArray, a DataBin, or one result of a Sampler."""
    if hasattr(value, "num_bits") and hasattr(value, "get_counts"):
        return {"": value}
    data = value.data if hasattr(value, "join_data") else value
    return dict(data.items()) if type(data).__name__ == "DataBin" else {}


def is_sampled(value: Any) -> bool:
    return bool(_registers(value))


def sampled_counts(value: Any, name: str) -> Any:
    """The counts of a Sampler's result; anything else as it is."""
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


def is_experiment(data: Any) -> bool:
    """An ExperimentData, or the list that its ``data()`` returns."""
    if isinstance(data, list):
        return bool(data) and all(isinstance(item, Mapping) for item in data)
    return hasattr(data, "experiment_type") and callable(getattr(data, "data", None))


def _marginal(counts: Mapping[str, Any], clbits: list[int]) -> Counter[str]:
    marginal: Counter[str] = Counter()
    for key, count in counts.items():
        value = int(key.replace(" ", ""), 16 if key.startswith("0x") else 2)
        if not count >= 0:
            raise InputError(f"The outcome {key!r} has the count {count}. Pass raw counts.")
        marginal["".join(str(value >> bit & 1) for bit in reversed(clbits))] += count
    return marginal


def _components(
    circuits: list[Mapping[str, Any]],
) -> tuple[dict[Route, Settings], dict[Route, Counts]]:
    """The counts of each tomography experiment, and of each readout calibration."""
    settings: dict[Route, Settings] = {}
    calibrations: dict[Route, Counts] = {}
    for index, circuit in enumerate(circuits):
        try:
            about, route = circuit["metadata"], []
            while "composite_metadata" in about:
                if about.get("composite_clbits"):
                    raise InputError(f"This is a parallel experiment. {_REMEDY}")
                route += about["composite_index"]
                (about,) = about["composite_metadata"]
            if "p_idx" in about or about.get("cond_clbits"):
                raise InputError(f"This is process or conditional tomography. {_REMEDY}")
            into: dict[Route, Any]
            if "state_label" in about:
                into, label = calibrations, about["state_label"]
                clbits = list(range(len(label)))
            else:
                into, label, clbits = settings, tuple(map(int, about["m_idx"])), about["clbits"]
            seen = into.setdefault(tuple(route), {}).setdefault(label, Counter())
            seen.update(_marginal(circuit["counts"], clbits))
        except InputError:
            raise
        except (KeyError, IndexError, TypeError, ValueError, AttributeError):
            raise InputError(
                f"Circuit {index} lacks the counts and metadata of Pauli tomography. {_REMEDY}"
            ) from None
    return settings, calibrations


def _physical(data: Any, route: Route, key: str) -> list[int] | None:
    """The qubit behind each bit. The circuits do not say; only the experiment's metadata does."""
    try:
        about = data.metadata
        for index in route:
            about = about["component_metadata"][index]
        return list(about[key])
    except (AttributeError, KeyError, IndexError, TypeError):
        return None


class _Basis(NamedTuple):
    """A measurement basis of Qiskit, and the physical qubit that it is asked about for each bit."""

    elements: Any
    qubits: list[int]


def _bases(data: Any, route: Route, qubits: list[int]) -> list[_Basis]:
    """Return the basis that the circuits were built from, then that of the analysis, if known."""
    experiment = getattr(data, "experiment", None)
    for index in route:
        experiment = experiment and experiment.component_experiment(index)
    options = getattr(getattr(experiment, "analysis", None), "options", None)
    analysed_qubits = getattr(options, "measurement_qubits", None)
    if analysed_qubits is None:
        analysed_qubits = qubits
    bases = [
        # Qiskit has no public name for this one.
        _Basis(getattr(experiment, "_meas_circ_basis", None), qubits),
        _Basis(getattr(options, "measurement_basis", None), list(analysed_qubits)),
    ]
    return [basis for basis in bases if basis.elements is not None]


def _is_pauli(basis: _Basis) -> bool:
    """Return whether this is Qiskit's own Pauli basis, whose only noise is that of a mitigator."""
    return type(basis.elements).__name__ == "PauliMeasurementBasis"


def _pauli_axis(index: int) -> str:
    """Return the operator that an element of Qiskit's Pauli basis measures."""
    if not 0 <= index < len(_AXES):
        raise InputError(f"A circuit has the m_idx {index}, which no Pauli basis has. {_OTHER}")
    return _AXES[index]


def _own_axis(basis: _Basis, index: int, qubit: int) -> str | None:
    """Return the Pauli operator that an element measures on a qubit without noise, if any."""
    effect = np.asarray(basis.elements.matrix([index], 0, [qubit]))
    for axis, projector in _PROJECTORS.items():
        if effect.shape == (2, 2) and np.allclose(effect, projector):
            return axis
    return None


def _measures_apart(basis: _Basis, indices: tuple[int, ...], axes: list[str]) -> bool:
    """Return whether the effects on all qubits together are products of the axes' projectors.

    A basis may have effects of its own for several qubits at once, which those of one do not show.
    """
    if len(axes) == 1:
        return True
    projectors = [(_PROJECTORS[axis], np.eye(2) - _PROJECTORS[axis]) for axis in axes]
    for outcome in range(2 ** len(axes)):
        factors = [pair[outcome >> bit & 1] for bit, pair in enumerate(projectors)]
        effect = basis.elements.matrix(indices, outcome, basis.qubits)
        if not np.allclose(effect, reduce(np.kron, reversed(factors))):
            return False
    return True


def _setting(basis: _Basis | None, indices: tuple[int, ...]) -> str | None:
    """Return the Pauli setting of these elements, with qubit 0 last; None if they are no such."""
    if basis is None or _is_pauli(basis):
        return "".join(map(_pauli_axis, reversed(indices)))
    axes = []
    for index, qubit in zip(indices, basis.qubits, strict=False):
        axis = _own_axis(basis, index, qubit)
        if axis is None:
            return None
        axes.append(axis)
    if not _measures_apart(basis, indices, axes):
        return None
    return "".join(reversed(axes))


def _by_label(settings: Settings, basis: _Basis | None) -> Counts:
    """Return the counts by Pauli setting. Without a basis, Qiskit's Pauli basis is assumed."""
    labelled: Counts = {}
    for indices, seen in settings.items():
        label = _setting(basis, indices)
        if label is None:
            assert basis is not None
            raise InputError(
                f"The experiment measured in the basis {basis.elements.name!r}, not the Pauli "
                f"basis. {_OTHER}"
            )
        labelled.setdefault(label, Counter()).update(seen)
    return labelled


def _check_analysis_basis(settings: Settings, bases: list[_Basis]) -> None:
    """Refuse a basis of the analysis that says something else than the circuits', such as noise."""
    if len(bases) < 2:
        return
    of_circuits, of_analysis = bases
    if _is_pauli(of_analysis) or of_analysis.elements is of_circuits.elements:
        return
    for indices in settings:
        if _setting(of_analysis, indices) != _setting(of_circuits, indices):
            raise InputError(
                f"The experiment's analysis has the basis {of_analysis.elements.name!r}, which "
                "differs from the noiseless Pauli measurements of its circuits. If it only adds "
                "each qubit's readout errors, pass their assignment matrices as readout=. "
                "Otherwise pass its matrices as effects=, with the counts."
            )


def _mitigator(bases: list[_Basis]) -> np.ndarray | None:
    """Return the assignment matrices that the user gave a Pauli basis, if any."""
    for basis in filter(_is_pauli, reversed(bases)):
        effects = [
            [basis.elements.matrix([0], read, [qubit]) for read in (0, 1)] for qubit in basis.qubits
        ]
        matrices = np.einsum("qrpp->qrp", np.array(effects)).real
        if not np.allclose(matrices, np.eye(2)):
            return matrices
    return None


def _calibration(
    data: Any, calibrations: dict[Route, Counts], measured: list[int] | None, width: int
) -> tuple[Counts, tuple[str, ...]]:
    """With its bits in the order of the tomography's; and any doubt about that order."""
    mapped: Counts = {}
    doubts: tuple[str, ...] = ()
    for route, counts in calibrations.items():
        calibrated, bits = _physical(data, route, "physical_qubits"), list(range(width))
        if calibrated is None or measured is None:
            unsaid = "The list of circuits does not say which qubits were measured"
            if len(next(iter(counts))) != width:
                raise InputError(f"{unsaid}, and the calibration has others too. {_WHOLE}")
            if width > 1:
                order = "so they are taken in the calibration's order, which is wrong if "
                doubts = (f"{unsaid}, {order}measurement_indices changed it. {_WHOLE}",)
        elif not set(measured) & set(calibrated):
            continue
        elif not set(measured) <= set(calibrated):
            raise InputError(
                f"The tomography is of the qubits {measured}, and a calibration of {calibrated}. "
                "Calibrate them together, or pass assignment matrices as readout=."
            )
        else:
            bits = [calibrated.index(qubit) for qubit in measured]
        for label, seen in counts.items():
            (prepared,) = _marginal({label: 1}, bits)
            mapped.setdefault(prepared, Counter()).update(_marginal(seen, bits))
    return mapped, doubts


def read_experiment(data: Any, readout: Any) -> tuple[Counts, Any, tuple[str, ...]]:
    """Return each Pauli setting's counts; `readout`, or else the experiment's own; and doubts."""
    circuits = data if isinstance(data, list) else data.block_for_results().data()
    experiments, calibrations = _components(circuits)
    if len(experiments) != 1:
        raise InputError(f"The result holds {len(experiments)} tomography experiments. {_REMEDY}")
    ((route, indexed),) = experiments.items()
    width = len(next(iter(indexed)))
    measured = _physical(data, route, "m_qubits")
    bases = _bases(data, route, measured or list(range(width)))
    settings = _by_label(indexed, bases[0] if bases else None)
    assumed = () if bases else (_ASSUMED,)
    if readout is not None:
        return settings, readout, assumed
    calibration, doubts = _calibration(data, calibrations, measured, width)
    if calibration:
        # Qiskit's own analysis also puts the calibration in the place of its basis.
        return settings, calibration, (*doubts, *assumed)
    _check_analysis_basis(indexed, bases)
    return settings, _mitigator(bases), assumed
