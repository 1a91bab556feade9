"""Turning a result into text: a table for people, CSV or JSON. Labels stay text in all three.

Each *row* is one element of the first variable that is shown, and is numbered by its position in
that variable's flattened array. Variables with fewer dims are repeated along the others. A result
may have millions of rows, so the text is made a *page* of rows at a time, and handed on in pieces.
"""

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
_ROWS_PER_PAGE = 100_000

# NumPy's codes for dates, durations, bytes and strings, all of which are shown as text.
_TEXT_DTYPE_KINDS = "MmSU"

# A table starts with a line of headings, and a rule below it.
_HEADER_LINES = 2

Text = str | Iterable[str]
"""A text, either whole or in pieces that are to be written end to end."""

Page = dict[str, list[Any]]
"""Some rows, as a list of values for each label and each variable."""


class Column(NamedTuple):
    """How a table shows one variable."""

    variable: str
    heading: str
    digits_from: str | None = None
    """The variable that holds each value's error, whose size sets the digits shown."""
    number_format: str = ".6g"
    """The format of the values, if there is no such variable."""
    multiplier: float = 1
    """What the values are multiplied by, such as 100 for percentages."""


# Pieces of text


def pieces(text: Text) -> Iterable[str]:
    """Return the pieces of a text, of which a string has one."""
    return [text] if isinstance(text, str) else text


def _joined(texts: Iterable[Text], separator: str) -> Iterator[str]:
    """Yield the pieces of several texts, with the separator between one text and the next."""
    for i, text in enumerate(texts):
        if i > 0:
            yield separator
        yield from pieces(text)


def paragraphs(*texts: Text) -> Text:
    """Return the texts with a blank line between them, leaving out any empty strings."""
    return _joined([text for text in texts if text], "\n\n")


# Rows


def _label_names(array: xr.DataArray) -> list[str]:
    """Return the names that label an array's rows: each dim, followed by the coords along it."""
    names = []
    for dim in array.dims:
        names.append(str(dim))
        names.extend(str(coord) for coord in row_coords(array, dim))
    return list(dict.fromkeys(names))


def _broadcast_values(variable: xr.Variable, template: xr.DataArray) -> np.ndarray:
    """Return a view of a variable's values that has the dims of `template`, in their order."""
    if variable.dtype.kind in _TEXT_DTYPE_KINDS:
        # As objects, a label is stored once however many rows show it.
        texts = pd.Index(variable.values.ravel()).astype(str).to_numpy(object)
        variable = xr.Variable(variable.dims, texts.reshape(variable.shape))
    dims = [str(dim) for dim in template.dims]
    return variable.set_dims(dict(template.sizes)).transpose(*dims).values


def _pages(
    result: xr.Dataset, names: Sequence[str], rows: np.ndarray | None = None
) -> Iterator[Page]:
    """Yield the labels and the named variables, page by page, for all rows or those in `rows`."""
    template = result[names[0]]
    arrays = {}
    for name in [*_label_names(template), *names]:
        arrays[name] = _broadcast_values(result[name].variable, template)
    row_count = template.size if rows is None else len(rows)
    for start in range(0, row_count, _ROWS_PER_PAGE):
        span = slice(start, start + _ROWS_PER_PAGE)
        positions = span if rows is None else rows[span]
        # Unlike ravel, `flat` copies no more of a broadcast view than is asked for.
        yield {name: array.flat[positions].tolist() for name, array in arrays.items()}


# Tables for people


def as_table(result: xr.Dataset, columns: Sequence[Column], rows: np.ndarray | None = None) -> str:
    """Return a table of all the rows, or of those in `rows`, as one string."""
    return "".join(_table_pieces(result, columns, rows))


def shortened_table(
    result: xr.Dataset,
    columns: Sequence[Column],
    *,
    most_rows: int | None,
    short_rows: np.ndarray,
    description: str,
    all_rows: np.ndarray | None = None,
) -> Text:
    """Return the whole table if it has at most `most_rows` rows, and otherwise a short one.

    The short table has the rows `short_rows`, and a last line that gives their `description`. The
    whole one has `all_rows`, which by default are all that the result has.
    """
    row_count = result[columns[0].variable].size if all_rows is None else len(all_rows)
    if most_rows is None or row_count <= most_rows:
        return _table_pieces(result, columns, all_rows)
    return (
        f"{as_table(result, columns, short_rows)}\n"
        f"Showing {len(short_rows)} of {row_count:,} rows: {description}. For all, use --output "
        "FILE or a pipe."
    )


def _table_pieces(
    result: xr.Dataset, columns: Sequence[Column], rows: np.ndarray | None
) -> Iterator[str]:
    """Yield a table page by page. Each column is as wide as the pages so far have needed."""
    label_names = _label_names(result[columns[0].variable])
    widths = [0] * (len(label_names) + len(columns))
    for page_number, page in enumerate(_pages(result, _variables_of(columns), rows)):
        padded_columns = []
        for i, name in enumerate(label_names):
            # The labels are taken out of the page, so that their memory is freed at once.
            cells, widths[i] = _label_cells(name, page.pop(name), widths[i])
            padded_columns.append(cells)
        for i, column in enumerate(columns, start=len(label_names)):
            cells, widths[i] = _value_cells(column, page, widths[i])
            padded_columns.append(cells)
        lines = ["  ".join(row) for row in zip(*padded_columns, strict=True)]
        if page_number == 0:
            yield "\n".join(lines)
        else:
            yield "\n" + "\n".join(lines[_HEADER_LINES:])


def _variables_of(columns: Sequence[Column]) -> list[str]:
    """Return the variables that the columns need, once each, with the first column's first."""
    names = []
    for column in columns:
        names.append(column.variable)
        if column.digits_from:
            names.append(column.digits_from)
    return list(dict.fromkeys(names))


