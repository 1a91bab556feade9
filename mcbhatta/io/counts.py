"""`read_counts`."""

import os
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.tables import transposed
from mcbhatta.io.annotated import read_annotated
from mcbhatta.io.count_layout import TOTAL, Layout, infer_layout
from mcbhatta.io.numbers import column_values, decimal_mark
from mcbhatta.io.table import Table, read_table
from mcbhatta.io.text import check_size, existing

MAX_BYTES = 20_000_000
MAX_CELLS = 20_000_000

Names = str | Sequence[str] | None
Key = tuple[str, ...]


def _counts(table: Table, columns: Sequence[int], decimal: str | None) -> np.ndarray:
    mark = decimal_mark(table, columns, decimal, whole=True)
    values = np.stack([column_values(table, column, mark) for column in columns], axis=1)
    bad = ~((values >= 0) & (values <= 2**53) & (values == np.floor(values)))
    if bad.any():
        row, position = np.argwhere(bad)[0]
        cell = table.columns[columns[position]][row]
        fault = (
            f"the count is missing ({cell!r}). Write 0 if none was seen, or remove the row"
            if np.isnan(values[row, position])
            else f"{cell!r} is not a count. Counts are whole numbers, not negative or fractional; "
            "if this column holds something else, pass ignore= (--ignore)"
        )
        raise InputError(f"{table.place(row, columns[position])}: {fault}.")
    return values.astype(np.int64)


def _keys(table: Table, columns: Sequence[int], numbered: bool = False) -> list[Key]:
    """The labels of each row, checked to be complete and distinct."""
    if not columns:
        return [(str(row),) for row in range(1, len(table.lines) + 1)]
    keys = list(zip(*(table.columns[column] for column in columns), strict=True))
    if numbered:
        keys = [(*key, str(row)) for row, key in enumerate(keys, 1)]
    seen: dict[Key, int] = {}
    for row, key in enumerate(keys):
        if "" in key and not _is_total(key):
            raise InputError(
                f"{table.place(row, columns[key.index('')])}: the label is empty. Fill it in "
                "(merged "
                "cells are saved as empty ones), or remove the row if it is a total."
            )
        if seen.setdefault(key, row) != row:
            raise InputError(
                f"{table.path}: lines {table.lines[seen[key]]} and {table.lines[row]} both have "
                "the "
                f"labels {listing(key)}. Add them up, or name more label columns with labels= "
                "(--labels)."
            )
    return keys


def _is_total(key: Key) -> bool:
    return any(TOTAL.fullmatch(label) for label in key)


def _without_totals(
    table: Table, keys: list[Key], values: np.ndarray, notes: list[str]
) -> tuple[list[Key], np.ndarray]:
    totals = np.array([_is_total(key) for key in keys])
    for row in np.flatnonzero(totals):
        fixed = [
            (i, label) for i, label in enumerate(keys[row]) if label and not TOTAL.fullmatch(label)
        ]
        parts = ~totals & [all(key[i] == label for i, label in fixed) for key in keys]
        if not np.array_equal(values[parts].sum(0), values[row]):
            raise InputError(
                f"{table.path}, line {table.lines[row]}, is labelled like a total, but is not the "
                "sum of the other rows. Remove it, or give it another label."
            )
    if totals.any():
        notes.append(f"{totals.sum()} row(s) of totals left out")
    return [key for key, total in zip(keys, totals, strict=True) if not total], values[~totals]


