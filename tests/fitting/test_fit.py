"""Real NUTS runs, against answers found without sampling."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mcbhatta as mb

pytestmark = pytest.mark.slow
QUIET = {"progressbar": False, "random_seed": 3}


def assert_within_bars(result, exact):
    assert np.abs((result.estimate.values - exact) / result.mcse.values).max() < 4


def top(moment):
    return np.linalg.eigh(moment)[1][..., -1] ** 2


def test_dirichlet_with_pymcs_own_sampler_in_two_processes():
    counts = np.array([[0, 1, 3, 20], [4, 0, 0, 2]])
    result, trace = mb.fit(counts, nuts_sampler="pymc", cores=2, **QUIET)
    assert mb.validate(result, mb.exact.dirichlet(counts + 0.5)).passed
    assert mb.validate(
        mb.estimate(trace, loss="1-B"), mb.exact.dirichlet(counts + 0.5, loss="1-B")
    ).passed


def test_noisy_coin():
    rates = {"false_positive": 2 / 401, "false_negative": 19 / 122}
    result, _ = mb.fit([50, 3280], "noisy_coin", **rates, **QUIET)
    assert mb.validate(result, mb.exact.noisy_coin(50, 3330, **rates)).passed


def test_noisy_coin_with_learnt_rates():
    result, _ = mb.fit(
        50, "noisy_coin", trials=3330, false_positive=(2, 401), false_negative=(19, 122), **QUIET
    )
    levels = (np.arange(200) + 0.5) / 200
    theta = levels * 0.3
    positive, negative = (
        stats.beta.ppf(levels, 3, 400)[:, None, None],
        stats.beta.ppf(levels[2::5], 20, 104)[:, None],
    )
    p = np.sin(theta) ** 2
    mass = stats.binom.pmf(50, 3330, p * (1 - negative) + (1 - p) * positive).sum((0, 1))
    roots = np.stack([np.sin(theta), np.cos(theta)])
    assert_within_bars(result, top(roots * mass @ roots.T)[0])


def test_noisy_multinomial_matches_labels():
    confusion = pd.DataFrame([[0.2, 0.8], [0.9, 0.1]], ["ill", "well"], ["neg", "pos"])
    result, _ = mb.fit({"pos": 7, "neg": 13}, "noisy_multinomial", confusion=confusion, **QUIET)
    exact = mb.exact.noisy_coin(7, 20, false_positive=0.1, false_negative=0.2)
    assert_within_bars(result.sel(category="ill"), float(exact.estimate))


def test_hierarchical_against_quadrature():
    hits, total = np.array([0, 1, 3, 2, 9, 5, 0, 4]), np.array([20, 19, 20, 13, 24, 22, 17, 20])
    mu = ((np.arange(400) + 0.5) / 400)[:, None, None]
    log_kappa = np.linspace(-5, 11, 400)[:, None]
    a, b = np.exp(log_kappa) * mu, np.exp(log_kappa) * (1 - mu)
    logs = stats.betabinom.logpmf(hits, total, a, b).sum(-1, keepdims=True)
    mass = special.softmax(logs + stats.norm.logpdf(log_kappa, np.log(10), 1.5))
    a, b = a + hits, b + total - hits
    mean = (mass * a / (a + b)).sum((0, 1))
    cross = (mass * np.exp(special.betaln(a + 0.5, b + 0.5) - special.betaln(a, b))).sum((0, 1))
    exact = top(np.moveaxis([[mean, cross], [cross, 1 - mean]], -1, 0))

    counts = np.stack([hits, total - hits], 1)
    collapsed, trace = mb.fit(counts, "hierarchical", **QUIET)
    full, _ = mb.fit(counts, "hierarchical", collapsed=False, target_accept=0.99, **QUIET)
    for result in collapsed, mb.estimate(trace, "p"), full:
        assert_within_bars(result, exact)
    assert collapsed.var_name == "p"
    assert collapsed.mcse.median() < full.mcse.median() / 2


def test_target_mcse_and_its_cap():
    result, trace = mb.fit([3, 9], target_mcse=1e-3, draws=200, **QUIET)
    assert result.mcse.max() <= 1e-3
    assert result.draws == trace.posterior.sizes["draw"] > 200
    with pytest.warns(mb.ReliabilityWarning, match="Stopped at max_draws=2000"):
        capped, _ = mb.fit([3, 9], target_mcse=1e-5, max_draws=2000, **QUIET)
    assert capped.draws == 500


def test_a_recorded_seed_repeats_the_run():
    first, _ = mb.fit([30, 90], progressbar=False, draws=2000)
    second, _ = mb.fit([30, 90], progressbar=False, draws=2000, random_seed=first.random_seed)
    assert_allclose(first.estimate, second.estimate, rtol=0)
