"""Signs in the values alone that a column holds no counts, or that a table is turned round.

Most rest on one idea: rows are groups of different sizes, so a count grows with the rest of its
row, and an id, a date or a measurement does not. Each threshold trades false alarms on real counts
against missed columns. "Tables of counts" in docs/formats.md states the main ones.

Throughout, `counts` and `others` are ``(row, column)``, and `values` is one column, ``(row,)``.

The last part recognises shares in place of counts. It needs the cells' text, so it takes a `Table`.
"""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError
from mcbhatta.io.table import Table, is_missing, is_numeric_column, looks_numeric, normalized_cell

# Ids and codes

# Counts seldom stay within so narrow a range.
_FIRST_YEAR = 1900
_LAST_YEAR = 2100

# In fewer rows than these, counts too often show each pattern by chance.
_FEWEST_YEARS = 3
_FEWEST_CONSECUTIVE = 4
_FEWEST_CONSECUTIVE_IF_ONLY_LABEL = 3
_FEWEST_RISING = 4
_FEWEST_CODES = 6


def looks_like_codes(values: np.ndarray) -> bool:
    """Return whether these are codes from 0 or 1 that come in runs or take turns, as in designs."""
    if len(values) < _FEWEST_CODES:
        return False
    levels, sizes = np.unique(values, return_counts=True)
    if len(levels) < 2 or levels[0] > 1:
        return False
    has_gaps = (np.diff(levels) != 1).any()
    if has_gaps or sizes.min() < 2:
        return False
    period = len(levels)
    takes_turns = (values[period:] == values[:-period]).all()
    comes_in_runs = np.count_nonzero(np.diff(values)) < len(levels)
    return bool(takes_turns or comes_in_runs)


def id_sign(values: np.ndarray, *, is_first: bool, is_only_label: bool) -> str | None:
    """Return words for how a column looks like an id, or None if it does not.

    Less evidence will do for the first column, and less again if the table has no other label.
    """
    rows = len(values)
    are_years = ((values >= _FIRST_YEAR) & (values <= _LAST_YEAR)).all()
    if are_years and (is_first or rows >= _FEWEST_YEARS):
        return "holds years"
    fewest_consecutive = _FEWEST_CONSECUTIVE_IF_ONLY_LABEL if is_only_label else _FEWEST_CONSECUTIVE
    if rows >= fewest_consecutive and (np.diff(np.sort(values)) == 1).all():
        return "counts up by one"
    if not is_only_label:
        return None
    if rows >= _FEWEST_RISING and (np.diff(values) > 0).all():
        return "only rises"
    if looks_like_codes(values):
        return "runs like the codes of groups"
    return None


# Growing with the row

# With fewer rows, or with rows that differ less than rounding does, a slope says nothing.
_FEWEST_ROWS_FOR_SLOPE = 5
_SMALLEST_SUM_OF_SQUARES = 1e-9

# A column clearly grows if its slope is above this by two standard errors. The slope is
# in logarithms, so it is about 1 for counts, and 0 for ids.
_GROWING_SLOPE = 0.2

# It is shown to stay flat if its slope is below this by three standard errors.
_FLAT_SLOPE = 0.5

# A column may reach this many times the largest other count, and still pass for a category.
_LARGEST_RATIO = 3

# A category with a smaller median is mostly near zero, whatever the size of its row.
_RARE_MEDIAN = 5


class _Growth(NamedTuple):
    """The slope of a column against the rest of its row, in logarithms, and its standard error."""

    slope: float
    error: float


def _centred_logs(values: np.ndarray) -> np.ndarray:
    # Columns are weighed before their cells are checked, so a faulty one may be negative.
    logs = np.log1p(np.maximum(values, 0))
    return logs - logs.mean()


def _growth(values: np.ndarray, rest: np.ndarray) -> _Growth:
    """Return the least-squares fit of y = slope · x, where y is the column and x the `rest`.

    `rest` is the sum of the other columns, ``(row,)``. Without evidence the slope is that of
    counts, with an infinite error.
    """
    x = _centred_logs(rest)
    y = _centred_logs(values)
    sum_of_squares = x @ x
    if len(x) < _FEWEST_ROWS_FOR_SLOPE or sum_of_squares < _SMALLEST_SUM_OF_SQUARES:
        return _Growth(slope=1, error=np.inf)
    slope = x @ y / sum_of_squares
    residual_variance = ((y - slope * x) ** 2).sum() / (len(x) - 2)
    return _Growth(slope=float(slope), error=float(np.sqrt(residual_variance / sum_of_squares)))


def grows_with_row(values: np.ndarray, others: np.ndarray) -> bool:
    """Return whether a column clearly grows with the sum of the others, as counts do."""
    if values.min() < 0:
        return False
    growth = _growth(values, others.sum(1))
    return growth.slope - 2 * growth.error > _GROWING_SLOPE


