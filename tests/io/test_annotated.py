"""Counts as other libraries hold them, in memory and in their files."""

import sys
from functools import partial

import anndata
import biom
import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import mcbhatta as mb

COUNTS = np.array([[5, 0, 0, 1], [0, 2, 0, 7], [3, 0, 1, 0]])
SAMPLES, TAXA, SITES = ["s1", "s2", "s3"], list("abcd"), ["gut", "skin", "gut"]
FRAME = pd.DataFrame(COUNTS, SAMPLES, TAXA)


def annotated(matrix=COUNTS):
    samples = pd.DataFrame({"site": pd.Categorical(SITES)}, SAMPLES)
    return anndata.AnnData(
        sparse.csr_matrix(matrix, dtype="float32"), samples, pd.DataFrame(index=TAXA)
    )


def biom_table():
    return biom.Table(COUNTS.T, TAXA, SAMPLES, sample_metadata=[{"site": s} for s in SITES])


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: sparse.csr_matrix(COUNTS), {}),
        (lambda: sparse.coo_array(COUNTS.T), {"transpose": True}),
        (lambda: FRAME.astype(pd.SparseDtype(int, 0)), {}),
        (lambda: FRAME.T, {"transpose": True}),
        (annotated, {}),
        (biom_table, {}),
    ],
)
def test_in_memory(make, options):
    estimate = mb.fit(make(), method="direct", **options).result.estimate
    assert_allclose(estimate, mb.exact.dirichlet(COUNTS + 0.5).estimate)
    assert estimate.dims in (("group", "category"), ("sample", "observation"))
    if not sparse.issparse(make()):
        assert [list(estimate[dim].values) for dim in estimate.dims] == [SAMPLES, TAXA]


def test_pandas_sparse_from_scipy():
    frame = pd.DataFrame.sparse.from_spmatrix(sparse.csr_matrix(COUNTS, dtype=float))
    estimate = mb.fit(frame, method="direct").result.estimate
    assert_allclose(estimate, mb.exact.dirichlet(COUNTS + 0.5).estimate)


@pytest.mark.parametrize("name", ["t.h5ad", "hdf5.biom", "json.biom", "biom.json"])
def test_files(tmp_path, name):
    path = tmp_path / name
    if name == "t.h5ad":
        data = annotated()
        data.obs.index, data.var.index = (pd.Index(x, dtype=object) for x in (SAMPLES, TAXA))
        data.write_h5ad(path)
    elif name == "hdf5.biom":
        with h5py.File(path, "w") as file:
            biom_table().to_hdf5(file, "a test")
    else:
        path.write_text(biom_table().to_json("a test"))
    counts = mb.read_counts(path)
    assert counts.values.tolist() == COUNTS.tolist()
    assert [list(counts[key].values) for key in (*counts.dims, "site")] == [SAMPLES, TAXA, SITES]
    assert "3 group(s) by 4 categories" in counts.read_as
    assert mb.read_counts(path, transpose=True).values.tolist() == COUNTS.T.tolist()
    with pytest.raises(mb.InputError, match="no use for 'labels'"):
        mb.read_counts(path, labels="site")
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(mb.InputError, match="cut off"):
        mb.read_counts(path)


def test_shares_and_missing_libraries(tmp_path, monkeypatch):
    with pytest.raises(mb.InputError, match="not shares"):
        mb.fit(annotated(COUNTS / 7))
    (tmp_path / "t.biom").touch()
    monkeypatch.setitem(sys.modules, "biom", None)
    with pytest.raises(mb.InputError, match=r"pip install biom-format.*\[biom\]"):
        mb.read_counts(tmp_path / "t.biom")


@pytest.mark.parametrize("samples", [1, 2, 3])
def test_transposed_text(tmp_path, samples):
    FRAME[:samples].T.rename_axis("taxon").to_csv(tmp_path / "t.csv")
    counts = mb.read_counts(tmp_path / "t.csv", transpose=True)
    assert counts.dims == ("group", "taxon")
    assert counts.values.tolist() == COUNTS[:samples].tolist()
    assert list(counts.group) == SAMPLES[:samples]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["dask", "sparse dask", "backed", "lazy", "lazy dense"])
def test_anndata_that_is_not_in_memory(form, tmp_path):
    data = annotated()
    if form in ("dask", "lazy dense"):
        data.X = data.X.toarray()
    if form.endswith("dask"):
        data.X = da.from_array(data.X, chunks=(2, 4))
    else:
        data.write_h5ad(tmp_path / "a.h5ad")
        read = (
            anndata.experimental.read_lazy
            if "lazy" in form
            else partial(anndata.read_h5ad, backed="r")
        )
        data = read(tmp_path / "a.h5ad")
    trace = mb.fit(data, "hierarchical", parent="site", method="direct", draws=20).trace
    assert (trace.observed_data["observed"].to_pandas() == FRAME).all(axis=None)
    assert list(trace.posterior["parent_class"].values) == ["gut", "skin"]
