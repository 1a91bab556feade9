import functools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import mcbhatta as mb
from mcbhatta.fitting.nuts_fits import _sampler_settings

CONFUSION = np.array([[0.9, 0.1], [0.3, 0.7]])


def test_labels_reach_the_model():
    frame = pd.DataFrame([[1, 2], [3, 4]], pd.Index(["x", "y"], name="site"), ["heads", "tails"])
    for model in (
        mb.models.dirichlet(frame),
        mb.models.hierarchical(frame),
        mb.models.noisy_multinomial(frame, CONFUSION),
    ):
        assert tuple(model.named_vars_to_dims["p"]) == ("site", "category")
        assert list(model.coords["category"]) == ["heads", "tails"]
    assert list(mb.models.noisy_coin(frame["heads"], 10).coords["site"]) == ["x", "y"]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mb.models.dirichlet([1, -2]), r"counts\[1\] is -2"),
        (lambda: mb.models.dirichlet({"a": 1, "b": 2.5}), r"category=b\] is 2.5"),
        (lambda: mb.models.dirichlet([3]), "two categories"),
        (lambda: mb.models.dirichlet([1, 2], prior=[1, 2, 3]), "each of the 2"),
        (lambda: mb.models.dirichlet({"a": 1, "b": 2}, prior={"a": 1, "c": 2}), "same ones"),
        (lambda: mb.models.dirichlet(xr.DataArray([1, 2], dims="draw")), "Rename"),
        (lambda: mb.models.hierarchical([1, 2]), "two groups"),
        (lambda: mb.models.noisy_multinomial([1, 2], CONFUSION.T), "transpose"),
        (lambda: mb.models.noisy_multinomial([1, 2], CONFUSION / 2), "Divide each row"),
        (lambda: mb.models.noisy_multinomial([1, 2, 3], CONFUSION), "3 reported"),
        (lambda: mb.models.noisy_multinomial([1, 2], [[1, 0], [1, 0]]), "never reports"),
        (lambda: mb.models.noisy_coin(3, 2), "more than its trials"),
        (lambda: mb.models.noisy_coin(1, 2, false_positive=(401, 2)), "errors, tested"),
        (
            lambda: mb.models.noisy_coin(1, 2, false_positive=0.99, false_negative=0.85),
            "sensitivity",
        ),
        (lambda: mb.models.tomography([np.diag([1, 0])], [5]), "poisson"),
        (lambda: mb.models.tomography([np.diag([1, -1])], [5]), "Effect 0 is not positive"),
        (lambda: mb.models.tomography([np.eye(2)], [5, 6]), "one count for each"),
        (lambda: mb.fit([1, 2], "poisson"), "'dirichlet', 'hierarchical'"),
        (lambda: mb.fit([1, 2], false_positive=0.1), "does not take 'false_positive'"),
        (lambda: mb.fit([1, 2], "noisy_multinomial"), "confusion="),
        (lambda: mb.fit((3, 20), "noisy_coin"), "trials="),
        (lambda: mb.fit({"negative": 17, "positive": 3}, "noisy_coin"), "Swap"),
        (lambda: mb.fit([1, 2], seed=0), "random_seed="),
        (lambda: mb.fit([1, 2], draws=0), "draws must be"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(mb.InputError, match=message):
        build()


def test_a_mistyped_keyword_is_not_passed_on():
    with pytest.raises(mb.InputError, match=r"'false_positives'\. Did you mean 'false_positive'"):
        mb.fit([30, 70], "noisy_coin", false_positives=0.25)


@pytest.mark.parametrize(
    ("options", "passed_on"),
    [
        ({"nuts": {"max_treedepth": 12}}, {"target_accept": 0.95, "nuts_sampler": "pymc"}),
        ({"nuts": {"target_accept": 0.6}}, {"target_accept": None}),
        ({"max_treedepth": 12}, {"nuts_sampler": "pymc", "max_treedepth": 12}),
    ],
)
def test_options_reach_a_sampler_that_heeds_them(monkeypatch, options, passed_on):
    @functools.wraps(pm.sample)
    def sample(**given):
        raise LookupError(given)

    monkeypatch.setattr(pm, "sample", sample)
    with pytest.raises(LookupError) as stopped:
        mb.fit([30, 70], **options)
    assert {key: stopped.value.args[0].get(key) for key in passed_on} == passed_on


def test_a_nutpie_too_old_for_pymc_is_passed_over(monkeypatch):
    monkeypatch.setattr(pm.sampling.mcmc, "NUTPIE_MIN_VERSION", (99,), raising=False)
    assert _sampler_settings(0.9, {})["nuts_sampler"] == "pymc"


def test_a_multitrace_is_named():
    with mb.models.dirichlet([1, 2]):
        trace = pm.backends.base.MultiTrace([])
    with pytest.raises(mb.InputError, match="to_inference_data"):
        mb.estimate(trace)
