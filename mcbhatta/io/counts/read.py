"""The ways into a table of counts: `read_counts`, and its kin for models and commands.

A container that declares its axes, such as AnnData, is read as it is. Anything else becomes a
`Table` of text, whose columns get roles. A DataFrame of numbers that is passed straight to a model
takes a shorter way, in `read_frame`.

Whatever was guessed is shown to the user, so that a wrong guess is seen and easily changed.
"""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._checks import check_memory
from mcbhatta._errors import InputError, listing, warn_unreliable
from mcbhatta._log import show_reading
from mcbhatta._public import public
from mcbhatta.adapter.labels.count_containers import as_labelled, transposed
from mcbhatta.io.counts import doubts
from mcbhatta.io.counts.array import as_array, distinct_keys
from mcbhatta.io.counts.containers import COUNTS, UNDECIDED, read_container
from mcbhatta.io.counts.conventions import is_named_like_total, mend_kraken_report
from mcbhatta.io.counts.layout import infer_layout
from mcbhatta.io.counts.roles import Layout
from mcbhatta.io.objects import JSON_OBJECT, read_object
from mcbhatta.io.outline import AT_EACH_END, FEW, LARGEST, first_and_last, quoted
from mcbhatta.io.packed import checked_size
from mcbhatta.io.table import (
    Table,
    column_values,
    decimal_mark,
    frame_as_table,
    is_numeric_column,
    looks_numeric,
)
from mcbhatta.io.table_files import read_table
from mcbhatta.io.text import existing_path

# Every cell of a table becomes a Python string, so parsing takes this many bytes of memory for each
# byte of text.
_MEMORY_PER_BYTE = 25

# At that rate, the largest file takes about 6 GB.
MAX_BYTES = 250_000_000

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Names = str | Sequence[str] | None

# The options that name no column, and those that may name several. The rest name one.
_TEXT_OPTIONS = ("sheet", "encoding", "decimal", "empty_as_zero")
_LIST_OPTIONS = ("labels", "categories", "ignore")


