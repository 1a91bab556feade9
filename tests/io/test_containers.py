"""Compressed files, other libraries' formats, and those that are refused by name."""

import bz2
import gzip
import io
import json
import lzma
import re
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import rdata
from biom import Table
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.io import mmwrite

import mcbhatta as mb
from mcbhatta.io.counts import read

COUNTS = np.array([[5, 7, 0], [0, 1, 9]])
FRAME = pd.DataFrame(COUNTS, ["u", "v"], ["oak", "elm", "fir"])


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(name, content):
    with open(name, "wb") as file:
        file.write(content)
    return name


def biom_bytes():
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        Table(COUNTS.T, list(FRAME.columns), list(FRAME.index)).to_hdf5(file, "a test")
    return image.getvalue()


def zipped(name, files):
    with zipfile.ZipFile(name, "w") as archive:
        for inner, content in files.items():
            archive.writestr(inner, content)
    return name


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_compressed_files_read_as_their_content(pack, shares):
    for content in FRAME.to_csv().encode(), biom_bytes():
        assert_array_equal(mb.read_counts(saved("counts.z", pack(content))), COUNTS)
    draws, image = shares.values[0, :, 0], io.BytesIO()
    np.save(image, draws)
    text = pd.DataFrame(draws, columns=["p[1]", "p[2]", "p[3]"]).to_csv(index=False).encode()
    assert_allclose(mb.load(saved("draws.z", pack(text))).posterior.p[0], draws)
    assert_array_equal(mb.load(saved("draws.z", pack(image.getvalue()))), draws)
    mb.save(shares, "trace.nc")
    with open("trace.nc", "rb") as file:
        assert_array_equal(mb.load(saved("trace.z", pack(file.read())))["p"], shares)
    with pytest.raises(mb.InputError, match=r"cannot be unpacked.*cut off"):
        mb.load(saved("cut.z", pack(text)[:-30]))


def test_limits_are_for_what_is_unpacked(monkeypatch):
    monkeypatch.setattr(read, "MAX_BYTES", 60_000_000)
    saved("bomb.gz", gzip.compress(b"a,b\n" + b"1,2\n" * 250_000) * 1000)
    tracemalloc.start()
    with pytest.raises(mb.InputError, match="unpacks to more than the limit of 60 MB"):
        mb.read_counts("bomb.gz")
    assert tracemalloc.get_traced_memory()[1] < 30_000_000
    tracemalloc.stop()
    header = b"%%MatrixMarket matrix coordinate integer general\n900000 900000 1\n1 1 1\n"
    with pytest.raises(mb.InputError, match="cells, and the limit"):
        mb.read_counts(saved("huge.mtx", header))


def test_qiime_json_and_ten_x():
    files = {"id/metadata.yaml": "", "id/data/feature-table.biom": biom_bytes()}
    saved("rows.json", json.dumps({"u": {"oak": 5, "elm": 7}, "v": {"fir": 9, "elm": 1}}).encode())
    with h5py.File("cells.h5", "w") as file:
        matrix = sparse.csc_array(COUNTS.T)
        parts = {name: getattr(matrix, name) for name in ("data", "indices", "indptr", "shape")}
        parts |= {"barcodes": [b"u", b"v"], "features/id": [b"oak", b"elm", b"fir"]}
        for name, values in parts.items():
            file[f"matrix/{name}"] = values
    saved("wide.json", Path("rows.json").read_text().encode("utf-16"))
    for path in zipped("table.qza", files), "rows.json", "wide.json", "cells.h5":
        found = mb.read_counts(path).to_pandas()
        assert found.to_dict() == FRAME.to_dict()
    assert mb.read_counts(saved("one.json", b'{"00": 4, "11": 6}')).to_series().to_dict() == {
        "00": 4,
        "11": 6,
    }
    for text, message in (
        (b'{"a": 1, "a": 2}', "given twice"),
        (b'{"a": [1], "b": 2}', "no dictionary"),
    ):
        with pytest.raises(mb.InputError, match=message):
            mb.read_counts(saved("bad.json", text))


