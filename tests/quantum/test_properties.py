"""Fidelity, purity and concurrence of any draws, and the hard cases of the risk's bar."""

import numpy as np
import pytest
from scipy import stats

import mcbhatta as mb
from benchmarks.states import cloud, ginibre, states_of

quiet = pytest.mark.filterwarnings("ignore::mcbhatta.ReliabilityWarning")
BELL = np.outer([1, 0, 0, 1], [1, 0, 0, 1]) / 2


@quiet
@pytest.mark.parametrize("weighted", [False, True])
def test_werner_states_have_closed_forms(rng, weighted):
    law, turn = stats.beta(30, 10), np.kron(*stats.unitary_group.rvs(2, 2, rng))
    drawn = stats.beta(25, 10) if weighted else law
    share = drawn.rvs(4000, rng)
    states = share[:, None, None] * (BELL - np.eye(4) / 4) + np.eye(4) / 4
    result = mb.quantum.estimate(
        turn @ states @ turn.conj().T,
        target=turn @ [1, 0, 0, 1],
        ci_prob=0.9,
        weights=share**5 if weighted else None,
    )
    forms = {
        "fidelity": lambda x: (1 + 3 * x) / 4,
        "purity": lambda x: (1 + 3 * x**2) / 4,
        "concurrence": lambda x: (3 * x - 1) / 2,
    }
    for name, form in forms.items():
        exact = {"": law.expect(form), "_lower": form(law.ppf(0.05)), "_upper": form(law.ppf(0.95))}
        for end, value in exact.items():
            assert abs(result[name + end] - value) < 4 * result[f"{name}{end}_mcse"] < 0.025
        assert result[f"{name}_reliable"]


def test_nothing_is_added_unless_asked(rng):
    states = cloud(rng, 2000, 2)
    assert "purity" not in mb.quantum.estimate(states)
    assert {"purity", "fidelity"} & set(mb.quantum.estimate(states, ci_prob=0.9)) == {"purity"}


def test_a_short_run_has_no_trustworthy_interval(rng):
    with pytest.warns(mb.ReliabilityWarning, match="the fidelity"):
        result = mb.quantum.estimate(cloud(rng, 300, 2), target="0")
    assert not result["fidelity_reliable"]


@quiet
@pytest.mark.parametrize("quantum", [True, False])
def test_a_heavy_tail_is_seldom_called_reliable(rng, quantum):
    """Without the check of the tail, one run in six is, and two in five of those miss."""
    offsets = 0.01 * ginibre(rng, (60, 4, 500, 2)) / np.sqrt(rng.chisquare(3, (60, 4, 500, 1)) / 3)
    if quantum:
        kets = np.concatenate([np.ones((60, 4, 500, 1)), offsets], axis=-1)
        reliable = [mb.quantum.estimate(run).risk_reliable for run in states_of(kets[..., None])]
    else:
        roots = np.concatenate([np.ones((60, 4, 500, 1)), 1 + offsets.view(float)], axis=-1)
        reliable = mb.estimate(np.moveaxis(roots**2, 0, 2), normalize=True)["risk_reliable"]
    assert np.sum(reliable) <= 2


@quiet
@pytest.mark.parametrize(("draws", "most"), [(250, 0.1), (1000, 0.005)])
def test_a_skewed_loss_is_seldom_taken_for_a_heavy_tail(rng, draws, most):
    result = mb.estimate(rng.dirichlet([1, 50], (4, draws, 500)))
    assert (~result["risk_reliable"]).mean() <= most


@quiet
@pytest.mark.parametrize("small", [5e-7, 0])
def test_single_precision_keeps_what_it_resolves(rng, small):
    turn = stats.unitary_group.rvs(4, random_state=rng)
    kets = turn @ (np.eye(4, 1) + 3e-4 * ginibre(rng, (2000, 4, 1)))
    states = (1 - 4 * small) * states_of(kets) + small * np.eye(4)
    double, single = (mb.quantum.estimate(states.astype(t)) for t in (complex, np.complex64))
    assert abs(single["risk"] - double["risk"]) < double["risk_mcse"]


def test_pure_draws_under_the_root_loss_raise_no_false_alarm():
    rng = np.random.default_rng(0)
    pool = cloud(rng, 5000, 3, 1)
    for _ in range(100):
        result = mb.quantum.estimate(pool[rng.integers(5000, size=(4, 500))], loss="1-sqrt(F)")
        assert result["reliable"].all()
