"""What is open about the columns of a wide table, and about the counts that come out.

The checks here weigh the headings together with the `signs` in the values, and put each doubt into
words. They take `headings` and the `counts` under them, ``(row, column)``. These are only the
columns that are taken for counts, and a column's number here is its position among them.
"""

import enum
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._checks import LARGEST_COUNT
from mcbhatta._errors import listing
from mcbhatta.io.counts import conventions, signs

TALLY_ADVICE = "If each row is one observation, name the column to count with tally= (--tally)."
LABELS_ADVICE = "name more label columns, or number the rows with labels=[] (--labels '')"
TRANSPOSE_ADVICE = "if the rows are the categories, pass transpose=True (--transpose)"


# A longer list of categories is too long to copy from a message.
_MOST_SUGGESTED = 12

# Small counts add up by chance. So a sum must be above the first of these if it is the last cell of
# a table's only row, and above the second if it is a whole last row.
_CHANCE_SUM_OF_ONE_ROW = 30
_CHANCE_SUM_OF_LAST_ROW = 20

# A true total equals the other columns together, so it holds half of the table's sum. This leaves
# room for one with slips.
_SHARE_OF_FAULTY_TOTAL = 0.45

# In fewer rows, one category is too often below the other by chance.
_FEWEST_ROWS_FOR_COIN = 3

# A heading such as "sp12": a stem without digits, which is the group, and then a number.
_NUMBERED_HEADING = re.compile(r"(\D+)\d+")


class Severity(enum.Enum):
    """What becomes of a doubt. To *ask* is to stop with an error that offers the remedies.

    Once the user or a convention has named the labels, the other numeric columns are meant as
    counts. Two of the severities then give way.
    """

    ALWAYS_ASK = "The table cannot be read like this."
    ASK_OR_WARN = "Asked about. If the labels are named, it only warns."
    ASK_OR_DROP = "Asked about. If the labels are named, it is dropped. In a dictionary, it warns."
    ONLY_WARN = "The reading is probably right."


class Doubt(NamedTuple):
    """Another way in which a wide table could be read."""

    severity: Severity
    text: str
    suspects: Sequence[str] = ()
    """The headings of the columns that the other reading would leave out."""


def _column_doubt(severity: Severity, heading: str, reason: str) -> Doubt:
    return Doubt(severity, f"the column {heading!r} {reason}", suspects=[heading])


def id_doubt(heading: str, sign: str) -> Doubt:
    """Return the doubt about a column of counts that shows this sign of being an id."""
    return _column_doubt(
        Severity.ASK_OR_DROP, heading, f"{sign}, so it may be a label or a category"
    )


# Totals


def _is_sum_of_others(counts: np.ndarray) -> np.ndarray:
    """Return whether each column is the sum of all the others, ``(column,)``."""
    if counts.shape[1] <= 2:
        # Of two equal columns, neither is a sum.
        return np.zeros(counts.shape[1], dtype=bool)
    return (2 * counts == counts.sum(1, keepdims=True)).all(0)


def is_last_row_sum(counts: np.ndarray) -> bool:
    """Return whether the last row is the sum of two or more rows above it."""
    return len(counts) > 2 and np.array_equal(counts[:-1].sum(0), counts[-1])


def named_total(headings: Sequence[str], counts: np.ndarray) -> int | None:
    """Return the column whose name and values both say that it is the sum of the others, if any."""
    is_sum = _is_sum_of_others(counts)
    for i, heading in enumerate(headings):
        if not is_sum[i]:
            continue
        if conventions.is_named_like_total(heading) or conventions.TRIALS.fullmatch(heading):
            return i
    return None


def _looks_like_faulty_total(heading: str, share: float) -> bool:
    """Return whether a column with this share of all counts is named and sized like a total."""
    if conventions.TOTAL.fullmatch(heading) and share > _SHARE_OF_FAULTY_TOTAL:
        return True
    if conventions.clearly_names_trials(heading) or conventions.MARGIN.fullmatch(heading):
        return share >= 0.5
    return False


