"""Evidence that a column which would be read as counts is something else.

Strong evidence stops the reading with a question. Weaker evidence becomes a doubt, which warns.
"""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.io.counts import conventions as names
from mcbhatta.io.numbers import looks_numeric
from mcbhatta.io.table import Table

Values = Mapping[int, np.ndarray]
"""The columns that would be read as counts, by position."""

_LEADING_ZERO = re.compile(r"0\d+")
_SERIES = re.compile(r"(\D+)\d+")
_NAME_THEM = (
    "Name the count columns with categories= (--categories), or set this one aside with labels= or "
    "ignore= (--labels, --ignore)."
)
_NAME_THE_COIN = (
    "Name them with successes= and trials= (--successes, --trials), or with categories= "
    "(--categories)."
)
TALLY = "If each row is one observation, name the column to count with tally= (--tally)."


def holds_years(values: np.ndarray) -> bool:
    return bool(((values >= 1900) & (values <= 2100)).all())


def _is_coded(values: np.ndarray) -> bool:
    """Codes from 0 or 1 that come in runs, or take turns, as those of a design do."""
    levels, sizes = np.unique(values, return_counts=True)
    if len(levels) < 2 or levels[0] > 1 or (np.diff(levels) != 1).any() or sizes.min() < 2:
        return False
    takes_turns = (values[len(levels) :] == values[: -len(levels)]).all()
    return bool(takes_turns or np.count_nonzero(np.diff(values)) < len(levels))


def refuse_ids(table: Table, values: Values, last_text: int) -> None:
    leading = min(values)
    for column, numbers in values.items():
        first = column == leading
        alone = first and last_text < 0
        reasons = {
            "stands among the label columns": column < last_text,
            "has leading zeros": any(map(_LEADING_ZERO.fullmatch, set(table.columns[column]))),
            "holds years": holds_years(numbers) and (first or len(numbers) > 2),
            "counts up by one": len(numbers) > (2 if alone else 3)
            and (np.diff(np.sort(numbers)) == 1).all(),
            "only rises": alone and len(numbers) > 3 and (np.diff(numbers) > 0).all(),
            "runs like the codes of groups": alone and len(numbers) > 5 and _is_coded(numbers),
        }
        for reason in itertools.compress(reasons, reasons.values()):
            coin = " If it holds successes or trials, name both with successes= and trials=."
            raise InputError(
                f"{table.path}: the column {table.header[column]!r} {reason}, so it may be an id, "
                f"not a category. {_NAME_THEM}{coin * (len(values) == 2)}"
            )


def refuse_labels_among_counts(table: Table, free: Sequence[int], first_count: int) -> None:
    """A numeric column named like a label must also stand like one: first, and in order."""
    for column in free:
        cells = table.columns[column]
        if not (names.LIKELY_ID.fullmatch(table.header[column]) and all(map(str.isdecimal, cells))):
            continue
        ordered = len(cells) > 1 and (np.diff(list(map(int, cells))) >= 0).all()
        if column > first_count or (column == first_count - 1 and not ordered):
            raise InputError(
                f"{table.path}: the column {table.header[column]!r} may be a label or a category. "
                f"{_NAME_THEM}"
            )


def refuse_missing_header(table: Table, columns: Sequence[int]) -> None:
    headings = [table.header[i] for i in columns]
    counting = (
        len(headings) > 2
        and all(map(str.isdecimal, headings))
        and (np.diff(list(map(int, headings))) == 1).all()
    )
    if all(map(looks_numeric, headings)) and not counting:
        raise InputError(
            f"{table.path}: the headings {listing(headings)} are numbers, so the header row may be "
            "missing. Add one, or, if these are the categories, name them with categories= "
            "(--categories)."
        )


def total_column(table: Table, values: Values) -> int | None:
    everything = sum(values.values())
    for column, counts in values.items():
        name = table.header[column]
        adds_up = len(values) > 2 and np.array_equal(2 * counts, everything)
        named = any(kind.fullmatch(name) for kind in (names.TOTAL, names.TRIALS, names.MARGIN))
        if named and adds_up:
            return column
        # One row adds up by chance, unless the sum stands last and the numbers are large.
        telling = len(counts) > 1 or (column == max(values) and counts[0] > 30)
        if (
            names.TOTAL.fullmatch(name)
            or (adds_up and telling)
            or (named and name != "N" and 2 * counts.sum() >= np.sum(everything))
        ):
            state = (
                "is the sum of the others"
                if adds_up
                else "is named like a total, but is not the sum of the others"
            )
            raise InputError(f"{table.path}: the column {name!r} {state}. {_NAME_THEM}")
    return None


