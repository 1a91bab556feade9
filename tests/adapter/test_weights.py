import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mcbhatta as mb
from mcbhatta.core.mcse.checks import pareto_k
from tests.helpers import allow_unreliable, minimiser


@pytest.fixture
def weights(rng, shares):
    return shares[:, :, 0, 0].copy(data=rng.uniform(0.5, 1.5, (4, 250))).drop_vars(["lake", "food"])


def test_minimises_the_weighted_loss(shares, weights, loss):
    result = mb.estimate(shares, weights=weights, loss=loss)
    point, risk = minimiser(shares.values[:, :, 0], loss, weights.values.ravel())
    assert_allclose(result.estimate[0], point, atol=1e-6)
    assert_allclose(result.risk[0], risk, rtol=1e-9)


def test_every_way_to_give_them(rng, shares, weights):
    expected = mb.estimate(shares, weights=weights.values)
    order = rng.permutation(1000)
    stacked = (
        xr.Dataset({"p": shares, "w": weights}).stack(sample=["chain", "draw"]).isel(sample=order)
    )
    for data, options in [
        (shares, {"weights": 1e300 * weights.T[::-1]}),
        (shares, {"log_weights": np.log(weights) - 1e4}),
        (shares, {"weights": stacked.w}),
        (stacked, {"weights": "w"}),
        (stacked.p, {"weights": stacked.w.values}),
        (xr.Dataset({"p": shares, ".log_weight": np.log(weights)}), {}),
    ]:
        xr.testing.assert_allclose(mb.estimate(data, **options), expected, rtol=1e-8)
    assert_allclose(
        mb.estimate(shares, weights=weights, coords={"chain": [1, 3]}).mcse,
        mb.estimate(shares[[1, 3]], weights=weights.values[[1, 3]]).mcse,
    )


@allow_unreliable
def test_whole_weights_act_as_repeats(rng, shares):
    draws, repeats = shares.values[:, :, 0].reshape(-1, 3), rng.integers(4, size=1000)
    repeated = np.repeat(draws, repeats, axis=0)
    for function, name in (
        (mb.compare, "estimate"),
        (mb.credible_region, "radius"),
        (mb.moments, "sqrt_pp"),
    ):
        assert_allclose(function(draws, weights=repeats)[name], function(repeated)[name], rtol=0.01)
    columns = ["estimate", "mean", "ci_97.5%"]
    assert_allclose(
        mb.summary(draws, weights=repeats)[columns], mb.summary(repeated)[columns], rtol=0.01
    )


def test_equal_weights_change_nothing(shares):
    weighted, plain = mb.estimate(shares, weights=np.full((4, 250), 3)), mb.estimate(shares)
    assert_allclose(weighted.mcse, plain.mcse)
    assert_allclose(weighted.ess, plain.ess, rtol=2e-3)


@pytest.mark.parametrize("shape", [0.3, 0.9])
def test_pareto_k_recovers_a_known_tail(rng, shape):
    assert pareto_k(rng.random(40_000) ** -shape) == pytest.approx(shape, abs=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": -np.ones((4, 250))}, r"weights\[chain=0, draw=0\] is -1.*log_weights="),
        ({"weights": np.zeros((4, 250))}, "All the weights are zero"),
        ({"weights": np.full((4, 250), np.nan)}, "finite"),
        ({"weights": np.ones((250, 4))}, r"shape \(250, 4\)"),
        ({"weights": np.ones(250)}, r"shape \(250,\)"),
        ({"weights": "w"}, "No variable 'w'"),
        ({"weights": xr.DataArray(np.ones(4), dims="chain")}, "sample dims"),
        ({"log_weights": np.full((4, 250), np.inf)}, "finite"),
        ({"log_weights": np.full((4, 250), -np.inf)}, "All the weights are zero"),
        ({"weights": 1, "log_weights": 0}, "both"),
    ],
)
def test_bad_weights(shares, options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.estimate(shares, **options)


def reweighted(rng, sampled, wanted, runs):
    counts = np.array([7, 0, 1, 3, 5])
    for _ in range(runs):
        draws = rng.dirichlet(sampled + counts, (4, 1000))
        yield mb.estimate(draws, log_weights=(wanted - sampled) * np.log(draws).sum(-1))


@allow_unreliable
@pytest.mark.parametrize("prior", [0.3, 0.4, 0.5])
def test_a_sparser_prior_is_flagged_even_if_the_run_missed_the_tail(rng, prior):
    results = list(reweighted(rng, 1, prior, 25))
    assert any(result.pareto_k < 0.7 for result in results)
    assert all((result.flags & 32).all() for result in results)


@pytest.mark.parametrize(("sampled", "wanted"), [(0.5, 1), (0.5, 2), (1, 2)])
def test_a_flatter_prior_is_not(rng, sampled, wanted):
    assert all(result.reliable.all() for result in reweighted(rng, sampled, wanted, 10))


@allow_unreliable
def test_weights_with_all_their_moments_are_not(rng):
    draws = rng.dirichlet([3, 4], (4, 1000))
    for weights in rng.exponential(size=(4, 1000)), rng.lognormal(size=(4, 1000)):
        assert not (mb.estimate(draws, weights=weights).flags & 32).any()
