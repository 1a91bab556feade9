"""The sparse path against the dense one, which forms every α."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import mcbhatta as mb
from mcbhatta.core.conditional import sparse
from mcbhatta.core.conditional.posteriors import ConditionalDirichlet
from mcbhatta.fitting.criticism import sparse_rows
from tests.helpers import allow_unreliable

pytestmark = [allow_unreliable, pytest.mark.filterwarnings("ignore::mcbhatta.ModelWarning")]


@pytest.fixture(scope="module", params=[None, np.arange(30) % 2], ids=["one mean", "classes"])
def trace(request):
    """With an empty row, a full one, a huge count and categories that are never seen."""
    rng = np.random.default_rng(1)
    shares = rng.dirichlet(25 * rng.dirichlet(np.full(150, 0.3)) + 1e-9, 30)
    counts = rng.multinomial(np.geomspace(1, 5000, 30).astype(int), shares)
    counts[3], counts[4, :100], counts[5, 7] = 0, 1, 10**12
    options = {"parent": request.param, "draws": 301, "random_seed": 1}
    return mb.fit(counts, "hierarchical", **options).trace


def dense(trace, loss):
    alpha = trace.posterior["alpha"].copy()
    return mb.estimate_collapsed({"alpha": alpha.values}, "alpha", loss=loss)


@pytest.mark.parametrize("large", [False, True])
def test_the_same_estimates_and_bars(trace, loss, large, compiled, monkeypatch):
    expected, the_long_way = dense(trace, loss), []
    if large:
        compiled()
        monkeypatch.setattr(sparse, "TILE_SERIES_VALUES", 50_000)
    estimate = ConditionalDirichlet.estimate
    monkeypatch.setattr(
        ConditionalDirichlet,
        "estimate",
        lambda block, job: the_long_way.append(block.values.groups) or estimate(block, job),
    )
    found = mb.estimate(trace, loss=loss)
    assert 4 in the_long_way
    assert len(the_long_way) < 10
    assert_allclose(found.estimate, expected.estimate, rtol=1e-8)
    assert_allclose(found.risk, expected.risk, rtol=1e-9)
    assert_allclose(found.risk_mcse, expected.risk_mcse, rtol=0.01)
    for name, typical, worst in ("mcse", 0.01, 0.2), ("ess", 0.02, 0.4), ("r_hat", 1e-4, 5e-3):
        gaps = abs(found[name].values / expected[name].values - 1)
        assert np.median(gaps) < typical
        assert gaps.max() < worst
    assert (found.reliable.values != expected.reliable.values).mean() < 0.01


def test_a_group_does_not_depend_on_the_selection(trace, loss):
    picks = {"group": [20, 4, 9], "category": np.random.default_rng(0).permutation(150)}
    found = mb.estimate(trace.posterior["p"].isel(picks), loss=loss)
    xr.testing.assert_allclose(found, mb.estimate(trace, loss=loss).isel(picks), rtol=1e-7)


def test_chains_that_disagree_in_a_zero_cell_are_flagged(trace, tmp_path, monkeypatch):
    monkeypatch.setattr("mcbhatta.adapter.direct.writers.MOST_BYTES_OF_P", 0)
    with pytest.warns(UserWarning, match="computed from"):
        mb.save(trace, tmp_path / "a.nc")
    posterior = xr.load_dataset(tmp_path / "a.nc", group="posterior")
    never = int(np.flatnonzero(trace.observed_data["observed"].sum("group") == 0)[0])
    posterior["mu_parent" if "mu_parent" in posterior else "mu"][0, ..., never] *= 30
    found = mb.estimate(posterior)
    posterior.to_netcdf(tmp_path / "b.nc", group="posterior")
    expected = dense(mb.load(tmp_path / "b.nc"), "1-B^2")
    assert (found.flags.values[:, never] & 2).all()
    assert_allclose(found.r_hat[:, never], expected.r_hat[:, never], rtol=0.02)


def test_shared_draws_give_the_marginals(trace, monkeypatch):
    monkeypatch.setattr(sparse, "SHARED_DRAWS_FROM", 0)
    table = mb.summary(trace, "p", ci_prob=0.8, round_to="none")
    alpha = np.maximum(trace.posterior["alpha"].copy().values.reshape(-1, 30, 150), 1e-300)
    rest = alpha.sum(-1, keepdims=True) - alpha
    assert_allclose(table["mean"], (alpha / (alpha + rest)).mean(0).ravel())
    # The exact mass below each end, where it has not underflowed.
    for column, level in ("ci_10%", 0.1), ("ci_90%", 0.9):
        ends = table[column].to_numpy().reshape(30, 150)[:, ::5]
        mass = stats.beta.cdf(ends, alpha[..., ::5], rest[..., ::5]).mean(0)[ends > 1e-250]
        assert mass.size > 300
        assert abs(mass - level).max() < 4.5 * np.sqrt(0.09 / len(alpha))
        assert abs(mass.mean() - level) < 0.005


def test_the_urn_is_dirichlet_multinomial(rng):
    kappa, mu = np.array([0.7, 90]), np.array([[0.5, 0.3, 0.2, 0], [0.01, 0.09, 0.2, 0.7]])
    member, totals = np.arange(8000) % 2, np.tile([6, 40], 4000)
    totals[:2] = 0
    cells, counts = sparse_rows(kappa, mu, member, totals, rng)
    table = np.bincount(cells, counts, 32_000).reshape(-1, 4)
    assert (table.sum(1) == totals).all()
    for i, total in enumerate([6, 40]):
        law = stats.betabinom(total, kappa[i] * mu[i, 1], kappa[i] * (1 - mu[i, 1]))
        seen = np.bincount(table[2 + i :: 2, 1].astype(int), minlength=total + 1).cumsum() / 3999
        assert abs(seen - law.cdf(np.arange(total + 1))).max() < 0.026
