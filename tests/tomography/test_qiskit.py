"""Qiskit's qubit mapping, on records shaped as its own. tests/test_peers.py runs the real one."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

import mcbhatta as mb
from mcbhatta.tomography.measurements import read_measurements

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
