"""By default, the figure of a study shows the comparison that its verdict makes."""

import re

import matplotlib.pyplot as plt
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mcbhatta as mb
from tests.helpers import ROOT, allow_unreliable
from tests.plots.texts import faults

pytestmark = allow_unreliable


@pytest.fixture(scope="module")
def study():
    yield xr.load_dataset(ROOT / "tests/released/fourth_saved/study.nc", engine="h5netcdf")
    plt.close("all")


def drawn_scores(ax):
    """The points of the first series of a figure of rows."""
    return ax.containers[0][0].get_xdata().astype(float)


@pytest.mark.parametrize("from_own_prior", [True, False])
def test_the_figure_has_the_regret_that_the_verdict_quotes(study, from_own_prior):
    study = study.sel(estimator=["mean", "1-B^2"]).assign(from_own_prior=from_own_prior)
    study = mb.join_studies([study])
    pattern = r"([\d.]+)% ± [\d.]+% (higher|lower) for the posterior mean"
    percent, direction = re.search(pattern, study.attrs["verdict"]).groups()
    quoted = float(percent) if direction == "higher" else -float(percent)

    assert_allclose(drawn_scores(mb.plots.simulation(study)), [quoted, 0], rtol=0.03)
    lines = mb.plots.simulation(study.expand_dims(design=[10, 20]))
    assert_allclose(lines.containers[0][0].get_ydata().astype(float), quoted, rtol=0.03)
    assert ("stated" in lines.get_ylabel()) == from_own_prior


def test_the_risks_are_drawn_if_asked_for_or_if_nothing_competes(study):
    assert_allclose(drawn_scores(mb.plots.simulation(study, show="risk")), study["overall_risk"])
    alone = study.sel(estimator="1-B^2")
    assert_allclose(drawn_scores(mb.plots.simulation(alone)), alone["overall_risk"])


def test_a_large_regret_does_not_hide_a_small_one(study):
    ax = mb.plots.simulation(study)
    assert faults(ax) == []
    (zero, _), (one_percent, _) = ax.transData.transform([(0, 0), (1, 0)])
    assert one_percent - zero > ax.bbox.width / 10
    assert mb.plots.simulation(study.sel(estimator="mean")).get_xscale() == "linear"