def behaves_like_counts(values: np.ndarray, others: np.ndarray) -> bool:
    """Return whether a column that is named like a label behaves as the other columns do."""
    is_in_range = values.min() >= 0 and values.max() <= _LARGEST_RATIO * others.max()
    if not is_in_range or (values % 1).any():
        return False
    is_numbering = len(values) > 1 and np.array_equal(values, np.arange(len(values)) + 1)
    if is_numbering or id_sign(values, is_first=True, is_only_label=False):
        return False
    growth = _growth(values, others.sum(1))
    is_rare = np.median(values) < _RARE_MEDIAN
    may_grow = growth.slope + 3 * growth.error > _FLAT_SLOPE
    return bool(is_rare or may_grow)


# Steady columns, such as dates and measurements

# In fewer rows, a category too often looks steady by chance.
_FEWEST_ROWS_FOR_STEADY = 8

# Only a column that holds over one part in this many of the median row distorts the shares much.
_PARTS_OF_ROW = 5

# A steady column's slope is within this distance of zero.
_STEADY_SLOPE = 0.1

# Where rows have a fixed size, a large category and the rest make room for each other. So the
# totals must have at least this part of the standard deviation of the steady columns' sum.
_LEAST_SCATTER_OF_TOTALS = 0.9

# A smaller rest of the median row is mostly noise, and says little of the row's size.
_SMALLEST_REST = 10


def _log_scatter(values: np.ndarray) -> float:
    """Return the standard deviation in logarithms."""
    return np.log1p(values).std()


def _are_steady(counts: np.ndarray, totals: np.ndarray, columns: list[int]) -> bool:
    """Return whether these columns, ordered by their scatter, stay flat as the rest grows."""
    their_sum = counts[:, columns].sum(1)
    rest = totals - their_sum
    sizes_vary = totals.std() > _LEAST_SCATTER_OF_TOTALS * their_sum.std()
    are_flat = all(abs(_growth(counts[:, i], rest).slope) < _STEADY_SLOPE for i in columns)
    vary_less_than_half = 2 * _log_scatter(counts[:, columns[-1]]) < _log_scatter(rest)
    return sizes_vary and np.median(rest) >= _SMALLEST_REST and are_flat and vary_less_than_half


def steady_columns(counts: np.ndarray) -> list[int]:
    """Return the columns that are large, and do not grow with the rest of their row.

    One such column would hide another as a part of its rest. So all the large ones are tried
    together, and the one that varies most is dropped until those that are left are steady.
    """
    counts = counts[counts.any(1)]
    if len(counts) < _FEWEST_ROWS_FOR_STEADY:
        return []
    totals = counts.sum(1)
    large = np.flatnonzero(_PARTS_OF_ROW * np.median(counts, 0) > np.median(totals)).tolist()
    by_scatter = sorted(large, key=lambda column: _log_scatter(counts[:, column]))
    # Two columns must be left as the categories.
    candidates = by_scatter[: counts.shape[1] - 2]
    while candidates and not _are_steady(counts, totals, candidates):
        candidates.pop()
    return sorted(candidates)


# Subtotals

# To keep the search quick in a huge table, it sees only this many evenly spaced rows, and tries
# only this many of the largest columns as sums.
_PROBED_ROWS = 200
_PROBED_COLUMNS = 30

# A sum must hold in over this share of its rows, which allows for a few slips.
_SHARE_OF_AGREEING_ROWS = 0.95

# A column is tried only if it would match a run by chance less often than about exp(−this).
_LOG_ODDS_AGAINST_CHANCE = 4


def _may_add_up_by_chance(values: np.ndarray, column_count: int) -> bool:
    """Return whether a column is so small that some run of the others may well match it.

    A count n is hit with a chance of about 1/√n, and there are about `column_count`² runs.
    """
    evidence = np.log1p(values).sum() / 2
    return evidence < 2 * np.log(column_count) + _LOG_ODDS_AGAINST_CHANCE


def sums_of_runs(counts: np.ndarray) -> Iterator[tuple[int, range]]:
    """Yield each column that is the sum of a run of others in nearly all rows, with that run."""
    counts = counts[:: math.ceil(len(counts) / _PROBED_ROWS)]
    starts = np.arange(counts.shape[1])
    # The sum of the columns before each position, as (row, position), and that over all rows.
    sums_before = np.pad(counts.cumsum(1), ((0, 0), (1, 0)))
    totals_before = sums_before.sum(0)
    midpoints = (totals_before[:-1] + totals_before[1:]) / 2

    largest_first = np.argsort(-counts.sum(0), kind="stable")
    for column in largest_first[:_PROBED_COLUMNS]:
        values = counts[:, column]
        if _may_add_up_by_chance(values, len(starts)):
            continue
        # From each start, a run can only end where its sum over all rows is nearest the column's.
        ends = np.searchsorted(midpoints, totals_before[:-1] + values.sum())
        matches = sums_before[:, ends] - sums_before[:, :-1] == values[:, None]
        adds_up = matches[values > 0].mean(0) > _SHARE_OF_AGREEING_ROWS
        excludes_column = (ends <= column) | (starts > column)
        fitting_starts = np.flatnonzero(adds_up & excludes_column)
        if not len(fitting_starts):
            continue
        start = fitting_starts[-1]
        end = ends[start]
        # A copy of one column is no sum.
        if np.count_nonzero(counts[:, start:end].any(0)) > 1:
            yield int(column), range(start, end)


