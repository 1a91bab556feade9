"""What is open about the columns of a wide table, and about the counts that come out."""

import enum
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._errors import listing
from mcbhatta.io.counts import conventions as names
from mcbhatta.io.counts import signs

TALLY = "If each row is one observation, name the column to count with tally= (--tally)."
MORE_LABELS = "name more label columns, or number the rows with labels=[] (--labels '')"
TURN = "if the rows are the categories, pass transpose=True (--transpose)"
_MOST_NAMED = 12
_SERIES = re.compile(r"(\D+)\d+")


class Weight(enum.Enum):
    FAULT = "The table cannot be read like this."
    HINT = "Asked about, unless the labels are known."
    SURE = "Asked about, or warned of if the labels are known."
    WARNING = "Always warned of."


class Doubt(NamedTuple):
    weight: Weight
    text: str
    columns: Sequence[str] = ()
    """Those that it would leave out."""


def _of_column(weight: Weight, heading: str, reason: str) -> Doubt:
    return Doubt(weight, f"the column {heading!r} {reason}", [heading])


def of_id(heading: str, sign: str) -> Doubt:
    return _of_column(Weight.HINT, heading, f"{sign}, so it may be a label or a category")


def _sums_of_the_others(counts: np.ndarray) -> np.ndarray:
    """Marks the columns. Of two equal ones, neither is a sum."""
    return (2 * counts == counts.sum(1, keepdims=True)).all(0) & (counts.shape[1] > 2)


def named_total(headings: Sequence[str], counts: np.ndarray) -> int | None:
    """The column whose name and values both say that it is the sum of the others."""
    adds_up = _sums_of_the_others(counts)
    kinds = names.TOTAL, names.TRIALS, names.MARGIN
    found = (
        i
        for i, name in enumerate(headings)
        if adds_up[i] and any(it.fullmatch(name) for it in kinds)
    )
    return next(found, None)


def of_totals(headings: Sequence[str], counts: np.ndarray) -> Iterator[Doubt]:
    adds_up, shares = _sums_of_the_others(counts), counts.sum(0) / max(counts.sum(), 1)
    runs = dict(signs.sums_of_runs(counts))
    for i, (heading, share) in enumerate(zip(headings, shares, strict=True)):
        # One row adds up by chance, unless the sum stands last and the numbers are large.
        telling = len(counts) > 1 or (i == len(headings) - 1 and counts[0, i] > 30)
        size = heading != "N" and any(it.fullmatch(heading) for it in (names.TRIALS, names.MARGIN))
        if telling and adds_up[i]:
            yield _of_column(Weight.SURE, heading, "is the sum of the others")
        elif i in runs:
            parts = [headings[j] for j in runs[i]]
            beside = [name for name in headings if name not in {heading, *parts}]
            named = f"categories={parts}" if len(parts) <= _MOST_NAMED else "them as categories="
            advice = f" (if {listing(beside)} are no categories either, pass {named})"
            likeliest = beside and i == max(runs, key=lambda j: (len(runs[j]), j))
            reason = f"is the sum of {listing(parts)}{advice if likeliest else ''}"
            yield _of_column(Weight.WARNING, heading, reason)
        elif (names.TOTAL.fullmatch(heading) and share > 0.45) or (size and share >= 0.5):
            reason = "is named like a total, but is not the sum of the others"
            yield _of_column(Weight.SURE, heading, reason)


def of_steady_columns(headings: Sequence[str], counts: np.ndarray) -> Iterator[Doubt]:
    reason = "is large and does not grow with the rest of its row, as a date or a measurement"
    return (_of_column(Weight.WARNING, headings[i], reason) for i in signs.steady_columns(counts))


def of_metadata(headings: Sequence[str], counts: np.ndarray) -> Iterator[Doubt]:
    """Facts about the rows that stand beside the counts."""
    stems = [match and match[1] for match in map(_SERIES.fullmatch, headings)]
    series = stems.index(stems[-1]) if len(stems) > 2 and stems[-2] == stems[-1] is not None else 0
    for i, heading in enumerate(headings):
        if i < series and not stems[i] and not names.REMAINDER.fullmatch(heading):
            yield _of_column(Weight.WARNING, heading, "stands before a numbered series")
        elif i == 0 and len(counts) > 5 and signs.is_coded(counts[:, 0]):
            yield _of_column(Weight.WARNING, heading, "runs like the codes of groups")
        elif names.MEASURE.fullmatch(heading) and not (
            0 < i < len(headings) - 1 and signs.like_counts(counts[:, i], np.delete(counts, i, 1))
        ):
            yield _of_column(Weight.WARNING, heading, "may be a measurement")


def coin_columns(headings: Sequence[str]) -> tuple[int, int] | None:
    """Successes and trials, if these are the only two numeric columns and their names say so."""
    for hits, total in ((0, 1), (1, 0)) if len(headings) == 2 else ():
        named = any(kind.fullmatch(headings[total]) for kind in (names.TRIALS, names.TOTAL))
        if named and (
            names.SUCCESSES.fullmatch(headings[hits]) or "trial" in headings[total].lower()
        ):
            return hits, total
    return None


def of_coin(headings: Sequence[str], counts: np.ndarray) -> Iterator[Doubt]:
    trials = [i for i, name in enumerate(headings) if names.TRIALS.fullmatch(name)]
    if len(headings) != 2:
        hits = [i for i, name in enumerate(headings) if names.SUCCESSES.fullmatch(name)]
        pairs = [(i, j) for j in trials for i in hits if headings[j] != "N"]
    elif len(counts) > 2 and not any(map(names.OPPOSITES.fullmatch, headings)):
        pairs = [(0, 1), (1, 0)]
    else:
        pairs = [(1 - j, j) for j in (0, 1) if j in trials or names.TOTAL.fullmatch(headings[j])]
    for i, j in [(i, j) for i, j in pairs if (counts[:, i] <= counts[:, j]).all()][:1]:
        yield Doubt(
            Weight.HINT,
            f"{headings[i]!r} never exceeds {headings[j]!r}, so they may be successes and trials, "
            "or two categories (if the first, name them with successes= and trials=)",
        )


def of_counts(counts: xr.DataArray, turned: bool | None) -> Iterator[str]:
    """For a wide table. Small counts can add up by chance."""
    rows = counts.T if turned else counts
    values = rows.values
    telling = values.ndim == 2 and len(values) > 2 and values[-1].sum() > 20
    if telling and np.array_equal(values[:-1].sum(0), values[-1]):
        label = str(rows[rows.dims[0]].values[-1])
        yield f"the last row, {label!r}, is the sum of the others. If it is a total, remove it."
    if turned is None and (reason := signs.turned_round(counts)):
        yield f"{reason}; {TURN}, and if not, transpose=False (--no-transpose)."
