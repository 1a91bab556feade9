import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import mcbhatta as mb
from benchmarks.peers import root_fidelity_sdp
from benchmarks.quantum_calibration import coverage
from benchmarks.states import cloud, ginibre, nearly_pure, states_of
from mcbhatta.core.density_matrices import factorise
from mcbhatta.quantum._objective import Problem, diagonalise_state
from mcbhatta.quantum._solver import interior_point, plain_step
from tests.helpers import allow_unreliable, minimiser

pytestmark = allow_unreliable
LOSSES = ["1-F", "1-sqrt(F)"]
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def root_of(states):
    values, vectors = np.linalg.eigh(states)
    return vectors * np.sqrt(np.where(values > 1e-14, values, 0))[..., None, :] @ vectors.conj().mT


def risk_of(draws, state, loss, weights=None):
    overlap = np.linalg.svd(root_of(draws) @ root_of(state), compute_uv=False).sum(-1)
    return 1 - np.average(overlap ** (2 if loss == "1-F" else 1), weights=weights)


def assert_both_routes(draws, expected, loss, method):
    general = mb.quantum.estimate(draws, loss=loss, fast_paths=False)
    fast = mb.quantum.estimate(draws, loss=loss)
    assert (general.method, fast.method, fast.iterations) == ("iteration", method, 0)
    for result in general, fast:
        assert_allclose(result.estimate, expected, atol=1e-7)
        assert result.gap <= 1e-9
    assert_allclose(fast.mcse, general.mcse, rtol=1e-3, atol=1e-9)
    return fast


@pytest.mark.parametrize(("loss", "classical"), [("1-F", "1-B^2"), ("1-sqrt(F)", "1-B")])
def test_commuting(rng, loss, classical):
    shares = rng.dirichlet([0.5, 2, 5], 400)
    unitary = np.linalg.qr(ginibre(rng, (3, 3)))[0]
    expected = unitary * minimiser(shares, classical)[0] @ unitary.conj().T
    assert_both_routes(unitary * shares[:, None] @ unitary.conj().T, expected, loss, "commuting")
    ours, theirs = (
        mb.quantum.estimate(shares[:, None] * np.eye(3), loss=loss),
        mb.estimate(shares, loss=classical),
    )
    assert_allclose(ours.mcse.values.diagonal(), theirs.mcse, rtol=1e-6)
    assert_allclose(ours.risk_mcse, theirs.risk_mcse, rtol=1e-3)


def test_pure(rng):
    draws = cloud(rng, 400, 4, rank=1)
    ket = np.linalg.eigh(draws.mean(0))[1][:, -1]
    assert_both_routes(draws, np.outer(ket, ket.conj()), "1-F", "pure")


def test_qubit(rng):
    draws = cloud(rng, 400, 2)
    bloch = np.einsum("nij,kji->nk", draws, PAULI).real
    best = bloch.mean(0) / np.hypot(
        np.linalg.norm(bloch.mean(0)), np.sqrt(1 - (bloch**2).sum(1)).mean()
    )
    assert_both_routes(draws, (np.eye(2) + np.tensordot(best, PAULI, 1)) / 2, "1-F", "qubit")


def test_root_fidelity_against_an_sdp(rng):
    draws = cloud(rng, 8, 3, spread=1)
    state, value = root_fidelity_sdp(draws, 1e-10)
    result = mb.quantum.estimate(draws, loss="1-sqrt(F)")
    assert_allclose(result.risk, 1 - value, atol=1e-7)
    assert_allclose(result.estimate, state, atol=1e-7)


@pytest.mark.parametrize("loss", LOSSES)
def test_against_a_general_optimiser(rng, loss):
    draws, weights = cloud(rng, 30, 3, spread=1), rng.random(30)

    def state(x):
        return states_of(x.view(complex).reshape(3, 3))

    found = optimize.minimize(
        lambda x: risk_of(draws, state(x), loss, weights),
        np.eye(3, dtype=complex).ravel().view(float),
        method="BFGS",
        jac="3-point",
        tol=1e-11,
    )
    result = mb.quantum.estimate(draws, loss=loss, weights=weights)
    assert_allclose(result.risk, found.fun, atol=1e-10)
    assert_allclose(result.estimate, state(found.x), atol=1e-7)
    assert_allclose(
        result.mean_regret,
        risk_of(draws, np.average(draws, 0, weights), loss, weights) - found.fun,
        atol=1e-10,
    )


