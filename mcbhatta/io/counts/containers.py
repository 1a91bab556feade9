"""Files of counts that are no plain table.

Some declare their own axes, and need no guessing. Each of those is a record in `_FORMATS`, and is
read by its own library. Others, R's and JSON, hold lists and dictionaries. `COUNTS` turns these
into DataFrames, which then pass the checks of any table.
"""

import io
import re
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._checks import count_array
from mcbhatta._errors import InputError, listing, require
from mcbhatta.adapter.labels.count_containers import as_labelled
from mcbhatta.io.counts.array import check_cells
from mcbhatta.io.objects import Content, as_frame, joined_path, named_items
from mcbhatta.io.packed import (
    MAX_UNPACKED_BYTES,
    check_size,
    inner_suffix,
    on_disk,
    read_by_library,
    read_bytes,
)
from mcbhatta.io.text import read_text, zip_names

# The attr that marks a table that does not say which way round it is.
UNDECIDED = "undecided"

# The coord that holds the type of each feature, until one type is chosen.
_FEATURE_TYPE = "mcbhatta_feature_type"

# A file, or QIIME's metadata, declares its format within this many bytes.
_PROBED_BYTES = 2000

# A JSON dictionary that has BIOM's value under the key "format".
_BIOM_JSON = re.compile(rb'\s*\{.*"format"\s*:\s*"Biological Observation Matrix', re.DOTALL)

# Where a QIIME 2 archive keeps its table, under a folder of any name.
_QIIME_TABLE = "/data/feature-table.biom"

# A declared type other than FeatureTable[Frequency]. The group is the word in the brackets.
_QIIME_OTHER_TYPE = re.compile(rb"type: FeatureTable\[(?!Frequency)(\w+)")

# The word "integer" in the first line, in any letter case. The group is what stands before it.
_DECLARED_INTEGER = re.compile(rb"(?i)\A(.* )integer")


# Formats that declare their axes


class _Format(NamedTuple):
    """How to recognise and read one kind of container."""

    title: str
    applies: Callable[[Path, bytes], bool]
    """Says from the path and the first bytes whether a file is of this kind."""
    read: Callable[[Path], Any]
    """Returns the counts in any form that `as_labelled` takes."""
    remedy: str = "Pass the table as it was before it was normalised."
    """What to do if its values are not counts."""


def _hdf5_holds(path: Path, start: bytes, *names: str) -> bool:
    """Return whether a file with these first bytes is HDF5, and has all these members."""
    if not start.startswith(b"\x89HDF"):
        return False
    import h5py

    try:
        with on_disk(path) as file, h5py.File(file) as root:
            return all(name in root for name in names)
    except OSError:
        return False


def _is_anndata(path: Path, start: bytes) -> bool:
    return inner_suffix(path) == ".h5ad"


def _read_anndata(path: Path) -> Any:
    anndata = require("anndata", "anndata", "Reading an AnnData file")
    with on_disk(path) as file:
        return anndata.read_h5ad(file)


def _is_biom(path: Path, start: bytes) -> bool:
    if inner_suffix(path) == ".biom" or _BIOM_JSON.match(start):
        return True
    return _hdf5_holds(path, start, "observation/matrix", "sample/ids")


def _read_biom(path: Path) -> Any:
    biom = require("biom", "biom", "Reading a BIOM file", "biom-format")
    with on_disk(path) as file:
        return biom.load_table(str(file))


def _is_qiime(path: Path, start: bytes) -> bool:
    return any(name.endswith(_QIIME_TABLE) for name in zip_names(path))


def _read_qiime(path: Path) -> Any:
    """Return the BIOM table in a QIIME 2 archive, unless it is declared to hold no counts."""
    with on_disk(path) as file, zipfile.ZipFile(file) as archive:
        table_member = next(
            member for member in archive.infolist() if member.filename.endswith(_QIIME_TABLE)
        )
        metadata_name = table_member.filename.replace(_QIIME_TABLE, "/metadata.yaml")
        if metadata_name in archive.namelist():
            metadata = archive.open(metadata_name).read(_PROBED_BYTES)
            if other_type := _QIIME_OTHER_TYPE.search(metadata):
                raise InputError(
                    f"{path} is declared to hold {other_type[1].decode()} values, not counts. "
                    "Pass the FeatureTable[Frequency] that it was made from."
                )
        # zipfile reads no more than a member declares.
        size = table_member.file_size
        check_size(path, size, MAX_UNPACKED_BYTES, "Keep fewer samples or features.")
        with tempfile.TemporaryDirectory() as folder:
            return _read_biom(Path(archive.extract(table_member, folder)))


