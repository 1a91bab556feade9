"""Showing how a table of counts was read, so that a wrong guess is seen and easily changed."""

import numpy as np
import xarray as xr

from mcbhatta._errors import listing, warn_unreliable
from mcbhatta.io.counts.roles import Layout
from mcbhatta.io.numbers import is_numeric_column
from mcbhatta.io.outline import AT_EACH_END, FEW, LARGEST, first_and_last, quoted
from mcbhatta.io.table import Table

# Labels of groups are often long, and a few show whether they are the right ones.
_FEW_GROUPS = 8
_GROUPS_AT_EACH_END = 2

HOW_TO_TRANSPOSE = " If they are the categories, pass transpose=True."


def warn_of_misreading(source: object, warnings: list[str]) -> None:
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


def outline_of_counts(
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
        return outline_of_counts(counts, for_columns, for_rows, is_turned=True)
    if layout.categories:
        for_turning = HOW_TO_TRANSPOSE if layout.rows_are_categories is None else ""
        return outline_of_counts(counts, for_labels + for_turning, for_columns)
    if given.data_columns:
        return outline_of_counts(counts, for_labels)
    for_columns = " To change the columns, pass category= and count=, or categories=."
    return outline_of_counts(counts, for_labels, for_columns)


def lines_of_guesses(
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
