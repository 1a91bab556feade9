"""Every container gives the same table, and its declared types are respected."""

import json
import lzma
import re
import tempfile
import warnings
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse

import mcbhatta as mb
from tests.io.r_objects import R, array, data_frame, save_rds


def outcome(source):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            counts = mb.read_counts(source)
        except mb.InputError as error:
            return str(error).partition(": ")[2]
    said = [str(item.message).partition("misread: ")[2] for item in caught]
    return counts.values.tolist(), {dim: counts[dim].values.tolist() for dim in counts.dims}, said


EXTRAS = {
    "total": lambda counts, rng: counts.sum(1),
    "year": lambda counts, rng: rng.integers(1990, 2020, len(counts)),
    "seen": lambda counts, rng: counts.sum(1),
    "pair": lambda counts, rng: counts[:, :2].sum(1),
    "time": lambda counts, rng: rng.permutation(counts[:, 0]),
    "era": lambda counts, rng: rng.integers(9000, 9100, len(counts)),
}


@settings(max_examples=25)
@given(seed=st.integers(0, 2**32 - 1), extras=st.lists(st.sampled_from([*EXTRAS]), max_size=2))
def test_one_table_in_every_container(seed, extras):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(np.outer(rng.lognormal(4, 1, 10), rng.uniform(0.5, 2, 4)))
    table = pd.DataFrame(counts, columns=["oak", "ash", "elm", "fir"])
    for name in dict.fromkeys(extras):
        table.insert(rng.choice([0, table.shape[1]]), name, EXTRAS[name](counts, rng))
    table.insert(0, "wood", [f"w {i}" for i in range(10)])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        table.to_csv(folder / "csv", index=False)
        table.to_excel(folder / "t.xlsx", index=False)
        table.to_parquet(folder / "parquet")
        for orient in "records", "columns":
            table.to_json(folder / orient, orient=orient)
        (folder / "lists").write_text(json.dumps(table.to_dict("list")))
        columns = [column.tolist() for _, column in table.items()]
        save_rds(folder / "rds", data_frame(list(table), columns, list(range(1, 11))))
        expected = outcome(folder / "csv")
        for source in table, *folder.iterdir():
            assert outcome(source) == expected
    if not extras:
        assert expected[0] == counts.tolist()


@pytest.mark.parametrize(
    ("text", "expected", "labels"),
    [
        ('{"A": {"a": 3, "b": 5, "total": 8}, "B": {"a": 1, "b": 2, "total": 3}}', 2, ["A", "B"]),
        ('[{"year": 2020, "a": 3, "b": 5}, {"year": 2021, "a": 1, "b": 2}]', 2, ["2020", "2021"]),
        ('[{"a": 3, "b": 5}, {"a": 1, "b": 2}]', 2, [1, 2]),
        ('{"A": {"day": 3, "night": 5}, "B": {"day": 1, "night": 2}}', 2, ["A", "B"]),
        ('{"A": {"00": 3, "11": 5}, "B": {"00": 1, "11": 2}}', 2, ["A", "B"]),
    ],
)
def test_json(tmp_path, text, expected, labels):
    (tmp_path / "t.json").write_text(text)
    counts = mb.read_counts(tmp_path / "t.json")
    assert counts.values.tolist() == [[3, 5], [1, expected]]
    assert counts[counts.dims[0]].values.tolist() == labels


def test_a_list_of_one_dictionary_is_one_group(tmp_path):
    (tmp_path / "t.json").write_text('[{"a": 3, "b": 5}]')
    assert mb.read_counts(tmp_path / "t.json").sel(group=1).values.tolist() == [3, 5]


def test_a_hint_does_not_stop_a_dictionary_of_numbers(tmp_path):
    (tmp_path / "t.json").write_text(
        json.dumps({k: {"a": n, "b": 9} for k, n in zip("xyz", (1, 5, 2), strict=True)})
    )
    with pytest.warns(mb.ReliabilityWarning, match="successes and trials"):
        assert mb.read_counts(tmp_path / "t.json").shape == (3, 2)


TREES = [5, 1], [4, 9]


