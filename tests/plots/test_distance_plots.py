import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.path import Path
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

import mcbhatta as mb
from tests.helpers import allow_unreliable

pytestmark = allow_unreliable


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def in_kinds(rng, groups, draws=200):
    alpha = (200 * np.eye(3) + rng.uniform(10, 30, (groups, 3, 3)))[
        range(groups), np.arange(groups) % 3
    ]
    p = np.stack([rng.dirichlet(row, (2, draws)) for row in alpha], 2)
    coords = {"site": [f"s{i}" for i in range(groups)], "kind": ("site", np.arange(groups) % 3)}
    return xr.DataArray(p, coords, ["chain", "draw", "site", "food"], "p")


def test_an_ordination_holds_the_principal_coordinates_and_the_stated_mass(rng):
    p = in_kinds(rng, 9)
    ax = mb.plots.ordination(p, ci_prob=0.8)
    ellipses, points = ax.collections
    roots = np.sqrt(p.values / 2).reshape(-1, 9, 3)
    centred = roots - roots.mean((0, 1))
    axes = np.linalg.eigh(np.cov(centred.mean(0).T))[1][:, :0:-1]
    axes *= np.sign((centred.mean(0) @ axes * points.get_offsets()).sum(0))
    assert_allclose(points.get_offsets(), centred.mean(0) @ axes, atol=1e-12)
    assert_allclose(pdist(points.get_offsets()), pdist(roots.mean(0)), atol=0.01)
    for i, outline in enumerate(ellipses.get_paths()):
        assert abs(Path(outline.vertices).contains_points(centred[:, i] @ axes).mean() - 0.8) < 0.01


def test_colours_follow_labels_in_any_order(rng):
    p = in_kinds(rng, 12)
    names = pd.Series(np.array(list("abc"))[p.kind], p.site.values)[::-1]
    by_name, by_coord = (mb.plots.ordination(p, color=color) for color in (names, "kind"))
    assert [text.get_text() for text in by_name.get_legend().get_texts()][:3] == list("abc")
    for one, other in zip(by_name.collections[1:], by_coord.collections[1:], strict=True):
        assert_allclose(one.get_offsets(), other.get_offsets())
        assert pdist(one.get_offsets()).max() < 0.15
    assert len(mb.plots.ordination(p, color=np.arange(12.0)).figure.axes) == 2
    with pytest.raises(mb.InputError, match="color has shape"):
        mb.plots.ordination(p, color=[1, 2])
    with pytest.raises(mb.InputError, match="Pass the trace"):
        mb.plots.ordination(mb.distance(p))


@pytest.mark.parametrize("metric", ["hellinger", "B"])
def test_like_groups_meet_in_the_matrix(rng, metric):
    result = mb.distance(in_kinds(rng, 12), metric=metric)
    ax = mb.plots.distances(result, color="kind")
    order = [label.get_text() for label in ax.get_yticklabels()]
    assert np.count_nonzero(np.diff(result.kind.sel(site=order))) == 2
    assert np.ma.allclose(
        ax.images[0].get_array(), result.distance.sel(site=order, site_other=order)
    )


def test_many_groups_get_few_labels_and_a_reference_gets_intervals(rng):
    p = in_kinds(rng, 200, 10)
    assert len(mb.plots.distances(mb.distance(p)).get_yticklabels()) <= 40
    result = mb.distance(p[:, :, :6], to=[0.8, 0.1, 0.1])
    ax = mb.plots.distances(result)
    ordered = result.sortby("distance")
    assert_allclose(
        np.array(ax.collections[0].get_segments())[..., 0].T, [ordered.lower, ordered.upper]
    )
