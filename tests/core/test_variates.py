import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mcbhatta.core.conditional.variates import seeded_dirichlet


def drawn(alpha, size=20_000):
    seeds = np.arange(size), np.arange(1), np.arange(len(alpha))
    return seeded_dirichlet(np.tile(np.array(alpha, float), (size, 1, 1)), *seeds)[:, 0]


@pytest.mark.parametrize(
    "alpha", [(0.02, 3), (0.5, 0.5), (0.999, 1), (1, 1.3), (7, 0.3), (40, 900), (1e12, 3e12)]
)
def test_marginals(alpha):
    assert stats.kstest(drawn(alpha)[:, 0], stats.beta(*alpha).cdf).pvalue > 0.002


def test_tiny_concentrations_pick_a_vertex_in_proportion():
    p = drawn([1e-9, 0, 3e-9])
    assert (p.max(1) == 1).all()
    assert_allclose(p.mean(0), [0.25, 0, 0.75], atol=0.01)


def test_the_streams_are_a_stored_format():
    """By SplitMix64 and algorithm GS in Python's own integers."""
    step, word = 0x9E3779B97F4A7C15, 2**64

    def mixed(x):
        x = ((x % word) ^ (x % word) >> 30) * 0xBF58476D1CE4E5B9 % word
        x = (x ^ x >> 27) * 0x94D049BB133111EB % word
        return x ^ x >> 31

    def gamma(category, shape):
        state = mixed(mixed(mixed(5 + step) + mixed(7)) + category * step)
        while True:
            u, v = (((mixed(state + i * step) >> 12) + 0.5) / 2**52 for i in (1, 2))
            state, place = state + 2 * step, (1 + shape / np.e) * u
            x = place ** (1 / shape) if place <= 1 else -np.log((1 + shape / np.e - place) / shape)
            if v <= (np.exp(-x) if place <= 1 else x ** (shape - 1)):
                return x

    # The generator's published first output for the seed 0.
    assert mixed(step) == 0xE220A8397B1DCDAF
    alpha = np.linspace(0.1, 0.9, 9)
    expected = np.array([gamma(k, shape) for k, shape in enumerate(alpha)])
    found = seeded_dirichlet(alpha[None, None].copy(), np.array([5]), np.array([7]), np.arange(9))
    assert_allclose(found[0, 0], expected / expected.sum(), rtol=1e-12)
