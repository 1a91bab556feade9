"""A table as a header and columns of trimmed text.

Every container of a table is turned into this one form, so that a DataFrame or a workbook passes
the same checks as a CSV. Cells stay text until their column has a role, since "007" may be a label
and "1.234" either of two numbers. `table_files` makes tables from files.

Numbers are read as people write them: with either decimal mark, and any thousands separator. One
cell may not say which mark is the decimal one. So `decimal_mark` decides that for several columns
together, and `column_values` then reads each.
"""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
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
    """Whether it was JSON that holds only numbers, so that its keys are all the labels it has."""

    @property
    def is_list_of_dictionaries(self) -> bool:
        """Whether it was a JSON list of such dictionaries, whose rows are numbered from one."""
        return self.is_dictionary and bool(self.row_numbers)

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


# Reading the cells as numbers

# The ways of writing that a value is missing, in lower case.
_MISSING = {"", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "-", "–", "—", ".", "?"}


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Return the pattern of a number that is written with these two marks."""
    # 1,234,567, also with spaces or apostrophes between the groups.
    in_threes = rf"[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+"
    # 12,34,567, as in India.
    in_lakhs = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    # Either of those or plain digits, perhaps with decimals: 12, 12. or 12.5.
    with_whole_part = rf"(?:{in_threes}|{in_lakhs}|\d+)(?:[{decimal}]\d*)?"
    # .5
    only_decimals = rf"[{decimal}]\d+"
    # e-3
    exponent = r"[eE][-+]?\d+"
    return re.compile(rf"[-+]?(?:{with_whole_part}|{only_decimals})(?:{exponent})?")


# The pattern of a number, by its decimal mark.
NUMBER_PATTERNS = {
    ".": _number_pattern(decimal=".", thousands=","),
    ",": _number_pattern(decimal=",", thousands="."),
}

# One to three digits, a mark, and three more digits. The mark may be of either kind.
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")

# "inf" or "infinity", perhaps with a sign.
_INFINITE = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)


class _AmbiguousCell(NamedTuple):
    """A cell such as "1,234", which is a different number under each decimal mark."""

    row: int
    column: int
    text: str

    @property
    def mark(self) -> str:
        """The point or comma before its last three digits."""
        return self.text[-4]


def normalized_cell(cell: str) -> str:
    """Return a cell with ASCII spaces, digits and minus signs, less Excel's leading apostrophe."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    return cell.removeprefix("'")


def looks_numeric(cell: str) -> bool:
    """Return whether a cell is a number under either decimal mark."""
    if cell.isdecimal():
        return True
    return any(pattern.fullmatch(normalized_cell(cell)) for pattern in NUMBER_PATTERNS.values())


def is_missing(cell: str) -> bool:
    """Return whether a cell is empty, or says that its value is missing."""
    return cell.lower() in _MISSING


def is_numeric_column(table: Table, column: int) -> bool:
    """Return whether every cell of a column is a number."""
    return all(map(looks_numeric, table.columns[column]))


def _mark_of_ambiguous_cells(
    table: Table, cells: list[_AmbiguousCell], *, whole: bool, has_other_cells: bool
) -> str:
    """Return the decimal mark where no cell settles it, or ask for it with an error.

    `has_other_cells` says whether the columns hold anything besides these ambiguous `cells`.
    """
    first = cells[0]
    mark = first.mark
    if all(cell.mark == mark for cell in cells):
        # A point in a comma file is a decimal point, except among counts that lack it.
        if mark == "." and table.delimiter == "," and not (whole and has_other_cells):
            return "."
        # A comma file groups digits with commas, and a semicolon file with points.
        usual_separator = "." if table.delimiter == ";" else ","
        # If every cell is like "12,000", they may be small counts written with three decimals.
        may_be_padded = not has_other_cells and all(cell.text.endswith("000") for cell in cells)
        if whole and mark == usual_separator and not may_be_padded:
            return "," if mark == "." else "."
    raise InputError(
        f"{table.place(first.row, first.column)}: {first.text!r} could be "
        f"{first.text.replace(mark, '')} or the fractional {first.text.replace(mark, '.')}. "
        "Say which mark is the decimal one with decimal= (--decimal)."
    )


def decimal_mark(table: Table, columns: Sequence[int], given: str | None, *, whole: bool) -> str:
    """Return the decimal mark of these columns: the `given` one, or else what their cells show.

    `whole` says that they should hold counts.
    """
    if given is not None:
        if given not in NUMBER_PATTERNS:
            raise InputError(f"decimal must be '.' or ',', not {given!r}.")
        return given

    ambiguous = []
    has_other_cells = False
    for column in columns:
        # Most columns of counts are digits alone, which this shows without a look at each cell.
        if "".join(table.columns[column]).isdecimal():
            has_other_cells = True
            continue
        for row, cell in enumerate(map(normalized_cell, table.columns[column])):
            marks = [mark for mark, pattern in NUMBER_PATTERNS.items() if pattern.fullmatch(cell)]
            if len(marks) == 1:
                return marks[0]
            if _AMBIGUOUS.fullmatch(cell):
                ambiguous.append(_AmbiguousCell(row=row, column=column, text=cell))
            else:
                has_other_cells = True
    if not ambiguous:
        return "."
    return _mark_of_ambiguous_cells(table, ambiguous, whole=whole, has_other_cells=has_other_cells)


def column_values(table: Table, column: int, decimal: str) -> np.ndarray:
    """Return a column as floats, ``(row,)``, with NaN for its missing cells."""
    cells = table.columns[column]
    # NumPy is far faster than the loop below, but would read "1_000" as a number.
    if decimal == "." and "_" not in "".join(cells):
        try:
            return np.array(cells, dtype=float)
        except ValueError:
            pass

    # All but digits, an exponent, signs and the decimal mark: that is, the thousands separators.
    separators = re.compile(rf"[^\deE+\-{decimal}]")
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(map(normalized_cell, cells)):
        if NUMBER_PATTERNS[decimal].fullmatch(cell):
            values[row] = float(separators.sub("", cell).replace(",", "."))
        elif _INFINITE.fullmatch(cell):
            values[row] = float(cell)
        elif not is_missing(cell):
            fault = "is not a number"
            if looks_numeric(cell):
                fault = f"does not use the decimal mark {decimal!r} as the other cells do"
            raise InputError(
                f"{table.place(row, column)}: {cells[row]!r} {fault}. Correct that cell."
            )
    return values
