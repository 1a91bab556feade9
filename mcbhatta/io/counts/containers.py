"""Files of counts that are no plain table. Each format is a record, read by its own library."""

import io
import re
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._checks import count_array
from mcbhatta._errors import InputError, listing, require
from mcbhatta.adapter.labels.count_containers import as_labelled
from mcbhatta.io.counts.array import MAX_CELLS
from mcbhatta.io.foreign import zip_names
from mcbhatta.io.packed import (
    MAX_UNPACKED_BYTES,
    check_size,
    inner_suffix,
    on_disk,
    read_bytes,
)
from mcbhatta.io.text import parse_json, read_text

_BIOM_JSON = re.compile(rb'\s*\{.*"format"\s*:\s*"Biological Observation Matrix', re.DOTALL)
_JSON = re.compile(rb'(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?\s*(\{\s*"[^"\n]*"\s*:|\[\s*\{)')
_QIIME_TABLE = "/data/feature-table.biom"
_AS_IT_WAS = "Pass the table as it was before it was normalised."


class _Format(NamedTuple):
    title: str
    applies: Callable[[Path, bytes], object]
    """Takes the path and the first bytes."""
    read: Callable[[Path], Any]
    remedy: str = _AS_IT_WAS
    """For values that are not counts."""


def _hdf5_holds(path: Path, start: bytes, *names: str) -> bool:
    if not start.startswith(b"\x89HDF"):
        return False
    import h5py

    try:
        with on_disk(path) as file, h5py.File(file) as root:
            return all(name in root for name in names)
    except OSError:
        return False


def _anndata(path: Path) -> Any:
    anndata = require("anndata", "anndata", "Reading an AnnData file")
    with on_disk(path) as file:
        return anndata.read_h5ad(file)


def _biom(path: Path) -> Any:
    biom = require("biom", "biom", "Reading a BIOM file", "biom-format")
    with on_disk(path) as file:
        return biom.load_table(str(file))


def _qiime(path: Path) -> Any:
    with on_disk(path) as file, zipfile.ZipFile(file) as archive:
        entry = next(
            member for member in archive.infolist() if member.filename.endswith(_QIIME_TABLE)
        )
        # zipfile reads no more than an entry declares.
        check_size(path, entry.file_size, MAX_UNPACKED_BYTES, "Keep fewer samples or features.")
        with tempfile.TemporaryDirectory() as folder:
            return _biom(Path(archive.extract(entry, folder)))


def _check_cells(path: Path, rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"{path} has {rows:,} × {columns:,} cells, and the limit is {MAX_CELLS:,}. Keep fewer "
            "groups or categories."
        )


def _by_barcode(matrix: Any, barcodes: list[str], features: list[str]) -> pd.DataFrame:
    axes = pd.Index(barcodes, name="barcode"), pd.Index(features, name="feature")
    return pd.DataFrame(as_labelled(matrix.T), *axes)


def _ten_x(path: Path) -> pd.DataFrame:
    import h5py
    from scipy.sparse import csc_array

    with on_disk(path) as file, h5py.File(file) as root:
        stored = root["matrix"]
        _check_cells(path, *map(int, stored["shape"]))
        parts = tuple(stored[name][:] for name in ("data", "indices", "indptr"))
        names = (stored[name].asstr()[:].tolist() for name in ("barcodes", "features/id"))
        return _by_barcode(csc_array(parts, tuple(stored["shape"])), *names)


def _names_beside(path: Path, kinds: str) -> list[str] | None:
    """The first column of a file such as ``barcodes.tsv``, with the matrix's own prefix."""
    prefix, found, _ = path.name.partition("matrix.mtx")
    pattern = re.compile(rf"{re.escape(prefix)}({kinds})\.tsv(\.gz)?")
    for file in sorted(path.parent.iterdir()) if found else ():
        if pattern.fullmatch(file.name):
            return [line.split("\t")[0] for line in read_text(file, None)[0].splitlines()]
    return None


