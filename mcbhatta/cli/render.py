"""Results as text for a terminal, as CSV and as JSON. Labels stay text in all three."""

import csv
import functools
import io
import json
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from rich.cells import cell_len

from mcbhatta.analysis.rounding import formatted

_NEGATIVE_NUMBER = re.compile(r"-\d+(\.\d+)?")


class Column(NamedTuple):
    variable: str
    heading: str
    error: str | None = None
    """The variable whose size sets the digits shown."""
    spec: str = ".6g"
    scale: float = 1


def printable(text: object) -> str:
    """Control characters, which a terminal would obey, as escapes."""
    return "".join(
        char.encode("unicode_escape").decode()
        if unicodedata.category(char) == "Cc" or "\u202a" <= char <= "\u202e"
        else char
        for char in str(text)
    )


def _columns(
    result: xr.Dataset, names: Sequence[str], rows: Any = slice(None)
) -> tuple[list[str], dict[str, list[Any]]]:
    """The dims of the first variable; and, for its entries at `rows`, their labels and values."""
    template = result[names[0]]
    dims, sizes = [str(dim) for dim in template.dims], dict(template.sizes)
    columns = {}
    for name in [*dims, *names]:
        variable = result[name].variable
        if variable.dtype.kind in "MmSU":
            # As objects, a label is stored once however many rows show it.
            text = pd.Index(variable.values.ravel()).astype(str).to_numpy(object)
            variable = xr.Variable(variable.dims, text.reshape(variable.shape))
        columns[name] = variable.set_dims(sizes).transpose(*dims).values.ravel()[rows].tolist()
    return dims, columns


def _cells(values: Mapping[str, list[Any]], column: Column) -> list[str]:
    own = values[column.variable]
    if isinstance(own[0], bool):
        return ["yes" if value else "no" for value in own]
    if column.error is None:
        return [format(value * column.scale, column.spec) for value in own]
    pairs = zip(own, values[column.error], strict=True)
    return [formatted(value * column.scale, error * column.scale) for value, error in pairs]


def as_table(result: xr.Dataset, columns: Sequence[Column], rows: Any = slice(None)) -> str:
    """`rows` are flat positions among the entries of the first column."""
    names = dict.fromkeys(
        name for column in columns for name in (column.variable, column.error) if name
    )
    dims, values = _columns(result, list(names), rows)
    padded = []
    for dim in dims:
        labels = {label: printable(label) for label in {dim, *values[dim]}}
        width = max(map(cell_len, labels.values()))
        shown = {key: text + " " * (width - cell_len(text)) for key, text in labels.items()}
        padded.append([shown[dim], "-" * width, *map(shown.get, values.pop(dim))])
    for column in columns:
        cells = [column.heading, "", *_cells(values, column)]
        width = max(map(len, cells))
        cells[1] = "-" * width
        padded.append([cell.rjust(width) for cell in cells])
    return "\n".join(map("  ".join, zip(*padded, strict=True)))


def shortened_table(
    result: xr.Dataset, columns: Sequence[Column], rows: np.ndarray, which: str, most: int | None
) -> str:
    """The whole table if it has at most `most` rows, or else `rows`, which `which` describes."""
    size = result[columns[0].variable].size
    if most is None or size <= most:
        return as_table(result, columns)
    return (
        f"{as_table(result, columns, rows)}\n"
        f"Showing {len(rows)} of {size:,} rows: {which}. For all, use --output FILE or a pipe."
    )


@functools.lru_cache(maxsize=2**16, typed=True)
def _inert(value: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running a label as a formula."""
    if not isinstance(value, str):
        return value
    text = printable(value)
    return (
        f"'{text}"
        if text.lstrip().startswith(("=", "+", "-", "@")) and not _NEGATIVE_NUMBER.fullmatch(text)
        else text
    )


def _delimited(header: Sequence[Any], rows: Iterable[Iterable[Any]], delimiter: str = ",") -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", delimiter=delimiter)
    writer.writerow(map(_inert, header))
    writer.writerows(rows)
    return text.getvalue().rstrip("\n")


def as_csv(result: xr.Dataset, names: Sequence[str]) -> str:
    dims, columns = _columns(result, names)
    for dim in dims:
        columns[dim] = list(map(_inert, columns[dim]))
    return _delimited(list(columns), zip(*columns.values(), strict=True))


def as_matrix(result: xr.Dataset, delimiter: str) -> str:
    """The estimates, with a row for each vector and a column for each category."""
    groups = result["risk"].dims
    estimate = result["estimate"].transpose(*groups, ...)
    dims, labels = _columns(result, ["risk"])
    headings = [result.attrs["var_name"]]
    if estimate.ndim > len(groups):
        category = str(estimate.dims[-1])
        headings = _columns(result, [category])[1][category]
    rows = (
        [*(_inert(labels[dim][i]) for dim in dims), *row.tolist()]
        for i, row in enumerate(estimate.values.reshape(-1, len(headings)))
    )
    return _delimited([*dims, *headings], rows, delimiter)


def _json_value(value: Any) -> Any:
    if type(value) is float:
        return value if math.isfinite(value) else None
    if isinstance(value, np.generic | np.ndarray):
        return _json_value(value.tolist())
    if isinstance(value, dict):
        return {key: _json_value(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_json_value(item) for item in value]
    return value


def as_json(result: xr.Dataset, names: Sequence[str], extra: Mapping[str, Any]) -> str:
    """Indented as ``json.dumps(indent=2)`` would, which is too slow and large for many rows."""
    style: dict[str, Any] = {"ensure_ascii": False, "allow_nan": False, "default": str}
    head = json.dumps(_json_value({**result.attrs, **extra, "rows": None}), indent=2, **style)
    columns = _columns(result, names)[1]
    encode = json.JSONEncoder(separators=(",\n      ", ": "), **style).encode
    rows = (
        encode(dict(zip(columns, map(_json_value, row), strict=True)))[1:-1]
        for row in zip(*columns.values(), strict=True)
    )
    body = "\n    },\n    {\n      ".join(rows)
    return "".join([head.removesuffix("null\n}"), "[\n    {\n      ", body, "\n    }\n  ]\n}"])
