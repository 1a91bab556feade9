import arviz as az
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mcbhatta as mb
from benchmarks.chains import dirichlet_chains
from tests.helpers import allow_unreliable, arviz_stat, expected_loss, minimiser

seeds = st.integers(0, 2**32)
alphas = st.lists(st.floats(0.05, 50), min_size=2, max_size=6)
losses = st.sampled_from(["1-B^2", "1-B"])


@pytest.mark.parametrize("modes", [[[0.1, 0.5, 3, 20]], [[20, 2, 1], [20, 2, 1], [1, 2, 20]]])
def test_agrees_with_direct_minimisation(rng, loss, modes):
    draws = rng.permutation(np.concatenate([rng.dirichlet(alpha, 1500) for alpha in modes]))
    result = mb.estimate(draws, loss=loss)
    point, risk = minimiser(draws, loss)
    assert_allclose(result.estimate, point, atol=1e-6)
    assert_allclose(result.risk, risk, rtol=1e-9)


@allow_unreliable
def test_error_is_arvizs_mcse_of_the_numerical_influence(rng, loss):
    draws = dirichlet_chains(rng, np.array([0.4, 1, 0.7]), (2, 100), 0.5)
    roots = np.sqrt(draws).reshape(-1, 3)

    def estimator(weights):
        if loss == "1-B":
            return (weights @ roots) ** 2 / np.sum((weights @ roots) ** 2)
        return np.linalg.eigh(roots.T * weights @ roots)[1][:, -1] ** 2

    nudges = 1e-5 * np.eye(200)
    influence = np.array([estimator(1 / 200 + h) - estimator(1 / 200 - h) for h in nudges]) / 2e-5
    result = mb.estimate(draws, loss=loss)
    for field, function, method in (
        ("mcse", az.mcse, "mean"),
        ("ess", az.ess, "mean"),
        ("r_hat", az.rhat, "split"),
    ):
        assert_allclose(
            result[field],
            [arviz_stat(function, series.reshape(2, 100), method) for series in influence.T],
            rtol=1e-6,
        )


@allow_unreliable
@given(seeds, alphas, losses)
def test_on_the_simplex_and_never_beaten(seed, alpha, loss):
    rng = np.random.default_rng(seed)
    draws = rng.dirichlet(alpha, 60)
    result = mb.estimate(draws, loss=loss)
    point = result.estimate.values
    assert point.min() >= 0
    assert point.sum() == pytest.approx(1, abs=1e-12)
    for other in [draws.mean(0), *draws[:5], *(0.99 * point + 0.01 * rng.dirichlet(alpha, 10))]:
        assert expected_loss(draws, other, loss) >= result.risk - 1e-12


@allow_unreliable
@given(seeds, alphas, losses, st.permutations(["chain", "draw", "a", "b", "k"]))
def test_permutations_carry_through(seed, alpha, loss, dims):
    rng = np.random.default_rng(seed)
    draws = xr.DataArray(rng.dirichlet(alpha, (2, 30, 2, 3)), dims=["chain", "draw", "a", "b", "k"])
    order = rng.permutation(len(alpha))
    result = mb.estimate(draws.isel(k=order).transpose(*dims), loss=loss)
    assert result.estimate.dims == tuple(dim for dim in dims if dim in "abk")
    xr.testing.assert_allclose(
        result.transpose("a", "b", "k"), mb.estimate(draws, loss=loss).isel(k=order), rtol=1e-7
    )


def test_zero_and_tiny_categories(rng, loss):
    draws = rng.dirichlet([2, 3, 5], (4, 250))
    small, tiny = (
        mb.estimate(np.insert(draws * [1, scale, 1], 2, 0, axis=-1), loss=loss, normalize=True)
        for scale in (1e-12, 1e-250)
    )
    assert (tiny.estimate[2], tiny.mcse[2], tiny.reliable[2]) == (0, 0, True)
    for field in "estimate", "mcse":
        assert_allclose(tiny[field][1] * 1e238, small[field][1], rtol=1e-9)


def test_a_small_risk_does_not_cancel(rng, loss):
    offsets = 1e-9 * rng.standard_normal(1000)
    result = mb.estimate(np.sin(0.6 + offsets) ** 2, loss=loss)
    assert_allclose(result.risk, offsets.var() / (2 if loss == "1-B" else 1), rtol=1e-5)


def test_too_few_draws():
    with pytest.warns(mb.ReliabilityWarning, match="too few draws"):
        result = mb.estimate([[0.2, 0.8]])
    assert_allclose(result.estimate, [0.2, 0.8])
    assert result.mcse.isnull().all()
    assert not result.reliable.any()


@allow_unreliable
def test_collapsed_is_the_mixture_of_its_dirichlets(rng, loss):
    alpha = np.array([[0.5, 2, 9], [3, 1, 4]])
    result = mb.estimate_collapsed({"alpha": np.tile(alpha, (2, 50, 1))}, "alpha", loss=loss)
    brute = np.concatenate([rng.dirichlet(row, 200_000) for row in alpha])
    point, risk = minimiser(brute[::2], loss)
    assert_allclose(result.estimate, point, atol=1e-3)
    assert_allclose(result.risk, risk, rtol=0.01)
    fixed = mb.estimate_collapsed(np.tile([0.5, 10.5], (100, 1)), "alpha", loss=loss)
    assert_allclose(
        fixed.estimate[0],
        {"1-B": 0.030110605313818536, "1-B^2": 0.02975312294270132}[loss],
        rtol=1e-12,
    )
    assert not fixed.mcse.any()


def test_collapsed_refuses_what_it_cannot_use(shares):
    with pytest.raises(mb.InputError, match="not Dirichlet concentrations"):
        mb.estimate_collapsed(shares, "p")
    with pytest.raises(mb.InputError, match="negative"):
        mb.estimate_collapsed(shares - 0.2, "p")
