import numpy as np
import pytest
from scipy import integrate, stats

import mcbhatta as mb
from benchmarks import pauli
from benchmarks.states import cloud, ginibre, states_of
from mcbhatta.quantum.tomography import kernels
from mcbhatta.quantum.tomography.measurements import read_measurements
from mcbhatta.quantum.tomography.priors import Prior
from mcbhatta.quantum.tomography.sampler import maximum_likelihood

pytestmark = pytest.mark.filterwarnings("ignore::mcbhatta.ReliabilityWarning")
ASSIGNMENT = [np.array([[0.95, 0.05], [0.05, 0.95]]), np.array([[0.98, 0.09], [0.02, 0.91]])]


def fit(counts, **options):
    return mb.quantum.fit(counts, **{"random_seed": 1, "draws": 400, "tune": 200} | options)


def holds(result, truth):
    return bool(result["fidelity_lower"] <= truth <= result["fidelity_upper"])


def experiment(rng, qubits=2, kind="noisy", shots=2000, **faults):
    target = pauli.ghz(qubits)
    state = pauli.prepared(rng, target, kind)
    return (
        pauli.simulate(rng, state, shots, **faults),
        target,
        (target.conj() @ state @ target).real,
    )


def prior_draws(rng, name, target, count):
    """Each prior by its definition."""
    size = len(target)
    factors = ginibre(rng, (count, size, 2 if name == "low-rank" else size))
    if name == "bures":
        factors = (np.eye(size) + stats.unitary_group.rvs(size, count, rng)) @ factors
    if name in ("purity", "target"):
        real = rng.random((count, size)) < Prior(name, size).gap_chances
        gaps = rng.exponential(1 / np.where(real, kernels.GAP_RATE, kernels.SLIGHT_RATE))
        factors[:, :, 1:] *= np.exp(-np.cumsum(gaps[:, 1:], axis=1) / 2)[:, None]
        if name == "target":
            along = np.outer(factors[:, :, 0] @ target.conj(), target)
            factors[:, :, 0] = along + (factors[:, :, 0] - along) * np.exp(-gaps[:, :1] / 2)
    return states_of(factors)


@pytest.mark.filterwarnings("ignore::mcbhatta.ModelWarning")
@pytest.mark.parametrize("prior", ["target", "purity", "flat", "bures", "low-rank"])
def test_the_posterior_is_that_of_importance_sampling(rng, prior):
    target = pauli.random_ket(rng, 4)
    counts = pauli.simulate(rng, pauli.prepared(rng, target, "mixed"), 2)
    states = prior_draws(rng, prior, target, 60_000)
    rows = np.array([pauli.kets(2)[s][int(b, 2)] for s in counts for b in counts[s]])
    shares = ((rows.conj() @ states) * rows).sum(-1).real
    weights = np.prod(shares ** [n for seen in counts.values() for n in seen.values()], axis=1)
    weights /= weights.sum()
    rank = 2 if prior == "low-rank" else None
    result, trace = fit(counts, target=target, prior=prior, rank=rank, draws=1500)
    series = {
        "fidelity": (states @ target @ target.conj()).real,
        "purity": np.square(np.abs(states)).sum((1, 2)),
    }
    for name, values in series.items():
        mean = weights @ values
        error = np.hypot(np.linalg.norm(weights * (values - mean)), result[f"{name}_mcse"])
        assert error < 0.008
        assert abs(result[name] - mean) < 4 * error
    draws = (trace.posterior["rho_real"] + 1j * trace.posterior["rho_imag"]).values
    third = np.sqrt(np.abs(np.linalg.eigvalsh(draws)[..., 1])).mean()
    assert third == pytest.approx(
        weights @ np.sqrt(np.abs(np.linalg.eigvalsh(states)[:, 1])), abs=0.012
    )


def test_one_basis_under_the_flat_prior_is_a_beta():
    with pytest.warns(mb.ModelWarning, match=r"1 of the state's 3 .* Not measured: 'X', 'Y'"):
        result = fit({"Z": {"0": 17, "1": 3}}, target="0", prior="flat", draws=2000).result
    exact = stats.beta(17 + 2, 3 + 2)
    for end, value in {
        "": exact.mean(),
        "_lower": exact.ppf(0.025),
        "_upper": exact.ppf(0.975),
    }.items():
        assert abs(result[f"fidelity{end}"] - value) < 4 * result[f"fidelity{end}_mcse"] < 0.03
    assert result["fidelity_linear"] == pytest.approx(17 / 20)
    assert (result.attrs["undetermined"], result.attrs["not_measured"]) == (2, "X Y")


