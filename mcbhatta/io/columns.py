"""The columns of a table as numbers."""

import re
from collections.abc import Sequence

import numpy as np

from mcbhatta._errors import InputError
from mcbhatta.io.numbers import MISSING, PATTERNS, looks_numeric, plain
from mcbhatta.io.table import Table

_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_INFINITE = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)


def decimal_mark(table: Table, columns: Sequence[int], given: str | None, whole: bool) -> str:
    """Decide between point and comma from the cells; `whole` says that they hold counts."""
    if given is not None:
        if given not in PATTERNS:
            raise InputError(f"decimal must be '.' or ',', not {given!r}.")
        return given
    doubtful, unmarked = [], False
    for column in columns:
        if "".join(table.columns[column]).isdecimal():
            unmarked = True
            continue
        for row, cell in enumerate(map(plain, table.columns[column])):
            fits = [mark for mark, pattern in PATTERNS.items() if pattern.fullmatch(cell)]
            if len(fits) == 1:
                return fits[0]
            if _EITHER_WAY.fullmatch(cell):
                doubtful.append((row, column, cell))
            else:
                unmarked = True
    if not doubtful:
        return "."
    mark = doubtful[0][2][-4]
    alike = all(cell[-4] == mark for *_, cell in doubtful)
    all_round = all(cell.endswith("000") for *_, cell in doubtful)
    if alike and mark == "." and table.delimiter == "," and not (whole and unmarked):
        return "."
    # A comma file groups digits with commas, and a semicolon file with points.
    groups_digits = mark == ("." if table.delimiter == ";" else ",")
    if alike and whole and groups_digits and (unmarked or not all_round):
        return "," if mark == "." else "."
    row, column, cell = doubtful[0]
    raise InputError(
        f"{table.place(row, column)}: {cell!r} could be {cell.replace(mark, '')} or the fractional "
        f"{cell.replace(mark, '.')}. Say which mark is the decimal one with decimal= (--decimal)."
    )


def column_values(table: Table, column: int, decimal: str) -> np.ndarray:
    """The column as floats, with NaN for missing cells."""
    cells = table.columns[column]
    if decimal == "." and "_" not in "".join(cells):
        try:
            return np.array(cells, dtype=float)
        except ValueError:
            pass
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(map(plain, cells)):
        if PATTERNS[decimal].fullmatch(cell):
            values[row] = float(re.sub(rf"[^\deE+\-{decimal}]", "", cell).replace(",", "."))
        elif _INFINITE.fullmatch(cell):
            values[row] = float(cell)
        elif cell.lower() not in MISSING:
            fault = (
                f"does not use the decimal mark {decimal!r} as the other cells do"
                if looks_numeric(cell)
                else "is not a number"
            )
            raise InputError(
                f"{table.place(row, column)}: {cells[row]!r} {fault}. Correct that cell."
            )
    return values
