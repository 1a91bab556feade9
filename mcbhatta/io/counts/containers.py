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
from mcbhatta.io.counts.array import check_cells
from mcbhatta.io.foreign import zip_names
from mcbhatta.io.objects import Content, as_frame, joined_path, named_items
from mcbhatta.io.packed import (
    MAX_UNPACKED_BYTES,
    check_size,
    inner_suffix,
    on_disk,
    read_by_library,
    read_bytes,
)
from mcbhatta.io.text import read_text

_BIOM_JSON = re.compile(rb'\s*\{.*"format"\s*:\s*"Biological Observation Matrix', re.DOTALL)
_QIIME_TABLE = "/data/feature-table.biom"
_TYPE = "mcbhatta_feature_type"


class _Format(NamedTuple):
    title: str
    applies: Callable[[Path, bytes], object]
    """Takes the path and the first bytes."""
    read: Callable[[Path], Any]
    remedy: str = "Pass the table as it was before it was normalised."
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
        about = entry.filename.replace(_QIIME_TABLE, "/metadata.yaml")
        text = archive.open(about).read(2000) if about in archive.namelist() else b""
        if kind := re.search(rb"type: FeatureTable\[(?!Frequency)(\w+)", text):
            raise InputError(
                f"{path} is declared to hold {kind[1].decode()} values, not counts. Pass the "
                "FeatureTable[Frequency] that it was made from."
            )
        # zipfile reads no more than an entry declares.
        check_size(path, entry.file_size, MAX_UNPACKED_BYTES, "Keep fewer samples or features.")
        with tempfile.TemporaryDirectory() as folder:
            return _biom(Path(archive.extract(entry, folder)))


def _by_barcode(matrix: Any, barcodes: Any, features: Any, types: Any) -> xr.DataArray:
    axes = pd.Index(barcodes, name="barcode"), pd.Index(features, name="feature")
    table = as_labelled(pd.DataFrame(as_labelled(matrix.T), *axes))
    return table.assign_coords({_TYPE: ("feature", types)}) if len(set(types)) > 1 else table


def _ten_x(path: Path) -> xr.DataArray:
    import h5py
    from scipy.sparse import csc_array

    with on_disk(path) as file, h5py.File(file) as root:
        stored = root["matrix"]
        check_cells(path, *map(int, stored["shape"]))
        parts = tuple(stored[name][:] for name in ("data", "indices", "indptr"))
        lists = "barcodes", "features/id", "features/feature_type"
        names = [stored[name].asstr()[:].tolist() if name in stored else () for name in lists]
        return _by_barcode(csc_array(parts, tuple(stored["shape"])), *names)


def _rows_beside(path: Path, kinds: str) -> list[list[str]]:
    """Of a file such as ``barcodes.tsv``, with the matrix's own prefix."""
    prefix, found, _ = path.name.partition("matrix.mtx")
    pattern = re.compile(rf"{re.escape(prefix)}({kinds})\.tsv(\.gz)?")
    for file in sorted(path.parent.iterdir()) if found else ():
        if pattern.fullmatch(file.name):
            return [line.split("\t") for line in read_text(file, None)[0].splitlines() if line]
    return []


def _matrix_market(path: Path) -> Any:
    from scipy.io import mminfo, mmread

    # Of an integer written as 1e+05, SciPy would read only the 1.
    content = re.sub(rb"(?i)\A(.* )integer", rb"\1real", read_bytes(path), count=1)
    shape = mminfo(io.BytesIO(content))[:2]
    check_cells(path, *shape)
    matrix = mmread(io.BytesIO(content))
    barcodes, features = _rows_beside(path, "barcodes"), _rows_beside(path, "features|genes")
    if (len(features), len(barcodes)) == shape:
        cells, genes = ([row[0] for row in rows] for rows in (barcodes, features))
        return _by_barcode(matrix, cells, genes, ["".join(row[2:3]) for row in features])
    if barcodes and features and (len(barcodes), len(features)) != shape:
        raise InputError(
            f"{path} is {shape[0]:,} × {shape[1]:,}, but {len(features):,} features and "
            f"{len(barcodes):,} barcodes lie beside it. Correct those files, or move them away."
        )
    coords = {"group": np.arange(shape[0]) + 1, "category": np.arange(shape[1]) + 1}
    return xr.DataArray(as_labelled(matrix), coords, list(coords), attrs={"undecided": 1})


def _one_type(path: Path, table: xr.DataArray, asked: str | None) -> tuple[xr.DataArray, str]:
    """Genes and antibodies are counted by different assays, and do not make one vector."""
    types = list(dict.fromkeys(table[_TYPE].values.tolist()))
    kept = asked or ("Gene Expression" if "Gene Expression" in types else types[0])
    if kept not in types:
        raise InputError(f"{path} has no features of type {kept!r}. Choose from {listing(types)}.")
    others = listing(kind for kind in types if kind != kept)
    note = f"; only the features of type {kept!r}, and not {others}, which sheet= (--sheet) picks"
    return table.isel(feature=table[_TYPE].values == kept).drop_vars(_TYPE), note