@public("read_counts")
def read_counts(
    path: Source,
    *,
    labels: Names = None,
    categories: Names = None,
    category: str | None = None,
    count: str | None = None,
    successes: str | None = None,
    trials: str | None = None,
    ignore: Names = None,
    tally: str | None = None,
    transpose: bool | None = None,
    empty_as_zero: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> xr.DataArray:
    """Read a table of counts as ``(group, category)`` or ``(category,)``.

    It takes CSV, TSV, xlsx, JSON, Matrix Market, 10x HDF5 and a DataFrame, and with their extras
    Parquet, ``.h5ad``, ``.biom``, ``.qza``, ``.rds`` and ``.RData``; also compressed. Unless you
    name the columns, in any letter case, the layout is guessed and shown through the logger
    ``mcbhatta``. Where it is ambiguous, one `InputError` asks all that is open; a lesser doubt is a
    `ReliabilityWarning`. ``attrs["read_as"]`` keeps the reading.

    Parameters
    ----------
    path : path or DataFrame
        The table.
    labels : str or list of str, optional
        The columns that label the groups. Several are joined into one dim, ``group``. The other
        numeric columns are then counts. In a long table, rows that share these labels are added up.
    categories : str or list of str, optional
        A wide table's columns of counts.
    category : str, optional
        A long table's column of category names.
    count : str, optional
        A long table's column of counts.
    successes : str, optional
        With `trials`, it gives the categories ``success`` and ``failure``.
    trials : str, optional
        The column of all trials.
    ignore : str or list of str, optional
        Columns to leave out.
    tally : str, optional
        With one row for each observation, the column whose values are counted.
    transpose : bool, optional
        The rows of a wide table are the categories, and its columns the groups. `labels` and
        `categories` still name columns: those that label the rows, and those of counts. By default
        only the tables of tools that write them so, such as BIOM text, are transposed.
    empty_as_zero : bool
        Read an empty count as zero, not as missing.

    Returns
    -------
    xarray.DataArray
        The counts, with the categories last.

    See Also
    --------
    mcbhatta.fit : Fits a model of the counts.
    mcbhatta.load : Reads draws, not counts.

    Examples
    --------
    >>> import pandas as pd, mcbhatta as mb
    >>> table = pd.DataFrame({"lake": ["George", "Hancock"], "fish": [16, 7], "bird": [2, 9]})
    >>> int(mb.read_counts(table).sel(lake="George", category="fish"))
    16
    """
    # Messages name the options in this order.
    return read_with_parent(
        path,
        parent=None,
        transpose=transpose,
        empty_as_zero=empty_as_zero,
        labels=labels,
        categories=categories,
        ignore=ignore,
        category=category,
        count=count,
        tally=tally,
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        successes=successes,
        trials=trials,
    )


def read_with_parent(
    source: Source, parent: str | None, transpose: bool | None, **options: Any
) -> xr.DataArray:
    """Return what `read_counts` does, with the column named by `parent` as a coord of that name.

    For a file, `options` must hold ``sheet``, ``encoding`` and ``decimal``.
    """
    # The numbers of a DataFrame are always written out with a point.
    frame_options = options | {"decimal": "."}
    if isinstance(source, pd.DataFrame):
        return _from_table(frame_as_table(source), parent, transpose, frame_options)

    file = existing_path(source)
    if file.is_dir():
        raise InputError(f"{file} is a folder. Pass a file in it, such as matrix.mtx.gz.")
    counts = read_container(file, options)
    if counts is not None:
        return _from_container(file, counts, transpose)

    remedy = "Save it as .h5ad or .biom."
    size = checked_size(file, MAX_BYTES, remedy)
    check_memory(_MEMORY_PER_BYTE * size, f"Reading {file}", remedy)
    sheet = options["sheet"]
    encoding = options["encoding"]
    stored_object = read_object(file, sheet, encoding, COUNTS)
    if stored_object is None:
        table = read_table(file, encoding=encoding, sheet=sheet, mend=mend_kraken_report)
        return _from_table(table, parent, transpose, options)

    frame, origin = stored_object
    is_dictionary = origin == JSON_OBJECT and all(dtype.kind in "iuf" for dtype in frame.dtypes)
    table = frame_as_table(frame, file)
    table = replace(table, notes=[f"from {origin}"], is_dictionary=is_dictionary)
    counts = _from_table(table, parent, transpose, frame_options)
    if table.is_list_of_dictionaries and counts.ndim == 2 and "numbered by row" in counts.read_as:
        # Positions in a list are integers, though every label of a table is text.
        row_dim = counts.dims[-1 if transpose else 0]
        return counts.assign_coords({row_dim: counts[row_dim].astype(int)})
    return counts


def _from_container(file: Path, counts: xr.DataArray, transpose: bool | None) -> xr.DataArray:
    """Return a container's counts the right way round, and show how they were read."""
    is_undecided = counts.attrs.pop(UNDECIDED, False)
    if transpose:
        counts = transposed(counts).assign_attrs(read_as=f"{counts.read_as}; then transposed")
    for_groups = _HOW_TO_TRANSPOSE if transpose is None else ""
    show_reading(file, counts.read_as, _outline_of_counts(counts, for_groups))
    if is_undecided and transpose is None:
        counts.attrs["read_as"] += f"; {doubts.TRANSPOSE_ADVICE}"
        _warn_of_misreading(file, list(doubts.warnings_of_counts(counts, is_turned=None)))
    return counts


def _given_layout(table: Table, transpose: bool | None, options: dict[str, Any]) -> Layout:
    """Return the roles that the user's options give to the columns that they name."""
    roles: dict[str, Any] = {}
    for option, names in options.items():
        if names is None or option in _TEXT_OPTIONS:
            continue
        if option in _LIST_OPTIONS:
            listed_names = [names] if isinstance(names, str) else names
            roles[option] = [table.find(name) for name in listed_names]
        elif option == "count":
            # A named tuple has a method of that name.
            roles["counted"] = table.find(names)
        else:
            roles[option] = table.find(names)
    return Layout(**roles, rows_are_categories=transpose)


def _with_zeros(table: Table, labels: Sequence[int]) -> Table:
    """Return the table with 0 in the empty cells of each column that holds numbers or nothing.

    The labels stay as they are, and so does a first column that is all empty.
    """
    columns = list(table.columns)
    zero_count = 0
    for column, cells in enumerate(table.columns):
        if column in labels or (column == 0 and not any(cells)):
            continue
        if all(map(looks_numeric, set(cells) - {""})):
            columns[column] = tuple(cell or "0" for cell in cells)
            zero_count += cells.count("")
    notes = [*table.notes, f"{zero_count:,} empty cell(s) taken as zero"]
    return replace(table, columns=columns, notes=notes)


def _from_table(
    table: Table, parent: str | None, transpose: bool | None, options: dict[str, Any]
) -> xr.DataArray:
    """Return the counts in a table of text, and show what was guessed and what is in doubt."""
    given = _given_layout(table, transpose, options | {"parent": parent})
    if given.parent is not None and not table.header[given.parent]:
        raise InputError(
            f"{table.path}: parent names column {given.parent + 1}, which has no heading, so its "
            "classes would have no name. Give it a heading, and pass that as parent= (--parent)."
        )
    if options.get("empty_as_zero"):
        table = _with_zeros(table, given.labels or ())
    layout = infer_layout(table, given, options["decimal"])
    counts, brief_reading = as_array(table, layout, options["decimal"])

    guesses = _lines_of_guesses(table, given, layout, counts)
    show_reading(table.path, brief_reading if guesses else counts.read_as, guesses)
    warnings = list(layout.doubts)
    if layout.categories:
        warnings.extend(doubts.warnings_of_counts(counts, is_turned=layout.rows_are_categories))
        if layout.rows_are_categories is None and counts.ndim == 2:
            counts.attrs["read_as"] += f"; {doubts.TRANSPOSE_ADVICE}"
    _warn_of_misreading(table.path, warnings)

    if given.parent is None or parent in counts.coords:
        return counts
    # The user spelled the heading in another letter case, and will look the coord up that way.
    return counts.assign_coords({parent: counts[table.header[given.parent]].variable})


# A DataFrame that is passed as the counts of a model


def _is_total_label(label: object) -> bool:
    """Return whether a label, or the first level of one, is a word for a total."""
    if isinstance(label, tuple):
        label = label[0]
    return is_named_like_total(str(label))


def _without_total_row(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a DataFrame less a last row that is labelled as the total, and is."""
    if _is_total_label(frame.index[-1]) and doubts.is_last_row_sum(frame.to_numpy()):
        return frame[:-1]
    return frame


def _is_numeric(column: pd.Series) -> bool:
    """Return whether a column has a numeric dtype, or is of objects with no text but digits."""
    if column.dtype != object:
        return pd.api.types.is_numeric_dtype(column.dtype)
    return not any(isinstance(cell, str) and not cell.isdecimal() for cell in column)


def _holds_only_numbers(frame: pd.DataFrame) -> bool:
    # The dtypes usually settle it, which is much faster than a look at thousands of columns.
    if all(dtype.kind in "biuf" for dtype in set(frame.dtypes)):
        return True
    return all(_is_numeric(column) for _, column in frame.items())


def read_frame(
    frame: pd.DataFrame, parent: str | None = None, transpose: bool = False
) -> xr.DataArray:
    """Return the counts in a DataFrame that is passed straight to a model.

    One with text in it is read as a file would be. One of numbers is groups by categories, less any
    margins. Its labels then keep their types, and what a file's reader would ask about only warns.
    """
    numbers = frame if parent is None else frame.drop(columns=parent)
    if not _holds_only_numbers(numbers):
        # Here False is only the default, so it leaves a convention free to transpose.
        return read_with_parent(frame, parent, transpose or None)
    if frame.empty:
        return as_labelled(frame)
    if numbers.empty:
        raise InputError(
            f"The DataFrame has no column of counts besides {parent!r}, which parent names. Add a "
            "column for each category."
        )

    numbers = _without_total_row(numbers)
    if _is_total_label(numbers.columns[-1]):
        numbers = _without_total_row(numbers.T).T
    by_group = numbers.T if transpose else numbers
    warnings = list(doubts.warnings_of_frame(by_group, is_turned=transpose))
    _warn_of_misreading("The DataFrame", warnings)

    counts = as_labelled(numbers)
    if parent is not None:
        classes = np.asarray(frame[parent])[: len(numbers)]
        counts = counts.assign_coords({parent: (counts.dims[0], classes)})
    return transposed(counts) if transpose else counts


# Other numbers in the shape of a wide table


def read_matrix(
    path: str | os.PathLike[str], encoding: str | None = None, decimal: str | None = None
) -> xr.DataArray:
    """Return a table of any numbers, with a header and a first column of labels.

    Its dims are ``(row, column)``.
    """
    file = existing_path(path)
    checked_size(file, MAX_BYTES, "Pass the matrix as an array.")
    table = read_table(file, encoding=encoding)
    columns = range(1, len(table.header))
    mark = decimal_mark(table, columns, decimal, whole=False)
    by_column = np.array([column_values(table, column, mark) for column in columns])
    # This keeps two axes even if there are no columns.
    by_column = by_column.reshape(len(columns), len(table.lines))
    rows = [label for (label,) in distinct_keys(table, [0], "Give each row its own.")]
    return xr.DataArray(by_column.T, {"row": rows, "column": table.header[1:]}, ["row", "column"])


# Showing how a table was read

# Labels of groups are often long, and a few show whether they are the right ones.
_FEW_GROUPS = 8
_GROUPS_AT_EACH_END = 2

_HOW_TO_TRANSPOSE = " If they are the categories, pass transpose=True."


def _warn_of_misreading(source: object, warnings: list[str]) -> None:
    """Give all the warnings about a table as one, if there are any."""
    if warnings:
        warn_unreliable(f"{source} may be misread: {' Also, '.join(warnings)}")


def _percent(share: float) -> str:
    """Return a share as a whole percentage that is "0%" only if nothing was counted."""
    if 0 < share < 0.01:
        return "<1%"
    return f"{share:.0%}"


def _groups_line(counts: xr.DataArray, *, were_columns: bool) -> str:
    """Return the sentence that lists the groups, and more of them if they were columns."""
    groups = counts[counts.dims[0]].values if counts.ndim > 1 else ["the whole table"]
    few = FEW if were_columns else _FEW_GROUPS
    at_each_end = AT_EACH_END if were_columns else _GROUPS_AT_EACH_END
    names = first_and_last(len(groups), lambda row: quoted(groups[row]), few, at_each_end)
    return f"{len(groups):,} group(s): {names}."


def _outline_of_counts(
    counts: xr.DataArray, for_groups: str, for_categories: str = "", *, is_turned: bool = False
) -> list[str]:
    """Return lines that show what came out, each with the advice for changing it.

    The categories keep the table's order, because a stray column is usually small and at an edge.
    """
    names = counts[counts.dims[-1]].values
    totals = counts.values.reshape(-1, len(names)).sum(0)
    shares = totals / max(totals.sum(), 1)

    def with_share(category: int) -> str:
        return f"{quoted(names[category])} {_percent(shares[category])}"

    lines = [
        _groups_line(counts, were_columns=is_turned) + for_groups,
        f"{len(names):,} categories: {first_and_last(len(names), with_share)}.{for_categories}",
    ]
    if len(names) > FEW:
        largest = np.argsort(-shares, kind="stable")[:LARGEST]
        lines.append(f"The largest are {', '.join(map(with_share, largest))}.")
    return lines


def _was_guessed(table: Table, given: Layout, layout: Layout, unused: list[int]) -> bool:
    """Return whether the reading holds anything that the user's options did not say."""
    if layout.added_over or any(is_numeric_column(table, column) for column in unused):
        return True
    if given.data_columns:
        return False
    # Labels leave it open which of a wide table's other columns hold counts.
    return not given.has_labels or bool(layout.categories)


def _outline_with_advice(given: Layout, layout: Layout, counts: xr.DataArray) -> list[str]:
    """Return the outline of the counts, with the options that change this kind of layout."""
    for_labels = "" if given.has_labels else " To change the labels, pass labels=."
    for_columns = " To change them, pass categories= or ignore=."
    if layout.rows_are_categories:
        for_rows = for_labels
        if given.rows_are_categories is None:
            for_rows = " If they are the groups, pass transpose=False."
        return _outline_of_counts(counts, for_columns, for_rows, is_turned=True)
    if layout.categories:
        for_turning = _HOW_TO_TRANSPOSE if layout.rows_are_categories is None else ""
        return _outline_of_counts(counts, for_labels + for_turning, for_columns)
    if given.data_columns:
        return _outline_of_counts(counts, for_labels)
    for_columns = " To change the columns, pass category= and count=, or categories=."
    return _outline_of_counts(counts, for_labels, for_columns)


def _lines_of_guesses(
    table: Table, given: Layout, layout: Layout, counts: xr.DataArray
) -> list[str]:
    """Return the lines of the printed reading, or none if the call left nothing to guess."""
    unused = []
    if not given.data_columns:
        unused = table.columns_except(*layout.data_columns, *(layout.labels or ()), *given.ignore)
    if not _was_guessed(table, given, layout, unused):
        return []
    lines = _outline_with_advice(given, layout, counts)
    if unused:
        left_out = listing(table.headings(unused))
        lines.append(f"Left out: {left_out}. To use them, pass labels= or categories=.")
    return lines
