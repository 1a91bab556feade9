from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from numpy.testing import assert_allclose

import mcbhatta as mb
from benchmarks.states import cloud


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


@pytest.fixture
def vector(shares):
    return shares[:, :, 0].assign_coords(food=["$\\nonsense$", "_fish", "other"])


def test_forest(ax, vector):
    assert mb.plots.forest(vector, ax=ax) is ax
    ax.figure.canvas.draw()
    result = mb.estimate(vector)
    assert_allclose(ax.lines[0].get_xdata(), result.estimate)
    assert_allclose(ax.lines[1].get_xdata(), vector.mean(["chain", "draw"]))
    assert_allclose([bar.get_width() for bar in ax.patches], 2 * 1.96 * result.mcse)
    assert_allclose(
        np.array(ax.collections[0].get_segments())[..., 0].T,
        vector.quantile([0.025, 0.975], ["chain", "draw"]),
    )


@pytest.mark.parametrize(
    "draw", [mb.plots.forest, lambda draws: mb.plots.comparison(mb.compare(draws))]
)
def test_labels_do_not_overlap_at_70_groups(ax, rng, draw):
    first = np.ravel(draw(rng.dirichlet([1, 2, 3], (2, 1000, 70))))[0]
    first.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in first.get_yticklabels()]
    assert len(boxes) == 70
    assert not any(above.overlaps(below) for above, below in pairwise(boxes))


def test_ternary(ax, vector):
    mb.plots.ternary(vector, ax=ax).figure.canvas.draw()
    _, second, third = mb.estimate(vector).estimate.values
    assert_allclose(ax.lines[2].get_xydata(), [[second + third / 2, third * np.sqrt(0.75)]])


def test_running(ax, vector):
    exact = mb.exact.dirichlet([1, 3, 6])
    mb.plots.running(vector, exact=exact, ax=ax).figure.canvas.draw()
    panels, result = ax.child_axes, mb.estimate(vector)
    assert_allclose(
        [panel.lines[0].get_xydata()[-1] for panel in panels],
        [[1000, value] for value in result.estimate.values],
    )
    assert_allclose([panel.lines[1].get_ydata()[0] for panel in panels], exact.estimate)
    assert panels[1].get_ylabel() == "_fish"
    # The last band is wide enough to see.
    assert all(3.92 * result.mcse / [np.ptp(panel.get_ylim()) for panel in panels] > 0.08)


def test_results_and_draws_alike(ax, shares, rng):
    result = mb.estimate(shares, loss="1-B")
    one = mb.plots.forest(result, coords={"lake": "George"}, ax=ax)
    assert_allclose(one.lines[0].get_xdata(), result.estimate[0])
    assert one.get_legend().get_texts()[0].get_text() == "1−B estimate"
    exact = mb.exact.dirichlet([1, 3, 6])
    assert_allclose(mb.plots.forest(exact).lines[0].get_xdata(), exact.estimate)
    assert_allclose(
        mb.plots.ternary(result).lines[0].get_ydata(), result.estimate[:, 2] * 0.75**0.5
    )
    regrets = mb.plots.comparison(shares).containers[2].lines[0].get_xdata().astype(float)
    assert_allclose(regrets, 100 * mb.compare(shares).relative_regret.sel(estimator="mean"))
    states = cloud(rng, 1000, 2)
    shown = mb.plots.state(states)[0].images[0].get_array()
    assert_allclose(shown, mb.quantum.estimate(states).estimate.real)
    with pytest.raises(mb.InputError, match="'weights' cannot apply"):
        mb.plots.forest(result, weights=np.ones(1000))


@pytest.mark.parametrize("plot", [mb.plots.forest, mb.plots.ternary])
def test_a_result_cannot_be_drawn_under_another_loss(shares, plot):
    plot(mb.estimate(shares, loss="1-B"), loss="1-B")
    with pytest.raises(mb.InputError, match="'loss' cannot apply"):
        plot(mb.estimate(shares), loss="1-B")


def test_a_result_gains_no_interval(shares):
    with pytest.raises(mb.InputError, match="'ci_prob' cannot apply"):
        mb.plots.forest(mb.estimate(shares), ci_prob=0.9)


def test_the_style_sets_fonts_and_colours(ax, vector):
    with plt.style.context(["dark_background", {"font.size": 20}]):
        drawn = mb.plots.forest(vector)
        assert min(to_rgb(drawn.lines[1].get_color())) > 0.8
        assert drawn.get_yticklabels()[0].get_fontsize() > 15


