import re

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats

import mcbhatta as mb
from benchmarks.chains import dirichlet_chains
from tests.helpers import allow_unreliable, expected_loss, minimiser


def dirichlet_risk(alpha, point, loss):
    root, total = special.poch(alpha, 0.5), alpha.sum()
    if loss == "1-B":
        return 1 - np.sqrt(point) @ root / special.poch(total, 0.5)
    return 1 - ((np.sqrt(point) @ root) ** 2 + point @ (alpha - root**2)) / total


@allow_unreliable
@pytest.mark.parametrize("rho", [0, 0.6])
def test_bars_cover_the_exact_regrets(rng, loss, rho):
    alpha = np.array([0.5, 1.5, 3.5, 8.5])
    points = {
        "mean": alpha,
        "median": stats.beta.median(alpha, alpha.sum() - alpha),
        "geometric": np.exp(special.digamma(alpha)),
        "mle": alpha - 0.5,
    }
    points = {name: point / point.sum() for name, point in points.items()}
    result = mb.compare(
        dirichlet_chains(rng, alpha, (4, 1000, 300), rho),
        loss=loss,
        estimators={"mle": points["mle"]},
    )
    best = float(mb.exact.dirichlet(alpha, loss=loss).risk)
    for name, point in points.items():
        row, risk = result.sel(estimator=name), dirichlet_risk(alpha, point, loss)
        for field, exact in (
            ("risk", risk),
            ("regret", risk - best),
            ("relative_regret", risk / best - 1),
        ):
            covered = abs(row[field] - exact) < 1.96 * row[f"{field}_mcse"]
            assert 0.91 < covered.mean() < 0.99, (name, field)
    assert not result.regret.sel(estimator=loss).any()


@allow_unreliable
@pytest.mark.parametrize("categories", [2, 3, 10, 50])
def test_an_optimal_point_is_rarely_called_worse(rng, loss, categories):
    draws = dirichlet_chains(rng, np.ones(categories), (2, 300, 200), 0.4)
    result = mb.compare(
        draws, loss=loss, estimators=["mean", {"centre": np.full(categories, 1 / categories)}]
    )
    assert (result.worse.mean("p_dim_0") <= 0.05).all()


def test_points_and_risks(shares, loss):
    mine = xr.DataArray([0.6, 0.3, 0.1], {"food": ["other", "fish", "bird"]})
    result = mb.compare(shares, loss=loss, estimators={"mine": mine}).sel(lake="Hancock")
    assert list(result.estimator) == ["1-B^2", "1-B", "mean", "median", "geometric", "mine"]
    draws = shares.values[:, :, 1].reshape(-1, 3)
    expected = {
        "mean": draws.mean(0),
        "median": np.median(draws, 0),
        "geometric": stats.gmean(draws),
        "mine": np.array([0.1, 0.3, 0.6]),
    }
    for name, point in expected.items():
        row = result.sel(estimator=name)
        assert_allclose(row.estimate, point / point.sum(), rtol=1e-5)
        assert_allclose(row.risk, expected_loss(draws, row.estimate.values, loss))


@pytest.mark.parametrize(
    ("alpha", "tolerance", "answer"),
    [
        ([0.5, 10.5], 0.01, "is not good enough"),
        ([0.5, 10.5], 0.2, "is good enough"),
        ([0.5, 10.5], 0.0996, "More draws"),
        ([50, 90], 0.01, "is good enough"),
    ],
)
def test_verdict(rng, alpha, tolerance, answer):
    result = mb.compare(rng.beta(*alpha, 4000), estimators="median", tolerance=tolerance)
    assert answer in result.verdict


@allow_unreliable
def test_no_verdict_from_chains_that_disagree(rng):
    draws = rng.beta([[40], [60]], [[60], [40]], (2, 1000))
    assert "cannot tell" in mb.compare(draws, binary=True).verdict


def spoiled(draws, vectors):
    """With a chain of these vectors passed twice, which flags them and leaves their law alone."""
    draws[1, :, vectors] = draws[0, :, vectors]
    return draws


@allow_unreliable
def test_the_verdict_counts_what_it_did_not_judge(rng):
    draws = spoiled(rng.dirichlet([0.5, 10.5], (4, 1000, 10)), slice(7))
    verdict = mb.compare(draws).verdict
    assert "in 3 of 3 vectors that could be judged" in verdict
    assert "unreliable: 7 of 10 vectors, of which 7 would be over" in verdict


@allow_unreliable
def test_a_few_flags_do_not_veto_the_verdict(rng):
    draws = spoiled(rng.dirichlet([50, 90], (4, 1000, 10)), slice(1))
    draws[:, :, -1] = [1, 0]
    verdict = mb.compare(draws).verdict
    assert verdict.startswith("The posterior mean is good enough")
    assert "unreliable: 1 of 10 vectors, of which none" in verdict
    assert "every draw is the same: 1 of 10" in verdict
    assert "cannot tell" in mb.compare(spoiled(draws, slice(6))).verdict
    draws = rng.dirichlet([50, 90], (4, 1000, 10))
    draws[:, :, 0] = rng.dirichlet([0.5, 10.5], (4, 1000))
    assert "cannot tell" in mb.compare(spoiled(draws, slice(1))).verdict


