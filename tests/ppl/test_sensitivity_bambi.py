"""`mb.sensitivity` with Bambi models, against Bambi's own log likelihood. `make peers` runs it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mcbhatta as mb
from tests.helpers import allow_unreliable

bmb = pytest.importorskip("bambi")


@pytest.mark.slow
@allow_unreliable
def test_a_prediction_from_a_hierarchy(rng):
    data = pd.DataFrame({"x": rng.normal(3, 1, 60), "site": np.repeat(list("abcdef"), 10)})
    data["cured"] = rng.binomial(1, 1 / (1 + np.exp(3 - data["x"])))
    priors = {"x": bmb.Prior("Normal", mu=0, sigma=0.4)}
    model = bmb.Model("cured ~ x + (1|site)", data, family="bernoulli", priors=priors)
    trace = model.fit(300, 300, chains=2, cores=1, random_seed=1, progressbar=False)
    grid = pd.DataFrame({"x": [1.0, 5.0], "site": ["b", "new"]})
    predicted = mb.predict(trace, model, data=grid, random_seed=1)
    result = mb.sensitivity(predicted, "p", model=model)

    assert set(result["prior"].values) == {"Intercept", "x", "1|site_sigma"}
    assert result["observation"].values[7] == "cured[7]"
    assert "the prior of x matters most" in result.attrs["verdict"]
    assert "__obs__" not in result.attrs["verdict"] + mb.summary(result).to_string()

    model.compute_log_likelihood(trace)
    stored = {
        "posterior": {"p": predicted["posterior"]["p"]},
        "log_likelihood": {"cured": trace["log_likelihood"]["cured"]},
        "log_prior": {"x": -((trace["posterior"]["x"] / 0.4) ** 2) / 2},
    }
    expected = mb.sensitivity(stored, "p", binary=True)
    assert_allclose(result["prior_shift"].sel(prior="x"), expected["prior_shift"][0])
    assert_allclose(result["observation_shift"], expected["observation_shift"], atol=1e-6)

    other = bmb.Model("cured ~ x + (1|site)", data, family="bernoulli")
    with pytest.raises(mb.InputError, match="did not come from this model"):
        mb.sensitivity(predicted, "p", model=other)
    with pytest.raises(mb.InputError, match="Pass the Bambi model itself"):
        mb.sensitivity(predicted, "p", model=model.backend.model)