_FORMATS = (
    _Format(
        "AnnData file",
        lambda path, start: inner_suffix(path) == ".h5ad",
        _anndata,
        "If the counts are in a layer, pass data.to_df('counts') to mb.fit.",
    ),
    _Format(
        "BIOM file",
        lambda path, start: (
            inner_suffix(path) == ".biom"
            or _BIOM_JSON.match(start)
            or _hdf5_holds(path, start, "observation/matrix", "sample/ids")
        ),
        _biom,
    ),
    _Format(
        "QIIME 2 feature table",
        lambda path, start: any(name.endswith(_QIIME_TABLE) for name in zip_names(path)),
        _qiime,
    ),
    _Format(
        "10x Genomics matrix",
        lambda path, start: _hdf5_holds(path, start, "matrix/barcodes", "matrix/features/id"),
        _ten_x,
    ),
    _Format(
        "Matrix Market file",
        lambda path, start: start.startswith(b"%%MatrixMarket"),
        _matrix_market,
    ),
)


def counts_frame(item: Any) -> pd.DataFrame | None:
    """Of an object from R or JSON. Its named parts are rows, unless they are lists or text."""
    if isinstance(item, xr.DataArray) and item.ndim > 2:
        return item.to_series().reset_index(name="count")
    if not isinstance(item, list | dict) or not item:
        return as_frame(item)
    parts = item if isinstance(item, dict) else dict(enumerate(item, 1))
    if all(map(np.isscalar, parts.values())):
        return pd.DataFrame([parts])
    if all(isinstance(part, list) for part in parts.values()):
        return pd.DataFrame(parts) if len({*map(len, parts.values())}) == 1 else None
    # R's named vectors become dicts too.
    rows = [
        dict(it.to_series()) if np.ndim(it) == 1 and hasattr(it, "dims") else it
        for it in parts.values()
    ]
    if not all(isinstance(row, dict) and not any(map(np.ndim, row.values())) for row in rows):
        return None
    headings = list(dict.fromkeys(key for row in rows for key in row))
    check_cells("The dictionary", len(rows), len(headings))
    cells = [[row.get(key, 0) for key in headings] for row in rows]
    by_column = parts is item and any({*map(type, row)} == {str} for row in cells)
    frame = pd.DataFrame(cells, list(parts), headings)
    return frame.T.reset_index(drop=True) if by_column else frame


def _count_tables(item: Any) -> dict[str, pd.DataFrame]:
    """Return the matrices, data frames and named vectors inside an object, by their paths."""
    if not isinstance(item, list | dict):
        frame = counts_frame(item)
        return {} if frame is None else {"": frame}
    tables = {}
    for name, part in named_items(item).items():
        for path, frame in _count_tables(part).items():
            tables[joined_path(name, path)] = frame
    return tables


def _likeliest_counts_first(item: Any) -> dict[str, pd.DataFrame]:
    """Return the tables inside an object, starting with the largest that holds whole numbers."""
    tables = _count_tables(item)

    def rank(path: str) -> tuple[bool, int]:
        numbers = tables[path].select_dtypes("number").to_numpy(float, na_value=0)
        return bool((numbers == np.abs(np.floor(numbers))).all()), numbers.size

    return {path: tables[path] for path in sorted(tables, key=rank, reverse=True)}


COUNTS = Content("read_counts", counts_frame, _likeliest_counts_first)


def read_container(path: Path, options: Mapping[str, Any]) -> xr.DataArray | None:
    """None for any other kind of file. `options` are those for tables, and must be unset.

    The attr ``undecided`` marks a table that does not say which way round it is.
    """
    start = read_bytes(path, 2000)
    form = next((form for form in _FORMATS if form.applies(path, start)), None)
    if form is None:
        return None
    with read_by_library(path, form.title), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table, note = as_labelled(form.read(path)), ""
    if _TYPE in table.coords:
        table, note = _one_type(path, table, options["sheet"])
    given = [name for name, value in options.items() if value not in (None, False)]
    if given and not (note and given == ["sheet"]):
        raise InputError(f"The {form.title} {path} has no use for {listing(given)}. Drop it.")
    try:
        table = table.copy(data=count_array(table, "counts"))
    except InputError as error:
        raise InputError(f"{path}: {error} {form.remedy}") from None
    article = "an" if form.title[0] == "A" else "a"
    reading = f"{article} {form.title}: {len(table):,} group(s) by {table.shape[1]:,} categories"
    return table.rename("counts").assign_attrs(read_as=reading + note)
