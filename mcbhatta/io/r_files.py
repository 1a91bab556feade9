"""R's .rds and .RData, read by the package rdata, as DataFrames."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._errors import InputError, listing, require
from mcbhatta.io.packed import MAX_TEXT_BYTES, checked_size, read_bytes

_START = re.compile(rb"(RD[XA][23]\n)?(X\n\x00\x00\x00[\x02\x03]|A\n[23]\n\d{6}\n)")


def is_r_file(path: Path) -> bool:
    return bool(_START.match(read_bytes(path, 20)))


def _frame(item: Any) -> pd.DataFrame | None:
    """Of a data frame, a matrix, a named vector or an mcmc.list."""
    if isinstance(item, list | dict) and item:
        chains = [_frame(part) for part in (item.values() if isinstance(item, dict) else item)]
        found = [chain for chain in chains if chain is not None]
        if len(found) < len(chains) or len({tuple(chain.columns) for chain in found}) > 1:
            return None
        return pd.concat(dict(enumerate(found, 1)), names=["chain", None]).reset_index("chain")
    if isinstance(item, np.ndarray) and item.ndim == 2:
        item = xr.DataArray(item)
    if isinstance(item, xr.DataArray) and item.ndim in (1, 2):
        named = item.dims[-1] in item.indexes
        item = pd.DataFrame(item.to_pandas()).T if item.ndim == 1 else item.to_pandas()
        # As R names the columns of a matrix that has none.
        item = item if named else item.rename(columns=lambda i: f"V{i + 1}")
        return item.rename_axis(index=None, columns=None)
    return item if isinstance(item, pd.DataFrame) else None


def read_r_file(path: Path, name: str | None) -> tuple[pd.DataFrame, str]:
    """The table, and what it was. `name` picks one of several objects."""
    rdata = require("rdata", "r", "Reading an R file")
    checked_size(path, MAX_TEXT_BYTES, "Save the table alone.")
    content = read_bytes(path)
    several = content.startswith(b"RD")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parsed = rdata.parser.parse_data(content, extension=".rda" if several else ".rds")
            objects = rdata.conversion.convert(parsed)
    except Exception as error:  # the library raises many unrelated types
        raise InputError(
            f"{path} is not readable as an R file ({str(error)[:120] or type(error).__name__}). "
            "In R, export its table with write.csv(x, 'table.csv')."
        ) from None
    frames = {
        str(key): _frame(part) for key, part in (objects if several else {"": objects}).items()
    }
    tables = {key: frame for key, frame in frames.items() if frame is not None}
    if not tables:
        raise InputError(
            f"{path} holds no matrix, data frame or mcmc.list. In R, export what you need with "
            "write.csv(as.matrix(x), 'table.csv')."
        )
    if (name is None and len(tables) > 1) or (name is not None and name not in tables):
        raise InputError(
            f"{path} holds the tables {listing(tables)}. Name one with sheet= (--sheet)."
            if several
            else f"{path} holds a single object. Leave out sheet."
        )
    name = name or next(iter(tables))
    return tables[name], f"the R object {name!r}" if several else "an R object"