@pytest.mark.filterwarnings("ignore:The settings determine")
def test_drift_and_learnt_readout_against_quadrature():
    counts, z = {"Z": {"0": 170, "1": 30}}, np.linspace(0, 1, 401)[1:-1, None]
    drift = np.linspace(0, 0.6, 301)[1:]
    weights = stats.betabinom.pmf(170, 200, z / drift**2, (1 - z) / drift**2) * z * (1 - z)
    weights *= np.exp(-drift / kernels.DRIFT_MEAN)
    result, trace = fit(counts, target="0", prior="flat", overdispersed=True, draws=2000)
    mean = np.average(z[:, 0], weights=weights.sum(1))
    assert abs(result["fidelity"] - mean) < 4 * result["fidelity_mcse"]
    assert trace.posterior["drift"].mean() == pytest.approx(
        np.average(drift, weights=weights.sum(0)), rel=0.1
    )

    up, down = np.meshgrid(*[np.linspace(0, 0.5, 101)[1:]] * 2)
    read = z[..., None] * (1 - up) + (1 - z[..., None]) * down
    weights = stats.binom.pmf(170, 200, read) * (z * (1 - z))[..., None] / np.sqrt(up * down)
    weights *= stats.binom.pmf(3, 40, up) * stats.binom.pmf(8, 40, down)
    readout = {"0": {"0": 37, "1": 3}, "1": {"0": 8, "1": 32}}
    result, trace = fit(counts, target="0", prior="flat", readout=readout, draws=2000)
    mean = np.average(z[:, 0], weights=weights.sum((1, 2)))
    assert abs(result["fidelity"] - mean) < 4 * result["fidelity_mcse"]
    rates = [np.average(rate, weights=weights.sum(0)) for rate in (up, down)]
    found = trace.posterior["readout_error"].mean(("chain", "draw"))
    np.testing.assert_allclose(found[0], rates, rtol=0.05)
    # A wrong gradient would still sample, but in tiny steps.
    assert result["ess"].min() > 800


def test_a_common_rate_against_quadrature():
    """H is counted twice as long as V, so the shares are not linear in the state."""
    effects = [np.diag([2, 0]), np.diag([0, 1])]
    with pytest.warns(mb.ModelWarning, match="Add effects"):
        result = fit([12, 9], effects=effects, target=[1, 0], prior="flat", draws=2000).result

    def moment(power):
        return integrate.quad(lambda z: z ** (13 + power) * (1 - z) ** 10 / (1 + z) ** 21, 0, 1)[0]

    assert abs(result["fidelity"] - moment(1) / moment(0)) < 4 * result["fidelity_mcse"]


def test_the_sum_of_logs_is_numpys(rng):
    values = np.exp(np.concatenate([rng.uniform(-600, 600, 300), rng.uniform(-1, 1, 300)]))
    ours = [kernels._sum_of_logs(np.ones(1), np.array([value])) for value in values]
    np.testing.assert_allclose(ours, np.log(values), rtol=1e-15, atol=1e-16)


def test_the_likeliest_state_is_that_of_a_convex_solver(rng):
    cp = pytest.importorskip("cvxpy")
    counts, *_ = experiment(rng, kind="nearly pure", shots=200)
    state = cp.Variable((4, 4), hermitian=True)
    value = sum(
        count * cp.log(cp.real(row.conj() @ state @ row))
        for setting, seen in counts.items()
        for row, count in ((pauli.kets(2)[setting][int(b, 2)], n) for b, n in seen.items())
    )
    cp.Problem(cp.Maximize(value / 1800), [state >> 0, cp.real(cp.trace(state)) == 1]).solve(
        "CLARABEL"
    )
    found = maximum_likelihood(read_measurements(counts, None, None).design, np.eye(4) / 4)
    np.testing.assert_allclose(found, state.value, atol=3e-4)


def test_the_default_holds_a_nearly_pure_state_where_the_flat_prior_warns(rng):
    counts, target, truth = experiment(rng, 3, "nearly pure", 300)
    result = fit(counts, target=target, draws=150).result
    assert result.attrs["prior"] == "target"
    assert holds(result, truth)
    assert abs(result["fidelity_linear"] - truth) < 3 * result["fidelity_linear_se"] < 0.02
    with pytest.warns(mb.ModelWarning, match="The prior moves the fidelity"):
        assert not holds(fit(counts, target=target, prior="flat", draws=150).result, truth)


def test_the_target_cannot_vouch_for_what_was_not_measured():
    counts = {"ZZ": {"00": 500, "11": 500}}
    with pytest.warns(mb.ModelWarning, match="do not determine the fidelity"):
        result = fit(counts, target="00+11", draws=200).result
    assert result.attrs["prior"] == "purity"
    assert result["fidelity_lower"] < 0.2 < 0.8 < result["fidelity_upper"]
    assert "fidelity_linear" not in result
    with pytest.raises(mb.InputError, match="only return what it assumes"):
        fit(counts, target="00+11", prior="target")
    counts |= {"XX": {"00": 510, "11": 490}, "YY": {"01": 495, "10": 505}}
    with pytest.warns(mb.ModelWarning, match="They do determine the fidelity"):
        assert fit(counts, target="00+11", draws=200).result["fidelity_lower"] > 0.99


