import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import digamma, polygamma

from benchmarks.direct_calibration import DESIGNS, Design, coverage, rank_p_values, simulate
from mcbhatta.samplers import hierarchical_kernels
from mcbhatta.samplers.hierarchical_sampler import Hierarchy, sample
from mcbhatta.samplers.seating import table_count


@pytest.mark.parametrize(
    "column", [[0, 1, 1], [3, 8, 9, 9, 0], [255, 256, 4000], [10**7, 2], [2**52, 10**12, 1]]
)
def test_rising_factorials(column):
    counts = np.array(column, float)[:, None]
    starts, terms = np.zeros(3, int), np.empty((60, 3))
    hierarchical_kernels.tabulate(counts, starts, terms, 0)

    def exact(alpha):
        return sum(mpmath.loggamma(alpha + n) - mpmath.loggamma(alpha) for n in column)

    with mpmath.workdps(50):
        origin = hierarchical_kernels.log_rising(terms, *starts[:2], 1.0, 0.0)[0]
        for alpha in 1e-30, 0.03, 7.0, 1e5, 3e7:
            value, slope, bend = hierarchical_kernels.log_rising(
                terms, *starts[:2], alpha, np.log(alpha)
            )
            at = mpmath.mpf(alpha)
            assert_allclose(value - origin, float(exact(at) - exact(1)), rtol=1e-13, atol=1e-7)
            gaps = [sum(mpmath.psi(m, at + n) - mpmath.psi(m, at) for n in column) for m in (0, 1)]
            assert_allclose(
                [slope, bend], [float(at * gaps[0]), float(-at * at * gaps[1])], rtol=3e-3
            )


@pytest.mark.parametrize(
    ("alpha", "count"), [(0.1, 1e9), (5, 40), (29, 300), (31, 300), (900, 50), (900, 5000)]
)
def test_table_counts(rng, alpha, count):
    tables = np.array([table_count(rng, alpha, count) for _ in range(1500)])
    mean = alpha * (digamma(alpha + count) - digamma(alpha))
    variance = mean - alpha**2 * (polygamma(1, alpha) - polygamma(1, alpha + count))
    assert abs(tables.mean() - mean) < 3.5 * np.sqrt(variance / len(tables))
    assert abs(tables.var() / variance - 1) < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("design", [DESIGNS[i] for i in (0, 3, 4, 5, 6, 8)], ids=lambda d: d.name)
def test_true_values_rank_uniformly(design):
    assert min(rank_p_values(design, 100).values()) > 0.002


@pytest.mark.parametrize("classes", [0, 2])
def test_without_counts_it_samples_the_prior(rng, classes):
    member = np.arange(4) % classes if classes else None
    model = Hierarchy(np.zeros((4, 3)), np.array([0.3, 1, 4]), (20, 1), member, 0.5)
    drawn = sample(model, rng, chains=2, draws=3000, tune=10, threads=1)
    assert stats.kstest(drawn.mu[:, ::3, 0].ravel(), stats.beta(0.3, 5).cdf).pvalue > 0.002
    for kappa in [drawn.kappa, drawn.kappa_between] if classes else [drawn.kappa]:
        assert stats.kstest(kappa[:, ::3].ravel(), stats.lognorm(1, scale=20).cdf).pvalue > 0.002


def test_threads_do_not_change_the_draws():
    model = Hierarchy(np.array([[3, 0, 9], [1, 1, 20]]), np.ones(3), (10, 1.5))
    one, three = (
        sample(model, np.random.default_rng(1), chains=3, draws=50, tune=10, threads=threads)
        for threads in (1, 3)
    )
    assert_array_equal(one.mu, three.mu)
    assert len({*one.kappa[:, -1]}) == 3


@pytest.mark.slow
def test_bars_cover_a_long_run(rng):
    counts = simulate(Design("", 4, 120, 40, (30.0, 0.1)), rng)[0]
    shares = coverage(counts, 25, 150, 30)
    for name in "zero cells 1-B^2", "zero cells 1-B", "others 1-B^2", "others 1-B":
        assert 0.925 < shares[name] < 0.975
    assert shares["flagged"] < 0.02
