"""Files that hold a table as an object and not as text: R's, JSON and Parquet."""

import re
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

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

ToFrame = Callable[[Any], pd.DataFrame | None]
"""Makes a table of nested lists, dicts and arrays, if they hold one."""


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


def _r_table(path: Path, name: str | None, to_frame: ToFrame) -> tuple[pd.DataFrame, str]:
    content = read_bytes(path)
    several = content.startswith(b"RD")
    remedy = "In R, export what you need with write.csv(as.matrix(x), 'table.csv')"
    if fit := next((kind for kind in _FITS if kind.encode() in content), None):
        draws = "x$draws()" if fit.startswith("Cmd") else "as.array(x)"
        remedy = (
            f"It holds a fitted model of the class {fit!r}. In R, export the draws of that object "
            f"with write.csv(posterior::as_draws_df({draws}), 'draws.csv')"
        )
    objects = _r_objects(path, content, several, remedy)
    frames = {key: to_frame(item) for key, item in objects.items()}
    tables = {key: frame for key, frame in frames.items() if frame is not None}
    if name is None:
        # A workspace often has lists of data or settings beside its one table.
        tables = {key: it for key, it in tables.items() if _holds_matrices(objects[key])} or tables
    if not tables:
        raise InputError(f"{path} holds no matrix, data frame or mcmc.list. {remedy}")
    if (name is None and len(tables) > 1) or (name is not None and name not in tables):
        raise InputError(
            f"{path} holds the tables {listing(tables)}. Name one with sheet= (--sheet)."
            if several
            else f"{path} holds a single object. Leave out sheet."
        )
    name = name or next(iter(tables))
    return tables[name], f"the R object {name!r}" if several else "an R object"


def _parquet(path: Path) -> pd.DataFrame:
    require("pyarrow", "parquet", "Reading a Parquet file")
    from pyarrow import parquet

    with read_by_library(path, "Parquet file"), on_disk(path) as file:
        layout = parquet.read_metadata(file)
        size = 8 * layout.num_rows * layout.num_columns
        check_size(path, size, MAX_UNPACKED_BYTES, "Split it, or save it as netCDF.")
        return pd.read_parquet(file)


def read_object(
    path: Path, name: str | None, encoding: str | None, to_frame: ToFrame
) -> tuple[pd.DataFrame, str] | None:
    """The table and what it was, or None for any other kind of file. `name` picks an R object."""
    start = read_bytes(path, 2000)
    if _R.match(start):
        return _r_table(path, name, to_frame)
    if re.match(rb"PAR1[\x00-\x1f]", start):
        return _parquet(path), "Parquet"
    # Without its zero bytes, UTF-16 starts as ASCII does.
    if not _JSON.match(start.replace(b"\0", b"")):
        return None
    frame = to_frame(parse_json(path, read_text(path, encoding)[0]))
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
