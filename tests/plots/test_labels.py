"""Every figure, with long names, dates, bare numbers and hundreds of groups."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.colors import to_rgba
from numpy.testing import assert_allclose

import mcbhatta as mb
from tests.helpers import allow_unreliable, minimiser
from tests.plots.texts import faults, words

pytestmark = [allow_unreliable, pytest.mark.filterwarnings("error:constrained_layout")]
FAMILY = "k__Bacteria;p__Firmicutes;c__Clostridia;o__Clostridiales;f__Ruminococcaceae"


def lineages(count):
    return [f"{FAMILY};g__Faecalibacterium_{i}" for i in range(count)]


def days(count):
    return pd.date_range("2031-03-01", periods=count, freq="3D")


KINDS = {
    "taxonomy": (lineages(5), lineages(4)),
    "dates": (days(24), days(3)),
    "numbers": (np.arange(3) + 1, np.arange(8) + 1),
    "400 groups": ([f"SKBTI.{i:04}.1247055 / control" for i in range(400)], lineages(3)),
}


def trace(kind):
    groups, categories = KINDS[kind]
    rng = np.random.default_rng(1)
    alpha = 2 + 60 * rng.dirichlet(np.ones(len(categories)), len(groups))
    p = rng.gamma(alpha, size=(2, 100, *alpha.shape))
    coords = {"site": groups, "taxon": categories}
    return xr.DataArray(p / p.sum(-1, keepdims=True), coords, ["chain", "draw", *coords], "share")


def classes(p):
    return np.resize(p["site"].values[:5].astype(str), p.sizes["site"])


def switched(p):
    means = p.isel(site=0, drop=True) + np.arange(p.sizes["taxon"])
    return mb.relabel(means.to_dataset(name="mu"), "taxon")


def evaluated(p):
    counts = (5000 * p[0, 0]).round().astype(int).drop_vars(["chain", "draw"], errors="ignore")
    rivals = {str(name): lambda n: (n + 1) / (n + 1).sum(-1, keepdims=True) for name in classes(p)}
    return mb.evaluate(counts, 20, model="dirichlet", estimators=rivals, repeats=1, random_seed=1)


def study(p):
    scores = p[0, :3, :12, 0].rename(draw="estimator", site="design")
    scores = scores.assign_coords(
        estimator=["1-B^2", "mean", str(p["taxon"].values[0])], loss="1-B^2"
    )
    names = [f"overall_{kind}risk{end}" for kind in ("", "stated_") for end in ("", "_mcse")]
    variables = {name: scores / (20 if "mcse" in name else 1) for name in names}
    return xr.Dataset(variables | {"reliable": scores > 0.1})


def sensitivity(p):
    logs = np.log(p.isel(taxon=0, drop=True))
    priors = {str(name): logs.sum("site") * i for i, name in enumerate(classes(p), 1)}
    groups = {"posterior": p.to_dataset(), "log_likelihood": logs.to_dataset()}
    return mb.sensitivity(groups | {"log_prior": xr.Dataset(priors)})


def named_estimators(p):
    return {str(name): np.linspace(i / 20, 0.9, 9) for i, name in enumerate(classes(p)[:3])}


def state(p):
    labels = p["site"].values[:32]
    result = mb.quantum.estimate(
        np.random.default_rng(1).dirichlet(np.ones(len(labels)), 20)[:, None] * np.eye(len(labels))
    )
    return result.assign_coords(dict.fromkeys(result["estimate"].dims, labels))


FIGURES = {
    "forest": lambda p: mb.plots.forest(p),
    "forest of two models": lambda p: mb.plots.forest(
        dict.fromkeys(lineages(2), mb.estimate(p[:, :, :4]))
    ),
    "comparison": lambda p: mb.plots.comparison(p),
    "comparison of one": lambda p: mb.plots.comparison(p[:, :, 0]),
    "contrast": lambda p: mb.plots.contrast(mb.contrast(p[:, :, :20])),
    "curves": lambda p: mb.plots.curves(p, x="site"),
    "curves in panels": lambda p: mb.plots.curves(p.expand_dims(arm=lineages(3), axis=2), x="site"),
    "distances": lambda p: mb.plots.distances(mb.distance(p[:, :10]), color=classes(p)),
    "distances in rows": lambda p: mb.plots.distances(
        mb.distance(p, to=p[0, 0, 0].values), color=classes(p)
    ),
    "ordination": lambda p: mb.plots.ordination(p),
    "ordination in colours": lambda p: mb.plots.ordination(p, color=classes(p)),
    "ternary": lambda p: mb.plots.ternary(p[:, :, 0, :3], normalize=True),
    "ternary of a result": lambda p: mb.plots.ternary(
        mb.estimate(p[:, :, :12, :3], normalize=True)
    ),
    "running": lambda p: mb.plots.running(p[:, :, :1]),
    "relabelling": lambda p: mb.plots.relabelling(switched(p)),
    "evaluation": lambda p: mb.plots.evaluation(evaluated(p)),
    "simulation": lambda p: mb.plots.simulation(study(p)),
    "simulation of one": lambda p: mb.plots.simulation(study(p).isel(design=0)),
    "sensitivity": lambda p: mb.plots.sensitivity(sensitivity(p)),
    "sensitivity of one": lambda p: mb.plots.sensitivity(sensitivity(p).isel(site=0, taxon=0)),
    "state": lambda p: mb.plots.state(state(p)),
    "estimators": lambda p: mb.plots.estimators(named_estimators(p)),
    "risk_curves": lambda p: mb.plots.risk_curves(named_estimators(p)),
    "prior": lambda p: mb.plots.prior(mb.minimax.binomial(p.sizes["taxon"])),
}
# The others take long to draw, and are left to the slow tests.
QUICK = {
    ("forest", "taxonomy"),
    ("curves", "dates"),
    ("ordination", "dates"),
    ("distances", "dates"),
}


def test_every_figure_is_tried():
    assert {name.split()[0] for name in FIGURES} == set(mb.plots.__all__)


@pytest.mark.parametrize(
    ("figure", "kind"),
    [
        pytest.param(figure, kind, marks=[] if (figure, kind) in QUICK else [pytest.mark.slow])
        for figure in FIGURES
        for kind in KINDS
    ],
)
def test_no_text_overlaps_or_is_cut_off(figure, kind):
    drawn = FIGURES[figure](trace(kind))
    assert faults(drawn) == []
    assert not any("00:00" in text for text in words(drawn))


def test_the_check_finds_both_faults():
    ax = plt.subplots()[1]
    for x, text in (0.5, "one"), (0.51, "other"), (1.1, "far too long for the margin"):
        ax.text(x, 0.5, text)
    assert faults(ax) == ["far too long for the margin", ("one", "other")]


def test_a_forest_names_its_variable_and_dims():
    assert {"share (probability)", "site 2, taxon 5"} <= set(
        words(mb.plots.forest(trace("numbers")))
    )
    panels = mb.plots.forest(trace("taxonomy"))
    assert panels[0].get_ylabel() == "site"
    assert [panel.get_title()[-3:] for panel in panels] == ["m_0", "m_1", "m_2", "m_3"]


@pytest.mark.parametrize("chosen", [["other", "bird"], "fish"])
def test_a_choice_of_categories_is_cut_from_the_whole_vector(shares, chosen):
    whole = [minimiser(shares.values[:, :, i].reshape(-1, 3), "1-B^2")[0] for i in range(2)]
    kept = np.atleast_1d(chosen).tolist()
    expected = shares[0, 0].copy(data=whole).sel(food=kept)
    upper = shares.sel(food=kept).quantile(0.975, ["chain", "draw"])
    table = mb.summary(shares, coords={"food": chosen}, round_to="none")
    assert table.index[0] == f"p[George, {kept[0]}]"
    assert_allclose(table["estimate"], expected.values.ravel(), 1e-5)
    assert_allclose(table["ci_97.5%"], upper.values.ravel())
    panels = np.ravel(mb.plots.forest(shares, coords={"food": chosen}))
    assert_allclose([it.lines[0].get_xdata() for it in panels], expected.T, 1e-5)
    assert_allclose([np.array(it.collections[0].get_segments())[:, 1, 0] for it in panels], upper.T)


def test_chosen_categories_of_a_direct_fit_and_of_an_average():
    counts = pd.DataFrame([[9, 3, 0], [2, 5, 7]], columns=list("abc"))
    fitted, exact = (
        mb.fit(counts, method="direct", random_seed=1).trace,
        mb.exact.dirichlet(counts + 0.5),
    )
    for data in (
        fitted,
        mb.average({"one": fitted, "other": mb.fit(counts, method="direct", random_seed=2).trace}),
    ):
        table = mb.summary(data, "p", coords={"category": ["c", "a"]}, round_to="none")
        assert_allclose(table["estimate"], exact["estimate"].values[:, [2, 0]].ravel())


def test_distances_can_keep_their_order():
    ax = mb.plots.distances(result := mb.distance(trace("dates")), sort=False)
    assert [it.get_text() for it in ax.get_yticklabels()] == list(days(24).strftime("%Y-%m-%d"))
    assert np.ma.allclose(ax.images[0].get_array(), result["distance"])


def test_the_ellipses_of_a_crowd_are_left_out_unless_asked_for():
    result = mb.ordination(trace("400 groups"))
    assert len(mb.plots.ordination(result).collections) == 1
    assert len(mb.plots.ordination(result, ellipses=True).collections[0].get_paths()) == 400
    (points,) = mb.plots.ordination(result.isel(site=slice(5)), ellipses=False).collections
    assert_allclose(points.get_offsets(), result["position"][:5])


def test_flagged_values_are_hollow(shares):
    shares[0, :, 1] = shares[0, :, 1].values[:, ::-1]
    with pytest.warns(
        mb.ReliabilityWarning, match=r"position of p\[Hancock\]: the chains disagree"
    ):
        ax = mb.plots.ordination(shares)
    assert_allclose(ax.collections[-1].get_facecolors(), [to_rgba("C0"), to_rgba("white")])
    ax = mb.plots.comparison(xr.Dataset({"p": shares, "q": shares}), "q")
    hollow = [line for line in ax.lines if line.get_markerfacecolor() == "white"]
    assert {round(y) for line in hollow for y in line.get_ydata()} == {1}
    assert {"q", "unreliable MC error"} <= set(words(ax))


def test_the_error_of_a_position(rng):
    p = np.stack([rng.dirichlet(alpha, (4, 1000)) for alpha in 20 * np.eye(3) + 3], 2)
    result, roots = mb.ordination(p), np.sqrt(p / 2).reshape(-1, 3, 3)
    directions = np.linalg.eigh(np.cov(roots.mean(0).T))[1][:, :0:-1]
    assert_allclose(result["mcse"], (roots @ directions).std(0) / np.sqrt(4000), 0.15)
