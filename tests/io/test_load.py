import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import mcbhatta as mb
from tests.helpers import OLD_ARVIZ, allow_unreliable, native_trace
from tests.io.forms import FORMS, save

pytestmark = allow_unreliable
SAVED = Path(__file__).parent / "saved"


@pytest.fixture
def draws(rng):
    return rng.dirichlet([1, 2, 3], (2, 12)).round(6)


def frame(draws, names=("p[1]", "p[2]", "p[3]"), keys=("chain", "draw")):
    index = pd.MultiIndex.from_product([range(size) for size in draws.shape[:2]], names=keys)
    return pd.DataFrame(draws.reshape(len(index), -1), index, list(names)).reset_index()


@pytest.mark.parametrize("form", FORMS)
def test_tables_as_people_save_them(tmp_path, draws, form):
    rows = [[chain, 995 + draw, *draws[chain, draw].tolist()] for chain, draw in np.ndindex(2, 12)]
    p = mb.load(save([["chain", "draw", "p[NA]", "p[café]", "p[fish]"], *rows], form, tmp_path))[
        "posterior"
    ]["p"]
    assert_array_equal(p, draws)
    assert list(p.p_dim_0) == ["NA", "café", "fish"]
    assert list(p.draw) == list(range(995, 1007))


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize(
    "names", [("p[1]", "p[2]", "p[3]"), ("p.1", "p.2", "p.3"), ("魚", "bird", "other")]
)
@pytest.mark.parametrize("keys", [("chain", "draw"), (".chain", ".iteration")])
def test_column_styles_in_any_row_order(tmp_path, draws, suffix, names, keys):
    path = tmp_path / f"draws.{suffix}"
    getattr(frame(draws, names, keys).sample(frac=1, random_state=0), f"to_{suffix}")(path)
    assert_array_equal(mb.load(path)["posterior"]["p"], draws)


def test_matrices_single_columns_and_several_files(tmp_path, rng):
    values = rng.random((1, 5, 2, 11))
    names = [f"m[{i},{j}]" for i, j in np.ndindex(2, 11)]
    text = frame(values, names)[sorted(names)].to_csv(index=False).replace('"', "")
    for name in "ab":
        (tmp_path / name).write_text(text)
    assert_array_equal(
        mb.load([tmp_path / "a", tmp_path / "b"])["posterior"]["m"], np.concatenate([values] * 2)
    )
    (tmp_path / "one").write_text("theta\n0,25\n0,5\n1\n")
    assert_array_equal(mb.load(tmp_path / "one")["posterior"]["theta"], [[0.25, 0.5, 1]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("draw,p/0,0.1/0,0.2", "occurs twice"),
        ("p[1],p[2]/0.5,0.5/0.4,0.6/0.3/", "line 4.*cut off"),
        ("0.5,0.25,0.15/0.4,0.5,0.1", "no header"),
        ("p[1],p[2]/0.5,oops/0.4,0.6", "line 2, column 'p\\[2\\]'"),
        ("m.1.1,m.1.2,m.2.1/1,0,1", "do not fill"),
        ("p.1,p[1]/1,0", "clashes"),
        ("p[1];p[2]/0,5;0,5/0.4;0,6", "decimal mark"),
    ],
)
def test_faulty_tables(tmp_path, text, message):
    (tmp_path / "draws.csv").write_text(text.replace("/", "\n"))
    with pytest.raises(mb.InputError, match=message):
        mb.load(tmp_path / "draws.csv")


def test_numpy_files_are_never_unpickled(tmp_path, draws):
    np.save(tmp_path / "a.npy", draws)
    np.savez(tmp_path / "a.npz", p=draws)
    assert_array_equal(mb.load(tmp_path / "a.npy"), draws)
    assert_allclose(mb.estimate(mb.load(tmp_path / "a.npz")).estimate, mb.estimate(draws).estimate)
    np.save(tmp_path / "b.npy", np.array([{}]))
    np.savez(tmp_path / "b.npz", p=np.array([{}]))
    (tmp_path / "b.pkl").write_bytes(pickle.dumps(draws))
    for name in "b.npy", "b.npz", "b.pkl":
        with pytest.raises(mb.InputError, match="never loaded"):
            mb.load(tmp_path / name)


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_stores(tmp_path, shares, suffix, monkeypatch):
    trace, path = native_trace(posterior=shares.to_dataset()), str(tmp_path / f"trace.{suffix}")
    if suffix == "nc":
        trace.to_netcdf(path)
    else:
        # ArviZ 0 writes Zarr 3 only through a DataTree.
        (trace.to_datatree() if OLD_ARVIZ else trace).to_zarr(path)
    xr.testing.assert_allclose(mb.estimate(mb.load(path)), mb.estimate(shares))
    monkeypatch.setattr("mcbhatta.io.draws.stores.CHUNK_BYTES", 30_000)
    lazy = mb.load(path)
    assert lazy["posterior"]["p"].chunks
    xr.testing.assert_allclose(mb.estimate(lazy), mb.estimate(shares))


@pytest.mark.parametrize("generation", ["arviz0", "arviz1"])
@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_traces_saved_by_either_generation(generation, suffix):
    """Written by tests/io/saved/write.py, under each generation."""
    with pytest.warns(mb.ReliabilityWarning, match="1 divergences"):
        result = mb.estimate(mb.load(SAVED / f"{generation}.{suffix}"), loss="1-B")
    roots = np.sqrt(np.linspace(0.1, 0.5, 24)).mean(), np.sqrt(np.linspace(0.9, 0.5, 24)).mean()
    assert_allclose(result.estimate.sel(side="Köpfe"), roots[0] ** 2 / np.sum(np.square(roots)))


def test_unreadable_files(tmp_path, draws, monkeypatch):
    np.save(tmp_path / "whole.npy", draws)
    frame(draws).to_parquet(tmp_path / "whole.parquet")
    for whole in SAVED / "arviz0.nc", tmp_path / "whole.npy", tmp_path / "whole.parquet":
        cut = tmp_path / f"cut{whole.suffix}"
        cut.write_bytes(whole.read_bytes()[:400])
        with pytest.raises(mb.InputError, match="cut off"):
            mb.load(cut)
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(501_000_000)
    monkeypatch.setitem(sys.modules, "zarr", None)
    for paths, message in [
        (tmp_path / "big.csv", "limit is 500 MB"),
        (tmp_path, "not a Zarr store"),
        ([], "No files"),
        ([SAVED / "arviz0.nc"] * 2, "given twice"),
        (SAVED / "arviz0.zarr", "pip install zarr"),
    ]:
        with pytest.raises(mb.InputError, match=message):
            mb.load(paths)