def _matrix_market(path: Path) -> Any:
    from scipy.io import mminfo, mmread

    content = read_bytes(path)
    shape = mminfo(io.BytesIO(content))[:2]
    _check_cells(path, *shape)
    matrix = mmread(io.BytesIO(content))
    barcodes, features = _names_beside(path, "barcodes"), _names_beside(path, "features|genes")
    if barcodes and features and (len(features), len(barcodes)) == shape:
        return _by_barcode(matrix, barcodes, features)
    rows = xr.DataArray(as_labelled(matrix), dims=["group", "category"])
    return rows.assign_coords(
        {dim: np.arange(1, size + 1) for dim, size in rows.sizes.items()}
    ).assign_attrs(undecided=1)


def _json(path: Path) -> Any:
    def is_row(item: Any) -> bool:
        return isinstance(item, dict) and all(type(n) in (int, float) for n in item.values())

    content = parse_json(path, read_text(path, None)[0])
    if is_row(content):
        return content
    rows = content if isinstance(content, dict) else dict(enumerate(content, 1))
    if not all(map(is_row, rows.values())):
        raise InputError(
            f'{path} is JSON, but no dictionary of counts. Write {{"a": 3, "b": 5}}, or one such '
            "for each group; or pass a DataFrame of it to mb.read_counts."
        )
    categories = list(dict.fromkeys(key for row in rows.values() for key in row))
    _check_cells(path, len(rows), len(categories))
    values = [[row.get(key, 0) for key in categories] for row in rows.values()]
    return pd.DataFrame(values, list(rows), categories)


_FORMATS = (
    _Format(
        "an AnnData file",
        lambda path, start: inner_suffix(path) == ".h5ad",
        _anndata,
        "If the counts are in a layer, pass data.to_df('counts') to mb.fit.",
    ),
    _Format(
        "a BIOM file",
        lambda path, start: (
            inner_suffix(path) == ".biom"
            or _BIOM_JSON.match(start)
            or _hdf5_holds(path, start, "observation/matrix", "sample/ids")
        ),
        _biom,
    ),
    _Format(
        "a QIIME 2 feature table",
        lambda path, start: any(name.endswith(_QIIME_TABLE) for name in zip_names(path)),
        _qiime,
    ),
    _Format(
        "a 10x Genomics matrix",
        lambda path, start: _hdf5_holds(path, start, "matrix/barcodes", "matrix/features/id"),
        _ten_x,
    ),
    _Format(
        "a Matrix Market file",
        lambda path, start: start.startswith(b"%%MatrixMarket"),
        _matrix_market,
    ),
    # Without its zero bytes, UTF-16 starts as ASCII does.
    _Format("a JSON dictionary", lambda path, start: _JSON.match(start.replace(b"\0", b"")), _json),
)


def read_container(path: Path, options: Mapping[str, Any]) -> xr.DataArray | None:
    """None for any other kind of file. `options` are those for tables, and must be unset.

    The attr ``undecided`` marks a table that does not say which way round it is.
    """
    start = read_bytes(path, 2000)
    form = next((form for form in _FORMATS if form.applies(path, start)), None)
    if form is None:
        return None
    if given := [name for name, value in options.items() if value not in (None, False)]:
        raise InputError(f"{path} is {form.title}, which has no use for {listing(given)}. Drop it.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            content = form.read(path)
    except InputError:
        raise
    except Exception as error:  # the libraries raise many unrelated types for damaged files
        raise InputError(
            f"{path} is not readable as {form.title} ({str(error)[:120] or type(error).__name__}). "
            "It may be cut off; save it again."
        ) from None
    table = as_labelled(content)
    try:
        table = table.copy(data=count_array(table, "counts"))
    except InputError as error:
        raise InputError(f"{path}: {error} {form.remedy}") from None
    groups, categories = (1, *table.shape)[-2:]
    reading = f"{form.title}: {groups:,} group(s) by {categories:,} categories"
    return table.rename("counts").assign_attrs(read_as=reading)
