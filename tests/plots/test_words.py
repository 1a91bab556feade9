"""Figures and the tables of pairs speak in the user's words, and not in those of a library."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.text import Text

import mcbhatta as mb
from mcbhatta.adapter.labels.words import dim_in_words
from tests.helpers import allow_unreliable

pytestmark = allow_unreliable
GRID = pd.DataFrame({"temp": ["cold", "warm"], "contact": "yes"})


@pytest.fixture
def p(rng):
    """An ordinal prediction, with the dims and labels that Bambi gives it."""
    coords = {"__obs__": [0, 1], "rating_dim": ["1", "2", "3"]}
    yield xr.DataArray(
        rng.dirichlet([4, 6, 9], (2, 30, 2)), coords, ["chain", "draw", *coords], "p"
    )
    plt.close("all")


def texts(drawn):
    return {text.get_text() for text in np.ravel(drawn)[0].figure.findobj(Text)}


def first_row_name(result):
    return mb.summary(result).index[0]


@pytest.mark.parametrize(
    ("dim", "words"),
    [
        ("rating_dim", "rating"),
        ("rating_reduced_dim", "rating"),
        ("judge__factor_dim", "judge"),
        ("judge__factor_dim_original_original", "judge"),
        ("row_original", "row"),
        ("__obs__", "row"),
        ("__obs___original", "row"),
        ("p_dim_0", "row"),
        ("p_dim_1", "column"),
        ("p_dim_2", "category"),
        ("dim", "dim"),
        ("original_dimension", "original_dimension"),
    ],
)
def test_the_words_for_a_dim(dim, words):
    assert dim_in_words(dim, category_dim="p_dim_2") == words


FIGURES = {
    "forest": (mb.plots.forest, {"row 1", "rating 3", "probability"}),
    "curves": (lambda p: mb.plots.curves(p, x="__obs__"), {"row", "rating 3", "1−B² estimate"}),
    "comparison": (mb.plots.comparison, {"row 1", "posterior mean"}),
    "contrast": (
        lambda p: mb.plots.contrast(mb.contrast(p)),
        {"row 1 − row 0", "rating 3", "difference of probabilities"},
    ),
    "distances": (lambda p: mb.plots.distances(mb.distance(p)), {"row 1"}),
    "running": (lambda p: mb.plots.running(p[:, :, 1:]), {"row=1", "rating 3"}),
    "ternary": (lambda p: mb.plots.ternary(p[:, :, 1]), {"row=1", "rating 3"}),
}


@pytest.mark.parametrize("figure", FIGURES)
def test_no_figure_shows_a_name_of_a_library(p, figure):
    draw, expected = FIGURES[figure]
    shown = texts(draw(p))
    assert expected <= shown
    assert [text for text in shown if "_" in text or "^" in text or text == "p"] == []


def test_the_axes_of_a_bare_array_are_rows_and_categories(p):
    assert {"row 1", "category 2"} <= texts(mb.plots.forest(p.values))
    assert first_row_name(mb.contrast(p.values)) == "row 1 − row 0, category 0"


def test_estimates_and_split_tables_keep_the_real_names(p):
    assert first_row_name(p) == "p[0, 1]"
    table = mb.summary(mb.contrast(p), split_labels=True)
    assert table.index.names == ["__obs__", "__obs___other", "rating_dim"]


def test_covariates_stand_in_for_the_dim_of_the_rows(p):
    result = mb.estimate(p, labels=GRID)
    assert mb.plots.forest(result)[0].get_ylabel() == ""
    cold, warm = (result.isel(__obs__=row) for row in (0, 1))
    assert mb.plots.forest(warm).get_title() == "temp=warm, contact=yes"
    assert mb.plots.forest({"cold": cold, "warm": warm}).get_title() == ""


def test_a_covariate_that_differs_between_the_sides_is_named_once(p):
    def predicted(draws, grid):
        labels = mb.estimate(draws, labels=grid).coords
        return draws.assign_coords(labels)

    other = p.copy(data=p.values[..., ::-1])
    result = mb.contrast(predicted(p, GRID), to=predicted(other, GRID.assign(contact="no")))
    assert first_row_name(result) == "temp=cold, contact: yes − no, rating 1"
    assert mb.plots.contrast(result).get_title() == "contact: yes − no"
    assert first_row_name(mb.distance(p, labels=GRID)) == "temp: cold vs warm, contact=yes"

    unlabelled_side = mb.distance(predicted(p, GRID), to=other, between="__obs__")
    assert first_row_name(unlabelled_side) == "(temp=cold, contact=yes) vs (row 0)"


def test_a_contrast_says_whose_levels_it_compares_and_what_was_selected(p):
    ax = mb.plots.contrast(mb.contrast(p, labels=GRID, between="temp").sel(rating_dim="2"))
    assert ax.get_xlabel() == "difference of probabilities, by temp"
    assert "rating=2" in ax.get_title()


def test_a_contrast_has_a_scale_on_both_sides_of_zero(rng):
    """The intervals span about -0.6 to 0.4, where steps of 0.5 would leave no positive tick."""
    lakes = [rng.dirichlet(alpha, (4, 500)) for alpha in ([35, 35, 30], [88, 6, 6])]
    ax = mb.plots.contrast(mb.contrast(np.stack(lakes, axis=2), reference=1))
    left, right = ax.get_xlim()
    ticks = [tick for tick in ax.get_xticks() if left <= tick <= right]
    assert min(ticks) < 0 < max(ticks)
