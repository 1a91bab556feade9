import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mcbhatta as mb
from mcbhatta.core.estimator import wide
from tests.helpers import allow_unreliable

pytestmark = allow_unreliable


def modes(rng, count, shape=(2, 200, 2), categories=450):
    centres = rng.dirichlet(np.full(categories, 0.3), count) * 2000 + 0.05
    gammas = rng.gamma(centres[rng.choice(count, shape, p=rng.dirichlet(np.full(count, 5)))])
    return gammas / gammas.sum(-1, keepdims=True)


POSTERIORS = {
    "dense": lambda rng: rng.dirichlet(np.full(450, 3.0), (2, 200, 2)),
    "sparse": lambda rng: rng.dirichlet(np.full(450, 0.01), (2, 200)),
    "risk near one": lambda rng: rng.dirichlet(np.full(450, 0.003), (2, 150)),
    "three modes": lambda rng: modes(rng, 3),
    "thirty modes": lambda rng: modes(rng, 30),
    "few draws": lambda rng: rng.dirichlet(np.ones(450), (1, 12)),
}


@pytest.mark.parametrize("name", POSTERIORS)
@pytest.mark.parametrize("weighted", [False, True])
def test_matches_the_dense_path(rng, monkeypatch, loss, name, weighted):
    draws = POSTERIORS[name](rng)
    options = {
        "loss": loss,
        "weights": rng.uniform(0.5, 1.5, draws.shape[:2]) if weighted else None,
    }
    monkeypatch.setattr(wide, "_SLAB_VALUES", 40_000)
    monkeypatch.setattr(wide, "_CACHED_VALUES", 40_000)
    free, regrets = mb.estimate(draws, **options), mb.compare(draws, estimators="mean", **options)
    monkeypatch.setattr(wide, "DENSE_UP_TO", 10**6)
    dense = mb.estimate(draws, **options)
    for field, rtol in ("estimate", 1e-8), ("risk", 1e-9), ("risk_mcse", 0.01):
        assert_allclose(free[field], dense[field], rtol=rtol)
    assert_allclose(free.mcse * np.sqrt(free.ess), dense.mcse * np.sqrt(dense.ess), rtol=0.005)
    # Geyer's cut-off is a step, so the slightest change can tip a rare series over it.
    assert (abs(free.mcse / dense.mcse - 1) < 0.01).mean() > 0.995
    expected = mb.compare(draws, estimators="mean", **options)
    assert (abs(regrets.regret - expected.regret) <= 0.1 * expected.regret_mcse).all()


@pytest.mark.parametrize("weighted", [False, True])
def test_a_crowded_spectrum_takes_few_sweeps_and_is_exact(rng, monkeypatch, compiled, weighted):
    draws = np.pad(rng.dirichlet(np.full(900, 0.01), (2, 300)), [(0, 0), (0, 0), (0, 1)])
    weights = rng.uniform(0, 2, (2, 300)).round() if weighted else None
    sweeps, overlaps = [], wide._Slabs.overlaps
    monkeypatch.setattr(
        wide._Slabs, "overlaps", lambda *given: sweeps.append(given[1].shape[1]) or overlaps(*given)
    )
    compiled()
    free = mb.estimate(draws, weights=weights)
    assert sum(sweeps) < 150
    monkeypatch.setattr(wide, "DENSE_UP_TO", 10**6)
    dense = mb.estimate(draws, weights=weights)
    assert_allclose(free.mcse * np.sqrt(free.ess), dense.mcse * np.sqrt(dense.ess), rtol=1e-4)


def test_needs_neither_a_square_matrix_nor_a_copy(rng, monkeypatch):
    monkeypatch.setenv("MCBHATTA_NUM_THREADS", "2")
    draws = rng.dirichlet(np.ones(30_000), (2, 250))
    mb.estimate(draws[..., :5000], normalize=True)  # Loads the kernels.
    tracemalloc.start()
    mb.estimate(draws)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * draws.nbytes


def test_zero_category_and_bad_draw(rng):
    draws = np.pad(rng.dirichlet(np.ones(450), (2, 50, 3)), [(0, 0)] * 3 + [(1, 0)])
    result = mb.estimate(draws)
    assert (result.estimate[:, 0] == 0).all()
    assert (result.mcse[:, 0] == 0).all()
    draws[1, 7, 2, 300] = np.nan
    with pytest.raises(mb.InputError, match="chain 1, draw 7, p_dim_0=2, p_dim_1=300"):
        mb.estimate(draws)