def _subtotal_doubt(headings: Sequence[str], column: int, runs: dict[int, range]) -> Doubt:
    """Return the doubt about a column that is the sum of a run of others.

    The longest run may be all the categories that there are, so its doubt says how to choose them.
    """
    heading = headings[column]
    parts = [headings[i] for i in runs[column]]
    reason = f"is the sum of {listing(parts)}"
    explained = {heading, *parts}
    outsiders = [other for other in headings if other not in explained]
    longest = max(runs, key=lambda i: (len(runs[i]), i))
    if outsiders and column == longest:
        option = f"categories={parts}" if len(parts) <= _MOST_SUGGESTED else "them as categories="
        reason += f" (if {listing(outsiders)} are no categories either, pass {option})"
    return _column_doubt(Severity.ONLY_WARN, heading, reason)


def check_totals(headings: Sequence[str], counts: np.ndarray) -> Iterator[Doubt]:
    """Yield a doubt for each column that may be a total, of all the others or of some."""
    is_sum = _is_sum_of_others(counts)
    shares = counts.sum(0) / max(counts.sum(), 1)
    runs = dict(signs.sums_of_runs(counts))
    for i, heading in enumerate(headings):
        is_last = i == len(headings) - 1
        is_beyond_chance = len(counts) > 1 or (is_last and counts[0, i] > _CHANCE_SUM_OF_ONE_ROW)
        if is_sum[i] and is_beyond_chance:
            yield _column_doubt(Severity.ASK_OR_WARN, heading, "is the sum of the others")
        elif i in runs:
            yield _subtotal_doubt(headings, i, runs)
        elif _looks_like_faulty_total(heading, shares[i]):
            reason = "is named like a total, but is not the sum of the others"
            yield _column_doubt(Severity.ASK_OR_WARN, heading, reason)


# Facts about the rows


def check_steady_columns(headings: Sequence[str], counts: np.ndarray) -> Iterator[Doubt]:
    """Yield a doubt for each large column that does not grow with its row."""
    reason = "is large and does not grow with the rest of its row, as a date or a measurement"
    for i in signs.steady_columns(counts):
        yield _column_doubt(Severity.ONLY_WARN, headings[i], reason)


def _columns_before_series(headings: Sequence[str]) -> set[int]:
    """Return the unnumbered columns before a series, such as "sp1", "sp2", that ends the table."""
    matches = map(_NUMBERED_HEADING.fullmatch, headings)
    stems = [match[1] if match else None for match in matches]
    if len(stems) <= 2 or stems[-1] is None or stems[-2] != stems[-1]:
        return set()
    series_start = stems.index(stems[-1])
    return {i for i in range(series_start) if stems[i] is None}


def _behaves_like_others(counts: np.ndarray, column: int) -> bool:
    return signs.behaves_like_counts(counts[:, column], np.delete(counts, column, 1))


def check_metadata(headings: Sequence[str], counts: np.ndarray) -> Iterator[Doubt]:
    """Yield a doubt for each column that may be a fact about its row, such as a code or a mass."""
    before_series = _columns_before_series(headings)
    for i, heading in enumerate(headings):
        if i in before_series and not conventions.REMAINDER.fullmatch(heading):
            yield _column_doubt(Severity.ONLY_WARN, heading, "stands before a numbered series")
        elif i == 0 and signs.looks_like_codes(counts[:, 0]):
            yield _column_doubt(Severity.ONLY_WARN, heading, "runs like the codes of groups")
        elif conventions.MEASURE.fullmatch(heading):
            is_at_edge = i in (0, len(headings) - 1)
            if is_at_edge or not _behaves_like_others(counts, i):
                yield _column_doubt(Severity.ONLY_WARN, heading, "may be a measurement")


# Successes and trials


def _may_name_trials(heading: str) -> bool:
    return bool(conventions.TRIALS.fullmatch(heading) or conventions.TOTAL.fullmatch(heading))


def coin_columns(headings: Sequence[str]) -> tuple[int, int] | None:
    """Return the columns of successes and trials, if there are just two and their names say so."""
    if len(headings) != 2:
        return None
    for successes, trials in (0, 1), (1, 0):
        if not _may_name_trials(headings[trials]):
            continue
        has_word_trial = "trial" in headings[trials].lower()
        if has_word_trial or conventions.SUCCESSES.fullmatch(headings[successes]):
            return successes, trials
    return None