# Tables that are turned round

# Fewer rows than this do not show how their sizes are distributed.
_MANY_ROWS = 30

# A row is *faint* if it has fewer counts than this, and the median column has over this many times
# as many. Nobody would keep such a group, but many categories are that rare.
_FAINT_TOTAL = 20
_FAINT_RATIO = 100

# A smaller share of faint rows could be a few groups whose sampling failed.
_SHARE_OF_FAINT_ROWS = 0.25

# Categories range from rare to abundant. If no row has more counts than this, all may be groups.
_ABUNDANT_TOTAL = 10 * _FAINT_TOTAL

# Counts with a row for each category are sparse: more than this share of them are zero.
_SHARE_OF_ZEROS = 0.3

# The first labels of an axis are enough to show what kind they are.
_PROBED_LABELS = 200

_TAXON_OR_GENE = re.compile(
    r"([^;|]+[;|]){3}.*"  # A lineage: three ranks or more, each ended by a semicolon or a bar.
    r"|[dkpcofgs]__.*"  # A taxon with the prefix of its rank, such as "g__Vibrio".
    # An accession number such as "ENSG00000139618.5", but not of a run or a sample ("SRR...").
    r"|(?!.?R[RSX])[A-Z]{2,}_?\d{9,}(\.\d+)?"
)


def _count_faint_rows(counts: np.ndarray) -> int:
    """Return how many rows are nearly empty, if they are as many as among categories, or else 0."""
    totals = counts.sum(1)
    is_faint = (totals < _FAINT_TOTAL) & (_FAINT_RATIO * totals < np.median(counts.sum(0)))
    if (
        len(totals) >= _MANY_ROWS
        and is_faint.mean() >= _SHARE_OF_FAINT_ROWS
        and totals.max() > _ABUNDANT_TOTAL
    ):
        return int(is_faint.sum())
    return 0


def holds_category_ids(values: np.ndarray, others: np.ndarray, *, is_turned: bool) -> bool:
    """Return whether a column holds the ids of categories: all different, beside sparse counts."""
    if len(values) < _MANY_ROWS or len(np.unique(values)) < len(values):
        return False
    if (others == 0).mean() <= _SHARE_OF_ZEROS:
        return False
    return is_turned or _count_faint_rows(others) > 0


def _share_of_taxa_or_genes(labels: xr.DataArray) -> float:
    """Return the share of the first labels that name a taxon or a gene."""
    first_labels = labels.values[:_PROBED_LABELS]
    return float(np.mean([bool(_TAXON_OR_GENE.fullmatch(str(label))) for label in first_labels]))


def turned_sign(counts: xr.DataArray) -> str | None:
    """Return words for why the rows of ``(group, category)`` look like categories, if they do."""
    if counts.ndim != 2 or len(counts) < 2:
        return None
    faint_rows = _count_faint_rows(counts.values)
    if faint_rows:
        return f"{faint_rows:,} rows hold almost nothing, as rare categories do"
    row_dim, column_dim = counts.dims
    share_of_rows = _share_of_taxa_or_genes(counts[row_dim])
    share_of_columns = _share_of_taxa_or_genes(counts[column_dim])
    if share_of_rows > 0.5 and share_of_columns == 0:
        return "its rows are named like taxa or genes"
    return None


# Percentages and proportions, which are refused because they do not say how many

# What shares are called, by the total of a whole vector of them.
_KINDS_OF_SHARES = {100: "percentages", 1: "proportions"}

# Rounded shares miss their total by up to about this part of it.
_ROUNDING_OF_SHARES = 0.02

# This share of the rows must have that total. The others may be totals themselves, or have slips.
_SHARE_OF_SUMMING_ROWS = 0.75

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
    near = np.abs(filled - total) <= _ROUNDING_OF_SHARES * total
    return bool(filled.size and near.mean() >= _SHARE_OF_SUMMING_ROWS)


def _shares_error(table: Table, summed: str, total: int) -> InputError:
    """Return the error for a table in which each `summed`, a row or a column, sums to `total`."""
    kind = _KINDS_OF_SHARES[total]
    return InputError(
        f"{table.path}: the {summed}s sum to {total}, so these are {kind} and not counts. "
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
    for total in _KINDS_OF_SHARES:
        if any(_are_mostly_near(sums, total) for sums in possible_sums):
            raise _shares_error(table, "row", total)
        if _are_mostly_near(values.sum(axis=0), total):
            raise _shares_error(table, "column", total)


def _percentages(cells: Sequence[str]) -> list[float] | None:
    """Return the numbers of a column of cells such as "22.7%", or None for any other column."""
    numbers = []
    for cell in cells:
        if match := _PERCENTAGE.fullmatch(normalized_cell(cell)):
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
        raise _shares_error(table, "row", 100)
    if not others and _are_mostly_near(values.sum(axis=0), 100):
        raise _shares_error(table, "column", 100)
