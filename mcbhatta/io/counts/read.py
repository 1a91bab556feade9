"""`read_counts`."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._errors import InputError, listing, warn_unreliable
from mcbhatta._log import show_reading
from mcbhatta._memory import check_memory
from mcbhatta._public import public
from mcbhatta.adapter.labels.count_containers import transposed
from mcbhatta.io.columns import column_values, decimal_mark
from mcbhatta.io.counts import doubts
from mcbhatta.io.counts.array import as_array, distinct_labels
from mcbhatta.io.counts.containers import COUNTS, read_container
from mcbhatta.io.counts.conventions import with_known_header
from mcbhatta.io.counts.layout import infer_layout
from mcbhatta.io.counts.roles import Layout
from mcbhatta.io.numbers import looks_numeric
from mcbhatta.io.objects import JSON_OBJECT, read_object
from mcbhatta.io.outline import AT_EACH_END, FEW, LARGEST, first_and_last, quoted
from mcbhatta.io.packed import checked_size
from mcbhatta.io.table import Table, frame_as_table, read_table
from mcbhatta.io.text import existing

MAX_BYTES = 250_000_000
# Of memory, for each byte of text while it is parsed.
_PARSED = 25
# Labels of groups are often long, and a few show whether they are the right ones.
_FEW_GROUPS = 8
_GROUPS_AT_EACH_END = 2
_TURN = " If they are the categories, pass transpose=True."

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Names = str | Sequence[str] | None

_TEXT_OPTIONS = ("sheet", "encoding", "decimal", "empty_as_zero")
_FIELDS = {"count": "counted"}
_LISTS = ("labels", "categories", "ignore")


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
    wide = {"labels": labels, "categories": categories, "ignore": ignore}
    long = {"category": category, "count": count, "tally": tally}
    text = {"sheet": sheet, "encoding": encoding, "decimal": decimal}
    options = wide | long | text | {"successes": successes, "trials": trials}
    return read_with_parent(path, None, transpose, empty_as_zero=empty_as_zero, **options)


def read_with_parent(
    source: Source, parent: str | None, transpose: bool | None, **options: Any
) -> xr.DataArray:
    """As `read_counts`. A column named by `parent` becomes a coord of that name."""
    if isinstance(source, pd.DataFrame):
        return _from_table(frame_as_table(source), parent, transpose, options | {"decimal": "."})
    file = existing(source)
    if file.is_dir():
        raise InputError(f"{file} is a folder. Pass a file in it, such as matrix.mtx.gz.")
    if (counts := read_container(file, options)) is not None:
        undecided = counts.attrs.pop("undecided", False) and transpose is None
        if transpose:
            counts = transposed(counts).assign_attrs(read_as=f"{counts.read_as}; then transposed")
        show_reading(file, counts.read_as, _outline(counts, _TURN if transpose is None else "", ""))
        if undecided:
            counts.attrs["read_as"] += f"; {doubts.TURN}"
            warn_of(file, list(doubts.of_counts(counts, None)))
        return counts
    remedy = "Save it as .h5ad or .biom."
    check_memory(_PARSED * checked_size(file, MAX_BYTES, remedy), f"Reading {file}", remedy)
    found = read_object(file, options["sheet"], options["encoding"], COUNTS)
    if found is None:
        table = read_table(
            file, encoding=options["encoding"], sheet=options["sheet"], mend=with_known_header
        )
        return _from_table(table, parent, transpose, options)
    frame, what = found
    keyed = what == JSON_OBJECT and all(dtype.kind in "iuf" for dtype in frame.dtypes)
    table = replace(frame_as_table(frame, file), notes=[f"from {what}"], keyed=keyed)
    counts = _from_table(table, parent, transpose, options | {"decimal": "."})
    if keyed and table.row_numbers and counts.ndim == 2 and "numbered by row" in counts.read_as:
        # The rows of a list of dictionaries have whole numbers as their labels.
        rows = counts.dims[-1 if transpose else 0]
        return counts.assign_coords({rows: counts[rows].astype(int)})
    return counts


def warn_of(source: object, found: list[str]) -> None:
    if found:
        warn_unreliable(f"{source} may be misread: {' Also, '.join(found)}")


def _percent(share: float) -> str:
    """Return a share as a whole percentage that is "0%" only if nothing was counted."""
    if 0 < share < 0.01:
        return "<1%"
    return f"{share:.0%}"


def _groups_line(counts: xr.DataArray, were_columns: bool) -> str:
    """Return the sentence that lists the groups, and more of them if they were columns."""
    groups = counts[counts.dims[0]].values if counts.ndim > 1 else ["the whole table"]
    few = FEW if were_columns else _FEW_GROUPS
    at_each_end = AT_EACH_END if were_columns else _GROUPS_AT_EACH_END
    names = first_and_last(len(groups), lambda row: quoted(groups[row]), few, at_each_end)
    return f"{len(groups):,} group(s): {names}."


def _outline(
    counts: xr.DataArray, for_groups: str, for_categories: str, turned: bool = False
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
        _groups_line(counts, turned) + for_groups,
        f"{len(names):,} categories: {first_and_last(len(names), with_share)}.{for_categories}",
    ]
    if len(names) > FEW:
        largest = np.argsort(-shares, kind="stable")[:LARGEST]
        lines.append(f"The largest are {', '.join(map(with_share, largest))}.")
    return lines


def _with_zeros(table: Table, labels: Sequence[int]) -> Table:
    """In the empty cells of the columns that hold numbers or nothing, after the first."""
    columns = [
        tuple(cell or "0" for cell in cells)
        if i not in labels
        and (i or any(cells))
        and all(map(looks_numeric, filter(None, set(cells))))
        else cells
        for i, cells in enumerate(table.columns)
    ]
    filled = sum(
        old.count("") - new.count("") for old, new in zip(table.columns, columns, strict=True)
    )
    return replace(
        table, columns=columns, notes=[*table.notes, f"{filled:,} empty cell(s) taken as zero"]
    )


def _guesses(table: Table, given: Layout, layout: Layout, counts: xr.DataArray) -> list[str]:
    """Return the lines of the printed reading, or none if the call left nothing to guess."""
    unused = []
    if not given.named:
        used = {*layout.named, *(layout.labels or ()), *given.ignore}
        unused = [column for column in range(len(table.header)) if column not in used]
    dropped_numbers = any(all(map(looks_numeric, table.columns[column])) for column in unused)
    # Labels leave it open which of a wide table's other columns hold counts.
    settled = given.named or (given.labels is not None and not layout.categories)
    if settled and not (dropped_numbers or layout.added_over):
        return []

    for_labels = " To change the labels, pass labels=." if given.labels is None else ""
    for_columns = " To change them, pass categories= or ignore=."
    if layout.rows_are_categories:
        for_rows = for_labels
        if given.rows_are_categories is None:
            for_rows = " If they are the groups, pass transpose=False."
        lines = _outline(counts, for_columns, for_rows, turned=True)
    elif layout.categories:
        for_turning = _TURN if layout.rows_are_categories is None else ""
        lines = _outline(counts, for_labels + for_turning, for_columns)
    elif given.named:
        lines = _outline(counts, for_labels, "")
    else:
        for_columns = " To change the columns, pass category= and count=, or categories=."
        lines = _outline(counts, for_labels, for_columns)
    if unused:
        left_out = listing(table.header[column] for column in unused)
        lines.append(f"Left out: {left_out}. To use them, pass labels= or categories=.")
    return lines


def _from_table(
    table: Table, parent: str | None, transpose: bool | None, options: dict[str, Any]
) -> xr.DataArray:
    given: dict[str, Any] = {}
    for option, names in (options | {"parent": parent}).items():
        if names is None or option in _TEXT_OPTIONS:
            continue
        if option in _LISTS:
            given[option] = list(map(table.find, [names] if isinstance(names, str) else names))
        else:
            given[_FIELDS.get(option, option)] = table.find(names)
    if options.get("empty_as_zero"):
        table = _with_zeros(table, given.get("labels", ()))
    said = Layout(**given, rows_are_categories=transpose)
    layout = infer_layout(table, said, options["decimal"])
    counts, brief = as_array(table, layout, options["decimal"])
    found, turned = list(layout.doubts), layout.rows_are_categories
    if layout.categories:
        found += doubts.of_counts(counts, turned)
    guesses = _guesses(table, said, layout, counts)
    show_reading(table.path, brief if guesses else counts.read_as, guesses)
    if layout.categories and turned is None and counts.ndim == 2:
        counts.attrs["read_as"] += f"; {doubts.TURN}"
    warn_of(table.path, found)
    if parent is None or parent in counts.coords:
        return counts
    return counts.assign_coords({parent: counts[table.header[given["parent"]]].variable})


def read_matrix(
    path: str | os.PathLike[str], encoding: str | None = None, decimal: str | None = None
) -> xr.DataArray:
    """A table of numbers with a header and a first column of row labels."""
    file = existing(path)
    checked_size(file, MAX_BYTES, "Pass the matrix as an array.")
    table = read_table(file, encoding=encoding)
    columns = range(1, len(table.header))
    mark = decimal_mark(table, columns, decimal, whole=False)
    values = np.array([column_values(table, column, mark) for column in columns]).reshape(
        len(columns), len(table.lines)
    )
    rows = [key[0] for key in distinct_labels(table, [0], "Give each row its own.")]
    return xr.DataArray(values.T, {"row": rows, "column": table.header[1:]}, ["row", "column"])
