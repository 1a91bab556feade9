"""Every analysis raises the same flags, whatever sampler and container the draws come from."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import mcbhatta as mb
from benchmarks.chains import dirichlet_chains
from benchmarks.states import cloud
from mcbhatta.adapter.read.trace import groups_of
from tests.helpers import allow_unreliable, minimiser

ANALYSES = {
    "estimate": mb.estimate,
    "moments": mb.moments,
    "summary": mb.summary,
    "compare": mb.compare,
    "region": mb.credible_region,
    "ternary": lambda draws: plt.close(mb.plots.ternary(draws).figure),
    "quantum": lambda draws: mb.quantum.estimate(draws[..., None] * np.eye(3)),
}


def tree(**groups):
    return xr.DataTree.from_dict(groups)


def twice(draws):
    draws[3] = draws[1]
    return draws


def burn_in(draws):
    draws[:, :3] = [0.8, 0.1, 0.1]
    return draws


@pytest.mark.parametrize("analysis", ANALYSES)
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (twice, "two chains"),
        (lambda draws: np.tile(draws[:1], (1, 2, 1)), "stretches of one"),
        (lambda draws: np.tile(draws, (1, 2, 1)), "stretches of one"),
        (lambda draws: np.concatenate([draws, draws[:, 101:]], axis=1), "stretches of one"),
        (burn_in, "burn_in="),
        (lambda draws: draws.transpose(1, 0, 2), "read as 300 chains of 4 draws"),
    ],
)
def test_every_analysis_sees_it(rng, analysis, spoil, message):
    with pytest.warns(mb.ReliabilityWarning, match=message):
        ANALYSES[analysis](spoil(rng.dirichlet([100, 300, 600], (4, 300))))


def test_uniform_draws(rng):
    draws = rng.dirichlet([2, 3, 5], (2, 500, 2))
    draws[:, :, 1][rng.random((2, 500)) < 0.2] = 1 / 3
    with pytest.warns(mb.ReliabilityWarning, match="exactly uniform"):
        assert mb.estimate(draws)["flags"].values.tolist() == [[0] * 3, [4096] * 3]


@allow_unreliable
def test_axes_of_a_bare_array(rng):
    draws = rng.dirichlet([2, 3, 5], (200, 6))
    for asked in 0, "draw":
        assert_allclose(
            mb.estimate(draws, sample_dims=asked).estimate[4],
            minimiser(draws[:, 4], "1-B^2")[0],
            1e-5,
        )
    for asked, chains in ((1, 0), 6), (("draw", "chain"), 6), ((0, 1), 200):
        result = mb.estimate({"p": draws, "x": draws + 1}, sample_dims=asked)
        assert result.chains == chains
        assert not (result["flags"] & 1024).any()


def test_conjugate_modes_spoil_the_whole_state(rng):
    centre = np.array([[0.5, 0.4j], [-0.4j, 0.5]])
    draws = (0.98 * centre + 0.02 * cloud(rng, 1200, 2)).reshape(4, 300, 2, 2)
    draws[2:] = draws[2:].conj()
    with pytest.warns(mb.ReliabilityWarning, match="chains disagree"):
        result = mb.quantum.estimate(draws)
    assert not result.reliable.any()
    assert not result.risk_reliable


def test_a_quantum_tie_advises_a_quantum_loss(rng):
    with pytest.warns(mb.ReliabilityWarning, match=r"1-F estimate.*loss='1-sqrt\(F\)'"):
        mb.quantum.estimate(np.eye(2)[rng.integers(2, size=1000)][..., None] * np.eye(2))


@pytest.mark.parametrize("name", ["diverging", "sampler_0__diverging"])
def test_divergences_follow_the_draws(shares, name):
    draws = shares.to_dataset()
    marks = xr.Dataset({name: (shares.chain == 2) & (shares.draw < 3)})
    trace = tree(posterior=draws, predictions=draws, prior=draws, sample_stats=marks)
    for options in {}, {"group": "predictions"}, {"coords": {"chain": [2, 3]}}:
        with pytest.warns(mb.ReliabilityWarning, match="3 divergences"):
            mb.estimate(trace, **options)
    stacked = {"posterior": draws.stack(sample=["chain", "draw"]), "sample_stats": marks}
    with pytest.warns(mb.ReliabilityWarning, match="3 divergences"):
        mb.estimate(stacked)
    for options in (
        {"group": "prior"},
        {"coords": {"chain": [0, 1]}},
        {"coords": {"draw": slice(5, None)}},
    ):
        assert mb.estimate(trace, **options).reliable.all()
    assert mb.estimate(stacked, coords={"chain": [0, 1]}).reliable.all()


@pytest.mark.parametrize(
    ("make", "flag"),
    [
        (lambda p: tree(posterior=p, pathfinder=xr.Dataset({"num_paths": 4})), 512),
        (
            lambda p: tree(
                posterior=p.isel(chain=0, drop=True)
                .rename(draw="sample")
                .assign_attrs(inference_library="numpyro")
            ),
            512,
        ),
        (
            lambda p: tree(
                posterior=p.assign_attrs(
                    inference_library="pymc", sampler="Blackjax SMC with HMC kernel"
                )
            ),
            256,
        ),
        (lambda p: p.p[0, :, 0].to_pandas().assign(lp_approx__=-1.5), 512),
        (lambda p: p.p[0, :, 0].to_pandas().assign(log_p__=-1.5, log_q__=-2.5), 512),
    ],
)
def test_approximations(shares, make, flag):
    with pytest.warns(mb.ReliabilityWarning):
        assert (mb.estimate(make(shares.to_dataset()))["flags"] & 768 == flag).all()


def test_variational_draws_do_not_join_sampled_ones(tmp_path, shares):
    draws = shares.to_dataset().assign_attrs(inference_library="pymc")
    tree(posterior=draws[{"chain": [0]}]).to_netcdf(tmp_path / "advi1.nc")
    tree(posterior=draws[{"chain": [1]}]).to_netcdf(tmp_path / "advi2.nc")
    tree(posterior=draws[{"chain": [2]}].assign_attrs(sampling_time=1)).to_netcdf(
        tmp_path / "nuts.nc"
    )
    with pytest.raises(mb.InputError, match="model or method"):
        mb.load([tmp_path / "nuts.nc", tmp_path / "advi1.nc"])
    with pytest.warns(mb.ReliabilityWarning, match="variational"):
        mb.estimate(mb.load(sorted(tmp_path.glob("advi*"))))


def test_one_category_in_another_mode_spoils_the_vector(rng):
    """Too small to move the losses or the other entries."""
    draws = rng.gamma([30, 50, 20, 400], 1, (4, 500, 4)) * [1, 1, 1, 1e-8]
    draws[2:, :, 3] *= 2
    with pytest.warns(mb.ReliabilityWarning, match="chains disagree"):
        result = mb.estimate(draws, normalize=True)
    assert result.r_hat[:3].max() < 1.01
    assert not result.reliable.any()


def test_a_mild_disagreement_is_flagged(rng):
    draws = rng.normal(0.5, 0.01, (4, 1000)) + 0.0035 * np.array([[-1], [-1], [1], [1]])
    with pytest.warns(mb.ReliabilityWarning, match="chains disagree"):
        result = mb.estimate(draws, binary=True)
    assert 1.05 < result.r_hat < 1.085


@allow_unreliable
def test_the_risks_bar_allows_for_fitting_to_the_same_draws(rng):
    """With many categories and few draws, that bias is several standard errors."""
    alpha = np.ones(3000)
    result = mb.estimate(rng.dirichlet(alpha, (1, 60)), loss="1-B")
    miss = mb.exact.dirichlet(alpha, loss="1-B").risk - result.risk
    assert 0.5 < miss / result.risk_mcse < 1.5


@allow_unreliable
def test_the_radius_error_allows_for_the_centre(rng):
    """A skewed coin's rim lies on one side, so the radius moves with the centre."""
    draws = dirichlet_chains(rng, np.array([0.15, 30]), (1, 2000, 400), 0)
    result = mb.credible_region(draws, prob=0.5)
    assert_allclose(result.radius_mcse.mean(), stats.tstd(result.radius), rtol=0.15)


