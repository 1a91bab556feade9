"""Tables of percentages or proportions, which are refused because they do not say how many."""

import re
from collections.abc import Sequence

import numpy as np

from mcbhatta._errors import InputError
from mcbhatta.io.numbers import is_missing, is_numeric_column, looks_numeric, plain
from mcbhatta.io.table import Table

# What shares are called, by their total.
_KINDS = {100: "percentages", 1: "proportions"}

# Rounded shares miss their total by up to about this part of it.
_ROUNDING = 0.02

# This share of the rows must have that total. The others may be totals themselves, or have slips.
_MOST_ROWS = 0.75

# A number with either decimal mark, which is the group, and a percent sign: "22.7%" or "5,5 %".
_PERCENTAGE = re.compile(r"(\d+(?:[.,]\d+)?)\s*%")


def holds_shares(table: Table, column: int) -> bool:
    """Return whether a column holds numbers or percentages that are not all plain counts."""
    cells = table.columns[column]
    numbers = [cell.removesuffix("%").strip() for cell in cells if not is_missing(cell)]
    return all(map(looks_numeric, numbers)) and not all(map(str.isdecimal, cells))


def _are_mostly_near(sums: np.ndarray, total: int) -> bool:
    """Return whether most of the sums, apart from those of empty rows, are near `total`."""
    filled = sums[sums != 0]
    near = np.abs(filled - total) <= _ROUNDING * total
    return bool(filled.size and near.mean() >= _MOST_ROWS)


def _refusal(table: Table, summed: str, total: int) -> InputError:
    """Return the error for a table in which each `summed`, a row or a column, sums to `total`."""
    return InputError(
        f"{table.path}: the {summed}s sum to {total}, so these are {_KINDS[total]} and not counts. "
        "A model needs counts, since they say how certain each share is. Use the table of raw "
        f"counts, or work them out from the size of each {summed}'s sample."
    )


def refuse_shares(table: Table, values: np.ndarray) -> None:
    """Raise an error if ``(row, column)`` holds shares in place of counts.

    Whole numbers pass, since a sample may well be of 100.
    """
    values = np.nan_to_num(values, posinf=0, neginf=0)
    is_fraction = values != np.floor(values)
    fractional = is_fraction.any(axis=0)
    # A few fractions are slips, which are better named by their cells.
    if fractional.sum() < 2 or is_fraction.any(axis=1).mean() < 0.5:
        return

    row_sums = values.sum(axis=1)
    # One column may be something else, such as the total or a measurement.
    possible_sums = [row_sums, row_sums - values[:, 0], row_sums - values[:, -1]]
    # With a column of whole numbers for each of shares, the counts are probably there as well.
    if fractional.sum() > (~fractional & values.any(axis=0)).sum():
        possible_sums.append(values[:, fractional].sum(axis=1))
    for total in _KINDS:
        if any(_are_mostly_near(sums, total) for sums in possible_sums):
            raise _refusal(table, "row", total)
        if _are_mostly_near(values.sum(axis=0), total):
            raise _refusal(table, "column", total)


def _percentages(cells: Sequence[str]) -> list[float] | None:
    """Return the numbers of a column of cells such as "22.7%", or None for any other column."""
    numbers = []
    for cell in cells:
        if match := _PERCENTAGE.fullmatch(plain(cell)):
            numbers.append(float(match[1].replace(",", ".")))
        elif is_missing(cell):
            numbers.append(0)
        else:
            return None
    return numbers if any(numbers) else None


def refuse_percent_signs(table: Table, columns: Sequence[int]) -> None:
    """Raise an error if `columns` hold percentages with their signs, in place of counts."""
    percentages = {}
    for column in columns:
        if (numbers := _percentages(table.columns[column])) is not None:
            percentages[column] = numbers
    if len(percentages) < 2:
        return
    others = [column for column in columns if is_numeric_column(table, column)]
    # With a column of numbers for each of shares, the counts are probably there as well.
    if len(others) >= len(percentages):
        return
    values = np.array(list(percentages.values())).T
    if _are_mostly_near(values.sum(axis=1), 100):
        raise _refusal(table, "row", 100)
    if not others and _are_mostly_near(values.sum(axis=0), 100):
        raise _refusal(table, "column", 100)
