"""Files that hold a table as an object and not as text: R's, JSON and Parquet.

Each becomes a DataFrame. An R file or a JSON file may nest lists in any way, and what counts as a
table there differs between draws and counts, so each reader brings its own rules as a `Content`.
"""

import re
import shlex
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._errors import InputError, listing, require
from mcbhatta.io.packed import (
    MAX_UNPACKED_BYTES,
    check_size,
    on_disk,
    read_by_library,
    read_bytes,
)
from mcbhatta.io.text import PARQUET_SIGNATURE, parse_json, read_text

JSON_OBJECT = "JSON"

# This many bytes are enough to reach the first key of a JSON file, even in UTF-16.
_PROBED_BYTES = 2000

_R_START = re.compile(
    rb"(RD[XA][23]\n)?"  # A workspace (.RData) has this line, and a single object (.rds) does not.
    rb"(X\n\x00\x00\x00[\x02\x03]"  # Version 2 or 3, in binary,
    rb"|A\n[23]\n\d{6}\n)"  # or in ASCII, followed by the version of R.
)
_JSON_START = re.compile(
    rb"(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?\s*"  # Any byte-order mark.
    rb'(\{\s*"[^"\n]*"\s*:'  # A dictionary with its first key,
    rb"|\[\s*\{)"  # or a list of dictionaries.
)

# R's classes of fitted models, whose draws must be exported in R.
_FIT_CLASSES = ("brmsfit", "stanreg", "stanfit", "CmdStanFit", "CmdStanMCMC")

# A fit from R can hold dozens of arrays, and the likeliest come first.
_MOST_LISTED = 8

# A Parquet file is compressed, so its size in memory is reckoned as one float64 for each cell.
_BYTES_PER_CELL = 8


class Content(NamedTuple):
    """How a reader finds its kind of table in nested lists, dicts and arrays."""

    reader: str
    """The name of the public function."""
    to_frame: Callable[[Any], pd.DataFrame | None]
    """Returns the table that an object is as a whole, if it is one."""
    tables_within: Callable[[Any], dict[str, pd.DataFrame]]
    """Returns the tables inside an object by their paths, such as ``fit/p``, likeliest first."""


def named_items(item: list[Any] | dict[Any, Any]) -> dict[str, Any]:
    """Return the items of an R list by their names, or else by their positions from one."""
    pairs = item.items() if isinstance(item, dict) else enumerate(item, 1)
    return {str(name): part for name, part in pairs}


def joined_path(name: str, inner_path: str) -> str:
    """Return the path of a table inside the item `name`. That of the item itself is empty."""
    return "/".join(filter(None, [name, inner_path]))


def as_frame(item: Any) -> pd.DataFrame | None:
    """Return a data frame, a matrix or a named vector as a DataFrame, and None for all else."""
    if isinstance(item, pd.DataFrame):
        return item
    if isinstance(item, np.ndarray) and item.ndim == 2:
        item = xr.DataArray(item)
    if not isinstance(item, xr.DataArray) or item.ndim > 2:
        return None
    frame = item.to_pandas()
    if item.ndim == 1:
        frame = pd.DataFrame(frame).T
    if item.dims[-1] not in item.indexes:
        # R gives these names to the columns of a matrix that has none.
        frame = frame.rename(columns=lambda position: f"V{position + 1}")
    return frame.rename_axis(index=None, columns=None)


def _pad_repeats(names: Any) -> None:
    """Add one more space to each repeat of a name, in rdata's node for a vector of names."""
    if names.info.type.name != "STR":
        return
    times_seen = Counter[bytes]()
    for name in names.value:
        text = name.value or b""
        name.value = text + b" " * times_seen[text]
        times_seen[text] += 1


def _keep_repeated_names(node: Any, convert: Callable[[Any], Any]) -> None:
    """Make all names differ under a node of a parsed R file, in place.

    Of items with the same name, rdata would keep only the last. Spaces tell them apart until the
    headings are trimmed, and the repeat is then refused as in any table.
    """
    node_type = node.info.type.name
    if node_type == "LIST" and node.tag and convert(node.tag) == "names":
        _pad_repeats(node.value[0])
    children = [node.attributes]
    if node_type in ("LIST", "VEC"):
        children.extend(node.value)
    for child in filter(None, children):
        _keep_repeated_names(child, convert)


def _r_constructors(rdata: Any) -> dict[str, Callable[..., Any]]:
    """Return the function that converts each of R's classes, given its value and attributes."""

    def times_in(unit: Any) -> Callable[..., Any]:
        return lambda values, _: pd.to_datetime(np.ma.filled(values * 1.0, np.nan), unit=unit)

    def list_of_chains(chains: Any, _: Any) -> Any:
        return list(chains.values()) if hasattr(chains, "values") else chains

    return {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": times_in("D"),
        "POSIXct": times_in("s"),
        "mcmc.list": list_of_chains,
        **dict.fromkeys(_FIT_CLASSES, lambda *_: None),
    }


def _r_objects(path: Path, content: bytes, remedy: str, *, is_workspace: bool) -> dict[str, Any]:
    """Return the objects of an R file by name. The one object of an .rds has an empty name."""
    rdata = require("rdata", "r", "Reading an R file")
    constructors = _r_constructors(rdata)
    with read_by_library(path, "R table", remedy), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parsed = rdata.parser.parse_data(content, extension=".rda" if is_workspace else ".rds")
        _keep_repeated_names(parsed.object, rdata.conversion.convert)
        converted = rdata.conversion.convert(parsed, constructors)
    return named_items(converted) if is_workspace else {"": converted}