def _ask_about_coin(table: Table, hits: int, total: int) -> None:
    raise InputError(
        f"{table.path}: {table.header[hits]!r} never exceeds {table.header[total]!r}, so they may "
        f"be successes and trials, or two categories. {_NAME_THE_COIN}"
    )


def coin_columns(table: Table, values: Values) -> tuple[int, int] | None:
    """Successes and trials, if these are the only two numeric columns and their names say so."""
    heading = table.header
    if len(values) > 2:
        everything = sum(values.values())
        for total in (
            i for i in values if names.TRIALS.fullmatch(heading[i]) and heading[i] != "N"
        ):
            for hits in (i for i in values if names.SUCCESSES.fullmatch(heading[i])):
                if (values[hits] <= values[total]).all() and (
                    2 * values[total] != everything
                ).any():
                    _ask_about_coin(table, hits, total)
        return None
    for hits, total in tuple(values), tuple(values)[::-1]:
        named = names.TRIALS.fullmatch(heading[total]) or names.TOTAL.fullmatch(heading[total])
        if named and (
            names.SUCCESSES.fullmatch(heading[hits]) or "trial" in heading[total].lower()
        ):
            return hits, total
        opposed = any(names.OPPOSITES.fullmatch(heading[i]) for i in values)
        if (values[hits] <= values[total]).all() and (
            named or (len(table.lines) > 2 and not opposed)
        ):
            _ask_about_coin(table, hits, total)
    return None


def doubts_of_wide(table: Table, values: Values) -> Iterator[str]:
    heading, columns = table.header, list(values)
    stems = [match and match[1] for match in (_SERIES.fullmatch(heading[i]) for i in columns)]
    series = (
        stems.index(stems[-1]) if stems[-1] and len(stems) > 2 and stems[-2] == stems[-1] else 0
    )
    reasons = {
        i: "stands before a numbered series"
        for i, stem in zip(columns[:series], stems, strict=False)
        if not stem and not names.REMAINDER.fullmatch(heading[i])
    }
    if len(table.lines) > 5 and _is_coded(values[columns[0]]):
        reasons[columns[0]] = "runs like the codes of groups"
    measures = [i for i in columns if names.MEASURE.fullmatch(heading[i])]
    reasons |= dict.fromkeys(measures, "is named like a measurement")
    for column, reason in reasons.items():
        yield f"the column {heading[column]!r} {reason}, but was read as a category. {_NAME_THEM}"


def doubts_of_rows(counts: xr.DataArray) -> Iterator[str]:
    """A total under a label that is not known as one. Small counts can add up by chance."""
    values = counts.values
    telling = values.ndim == 2 and len(values) > 2 and values[-1].sum() > 20
    if telling and np.array_equal(values[:-1].sum(0), values[-1]):
        label = str(counts[counts.dims[0]].values[-1])
        yield f"the last row, {label!r}, is the sum of the others. If it is a total, remove it."


def doubts_of_long(table: Table, count: int, unused: Sequence[int]) -> Iterator[str]:
    """For a count column that the user did not name."""
    heading = table.header[count]
    if names.COUNT.fullmatch(heading):
        return
    advice = f"If it holds counts, name it with count= (--count). {TALLY}"
    if names.MEASURE.fullmatch(heading):
        raise InputError(f"{table.path}: the only numbers, in {heading!r}, look measured. {advice}")
    for column in unused:
        if all(table.columns[column]) and 1 < len(set(table.columns[column])) < len(table.lines):
            other = table.header[column]
            yield f"{heading!r} was read as counts, and {other!r} was not used. {advice}"
            return


def looks_like_ids(table: Table, column: int) -> bool:
    """Whether the values of a column that is named like an id bear that out."""
    cells, heading = table.columns[column], table.header[column].lower()
    if not all(map(str.isdecimal, cells)) or any(map(_LEADING_ZERO.fullmatch, cells)):
        return True
    values = np.array(cells, dtype=float)
    if heading == "date":
        return bool((values >= 1900).all())
    in_order = (np.diff(values) > 0).all() and len(values) > 3
    return bool(heading != "id" or column == 0 or in_order or (np.diff(values) == 1).all())
