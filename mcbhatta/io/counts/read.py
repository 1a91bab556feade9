"""`read_counts`."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._errors import InputError, warn_unreliable
from mcbhatta._memory import check_memory
from mcbhatta._public import public
from mcbhatta.adapter.labels.count_containers import transposed
from mcbhatta.io.columns import column_values, decimal_mark
from mcbhatta.io.counts import outcome
from mcbhatta.io.counts.array import as_array, distinct_labels
from mcbhatta.io.counts.containers import read_container
from mcbhatta.io.counts.conventions import with_known_header
from mcbhatta.io.counts.doubts import doubts_of_rows
from mcbhatta.io.counts.layout import Layout, infer_layout
from mcbhatta.io.numbers import looks_numeric
from mcbhatta.io.packed import checked_size
from mcbhatta.io.r_files import is_r_file, read_r_file
from mcbhatta.io.table import Table, frame_as_table, read_table
from mcbhatta.io.text import existing

MAX_BYTES = 250_000_000
# Of memory, for each byte of text while it is parsed.
_PARSED = 25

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

    It takes CSV, TSV, xlsx, Matrix Market, a JSON dictionary, 10x HDF5 and a DataFrame, and with
    their extras ``.h5ad``, ``.biom``, ``.qza``, ``.rds`` and ``.RData``; also compressed. The
    layout is inferred, and ``attrs["read_as"]`` says how. Where it is ambiguous, an `InputError`
    asks for the columns to be named, in any letter case; a lesser doubt is a `ReliabilityWarning`.

    Parameters
    ----------
    path : path or DataFrame
        The table.
    labels : str or list of str, optional
        The columns that label the groups. Several are joined into one dim, ``group``.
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
    columns = {
        "labels": labels,
        "categories": categories,
        "category": category,
        "count": count,
        "successes": successes,
        "trials": trials,
        "ignore": ignore,
        "tally": tally,
    }
    text = {
        "sheet": sheet,
        "encoding": encoding,
        "decimal": decimal,
        "empty_as_zero": empty_as_zero,
    }
    return read_with_parent(path, None, transpose, **columns, **text)


def read_with_parent(
    source: Source, parent: str | None, transpose: bool | None, **options: Any
) -> xr.DataArray:
    """As `read_counts`. A column named by `parent` becomes a coord of that name."""
    if isinstance(source, pd.DataFrame):
        return _from_table(frame_as_table(source), parent, transpose, options | {"decimal": "."})
    file = existing(source)
    if file.is_dir():
        raise InputError(f"{file} is a folder. Pass a file in it, such as matrix.mtx.gz.")
    if is_r_file(file):
        frame, what = read_r_file(file, options["sheet"])
        table = replace(frame_as_table(frame), path=file, notes=[what])
        return _from_table(table, parent, transpose, options | {"decimal": "."})
    counts = read_container(file, options)
    if counts is None:
        remedy = "Save it as .h5ad or .biom."
        check_memory(_PARSED * checked_size(file, MAX_BYTES, remedy), f"Reading {file}", remedy)
        table = read_table(
            file, encoding=options["encoding"], sheet=options["sheet"], mend=with_known_header
        )
        return _from_table(table, parent, transpose, options)
    if counts.attrs.pop("undecided", False) and transpose is None:
        counts.attrs["read_as"] += f"; {outcome.TURN}"
        _warn(file, list(outcome.doubts_of_turning(counts)))
    if not transpose:
        return counts
    return transposed(counts).assign_attrs(read_as=f"{counts.attrs['read_as']}; then transposed")


def _warn(path: object, doubts: list[str]) -> None:
    if doubts:
        warn_unreliable(f"{path} may be misread: {' Also, '.join(doubts)}")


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
    layout = infer_layout(table, Layout(**given, rows_are_categories=transpose), options["decimal"])
    counts = as_array(table, layout, options["decimal"])
    doubts = [*layout.doubts, *doubts_of_rows(counts.T if layout.rows_are_categories else counts)]
    if "labels" not in given and layout.labels and not layout.tool:
        doubts += outcome.doubts_of_groups(counts, long=layout.counted is not None)
    if layout.categories and layout.rows_are_categories is None and counts.ndim == 2:
        counts.attrs["read_as"] += f"; {outcome.TURN}"
        doubts += outcome.doubts_of_turning(counts)
    _warn(table.path, doubts)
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
