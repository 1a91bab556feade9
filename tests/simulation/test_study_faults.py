"""Label switching and other faults of a study's refits, and the error bars of its scores."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pymc.distributions import transforms
from scipy import signal, special

import mcbhatta as mb
from mcbhatta.analysis.study_scores import mean_and_error, ratio_and_error
from mcbhatta.simulation import refit

TRUTH = {"p": [0.3, 0.7], "means": [-3, 3]}


def mixture(**options):
    with pm.Model() as model:
        means = pm.Normal("means", 0, 5, shape=2, **options)
        pm.NormalMixture("seen", pm.Dirichlet("p", np.ones(2)), means, 1, observed=np.zeros(200))
    return model


def coin():
    with pm.Model() as model:
        pm.Binomial("seen", 200, pm.Beta("p", 1, 1), observed=1)
    return model


def run(model, truth, **options):
    options = {"replications": 40, "draws": 100, "estimators": ["1-B^2"]} | options
    return mb.simulate(model, "p", truth=truth, random_seed=1, **options)


@pytest.fixture
def refit_by(monkeypatch):
    """Call it with a function of the data, a generator and ``(chains, draws)``, to replace NUTS."""

    def use(draw):
        def sample(data, seed, sampling):
            size = sampling.chains, sampling.draws
            return draw(data["seen"], np.random.default_rng(seed), size).reshape(*size, -1), 0

        monkeypatch.setattr(refit.Recipe, "sampler", lambda recipe: sample)
        monkeypatch.setattr("mcbhatta.simulation.design.has_nutpie", lambda least: True)

    return use


def weights_that_switch(chance):
    """Return a sampler of the weights of two clusters, whose chains swap them with this chance."""

    def draw(seen, rng, size):
        weights = rng.dirichlet([1 + (seen < 0).sum(), 1 + (seen > 0).sum()], size)
        swapped = rng.random(size[0]) < chance
        return np.where(swapped[:, None, None], weights[..., ::-1], weights)

    return draw


@pytest.mark.parametrize(("chains", "chance"), [(2, 0.5), (1, 0.5), (2, 1)])
def test_switched_labels_are_named(refit_by, chains, chance):
    refit_by(weights_that_switch(chance))
    with pytest.warns(mb.ReliabilityWarning, match="show label switching") as caught:
        study = run(mixture(), TRUTH, chains=chains)
    assert "tune" not in str(caught[0].message)
    assert not study["reliable"].any()
    # A chain in the wrong order takes the estimate of 0.3 to 0.5 or beyond.
    np.testing.assert_array_equal(study["switched"], study["estimate"][:, 0, 0] > 0.45)


def test_a_design_that_switches_leaves_the_other_reliable(refit_by):
    refit_by(weights_that_switch(0))
    steady = run(mixture(), TRUTH, replications=50)
    refit_by(weights_that_switch(0.5))
    with pytest.warns(mb.ReliabilityWarning):
        switching = run(mixture(), TRUTH)
    # The second is as a release saved it that did not look for switching.
    studies = {"steady": steady, "old": switching.drop_vars("switched"), "new": switching}
    with pytest.warns(mb.ReliabilityWarning, match="'old'.*R-hat.*'new'.*show label switching"):
        joined = mb.join_studies(studies)
    assert joined["reliable"].values.ravel().tolist() == [True, False, False]


def test_chains_that_swap_the_sides_of_a_coin(refit_by):
    """No mixture shows in this model, so the chains alone give the switching away."""

    def draw(seen, rng, size):
        chances = rng.beta(1 + seen, 201 - seen, size)
        return np.where(rng.random((size[0], 1)) < 0.5, 1 - chances, chances)

    refit_by(draw)
    with pytest.warns(mb.ReliabilityWarning, match="show label switching"):
        assert not run(coin(), {"p": 0.3})["reliable"].any()


def test_a_prior_that_mirrors_the_truth_is_no_switching(refit_by):
    refit_by(lambda seen, rng, size: rng.beta(7000 + seen, 3200 - seen, size))
    assert run(coin(), {"p": 0.3})["reliable"].all()


def test_sticky_chains_are_unreliable_but_not_switched(refit_by):
    def draw(seen, rng, size):
        wandering = signal.lfilter([1], [1, -0.97], rng.normal(size=size))
        return special.expit(0.05 * wandering)

    refit_by(draw)
    with pytest.warns(mb.ReliabilityWarning, match="unreliable. Raise tune and draws"):
        assert not run(coin(), {"p": 0.5}, replications=100)["reliable"].any()


def test_chains_that_drift_apart_in_mirror_image_are_not_switched(refit_by):
    def draw(seen, rng, size):
        drift = np.linspace(0, 0.1, size[1])
        return 0.5 + np.array([drift, -drift]) + rng.normal(0, 0.01, size)

    refit_by(draw)
    with pytest.warns(mb.ReliabilityWarning, match="Raise tune and draws"):
        assert not run(coin(), {"p": 0.5})["switched"].any()


@pytest.mark.slow
def test_ordered_means_do_not_switch():
    study = run(mixture(transform=transforms.ordered, initval=[-1, 1]), TRUTH, draws=200)
    assert study["reliable"].all()
    # The clusters hardly overlap, so this is a coin with 200 tosses, whose risk is near 1 / (4 n).
    assert abs(study["risk"] - 1 / 800) < 3 * study["risk_mcse"]


def as_studies(values):
    return xr.DataArray(values, dims=["study", "replication"])


def test_the_bar_of_a_ratio_is_its_spread_between_studies(rng):
    """The numerator follows the denominator, so most of its noise cancels in the ratio."""
    below = rng.gamma(4, size=(2000, 200))
    above = 0.5 * below + rng.normal(0, 0.3, below.shape)
    ratios, errors = ratio_and_error(as_studies(above), as_studies(below))
    np.testing.assert_allclose(ratios.mean(), 0.5, atol=0.001)
    np.testing.assert_allclose(errors.mean(), ratios.std(), rtol=0.1)


def test_a_bar_counts_the_most_extreme_replication_three_times():
    # The mean is 2, and the squares about it are 4, 1, 1 and 16. So the variance is 54 / 3.
    mean, error = mean_and_error(as_studies([[0.0, 1, 1, 6]]))
    np.testing.assert_allclose([mean, error], [[2], [np.sqrt(18 / 4)]])
