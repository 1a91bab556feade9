"""What `quantum.fit` claims of entanglement, and the warnings that temper it."""

import numpy as np
import pytest

import mcbhatta as mb
from benchmarks import pauli
from benchmarks.entanglement import with_fidelity
from tests.helpers import ROOT
from tests.quantum.tomography.test_fit import experiment, fit

pytestmark = pytest.mark.filterwarnings("ignore::mcbhatta.ReliabilityWarning")
WERNER = with_fidelity(pauli.ghz(2), 0.5, np.eye(4))


def expected_counts(state, shots):
    shares = {s: ((k.conj() @ state) * k).sum(1).real for s, k in pauli.kets(2).items()}
    return {s: {f"{i:02b}": round(shots * x) for i, x in enumerate(p)} for s, p in shares.items()}


def test_an_entangled_state(rng):
    counts, target, truth = experiment(rng)
    result = fit(counts, target=target).result
    assert truth - 0.03 < result["fidelity_bound"] < truth
    assert result["entangled"]
    assert result.attrs["separable_fidelity"] == pytest.approx(0.5)
    surer = fit(counts, target=target, ci_prob=0.999).result
    assert surer.attrs["bound_confidence"] == 0.9995
    assert surer["fidelity_bound"] < result["fidelity_bound"]
    # Without a target the concurrence is not doubted either, since a witness shows it.
    plain = fit(counts).result
    assert "entangled" not in plain
    assert "cannot certify" in plain.attrs["concurrence_note"]


def test_a_product_state(rng):
    counts = pauli.simulate(rng, np.diag([1.0, 0, 0, 0]), 200)
    with pytest.warns(mb.ModelWarning, match="concurrence starts at .* no evidence"):
        result = fit(counts, target="00+11").result
    assert result["concurrence_lower"] > 0
    assert not result["entangled"]


def test_a_werner_state_at_the_boundary():
    counts = expected_counts(WERNER, 120)
    with pytest.warns(mb.ModelWarning, match="prior lifts the fidelity.*report fidelity_bound"):
        result = fit(counts, target=pauli.ghz(2), draws=3000).result
    assert result["fidelity_linear"] == pytest.approx(0.5, abs=0.003)
    assert not result["entangled"]
    with pytest.warns(mb.ModelWarning, match="leave the purity and the concurrence open"):
        fit({setting: counts[setting] for setting in ("XX", "YY", "ZZ")})


def test_drift_lowers_the_bound():
    """Taken at face value, these counts would prove a fidelity of 0.985."""
    counts = ROOT / "models" / "data" / "two_photon.csv"
    with pytest.warns(mb.ModelWarning, match="a bound is only rough"):
        narrow = fit(counts, target="HH+VV").result
    for result in narrow, fit(counts, target="HH+VV", overdispersed=True).result:
        assert 0.7 < result["fidelity_bound"] < 0.9 < result["fidelity_lower"]


def test_the_other_convention_for_r(rng):
    target = np.array([1, np.exp(1j)]) / np.sqrt(2)
    seen = pauli.simulate(rng, with_fidelity(target, 0.97, np.eye(2)), 2000)
    names = dict(zip("XYZ", ["DA", "RL", "HV"], strict=True))
    counts = {names[axis][int(bit)]: n for axis in seen for bit, n in seen[axis].items()}
    with pytest.warns(mb.ModelWarning, match=r"conjugate .* far better: 0\.9[67].*swap R and L"):
        fit(counts, target=target)
    counts["R"], counts["L"] = counts["L"], counts["R"]
    assert fit(counts, target=target).result["fidelity"] == pytest.approx(0.97, abs=0.015)


def test_expectation_values():
    values = {"XX": 0.9, "YY": -0.8, "ZZ": 0.86}
    with pytest.warns(mb.ModelWarning, match="They do determine") as caught:
        result = fit({k: (v, 4000) for k, v in values.items()}, target="00+11").result
    assert not any("same shots" in str(warning.message) for warning in caught)
    assert result["fidelity"] == pytest.approx((1 + 0.9 + 0.8 + 0.86) / 4, abs=0.003)
    assert 0.87 < result["fidelity_bound"] < 0.885
    with pytest.warns(mb.ModelWarning, match="'IZ', 'ZI', 'ZZ' came from the same shots"):
        fit(dict.fromkeys(("ZZ", "ZI", "IZ"), (0, 50)), draws=50)


def test_bitstrings_that_were_never_seen():
    counts = {"000": 40, "111": 38, "010": 1}
    with pytest.warns(mb.ModelWarning, match="3 of the 8 bitstrings.*a count of 0"):
        mb.fit(counts, method="direct", random_seed=1)
    whole = {f"{i:03b}": 0 for i in range(8)} | counts
    assert mb.fit(whole, method="direct", random_seed=1).result["estimate"].sel(category="001") > 0