def _by_barcode(
    matrix: Any, barcodes: Sequence[str], features: Sequence[str], feature_types: Sequence[str]
) -> xr.DataArray:
    """Return 10x's matrix, ``(feature, barcode)``, as a labelled ``(barcode, feature)``."""
    frame = pd.DataFrame(
        as_labelled(matrix.T),
        index=pd.Index(barcodes, name="barcode"),
        columns=pd.Index(features, name="feature"),
    )
    counts = as_labelled(frame)
    if len(set(feature_types)) > 1:
        return counts.assign_coords({_FEATURE_TYPE: ("feature", feature_types)})
    return counts


def _is_ten_x(path: Path, start: bytes) -> bool:
    return _hdf5_holds(path, start, "matrix/barcodes", "matrix/features/id")


def _read_ten_x(path: Path) -> xr.DataArray:
    """Return the counts in an HDF5 file of 10x Genomics, ``(barcode, feature)``."""
    import h5py
    from scipy.sparse import csc_array

    def strings(group: Any, name: str) -> Sequence[str]:
        return group[name].asstr()[:].tolist() if name in group else ()

    with on_disk(path) as file, h5py.File(file) as root:
        stored = root["matrix"]
        check_cells(path, *map(int, stored["shape"]))
        parts = tuple(stored[name][:] for name in ("data", "indices", "indptr"))
        return _by_barcode(
            csc_array(parts, tuple(stored["shape"])),
            barcodes=strings(stored, "barcodes"),
            features=strings(stored, "features/id"),
            feature_types=strings(stored, "features/feature_type"),
        )


def _rows_beside(path: Path, *stems: str) -> list[list[str]]:
    """Return the rows of a file such as ``barcodes.tsv`` beside a matrix, or none without one."""
    prefix, matrix_name, _ = path.name.partition("matrix.mtx")
    if not matrix_name:
        return []
    # The matrix's own prefix, one of the stems, and ".tsv" or ".tsv.gz".
    pattern = re.compile(rf"{re.escape(prefix)}({'|'.join(stems)})\.tsv(\.gz)?")
    for file in sorted(path.parent.iterdir()):
        if pattern.fullmatch(file.name):
            text, _notes = read_text(file, encoding=None)
            return [line.split("\t") for line in text.splitlines() if line]
    return []


def _is_matrix_market(path: Path, start: bytes) -> bool:
    return start.startswith(b"%%MatrixMarket")


def _read_matrix_market(path: Path) -> xr.DataArray:
    """Return the counts as ``(barcode, feature)`` beside 10x's lists, and else as they stand."""
    from scipy.io import mminfo, mmread

    # Of an integer written as 1e+05, SciPy would read only the 1.
    content = _DECLARED_INTEGER.sub(rb"\1real", read_bytes(path), count=1)
    row_count, column_count, *_ = mminfo(io.BytesIO(content))
    check_cells(path, row_count, column_count)
    matrix = mmread(io.BytesIO(content))

    shape = (row_count, column_count)
    barcodes = _rows_beside(path, "barcodes")
    features = _rows_beside(path, "features", "genes")
    if (len(features), len(barcodes)) == shape:
        # A feature's row holds its id, its name and, in newer files, its type.
        return _by_barcode(
            matrix,
            barcodes=[row[0] for row in barcodes],
            features=[row[0] for row in features],
            feature_types=[row[2] if len(row) > 2 else "" for row in features],
        )
    if barcodes and features and (len(barcodes), len(features)) != shape:
        raise InputError(
            f"{path} is {row_count:,} × {column_count:,}, but {len(features):,} features and "
            f"{len(barcodes):,} barcodes lie beside it. Correct those files, or move them away."
        )
    coords = {"group": np.arange(row_count) + 1, "category": np.arange(column_count) + 1}
    return xr.DataArray(as_labelled(matrix), coords, list(coords), attrs={UNDECIDED: 1})


_FORMATS = (
    _Format(
        title="AnnData file",
        applies=_is_anndata,
        read=_read_anndata,
        remedy="If the counts are in a layer, pass data.to_df('counts') to mb.fit.",
    ),
    _Format(title="BIOM file", applies=_is_biom, read=_read_biom),
    _Format(title="QIIME 2 feature table", applies=_is_qiime, read=_read_qiime),
    _Format(title="10x Genomics matrix", applies=_is_ten_x, read=_read_ten_x),
    _Format(title="Matrix Market file", applies=_is_matrix_market, read=_read_matrix_market),
)


