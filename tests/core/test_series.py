import arviz as az
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.chains import autoregressive
from mcbhatta.core.execution.job import backend_for
from mcbhatta.core.mcse.series import series_stats
from tests.helpers import arviz_stat


def stats_of(series, compiled):
    return series_stats(series.reshape(1, -1), len(series), None, backend_for(compiled).row_stats)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("shape", [(1, 10), (2, 11), (4, 13), (3, 101), (1, 1000), (8, 500)])
@pytest.mark.parametrize("rho", [-0.9, -0.5, 0, 0.5, 0.85, 0.99])
def test_agrees_with_arviz(rng, shape, rho, compiled):
    for _ in range(3):
        series = autoregressive(rng, shape, rho)
        stats = stats_of(series, compiled)
        assert_allclose(stats.ess, arviz_stat(az.ess, series, "mean"), rtol=1e-9)
        assert_allclose(stats.mcse, arviz_stat(az.mcse, series, "mean"), rtol=1e-9)
        if shape[0] > 1:
            assert_allclose(stats.r_hat, arviz_stat(az.rhat, series, "split"), rtol=1e-9)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("scale", [1e-290, 1e-160, 1e-20, 1e150])
def test_error_scales_with_the_series(rng, scale, compiled):
    series = autoregressive(rng, (4, 200), 0.5)
    assert_allclose(
        stats_of(scale * series, compiled).mcse,
        scale * arviz_stat(az.mcse, series, "mean"),
        rtol=1e-9,
    )


@pytest.mark.parametrize("compiled", [False, True])
def test_degenerate_series(compiled):
    assert_allclose(np.ravel(stats_of(np.full((2, 50), 0.1), compiled)), [0, 100, 1, 100])
    assert stats_of(np.repeat([[0.0], [1.0]], 50, axis=1), compiled).r_hat > 100
    spike = np.zeros((1, 1000))
    spike[0, 17] = 1
    assert stats_of(spike, compiled).carriers == pytest.approx(1, abs=0.01)
