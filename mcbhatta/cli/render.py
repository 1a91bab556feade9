"""Results as text for a terminal, as CSV and as JSON. Labels stay text in all three."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from rich.cells import cell_len

from mcbhatta.adapter.labels.labels import brief_labels, row_coords
from mcbhatta.analysis.results import format_to_error
from mcbhatta.io.write import delimited_text, printable, spreadsheet_safe

# As Python objects, rows take ten times their size as text, so only this many are held at once.
_ROWS_AT_ONCE = 100_000

Text = str | Iterable[str]
"""Whole, or in pieces."""


class Column(NamedTuple):
    variable: str
    heading: str
    error: str | None = None
    """The variable whose size sets the digits shown."""
    spec: str = ".6g"
    scale: float = 1


def pieces(text: Text) -> Iterable[str]:
    return [text] if isinstance(text, str) else text


def separated(parts: Iterable[Text], gap: str = "\n\n") -> Iterator[str]:
    for i, part in enumerate(parts):
        yield gap * (i > 0)
        yield from pieces(part)


def _label_columns(array: xr.DataArray) -> list[str]:
    return list(
        dict.fromkeys(str(name) for dim in array.dims for name in (dim, *row_coords(array, dim)))
    )


def _in_runs(
    result: xr.Dataset, names: Sequence[str], rows: np.ndarray | None = None
) -> Iterator[dict[str, list[Any]]]:
    """The labels and values of the first variable's entries, or of those at `rows`, in runs."""
    template = result[names[0]]
    dims, sizes = [str(dim) for dim in template.dims], dict(template.sizes)
    arrays = {}
    for name in [*_label_columns(template), *names]:
        variable = result[name].variable
        if variable.dtype.kind in "MmSU":
            # As objects, a label is stored once however many rows show it.
            text = pd.Index(variable.values.ravel()).astype(str).to_numpy(object)
            variable = xr.Variable(variable.dims, text.reshape(variable.shape))
        arrays[name] = variable.set_dims(sizes).transpose(*dims).values
    for start in range(0, template.size if rows is None else len(rows), _ROWS_AT_ONCE):
        run = slice(start, start + _ROWS_AT_ONCE)
        at = run if rows is None else rows[run]
        yield {name: array.flat[at].tolist() for name, array in arrays.items()}


def _column(result: xr.Dataset, variable: str, name: str) -> list[Any]:
    return [value for run in _in_runs(result, [variable]) for value in run[name]]


def _cells(values: Mapping[str, list[Any]], column: Column) -> list[str]:
    numbers = values[column.variable]
    if isinstance(numbers[0], bool):
        return ["yes" if value else "no" for value in numbers]
    if column.error is None:
        return [format(value * column.scale, column.spec) for value in numbers]
    pairs = zip(numbers, values[column.error], strict=True)
    return [format_to_error(value * column.scale, error * column.scale) for value, error in pairs]


def _table(result: xr.Dataset, columns: Sequence[Column], rows: np.ndarray | None) -> Iterator[str]:
    """A column is as wide as the rows so far need."""
    names = dict.fromkeys(
        name for column in columns for name in (column.variable, column.error) if name
    )
    dims = _label_columns(result[columns[0].variable])
    widths = [0] * (len(dims) + len(columns))
    for run, values in enumerate(_in_runs(result, list(names), rows)):
        padded = []
        for i, dim in enumerate(dims):
            distinct = list(set(values[dim]))
            labels = dict(
                zip([*distinct, dim], map(printable, [*brief_labels(distinct), dim]), strict=True)
            )
            width = widths[i] = max(widths[i], *map(cell_len, labels.values()))
            shown = {key: text + " " * (width - cell_len(text)) for key, text in labels.items()}
            padded.append([shown[dim], "-" * width, *map(shown.get, values.pop(dim))])
        for i, column in enumerate(columns, len(dims)):
            cells = [column.heading, "", *_cells(values, column)]
            width = widths[i] = max(widths[i], max(map(len, cells)))
            cells[1] = "-" * width
            padded.append([cell.rjust(width) for cell in cells])
        lines = list(map("  ".join, zip(*padded, strict=True)))
        yield "\n".join(["", *lines[2:]] if run else lines)


def as_table(result: xr.Dataset, columns: Sequence[Column], rows: np.ndarray | None = None) -> str:
    """`rows` are flat positions among the entries of the first column."""
    return "".join(_table(result, columns, rows))


def shortened_table(
    result: xr.Dataset,
    columns: Sequence[Column],
    rows: np.ndarray,
    which: str,
    most: int | None,
    whole: np.ndarray | None = None,
) -> Text:
    """The `whole` table if it has at most `most` rows, or else `rows`, which `which` describes."""
    size = result[columns[0].variable].size if whole is None else len(whole)
    if most is None or size <= most:
        return _table(result, columns, whole)
    return (
        f"{as_table(result, columns, rows)}\n"
        f"Showing {len(rows)} of {size:,} rows: {which}. For all, use --output FILE or a pipe."
    )


def as_csv(result: xr.Dataset, names: Sequence[str]) -> Iterator[str]:
    for run, columns in enumerate(_in_runs(result, names)):
        if not run:
            yield delimited_text([map(spreadsheet_safe, columns)])
        for dim in _label_columns(result[names[0]]):
            columns[dim] = list(map(spreadsheet_safe, columns[dim]))
        yield "\n" + delimited_text(zip(*columns.values(), strict=True))


def as_matrix(result: xr.Dataset, delimiter: str) -> Iterator[str]:
    """The estimates, with a row for each vector and a column for each category."""
    dims = [str(dim) for dim in result["risk"].dims]
    estimate = result["estimate"].transpose(*dims, ...)
    labels = [_column(result, "risk", dim) for dim in dims]
    headings = [result.attrs["var_name"]]
    if estimate.ndim > len(dims):
        category = str(estimate.dims[-1])
        headings = _column(result, category, category)
    yield delimited_text([map(spreadsheet_safe, [*dims, *headings])], delimiter)
    for i, row in enumerate(estimate.values.reshape(-1, len(headings))):
        yield "\n" + delimited_text(
            [[*(spreadsheet_safe(column[i]) for column in labels), *row.tolist()]], delimiter
        )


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


def as_json(result: xr.Dataset, names: Sequence[str], extra: Mapping[str, Any]) -> Iterator[str]:
    """Indented as ``json.dumps(indent=2)`` would, which is too slow and large for many rows."""
    style: dict[str, Any] = {"ensure_ascii": False, "allow_nan": False, "default": str}
    head = json.dumps(_json_value({**result.attrs, **extra, "rows": None}), indent=2, **style)
    encode = json.JSONEncoder(separators=(",\n      ", ": "), **style).encode
    between = "\n    },\n    {\n      "

    def rows(columns: dict[str, list[Any]]) -> str:
        return between.join(
            encode(dict(zip(columns, map(_json_value, row), strict=True)))[1:-1]
            for row in zip(*columns.values(), strict=True)
        )

    yield head.removesuffix("null\n}") + "[\n    {\n      "
    yield from separated(map(rows, _in_runs(result, names)), between)
    yield "\n    }\n  ]\n}"