@given(
    st.integers(0, 2**32),
    st.integers(2, 5),
    st.integers(1, 5),
    st.sampled_from([2, 5, 40]),
    st.sampled_from([0.1, 1, 5]),
    st.sampled_from(LOSSES),
)
def test_properties(seed, size, rank, count, spread, loss):
    rng = np.random.default_rng(seed)
    draws = cloud(rng, count, size, min(rank, size), spread)
    draws[0] = cloud(rng, 1, size, 1)[0]
    result = mb.quantum.estimate(draws, loss=loss)
    state = result.estimate.values
    assert result.gap <= 1e-9
    assert_allclose(state, state.conj().T, atol=0)
    assert np.linalg.eigvalsh(state).min() > -1e-15
    assert state.trace() == pytest.approx(1)
    assert_allclose(result.risk, risk_of(draws, state, loss), atol=1e-7)

    unitary = np.linalg.qr(ginibre(rng, (size, size)))[0]
    turned = mb.quantum.estimate(unitary @ draws @ unitary.conj().T, loss=loss)
    assert_allclose(turned.estimate, unitary @ state @ unitary.conj().T, atol=1e-5)

    rivals = [state, *draws[:2], *(0.999 * state + 0.001 * cloud(rng, 5, size, 1))]
    least = min(risk_of(draws, rival, loss) for rival in rivals)
    for iterations in 0, 1, 2, 500:
        early = mb.quantum.estimate(draws, loss=loss, max_iterations=iterations, fast_paths=False)
        assert least >= early.risk - early.gap - 1e-13


@pytest.mark.parametrize("squared", [True, False])
def test_the_plain_step_never_descends(rng, squared):
    problem = Problem(factorise(cloud(rng, 20, 4, 2, 2), str), np.full(20, 0.05), squared)
    points = [interior_point(problem, *diagonalise_state(cloud(rng, 1, 4)[0]))]
    for _ in range(20):
        points.append(plain_step(problem, points[-1]))
    assert (np.diff([point.value for point in points]) > 0).all()


@pytest.mark.parametrize("size", [2, 5, 16])
@pytest.mark.parametrize(
    "make",
    [cloud, lambda *shape: cloud(*shape, rank=2), nearly_pure],
    ids=["full", "rank 2", "nearly pure"],
)
@pytest.mark.slow
def test_gap_on_4000_draws(rng, size, make):
    assert mb.quantum.estimate(make(rng, 4000, size), fast_paths=False).gap <= 1e-9


@pytest.mark.parametrize("fast_paths", [True, False])
def test_an_optimum_orthogonal_to_some_draws(rng, fast_paths):
    inner, outer = (cloud(rng, count, 2) for count in (70, 30))
    draws = np.array(
        [linalg.block_diag(a, 0 * a) for a in inner] + [linalg.block_diag(0 * a, a) for a in outer]
    )
    result = mb.quantum.estimate(draws, fast_paths=fast_paths)
    assert result.gap <= 1e-9
    assert_allclose(result.risk, 1 - 0.7 * (1 - mb.quantum.estimate(inner).risk), atol=1e-9)


@pytest.mark.parametrize(("loss", "rank", "stay"), [("1-F", 3, 0.5), ("1-sqrt(F)", 1, 0)])
def test_bars_cover(loss, rank, stay):
    covered = coverage(loss, 3, rank, stay, replications=250, draws=250)
    for name in "entries", "risk", "mean_regret":
        assert 0.92 <= covered[name] <= 0.98, name


def test_warnings(rng):
    with pytest.warns(mb.ReliabilityWarning, match="above tol"):
        mb.quantum.estimate(cloud(rng, 2000, 3), max_iterations=0)
    for fast_paths in True, False:
        with pytest.warns(mb.ReliabilityWarning, match="not unique"):
            tied = mb.quantum.estimate(
                np.eye(2)[rng.integers(2, size=1000), None] * np.eye(2), fast_paths=fast_paths
            )
        assert not tied.reliable.any()
