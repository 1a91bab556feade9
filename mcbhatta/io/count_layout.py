"""Which columns of a count table are labels, and which hold counts.

A wrong guess gives a confident, wrong result. So a column is set aside unasked only when its name
says what it is, and a column whose values alone look like ids or totals stops the reading.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcbhatta._errors import InputError, listing
from mcbhatta.io.numbers import MISSING, column_values, decimal_mark, looks_numeric
from mcbhatta.io.table import Table


def _names(words: str) -> re.Pattern[str]:
    return re.compile(words, re.IGNORECASE)


TOTAL = _names(
    r"(grand |row |sub)?(totals?|sum|gesamt|summe|totale|totaal)( .*)?|.*[ _.]total|total[_.].*"
)
_SURE_ID = _names(
    r"|unnamed: \d+|#|\.\.\.\d+|(.*[ _.-])?(id|year|index|code|nr|num)\.?|.*(?-i:[a-z]I[dD])|no\.|"
    r"yr|jahr|année|año|date|zip|fips"
)
# These usually label rows, but "run" or "day" could also be a category.
_LIKELY_ID = _names(
    r"month|week|day|time|age|level|depth|dose|group|site|plot|station|sample|subject|patient|"
    r"batch|rep|replicate|run|row|study|experiment|wave"
)
_ID = _names(f"{_SURE_ID.pattern}|{_LIKELY_ID.pattern}")
_COUNT = _names(r"counts?|n|freq|frequency|value|number|observed")
_CATEGORY = _names(r"category|class|outcome|taxon|species|response|answer|choice|variable")
_SUCCESSES = _names(r"success(es)?|positives?|hits|events|cases|heads|k|x")
_TRIALS = _names(r"(n[ _])?trials?|tested|tests|attempts|n|size|sample[ _]size")
_OPPOSITES = _names(
    r"failures?|negatives?|misses|tails|no|absent|dead|against|losses|(not|non|un)[ _-]?\w+"
)
_LEADING_ZERO = re.compile(r"0\d+")
_NAME_THEM = (
    "Name the count columns with categories= (--categories), or set this one aside with labels= or "
    "ignore= (--labels, --ignore)."
)


class Layout(NamedTuple):
    """Column positions. Exactly one of `categories`, `counted` and `successes` is in use."""

    labels: Sequence[int] | None = None
    categories: Sequence[int] | None = None
    category: int | None = None
    counted: int | None = None
    successes: int | None = None
    trials: int | None = None
    ignore: Sequence[int] = ()
    parent: int | None = None
    """One of the `labels`, which holds each group's class."""
    rows_are_categories: bool = False


def _holds_counts(table: Table, column: int, before_numbers: bool) -> bool:
    cells, name = table.columns[column], table.header[column]
    if _ID.fullmatch(name):
        return False
    numeric = sum(map(looks_numeric, cells))
    if before_numbers:
        return numeric > 0 and 2 * numeric >= sum(cell.lower() not in MISSING for cell in cells)
    # Among the counts, a column of "NA" or of "5 kg" is a faulty count column, not a label.
    with_units = any(cell[:1].isdigit() for cell in cells)
    return numeric > 0 or with_units or all(cell.lower() in MISSING for cell in cells)


def _refuse_id_like(
    table: Table, column: int, values: np.ndarray, first: bool, last_text: int
) -> None:
    steps = np.diff(values)
    reasons = {
        "stands among the label columns": column < last_text,
        "has leading zeros": any(map(_LEADING_ZERO.fullmatch, set(table.columns[column]))),
        "holds years": ((values >= 1900) & (values <= 2100)).all() and (first or len(values) > 2),
        "counts up by one": len(values) > (2 if first and last_text < 0 else 3)
        and (np.diff(np.sort(values)) == 1).all(),
        "only rises": first and last_text < 0 and len(values) > 3 and (steps > 0).all(),
    }
    for reason, applies in reasons.items():
        if applies:
            raise InputError(
                f"{table.path}: the column {table.header[column]!r} {reason}, so it may be an id, "
                f"not a category. {_NAME_THEM}"
            )


