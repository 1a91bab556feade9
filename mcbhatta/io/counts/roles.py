"""The roles that the columns of a count table can have, and what both layouts ask about them."""

from collections.abc import Sequence
from typing import NamedTuple

from mcbhatta._errors import listing
from mcbhatta.io.counts import conventions
from mcbhatta.io.table import Table, is_numeric_column


class Layout(NamedTuple):
    """The role of each column, by its position. None means that the role is open or not in use.

    The user's options make a partial layout, called `given` throughout, which `infer_layout`
    completes. Just one of `categories`, `counted`, `successes` and `tally` is then in use.
    """

    labels: Sequence[int] | None = None
    """The columns that label the rows of a wide table, or the groups of a long one."""
    categories: Sequence[int] | None = None
    """A wide table's columns of counts."""
    category: int | None = None
    """A long table's column of category names."""
    counted: int | None = None
    """A long table's column of counts."""
    successes: int | None = None
    trials: int | None = None
    tally: int | None = None
    """With one row for each observation, the column whose values are counted."""
    ignore: Sequence[int] = ()
    parent: int | None = None
    """One of the `labels`, which holds each group's class."""
    rows_are_categories: bool | None = None
    """Whether a wide table is transposed, or None if neither the user nor a convention says."""
    numbered: bool = False
    """Whether rows with the same labels are separate groups, told apart by their numbers."""
    added_over: Sequence[int] = ()
    """Rows of a long table that differ only in these columns are added up."""
    tool: str = ""
    """The tool whose convention was followed."""
    doubts: tuple[str, ...] = ()
    """What to warn of."""

    @property
    def data_columns(self) -> list[int]:
        """The columns that hold the counts, or name their categories."""
        single = (self.category, self.counted, self.successes, self.trials, self.tally)
        return [*(self.categories or ()), *(column for column in single if column is not None)]

    @property
    def taken_columns(self) -> list[int]:
        """The columns that have a role, or are ignored."""
        return [*(self.labels or ()), *self.ignore, *self.data_columns]

    @property
    def has_labels(self) -> bool:
        """Whether the labels are settled, even if there are none."""
        return self.labels is not None


def is_row_index(table: Table, column: int) -> bool:
    """Return whether a column is R's or pandas' own numbering of the rows."""
    heading = table.header[column]
    cells = table.columns[column]
    if column != 0 or not conventions.ROW_INDEX.fullmatch(heading):
        return False
    if not all(map(str.isdecimal, cells)) or not table.tells_rows_apart([column]):
        return False
    if heading == "X":
        # This could be a category too, so it must count 1, 2, 3 and so on.
        return cells == tuple(map(str, range(1, len(cells) + 1)))
    return True


def category_column(table: Table, columns: list[int], *, allow_codes: bool = False) -> int | None:
    """Return the likeliest of these columns to name the categories of a long table, if any.

    It is the last one that is named so, or else the last of text that is not named like an id. With
    `allow_codes`, a column of numbers will do too.
    """
    candidates = [i for i in columns if conventions.CATEGORY.fullmatch(table.header[i])]
    if not candidates:
        candidates = [i for i in columns if not conventions.is_named_like_id(table.header[i])]
        if not allow_codes:
            candidates = [i for i in candidates if not is_numeric_column(table, i)]
    return max(candidates, default=None)


def first_repeat(table: Table, columns: Sequence[int]) -> str | None:
    """Return words for the first two rows with the same labels, or None if no label repeats."""
    first_lines: dict[tuple[str, ...], int] = {}
    for line, *labels in zip(table.lines, *(table.columns[i] for i in columns), strict=True):
        if not any(labels):
            continue
        first_line = first_lines.setdefault(tuple(labels), line)
        if first_line != line:
            return f"lines {first_line} and {line} both have the labels {listing(labels)}"
    return None
