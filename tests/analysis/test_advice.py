"""A warning gives only advice that the input can take, and following it helps."""

import re
import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import softmax

import mcbhatta as mb
from benchmarks import calibration, cases

SAMPLE = ("chain", "draw")
MATRIX = np.array([[0.9, 0.1], [0.15, 0.85]])


def said(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **options)
    return " ".join(str(item.message) for item in caught)


def hidden_markov(rng, names):
    """Two of four chains have their states the other way round."""
    start, means = rng.dirichlet([80, 20], (4, 250)), rng.normal([-2, 3], 0.1, (4, 250, 2))
    moves = np.stack([rng.dirichlet(300 * row, (4, 250)) for row in MATRIX], 2)
    start[2:], means[2:], moves[2:] = (
        start[2:, :, ::-1],
        means[2:, :, ::-1],
        moves[2:, :, ::-1, ::-1],
    )
    slopes = rng.normal([1, 5], 0.1, (4, 250, 2))
    arrays = {"start": start, "phi": means, "moves": moves, "slope": slopes}
    return xr.Dataset({name: ((*SAMPLE, *names[name]), arrays[name]) for name in arrays})


NAMED = {"start": ["state"], "phi": ["state"], "moves": ["state", "next"], "slope": ["feature"]}
UNNAMED = {name: [f"{name}_dim_{i}" for i in range(len(dims))] for name, dims in NAMED.items()}


@pytest.mark.parametrize("names", [NAMED, UNNAMED], ids=["named", "unnamed"])
def test_the_relabelling_call_comes_from_the_whole_trace(rng, names):
    trace = hidden_markov(rng, names)
    call = re.search(r"mb\.relabel\(trace, .*?\)", said(mb.estimate, trace, "start"))[0]
    ordered = eval(call)
    assert_allclose(mb.estimate(ordered, "moves").estimate, MATRIX, atol=0.01)
    assert_allclose(ordered.phi.mean(SAMPLE), [-2, 3], atol=0.05)
    xr.testing.assert_equal(ordered.slope, trace.slope)


def test_one_axis_of_a_matrix_is_warned_of(rng):
    with pytest.warns(
        mb.ReliabilityWarning, match=r"'moves' switches along 'next'.*\['state', 'next'\]"
    ):
        half = mb.relabel(hidden_markov(rng, NAMED), "state")
    assert "relabel(trace, 'next')" in said(mb.estimate, half, "moves")


def test_relabelling_is_not_advised_twice_or_for_states(rng):
    trace = hidden_markov(rng, NAMED)
    trace["start"][0] = rng.dirichlet([60, 40], 250)
    message = said(mb.estimate, mb.relabel(trace, ["state", "next"]), "start")
    assert "chains disagree" in message
    assert "relabel" not in message
    states = trace["start"].values[..., None] * np.eye(2)
    assert "chains disagree" in said(mb.quantum.estimate, states)
    assert "relabel" not in said(mb.quantum.estimate, states)


def test_the_advice_for_a_rare_category_applies_and_helps(rng):
    p = softmax(rng.normal([0, 0, -25], [0.3, 0.3, 6], (4, 500, 3)), -1)
    message = said(mb.estimate, {"p": p, "alpha": rng.normal(size=p.shape)}, "p")
    assert "mb.aggregate" in message
    assert "collapsed" not in message
    assert mb.estimate(mb.aggregate(p, categories={0: "a", 1: "b", 2: "b"})).reliable.all()

    kappa = rng.gamma(50, 0.02, (4, 500))
    alpha = kappa[..., None] * [0.001, 1, 1] + [0, 5, 9]
    dims, drawn = (*SAMPLE, "kind"), rng.gamma(alpha)
    fitted = xr.Dataset(
        {
            "kappa": (SAMPLE, kappa),
            "alpha": (dims, alpha),
            "p": (dims, drawn / drawn.sum(-1, keepdims=True)),
        }
    )
    assert "estimate_collapsed(trace, 'alpha')" in said(mb.estimate, fitted, "p")
    assert mb.estimate_collapsed(fitted, "alpha").reliable.all()


def test_a_direct_fit_is_not_told_to_change_its_model():
    trace = mb.fit([[9, 0, 0, 3]], prior=0.001, method="direct", draws=20, random_seed=1).trace
    message = said(mb.credible_region, trace)
    assert "sample more draws" in message
    assert not re.search("collapsed|reparametrise|mb.exact", message)


@pytest.mark.parametrize(
    ("mean", "sd", "least"), [(-8, 4, 0.98), (-10, 2, 0.8), (-18, 4, 0), (-22, 5, 0)]
)
def test_reliable_does_not_pick_the_worse_bars_of_tiny_probabilities(mean, sd, least):
    outcome = calibration.study(cases.logit_normal(mean, sd), 200)["estimate 1-B^2"]
    assert outcome.reliable[:, 0].mean() >= least
    assert (outcome.reliable & ~outcome.covered).sum() <= 0.15 * outcome.reliable.sum()


@pytest.mark.filterwarnings("ignore::mcbhatta.ReliabilityWarning")
@pytest.mark.parametrize("by", [None, "mu"])
def test_nearly_empty_components_count_for_little(rng, by):
    """Stick-breaking with two real clusters of like weight, and 28 that follow their prior."""
    weights = rng.dirichlet([52, 48, *[0.03] * 28], (4, 150))
    mu = np.concatenate(
        [rng.normal([-1, 1], 0.05, (4, 150, 2)), rng.normal(0, 2, (4, 150, 28))], -1
    )
    order, dims = np.argsort(-weights), (*SAMPLE, "component")
    trace = xr.Dataset(
        {
            name: (dims, np.take_along_axis(own, order, -1))
            for name, own in {"w": weights, "mu": mu}.items()
        }
    )
    ordered = mb.relabel(trace, "component", by=by)
    assert_allclose(ordered.mu[..., :2], mu[..., :2])
    assert not ordered.component_ambiguous[:2].any()
    assert mb.estimate(
        mb.aggregate(ordered, "w", categories={i: min(i, 2) for i in range(30)}), "w"
    ).reliable.all()


def test_real_density_matrices_whose_chains_disagree_are_not_told_to_relabel():
    states = np.zeros((4, 200, 2, 2))
    states[:2, :, 0, 0] = states[2:, :, 1, 1] = 1
    with pytest.warns(mb.ReliabilityWarning, match="the chains disagree") as caught:
        mb.quantum.estimate(states)
    assert "relabel" not in str(caught[0].message)
