import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.special import poch

import mcbhatta as mb
from benchmarks.factor_calibration import kinds_of_groups
from mcbhatta.fitting.evaluate import thinned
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
        ({"depth": 2, "model": []}, "at least one model"),
        ({"depth": 2, "model": ["factor", "factor"]}, "only once"),
        ({"depth": 2, "model": ["factor", "dirichlet"], "parent": [0, 1]}, "not take 'parent'"),
        ({"depth": 2, "estimators": [abs]}, "maps each name to a function"),
        ({"depth": 2, "estimators": {"raw": abs}}, "name of its own"),
        ({"depth": 2, "estimators": {"own": lambda n: n / 9}}, "must sum to one"),
        ({"depth": 2, "estimators": {"own": np.sum}}, "shaped as the counts"),
        ({"depth": 2, "estimators": {"own": lambda n: n * np.nan}}, "estimator 'own'"),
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


def add_one(counts):
    return (counts + 1) / (counts + 1).sum(-1, keepdims=True)


@allow_unreliable
def test_models_and_own_estimators_share_one_thinning():
    counts, seen = kinds_of_groups(16, 60, 4000), []
    options = {"repeats": 2, "draws": 20, "tune": 60, "random_seed": 1}
    own = {"add one": lambda kept: seen.append(kept) or add_one(kept)}
    models = ["hierarchical", "factor", "dirichlet"]
    result = mb.evaluate(counts, 20, model=models, estimators=own, factors=6, **options)
    assert result.loss.dims == ("model", "estimator")
    assert result.attrs["best_model"] == "factor"
    assert "the factor model does best" in result.verdict
    assert "that of 'add one'" in result.verdict

    def by_hand(estimator):
        rests = [(counts - kept) / 3980 for kept in seen]
        pairs = zip(seen, rests, strict=True)
        return np.mean([1 - np.sqrt(estimator(n) * rest).sum(1) ** 2 for n, rest in pairs], 0)

    closed_form = by_hand(lambda kept: mb.exact.dirichlet(kept + 0.5).estimate.values)
    bayes = result.sel(estimator="1-B^2")
    assert_allclose(result.group_loss.sel(estimator="add one"), [by_hand(add_one)] * 3)
    assert_allclose(bayes.group_loss[2], closed_form)
    gaps = closed_form - bayes.group_loss[1].values
    assert_allclose(bayes.model_difference[2], gaps.mean())
    assert_allclose(bayes.model_difference_se[2], stats.sem(gaps))
    alone = mb.evaluate(counts, 20, **options)
    assert_allclose(result.loss[0, :4], alone.loss)
    assert set(result) - set(alone) == {"model_difference", "model_difference_se"}

    assert len(mb.plots.evaluation(result.sel(model="dirichlet")).get_yticklabels()) == 4
    ax = mb.plots.evaluation(result)
    drawn = dict(
        zip((t.get_text() for t in ax.get_yticklabels()), ax.lines[0].get_xdata(), strict=True)
    )
    assert len(drawn) == 7
    assert_allclose(drawn["dirichlet: 1−B² estimate"], 100 * gaps.mean() / bayes.loss[1])


@allow_unreliable
def test_own_shares_are_matched_by_label_and_a_dim_may_be_named_model():
    counts = xr.DataArray([[90, 10], [0, 0], [5, 70]], {"model": list("abc"), "side": ["x", "y"]})
    turned = {
        "plain": lambda kept: kept / np.where(kept.any(1), 5, np.nan)[:, None],
        "turned": lambda kept: counts.copy(data=kept / 5).isel(side=[1, 0]).T,
    }
    result = mb.evaluate(counts, 5, model="dirichlet", estimators=turned, random_seed=0)
    assert result.group_loss.dims == ("estimator", "model")
    assert_allclose(result.loss.sel(estimator=list(turned)), result.loss.values[0])
    with pytest.raises(mb.InputError, match="needs the name 'model'"):
        mb.evaluate(counts, 5, model=["dirichlet"])


@pytest.mark.parametrize("call", [mb.fit, lambda counts: mb.evaluate(counts, 10)])
def test_a_sparse_table_is_refused_before_it_is_made_dense(call, monkeypatch):
    monkeypatch.setenv("MCBHATTA_MEMORY_GB", "8")
    monkeypatch.setattr(sparse.csr_array, "toarray", None)
    with pytest.raises(mb.InputError, match="9,000 × 9,000 counts needs"):
        call(sparse.eye_array(9000, format="csr", dtype=int))
