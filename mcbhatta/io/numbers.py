"""Numbers as people write them: with either decimal mark, and any thousands separator.

One cell may not say which mark is the decimal one, as "1,234" shows. So `decimal_mark` decides that
for several columns together, and `column_values` then reads each.
"""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcbhatta._errors import InputError
from mcbhatta.io.table import Table

# The ways of writing that a value is missing, in lower case.
MISSING = {"", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "-", "–", "—", ".", "?"}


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


def plain(cell: str) -> str:
    """Return a cell with plain spaces, digits and minus signs, and without Excel's text mark."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    return cell.removeprefix("'")


def looks_numeric(cell: str) -> bool:
    """Return whether a cell is a number under either decimal mark."""
    if cell.isdecimal():
        return True
    return any(pattern.fullmatch(plain(cell)) for pattern in NUMBER_PATTERNS.values())


def is_missing(cell: str) -> bool:
    """Return whether a cell is empty, or says that its value is missing."""
    return cell.lower() in MISSING


def is_numeric_column(table: Table, column: int) -> bool:
    """Return whether every cell of a column is a number."""
    return all(map(looks_numeric, table.columns[column]))


def _mark_of_ambiguous_cells(
    table: Table, cells: list[_AmbiguousCell], *, whole: bool, has_other_cells: bool
) -> str:
    """Return the decimal mark where no cell settles it, or ask for it with an error."""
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


def decimal_mark(table: Table, columns: Sequence[int], given: str | None, whole: bool) -> str:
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
        for row, cell in enumerate(map(plain, table.columns[column])):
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
    for row, cell in enumerate(map(plain, cells)):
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
