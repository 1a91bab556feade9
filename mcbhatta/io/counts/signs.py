"""Signs in the values alone that a column holds no counts, or that a table is turned round."""

import re
from collections.abc import Iterator

import numpy as np
import xarray as xr

_MANY_ROWS, _FEW_COUNTS = 30, 20
_PROBED_ROWS, _PROBED_COLUMNS = 200, 30
# Ranks between semicolons or bars; a rank's prefix; or the accession number of a database.
_CATEGORY_LIKE = re.compile(
    r"([^;|]+[;|]){3}.*|[dkpcofgs]__.*|(?!.?R[RSX])[A-Z]{2,}_?\d{9,}(\.\d+)?"
)


def is_coded(values: np.ndarray) -> bool:
    """Codes from 0 or 1 that come in runs, or take turns, as those of a design do."""
    levels, sizes = np.unique(values, return_counts=True)
    if len(levels) < 2 or levels[0] > 1 or (np.diff(levels) != 1).any() or sizes.min() < 2:
        return False
    takes_turns = (values[len(levels) :] == values[: -len(levels)]).all()
    return bool(takes_turns or np.count_nonzero(np.diff(values)) < len(levels))


def id_sign(values: np.ndarray, first: bool, alone: bool) -> str | None:
    """Less evidence will do for the `first` column, and less again if it is `alone` as a label."""
    rows = len(values)
    if (first or rows > 2) and ((values >= 1900) & (values <= 2100)).all():
        return "holds years"
    if rows > (2 if alone else 3) and (np.diff(np.sort(values)) == 1).all():
        return "counts up by one"
    if alone and rows > 3 and (np.diff(values) > 0).all():
        return "only rises"
    return "runs like the codes of groups" if alone and rows > 5 and is_coded(values) else None


def _growth(column: np.ndarray, rest: np.ndarray) -> tuple[float, float]:
    """The slope in logarithms, which is near one for counts, and its standard error."""
    x, y = (np.log1p(values) - np.log1p(values).mean() for values in (rest, column))
    if len(x) < 5 or x @ x < 1e-9:
        return 1, np.inf
    slope = x @ y / (x @ x)
    return float(slope), float(np.sqrt(((y - slope * x) ** 2).sum() / (len(x) - 2) / (x @ x)))


def grows(column: np.ndarray, others: np.ndarray) -> bool:
    slope, error = _growth(column, others.sum(1))
    return bool(slope - 2 * error > 0.2)


def like_counts(column: np.ndarray, others: np.ndarray) -> bool:
    """Whether a column that is named like a label behaves as the other columns do."""
    in_range = 0 <= column.min() <= column.max() <= 3 * others.max() and not (column % 1).any()
    numbering = len(column) > 1 and np.array_equal(column, np.arange(len(column)) + 1)
    if not in_range or numbering or id_sign(column, first=True, alone=False):
        return False
    slope, error = _growth(column, others.sum(1))
    # A rare category is mostly zero whatever the size of its row.
    return bool(np.median(column) < 5 or slope + 3 * error > 0.5)


def steady_columns(counts: np.ndarray) -> list[int]:
    """Those that hold over a fifth of the median row and do not grow with the rest, as dates."""
    counts = counts[counts.any(1)]
    if len(counts) < 8:
        return []
    totals = counts.sum(1)
    large = np.flatnonzero(5 * np.median(counts, 0) > np.median(totals))
    spread = {int(i): np.log1p(counts[:, i]).std() for i in large}
    steady = sorted(spread, key=spread.__getitem__)[: counts.shape[1] - 2]
    while steady:
        theirs = counts[:, steady].sum(1)
        rest, last = totals - theirs, steady[-1]
        # Where rows have a fixed size, a large category and the rest make room for each other.
        free = totals.std() > 0.9 * theirs.std() and np.median(rest) >= 10
        flat = all(abs(_growth(counts[:, i], rest)[0]) < 0.1 for i in steady)
        if free and flat and 2 * spread[last] < np.log1p(rest).std():
            break
        steady.pop()
    return sorted(steady)


def sums_of_runs(counts: np.ndarray) -> Iterator[tuple[int, range]]:
    """Each column that is the sum of a run of others in over 95% of rows, and that run."""
    counts = counts[:: -(-len(counts) // _PROBED_ROWS)]
    running = np.pad(counts.cumsum(1), ((0, 0), (1, 0)))
    overall, starts = running.sum(0), np.arange(counts.shape[1])
    for column in np.argsort(-counts.sum(0), kind="stable")[:_PROBED_COLUMNS]:
        values = counts[:, column]
        # Small counts add up by chance, the more often the more runs there are.
        if np.log1p(values).sum() / 2 < 2 * np.log(len(starts)) + 4:
            continue
        # A run can only end where its sum over all rows comes nearest to the column's.
        ends = np.searchsorted((overall[:-1] + overall[1:]) / 2, overall[:-1] + values.sum())
        agree = (running[:, ends] - running[:, :-1] == values[:, None])[values > 0].mean(0) > 0.95
        for start in np.flatnonzero(agree & ((ends <= column) | (starts > column)))[-1:]:
            if counts[:, start : ends[start]].any(0).sum() > 1:
                yield int(column), range(start, ends[start])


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
