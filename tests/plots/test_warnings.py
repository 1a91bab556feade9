"""A table or a figure warns only of what it shows."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import mcbhatta as mb
from mcbhatta.cli import main

SAMPLE = ("chain", "draw")


@pytest.fixture
def risk_flagged(rng):
    """Draws whose spread drifts slowly, which the losses show and the shares do not."""
    radius = 0.01 * (1.3 + np.sin(np.arange(1000) * 2 * np.pi / 250))
    # Each draw lies in a random direction from the centre of the triangle.
    angles = rng.uniform(0, 2 * np.pi, (4, 1000, 1)) + np.arange(3) * 2 * np.pi / 3
    draws = 1 / 3 + radius[:, None] * np.cos(angles)
    with pytest.warns(mb.ReliabilityWarning, match="the risk of p"):
        result = mb.estimate(draws)
    assert result.reliable.all()
    assert not result.risk_reliable
    return draws


def test_no_warning_of_a_risk_that_is_not_shown(risk_flagged):
    assert mb.summary(risk_flagged).reliable.all()
    for plot in mb.plots.forest, mb.plots.ternary, mb.plots.running:
        plot(risk_flagged)
    mb.plots.forest({"one": risk_flagged, "other": risk_flagged}, coords={"p_dim_0": [0]})
    mb.plots.curves(np.stack([risk_flagged] * 3, axis=2), labels=pd.DataFrame({"dose": [1, 2, 4]}))


def test_what_shows_the_risk_still_warns_of_it(risk_flagged, tmp_path):
    with pytest.warns(mb.ReliabilityWarning, match="the risk of p"):
        mb.credible_region(risk_flagged)
    np.save(tmp_path / "draws.npy", risk_flagged)
    assert (
        "the risk of" in CliRunner().invoke(main, ["estimate", str(tmp_path / "draws.npy")]).stderr
    )


def with_a_slow_category(rng, groups, slow_share):
    """Of 12 categories, the last one has so low an ESS in the first group that it is flagged."""
    sizes = rng.gamma(50, size=(4, 500, groups, 12)) / 50
    wave = np.sin(np.arange(500) * 2 * np.pi / 250)
    sizes[:, :, 0, -1] = 1 + 0.02 * wave
    sizes[..., -1] *= slow_share
    shares = sizes / sizes.sum(-1, keepdims=True)
    # So that the other categories hardly share in its wave, nor it in their noise.
    shares[:, :, 0, -1] = slow_share / (11 + slow_share) * (1 + 0.002 * wave)
    others = shares[..., :-1]
    others *= (1 - shares[..., -1:]) / others.sum(-1, keepdims=True)
    coords = {"dose": np.arange(groups) + 0.5, "kind": list("abcdefghijkz")}
    return xr.DataArray(shares, coords, [*SAMPLE, "dose", "kind"], "p")


PLOTS = {
    "forest": (40, mb.plots.forest),
    "forest of two": (
        40,
        lambda p: mb.plots.forest({"x": p.isel(kind=slice(None, None, -1)), "y": p}),
    ),
    "curves": (3, lambda p: mb.plots.curves(p, x="dose")),
    "running": (1, mb.plots.running),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PLOTS)
def test_a_figure_warns_only_of_the_entries_that_it_draws(rng, name):
    groups, plot = PLOTS[name]
    plot(with_a_slow_category(rng, groups, slow_share=0.1))
    with pytest.warns(mb.ReliabilityWarning, match=r"p\[0\.5, z\]: the effective sample size"):
        plot(with_a_slow_category(rng, groups, slow_share=2))