def _of_one_type(path: Path, counts: xr.DataArray, chosen: str | None) -> tuple[xr.DataArray, str]:
    """Return the counts of one type of feature, and a note on the choice for the reading.

    Genes and antibodies are counted by different assays, and do not make one vector.
    """
    type_of_feature = counts[_FEATURE_TYPE].values
    types = list(dict.fromkeys(type_of_feature.tolist()))
    if not chosen:
        chosen = "Gene Expression" if "Gene Expression" in types else types[0]
    if chosen not in types:
        raise InputError(
            f"{path} has no features of type {chosen!r}. Choose from {listing(types)}."
        )
    others = listing(other for other in types if other != chosen)
    note = f"; only the features of type {chosen!r}, and not {others}, which sheet= (--sheet) picks"
    return counts.isel(feature=type_of_feature == chosen).drop_vars(_FEATURE_TYPE), note


def read_container(path: Path, options: Mapping[str, Any]) -> xr.DataArray | None:
    """Return the counts of a file that declares its axes, or None for any other kind of file.

    The counts are ``(group, category)``, and may have the attr `UNDECIDED`. `options` are those for
    tables. They must be unset, except that ``sheet`` may choose among types of feature.
    """
    start = read_bytes(path, _PROBED_BYTES)
    container = next((candidate for candidate in _FORMATS if candidate.applies(path, start)), None)
    if container is None:
        return None
    title = container.title
    with read_by_library(path, title), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        counts = as_labelled(container.read(path))

    note = ""
    has_several_types = _FEATURE_TYPE in counts.coords
    if has_several_types:
        counts, note = _of_one_type(path, counts, options["sheet"])
    given = [name for name, value in options.items() if value not in (None, False)]
    only_chooses_type = has_several_types and given == ["sheet"]
    if given and not only_chooses_type:
        raise InputError(f"The {title} {path} has no use for {listing(given)}. Drop it.")

    try:
        counts = counts.copy(data=count_array(counts, "counts"))
    except InputError as error:
        raise InputError(f"{path}: {error} {container.remedy}") from None
    article = "an" if title.startswith("A") else "a"
    reading = f"{article} {title}: {len(counts):,} group(s) by {counts.shape[1]:,} categories"
    return counts.rename("counts").assign_attrs(read_as=reading + note)


# Lists and dictionaries, from R or JSON


def _as_record(part: Any) -> dict[Any, Any] | None:
    """Return a dictionary of single values, or one of R's named vectors as such, or else None."""
    if np.ndim(part) == 1 and hasattr(part, "dims"):
        part = dict(part.to_series())
    if isinstance(part, dict) and not any(map(np.ndim, part.values())):
        return part
    return None


def _frame_of_records(parts: dict[Any, Any], *, are_named: bool) -> pd.DataFrame | None:
    """Return the table of parts that are all records, in which a missing key counts as zero.

    Each is a row. But if they have names and one is all text, they are columns, as pandas writes.
    """
    records = []
    for part in parts.values():
        record = _as_record(part)
        if record is None:
            return None
        records.append(record)
    headings = list(dict.fromkeys(key for record in records for key in record))
    check_cells("The dictionary", len(records), len(headings))
    rows = [[record.get(key, 0) for key in headings] for record in records]
    frame = pd.DataFrame(rows, index=list(parts), columns=headings)
    if are_named and any(set(map(type, row)) == {str} for row in rows):
        return frame.T.reset_index(drop=True)
    return frame


def _counts_frame(item: Any) -> pd.DataFrame | None:
    """Return the table of counts that an object from R or JSON is as a whole, if it is one."""
    if isinstance(item, xr.DataArray) and item.ndim > 2:
        # R's table of several factors becomes a long table.
        return item.to_series().reset_index(name="count")
    if not isinstance(item, list | dict) or not item:
        return as_frame(item)

    parts = item if isinstance(item, dict) else dict(enumerate(item, 1))
    if all(map(np.isscalar, parts.values())):
        return pd.DataFrame([parts])
    if all(isinstance(part, list) for part in parts.values()):
        lengths = set(map(len, parts.values()))
        return pd.DataFrame(parts) if len(lengths) == 1 else None
    return _frame_of_records(parts, are_named=isinstance(item, dict))


def _count_tables(item: Any) -> dict[str, pd.DataFrame]:
    """Return the matrices, data frames and named vectors inside an object, by their paths."""
    if not isinstance(item, list | dict):
        frame = _counts_frame(item)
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
        are_counts = bool((numbers == np.abs(np.floor(numbers))).all())
        return are_counts, numbers.size

    return {path: tables[path] for path in sorted(tables, key=rank, reverse=True)}


COUNTS = Content(
    reader="read_counts", to_frame=_counts_frame, tables_within=_likeliest_counts_first
)
