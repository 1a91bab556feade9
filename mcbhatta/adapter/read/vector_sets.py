"""Notices columns of draws that are several probability vectors, and words the advice for them.

A table may hold two vectors side by side, which ``normalize=True`` would run together. A *set* is
the positions of the columns that form one vector. Sets are found from the values alone, since the
names of such columns follow no rule.
"""

import math
import shlex
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import listing
from mcbhatta.core.roots import SUM_TOLERANCE

# Shares that were saved with two decimals miss one by about this much.
_ROUNDING = 0.025

# The entries of a vector offset each other, so its sum varies less than that of unrelated columns,
# for which this ratio of standard deviations would be near one.
_MOST_VARIATION_OF_SUM = 0.3

# The regression takes time as the cube of the columns, so their number is bounded.
_MOST_REGRESSED_COLUMNS = 200

# With fewer draws for each column, the regression's slopes are too rough to round.
_LEAST_DRAWS_PER_COLUMN = 2

# This many draws are enough for the largest regression.
PROBED_DRAWS = 1000

# Exact sums leave a singular value of zero, which is raised to this share of the largest.
_LEAST_SINGULAR_VALUE = 1e-7

# A set sums to one or to 100, so any limit well between the two tells them apart.
_LEAST_SUM_OF_PERCENTAGES = 2

# A longer list of names would bury the message.
_MOST_SPELLED = 30


def is_near_one(totals: np.ndarray) -> np.ndarray:
    """Return whether each total is close enough to one to be the sum of a vector."""
    return np.abs(totals - 1) <= SUM_TOLERANCE


# Finding the sets


def vector_sets(draws: np.ndarray) -> list[np.ndarray]:
    """Return the positions in each set of columns of ``(draw, column)`` that sums to one or 100.

    A column may be in no set.
    """
    draws = draws[:PROBED_DRAWS]
    for total in (1, 100):
        shares = draws / total
        columns = np.flatnonzero(~_is_out_of_range(shares).any(axis=0))
        if len(columns) < 2:
            continue
        shares = _finite_rows(shares[:, columns])
        sets = _sets_by_position(shares)
        if not sets:
            sets = _sets_by_regression(shares)
        if sets:
            return [columns[members] for members in sets]
    return []


def _is_out_of_range(shares: np.ndarray) -> np.ndarray:
    """Return whether each value cannot be a share. A missing value still can."""
    return (shares < -SUM_TOLERANCE) | (shares > 1 + _ROUNDING)


def _finite_rows(draws: np.ndarray) -> np.ndarray:
    """Return a copy of the rows of ``(draw, column)`` that have no missing or infinite value."""
    return draws[np.isfinite(draws).all(axis=1)].astype(float)


def _is_vector(shares: np.ndarray) -> bool:
    """Return whether the columns of ``(draw, column)`` sum to one, but for rounding."""
    if shares.shape[1] < 2 or shares.min() < -SUM_TOLERANCE:
        return False
    totals = shares.sum(axis=1)
    largest_miss = np.abs(totals - 1).max()
    if largest_miss <= SUM_TOLERANCE:
        return True
    sd_if_unrelated = np.sqrt(shares.var(axis=0).sum())
    entries_offset_each_other = totals.std() < _MOST_VARIATION_OF_SUM * sd_if_unrelated
    return bool(largest_miss <= _ROUNDING and entries_offset_each_other)


def _count_vectors_in_sum(draws: np.ndarray) -> int:
    """Return how many vectors the sums of ``(draw, column)`` suggest, or 0 if not several."""
    shares = _finite_rows(draws)
    if shares.size == 0:
        return 0
    if shares.max() > 1 + _ROUNDING:
        # They can only be percentages.
        shares /= 100
    if _is_out_of_range(shares).any():
        return 0
    totals = shares.sum(axis=1)
    count = round(totals[0])
    # Each vector needs at least two columns.
    if not 2 <= count <= shares.shape[1] / 2:
        return 0
    if np.abs(totals - count).max() > count * _ROUNDING:
        return 0
    return count


def _sets_by_position(shares: np.ndarray) -> list[np.ndarray]:
    """Return the sets of ``(draw, column)`` that follow each other or take turns, or no sets.

    This works with few draws and with any number of columns, but only if all are in a vector.
    """
    count = _count_vectors_in_sum(shares)
    if count == 0:
        return []
    means = shares.mean(axis=0)
    positions = np.arange(len(means))

    # Each layout gives the vector of every column. The values cannot say whose entry a column of
    # zeros is, so equal lengths are tried first.
    in_equal_runs = positions * count // len(means)
    in_turns = positions % count
    midpoints = means.cumsum() - means / 2
    in_any_runs = np.floor(midpoints * count / means.sum()).clip(0, count - 1)

    for vector_of_column in (in_equal_runs, in_turns, in_any_runs):
        sets = [np.flatnonzero(vector_of_column == vector) for vector in range(count)]
        if all(_is_vector(shares[:, members]) for members in sets):
            return sets
    return []


