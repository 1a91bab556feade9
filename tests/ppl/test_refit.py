"""A model is compiled once, and what is reused never leaks from one fit into the next."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import stats

import mcbhatta as mb
from mcbhatta.models._builders import lean
from mcbhatta.ppl import cache

COUNTS = np.array([[9, 0, 3], [2, 5, 0]])
BUILDERS = {
    "dirichlet": lambda counts: mb.models.dirichlet(counts),
    "collapsed": lambda counts: mb.models.hierarchical(counts, collapsed=True),
    "classes": lambda counts: mb.models.hierarchical(counts, parent=["a", "b"], collapsed=True),
    "uncollapsed": lambda counts: mb.models.hierarchical(counts),
    "factor": lambda counts: mb.models.factor(counts, factors=2, collapsed=True),
    "coin": lambda counts: mb.models.noisy_coin(counts[0], 20, false_positive=(1, 30)),
    "confused": lambda counts: mb.models.noisy_multinomial(counts, 0.1 + 0.7 * np.eye(3)),
}


def fingerprint(build, *arguments, **options):
    with lean():
        return cache.fingerprint(build(*arguments, **options))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", BUILDERS)
def test_the_lean_density_is_that_of_pymc_less_its_constant(rng, name):
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        whole = BUILDERS[name](COUNTS)
        with lean() as data:
            slim = BUILDERS[name](COUNTS)
        ours, theirs, start = slim.compile_logp(), whole.compile_logp(), whole.initial_point()
        points = [{key: x + rng.normal(size=x.shape) for key, x in start.items()} for _ in range(3)]
        assert max(abs(ours(x) + data.constant - theirs(x)) for x in points) < 1e-9
    assert fingerprint(BUILDERS[name], COUNTS) == fingerprint(BUILDERS[name], COUNTS[::-1])


def test_anything_but_counts_and_labels_needs_another_compilation():
    three = COUNTS[[0, 1, 1]]
    prints = [
        fingerprint(mb.models.dirichlet, COUNTS),
        fingerprint(mb.models.dirichlet, three),
        fingerprint(mb.models.dirichlet, COUNTS, prior=[0.5, 0.5, 0.5000001]),
        fingerprint(mb.models.hierarchical, three),
        fingerprint(mb.models.hierarchical, three, kappa_prior=(10, 1.4)),
        fingerprint(mb.models.hierarchical, three, parent=["a", "a", "b"]),
        fingerprint(mb.models.hierarchical, three, parent=["a", "b", "b"]),
        fingerprint(mb.models.noisy_coin, 3, 20, false_positive=0.1),
        fingerprint(mb.models.noisy_coin, 3, 20, false_negative=0.1),
    ]
    assert len(set(prints)) == len(prints)


@pytest.mark.slow
def test_a_second_fit_compiles_nothing_and_has_its_own_counts_and_labels(monkeypatch):
    nutpie = pytest.importorskip("nutpie")
    mb.fit(pd.Series({"a": 30, "b": 90}), progressbar=False, random_seed=1)
    monkeypatch.setattr(nutpie, "compile_pymc_model", None)
    with pm.Model():
        result, trace = mb.fit(
            pd.Series({"x": 70, "y": 5}), progressbar=False, random_seed=1, target_mcse=4e-4
        )
    assert result.attrs["draws"] > 1000
    exact = mb.exact.dirichlet([70.5, 5.5])["estimate"].values
    assert abs(result["estimate"].sel(category="x") - exact[0]) < 4 * result["mcse"][0]
    assert trace.observed_data["observed"].sel(category="y") == 5
    assert {"created_at", "inference_library"} <= set(trace.observed_data.attrs)
    # Beta(½, ½) times the binomial, on the scale that was sampled: half the log of the odds.
    p, sampled = trace.posterior["p"].values[..., 0], trace.sample_stats
    density = (
        stats.beta.logpdf(p, 0.5, 0.5) + stats.binom.logpmf(70, 75, p) + np.log(2 * p * (1 - p))
    )
    np.testing.assert_allclose(sampled["logp" if "logp" in sampled else "lp"], density, rtol=1e-6)
    assert abs(np.mean(sampled["energy"].values + density)) < 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mcbhatta.ReliabilityWarning")
@pytest.mark.parametrize("options", [{}, {"blas_cores": 1}], ids=["kept", "through pm.sample"])
def test_labels_that_nutpie_does_not_take(options):
    cache.MODEL_CACHE.recent.clear()
    kinds = [pd.interval_range(0, 2), pd.period_range("2020", periods=2), pd.Index(["a", "b"])]
    days = pd.date_range("2020-01-01", periods=3, tz="UTC")
    for groups in kinds[:1] if options else kinds:
        table = pd.DataFrame(COUNTS, groups, days)
        result, trace = mb.fit(table, draws=50, tune=50, progressbar=False, **options)
        for labelled in result, trace.posterior["p"], trace.observed_data["observed"]:
            assert list(labelled.indexes["group"]) == list(groups)
            assert list(labelled.indexes["category"]) == list(days)