@pytest.mark.parametrize(
    ("item", "labels"),
    [
        (data_frame(["oak", "ash"], TREES, [3, 1]), ["3", "1"]),
        (
            data_frame(
                ["on", "oak", "ash"], [R([18262.0, 18302.0], class_=["Date"]), *TREES], [1, 2]
            ),
            ["2020-01-01", "2020-02-10"],
        ),
        (
            data_frame(
                ["oak", "ash", "at"], [*TREES, R([0.0, 60.0], class_=["POSIXct", "POSIXt"])], [1, 2]
            ),
            ["1970-01-01", "1970-01-01 00:01:00"],
        ),
        (
            R(tuple(R(row, names=["oak", "ash"]) for row in ([5, 4], [1, 9])), names=["a", "b"]),
            ["a", "b"],
        ),
        (
            array(np.transpose(TREES), ["a", "b"], ["oak", "ash"], dims=["", ""], class_=["table"]),
            ["a", "b"],
        ),
    ],
)
def test_r_objects(tmp_path, item, labels):
    counts = mb.read_counts(save_rds(tmp_path / "t.rds", item))
    assert counts.values.tolist() == [[5, 4], [1, 9]]
    assert [counts[dim].values.tolist() for dim in counts.dims] == [labels, ["oak", "ash"]]


def test_r_keeps_a_repeated_heading(tmp_path):
    path = save_rds(tmp_path / "t.rds", data_frame(["oak", "oak", "ash"], [[1, 2], *TREES], [1, 2]))
    with pytest.raises(mb.InputError, match="several columns with the heading 'oak'"):
        mb.read_counts(path)


def test_matrix_market(tmp_path):
    path = tmp_path / "matrix.mtx"
    path.write_text("%%MatrixMarket matrix coordinate integer general\n3 2 2\n1 1 1e+05\n3 2 3\n")
    assert mb.read_counts(path).values.tolist() == [[100_000, 0], [0, 0], [0, 3]]
    (tmp_path / "barcodes.tsv").write_text("c1\nc2\n\n")
    (tmp_path / "features.tsv").write_text("g1\ng2\ng3\n")
    assert mb.read_counts(path).to_pandas().loc["c2"].to_dict() == {"g1": 0, "g2": 0, "g3": 3}
    (tmp_path / "features.tsv").write_text("g1\tx\tGenes\ng2\tx\tGenes\ng3\tx\tPeaks\n")
    assert list(mb.read_counts(path).feature) == ["g1", "g2"]
    (tmp_path / "barcodes.tsv").write_text("c1\n")
    with pytest.raises(mb.InputError, match="3 features and 1 barcodes"):
        mb.read_counts(path)


def test_feature_types(tmp_path, caplog):
    matrix = sparse.csc_array([[900, 700], [40, 2], [3, 1], [0, 4]])
    with h5py.File(tmp_path / "cells.h5", "w") as file:
        for name in "data", "indices", "indptr", "shape":
            file[f"matrix/{name}"] = getattr(matrix, name)
        file["matrix/barcodes"], file["matrix/features/id"] = ["u", "v"], ["CD3", "CD4", "a", "b"]
        file["matrix/features/feature_type"] = ["Antibody Capture"] * 2 + ["Gene Expression"] * 2
    assert mb.read_counts(tmp_path / "cells.h5").values.tolist() == [[3, 0], [1, 4]]
    other = re.search(r"not '(.*)', which sheet=", caplog.text)[1]
    assert_array_equal(mb.read_counts(tmp_path / "cells.h5", sheet=other), [[900, 40], [700, 2]])


def test_the_declared_type_of_a_qiime_table(tmp_path):
    with zipfile.ZipFile(tmp_path / "t.qza", "w") as archive:
        archive.writestr("id/metadata.yaml", "uuid: id\ntype: FeatureTable[PresenceAbsence]\n")
        archive.writestr("id/data/feature-table.biom", "")
    with pytest.raises(mb.InputError, match="PresenceAbsence values, not counts"):
        mb.read_counts(tmp_path / "t.qza")


@pytest.mark.parametrize("padding", [0, 4, 5_000_000])
def test_every_stream_of_an_xz_file(tmp_path, padding):
    streams = [lzma.compress(text) for text in (b"lake,fish,bird\nA,12,30\n", b"B,30,5\n")]
    (tmp_path / "t.xz").write_bytes(b"".join(stream + bytes(padding) for stream in streams))
    assert mb.read_counts(tmp_path / "t.xz").values.tolist() == [[12, 30], [30, 5]]


@pytest.mark.parametrize(
    ("label", "said"),
    [("+N", "cannot keep the labels '\\+N'"), ("001", "na.strings"), ("NA", "na.strings")],
)
def test_a_distance_matrix_keeps_its_labels_or_says_so(tmp_path, shares, label, said):
    pairs = mb.distance(shares.assign_coords(lake=[label, "other"]))
    with pytest.warns(UserWarning, match=said):
        mb.save(pairs, tmp_path / "d.tsv")
    written = (tmp_path / "d.tsv").read_text().split("\t")[1]
    assert written == label.replace("+", "'+")
