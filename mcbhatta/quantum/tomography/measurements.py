"""Counts in any form that `quantum.fit` takes, checked and made into a `Design`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcbhatta._errors import InputError
from mcbhatta.quantum.tomography.design import AXES, Measurements, pauli_design
from mcbhatta.quantum.tomography.effects import read_effects
from mcbhatta.quantum.tomography.expectations import are_expectations, read_expectations
from mcbhatta.quantum.tomography.files import is_source, read_tomography
from mcbhatta.quantum.tomography.labels import bit_table, label_counts, spelled, words
from mcbhatta.quantum.tomography.qiskit import is_experiment, is_sampled, read_experiment
from mcbhatta.quantum.tomography.readout import with_readout

# In the order of a qubit's outcomes: X, Y, Z, each with the eigenvalue +1 first.
POLARISATIONS = "DALRHV"
CONVENTION = "D = (H+V)/√2, A = (H−V)/√2, R = (H−iV)/√2 and L = (H+iV)/√2"
_FORMS = (
    "Pass {setting: {bitstring: count}}, {setting: BitArray}, {projector: count}, {Pauli operator: "
    "(expectation, shots)}, a result of Qiskit Experiments, a file, or counts with effects=."
)


def _pauli(counts: Mapping[Any, Any]) -> Measurements:
    settings, table = bit_table(counts, AXES, "setting")
    qubits, shots = len(settings[0]), table.sum(1)
    # Sorted, so that the order of a file does not change the draws.
    kept = [i for i in np.argsort(settings) if shots[i]] or [0]
    settings, basis = [settings[i] for i in kept], words("01", qubits)
    outcomes = [
        [2 * AXES.index(axis) + int(bit) for axis, bit in zip(setting, bits, strict=True)]
        for setting in settings
        for bits in basis
    ]
    span = " to ".join(dict.fromkeys(f"{n:,.0f}" for n in (min(shots[kept]), max(shots))))
    return Measurements(
        pauli_design(np.array(outcomes), table[kept].ravel(), np.full(len(kept), len(basis))),
        basis,
        [f"{setting} {bits}" for setting in settings for bits in basis],
        f"{len(kept)} of the {3**qubits} Pauli settings of {qubits} qubit(s), with {span} shots "
        "each; qubit 0 is last, and the bit 0 is the eigenvalue +1",
        tuple(word for word in words(AXES, qubits) if word not in settings),
    )


def _polarisation(counts: Mapping[Any, Any]) -> Measurements:
    labels = spelled(counts, POLARISATIONS, "projector")
    outcomes = np.array([[POLARISATIONS.index(letter) for letter in label] for label in labels])
    photons = outcomes.shape[1]
    order = np.lexsort([*outcomes.T[::-1], *outcomes.T[::-1] // 2])
    sizes = np.unique(outcomes // 2, axis=0, return_counts=True)[1]
    whole = (sizes == 2**photons).all()
    rate = "each basis at its own rate" if whole else "all counted for equally long at one rate"
    design = pauli_design(
        outcomes[order],
        label_counts(counts, "")[order],
        sizes if whole else np.array([len(labels)]),
    )
    return Measurements(
        design,
        words("HV", photons),
        [labels[i] for i in order],
        f"{len(labels)} projectors of {photons} photon(s), {rate}; {CONVENTION}",
        tuple(word for word in words("HVDARL", photons) if word not in labels),
    )


def _labelled(counts: Any) -> Measurements:
    if not isinstance(counts, Mapping) or not counts:
        raise InputError(f"Cannot tell what these counts are counts of. {_FORMS}")
    if are_expectations(counts):
        return read_expectations(counts)
    label, first = next(iter(counts.items()))
    if isinstance(first, Mapping) or is_sampled(first):
        return _pauli(counts)
    if set(str(label)) <= set("01 "):
        raise InputError(f"These counts do not name their setting. {_FORMS}")
    return _polarisation(counts)


def read_measurements(counts: Any, effects: Any, readout: Any, **text: str | None) -> Measurements:
    """`text` is the sheet, encoding and decimal mark of a file of counts."""
    if is_source(counts):
        counts = read_tomography(counts, in_order=effects is not None, **text)  # type: ignore[arg-type]
    effects, readout = (read_tomography(x) if is_source(x) else x for x in (effects, readout))
    if effects is not None:
        if readout is not None:
            raise InputError("readout= is for labelled counts. Put the errors into the effects.")
        found = read_effects(effects, counts)
    elif is_experiment(counts):
        settings, readout, doubts = read_experiment(counts, readout)
        found = _pauli(settings)._replace(doubts=doubts)
    else:
        found = _labelled(counts)
    if not found.design.counts.any():
        raise InputError("Every count is zero. Pass the counts of at least one shot.")
    if readout is not None and found.sources is not None:
        raise InputError(
            "Readout errors cannot be undone from expectation values. Pass the counts of the "
            "bitstrings, or leave readout out."
        )
    return found if readout is None else with_readout(found, readout)
