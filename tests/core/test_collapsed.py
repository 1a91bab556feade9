import tracemalloc

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.sparse.linalg import LinearOperator, eigsh
from scipy.special import poch

import mcbhatta as mb
from mcbhatta.core.conditional import collapsed
from mcbhatta.core.dirichlet import dirichlet_draws
from mcbhatta.core.execution.numba_backend import NumbaBackend
from tests.helpers import allow_unreliable

pytestmark = allow_unreliable
SHAPE = (2, 150, 2, 160)


def modes(rng, count):
    centres = rng.dirichlet(np.full(SHAPE[-1], 0.2), count) * 300 + 1e-3
    return centres[rng.integers(count, size=SHAPE[:-1])] * rng.gamma(50, 0.02, SHAPE)


CONCENTRATIONS = {
    "sparse": lambda rng: rng.gamma(1, 0.03, SHAPE) + rng.poisson(0.2, SHAPE[2:]),
    "no counts": lambda rng: rng.gamma(2, 1e-4, SHAPE) * np.linspace(1, 3, SHAPE[-1]),
    "heavy tails": lambda rng: rng.gamma(0.05, 5, SHAPE) + 1e-9,
    "one huge": lambda rng: rng.gamma(1, 0.1, SHAPE) + 1e12 * (np.arange(SHAPE[-1]) == 3),
    "three modes": lambda rng: modes(rng, 3),
    "twenty modes": lambda rng: modes(rng, 20),
    "few draws": lambda rng: rng.gamma(1, 1, (1, 12, SHAPE[-1])),
}


@pytest.mark.parametrize("name", CONCENTRATIONS)
@pytest.mark.parametrize("weighted", [False, True])
def test_matrix_free_matches_dense(rng, monkeypatch, name, weighted):
    alpha = CONCENTRATIONS[name](rng)
    weights = rng.uniform(0.5, 1.5, alpha.shape[:2]) if weighted else None
    free = mb.estimate_collapsed(alpha, "alpha", weights=weights)
    monkeypatch.setattr(collapsed, "DENSE_UP_TO", 10**6)
    dense = mb.estimate_collapsed(alpha, "alpha", weights=weights)
    assert_allclose(free.estimate, dense.estimate, rtol=1e-7)
    assert_allclose(free.risk, dense.risk, rtol=1e-9, atol=1e-15)
    # The error of a share within 1e-10 of one is rounding.
    inner = (dense.estimate < 0.999).values
    spreads = [(r.mcse * np.sqrt(r.ess)).values[inner] for r in (free, dense)]
    assert_allclose(*spreads, rtol=0.01)
    assert ((free.flags ^ dense.flags) & 8 == 0).all()


def test_many_categories_need_no_square_matrix(rng):
    alpha = rng.gamma(1, 0.05, (1, 40, 20_000)) + rng.poisson(0.01, 20_000)
    tracemalloc.start()
    result = mb.estimate_collapsed(alpha, "alpha")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * alpha.nbytes
    total = alpha[0].sum(1, keepdims=True)
    roots = poch(alpha[0], 0.5) / np.sqrt(total)
    diagonal = (alpha[0] / total - roots**2).mean(0)
    moment = LinearOperator((20_000,) * 2, lambda v: roots.T @ (roots @ v) / 40 + diagonal * v)
    value, vector = eigsh(moment, 1, v0=np.ones(20_000))
    assert_allclose(result.estimate, vector[:, 0] ** 2, rtol=1e-7)
    assert_allclose(result.risk, 1 - value[0], rtol=1e-10)


def test_compiled_half_moment():
    alpha = np.array([0, 1e-200, 1e-6, 0.4, 1, 9.999, 10, 10.3, 77, 1e6, 1e15])
    with mpmath.workdps(60):
        roots = [mpmath.rf(mpmath.mpf(a), 0.5) for a in alpha]
        excess = [float(a - u**2) for a, u in zip(alpha, roots, strict=True)]
    found = NumbaBackend().half_moment(alpha.copy())
    assert_allclose(found[0], np.array(roots, float), rtol=1e-14)
    assert_allclose(found[1], excess, rtol=1e-12)


def test_draws_survive_underflow(rng):
    draws = dirichlet_draws(np.tile([1e-5, 3e-5], (4000, 1)), rng)
    assert_allclose(draws.sum(1), 1)
    assert stats.binomtest(int((draws[:, 0] > 0.5).sum()), 4000, 0.25).pvalue > 0.01
