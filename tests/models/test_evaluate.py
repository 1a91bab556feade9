import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import poch

import mcbhatta as mb
from mcbhatta.models._evaluate import thinned
from tests.helpers import allow_unreliable


def test_every_score_by_enumeration(loss):
    """With one count kept of (n, n), the outcome is the same either way round."""
    n = 10**6
    result = mb.evaluate([n, n], 1, model="dirichlet", loss=loss, repeats=2, random_seed=0)
    alpha = np.array([1.5, 0.5])
    root = poch(alpha, 0.5)
    moment = (np.outer(root, root) + np.diag(alpha - root**2)) / 2
    points = [[1, 0], alpha / 2, root**2 / (root @ root), np.linalg.eigh(moment)[1][:, -1] ** 2]
    overlap = np.sqrt(np.array(points) * [n - 1, n] / (2 * n - 1)).sum(1)
    expected = 1 - (overlap if loss == "1-B" else overlap**2)
    assert list(result.estimator) == ["raw", "mean", "1-B", "1-B^2"]
    assert_allclose(result.loss, expected)
    assert_allclose(result.difference, expected - expected[2 if loss == "1-B" else 3], atol=1e-14)
    fidelity = np.linalg.eigvalsh(moment)[-1]
    risk = 1 - (np.linalg.norm(root) / poch(2, 0.5) if loss == "1-B" else fidelity)
    assert_allclose(result.stated_risk, risk)


def test_under_the_model_the_stated_risk_is_realised(rng):
    counts = rng.multinomial(50_000, rng.dirichlet(20 * rng.dirichlet(np.ones(150)), 60))
    result = mb.evaluate(counts, 15, repeats=1, draws=100, random_seed=1)
    bayes = result.sel(estimator="1-B^2")
    assert abs(bayes.loss - result.stated_risk) < 3 * bayes.loss_se
    rivals = result.sel(estimator=["raw", "mean"])
    assert (rivals.difference > 3 * rivals.difference_se).all()
    assert_allclose(result.loss_se, stats.sem(result.group_loss, axis=1))
    gain = 100 * float(1 - bayes.loss / rivals.loss[1])
    assert f"{gain:.1f}% ±" in result.verdict.split("below that of the posterior mean")[0]
    xr.testing.assert_identical(
        result, mb.evaluate(counts, 15, repeats=1, draws=100, random_seed=1)
    )


def test_a_shallow_remainder_and_short_rows(rng):
    counts = rng.multinomial([60] * 5 + [20], rng.dirichlet(np.ones(50)))
    with pytest.warns(mb.ReliabilityWarning, match="too shallow"):
        result = mb.evaluate(counts, 20, repeats=1, draws=200, random_seed=1)
    assert "1 group(s) with no more than 20" in result.verdict
    assert "too shallow" in result.verdict
    assert result.group_loss.isnull().all("estimator").values.tolist() == [False] * 5 + [True]


@allow_unreliable
def test_classes_help_where_there_are_some(rng):
    means = rng.dirichlet(np.full(40, 0.1), 3).repeat(6, axis=0)
    counts, options = rng.multinomial(10_000, means), {"repeats": 1, "draws": 100, "random_seed": 1}
    flat, nested = (
        mb.evaluate(counts, 10, parent=parent, **options).loss.sel(estimator="1-B^2")
        for parent in (None, np.arange(18) // 6)
    )
    assert nested < 0.6 * flat


@pytest.mark.parametrize("scale", [1, 10**10])
def test_thinning(rng, scale):
    row = np.array([6, 0, 2, 12]) * scale
    kept = np.array([thinned(row, 10, rng) for _ in range(2000)])
    exact = stats.hypergeom(20, 6, 10) if scale == 1 else stats.binom(10, 0.3)
    assert (kept.sum(1) == 10).all()
    assert (kept <= row).all()
    assert_allclose([kept[:, 0].mean(), kept[:, 0].var()], exact.stats(), rtol=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"depth": 50}, "deepest group has 12"),
        ({"depth": 0}, "depth must be"),
        ({"depth": 2, "model": "noisy_coin"}, "misreported"),
        ({"depth": 2, "repeats": 0}, "repeats must be"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.evaluate([[3, 9], [4, 4]], **options)


@allow_unreliable
def test_the_stated_risk_is_that_of_the_scored_groups():
    """The first group is not scored, and has far more risk than one with 50 counts of one kind."""
    result = mb.evaluate([[1, 0], [900, 0]], 50, model="dirichlet", loss="1-B", random_seed=0)
    roots = poch([50.5, 0.5], 0.5) / poch(51, 0.5)
    assert_allclose(result.stated_risk, 1 - np.linalg.norm(roots))
