"""Small regressions, and made-up draws of their parameters, for which no sampler runs."""

import numpy as np
import pymc as pm
import xarray as xr

from mcbhatta.ppl.pymc_internals import dims_by_name
from tests.helpers import native_trace

ROWS = 12
PARTIES = ["red", "blue", "green"]
HERDS = ["ash", "elm", "oak", "yew"]

_rng = np.random.default_rng(3)
X = _rng.normal(size=(ROWS, 3))
GRID = _rng.normal(size=(5, 3))
HERD_OF_ROW = np.arange(ROWS) % 4
VOTES = np.arange(ROWS) % 3
SICK = np.arange(ROWS) % 5


def posterior_of(model, **draws):
    """The draws as a Dataset, with the model's dims and labels."""
    variables = {}
    for name, values in draws.items():
        dims = dims_by_name(model).get(name) or [f"{name}_dim_{i}" for i in range(values.ndim - 2)]
        variables[name] = (("chain", "draw", *dims), values)
    dataset = xr.Dataset(variables, attrs={"sampling_time": 1.25})
    coords = {
        dim: list(model.coords.get(dim) or range(size)) for dim, size in dataset.sizes.items()
    }
    return dataset.assign_coords(coords)


def trace_of(model, **draws):
    return native_trace(posterior=posterior_of(model, **draws))


def normal_draws(*shape, seed=1, draws=50):
    return np.random.default_rng(seed).normal(size=(2, draws, *shape))


def softmax_model(prior_scale=1):
    """It has as many covariates as categories, so lengths alone cannot tell their dims apart."""
    coords = {"row": [f"r{i}" for i in range(ROWS)], "covariate": list("abc"), "party": PARTIES}
    with pm.Model(coords=coords) as model:
        covariates = pm.Data("X", X, dims=("row", "covariate"))
        votes = pm.Data("votes", VOTES, dims="row")
        slopes = pm.Normal("slopes", 0, prior_scale, dims=("covariate", "party"))
        pm.Categorical("vote", logit_p=covariates @ slopes, observed=votes, dims="row")
    return model


def herd_model(effect):
    """A binomial with an effect for each herd, which `effect` makes from a scale."""
    with pm.Model(coords={"herd": HERDS, "row": range(ROWS)}) as model:
        herd = pm.Data("herd_index", HERD_OF_ROW, dims="row")
        dose = pm.Data("dose", X[:, 0], dims="row")
        trials = pm.Data("trials", np.full(ROWS, 9), dims="row")
        slope = pm.Normal("slope")
        effects = effect(pm.HalfNormal("scale"))
        pm.Binomial("sick", trials, logit_p=slope * dose + effects[herd], observed=SICK, dims="row")
    return model


def non_centred(scale):
    return scale * pm.Normal("effect", dims="herd")


def herd_draws(draws=50):
    return {
        "slope": normal_draws(seed=1, draws=draws),
        "scale": 0.5 + np.abs(normal_draws(seed=2, draws=draws)),
        "effect": normal_draws(4, seed=3, draws=draws),
    }
