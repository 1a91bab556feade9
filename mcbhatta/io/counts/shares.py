"""Tables of percentages or proportions, which are refused because they do not say how many."""

import re
from collections.abc import Sequence

import numpy as np

from mcbhatta._errors import InputError
from mcbhatta.io.numbers import MISSING, looks_numeric, plain
from mcbhatta.io.table import Table

_KINDS = {100: "percentages", 1: "proportions"}
# Rounded shares miss their total by up to about this part of it.
_ROUNDING = 0.02
# The other rows may be totals, or have slips.
_MOST_ROWS = 0.75
_PERCENTAGE = re.compile(r"(\d+(?:[.,]\d+)?)\s*%")


def _sum_to(sums: np.ndarray, total: int) -> bool:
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
    rival_sums = [row_sums, row_sums - values[:, 0], row_sums - values[:, -1]]
    # With a column of whole numbers for each of shares, the counts are probably there as well.
    if fractional.sum() > (~fractional & values.any(axis=0)).sum():
        rival_sums.append(values[:, fractional].sum(axis=1))
    for total in _KINDS:
        if any(_sum_to(sums, total) for sums in rival_sums):
            raise _refusal(table, "row", total)
        if _sum_to(values.sum(axis=0), total):
            raise _refusal(table, "column", total)


def _percentages(cells: Sequence[str]) -> list[float] | None:
    """Return the numbers of a column of cells such as "22.7%", or None for any other column."""
    numbers = []
    for cell in cells:
        if match := _PERCENTAGE.fullmatch(plain(cell)):
            numbers.append(float(match[1].replace(",", ".")))
        elif cell.lower() in MISSING:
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
    others = [column for column in columns if all(map(looks_numeric, table.columns[column]))]
    # With a column of numbers for each of shares, the counts are probably there as well.
    if len(others) >= len(percentages):
        return
    values = np.array(list(percentages.values())).T
    if _sum_to(values.sum(axis=1), 100):
        raise _refusal(table, "row", 100)
    if not others and _sum_to(values.sum(axis=0), 100):
        raise _refusal(table, "column", 100)