def _refuse_count_like(table: Table, free: list[int], first_count: int) -> None:
    """A numeric column named like a label must also stand like one: first, and in order."""
    for column in free:
        cells = table.columns[column]
        if not (_LIKELY_ID.fullmatch(table.header[column]) and all(map(str.isdecimal, cells))):
            continue
        ordered = len(cells) > 1 and (np.diff(list(map(int, cells))) >= 0).all()
        if column > first_count or (column == first_count - 1 and not ordered):
            raise InputError(
                f"{table.path}: the column {table.header[column]!r} may be a label or a category. "
                f"{_NAME_THEM}"
            )


def _total_column(table: Table, values: dict[int, np.ndarray]) -> int | None:
    everything = sum(values.values())
    for column, counts in values.items():
        name = table.header[column]
        adds_up = len(values) > 2 and np.array_equal(2 * counts, everything)
        named = TOTAL.fullmatch(name) or _TRIALS.fullmatch(name) or name.lower() == "all"
        if named and adds_up:
            return column
        # One row adds up by chance, unless the sum stands last and the numbers are large.
        telling = len(counts) > 1 or (column == max(values) and counts[0] > 30)
        if (
            TOTAL.fullmatch(name)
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


def _coin(table: Table, values: dict[int, np.ndarray]) -> tuple[int, int] | None:
    """Successes and trials, among two numeric columns."""
    names = {column: table.header[column] for column in values}
    for hits, total in tuple(values), tuple(values)[::-1]:
        named = _TRIALS.fullmatch(names[total]) or TOTAL.fullmatch(names[total])
        if named and (_SUCCESSES.fullmatch(names[hits]) or "trial" in names[total].lower()):
            return hits, total
        opposed = any(map(_OPPOSITES.fullmatch, names.values()))
        if (values[hits] <= values[total]).all() and (
            named or (len(table.lines) > 2 and not opposed)
        ):
            raise InputError(
                f"{table.path}: {names[hits]!r} never exceeds {names[total]!r}, so they may be "
                "successes and trials, or two categories. Name them with successes= and trials= "
                "(--successes, --trials), or with categories= (--categories)."
            )
    return None


def _long(table: Table, given: Layout, count: int, others: list[int]) -> Layout:
    category = given.category
    if category is None:
        named = [i for i in others if _CATEGORY.fullmatch(table.header[i])]
        texts = [i for i in others if not all(map(looks_numeric, table.columns[i]))]
        likely = named or [i for i in texts if not _ID.fullmatch(table.header[i])]
        if not likely:
            raise InputError(
                f"{table.path} has one column of counts, {table.header[count]!r}, and no clear "
                "column of category names. Name it with category= (--category)."
            )
        category = likely[-1]
    labels = [i for i in others if i != category] if given.labels is None else given.labels
    return given._replace(labels=labels, category=category, counted=count)


def _is_grid(table: Table, others: list[int], numeric: list[int]) -> bool:
    """Whether the other columns read as the keys of a long table."""
    keys = list(zip(*(table.columns[i] for i in others), strict=True))
    distinct = [len(set(table.columns[i])) for i in others]
    return len(numeric) < len(others) and len(set(keys)) == len(keys) >= max(
        4, 0.9 * np.prod(distinct, dtype=float)
    )


def _refuse_missing_header(table: Table, columns: list[int]) -> None:
    names = [table.header[i] for i in columns]
    counting = (
        len(names) > 2
        and all(map(str.isdecimal, names))
        and (np.diff(list(map(int, names))) == 1).all()
    )
    if all(map(looks_numeric, names)) and not counting:
        raise InputError(
            f"{table.path}: the headings {listing(names)} are numbers, so the header row may be "
            "missing. Add one, or, if these are the categories, name them with categories= "
            "(--categories)."
        )


def _label_columns(table: Table, texts: list[int], first_count: int) -> list[int]:
    """Text after the counts holds remarks, unless it is needed to tell the rows apart."""
    before = [i for i in texts if i < first_count]
    if len(set(zip(*(table.columns[i] for i in before), strict=True))) == len(table.lines):
        return before
    return [i for i in texts if i < first_count or all(table.columns[i])]


def infer_layout(
    table: Table, given: Layout, decimal: str | None, wide: bool, parent: int | None
) -> Layout:
    """Fill in what the user left open."""
    if parent is not None and parent not in (given.labels or ()):
        given = given._replace(ignore=[*(i for i in given.ignore if i != parent), parent])
    layout = _roles(table, given._replace(rows_are_categories=wide), decimal)
    if parent is None or parent in (layout.labels or ()):
        return layout._replace(parent=parent)
    return layout._replace(labels=sorted([*(layout.labels or ()), parent]), parent=parent)


def _roles(table: Table, given: Layout, decimal: str | None) -> Layout:
    single = (given.category, given.counted, given.successes, given.trials)
    taken = [
        *(given.labels or ()),
        *(given.categories or ()),
        *given.ignore,
        *(i for i in single if i is not None),
    ]
    coin, long = single[2:] != (None, None), single[:2] != (None, None)
    if len(set(taken)) < len(taken) or coin + long + (given.categories is not None) > 1:
        raise InputError(
            "Give each column one role, and name either categories, or category and count, or "
            "successes and trials."
        )
    if coin and None in single[2:]:
        raise InputError("Name both columns: successes= and trials= (--successes, --trials).")
    free = sorted(set(range(len(table.header))) - set(taken))
    if given.counted is not None:
        unnamed = _label_columns(table, free, given.counted) if given.category is None else free
        return _long(table, given, given.counted, unnamed)
    numeric: list[int] = []
    for column in free:
        if _holds_counts(table, column, before_numbers=not numeric or long):
            numeric.append(column)
    first_count = min([*numeric, *(given.categories or ()), *filter(None, single[2:])], default=0)
    texts = _label_columns(table, sorted(set(free) - set(numeric)), first_count)
    labels = texts if given.labels is None else given.labels
    if coin or given.categories is not None:
        return given._replace(labels=labels)
    if not numeric:
        raise InputError(
            f"{table.path} has no column of counts among {listing(table.header)}. Name them with "
            "categories= (--categories)."
        )
    _refuse_missing_header(table, numeric)
    wide = given.rows_are_categories
    if len(numeric) == 1 and not wide:
        return _long(table, given, numeric[0], texts)
    counts = [i for i in numeric if _COUNT.fullmatch(table.header[i])]
    if len(counts) == 1 and not wide:
        others = sorted({*texts, *numeric} - {*counts})
        if long or _is_grid(table, others, [i for i in numeric if i != counts[0]]):
            return _long(table, given, counts[0], others)
    if long:
        raise InputError(
            f"{table.path} has several numeric columns. Name the counts with count= (--count)."
        )

    mark = decimal_mark(table, numeric, decimal, whole=True)
    values = {column: column_values(table, column, mark) for column in numeric}
    if len(numeric) == 2 and not wide and (pair := _coin(table, values)):
        return given._replace(labels=labels, successes=pair[0], trials=pair[1])
    _refuse_count_like(table, free, first_count)
    last_text = max((i for i in texts if i < max(numeric)), default=-1)
    for column in numeric:
        _refuse_id_like(table, column, values[column], column == numeric[0], last_text)
    total = _total_column(table, values)
    if doubtful := [i for i in counts if i != total and table.header[i] != "N"]:
        raise InputError(
            f"{table.path} has the count column {table.header[doubtful[0]]!r} beside other numeric "
            "columns. For a long table pass count= and category= (--count, --category); for a wide "
            "one, categories= (--categories)."
        )
    return given._replace(labels=labels, categories=[i for i in numeric if i != total])