def test_labels_decide_not_positions(shares):
    vector, point = shares[:, :, 0], pd.Series({"other": 0.6, "bird": 0.1, "fish": 0.3})
    table = pd.DataFrame({"Hancock": [0.5, 0.2, 0.3], "George": point.values}, point.index)
    for data, given, expected in (
        (vector, point, [0.1, 0.3, 0.6]),
        (shares, point.to_dict(), [[0.1, 0.3, 0.6]] * 2),
        (shares, table, [[0.1, 0.3, 0.6], [0.2, 0.3, 0.5]]),
        (vector, pd.Series(point.values), point.values),
        (vector.values, point, point.values),
    ):
        result = mb.compare(data, estimators=[{"mine": given}])
        assert_allclose(result.estimate[0], expected)
    with pytest.warns(mb.ReliabilityWarning, match="matched by position"):
        mb.compare(vector, estimators={"mine": point.rename(str.upper)})


def test_labels_in_the_exact_paths():
    hits, trials = pd.Series({"a": 3, "b": 50}), pd.Series({"b": 3330, "a": 20})
    rates = {
        "false_positive": pd.Series({"b": 2 / 401, "a": 0.1}),
        "false_negative": [0.1, 19 / 122],
    }
    for successes in hits, hits.rename_axis("site").to_xarray():
        result = mb.exact.noisy_coin(successes, trials, **rates)
        assert_allclose(result.estimate, [0.0649409574, 0.0118981668], rtol=1e-8)
    points = pd.DataFrame(np.eye(2), ["x", "y"])
    result = mb.exact.discrete(points, pd.Series({"y": 1, "x": 3}), loss="1-B")
    assert_allclose(result.estimate, [0.9, 0.1])