def _possible_coins(headings: Sequence[str], row_count: int) -> list[tuple[int, int]]:
    """Return the pairs of columns that could be successes and trials, if their values allow."""
    if len(headings) != 2:
        # Among more columns, both must be named so.
        successes = [i for i, name in enumerate(headings) if conventions.SUCCESSES.fullmatch(name)]
        trials = [i for i, name in enumerate(headings) if conventions.clearly_names_trials(name)]
        return [(i, j) for j in trials for i in successes]
    names_an_opposite = any(map(conventions.OPPOSITES.fullmatch, headings))
    if row_count >= _FEWEST_ROWS_FOR_COIN and not names_an_opposite:
        return [(0, 1), (1, 0)]
    return [(i, j) for i, j in ((1, 0), (0, 1)) if _may_name_trials(headings[j])]


def check_coin(headings: Sequence[str], counts: np.ndarray) -> Iterator[Doubt]:
    """Yield a doubt for the first pair of columns that may be successes and trials."""
    for successes, trials in _possible_coins(headings, len(counts)):
        if (counts[:, successes] <= counts[:, trials]).all():
            yield Doubt(
                Severity.ASK_OR_DROP,
                f"{headings[successes]!r} never exceeds {headings[trials]!r}, so they may be "
                "successes and trials, or two categories (if the first, name them with successes= "
                "and trials=)",
            )
            return


# Warnings about a whole table


def warnings_of_counts(counts: xr.DataArray, *, is_turned: bool | None) -> Iterator[str]:
    """Yield warnings about the array that a wide table gave.

    `is_turned` says whether the table was transposed, and is None if nothing settled that.
    """
    as_written = counts.T if is_turned else counts
    values = as_written.values
    if values.ndim == 2 and is_last_row_sum(values) and values[-1].sum() > _CHANCE_SUM_OF_LAST_ROW:
        label = str(as_written[as_written.dims[0]].values[-1])
        yield f"the last row, {label!r}, is the sum of the others. If it is a total, remove it."
    if is_turned is None and (sign := signs.turned_sign(counts)):
        yield f"{sign}; {TRANSPOSE_ADVICE}, and if not, transpose=False (--no-transpose)."


def _check_names_in_frame(headings: Sequence[str], counts: np.ndarray) -> Iterator[Doubt]:
    """Yield a doubt for each column of a DataFrame that is named like a label, and may be one."""
    if len(headings) < 2:
        return
    for i, heading in enumerate(headings):
        if not (conventions.is_named_like_id(heading) or conventions.MEASURE.fullmatch(heading)):
            continue
        if i == 0 or not _behaves_like_others(counts, i):
            yield id_doubt(heading, "was read as a category, despite its name")


def warnings_of_frame(frame: pd.DataFrame, *, is_turned: bool) -> Iterator[str]:
    """Yield warnings about a DataFrame of numbers that is taken as groups by categories.

    It gets the checks of a file whose labels are known.
    """
    headings = list(map(str, frame.columns))
    # What is no count is refused later, with its place.
    counts = frame.to_numpy(float, na_value=0).clip(0, LARGEST_COUNT)
    doubts = [
        *check_totals(headings, counts),
        *check_steady_columns(headings, counts),
        *_check_names_in_frame(headings, counts),
    ]
    if doubts:
        yield (
            f"{'; '.join(doubt.text for doubt in doubts)}. Move a label to the index, and drop a "
            "total. Or pass mb.read_counts(frame, categories=...), which also takes successes= and "
            "trials=."
        )
    if all(isinstance(name, str) and conventions.FEATURE.fullmatch(name) for name in frame.index):
        yield "its rows are named like taxa, but were read as groups. Pass transpose=True."
    elif not is_turned and (sign := signs.turned_sign(xr.DataArray(counts))):
        yield f"{sign}; {TRANSPOSE_ADVICE}, and if not, mb.read_counts(frame, transpose=False)."
