"""Checks of the table that comes out of a reading. They name no tool."""

import re
from collections.abc import Iterator

import numpy as np
import xarray as xr

TURN = "if the rows are the categories, pass transpose=True (--transpose)"
_MANY_ROWS, _FEW_COUNTS = 30, 20
_NEARLY_ALL = 0.9
# Ranks between semicolons or bars; a rank's prefix; or the accession number of a database.
_CATEGORY_LIKE = re.compile(
    r"([^;|]+[;|]){3}.*|[dkpcofgs]__.*|(?!.?R[RSX])[A-Z]{2,}_?\d{9,}(\.\d+)?"
)


def faint_rows(values: np.ndarray) -> int:
    """How many rows are nearly empty, if that is as many as among categories; else 0."""
    totals = values.sum(1)
    faint = (totals < _FEW_COUNTS) & (100 * totals < np.median(values.sum(0)))
    # Equally small rows are small samples; categories range from rare to abundant.
    telling = len(totals) >= _MANY_ROWS and faint.mean() >= 0.25 and totals.max() > 10 * _FEW_COUNTS
    return int(faint.sum()) * bool(telling)


def numbers_the_rows(first: np.ndarray, others: np.ndarray, turned: bool) -> bool:
    """Whether a first column holds the ids of categories: all different, beside sparse counts."""
    distinct = len(first) >= _MANY_ROWS and len(np.unique(first)) == len(first)
    return bool(distinct and (others == 0).mean() > 0.3 and (turned or faint_rows(others)))


def turned_round(counts: xr.DataArray) -> str | None:
    """Why the rows look like categories, if they do."""
    if counts.ndim != 2 or len(counts) < 2:
        return None
    if faint := faint_rows(counts.values):
        return f"{faint:,} rows hold almost nothing, as rare categories do"
    rows, columns = (
        np.mean([bool(_CATEGORY_LIKE.fullmatch(str(label))) for label in counts[dim].values[:200]])
        for dim in counts.dims
    )
    return "its rows are named like taxa or genes" if rows > 0.5 and columns == 0 else None


def doubts_of_turning(counts: xr.DataArray) -> Iterator[str]:
    if reason := turned_round(counts):
        yield f"{reason}; {TURN}, and if not, transpose=False (--no-transpose)."


def doubts_of_groups(counts: xr.DataArray, long: bool) -> Iterator[str]:
    """For groups that the user did not name."""
    if counts.ndim != 2 or min(counts.shape) < 3 or (not long and len(counts) < 10):
        return
    filled = np.count_nonzero(counts.values, 1)
    # In a wide table, a single count is one observation.
    lone = (filled <= 1) & (long | (counts.values.sum(1) > 1))
    if lone.mean() >= _NEARLY_ALL:
        yield (
            "nearly every group has just one category, as when a column that describes the row is "
            "taken for a label. Name the columns that label the groups with labels= (--labels), "
            "or none with labels=[] (--labels '')."
        )