@pytest.mark.parametrize(
    ("labels", "saved"),
    [
        (pd.MultiIndex.from_tuples([("a", 1), ("a", 2)], names=["x", "y"]), ["a / 1", "a / 2"]),
        (pd.CategoricalIndex(["a", "b"]), ["a", "b"]),
        (pd.CategoricalIndex([7, 3]), [7, 3]),
        (pd.interval_range(0, 2), ["(0, 1]", "(1, 2]"]),
    ],
)
def test_any_labels_can_be_saved(tmp_path, shares, labels, saved):
    nested = isinstance(labels, pd.MultiIndex)
    coords = xr.Coordinates.from_pandas_multiindex(labels, "lake") if nested else {"lake": labels}
    draws = shares.drop_vars("lake").assign_coords(coords)
    for analysis in mb.estimate, mb.compare, mb.credible_region:
        result = analysis(draws)
        assert result.indexes["lake"].equals(labels)
        result.to_netcdf(tmp_path / "result.nc")
        again = xr.load_dataset(tmp_path / "result.nc")
        assert again.lake.values.tolist() == saved
        assert_allclose(again.estimate, result.estimate)


@pytest.mark.parametrize("analysis", [mb.estimate, mb.summary, mb.compare])
def test_coords_must_be_a_mapping(shares, analysis):
    with pytest.raises(mb.InputError, match="must map dims"):
        analysis(shares, coords=["George"])


@allow_unreliable
def test_repeats_that_are_no_joined_run(rng):
    draws = rng.dirichlet([3, 4, 5], (4, 300))
    rejections = np.repeat(draws, 3, axis=1)
    few_values = draws[0, rng.integers(20, size=(4, 1000))]
    for own in rejections, few_values, draws.round(1):
        assert not (mb.estimate(own, normalize=True).flags & 8192).any()


def test_a_direct_trace_joined_to_itself():
    options = {"method": "direct", "draws": 200, "random_seed": 1}
    posterior = groups_of(mb.fit([[9, 3, 1], [7, 4, 1]], "hierarchical", **options).trace)[
        "posterior"
    ]
    joined = xr.concat([posterior, posterior], "draw", data_vars="minimal")
    for analysis in mb.estimate, mb.distance:
        with pytest.warns(mb.ReliabilityWarning, match="stretches of one"):
            analysis(joined, "p")
