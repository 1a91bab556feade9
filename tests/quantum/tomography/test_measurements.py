"""Every way to write the same counts must give the same likelihood."""

import json
from functools import reduce

import numpy as np
import pandas as pd
import pytest

import mcbhatta as mb
from benchmarks import pauli
from benchmarks.states import cloud
from mcbhatta.quantum._inputs import read_target
from mcbhatta.quantum.tomography.measurements import read_measurements

RNG = np.random.default_rng(5)
STATE = cloud(RNG, 1, 4)[0]
COUNTS = pauli.simulate(RNG, STATE, 500)
ROWS = [(setting, bits, n) for setting, seen in COUNTS.items() for bits, n in seen.items()]
KETS = np.array([pauli.kets(2)[setting][int(bits, 2)] for setting, bits, _ in ROWS])
EFFECTS, SEEN = KETS[:, :, None] * KETS[:, None].conj(), np.array([n for *_, n in ROWS])
LETTERS = {"X": "DA", "Y": "LR", "Z": "HV"}
PHOTONS = {
    "".join(LETTERS[axis][int(bit)] for axis, bit in zip(setting, bits, strict=True)): n
    for setting, bits, n in ROWS
}
EXPECTED = SEEN @ np.log(np.einsum("eij,ji->e", EFFECTS, STATE).real)


def log_likelihood(counts, effects=None, readout=None):
    design = read_measurements(counts, effects, readout).design
    return design.counts @ np.log(design.shares(STATE[None])[0])


def lines(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


def circuit(setting, seen):
    """As Qiskit Experiments stores it, after a register of one bit that the user's circuit had."""
    about = {"clbits": [1, 2], "m_idx": ["ZXY".index(axis) for axis in setting[::-1]]}
    return {"counts": {f"{bits} 1": n for bits, n in seen.items()}, "metadata": about}


CIRCUITS = [circuit(*item) for item in COUNTS.items()]
LONG = lines("setting,outcome,count", ROWS)
WIDE = [(s, *(seen[b] for b in ("11", "00", "01", "10"))) for s, seen in COUNTS.items()]


@pytest.mark.parametrize(
    "given",
    [
        [COUNTS],
        [{s.lower(): {hex(int(b, 2)): n for b, n in seen.items()} for s, seen in COUNTS.items()}],
        [PHOTONS],
        [CIRCUITS],
        [pd.DataFrame(ROWS, columns=["basis", "bitstring", "n"])],
        [SEEN, EFFECTS],
        [SEEN, KETS],
        [SEEN, KETS.round(2)[..., None]],
        [SEEN.reshape(9, 4), KETS.reshape(9, 4, 4)],
        [PHOTONS, dict(zip(PHOTONS, 3 * KETS, strict=True))],
        [SEEN.reshape(9, 4), EFFECTS.reshape(9, 4, 4, 4)],
        [PHOTONS, dict(reversed(list(zip(PHOTONS, EFFECTS, strict=True))))],
    ],
)
def test_objects(given):
    assert log_likelihood(*given) == pytest.approx(EXPECTED)


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(COUNTS),
        json.dumps(PHOTONS),
        json.dumps(CIRCUITS),
        LONG,
        lines("Count,Outcome,Setting", [row[::-1] for row in ROWS]),
        lines(",a,b,c", [(i, *row) for i, row in enumerate(ROWS)]),
        lines("setting,outcome,count,shots", [(*row, 500) for row in ROWS]),
        lines("setting,11,00,01,10", WIDE),
        lines("projector,count", PHOTONS.items()),
        lines("first,second,coincidences,seconds", [(*key, n, 10) for key, n in PHOTONS.items()]),
    ],
)
def test_files(tmp_path, text):
    (tmp_path / "counts").write_text(text)
    assert log_likelihood(tmp_path / "counts") == pytest.approx(EXPECTED)


def test_observables_are_not_taken_for_kets():
    observables, counts = np.array([[[0, 1], [1, 0]], [[1, 0], [0, -1]]]), [[1, 9], [5, 5]]
    with pytest.raises(mb.InputError, match="holds observables"):
        read_measurements(counts, observables, None)
    design = read_measurements(counts, np.linalg.eigh(observables)[1].mT[..., None], None).design
    np.testing.assert_allclose(
        design.shares(np.full((1, 2, 2), 0.5)), [[0, 1, 0.5, 0.5]], atol=1e-12
    )


def test_a_square_matrix_of_kets_may_hold_rows_or_columns():
    columns = np.linalg.eigh(STATE)[1]
    assert "effects.mT[..., None]" in read_measurements([1, 2, 3, 4], columns, None).doubts[0]
    found = read_measurements([1, 2, 3, 4], columns.mT[..., None], None)
    np.testing.assert_allclose(found.design.shares(STATE[None])[0], np.linalg.eigvalsh(STATE))
    assert not found.doubts
    assert not read_measurements([1, 2], np.array([[1, 1], [1, -1]]), None).doubts


@pytest.mark.parametrize(
    "given",
    [
        {"XY": (0.5, 8), "IZ": [-0.2, 10], "II": (1, 10)},
        '{"XY": {"expectation": 0.5, "shots": 8}, "iz": {"expectation": -0.2, "shots": 10}}',
        "pauli,expectation,shots\nXY,0.5,8\nIZ,-0.2,10",
        "N;Observable;expectation_value;std\n8;XY;0,5;0,3\n10;IZ;-0,2;0,4",
        "operator,mean,shots\nXY,0.5,8\nIZ,-0.2,10",
    ],
)
def test_expectation_values(tmp_path, given):
    if isinstance(given, str):
        (tmp_path / "values").write_text(given)
        given = tmp_path / "values"
    xy = np.trace(STATE @ np.kron([[0, 1], [1, 0]], [[0, -1j], [1j, 0]])).real
    iz = np.diag(STATE).real @ [1, -1, 1, -1]
    expected = np.log(np.array([1 + xy, 1 - xy, 1 + iz, 1 - iz]) / 2) @ [6, 2, 4, 6]
    assert log_likelihood(given) == pytest.approx(expected)