def test_matrix_market_is_turned_only_by_the_files_beside_it():
    mmwrite("matrix.mtx", sparse.coo_array(COUNTS.T))
    alone = mb.read_counts("matrix.mtx")
    assert_array_equal(alone, COUNTS.T)
    assert "transpose=True" in alone.read_as
    assert_array_equal(mb.read_counts("matrix.mtx", transpose=True), COUNTS)
    saved("barcodes.tsv", b"u\nv\n")
    saved("features.tsv.gz", gzip.compress(b"oak\tx\nelm\tx\nfir\tx\n"))
    assert mb.read_counts("matrix.mtx").to_pandas().to_dict() == FRAME.to_dict()


def test_r_files(rng):
    rdata.write_rds("counts.rds", FRAME.reset_index(drop=True))
    assert_array_equal(mb.read_counts("counts.rds").sel(category=list(FRAME)), COUNTS)
    draws = rng.dirichlet([2, 3, 5], (2, 30))
    frames = [pd.DataFrame(chain, columns=["p[1]", "p[2]", "p[3]"]) for chain in draws]
    rdata.write_rda("run.RData", {"chains": frames, "matrix": draws[0], "seed": 4})
    with pytest.raises(mb.InputError, match=r"'chains', 'matrix'. Name one with sheet="):
        mb.load("run.RData")
    assert_allclose(mb.load("run.RData", sheet="chains").posterior.p, draws)
    assert_allclose(mb.load("run.RData", sheet="matrix").posterior.p, draws[:1])
    rdata.write_rds("word.rds", "none")
    with pytest.raises(mb.InputError, match=r"no matrix, data frame or mcmc.list"):
        mb.load("word.rds")


def test_emcee_and_other_hdf5(rng):
    steps = rng.dirichlet([2, 3, 5], (40, 8))
    with h5py.File("walkers.h5", "w") as file:
        file["mcmc/chain"] = np.concatenate([steps, 0 * steps])
        file["mcmc"].attrs.update(nwalkers=8, iteration=40)
    assert_array_equal(mb.load("walkers.h5").posterior.p, steps.swapaxes(0, 1))
    with h5py.File("other.h5", "w") as file:
        file["NAME"] = steps
    with pytest.raises(mb.InputError, match="without named dims") as error:
        mb.load("other.h5")
    exec(str(error.value).split(": ")[-1])
    assert_array_equal(mb.load("draws.npy"), steps)


@pytest.mark.parametrize(
    ("write", "name"),
    [
        (lambda frame: frame.to_feather("file"), "Feather"),
        (lambda frame: frame.to_stata("file", write_index=False), "Stata"),
        (lambda frame: frame.to_json("file", orient="values"), "JSON"),
    ],
)
def test_the_line_that_converts_a_format_works(write, name):
    write(FRAME.reset_index(drop=True))
    with pytest.raises(mb.InputError, match=f"is an? {name}") as error:
        mb.read_counts("file")
    exec(re.search(r"pd\.read_.*", str(error.value))[0])
    assert_array_equal(mb.read_counts("table.csv"), COUNTS)


@pytest.mark.parametrize("reader", [mb.load, mb.read_counts])
def test_foreign_files_get_no_advice_on_encodings(reader, rng):
    files = {
        "PDF": saved("a", b"%PDF-1.4\n\xe2\xe3"),
        "SQLite": saved("b", b"SQLite format 3\x00\x10"),
        "MATLAB": saved("c", b"MATLAB 5.0 MAT-file"),
        "zip archive": zipped("d", {"inner.csv": "a,b"}),
        "OpenDocument": zipped("e", {"content.xml": ""}),
        "without a feature table": zipped("f", {"id/metadata.yaml": ""}),
        "sequences": saved("g", gzip.compress(b">one\n" + b"ACGT" * 9)),
        "binary file": saved("h", rng.bytes(3000)),
    }
    for name, path in files.items():
        with pytest.raises(mb.InputError, match=name) as error:
            reader(path)
        assert "encoding" not in str(error.value)