def test_comparison(ax, vector):
    result = mb.compare(vector)
    mb.plots.comparison(result, ax=ax)
    assert_allclose(
        [bars.lines[0].get_xdata()[0] for bars in ax.containers], 100 * result.relative_regret
    )


def test_minimax_figures(ax):
    result = mb.minimax.binomial(4)
    assert_allclose(
        mb.plots.estimators({"minimax": result}, ax=ax).lines[0].get_ydata(), result.estimate
    )
    assert_allclose(
        mb.plots.risk_curves({"minimax": result}).lines[0].get_ydata().max(),
        result.upper,
        rtol=1e-5,
    )
    assert_allclose(mb.plots.prior(result).lines[0].get_ydata(), result.weight)


def test_state(ax, rng):
    result = mb.quantum.estimate(cloud(rng, 1000, 2))
    assert_allclose(mb.plots.state(result)[1].images[0].get_array(), result.estimate.imag)


def test_bad_requests(ax, shares, rng):
    for draw, message in [
        (lambda: mb.plots.ternary(shares), "one vector"),
        (lambda: mb.plots.ternary(rng.dirichlet([1, 1], 500)), "three categories"),
        (lambda: mb.plots.comparison(mb.estimate(shares)), "mb.compare"),
        (lambda: mb.plots.evaluation(mb.estimate(shares)), "mb.evaluate"),
    ]:
        with pytest.raises(mb.InputError, match=message):
            draw()


@pytest.mark.filterwarnings("ignore::mcbhatta.ModelWarning")
def test_large_tables_show_a_selection(ax, rng):
    counts = rng.multinomial(500, rng.dirichlet(np.full(450, 0.05)), 3)
    result, trace = mb.fit(counts, method="direct")
    panels = mb.plots.forest(trace)
    largest = np.argsort(-result.estimate.mean("group").values)[:6]
    assert [panel.get_title() for panel in panels] == [f"category {k}" for k in largest]
    assert "6 largest of 450" in panels[0].figure.get_supxlabel()
    one = mb.plots.forest(trace, coords={"group": 1}, ax=ax)
    assert_allclose(one.lines[0].get_xdata(), np.sort(result.estimate[1])[::-1][:40])

    result, trace = mb.fit(counts.T, method="direct")
    shown = mb.plots.forest(trace)[0].lines[0].get_xdata()
    assert_allclose(shown[[0, -1]], [result.estimate[:, 0].max(), result.estimate[:, 0].min()])
    assert "40 of 450" in mb.plots.comparison(mb.compare(trace)).get_title()


def test_a_direct_trace_in_the_one_vector_figures(ax):
    result, trace = mb.fit([[9, 3, 0], [5, 5, 1]], "hierarchical", method="direct", random_seed=1)
    _, second, third = result.estimate.values[1]
    point = mb.plots.ternary(trace, coords={"group": 1}).lines[2].get_xydata()
    assert_allclose(point, [[second + third / 2, third * np.sqrt(0.75)]])
    panels = mb.plots.running(trace, coords={"group": 1}, ax=ax).child_axes
    assert_allclose([panel.lines[0].get_ydata()[-1] for panel in panels], result.estimate[1])


def test_evaluation(ax, rng):
    counts = rng.multinomial(10**5, rng.dirichlet(np.ones(5), 8))
    result = mb.evaluate(counts, 10, model="dirichlet", random_seed=1)
    shown = mb.plots.evaluation(result, ax=ax).containers[0].lines[0].get_xdata()
    assert_allclose(shown.astype(float), 100 * (result.loss[:3] / result.loss[3] - 1))


def test_a_minimax_result_is_scored_as_it_was_made(ax):
    result = mb.minimax.binomial(10, loss="1-B", false_positive=0.1)
    for given in result, result["estimate"], result.isel(successes=slice(None, None, -1)):
        assert_allclose(mb.minimax.max_risk(given).max_risk, result.upper)
    least_favourable = {"support": result.support, "weight": result.weight}
    assert_allclose(mb.minimax.bayes_risk(result, **least_favourable), result.lower, rtol=1e-5)
    lines = mb.plots.risk_curves({"result": result, "values": result.estimate.values}, ax=ax).lines
    assert_allclose([line.get_ydata().max() for line in lines], result.upper, rtol=1e-5)
    assert mb.minimax.max_risk(result, loss="1-B^2").max_risk > 1.5 * result.upper
    legend = mb.plots.risk_curves(
        {"a": result, "b": mb.minimax.binomial(2, loss="1-B")}
    ).get_legend()
    assert legend.get_texts()[0].get_text() == "a, false positive 0.1"
    assert legend.axes.get_ylabel() == "1−B risk"
