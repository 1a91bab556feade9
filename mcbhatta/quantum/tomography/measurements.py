"""From counts in any form that `quantum.fit` takes to checked `Measurements`.

`files.py` and `qiskit.py` turn files and experiments into plain counts, which `labelled.py` or
`effects.py` then reads. This module chooses among them, and adds the readout errors. Those are
known from assignment matrices, or are to be learnt from calibration counts.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcbhatta._checks import probability_array
from mcbhatta._errors import InputError
from mcbhatta.quantum.tomography.design import Measurements, misreadings
from mcbhatta.quantum.tomography.effects import read_effects
from mcbhatta.quantum.tomography.files import is_file_or_frame, read_tomography
from mcbhatta.quantum.tomography.labelled import (
    BITS,
    bitstring_table,
    read_labelled,
    read_pauli_settings,
)
from mcbhatta.quantum.tomography.qiskit import is_experiment, read_experiment

# How far the probabilities in an assignment matrix may sum from one. It allows for rounded ones.
SUM_TOLERANCE = 1e-3

# A bit that is misread this often says nothing, and beyond that its labels are probably swapped.
USELESS_ERROR_RATE = 0.5


def _check_error_rates(rates: np.ndarray) -> None:
    """Refuse error rates, ``(qubit, prepared)``, that are too high, or NaN for want of shots."""
    is_usable = rates < USELESS_ERROR_RATE
    if is_usable.all():
        return
    qubit, prepared = np.argwhere(~is_usable)[0]
    raise InputError(
        f"In readout, qubit {qubit} misreads a {prepared} with probability "
        f"{rates[qubit, prepared]:.3g}. It must be under ½: check the order of the labels, "
        "and calibrate both 0 and 1 on every qubit."
    )


def _read_calibration(readout: Mapping[Any, Any], n_qubits: int) -> np.ndarray:
    """Return the counts of ``{prepared: {bitstring: count}}`` as ``(qubit, prepared, read)``."""
    prepared_states, table = bitstring_table(readout, BITS, "prepared state")
    n_calibrated = len(prepared_states[0])
    if n_calibrated != n_qubits:
        raise InputError(
            f"readout is for {n_calibrated} qubit(s), and the counts for {n_qubits}. Calibrate "
            "the same qubits."
        )
    calibration = np.zeros((n_qubits, 2, 2))
    for bitstring, counts in zip(prepared_states, table, strict=True):
        for qubit in range(n_qubits):
            prepared = int(bitstring[-1 - qubit])
            # The axes are the higher qubits, this one, and the lower ones.
            calibration[qubit, prepared] += counts.reshape(-1, 2, 2**qubit).sum((0, 2))
    with np.errstate(invalid="ignore"):
        rates = misreadings(calibration) / calibration.sum(2)
    _check_error_rates(rates)
    return calibration


def _read_error_rates(readout: Any, n_qubits: int) -> np.ndarray:
    """Return the error rates, ``(qubit, prepared)``, of one assignment matrix or one per qubit."""
    matrices = probability_array(readout, "readout")
    if matrices.shape not in ((2, 2), (n_qubits, 2, 2)):
        raise InputError(
            f"readout has shape {matrices.shape}. Pass one 2×2 matrix, or one for each of the "
            f"{n_qubits} qubit(s), from qubit 0 up; or {{prepared: {{bitstring: count}}}}."
        )
    matrices = np.broadcast_to(matrices, (n_qubits, 2, 2))
    row_sum_error = np.abs(matrices.sum(2) - 1).max()
    column_sum_error = np.abs(matrices.sum(1) - 1).max()
    if min(row_sum_error, column_sum_error) > SUM_TOLERANCE:
        raise InputError(
            "Neither the rows nor the columns of every matrix in readout sum to one. Pass the "
            "probabilities of each reading, given each prepared bit."
        )
    # Only a symmetric matrix sums to one both ways, and then the orientation does not matter.
    if column_sum_error < row_sum_error:
        matrices = matrices.mT
    rates = misreadings(matrices)
    _check_error_rates(rates)
    return rates


def _with_readout(measurements: Measurements, readout: Any) -> Measurements:
    """Return the measurements with the readout errors that the argument `readout` describes."""
    if measurements.sources is not None:
        raise InputError(
            "Readout errors cannot be undone from expectation values. Pass the counts of the "
            "bitstrings, or leave readout out."
        )
    design = measurements.design
    n_qubits = len(design.maps)
    if isinstance(readout, Mapping) and readout:
        design = design._replace(calibration=_read_calibration(readout, n_qubits))
        treatment = f"learnt from {design.calibration[0].sum():,.0f} calibration shots"
    else:
        design = design.with_errors(_read_error_rates(readout, n_qubits))
        treatment = "taken as known"
    read_as = f"{measurements.read_as}; readout errors {treatment}"
    return measurements._replace(design=design, read_as=read_as)


def read_measurements(
    counts: Any,
    effects: Any,
    readout: Any,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Measurements:
    """Return the measurements that these three arguments of `quantum.fit` describe.

    Each may be a file. The keywords say how to read the file of counts.
    """
    if is_file_or_frame(counts):
        counts = read_tomography(
            counts, in_order=effects is not None, sheet=sheet, encoding=encoding, decimal=decimal
        )
    if is_file_or_frame(effects):
        effects = read_tomography(effects)
    if is_file_or_frame(readout):
        readout = read_tomography(readout)

    if effects is not None:
        if readout is not None:
            raise InputError("readout= is for labelled counts. Put the errors into the effects.")
        measurements = read_effects(effects, counts)
    elif is_experiment(counts):
        experiment = read_experiment(counts, readout)
        measurements = read_pauli_settings(experiment.counts)._replace(doubts=experiment.doubts)
        readout = experiment.readout
    else:
        measurements = read_labelled(counts)

    if not measurements.design.counts.any():
        raise InputError("Every count is zero. Pass the counts of at least one shot.")
    if readout is None:
        return measurements
    return _with_readout(measurements, readout)
