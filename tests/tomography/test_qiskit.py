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


def mitigated(measured, calibrated=PHYSICAL):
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