def _sets_by_regression(shares: np.ndarray) -> list[np.ndarray]:
    """Return the sets of ``(draw, column)``, in whatever order and company their columns stand.

    An entry is one minus the others of its vector. So its regression on all other columns has the
    slope −1 for those, and 0 for the rest. With the precision matrix P, the slope of column i on
    column j is −Pᵢⱼ/Pᵢᵢ, which is also −1 for the column itself.
    """
    draws, columns = shares.shape
    if columns > _MOST_REGRESSED_COLUMNS or draws < _LEAST_DRAWS_PER_COLUMN * columns:
        return []
    centred = shares - shares.mean(axis=0)
    _, singular_values, axes = np.linalg.svd(centred, full_matrices=False)
    if singular_values[0] == 0:
        return []
    relative_values = np.maximum(singular_values / singular_values[0], _LEAST_SINGULAR_VALUE)
    precision = (axes.T / relative_values**2) @ axes
    slopes = -precision / np.diag(precision)[:, None]

    sets = []
    is_taken = np.zeros(columns, dtype=bool)
    for column in range(columns):
        members = np.flatnonzero(np.round(slopes[column]) == -1)
        if not is_taken[members].any() and _is_vector(shares[:, members]):
            sets.append(members)
            is_taken[members] = True
    return sets


# Advice


def joined_vectors(draws: np.ndarray, labels: Any = None) -> str:
    """Return the remedy if the sums of ``(draw, category)`` suggest several vectors, or else "".

    `labels` are those of the categories, which otherwise go by position.
    """
    count = _count_vectors_in_sum(draws)
    if count == 0:
        return ""
    remedy = "Pass each by itself, or name the columns of one with columns= (--columns)."
    sets = vector_sets(draws)
    if len(sets) < 2:
        return (
            f"Every draw has the sum of {count} vectors, so these may be several. {remedy} If "
            "they are the weights of one vector, pass normalize=True (--normalize)."
        )
    first_entries = sets[0] if labels is None else np.asarray(labels)[sets[0]]
    return (
        f"The entries fall into {_sets_in_words(draws, sets)}, so these are {len(sets)} vectors, "
        f"and the first has the entries {listing(first_entries, _MOST_SPELLED)}. {remedy}"
    )


def scalars_remedy(draws: np.ndarray, names: Sequence[Hashable], *, normalize: bool) -> str:
    """Return advice for the scalars in ``(draw, scalar)``, which may be entries of vectors.

    `normalize` says whether the user has already passed that option.
    """
    sets = vector_sets(draws)
    members = sets[0] if sets else np.arange(len(names))
    keywords = _columns_keyword([names[position] for position in members.tolist()])
    sums_to_one = is_near_one(draws[:, members].sum(axis=1)).all()
    if not sums_to_one and not normalize:
        keywords += ", and pass normalize=True (--normalize)"
    if len(sets) < 2:
        return f"If they hold a table's columns of one vector, load it with {keywords}."
    return (
        f"They hold {_sets_in_words(draws, sets)}, so there are {len(sets)} vectors. Take one at "
        f"a time: for the first, load the table with {keywords}, or drop the other sets from a "
        "DataFrame. Or estimate a single variable."
    )


def normalizing_doubts(values: Any, category: xr.DataArray) -> tuple[str, ...]:
    """Return a doubt if ``(chain, draw, ..., category)`` holds several vectors along its last axis.

    `category` is the coord of that axis. All vectors share a layout, so the first stands for them.
    """
    first_vector = (0,) * (values.ndim - 3)
    # One draw clears nearly every input, so the usual path reads no more than that.
    first_draw = np.asarray(values[0, :1, *first_vector])
    if _count_vectors_in_sum(first_draw) == 0:
        return ()
    chains = math.ceil(PROBED_DRAWS / values.shape[1])
    draws = np.asarray(values[:chains, :PROBED_DRAWS, *first_vector]).reshape(-1, values.shape[-1])
    sets = vector_sets(draws)
    if len(sets) < 2:
        return ()
    first_labels = _as_code(category.values[sets[0]].tolist())
    return (
        f"the entries fall into {_sets_in_words(draws, sets)}, so they are {len(sets)} vectors, "
        f"and normalize=True has divided every share by {len(sets)}; take one at a time, the "
        f"first with coords={{{category.name!r}: {first_labels}}} (--select, once for each label), "
        "or load only its columns with columns= (--columns)",
    )


def _sets_in_words(draws: np.ndarray, sets: list[np.ndarray]) -> str:
    """Return a phrase such as "3 sets that each sum to one"."""
    first_total = np.nanmedian(draws[:, sets[0]].sum(axis=1))
    total = "100" if first_total > _LEAST_SUM_OF_PERCENTAGES else "one"
    return f"{len(sets)} sets that each sum to {total}"


def _as_code(labels: list[Any]) -> str:
    """Return a list as Python code, without its middle if it is long."""
    if len(labels) > _MOST_SPELLED:
        return f"[{labels[0]!r}, {labels[1]!r}, ..., {labels[-1]!r}]"
    return repr(labels)


def _columns_keyword(names: Sequence[Hashable]) -> str:
    """Return the keyword of `load`, and the command's option, that make these columns a vector."""
    headings = [str(name) for name in names]
    if len(headings) > _MOST_SPELLED:
        return f"columns={_as_code(headings)} (--columns), naming all {len(headings):,}"
    cells = [f'"{heading}"' if "," in heading else heading for heading in headings]
    return f"columns={headings} (--columns {shlex.quote(','.join(cells))})"