def _holds_matrices(item: Any) -> bool:
    """Return whether an object is a plain table, or a list of nothing else."""
    if isinstance(item, list | dict):
        return all(as_frame(part) is not None for part in named_items(item).values())
    return as_frame(item) is not None


def _export_remedy(fit_class: str | None) -> str:
    """Return the line of R that exports a table, or the draws of a fit of this class."""
    if fit_class is None:
        return "In R, export what you need with write.csv(as.matrix(x), 'table.csv')"
    draws = "x$draws()" if fit_class.startswith("Cmd") else "as.array(x)"
    return (
        f"It holds a fitted model of the class {fit_class!r}. In R, export the draws of that "
        f"object with write.csv(posterior::as_draws_df({draws}), 'draws.csv')"
    )


def _choice_of_tables(path: Path, tables: dict[str, pd.DataFrame], reader: str) -> str:
    """Return a message that lists the tables inside a file's lists, and a call that reads one."""
    sizes = [
        f"{name!r} ({len(table):,} rows, {table.shape[1]:,} columns)"
        for name, table in tables.items()
    ]
    listed = ", ".join(sizes[:_MOST_LISTED])
    if len(sizes) > _MOST_LISTED:
        listed += f" and {len(sizes) - _MOST_LISTED} more"
    likeliest = next(iter(tables))
    return (
        f"It holds the array(s) {listed}. Name the one to read, as in "
        f"mb.{reader}({str(path)!r}, sheet={likeliest!r}) (--sheet {shlex.quote(likeliest)})."
    )


def _whole_tables(
    objects: dict[str, Any], name: str | None, wanted: Content
) -> dict[str, pd.DataFrame]:
    """Return the objects that are tables as a whole, and among which `name` may choose."""
    frames = {key: wanted.to_frame(item) for key, item in objects.items()}
    tables = {key: frame for key, frame in frames.items() if frame is not None}
    if name is not None:
        return tables
    # A workspace often has lists of data or settings beside its one table.
    matrices = {key: table for key, table in tables.items() if _holds_matrices(objects[key])}
    return matrices or tables


def _r_table(path: Path, name: str | None, wanted: Content) -> tuple[pd.DataFrame, str]:
    """Return the table in an R file, and what it was. `name` is an object, or a path into a list.

    A list may hold data and summaries beside the draws, so no part of one is taken unasked.
    """
    content = read_bytes(path)
    is_workspace = content.startswith(b"RD")
    fit_class = next((kind for kind in _FIT_CLASSES if kind.encode() in content), None)
    remedy = _export_remedy(fit_class)
    objects = _r_objects(path, content, remedy, is_workspace=is_workspace)
    tables = _whole_tables(objects, name, wanted)
    if name is None and len(tables) == 1:
        name = next(iter(tables))
    if name in tables:
        return tables[name], f"the R object {name!r}" if is_workspace else "an R object"

    if name is not None or not tables:
        inner_tables = wanted.tables_within(objects)
        if name in inner_tables:
            return inner_tables[name], f"the R object {name!r}"
        if inner_tables.keys() - tables.keys():
            fault = "is not one table" if name is None else f"has no table {name!r}"
            message = f"{path} {fault}. {_choice_of_tables(path, inner_tables, wanted.reader)}"
            raise InputError(f"{message} {remedy}" if fit_class else message)
    if not tables:
        raise InputError(f"{path} holds no matrix, data frame or mcmc.list. {remedy}")
    if not is_workspace:
        raise InputError(f"{path} holds a single object. Leave out sheet.")
    raise InputError(f"{path} holds the tables {listing(tables)}. Name one with sheet= (--sheet).")


def _parquet_table(path: Path) -> pd.DataFrame:
    """Return the table in a Parquet file, unless it would be too large in memory."""
    require("pyarrow", "parquet", "Reading a Parquet file")
    from pyarrow import parquet

    with read_by_library(path, "Parquet file"), on_disk(path) as file:
        metadata = parquet.read_metadata(file)
        size = _BYTES_PER_CELL * metadata.num_rows * metadata.num_columns
        check_size(path, size, MAX_UNPACKED_BYTES, "Split it, or save it as netCDF.")
        return pd.read_parquet(file)


def _json_table(path: Path, encoding: str | None, wanted: Content) -> pd.DataFrame:
    """Return the table that a JSON file is as a whole."""
    # The text is not named, so that it is freed once it is parsed.
    frame = wanted.to_frame(parse_json(path, read_text(path, encoding)[0]))
    if frame is None:
        raise InputError(
            f'{path} is JSON, but no dictionary of one table. Write counts as {{"a": 3, "b": 5}}, '
            'or one such for each group, and draws as {"p[1]": [0.2, 0.3], "p[2]": [0.8, 0.7]}.'
        )
    return frame


def read_object(
    path: Path, name: str | None, encoding: str | None, wanted: Content
) -> tuple[pd.DataFrame, str] | None:
    """Return a file's table and words for what it was, or None for another kind of file.

    `name` chooses among the objects of an R file.
    """
    start = read_bytes(path, _PROBED_BYTES)
    if _R_START.match(start):
        return _r_table(path, name, wanted)
    if re.match(PARQUET_SIGNATURE, start):
        return _parquet_table(path), "Parquet"
    # Without its zero bytes, UTF-16 starts as ASCII does.
    if _JSON_START.match(start.replace(b"\0", b"")):
        return _json_table(path, encoding, wanted), JSON_OBJECT
    return None