def _label_cells(name: str, labels: list[Any], least_width: int) -> tuple[list[str], int]:
    """Return a column of labels, aligned left below its heading and rule, and its width.

    Widths are counted in a terminal's cells, of which a Chinese character takes two.
    """
    # Labels repeat from row to row, so each is formatted and measured only once.
    distinct = list(set(labels))
    texts = {}
    for label, brief in zip(distinct, brief_labels(distinct), strict=True):
        texts[label] = printable(brief)
    texts[name] = printable(name)
    width = max(least_width, *map(cell_len, texts.values()))
    padded = {label: text + " " * (width - cell_len(text)) for label, text in texts.items()}
    return [padded[name], "-" * width, *map(padded.__getitem__, labels)], width


def _value_cells(column: Column, page: Page, least_width: int) -> tuple[list[str], int]:
    """Return a column of values, aligned right below its heading and rule, and its width."""
    texts = _value_texts(column, page)
    width = max(least_width, len(column.heading), max(map(len, texts)))
    padded = [text.rjust(width) for text in texts]
    return [column.heading.rjust(width), "-" * width, *padded], width


def _value_texts(column: Column, page: Page) -> list[str]:
    """Return each of a column's values as text."""
    values = page[column.variable]
    multiplier = column.multiplier
    if isinstance(values[0], bool):
        return ["yes" if value else "no" for value in values]
    if column.digits_from is None:
        return [format(value * multiplier, column.number_format) for value in values]
    with_errors = zip(values, page[column.digits_from], strict=True)
    return [format_to_error(value * multiplier, error * multiplier) for value, error in with_errors]


# CSV. Labels pass through `spreadsheet_safe`, so that a spreadsheet takes none for a formula.


def as_csv(result: xr.Dataset, names: Sequence[str]) -> Iterator[str]:
    """Yield the pieces of a CSV file that has a column for each label and each named variable."""
    label_names = _label_names(result[names[0]])
    for page_number, page in enumerate(_pages(result, names)):
        if page_number == 0:
            headings = [spreadsheet_safe(name) for name in page]
            yield delimited_text([headings])
        for name in label_names:
            page[name] = [spreadsheet_safe(label) for label in page[name]]
        yield "\n" + delimited_text(zip(*page.values(), strict=True))


def as_matrix(result: xr.Dataset, delimiter: str) -> Iterator[str]:
    """Yield the estimates line by line, with a row for each vector and a column for each category.

    Coins have one column, which is headed by the variable's name.
    """
    batch_dims = [str(dim) for dim in result["risk"].dims]
    estimate = result["estimate"].transpose(*batch_dims, ...)
    label_columns = [_row_labels(result, "risk", dim) for dim in batch_dims]
    if estimate.ndim > len(batch_dims):
        category_dim = str(estimate.dims[-1])
        categories = _row_labels(result, category_dim, category_dim)
    else:
        categories = [result.attrs["var_name"]]

    headings = [spreadsheet_safe(heading) for heading in [*batch_dims, *categories]]
    yield delimited_text([headings], delimiter)
    for i, vector in enumerate(estimate.values.reshape(-1, len(categories))):
        labels = [spreadsheet_safe(column[i]) for column in label_columns]
        yield "\n" + delimited_text([[*labels, *vector.tolist()]], delimiter)


def _row_labels(result: xr.Dataset, variable: str, dim: str) -> list[Any]:
    """Return the label along `dim` of each row of a variable."""
    labels = []
    for page in _pages(result, [variable]):
        labels.extend(page[dim])
    return labels


# JSON

_JSON_STYLE: dict[str, Any] = {"ensure_ascii": False, "allow_nan": False, "default": str}

# What ``json.dumps(indent=2)`` would write around and within a last field that lists objects.
_BEFORE_ROWS = "[\n    {\n      "
_BETWEEN_FIELDS = ",\n      "
_BETWEEN_ROWS = "\n    },\n    {\n      "
_AFTER_ROWS = "\n    }\n  ]\n}"


def as_json(result: xr.Dataset, names: Sequence[str], fields: Mapping[str, Any]) -> Iterator[str]:
    """Yield the pieces of a JSON object that holds the attrs, `fields`, and a list of rows.

    It is indented as by ``json.dumps(indent=2)``, which itself is too slow and takes too much
    memory for many rows.
    """
    # The object is written with "rows": null at its end, which is then cut off to make room.
    without_rows = _json_value({**result.attrs, **fields, "rows": None})
    opening = json.dumps(without_rows, indent=2, **_JSON_STYLE).removesuffix("null\n}")
    yield opening + _BEFORE_ROWS
    yield from _joined(map(_json_rows, _pages(result, names)), _BETWEEN_ROWS)
    yield _AFTER_ROWS


def _json_rows(page: Page) -> str:
    """Return a page's rows as JSON objects, without the first brace and the last."""
    encoder = json.JSONEncoder(separators=(_BETWEEN_FIELDS, ": "), **_JSON_STYLE)
    texts = []
    for row in zip(*page.values(), strict=True):
        row_fields = dict(zip(page, map(_json_value, row), strict=True))
        without_braces = encoder.encode(row_fields)[1:-1]
        texts.append(without_braces)
    return _BETWEEN_ROWS.join(texts)


def _json_value(value: Any) -> Any:
    """Return a value in Python's own types, with None for NaN and infinity, which JSON lacks."""
    # Most values are plain floats, so they come first. NumPy's float64 is a subclass of float.
    if type(value) is float:
        return value if math.isfinite(value) else None
    if isinstance(value, np.generic | np.ndarray):
        return _json_value(value.tolist())
    if isinstance(value, dict):
        return {key: _json_value(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_json_value(item) for item in value]
    return value
