"""Columns of draws that are several vectors. All advice is followed."""

import ast
import re
import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose

import mcbhatta as mb
from mcbhatta.adapter.read.vector_sets import normalizing_doubts, vector_sets
from mcbhatta.cli import main
from tests.helpers import minimiser

DOUBTFUL_READING = 1024
NORTH = ["oak north", "ash north", "elm north"]
SOUTH = ["oak south", "ash south", "elm south"]
COAST = ["oak coast", "ash coast", "elm coast", "fir coast"]
IN_RUNS = NORTH + SOUTH + COAST
IN_TURNS = [name for pair in zip(NORTH, SOUTH, strict=True) for name in pair]
IN_NO_ORDER = ["oak north", *sorted(IN_RUNS[1:])]


@pytest.fixture
def table(rng):
    concentrations = [[66, 25, 9], [17, 50, 33], [10, 15, 55, 20]]
    vectors = [rng.dirichlet(alpha, 400) for alpha in concentrations]
    return pd.DataFrame(np.hstack(vectors), columns=IN_RUNS)


def best(frame):
    return minimiser(frame.to_numpy(), "1-B^2")[0]


@pytest.mark.parametrize("order", [IN_RUNS, IN_TURNS, IN_NO_ORDER])
@pytest.mark.parametrize("options", [{}, {"normalize": True}])
def test_the_advice_names_the_columns_of_one(tmp_path, table, rng, order, options):
    path = tmp_path / "draws.csv"
    strays = {"sigma": rng.uniform(0.2, 0.4, 400), "kappa": rng.gamma(90, 9, 400)}
    table[order].assign(**strays).to_csv(path)
    with pytest.raises(mb.InputError, match="sets that each sum to one") as error:
        mb.estimate(mb.load(path), **options)
    assert "normalize" not in str(error.value)
    columns = ast.literal_eval(re.search(r"columns=(\[.*?\])", str(error.value))[1])
    assert sorted(columns) == sorted(NORTH)
    assert_allclose(
        mb.estimate(mb.load(path, columns=columns)).estimate, best(table[columns]), 1e-5
    )


def test_the_advised_flags_work(tmp_path, table):
    path = tmp_path / "draws.csv"
    table.round(2).rename(columns={"ash north": "ash, north"}).to_csv(path)
    refused = CliRunner().invoke(main, ["estimate", str(path)])
    flags = shlex.split(" ".join(re.findall(r"\((--columns .*?|--normalize)\)", refused.stderr)))
    output = tmp_path / "result.csv"
    done = CliRunner().invoke(main, ["estimate", str(path), *flags, "--strict", "-o", str(output)])
    assert done.exit_code == 0
    assert_allclose(pd.read_csv(output)["estimate"], best(table[NORTH]), atol=1e-3)


def in_container(kind, frame, folder):
    if kind == "file":
        frame.to_csv(folder / "draws.csv")
        return mb.load(folder / "draws.csv", columns=list(frame))
    if kind == "array":
        return frame.to_numpy()
    if kind == "dask":
        values = frame.to_numpy().reshape(2, 200, 1, -1)
        return xr.DataArray(values, dims=["chain", "draw", "year", "tree"]).chunk(chain=1)
    return frame


@pytest.mark.parametrize(
    ("kind", "order", "scale", "decimals"),
    [
        ("file", IN_RUNS, 1, 8),
        ("frame", IN_NO_ORDER, 1, 16),
        ("frame", IN_NO_ORDER, 1, 2),
        ("array", IN_TURNS, 1, 3),
        ("array", IN_RUNS, 100, 1),
        ("dask", IN_RUNS, 1, 16),
    ],
)
def test_normalize_warns_of_several_vectors(tmp_path, table, kind, order, scale, decimals):
    data = in_container(kind, (scale * table[order]).round(decimals), tmp_path)
    with pytest.warns(mb.ReliabilityWarning, match="sets that each sum to") as caught:
        assert not mb.estimate(data, normalize=True).reliable.any()
    coords = ast.literal_eval(re.search(r"coords=(\{.*?\})", str(caught[0].message))[1])
    result = mb.estimate(data, normalize=True, coords=coords)
    first = [name for name in order if name in NORTH]
    assert_allclose(result.estimate.squeeze(), best(table[first]), atol=1e-3)


def test_one_vector_with_a_whole_sum_is_no_set_of_vectors(rng):
    broad = rng.dirichlet([50] * 8, 400)
    # Each half of this one is within rounding of one, but its entries do not offset each other.
    sharp = rng.dirichlet([20_000] * 8, 400)
    for weights in 2 * broad, 200 * broad, 2 * sharp, rng.normal(0.5, 0.002, (400, 4)):
        assert not (mb.estimate(weights, normalize=True).flags & DOUBTFUL_READING).any()
    with pytest.raises(mb.InputError, match=r"may be several.*normalize=True"):
        mb.estimate(2 * broad)


def test_wide_vectors_need_few_draws(rng):
    draws = np.hstack([rng.dirichlet([5] * size, 20) for size in (300, 500)])
    assert [members.tolist() for members in vector_sets(draws)] == [
        list(range(300)),
        list(range(300, 800)),
    ]


def test_the_usual_path_reads_one_draw(rng):
    class Watched(np.ndarray):
        def __getitem__(self, index):
            part = np.asarray(self)[index]
            sizes.append(part.size)
            return part

    sizes = []
    weights = rng.gamma(5, size=(4, 100, 7, 3)).view(Watched)
    assert normalizing_doubts(weights, xr.DataArray(range(3), name="kind")) == ()
    assert sizes == [3]
