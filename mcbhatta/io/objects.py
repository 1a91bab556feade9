"""Files that hold a table as an object and not as text: R's, JSON and Parquet."""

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
from mcbhatta.io.text import parse_json, read_text

JSON_OBJECT = "JSON"
_R = re.compile(rb"(RD[XA][23]\n)?(X\n\x00\x00\x00[\x02\x03]|A\n[23]\n\d{6}\n)")
_JSON = re.compile(rb'(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?\s*(\{\s*"[^"\n]*"\s*:|\[\s*\{)')
_FITS = ("brmsfit", "stanreg", "stanfit", "CmdStanFit", "CmdStanMCMC")

# A fit from R can hold dozens of arrays, and the likeliest come first.
_MOST_LISTED = 8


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


def _part_repeated_names(node: Any, convert: Callable[[Any], Any]) -> None:
    """rdata would keep only the last. Spaces tell them apart, until the headings are trimmed."""
    if node.info.type.name == "LIST" and node.tag and convert(node.tag) == "names":
        seen = Counter[bytes]()
        for name in node.value[0].value if node.value[0].info.type.name == "STR" else ():
            seen[text := name.value or b""] += 1
            name.value = text + b" " * (seen[text] - 1)
    inner = node.value if node.info.type.name in ("LIST", "VEC") else ()
    for part in filter(None, [node.attributes, *inner]):
        _part_repeated_names(part, convert)


def _r_objects(path: Path, content: bytes, several: bool, remedy: str) -> dict[str, Any]:
    rdata = require("rdata", "r", "Reading an R file")

    def times(unit: Any) -> Callable[..., Any]:
        return lambda values, _: pd.to_datetime(np.ma.filled(values * 1.0, np.nan), unit=unit)

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": times("D"), "POSIXct": times("s")}
    classes["mcmc.list"] = lambda chains, _: (
        list(chains.values()) if hasattr(chains, "values") else chains
    )
    classes |= dict.fromkeys(_FITS, lambda *_: None)
    with read_by_library(path, "R table", remedy), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parsed = rdata.parser.parse_data(content, extension=".rda" if several else ".rds")
        _part_repeated_names(parsed.object, rdata.conversion.convert)
        objects = rdata.conversion.convert(parsed, classes)
    return {str(key): item for key, item in objects.items()} if several else {"": objects}


def _holds_matrices(item: Any) -> bool:
    parts = item.values() if isinstance(item, dict) else item if isinstance(item, list) else [item]
    return all(as_frame(part) is not None for part in parts)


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
    several = content.startswith(b"RD")
    fit_class = next((kind for kind in _FITS if kind.encode() in content), None)
    remedy = _export_remedy(fit_class)
    objects = _r_objects(path, content, several, remedy)
    tables = _whole_tables(objects, name, wanted)
    if name is None and len(tables) == 1:
        name = next(iter(tables))
    if name in tables:
        return tables[name], f"the R object {name!r}" if several else "an R object"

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
    if not several:
        raise InputError(f"{path} holds a single object. Leave out sheet.")
    raise InputError(f"{path} holds the tables {listing(tables)}. Name one with sheet= (--sheet).")


def _parquet(path: Path) -> pd.DataFrame:
    require("pyarrow", "parquet", "Reading a Parquet file")
    from pyarrow import parquet

    with read_by_library(path, "Parquet file"), on_disk(path) as file:
        layout = parquet.read_metadata(file)
        size = 8 * layout.num_rows * layout.num_columns
        check_size(path, size, MAX_UNPACKED_BYTES, "Split it, or save it as netCDF.")
        return pd.read_parquet(file)


def read_object(
    path: Path, name: str | None, encoding: str | None, wanted: Content
) -> tuple[pd.DataFrame, str] | None:
    """Return the table and what it was, or None for another kind of file. `name` is for R's."""
    start = read_bytes(path, 2000)
    if _R.match(start):
        return _r_table(path, name, wanted)
    if re.match(rb"PAR1[\x00-\x1f]", start):
        return _parquet(path), "Parquet"
    # Without its zero bytes, UTF-16 starts as ASCII does.
    if not _JSON.match(start.replace(b"\0", b"")):
        return None
    frame = wanted.to_frame(parse_json(path, read_text(path, encoding)[0]))
    if frame is None:
        raise InputError(
            f'{path} is JSON, but no dictionary of one table. Write counts as {{"a": 3, "b": 5}}, '
            'or one such for each group, and draws as {"p[1]": [0.2, 0.3], "p[2]": [0.8, 0.7]}.'
        )
    return frame, JSON_OBJECT


def as_frame(item: Any) -> pd.DataFrame | None:
    """Of a data frame, a matrix or a named vector."""
    if isinstance(item, np.ndarray) and item.ndim == 2:
        item = xr.DataArray(item)
    if not isinstance(item, xr.DataArray) or item.ndim > 2:
        return item if isinstance(item, pd.DataFrame) else None
    frame = pd.DataFrame(item.to_pandas()).T if item.ndim == 1 else item.to_pandas()
    # As R names the columns of a matrix that has none.
    frame = frame if item.dims[-1] in item.indexes else frame.rename(columns=lambda i: f"V{i + 1}")
    return frame.rename_axis(index=None, columns=None)
