"""The bound that needs no prior, and what it says of entanglement."""

import itertools

import numpy as np
import pytest
from scipy import stats

from benchmarks import pauli
from benchmarks.entanglement import on_the_boundary, with_fidelity
from benchmarks.states import cloud
from mcbhatta.quantum.tomography.bound import (
    READOUT_SHARE,
    fidelity_bound,
    separable_fidelity,
    usable_fractions,
)
from mcbhatta.quantum.tomography.measurements import read_measurements

BELL = np.array([1, 0, 0, 1]) / np.sqrt(2)
ERRORS = [np.array([[0.9, 0.05], [0.1, 0.95]]), np.array([[0.98, 0.12], [0.02, 0.88]])]


def bound(counts, ket, effects=None, readout=None, level=0.025):
    design = read_measurements(counts, effects, readout).design
    return fidelity_bound(design, np.asarray(ket, complex), level)


def test_one_basis_lies_a_little_below_clopper_and_pearson():
    for hits, shots in [(10, 10), (8, 10), (170, 200), (9990, 10_000), (10**9 // 2, 10**9)]:
        exact = stats.beta.ppf(0.025, hits, shots - hits + 1)
        found = bound({"Z": {"0": hits, "1": shots - hits}}, [1, 0])
        assert 0 < exact - found < 2.5 * (hits / shots - exact)


@pytest.mark.parametrize("level", [0.025, 0.3])
def test_every_outcome_of_a_few_shots(rng, level):
    """The chance of a miss is summed exactly, for states all over the ball and on its surface."""
    target, outcomes = (
        pauli.random_ket(rng, 2),
        np.array(list(itertools.product(range(6), repeat=3))),
    )
    bounds = np.array(
        [
            bound(
                {axis: {"0": n, "1": 5 - n} for axis, n in zip("XYZ", row, strict=True)},
                target,
                level=level,
            )
            for row in outcomes.tolist()
        ]
    )
    kets = [pauli.random_ket(rng, 2) for _ in range(200)]
    ups, misses = np.array([rows[0] for rows in pauli.kets(1).values()]), []
    for state in [*cloud(rng, 200, 2, spread=3), *(np.outer(k, k.conj()) for k in kets)]:
        chances = np.einsum("si,ij,sj->s", ups.conj(), state, ups).real
        truth = (target.conj() @ state @ target).real
        misses.append(stats.binom.pmf(outcomes, 5, chances).prod(1) @ (bounds > truth))
    assert level / 50 < max(misses) <= level


@pytest.mark.parametrize("kind", ["product", "dephased", "white noise", "random target"])
def test_separable_states_are_not_called_entangled(rng, kind):
    for qubits, shots in (2, 10), (2, 10_000), (3, 100):
        for _ in range(8):
            target, state = on_the_boundary(rng, qubits, kind)
            ceiling = separable_fidelity(target)
            assert (target.conj() @ state @ target).real == pytest.approx(ceiling)
            assert bound(pauli.simulate(rng, state, shots), target, level=0.002) < ceiling


def test_power(rng):
    state = with_fidelity(BELL, 0.85, np.eye(4))
    bounds = [bound(pauli.simulate(rng, state, 200), BELL) for _ in range(20)]
    assert 0.7 < min(bounds) < max(bounds) < 0.85


@pytest.mark.parametrize(
    ("ket", "expected"),
    [
        (pauli.ghz(4), 1 / 2),
        ([0, 1, 1, 0, 1, 0, 0, 0], 2 / 3),
        ([3, 0, 0, 4], 16 / 25),
        (np.eye(3).ravel(), 1 / 3),
        # Two Bell pairs, on the qubits 0 and 2, and 1 and 3.
        (np.eye(4).ravel(), 1),
        # Entangled as 2×3, and a product as 3×2.
        ([1, 0, 1, 0, 1, 0], 1),
        ([1, 1, 1], 1),
    ],
)
def test_the_most_that_a_separable_state_reaches(ket, expected):
    assert separable_fidelity(ket / np.linalg.norm(ket)) == pytest.approx(expected)


def test_settings_that_leave_the_fidelity_open():
    """⟨XX⟩ = ⟨ZZ⟩ = 0.9 allow any fidelity from 0.9 to 0.95; ZZ alone allows 0."""
    seen = {"00": 475_000, "11": 475_000, "01": 25_000, "10": 25_000}
    assert 0.898 < bound({"XX": seen, "ZZ": seen}, BELL) < 0.9
    assert bound({"ZZ": seen}, BELL) < 1e-12


def test_projectors_at_one_rate(rng):
    letters = {"H": [1, 0], "V": [0, 1], "D": [1, 1], "R": [1, -1j]}
    state, bounds = with_fidelity(BELL, 0.9, cloud(rng, 1, 4)[0]), []
    kets = {a + b: np.kron(letters[a], letters[b]) for a in letters for b in letters}
    rates = {k: (v.conj() @ state @ v).real / np.vdot(v, v).real for k, v in kets.items()}
    for _ in range(10):
        bounds.append(bound({k: int(rng.poisson(1e6 * r)) for k, r in rates.items()}, BELL))
    assert 0.885 < min(bounds) < max(bounds) < 0.9


def test_a_learnt_readout_widens_it_as_far_as_the_calibration_is_unsure(rng):
    counts = pauli.simulate(rng, with_fidelity(BELL, 0.8, np.eye(4)), 10**7, ERRORS)
    assert 0.799 < bound(counts, BELL, readout=ERRORS) < 0.8
    for shots, lowest in (300, 0.45), (10**6, 0.79):
        found = [bound(counts, BELL, readout=pauli.calibrate(rng, ERRORS, shots)) for _ in range(8)]
        assert lowest < min(found) < max(found) < 0.8


def test_counts_that_no_state_could_give_prove_no_more_than_perfect_ones():
    counts = {"Z": {"0": 10_000, "1": 0}}
    assert 0.98 < bound(counts, [1, 0], readout=ERRORS[0]) < 0.9999


def test_expectations_that_may_share_shots_are_counted_once():
    labels = ["IZZ", "XII", "XXX", "XYY", "ZIZ", "ZZI"]
    found = read_measurements(dict.fromkeys(labels, (0.5, 100)), None, None)
    shares = usable_fractions(found.design, found.sources, np.abs(pauli.ghz(3)))
    np.testing.assert_allclose(shares[::2], [1 / 3, 0, 1, 1, 1 / 3, 1 / 3])


def test_the_calibration_and_the_counts_share_the_level(rng):
    """The bound misses if either part does, so their chances must not add up to more.

    With a calibration so long that its box is a point, the counts' part is all that shows.
    """
    counts = pauli.simulate(rng, with_fidelity(BELL, 0.8, np.eye(4)), 500, ERRORS)
    learnt = bound(counts, BELL, readout=pauli.calibrate(rng, ERRORS, 10**14), level=0.025)
    left_for_counts = 0.025 * (1 - READOUT_SHARE)
    known = bound(counts, BELL, readout=ERRORS, level=left_for_counts)
    assert learnt == pytest.approx(known, abs=1e-5)
    assert bound(counts, BELL, readout=ERRORS, level=0.025) > known + 1e-3
