"""Draws in lists, dicts and arrays, as from R, JSON and NumPy, as one table.

`draws_frame` reads an object that is draws as a whole. A fitted model of R's holds much else, so
`_likeliest_draws_first` lists every table of draws inside an object. `io/objects.py` is given both,
as `DRAWS`.
"""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta.adapter.read.frames.headings import holds_vectors
from mcbhatta.io.objects import Content, as_frame, joined_path, named_items

_CHAIN_NAME = re.compile(r"(chain\W?_?)?\d+", re.IGNORECASE)


# An object that is draws as a whole


def _entry_headings(name: str, array: xr.DataArray) -> list[str]:
    """Return a heading for each entry of an array ``(draw, ...)``. Bare axes count from one."""
    axes = [array.indexes.get(dim, range(1, array.sizes[dim] + 1)) for dim in array.dims[1:]]
    if not axes:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in pd.MultiIndex.from_product(axes)]


def _variable_frame(name: str, values: Any) -> pd.DataFrame | None:
    """Return an array ``(draw, ...)`` with a column for each entry, or None if it is no array."""
    if isinstance(values, pd.DataFrame):
        values = xr.DataArray(values.set_axis(values.columns.map(str), axis=1))
    try:
        array = xr.DataArray(values).astype(float)
    except (TypeError, ValueError):
        return None
    if not array.ndim:
        return None
    return pd.DataFrame(array.values.reshape(len(array), -1), columns=_entry_headings(name, array))


def _holds_chains(container: list[Any] | dict[Any, Any]) -> bool:
    """Return whether a container's items are chains, as they are unless they have other names."""
    if isinstance(container, list):
        return True
    return all(_CHAIN_NAME.fullmatch(name) for name in container)


def _joined_chains(chains: list[pd.DataFrame | None]) -> pd.DataFrame | None:
    """Return one table with a column ``chain``, or None unless all have the same columns."""
    frames = [chain for chain in chains if chain is not None]
    if len(frames) < len(chains) or len({tuple(frame.columns) for frame in frames}) != 1:
        return None
    joined = pd.concat(dict(enumerate(frames, 1)), names=["chain", None])
    numbers_its_chains = "chain" in joined
    return joined.reset_index("chain", drop=numbers_its_chains).reset_index(drop=True)


def _joined_variables(variables: dict[Any, Any]) -> pd.DataFrame | None:
    """Return the variables side by side, or None unless all are arrays of one length."""
    parts = [_variable_frame(str(name), values) for name, values in variables.items()]
    frames = [part for part in parts if part is not None]
    if len(frames) < len(parts) or len({len(frame) for frame in frames}) != 1:
        return None
    return pd.concat(frames, axis=1)


def _is_row(item: Any) -> bool:
    """Return whether an item is one draw, as a dict of single values."""
    return isinstance(item, dict) and all(np.isscalar(value) for value in item.values())


def _has_chains_second(array: Any) -> bool:
    """Return whether an array is labelled as ``(draw, chain, parameter)``, as Stan's are in R."""
    return np.ndim(array) == 3 and hasattr(array, "dims") and str(array.dims[1]).startswith("chain")


def draws_frame(item: Any) -> pd.DataFrame | None:
    """Return the table of draws that an object is as a whole, or None.

    A list holds chains or rows. Named items are variables, unless they are named like chains.
    """
    if isinstance(item, dict) and not _holds_chains(item):
        return _joined_variables(item)
    if isinstance(item, list | dict):
        parts = list(named_items(item).values())
        if not parts:
            return None
        if all(_is_row(part) for part in parts):
            return pd.DataFrame(parts)
        return _joined_chains([draws_frame(part) for part in parts])
    if _has_chains_second(item):
        return draws_frame([item[:, chain] for chain in range(item.shape[1])])

    frame = as_frame(item) if np.ndim(item) < 3 else _variable_frame("p", item)
    if frame is None:
        return None
    return frame.reset_index(drop=True)


# The draws inside a larger object


def _with_series(frame: pd.DataFrame, neighbours: dict[str, Any]) -> pd.DataFrame:
    """Return the table with each neighbour that has one value for each draw, as weights have."""
    series = {
        name: np.asarray(values)
        for name, values in neighbours.items()
        if getattr(values, "shape", None) == (len(frame),) and name not in frame
    }
    return pd.concat([frame, pd.DataFrame(series, frame.index)], axis=1)


def _table_of_array(item: Any) -> dict[str, pd.DataFrame]:
    """Return an array of two or more axes as a table with an empty path, and else nothing."""
    if getattr(item, "ndim", 0) < 2:
        return {}
    frame = draws_frame(item)
    if frame is None or frame.empty:
        return {}
    return {"": frame}


def _draws_tables(item: Any) -> dict[str, pd.DataFrame]:
    """Return the arrays inside an object by their paths, which pass over lists of chains."""
    if not isinstance(item, list | dict):
        return _table_of_array(item)
    parts = named_items(item)
    tables_of_parts = {name: _draws_tables(part) for name, part in parts.items()}

    tables = {}
    for name, inner_tables in tables_of_parts.items():
        for path, frame in inner_tables.items():
            joined = None
            if _holds_chains(item):
                if path in tables:
                    # It was joined when the first chain was seen.
                    continue
                joined = _joined_chains([chain.get(path) for chain in tables_of_parts.values()])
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
"""How `load` finds its table in an object."""
