"""Columns of draws that are several probability vectors, and that `normalize` would run together.

All of it goes by the values, since the names of such columns follow no rule.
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
# The entries of a vector offset each other. Unrelated columns would give a ratio near one.
_MOST_SPREAD_OF_SUM = 0.3
# The regression takes time as the cube of the columns, and milliseconds for this many.
_MOST_REGRESSED = 200
# With fewer draws for each column, the regression's slopes are too rough to round.
_DRAWS_PER_COLUMN = 2
# Enough for the largest regression.
PROBED_DRAWS = 1000
# Exact sums leave a singular value of zero, which is raised to this share of the largest.
_LEAST_SINGULAR_VALUE = 1e-7
# A longer list of names would bury the message.
_MOST_SPELLED = 30


def _finite_rows(draws: np.ndarray) -> np.ndarray:
    """Return the rows of ``(draw, column)`` that have no missing or infinite value."""
    return draws[np.isfinite(draws).all(axis=1)].astype(float)


def _is_vector(shares: np.ndarray) -> bool:
    """Return whether the columns of ``(draw, column)`` sum to one, but for rounding."""
    if shares.shape[1] < 2 or shares.min() < -SUM_TOLERANCE:
        return False
    totals = shares.sum(axis=1)
    miss = np.abs(totals - 1).max()
    if miss <= SUM_TOLERANCE:
        return True
    spread_if_unrelated = np.sqrt(shares.var(axis=0).sum())
    return bool(miss <= _ROUNDING and totals.std() < _MOST_SPREAD_OF_SUM * spread_if_unrelated)


def _vectors_in_sum(draws: np.ndarray) -> int:
    """Return how many vectors the sums of ``(draw, column)`` suggest, or 0 if not several."""
    shares = _finite_rows(draws)
    if not shares.size:
        return 0
    if shares.max() > 1 + _ROUNDING:
        # They can only be percentages.
        shares /= 100
    if shares.min() < -SUM_TOLERANCE or shares.max() > 1 + _ROUNDING:
        return 0
    totals = shares.sum(axis=1)
    count = round(totals[0])
    if not 2 <= count <= shares.shape[1] / 2:
        return 0
    if np.abs(totals - count).max() > count * _ROUNDING:
        return 0
    return count


def _sets_by_position(shares: np.ndarray) -> list[np.ndarray]:
    """Return the columns of vectors that follow each other or take turns, or an empty list.

    This works with few draws and with any number of columns, but only if all are in a vector.
    """
    count = _vectors_in_sum(shares)
    if not count:
        return []
    means = shares.mean(axis=0)
    positions = np.arange(len(means))
    # The values cannot say whose entry a column of zeros is, so equal lengths are tried first.
    in_equal_runs = positions * count // len(means)
    in_turns = positions % count
    midpoints = means.cumsum() - means / 2
    in_any_runs = np.floor(midpoints * count / means.sum()).clip(0, count - 1)
    for owners in (in_equal_runs, in_turns, in_any_runs):
        sets = [np.flatnonzero(owners == vector) for vector in range(count)]
        if all(_is_vector(shares[:, members]) for members in sets):
            return sets
    return []


def _sets_by_regression(shares: np.ndarray) -> list[np.ndarray]:
    """Return the columns of each vector, in whatever order and company they stand.

    An entry is one minus the others of its vector. So its regression on all other columns has the
    slope −1 for those, and 0 for the rest.
    """
    draws, columns = shares.shape
    if columns > _MOST_REGRESSED or draws < _DRAWS_PER_COLUMN * columns:
        return []
    _, singular_values, axes = np.linalg.svd(shares - shares.mean(axis=0), full_matrices=False)
    if singular_values[0] == 0:
        return []
    relative_values = np.maximum(singular_values / singular_values[0], _LEAST_SINGULAR_VALUE)
    precision = (axes.T / relative_values**2) @ axes
    slopes = -precision / np.diag(precision)[:, None]

    sets = []
    taken = np.zeros(columns, bool)
    for column in range(columns):
        members = np.flatnonzero(np.round(slopes[column]) == -1)
        if not taken[members].any() and _is_vector(shares[:, members]):
            sets.append(members)
            taken[members] = True
    return sets


def vector_sets(draws: np.ndarray) -> list[np.ndarray]:
    """Return the positions in each set of columns of ``(draw, column)`` that sums to one or 100.

    A column may be in no set.
    """
    draws = draws[:PROBED_DRAWS]
    for total in (1, 100):
        shares = draws / total
        # Comparisons with NaN are false, so a missing value leaves its column in the running.
        out_of_range = ((shares < -SUM_TOLERANCE) | (shares > 1 + _ROUNDING)).any(axis=0)
        columns = np.flatnonzero(~out_of_range)
        if len(columns) < 2:
            continue
        shares = _finite_rows(shares[:, columns])
        sets = _sets_by_position(shares) or _sets_by_regression(shares)
        if sets:
            return [columns[members] for members in sets]
    return []


def _sets_in_words(draws: np.ndarray, sets: list[np.ndarray]) -> str:
    """Return a phrase such as "3 sets that each sum to one"."""
    first_total = np.nanmedian(draws[:, sets[0]].sum(axis=1))
    total = "100" if first_total > 2 else "one"
    return f"{len(sets)} sets that each sum to {total}"


def _spelled(labels: list[Any]) -> str:
    """Return a list as Python code, without its middle if it is long."""
    if len(labels) > _MOST_SPELLED:
        return f"[{labels[0]!r}, {labels[1]!r}, ..., {labels[-1]!r}]"
    return repr(labels)


def _columns_keyword(names: Sequence[Hashable]) -> str:
    """Return the keyword of `load`, and the flag, that make these columns the vector."""
    headings = [str(name) for name in names]
    if len(headings) > _MOST_SPELLED:
        return f"columns={_spelled(headings)} (--columns), naming all {len(headings):,}"
    cells = [f'"{heading}"' if "," in heading else heading for heading in headings]
    return f"columns={headings} (--columns {shlex.quote(','.join(cells))})"


def scalars_remedy(draws: np.ndarray, names: Sequence[Hashable], normalize: bool) -> str:
    """Return advice for the scalars in ``(draw, scalar)``, which may be entries of vectors.

    `normalize` says whether the user has already passed that option.
    """
    sets = vector_sets(draws)
    members = sets[0] if sets else np.arange(len(names))
    keyword = _columns_keyword([names[position] for position in members.tolist()])
    exact = (np.abs(draws[:, members].sum(axis=1) - 1) <= SUM_TOLERANCE).all()
    if not (exact or normalize):
        keyword += ", and pass normalize=True (--normalize)"
    if len(sets) < 2:
        return f"If they hold a table's columns of one vector, load it with {keyword}."
    return (
        f"They hold {_sets_in_words(draws, sets)}, so there are {len(sets)} vectors. Take one at "
        f"a time: for the first, load the table with {keyword}, or drop the other sets from a "
        "DataFrame. Or estimate a single variable."
    )


def joined_vectors(draws: np.ndarray, labels: Any = None) -> str:
    """Return the remedy if the sums of ``(draw, category)`` suggest several vectors, or else "".

    `labels` are those of the categories, which otherwise go by position.
    """
    count = _vectors_in_sum(draws)
    if not count:
        return ""
    remedy = "Pass each by itself, or name the columns of one with columns= (--columns)."
    sets = vector_sets(draws)
    if len(sets) < 2:
        return (
            f"Every draw has the sum of {count} vectors, so these may be several. {remedy} If "
            "they are the weights of one vector, pass normalize=True (--normalize)."
        )
    first = sets[0] if labels is None else np.asarray(labels)[sets[0]]
    return (
        f"The entries fall into {_sets_in_words(draws, sets)}, so these are {len(sets)} vectors, "
        f"and the first has the entries {listing(first, _MOST_SPELLED)}. {remedy}"
    )


def normalizing_doubts(values: Any, category: xr.DataArray) -> tuple[str, ...]:
    """Return a doubt if ``(chain, draw, ..., category)`` holds several vectors along its last axis.

    `category` is the coord of that axis. All vectors share a layout, so the first stands for them.
    """
    first_vector = (0,) * (values.ndim - 3)
    # One draw clears nearly every input, so the usual path reads no more than that.
    first_draw = np.asarray(values[0, :1, *first_vector])
    if not _vectors_in_sum(first_draw):
        return ()
    chains = math.ceil(PROBED_DRAWS / values.shape[1])
    draws = np.asarray(values[:chains, :PROBED_DRAWS, *first_vector]).reshape(-1, values.shape[-1])
    sets = vector_sets(draws)
    if len(sets) < 2:
        return ()
    selection = _spelled(category.values[sets[0]].tolist())
    return (
        f"the entries fall into {_sets_in_words(draws, sets)}, so they are {len(sets)} vectors, "
        f"and normalize=True has divided every share by {len(sets)}; take one at a time, the "
        f"first with coords={{{category.name!r}: {selection}}} (--select, once for each label), "
        "or load only its columns with columns= (--columns)",
    )
