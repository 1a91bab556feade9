"""A table as a header and columns of trimmed text.

Every container of a table is turned into this one form, so that a DataFrame or a workbook passes
the same checks as a CSV. Cells stay text until their column has a role, since "007" may be a label
and "1.234" either of two numbers. `table_files` makes tables from files, and `numbers` reads their
columns.
"""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from mcbhatta._errors import InputError, listing

# A message about an unknown column offers this many headings, so that it stays readable.
_MOST_HEADINGS_OFFERED = 30

# A number such as 1.234, whose point might also separate thousands.
_THREE_DECIMALS = re.compile(r"^(\d{1,3}\.\d{3})$")


@dataclass(frozen=True)
class Table:
    """A table of text. Its rows and columns are referred to by their positions from zero."""

    path: Path | str
    """The file, or what else to call the table in a message."""
    header: list[str]
    columns: list[tuple[str, ...]]
    lines: list[int]
    """The line of the file on which each row stands."""
    delimiter: str | None
    """The character between the cells, or None if the table was not text."""
    notes: list[str]
    """What was assumed or skipped in reading it."""
    row_numbers: Sequence[object] = ()
    """The numbers that a DataFrame gave its rows, unless they were the default ones."""
    has_sure_header: bool = False
    """Whether it was a DataFrame, whose headings cannot be a row of data."""
    is_dictionary: bool = False
    """Whether it was a JSON dictionary of numbers, whose keys are its labels."""

    def place(self, row: int, column: int) -> str:
        """Return where a cell is, for a message."""
        return f"{self.path}, line {self.lines[row]}, column {self.header[column]!r}"

    def headings(self, columns: Sequence[int]) -> list[str]:
        """Return the headings of these columns."""
        return [self.header[column] for column in columns]

    def columns_except(self, *taken: int) -> list[int]:
        """Return the positions of all other columns, in order."""
        return sorted(set(range(len(self.header))).difference(taken))

    def count_distinct(self, columns: Sequence[int]) -> int:
        """Return how many different rows these columns have. No columns make one row."""
        rows = zip(*(self.columns[column] for column in columns), strict=True)
        return max(len(set(rows)), 1)

    def tells_rows_apart(self, columns: Sequence[int]) -> bool:
        """Return whether there are columns, and no two rows agree in all of them."""
        return bool(columns) and self.count_distinct(columns) == len(self.lines)

    def find(self, name: str) -> int:
        """Return the position of a column, whose name may be in any case if that is unambiguous."""
        wanted = trim(str(name))
        matches = [i for i, heading in enumerate(self.header) if heading == wanted]
        if not matches:
            folded = wanted.casefold()
            matches = [i for i, heading in enumerate(self.header) if heading.casefold() == folded]
        if len(matches) != 1:
            choices = listing(self.header, _MOST_HEADINGS_OFFERED)
            raise InputError(f"{self.path} has no column {name!r}. Choose from {choices}.")
        return matches[0]


def trim(cell: str) -> str:
    """Return a cell without outer or zero-width spaces, and with its accents in one form."""
    if cell.isascii():
        return cell.strip()
    visible = cell.replace("\u200b", "").replace("\ufeff", "")
    return unicodedata.normalize("NFC", visible).strip()


def cell_text(value: Any) -> str:
    """Return a value from a workbook or a DataFrame as it would stand in a CSV."""
    if value is None:
        return ""
    if isinstance(value, float):
        if value.is_integer():
            return str(int(value))
        # A fourth digit marks the point as a decimal point, which 1.234 alone would not.
        return _THREE_DECIMALS.sub(r"\g<1>0", repr(value))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return trim(str(value))


def no_table_error(source: Path | str) -> InputError:
    """Return the error for a source without a header and a row."""
    return InputError(
        f"{source} holds no table. It needs a header row and at least one row of numbers."
    )


def refuse_repeated_headings(
    place: Path | str, header: list[str], remedy: str = "Give each its own."
) -> None:
    """Raise an error if several columns have the same heading, other than an empty one."""
    repeated = [heading for heading, times in Counter(header).items() if times > 1 and heading]
    if repeated:
        raise InputError(
            f"{place} has several columns with the heading {listing(repeated)}. {remedy}"
        )


def _heading_text(heading: Hashable) -> str:
    """Return the heading of a DataFrame's column, with the levels of a MultiIndex joined."""
    if isinstance(heading, tuple):
        return " / ".join(map(str, heading))
    return cell_text(heading)


def frame_as_table(frame: pd.DataFrame, source: Path | str = "The DataFrame") -> Table:
    """Return a DataFrame as if it had been saved with its index, unless that only numbers rows."""
    if frame.empty:
        raise no_table_error(source)

    index = frame.index
    index_columns = []
    row_numbers = ()
    only_numbers_rows = index.names == [None] and index.dtype.kind in "iu"
    if not only_numbers_rows:
        for level, name in enumerate(index.names):
            index_columns.append((name, index.get_level_values(level)))
    elif index.is_unique and not index.equals(pd.RangeIndex(len(frame))):
        row_numbers = index.tolist()

    header = []
    columns = []
    for heading, values in (*index_columns, *frame.items()):
        header.append(_heading_text(heading))
        columns.append(tuple("" if pd.isna(cell) else cell_text(cell) for cell in values.tolist()))
    refuse_repeated_headings(source, header)
    return Table(
        path=source,
        header=header,
        columns=columns,
        lines=list(range(1, len(frame) + 1)),
        delimiter=None,
        notes=[],
        row_numbers=row_numbers,
        has_sure_header=True,
    )
