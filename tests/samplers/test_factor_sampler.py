import itertools
from collections import Counter

import mpmath
import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import digamma, poch, polygamma

from benchmarks.factor_calibration import DESIGNS, rank_p_values
from mcbhatta.samplers import factor_kernels as kernels
from mcbhatta.samplers.factor_sampler import Factors, init, sample, target_of

compiled_tables = numba.njit(kernels._draw_tables)


@pytest.mark.parametrize("count", [0, 1, 8, 9, 300, 10**15])
def test_rising_ratios(count):
    for old, new in (1e-30, 3e-30), (0.4, 0.3), (7.0, 90.0), (1e7, 1.001e7):
        with mpmath.workdps(60):
            exact = mpmath.log(mpmath.rf(new, count) / mpmath.rf(old, count))
        assert_allclose(kernels.rising_ratio(old, new, float(count)), float(exact), 1e-9, 1e-10)


@pytest.mark.parametrize(
    ("alpha", "count"), [(0.01, 1e9), (0.3, 5), (2, 1e7), (12, 200), (400, 9000), (900, 1e5)]
)
def test_table_counts(rng, alpha, count):
    # Compiled, since SplitMix64 relies on integers that wrap around.
    tables = np.array([compiled_tables(rng, float(alpha), float(count)) for _ in range(40_000)])
    mean = alpha * (digamma(alpha + count) - digamma(alpha))
    variance = mean - alpha**2 * (polygamma(1, alpha) - polygamma(1, alpha + count))
    assert abs(tables.mean() - mean) < 3.5 * np.sqrt(variance / len(tables))
    assert tables.var() == pytest.approx(variance, rel=0.05)


def test_many_tables_are_shared_out_as_a_multinomial(rng):
    chances, taken = np.array([0.1, 0, 0.6, 0.25, 0.05]), np.empty((2000, 5))
    for row in taken:
        kernels._share_out(rng, 400.0, 3 * chances.cumsum(), row)
    exact = stats.multinomial(400, chances)
    assert (taken.sum(1) == 400).all()
    assert_allclose(taken.mean(0), exact.mean(), atol=0.7)
    assert_allclose(np.cov(taken.T), exact.cov(), rtol=0.1, atol=3)


def test_a_group_of_one_cell_crosses_the_long_tail_of_kappa(rng):
    # A single count says nothing about κ, which keeps its gamma prior.
    target = target_of(Factors(np.tile([1, 0], (300, 1)), 1, (30, 2), (0.3, 2)))
    state = init(rng, target, 1)
    state.rho[:] = 0.05
    alpha = state.theta[:, 0] * state.phi[0, 0]
    for _ in range(30):
        kernels._move_loadings(rng, target, state, alpha)
    assert (
        stats.kstest(state.theta[:, 0] / state.theta_scale[0], stats.gamma(0.05).cdf).pvalue > 0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS, ids=lambda design: design.name)
def test_true_values_rank_uniformly(design):
    assert min(rank_p_values(design, 120).values()) > 0.001


def test_without_counts_it_samples_the_prior(rng):
    model = Factors(np.zeros((3, 4), int), 2, (20, 1), (0.5, 0.7))
    drawn = sample(model, rng, chains=2, draws=500, tune=20, thin=20, threads=1)
    for values, law in (
        (drawn.theta_scale, stats.lognorm(1, scale=20)),
        (drawn.beta_scale, stats.lognorm(0.7, scale=0.5)),
        (drawn.rho[..., 0], stats.expon()),
        (drawn.beta[..., 1] / drawn.beta_scale, stats.expon()),
    ):
        assert stats.kstest(values.ravel(), law.cdf).pvalue > 0.002


def test_threads_do_not_change_the_draws():
    model = Factors(np.array([[3, 0, 9, 0], [1, 1, 20, 0]]), 3, (30, 2), (0.3, 2))
    one, three = (
        sample(model, np.random.default_rng(1), chains=3, draws=5, tune=9, thin=2, threads=threads)
        for threads in (1, 3)
    )
    assert_array_equal(one.phi, three.phi)
    assert len({*one.theta_scale[:, -1]}) == 3


def test_spare_factors_start_at_the_categories_that_come_in_bursts(rng):
    # The last three are rarer than the steady ones, but fill a fifth of a few rows.
    counts = np.hstack([rng.poisson(8, (200, 10)), 20 * (rng.random((200, 3)) < 0.1)])
    target = target_of(Factors(counts, 6, (30, 2), (0.3, 2)))
    # This chain starts with the fewest clusters, two, which can take up two bursts at most.
    for _ in range(10):
        state = init(rng, target, 6, chain=8)
        owned = state.phi[10:13, 2:] > 0.6
        assert owned.any()
        for category, factor in np.argwhere(owned):
            bursts, loadings = counts[:, 10 + category] > 0, state.theta[:, 2 + factor]
            assert loadings[bursts].min() > 3 * loadings[~bursts].max()


def test_reassigning_tables_keeps_their_exact_law(rng):
    """Four tables and two factors, with θ and φ integrated out, have 16 states to enumerate."""
    cells, rho, beta = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]), np.array([0.7, 1.5]), 0.05
    state = kernels.State(None, None, rho, np.full(2, beta), None, None)
    states = np.array(list(itertools.product(range(2), repeat=4)))

    def tallies(factors):
        return [np.eye(2)[cells[:, axis]].T @ np.eye(2)[factors] for axis in (0, 1)]

    def mass(by_group, by_category):
        profiles = poch(beta, by_category).prod() / poch(2 * beta, by_category.sum(0)).prod()
        return poch(rho, by_group).prod() * profiles

    law = np.array([mass(*tallies(factors)) for factors in states])
    law /= law.sum()
    # The move keeps only the tallies, so states that share them count as one.
    seen, expected = Counter(), Counter()
    for factors, chance in zip(states, law, strict=True):
        expected[np.array(tallies(factors)).tobytes()] += 6000 * chance
    for factors in rng.choice(states, 6000, p=law):
        seating = kernels.Seating(*tallies(factors), np.column_stack([cells, factors]), None)
        kernels._reassign(rng, state, seating, 4, seating.by_group.sum(0), np.empty(2))
        seen[np.array(seating[:2]).tobytes()] += 1
    assert stats.chisquare([seen[key] for key in expected], list(expected.values())).pvalue > 0.001
