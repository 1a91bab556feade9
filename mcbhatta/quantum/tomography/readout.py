"""Readout errors: known from assignment matrices, or to be learnt from calibration counts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcbhatta._checks import probability_array
from mcbhatta._errors import InputError
from mcbhatta.quantum.tomography.design import Measurements
from mcbhatta.quantum.tomography.labels import bit_table

_STOCHASTIC_TOLERANCE = 1e-3


def _refuse_swapped(rates: np.ndarray) -> None:
    for qubit, prepared in np.argwhere(~(rates < 0.5))[:1]:
        raise InputError(
            f"In readout, qubit {qubit} misreads a {prepared} with probability "
            f"{rates[qubit, prepared]:.3g}. It must be under ½: check the order of the labels, "
            "and calibrate both 0 and 1 on every qubit."
        )


def _calibration(readout: Mapping[Any, Any], qubits: int) -> np.ndarray:
    prepared, table = bit_table(readout, "01", "prepared state")
    if len(prepared[0]) != qubits:
        raise InputError(
            f"readout is for {len(prepared[0])} qubit(s), and the counts for {qubits}. Calibrate "
            "the same qubits."
        )
    seen = np.zeros((qubits, 2, 2))
    for label, row in zip(prepared, table, strict=True):
        for qubit in range(qubits):
            seen[qubit, int(label[-1 - qubit])] += row.reshape(-1, 2, 2**qubit).sum((0, 2))
    with np.errstate(invalid="ignore"):
        _refuse_swapped(seen[:, [0, 1], [1, 0]] / seen.sum(2))
    return seen


def _error_rates(readout: Any, qubits: int) -> np.ndarray:
    matrices = probability_array(readout, "readout")
    if matrices.shape not in ((2, 2), (qubits, 2, 2)):
        raise InputError(
            f"readout has shape {matrices.shape}. Pass one 2×2 matrix, or one for each of the "
            f"{qubits} qubit(s), from qubit 0 up; or {{prepared: {{bitstring: count}}}}."
        )
    matrices = np.broadcast_to(matrices, (qubits, 2, 2))
    # Only a symmetric matrix sums to one both ways, and then the orientation does not matter.
    by_rows, by_columns = (np.abs(matrices.sum(axis) - 1).max() for axis in (2, 1))
    if min(by_rows, by_columns) > _STOCHASTIC_TOLERANCE:
        raise InputError(
            "Neither the rows nor the columns of every matrix in readout sum to one. Pass the "
            "probabilities of each reading, given each prepared bit."
        )
    rates = (matrices if by_rows <= by_columns else matrices.mT)[:, [0, 1], [1, 0]]
    _refuse_swapped(rates)
    return rates


def with_readout(found: Measurements, readout: Any) -> Measurements:
    design, qubits = found.design, len(found.design.maps)
    if isinstance(readout, Mapping) and readout:
        design = design._replace(calibration=_calibration(readout, qubits))
        how = f"learnt from {design.calibration[0].sum():,.0f} calibration shots"
    else:
        design, how = design.with_errors(_error_rates(readout, qubits)), "taken as known"
    return found._replace(design=design, read_as=f"{found.read_as}; readout errors {how}")