def test_projectors_that_are_not_whole_bases_share_a_rate():
    shares = np.einsum("eij,ji->e", EFFECTS[1:], STATE).real
    expected = SEEN[1:] @ np.log(shares / shares.sum())
    assert log_likelihood(dict(list(PHOTONS.items())[1:])) == pytest.approx(expected)
    assert log_likelihood(SEEN[1:], EFFECTS[1:]) == pytest.approx(expected)


def test_readout_is_from_qubit_0_up_in_either_orientation():
    matrices = np.array([[[0.9, 0.2], [0.1, 0.8]], [[0.99, 0.03], [0.01, 0.97]]])
    ideal = np.einsum("eij,ji->e", EFFECTS, STATE).real.reshape(9, 4)
    expected = SEEN @ np.log(ideal @ reduce(np.kron, matrices[::-1]).T).ravel()
    for readout in matrices, matrices.mT:
        assert log_likelihood(COUNTS, readout=readout) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([{"ZZ": {"00": 1, "1": 2}}], "has length 1"),
        ([{"ZZ": {"00": 1}, "X": {"0": 2}}], "has length 1"),
        ([{"ZQ": {"00": 1}}], "letters other than X, Y, Z"),
        ([{"ZZ": {"02": 1}}], "letters other than 0, 1"),
        ([{"ZZ": {"0x4": 1}}], "has length 3"),
        ([{"HQ": 1}], "letters other than"),
        ([{"ZZ": {"00": -1}}], "ZZ, '00' is -1"),
        ([{"ZZ": {"00": 0.5}}], "whole numbers"),
        ([{"ZZ": {"00": "5"}}], "Give a number"),
        ([{"ZZ": {0: 5}}], "not text"),
        ([{"ZZ": {"00": 1}, "zz": {"00": 1}}], "repeats"),
        ([{"ZZ": {"00": 0}}], "Every count is zero"),
        ([{"Z" * 6: {"0" * 6: 1}}], "limit is 5"),
        ([{"00": 5}], "do not name their setting"),
        ([{"XX": 0.9}], "number of shots behind it"),
        ([{"XX": {"expectation": 0.9}}], "number of shots behind it"),
        ([{"XX": (1.02, 100)}], "before any mitigation"),
        ([{"XX": (0.9, 0.01)}], "shots of XX"),
        ([{"II": (0.9, 10), "XX": (0, 10)}], "not 1"),
        ([{"XX": (0.9, 100)}, None, np.eye(2)], "cannot be undone"),
        ([[1, 2, 3], [[1, 0], [0, 1], [1, 1]]], "Normalise them"),
        ([[1, 2]], "effects="),
        ([{}], "Cannot tell"),
        ([[{"counts": {}, "metadata": {"p_idx": [0]}}]], "process"),
        ([[{"counts": {"0": 1}}]], "Circuit 0 lacks"),
        ([SEEN[1:], EFFECTS], "one count for each"),
        ([SEEN, EFFECTS, np.eye(2)], "into the effects"),
        ([COUNTS, None, np.eye(4)], "one 2×2 matrix"),
        ([COUNTS, None, [[0.9, 0.2], [0.2, 0.9]]], "sum to one"),
        ([COUNTS, None, [[0.1, 0.9], [0.9, 0.1]]], "under ½"),
        ([COUNTS, None, {"00": {"00": 9}}], "both 0 and 1"),
        ([COUNTS, None, {"0": {"0": 9}, "1": {"1": 9}}], "same qubits"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(mb.InputError, match=message):
        log_likelihood(*given)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"Z": {"0": 1}, "Z": {"0": 2}}', "given twice"),
        (json.dumps(COUNTS)[:-9], "not usable JSON"),
        ("pauli,expectation\nXX,0.9\nZZ,0.8", "column named shots"),
        (LONG + "\nZZ,00,4", "repeats ZZ 00"),
        (LONG + "\nZZ,00,", "no count"),
        (LONG.replace(",01,", ",1,"), "drops leading zeros"),
        (LONG.split("\n", 1)[1], "no header row"),
        (lines("setting,outcome,count,shots", [(*row, 500) for row in ROWS[:-1]]), "add up to"),
        (
            lines("projector,counts,time", [(*item, item[1] % 3) for item in PHOTONS.items()]),
            "time",
        ),
    ],
)
def test_refused_files(tmp_path, text, message):
    (tmp_path / "counts").write_text(text)
    with pytest.raises(mb.InputError, match=message):
        log_likelihood(tmp_path / "counts")


@pytest.mark.parametrize(
    ("text", "ket"),
    [
        ("00+i11", [1, 0, 0, 1j]),
        ("|01> − |10⟩", [0, 1, -1, 0]),
        ("0.6*00 - 0.8i*10", [0.6, 0, -0.8j, 0]),
        ("1 01 + 10 11", [0, 1, 0, 10]),
        ("HR", [1, -1j, 0, 0]),
    ],
)
def test_targets_as_text(text, ket):
    overlap = read_target(text, 4)[:, 0].conj() @ ket / np.linalg.norm(ket)
    assert abs(overlap) == pytest.approx(1)