def test_the_pooled_regret(rng, loss):
    vectors = [rng.dirichlet(alpha, (4, 5000)) for alpha in ([0.5, 50], [2, 3], [1, 1])]
    best = sum(minimiser(own, loss)[1] for own in vectors)
    of_mean = sum(expected_loss(own, own.mean((0, 1)), loss) for own in vectors)
    result = mb.compare(np.stack(vectors, axis=2), loss=loss)
    assert result.pooled_relative_regret == pytest.approx(of_mean / best - 1, rel=0.01)
    assert f"the optimum by {100 * result.pooled_relative_regret:.2g}%" in result.verdict


def exact_excess(alphas):
    """The mean's relative regret under 1-B, pooled over Dirichlet posteriors, in closed form."""
    of_mean = 0.0
    least = 0.0
    for alpha in np.array(alphas, dtype=float):
        of_mean += dirichlet_risk(alpha, alpha / alpha.sum(), "1-B")
        least += 1 - np.linalg.norm(special.poch(alpha, 0.5)) / special.poch(alpha.sum(), 0.5)
    return of_mean / least - 1


def verdict_on(rng, alphas, **options):
    draws = np.stack([rng.dirichlet(alpha, (4, 2500)) for alpha in alphas], axis=2)
    return mb.compare(draws, loss="1-B", estimators="mean", **options).verdict


def test_the_verdict_leads_with_the_overall_answer_and_then_names_the_exception(rng):
    alphas = [[8, 9]] * 23
    alphas.insert(5, [2, 30])
    assert exact_excess(alphas) < 0.005 < 0.02 < exact_excess([[2, 30]])
    overall, exceptions = verdict_on(rng, alphas).split(". ")
    assert overall.startswith("The posterior mean is good enough overall: pooled over all 24")
    named = re.fullmatch(r".* in 1 of 24 vectors: ([\d.]+)% \(.*\) for p\[5\]\.", exceptions)
    assert float(named[1]) == pytest.approx(100 * exact_excess([[2, 30]]), rel=0.15)


def test_the_verdict_names_the_worst_vectors_first(rng):
    alphas = [[2, 30], [8, 9], [0.5, 10], [3, 40], [1, 20]]
    worst = np.argsort([-exact_excess([alpha]) for alpha in alphas])[:3]
    verdict = verdict_on(rng, alphas)
    assert verdict.startswith("The posterior mean is not good enough here: pooled over all 5")
    assert "in 4 of 5 vectors, of which these are the worst" in verdict
    assert re.findall(r"p\[(\d)\]", verdict) == list(map(str, worst))


def test_a_pooled_excess_at_the_tolerance_is_not_decided(rng):
    alphas = [[0.5, 10], [8, 9]]
    verdict = verdict_on(rng, alphas, tolerance=exact_excess(alphas))
    assert verdict.startswith("More draws are needed")
    assert "in 1 of 2 vectors" in verdict


@allow_unreliable
def test_the_pooled_bar_holds_for_vectors_that_move_together(rng):
    """Copies of one vector are the worst case, in which pooling gains nothing."""
    draws = rng.dirichlet([0.5, 10.5], (4, 1000, 1))
    alone = mb.compare(draws).sel(estimator="mean")
    error = 100 * alone.relative_regret_mcse.item()
    assert f"(MC error at most {error:.1g}%)" in mb.compare(np.repeat(draws, 9, axis=2)).verdict


@allow_unreliable
def test_flagged_vectors_that_would_overturn_a_refusal_leave_it_open(rng):
    draws = rng.dirichlet([2, 2], (4, 1000, 10))
    draws[:, :, -1] = rng.dirichlet([2, 300], (4, 1000))
    assert "cannot tell" in mb.compare(spoiled(draws, slice(9))).verdict


def test_a_result_as_a_point(shares, tmp_path):
    rival = mb.exact.dirichlet(shares[0, 0].drop_vars(["chain", "draw"]) * 30)
    mb.save(rival, tmp_path / "rival.nc")
    expected = mb.compare(shares, estimators=[{"rival": rival["estimate"].values}])
    for form in rival, rival.isel(food=[2, 0, 1]), mb.load(tmp_path / "rival.nc"):
        assert_allclose(mb.compare(shares, estimators=[{"rival": form}]).risk, expected.risk)
    with pytest.raises(mb.InputError, match="needs a name"):
        mb.compare(shares, estimators=rival)
    with pytest.raises(mb.InputError, match="holds no estimate"):
        mb.compare(shares, estimators={"rival": shares.to_dataset()})


def test_a_summary_that_is_all_zero(rng):
    draws = np.eye(3)[rng.choice(3, 3000, p=[0.45, 0.3, 0.25])]
    with pytest.warns(mb.ReliabilityWarning, match="'median', 'geometric': zero in every category"):
        result = mb.compare(draws)
    assert result.risk.isnull().values.tolist() == [False, False, False, True, True]


@pytest.mark.parametrize(
    ("estimators", "message"),
    [
        ("mode", "Choose from"),
        ([], "empty"),
        ({"mean": [0, 0, 1]}, "taken"),
        ({"x": [0.5, 0.5]}, "does not match"),
        ({"x": [0.5] * 3}, "must be one"),
        ({"x": [-1, 1, 1]}, "between 0 and 1"),
    ],
)
def test_bad_estimators(shares, estimators, message):
    with pytest.raises(mb.InputError, match=message):
        mb.compare(shares, estimators=estimators)