def _folded(label: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")


def _pivot(
    table: Table, keys: list[Key], values: np.ndarray, notes: list[str]
) -> tuple[list[Key], list[str], np.ndarray]:
    groups = {key: i for i, key in enumerate(dict.fromkeys(key[:-1] for key in keys))}
    categories = {key: i for i, key in enumerate(dict.fromkeys(key[-1] for key in keys))}
    cells = len(groups) * len(categories)
    if cells > MAX_CELLS:
        raise InputError(
            f"{table.path} would make {cells:,} cells, and the limit is {MAX_CELLS:,}. Check the "
            "label columns."
        )
    if cells > len(keys):
        for labels in map(set, zip(*keys, strict=True)):
            folded: dict[str, str] = {}
            for label in sorted(labels):
                if (other := folded.setdefault(_folded(label), label)) != label:
                    raise InputError(
                        f"{table.path}: {other!r} and {label!r} differ only in letter case or "
                        "typing. Spell "
                        "them alike, or list every combination."
                    )
        notes.append(f"{cells - len(keys)} absent combination(s) taken as zero")
    wide = np.zeros((len(groups), len(categories)), np.int64)
    for key, count in zip(keys, values[:, 0], strict=True):
        wide[groups[key[:-1]], categories[key[-1]]] = count
    return list(groups), list(categories), wide


def _as_array(table: Table, layout: Layout, decimal: str | None) -> xr.DataArray:
    header, labels, notes = table.header, list(layout.labels or ()), list(table.notes)
    category_dim, key_columns = "category", labels
    if layout.counted is not None and layout.category is not None:
        columns, key_columns = [layout.counted], [*labels, layout.category]
        category_dim = header[layout.category] or category_dim
        reading = (
            f"a long table: counts in {header[layout.counted]!r}, categories in "
            f"{header[layout.category]!r}"
        )
    elif layout.successes is not None and layout.trials is not None:
        columns = [layout.successes, layout.trials]
        reading = (
            f"successes in {header[layout.successes]!r} out of trials in {header[layout.trials]!r}"
        )
    else:
        columns = list(layout.categories or ())
        kind = "groups" if layout.rows_are_categories else "categories"
        reading = f"a wide table: {kind} {listing(header[i] for i in columns)}"
    if not columns:
        raise InputError("categories is empty. Name at least two columns.")
    values, categories = _counts(table, columns, decimal), [header[i] for i in columns]
    if layout.trials is not None:
        values[:, 1] -= values[:, 0]
        categories = ["success", "failure"]
        if values.min() < 0:
            place = table.place(int(values[:, 1].argmin()), columns[0])
            raise InputError(
                f"{place}: there are more successes than trials. Check the two columns."
            )
    # Classes alone do not tell the rows apart.
    numbered = key_columns == [layout.parent]
    keys, values = _without_totals(table, _keys(table, key_columns, numbered), values, notes)
    if layout.counted is not None:
        keys, categories, values = _pivot(table, keys, values, notes)
    if len(categories) < 2 and not layout.rows_are_categories:
        raise InputError(
            f"{table.path} was read as {reading}, which leaves one category. It needs at least two."
        )
    if not key_columns and len(values) > 2 and np.array_equal(values[:-1].sum(0), values[-1]):
        raise InputError(
            f"{table.path}, line {table.lines[-1]}, is the sum of the rows above. Remove it, or "
            "add a column of labels."
        )

    used = {*columns, *key_columns}
    if unused := [name for i, name in enumerate(header) if i not in used]:
        notes.append(f"not used: {listing(unused)}")
    if not labels and len(values) == 1 and not layout.rows_are_categories:
        counts = xr.DataArray(values[0], {category_dim: categories}, [category_dim])
    else:
        names = [header[i] for i in labels]
        own_name = len(names) == 1 and names[0] not in ("", category_dim) and not numbered
        group_dim = names[0] if own_name else "row" if numbered and "group" in names else "group"
        coords = {group_dim: [" / ".join(key) for key in keys], category_dim: categories}
        counts = xr.DataArray(values, coords, [group_dim, category_dim])
        if len(names) > 1 or numbered:
            each = {
                name: (group_dim, [key[i] for key in keys])
                for i, name in enumerate(names)
                if name and name not in coords
            }
            counts = counts.assign_coords(each)
        reading += (
            f"; {len(keys)} {'categories' if layout.rows_are_categories else 'group(s)'}, "
            + (f"labelled by {listing(names)}" if names else "numbered by row")
        )
    return counts.rename("counts").assign_attrs(read_as="; ".join([reading, *notes]))


def read_counts(
    path: str | os.PathLike[str],
    *,
    labels: Names = None,
    categories: Names = None,
    category: str | None = None,
    count: str | None = None,
    successes: str | None = None,
    trials: str | None = None,
    ignore: Names = None,
    transpose: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> xr.DataArray:
    """Read a table of counts as ``(group, category)`` or ``(category,)``.

    It takes CSV, TSV and xlsx, and with their extras ``.h5ad`` and ``.biom``. The layout is
    inferred, and ``attrs["read_as"]`` says how. Where it is ambiguous, an `InputError` asks for the
    columns to be named, in any letter case.

    Parameters
    ----------
    labels
        The columns that label the groups. Several are joined into one dim, ``group``.
    categories
        A wide table's columns of counts.
    category, count
        A long table's columns of category names and of counts.
    successes, trials
        These become the categories ``success`` and ``failure``.
    ignore
        Columns to leave out.
    transpose
        The rows of a wide table are the categories, and its columns the groups. `labels` and
        `categories` still name columns: those that label the rows, and those of counts.
    sheet, encoding, decimal
        The sheet of a workbook, the text encoding, and ``"."`` or ``","``.
    """
    columns = {
        "labels": labels,
        "categories": categories,
        "category": category,
        "count": count,
        "successes": successes,
        "trials": trials,
        "ignore": ignore,
    }
    text = {"sheet": sheet, "encoding": encoding, "decimal": decimal}
    return read_with_parent(path, None, transpose, **columns, **text)


def read_with_parent(
    path: str | os.PathLike[str], parent: str | None, transpose: bool, **options: Any
) -> xr.DataArray:
    """As `read_counts`. A column named by `parent` becomes a coord of that name."""
    file = existing(path)
    counts = read_annotated(file, options)
    if counts is None:
        if transpose and parent is not None:
            raise InputError(
                "--parent names a column, but with --transpose the columns are the groups. Save "
                "the table with a row for each group, or pass parent= to mb.fit."
            )
        counts = _read_table(file, parent, transpose, **options)
    if not transpose:
        return counts
    counts = transposed(counts)
    shape = f"{counts.shape[0]:,} group(s) by {counts.shape[1]:,} categories"
    return counts.assign_attrs(read_as=f"{counts.attrs['read_as']}; transposed, to {shape}")


def _read_table(
    file: Path,
    parent: str | None,
    transpose: bool,
    *,
    labels: Names,
    categories: Names,
    category: str | None,
    count: str | None,
    successes: str | None,
    trials: str | None,
    ignore: Names,
    sheet: str | None,
    encoding: str | None,
    decimal: str | None,
) -> xr.DataArray:
    check_size(file, file.stat().st_size, MAX_BYTES, "Save it as .h5ad or .biom, or pass an array.")
    table = read_table(file, encoding=encoding, sheet=sheet)

    def several(names: Names) -> list[int] | None:
        if names is None:
            return None
        return [table.find(name) for name in ([names] if isinstance(names, str) else names)]

    def one(name: str | None) -> int | None:
        return None if name is None else table.find(name)

    given = Layout(
        several(labels),
        several(categories),
        one(category),
        one(count),
        one(successes),
        one(trials),
        several(ignore) or (),
    )
    if transpose and (category, count, successes, trials) != (None,) * 4:
        raise InputError("transpose is for a wide table. Leave it out when you name these columns.")
    layout = infer_layout(table, given, decimal, wide=transpose, parent=one(parent))
    counts = _as_array(table, layout, decimal)
    if parent is None or parent in counts.coords:
        return counts
    return counts.assign_coords({parent: counts[table.header[table.find(parent)]].variable})


def read_matrix(
    path: str | os.PathLike[str], encoding: str | None = None, decimal: str | None = None
) -> xr.DataArray:
    """A table of numbers with a header and a first column of row labels."""
    file = existing(path)
    check_size(file, file.stat().st_size, MAX_BYTES, "Pass the matrix as an array.")
    table = read_table(file, encoding=encoding)
    columns = range(1, len(table.header))
    mark = decimal_mark(table, columns, decimal, whole=False)
    values = np.array([column_values(table, column, mark) for column in columns]).reshape(
        len(columns), len(table.lines)
    )
    rows = [key[0] for key in _keys(table, [0])]
    return xr.DataArray(values.T, {"row": rows, "column": table.header[1:]}, ["row", "column"])
