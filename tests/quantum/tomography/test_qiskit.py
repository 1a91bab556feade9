"""Qiskit's qubit mapping, on records shaped as its own. tests/test_peers.py runs the real one."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

import mcbhatta as mb
from mcbhatta.quantum.tomography.measurements import read_measurements

PHYSICAL = [7, 2, 4]
# How often each physical qubit misreads a 0, and a 1, in 100 shots.
MISREAD = {7: (1, 2), 2: (3, 4), 4: (5, 6)}


def component(index, counts, **about):
    return {
        "counts": counts,
        "metadata": {"composite_index": [index], "composite_metadata": [about]},
    }


class PauliMeasurementBasis:
    def __init__(self, assignment=((1, 0), (0, 1))):
        self.assignment = np.array(assignment)

    def matrix(self, index, outcome, qubits):
        return np.diag(self.assignment[outcome])


def own_basis(*kets):
    def matrix(index, outcome, qubits):
        ket = np.array(kets[index[0]]) / np.linalg.norm(kets[index[0]])
        return np.outer(ket, ket.conj())

    return SimpleNamespace(name="own", matrix=matrix)


def mitigated(measured, calibrated=PHYSICAL, basis=None):
    circuits, width = [], len(calibrated)
    for prepared in 0, 1:
        right = prepared * (2**width - 1)
        counts = {right ^ 1 << k: MISREAD[qubit][prepared] for k, qubit in enumerate(calibrated)}
        counts[right] = 100 - sum(counts.values())
        seen = {hex(value): n for value, n in counts.items()}
        circuits.append(component(0, seen, state_label=str(prepared) * width))
    clbits = list(range(len(measured)))
    circuits.append(component(1, {"0x0": 9}, m_idx=[0] * len(measured), clbits=clbits))
    parts = [{"physical_qubits": calibrated}, {"m_qubits": list(measured)}]
    data = SimpleNamespace(
        experiment_type="", metadata={"component_metadata": parts}, data=lambda: circuits
    )
    data.block_for_results = lambda: data
    experiment = SimpleNamespace(_meas_circ_basis=basis or PauliMeasurementBasis(), analysis=None)
    data.experiment = SimpleNamespace(component_experiment=lambda index: experiment)
    return data


def test_every_order_and_subset():
    for count in 1, 2, 3:
        for measured in itertools.permutations(PHYSICAL, count):
            found = read_measurements(mitigated(measured), None, None)
            wrong = found.design.calibration[:, [0, 1], [1, 0]]
            np.testing.assert_array_equal(wrong, [MISREAD[qubit] for qubit in measured])
            assert not found.doubts


def test_where_the_mapping_is_not_known():
    assert (
        "measurement_indices" in read_measurements(mitigated(PHYSICAL).data(), None, None).doubts[0]
    )
    with pytest.raises(mb.InputError, match=r"ExperimentData itself.*readout="):
        read_measurements(mitigated([2]).data(), None, None)
    assert "known" in read_measurements(mitigated([2]).data(), None, np.eye(2)).read_as
    with pytest.raises(mb.InputError, match="Calibrate them together"):
        read_measurements(mitigated([2, 4], [7, 2]), None, None)
    assert "readout" not in read_measurements(mitigated([4], [7, 2]), None, None).read_as


def test_the_basis_is_the_experiments_own_whatever_its_analysis():
    def read(basis):
        return read_measurements(mitigated([4], [7, 2], basis), None, None)

    for ket, axis in ([1, 0], "Z"), ([1, 1], "X"), ([1, 1j], "Y"):
        assert read(own_basis(ket)).outcomes[0] == f"{axis} 0"
    for ket in [2, 1], [1, -1j]:
        with pytest.raises(mb.InputError, match=r"basis 'own'.*effects="):
            read(own_basis(ket))
    assert "taken as known" in read(PauliMeasurementBasis([[0.9, 0.2], [0.1, 0.8]])).read_as


def test_a_basis_that_cannot_be_seen_is_said_to_be_assumed():
    (doubt,) = read_measurements(mitigated([7], [7]).data(), None, None).doubts
    assert "Pauli basis was assumed" in doubt
    assert "{'XZ': counts}" in doubt


KETS = {"Z": [1, 0], "X": [1, 1], "Y": [1, 1j]}
ASSIGNMENT = np.array([[0.9, 0.2], [0.1, 0.8]])


def local_basis(axes="ZXY", assignments=None, swap=0.0):
    """Some qubits may misread by their `assignments`, and two may `swap` their readings."""

    def of_one_qubit(element, read, qubit):
        ket = np.array(KETS[axes[element]]) / np.linalg.norm(KETS[axes[element]])
        plus = np.outer(ket, ket.conj())
        chances = (assignments or {}).get(qubit, np.eye(2))[read]
        return chances[0] * plus + chances[1] * (np.eye(2) - plus)

    def matrix(index, outcome, qubits):
        if len(qubits) == 1:
            return of_one_qubit(index[0], outcome, qubits[0])

        def product(first, second):
            return np.kron(
                of_one_qubit(index[1], second, qubits[1]), of_one_qubit(index[0], first, qubits[0])
            )

        second, first = divmod(outcome, 2)
        return (1 - swap) * product(first, second) + swap * product(second, first)

    return SimpleNamespace(name="local", matrix=matrix)


def tomography(of_circuits, of_analysis, analysed_qubits=(7, 2)):
    """An experiment on the qubits 7 and 2, whose analysis has these options."""
    circuits = [
        {"counts": {"00": 5, "11": 4}, "metadata": {"m_idx": indices, "clbits": [0, 1]}}
        for indices in itertools.product(range(3), repeat=2)
    ]
    data = SimpleNamespace(experiment_type="", metadata={"m_qubits": [7, 2]}, data=lambda: circuits)
    data.block_for_results = lambda: data
    options = SimpleNamespace(measurement_basis=of_analysis, measurement_qubits=analysed_qubits)
    analysis = SimpleNamespace(options=options)
    data.experiment = SimpleNamespace(_meas_circ_basis=of_circuits, analysis=analysis)
    return data


@pytest.mark.parametrize(
    "basis", [local_basis(assignments={2: ASSIGNMENT}), local_basis(swap=0.1), local_basis("XYZ")]
)
def test_a_basis_that_only_the_analysis_has_is_not_dropped(basis):
    data = tomography(PauliMeasurementBasis(), basis)
    with pytest.raises(mb.InputError, match=r"analysis has the basis 'local'.*readout=.*effects="):
        read_measurements(data, None, None)
    assert "taken as known" in read_measurements(data, None, ASSIGNMENT).read_as


def test_noise_that_only_shows_on_two_qubits_together_is_refused():
    basis = local_basis(swap=0.1)
    with pytest.raises(mb.InputError, match="measured in the basis 'local'"):
        read_measurements(tomography(basis, basis), None, None)


def test_an_analysis_that_agrees_with_the_circuits_changes_nothing():
    expected = read_measurements(tomography(PauliMeasurementBasis(), None), None, None)
    for basis in local_basis(), local_basis(assignments={5: ASSIGNMENT}):
        measurements = read_measurements(tomography(PauliMeasurementBasis(), basis), None, None)
        assert measurements.read_as == expected.read_as
        assert list(measurements.outcomes) == list(expected.outcomes)


def test_the_analysis_says_which_qubits_its_basis_is_for():
    basis = local_basis(assignments={5: ASSIGNMENT})
    with pytest.raises(mb.InputError, match="analysis has the basis"):
        read_measurements(tomography(PauliMeasurementBasis(), basis, (5, 6)), None, None)
