"""Draws in lists, dicts and arrays, as from R, JSON and NumPy, as one table."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta.adapter.read.frames.headings import holds_vectors
from mcbhatta.io.objects import Content, as_frame, joined_path, named_items

_CHAIN_NAME = re.compile(r"(chain\W?_?)?\d+", re.IGNORECASE)


def _columns(name: str, values: Any) -> pd.DataFrame | None:
    """Of an array whose first axis runs over draws. Axes without labels count from one."""
    if isinstance(values, pd.DataFrame):
        values = xr.DataArray(values.set_axis(values.columns.map(str), axis=1))
    try:
        array = xr.DataArray(values).astype(float)
    except (TypeError, ValueError):
        return None
    axes = [array.indexes.get(dim, range(1, array.sizes[dim] + 1)) for dim in array.dims[1:]]
    entries = pd.MultiIndex.from_product(axes) if axes else [()]
    names = [name + f"[{','.join(map(str, entry))}]" * bool(entry) for entry in entries]
    return pd.DataFrame(array.values.reshape(len(array), -1), columns=names) if array.ndim else None


def _holds_chains(item: list[Any] | dict[Any, Any]) -> bool:
    """Return whether a list's items are chains, as they are unless they have other names."""
    return isinstance(item, list) or all(map(_CHAIN_NAME.fullmatch, item))


def _joined_chains(chains: list[pd.DataFrame | None]) -> pd.DataFrame | None:
    """Return one table with a column ``chain``, or None unless all have the same columns."""
    frames = [chain for chain in chains if chain is not None]
    if len(frames) < len(chains) or len({tuple(frame.columns) for frame in frames}) != 1:
        return None
    joined = pd.concat(dict(enumerate(frames, 1)), names=["chain", None])
    return joined.reset_index("chain", drop="chain" in joined).reset_index(drop=True)


def _joined_variables(variables: dict[Any, Any]) -> pd.DataFrame | None:
    """Return the variables side by side, or None unless all are arrays of one length."""
    parts = [_columns(str(name), values) for name, values in variables.items()]
    frames = [part for part in parts if part is not None]
    if len(frames) < len(parts) or len({len(frame) for frame in frames}) != 1:
        return None
    return pd.concat(frames, axis=1)


def draws_frame(item: Any) -> pd.DataFrame | None:
    """Return the table of draws that an object is as a whole, or None.

    A list holds chains. Named items are variables, unless they are named like chains.
    """
    if isinstance(item, dict) and not _holds_chains(item):
        return _joined_variables(item)
    if isinstance(item, list | dict):
        parts = list(named_items(item).values())
        if all(isinstance(row, dict) and all(map(np.isscalar, row.values())) for row in parts):
            return pd.DataFrame(parts) if parts else None
        return _joined_chains([draws_frame(part) for part in parts])
    if np.ndim(item) == 3 and str(getattr(item, "dims", "..")[1]).startswith("chain"):
        return draws_frame([item[:, chain] for chain in range(item.shape[1])])
    frame = as_frame(item) if np.ndim(item) < 3 else _columns("p", item)
    return None if frame is None else frame.reset_index(drop=True)


def _with_series(frame: pd.DataFrame, neighbours: dict[str, Any]) -> pd.DataFrame:
    """Return the table with each neighbour that has one value for each draw, as weights have."""
    series = {
        name: np.asarray(values)
        for name, values in neighbours.items()
        if getattr(values, "shape", None) == (len(frame),) and name not in frame
    }
    return pd.concat([frame, pd.DataFrame(series, frame.index)], axis=1)


def _draws_tables(item: Any) -> dict[str, pd.DataFrame]:
    """Return the arrays inside an object by their paths, which pass over lists of chains."""
    if not isinstance(item, list | dict):
        frame = draws_frame(item) if getattr(item, "ndim", 0) > 1 else None
        return {} if frame is None or frame.empty else {"": frame}
    parts = named_items(item)
    tables_of_part = {name: _draws_tables(part) for name, part in parts.items()}

    tables = {}
    for name, inner_tables in tables_of_part.items():
        for path, frame in inner_tables.items():
            if _holds_chains(item) and path in tables:
                continue
            chains = [chain_tables.get(path) for chain_tables in tables_of_part.values()]
            joined = _joined_chains(chains) if _holds_chains(item) else None
            if joined is None:
                tables[joined_path(name, path)] = _with_series(frame, parts)
            else:
                tables[path] = joined
    return tables


def _holds_probabilities(frame: pd.DataFrame) -> bool:
    """Return whether a table's columns with values in [0, 1] could be whole vectors."""
    numbers = frame.drop(columns="chain", errors="ignore").select_dtypes("number")
    columns = numbers.to_numpy(float, na_value=np.nan).T
    return holds_vectors([column for column in columns if 0 <= column.min() <= column.max() <= 1])


def _likeliest_draws_first(item: Any) -> dict[str, pd.DataFrame]:
    """Return the arrays inside an object, starting with the longest that holds probabilities."""
    tables = _draws_tables(item)

    def rank(path: str) -> tuple[bool, int]:
        return _holds_probabilities(tables[path]), len(tables[path])

    return {path: tables[path] for path in sorted(tables, key=rank, reverse=True)}


DRAWS = Content("load", draws_frame, _likeliest_draws_first)
