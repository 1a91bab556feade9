"""The figure of `mb.sensitivity`."""

import numpy as np
import pytest
from matplotlib.colors import same_color
from numpy.testing import assert_allclose

import mcbhatta as mb
from tests.helpers import allow_unreliable, pooled_groups


def markers(ax, colour):
    return [line for line in ax.lines if same_color(line.get_color(), colour)]


def test_markers_stand_where_each_source_would_move_the_estimate(rng):
    rows = rng.multinomial(20, [0.5, 0.3, 0.2], 12)
    result = mb.sensitivity(pooled_groups(rng, rows, prior=10))
    ax = mb.plots.sensitivity(result)
    top = result["observation_share"].idxmax().item()
    texts = [text.get_text() for text in ax.get_legend().get_texts()]
    assert texts[:3] == ["estimate, 95% interval", "prior of p twice as strong", f"without {top}"]

    (prior,) = markers(ax, "C0")
    (observation,) = markers(ax, "C1")
    assert_allclose(prior.get_xdata(), result["estimate"] + result["prior_shift"][0])
    left = rows[list(result["observation"].values).index(top)]
    without = mb.exact.dirichlet(rows.sum(0) + 10 - left)["estimate"]
    assert_allclose(observation.get_xdata(), without, atol=0.003)
    assert_allclose(np.round(observation.get_ydata()), [0, 1, 2])
    intervals = np.array(ax.collections[1].get_segments())[..., 0]
    assert_allclose(intervals, np.transpose([result["ci_lower"], result["ci_upper"]]))


@allow_unreliable
def test_it_says_what_it_leaves_out(rng):
    rows = np.array([[9, 7, 0], [8, 8, 0], [7, 9, 0], [9, 8, 6]])
    result = mb.sensitivity(pooled_groups(rng, rows, prior=0.5))
    ax = mb.plots.sensitivity(result, most=2)
    assert "The 2 of 3 entries" in ax.get_title()
    assert "1 observation too influential to measure" in ax.get_title()
    with pytest.raises(mb.InputError, match=r"result of mb\.sensitivity"):
        mb.plots.sensitivity(mb.exact.dirichlet([1, 2]))
