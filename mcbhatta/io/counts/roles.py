"""The roles that the columns of a count table can have, and what both layouts ask about them."""

from collections.abc import Sequence
from typing import NamedTuple

from mcbhatta._errors import listing
from mcbhatta.io.counts import conventions as names
from mcbhatta.io.numbers import looks_numeric
from mcbhatta.io.table import Table


class Layout(NamedTuple):
    """Column positions. Just one of `categories`, `counted`, `successes` and `tally` is in use."""

    labels: Sequence[int] | None = None
    categories: Sequence[int] | None = None
    category: int | None = None
    counted: int | None = None
    successes: int | None = None
    trials: int | None = None
    tally: int | None = None
    ignore: Sequence[int] = ()
    parent: int | None = None
    """One of the `labels`, which holds each group's class."""
    rows_are_categories: bool | None = None
    numbered: bool = False
    """Rows with the same labels are separate groups."""
    added_over: Sequence[int] = ()
    """Rows of a long table that differ only in these columns are added up."""
    tool: str = ""
    doubts: tuple[str, ...] = ()

    @property
    def named(self) -> list[int]:
        """The columns that say what the counts are."""
        single = (self.category, self.counted, self.successes, self.trials, self.tally)
        return [*(self.categories or ()), *(i for i in single if i is not None)]


def is_row_index(table: Table, column: int) -> bool:
    """R's and pandas' own numbering of the rows."""
    heading, cells = table.header[column], table.columns[column]
    if column or not names.ROW_INDEX.fullmatch(heading) or not all(map(str.isdecimal, cells)):
        return False
    return table.distinct([0]) and (
        heading != "X" or cells == tuple(map(str, range(1, len(cells) + 1)))
    )


def category_column(table: Table, columns: list[int], numbers: bool = False) -> int | None:
    """The likeliest to name the categories of a long table. With `numbers`, codes will do too."""
    named = [i for i in columns if names.CATEGORY.fullmatch(table.header[i])]
    texts = [i for i in columns if numbers or not all(map(looks_numeric, table.columns[i]))]
    return max(named or [i for i in texts if not names.named_as_id(table.header[i])], default=None)


def repeated_labels(table: Table, columns: Sequence[int]) -> str | None:
    """Where two rows first have the same labels."""
    seen: dict[tuple[str, ...], int] = {}
    for line, *key in zip(table.lines, *(table.columns[i] for i in columns), strict=True):
        if any(key) and (first := seen.setdefault(tuple(key), line)) != line:
            return f"lines {first} and {line} both have the labels {listing(key)}"
    return None
