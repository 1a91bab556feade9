"""Studies of a likelihood's probabilities, and of predictions at other data."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import expit, logit, softmax

import mcbhatta as mb
from mcbhatta.simulation.design import prepare_design
from tests.ppl.regressions import (
    GRID,
    PARTIES,
    VOTES,
    X,
    herd_model,
    non_centred,
    normal_draws,
    softmax_model,
)

SLOPES = normal_draws(3, 3)[0, 0]
HERD_TRUTH = {"slope": 0.5, "scale": 0.75, "effect": [1, 2, 3, 4]}


def design_of(model, var_name=None, *, truth=None, at=None, data_from=None):
    reading = {"dim": None, "binary": False, "normalize": False}
    return prepare_design(model, data_from, var_name, truth, at, {}, reading, False, "pymc")


def test_a_model_without_a_deterministic_is_studied_at_its_rows_or_on_a_grid():
    model = softmax_model()
    for var_name, at, rows in (None, None, X), ("vote", None, X), (None, {"X": GRID}, GRID):
        design = design_of(model, var_name, truth={"slopes": SLOPES}, at=at)
        np.testing.assert_allclose(design.trials.one_draw(), softmax(rows @ SLOPES, -1))
        assert list(design.trials.source["party"]) == PARTIES
        assert design.recipe.observed_shapes == {"vote": VOTES.shape}
    assert [variable.name for variable in model.unobserved_RVs] == ["slopes"]


def test_a_slope_between_zero_and_one_is_not_taken_for_the_probability():
    design = design_of(herd_model(non_centred), truth=HERD_TRUTH | {"scale": 2})
    expected = expit(0.5 * X[:, 0] + 2 * np.tile([1, 2, 3, 4], 3))
    np.testing.assert_allclose(design.trials.one_draw(), expected)
    assert design.trials.labels.category is None


def test_a_new_group_has_a_new_truth_in_each_replication():
    at = {"herd": ["new", "elm"], "herd_index": [0, 1], "dose": [0, 0]}
    design = design_of(herd_model(non_centred), truth=HERD_TRUTH, at=at)
    name = design.recipe.var_name
    effects = logit([design.simulator(seed)[0][name] for seed in range(200)])
    np.testing.assert_allclose(effects[:, 1], 1.5)
    assert stats.kstest(effects[:, 0], stats.norm(0, 0.75).cdf).pvalue > 1e-3


def test_the_source_of_the_data_must_have_the_same_categories():
    other = softmax_model()
    other.set_dim("party", 3, PARTIES[::-1])
    with pytest.raises(mb.InputError, match=r"prediction has the labels 'red'.*data_from"):
        design_of(softmax_model(), at={"X": GRID}, data_from=other)


@pytest.mark.slow
def test_the_refits_predict_on_the_grid():
    """The chance at each dose is a known function of one Beta variable."""
    with pm.Model() as model:
        pm.Binomial(
            "y", 20, pm.Beta("chance", 1, 1) ** pm.Data("dose", [1.0, 1.0]), observed=[3, 4]
        )
    options = {"replications": 4, "cores": 1, "random_seed": 1, "estimators": ["mean"]}
    seen = []
    options["estimators"].append({"spy": lambda data: seen.append(data["y"].sum()) or [0.5, 0.5]})
    with pytest.warns(mb.ReliabilityWarning):  # There are too few replications.
        study = mb.simulate(model, at={"dose": [2, 3]}, truth={"chance": 0.7}, **options)
    np.testing.assert_allclose(study["truth"], [[0.49, 0.343]] * 4)
    exact = [[stats.beta(1 + k, 41 - k).moment(power) for power in (2, 3)] for k in seen[-4:]]
    np.testing.assert_allclose(study["estimate"].sel(estimator="mean"), exact, atol=0.02)
