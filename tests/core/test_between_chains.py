import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import mcbhatta as mb
from mcbhatta.core.mcse.error_models import between_chain_stats
from tests.helpers import allow_unreliable

DRIFT, FEW_CHAINS = 32768, 65536


def marked(logits):
    dims, attrs = ("chain", "draw", "coin"), {"inference_method": "many_chains"}
    return xr.DataArray(expit(logits), dims=dims, attrs=attrs, name="p")


@pytest.mark.parametrize("draws", [12, 13])
def test_against_students_tests(rng, draws):
    rows = rng.normal(size=(40, 9, draws)) + rng.normal(size=(40, 9, 1))
    error, _, r_hat, _ = between_chain_stats(rows.copy())
    interval = stats.ttest_1samp(rows.mean(2), 0, axis=1).confidence_interval()
    t = stats.ttest_rel(rows[..., -6:].mean(2), rows[..., :6].mean(2), axis=1).statistic
    assert_allclose(r_hat, np.sqrt(1 + t**2 / 400))
    drift = (rows[..., -6:] - rows[..., :6]).mean((1, 2)) / 2
    spread = (interval.high - interval.low) / 2 / stats.norm.ppf(0.975)
    assert_allclose(error**2, spread**2 + np.maximum(drift**2 * (1 - 1 / t**2), 0))


@allow_unreliable
def test_chains_in_their_own_modes_are_covered_and_not_condemned(rng):
    logits = rng.normal(0, 0.5, (16, 1, 2000)) + rng.normal(0, 0.1, (16, 30, 2000))
    result = mb.estimate(marked(logits), binary=True)
    assert 0.935 < (abs(result.estimate - 0.5) < 1.96 * result.mcse).mean() < 0.97
    assert result.reliable.mean() > 0.98
    assert "spread of independent chains" in result.attrs["error_bars"]
    assert not mb.estimate(marked(logits).drop_attrs(), binary=True).reliable.any()


def test_a_shared_drift_is_flagged(rng):
    logits = rng.normal(0, 0.5, (16, 1, 50)) + rng.normal(0, 0.1, (16, 30, 50))
    with pytest.warns(mb.ReliabilityWarning, match="still moving the same way.*tune="):
        result = mb.estimate(marked(logits + np.linspace(0, 0.2, 30)[:, None]), binary=True)
    assert (result.flags & DRIFT > 0).all()


@pytest.mark.parametrize("chains", [1, 4])
def test_too_few_chains_are_flagged(rng, chains):
    with pytest.warns(mb.ReliabilityWarning, match="at least 8"):
        result = mb.estimate(marked(rng.normal(size=(chains, 200, 3))), binary=True)
    assert (result.flags & FEW_CHAINS > 0).all()