def test_readout_errors_are_undone(rng):
    counts, target, truth = experiment(rng, shots=10_000, assignment=ASSIGNMENT)
    calibration = pauli.calibrate(rng, ASSIGNMENT, 5000)
    known, learnt = (fit(counts, target=target, readout=r) for r in (ASSIGNMENT, calibration))
    assert holds(known.result, truth)
    assert holds(learnt.result, truth)
    widths = [r["fidelity_upper"] - r["fidelity_lower"] for r in (known.result, learnt.result)]
    assert 1.3 * widths[0] < widths[1] < 0.06
    rates = learnt.trace.posterior["readout_error"].mean(("chain", "draw"))
    np.testing.assert_allclose(rates, [[0.05, 0.05], [0.02, 0.09]], atol=0.01)


def test_drift_is_named_and_then_allowed_for(rng):
    target = pauli.random_ket(rng, 4)
    state = pauli.prepared(rng, target, "noisy")
    counts = pauli.simulate(rng, state, 100_000, wobble=0.08)
    truth = (target.conj() @ state @ target).real
    with pytest.warns(mb.ModelWarning, match="fit no state.*overdispersed=True"):
        narrow = fit(counts, target=target).result
    wide = fit(counts, target=target, overdispersed=True).result
    assert holds(wide, truth)
    widths = [r["fidelity_upper"] - r["fidelity_lower"] for r in (narrow, wide)]
    assert widths[1] > 3 * widths[0]


def test_the_deviance_has_its_degrees_of_freedom(rng):
    """Inside the set of states it is χ² on 27 − 15."""
    state = 0.3 * cloud(rng, 1, 4)[0] + 0.7 * np.eye(4) / 4
    attrs = [
        fit(pauli.simulate(rng, state, 5000), prior="flat", draws=100, chains=2).result.attrs
        for _ in range(20)
    ]
    assert np.mean([one["expected_deviance"] for one in attrs]) == pytest.approx(12, abs=1)
    assert np.mean([one["deviance"] for one in attrs]) == pytest.approx(12, abs=3)


def test_other_model_warnings(rng):
    state = pauli.prepared(rng, pauli.ghz(2), "mixed")
    with pytest.warns(mb.ModelWarning, match="none of rank 1"):
        fit(pauli.simulate(rng, state, 1000), rank=1, draws=100)
    shares = {
        s: np.einsum("oi,ij,oj->o", k.conj(), state, k).real for s, k in pauli.kets(2).items()
    }
    exact = {s: {f"{i:02b}": round(1e4 * x) for i, x in enumerate(p)} for s, p in shares.items()}
    with pytest.warns(mb.ModelWarning, match="fit too well"):
        fit(exact, prior="flat", draws=100)


def test_a_mixed_target(rng):
    state, target = cloud(rng, 2, 2, spread=1)
    result = fit(pauli.simulate(rng, state, 5000), target=target).result
    assert result.attrs["prior"] == "purity"
    width = result["fidelity_upper"] - result["fidelity_lower"]
    assert abs(result["fidelity"] - mb.quantum.fidelity(state, target)) < 0.75 * width < 0.06


def test_the_draws_depend_on_the_seed_alone(rng):
    counts, *_ = experiment(rng, 1)
    one, two = (fit(counts, cores=cores, draws=50) for cores in (1, 2))
    np.testing.assert_array_equal(one.trace.posterior["rho_imag"], two.trace.posterior["rho_imag"])
    np.testing.assert_array_equal(mb.quantum.estimate(one.trace).estimate, one.result.estimate)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": "haar"}, "Unknown prior"),
        ({"prior": "low-rank"}, "go together"),
        ({"prior": "flat", "rank": 1}, "go together"),
        ({"rank": 3}, "at most 2"),
        ({"prior": "target"}, "needs a pure target"),
        ({"target": "00+11"}, "same qubits"),
        ({"target": [1, 0, 0]}, "same qubits"),
        ({"target": [0, 0]}, "zero"),
        ({"target": "0+11"}, "Cannot read the target"),
        ({"target": "ghz"}, "Cannot read the target"),
        ({"target": np.eye(2)}, "trace 2"),
        ({"overdispersed": "no"}, "True or False"),
        ({"ci_prob": 95}, "ci_prob"),
        ({"draws": 10**9}, "memory"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(mb.InputError, match=message):
        fit({"Z": {"0": 3}}, **options)
