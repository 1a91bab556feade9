"""A role for every column of a count table: from the user, a convention, or its name and values.

A wrong guess gives a confident, wrong result. So a column is set aside unasked only when its name
says what it is, and `doubts` questions what is left.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcbhatta._errors import InputError, listing
from mcbhatta.io.columns import column_values, decimal_mark
from mcbhatta.io.counts import conventions as names
from mcbhatta.io.counts import doubts
from mcbhatta.io.counts.outcome import numbers_the_rows
from mcbhatta.io.numbers import MISSING, looks_numeric
from mcbhatta.io.table import Table

_RANGE = re.compile(r"\d[\d.,]*\s*([-–]|to)\s*\d[\d.,]*|\d+\+")


class Layout(NamedTuple):
    """Column positions. Just one of `categories`, `counted`, `successes` and `tally` is in use."""

    labels: Sequence[int] | None = None
    categories: Sequence[int] | None = None
    category: int | None = None
    counted: int | None = None
    successes: int | None = None
    trials: int | None = None
    tally: int | None = None
    ignore: Sequence[int] = ()
    parent: int | None = None
    """One of the `labels`, which holds each group's class."""
    rows_are_categories: bool | None = None
    numbered: bool = False
    """Rows with the same labels are separate groups."""
    tool: str = ""
    doubts: tuple[str, ...] = ()

    @property
    def named(self) -> list[int]:
        """The columns that say what the counts are."""
        single = (self.category, self.counted, self.successes, self.trials, self.tally)
        return [*(self.categories or ()), *(i for i in single if i is not None)]


def _distinct(table: Table, columns: Sequence[int]) -> bool:
    return len(set(zip(*(table.columns[i] for i in columns), strict=True))) == len(table.lines)


def _is_row_index(table: Table, column: int) -> bool:
    """R's and pandas' own numbering of the rows."""
    heading, cells = table.header[column], table.columns[column]
    if column or not names.ROW_INDEX.fullmatch(heading) or not all(map(str.isdecimal, cells)):
        return False
    return _distinct(table, [0]) and (
        heading != "X" or cells == tuple(map(str, range(1, len(cells) + 1)))
    )


def _named_as_id(table: Table, column: int) -> bool:
    return any(kind.fullmatch(table.header[column]) for kind in (names.SURE_ID, names.LIKELY_ID))


def _holds_counts(table: Table, column: int, before_numbers: bool) -> bool:
    cells = table.columns[column]
    if _named_as_id(table, column) or _is_row_index(table, column):
        return False
    numeric = sum(map(looks_numeric, cells))
    if before_numbers:
        return numeric > 0 and 2 * numeric >= sum(cell.lower() not in MISSING for cell in cells)
    # Among the counts, a column of "NA" or of "5 kg" is a faulty count column, not a label.
    with_units = not numeric and any(
        cell[:1].isdigit() and not _RANGE.fullmatch(cell) for cell in cells
    )
    return numeric > 0 or with_units or all(cell.lower() in MISSING for cell in cells)


def _label_columns(table: Table, texts: list[int], first_count: int) -> list[int]:
    """Text after the counts holds remarks, unless it is needed to tell the rows apart."""
    before = [i for i in texts if i < first_count]
    if _distinct(table, before):
        return before
    return [i for i in texts if i < first_count or all(table.columns[i])]


def _kinds(table: Table, columns: Sequence[int]) -> int:
    return max(len(set(zip(*(table.columns[i] for i in columns), strict=True))), 1)


def _is_share(cells: Sequence[str]) -> bool:
    numbers = [cell.removesuffix("%").strip() for cell in cells if cell.lower() not in MISSING]
    return all(map(looks_numeric, numbers)) and not all(map(str.isdecimal, cells))


def _group_columns(
    table: Table, category: int, others: list[int]
) -> tuple[list[int], tuple[str, ...]]:
    """Of a long table: those that are needed to tell its rows apart, and those that follow them.

    Any other would split the groups. One that describes the row or its category is left out.
    """
    size, cells = len(table.lines), table.columns
    free = [
        i
        for i in others
        if any(cells[i])
        and not _is_row_index(table, i)
        # An id of the rows would hide rows that repeat.
        and not (names.SURE_ID.fullmatch(table.header[i]) and size > 1 and _distinct(table, [i]))
    ]
    if not _distinct(table, [*free, category]):
        return free, ()
    needed = list(free)
    for i in sorted(free, key=lambda i: (_is_share(cells[i]), _kinds(table, [i])), reverse=True):
        if _distinct(table, [category, *(j for j in needed if j != i)]):
            needed.remove(i)
    groups, categories = _kinds(table, needed), _kinds(table, [category])
    labels, unsure = [], []
    for i in free:
        split = _kinds(table, [*needed, i])
        of_category = categories < size and _kinds(table, [category, i]) == categories
        if split == groups:
            labels.append(i)
        elif not (3 * split > 2 * size or of_category or _is_share(cells[i])):
            labels.append(i)
            unsure += [table.header[i]] * (split > 2 or size > 6)
    doubt = (
        f"{listing(unsure)} was taken to label the groups, though no category occurs under two of "
        "its values. If it describes the categories, pass ignore= (--ignore); if not, labels= "
        "(--labels)."
    )
    return labels, (doubt,) if unsure else ()


def _long(table: Table, given: Layout, count: int, others: list[int]) -> Layout:
    category = given.category
    if category is None:
        named = [i for i in others if names.CATEGORY.fullmatch(table.header[i])]
        texts = [i for i in others if not all(map(looks_numeric, table.columns[i]))]
        likely = named or [i for i in texts if not _named_as_id(table, i)]
        if not likely:
            raise InputError(
                f"{table.path} has one column of counts, {table.header[count]!r}, and no clear "
                f"column of category names. Name it with category= (--category). {doubts.TALLY}"
            )
        category = likely[-1]
    labels, found = given.labels, tuple[str, ...]()
    if labels is None:
        labels, found = _group_columns(table, category, [i for i in others if i != category])
    layout = given._replace(labels=labels, category=category, counted=count, doubts=found)
    if given.counted is not None:
        return layout
    unused = sorted(
        set(range(len(table.header))) - {count, *others, *layout.named, *given.ignore, *labels}
    )
    return layout._replace(doubts=(*found, *doubts.doubts_of_long(table, count, unused)))


def _is_grid(table: Table, others: list[int], numeric: list[int]) -> bool:
    """Whether the other columns read as the keys of a long table."""
    others = [i for i in others if not _is_row_index(table, i)]
    distinct = [len(set(table.columns[i])) for i in others]
    return (
        len(numeric) < len(others)
        and _distinct(table, others)
        and len(table.lines) >= max(4, 0.9 * np.prod(distinct, dtype=float))
    )


def _tallied(table: Table, given: Layout, free: list[int]) -> Layout:
    """What several observations share labels their group. What each has alone describes it."""
    if given.labels is not None:
        return given
    shared = [i for i in free if not _distinct(table, [i])]
    labels = [
        i for i in shared if _named_as_id(table, i) or not any(map(looks_numeric, table.columns[i]))
    ]
    return given._replace(
        labels=[i for i in labels if 2 * table.columns[i].count("") < len(table.lines)]
    )


def _wide(
    table: Table,
    given: Layout,
    free: list[int],
    numeric: list[int],
    texts: list[int],
    decimal: str | None,
) -> Layout:
    found, labels = [], texts if given.labels is None else given.labels
    for column in sorted(set(free) - set(numeric)):
        heading = table.header[column]
        if names.SURE_ID.fullmatch(heading) and not doubts.looks_like_ids(table, column):
            among = numeric[0] < column < numeric[-1]
            numeric = sorted([*numeric, column]) if among else numeric
            labels, texts = (
                [i for i in some if i != column or not among] for some in (labels, texts)
            )
            found.append(
                f"the column {heading!r} is named like a label, but its values could be counts; it "
                f"was read as {'a category' if among else 'a label'}. Settle it with categories= "
                "or labels= (--categories, --labels)."
            )
    mark = decimal_mark(table, numeric, decimal, whole=True)
    values = {column: column_values(table, column, mark) for column in numeric}
    if not labels and given.labels is None and len(numeric) > 3 and numeric[0] == 0:
        first, *others = values.values()
        if numbers_the_rows(first, np.stack(others, 1), bool(given.rows_are_categories)):
            labels, numeric, values = [0], numeric[1:], {i: values[i] for i in numeric[1:]}
    if not given.rows_are_categories and (pair := doubts.coin_columns(table, values)):
        return given._replace(labels=labels, successes=pair[0], trials=pair[1])
    doubts.refuse_labels_among_counts(table, free, numeric[0])
    if not given.tool:
        doubts.refuse_ids(table, values, max((i for i in texts if i < numeric[-1]), default=-1))
    total = doubts.total_column(table, values)
    values = {column: numbers for column, numbers in values.items() if column != total}
    for column in values:
        if names.COUNT.fullmatch(table.header[column]) and table.header[column] != "N":
            raise InputError(
                f"{table.path} has the count column {table.header[column]!r} beside other numeric "
                "columns. For a long table pass count= and category= (--count, --category); for a "
                "wide one, categories= (--categories)."
            )
    if not given.rows_are_categories:
        found += doubts.doubts_of_wide(table, values)
    return given._replace(labels=labels, categories=list(values), doubts=tuple(found))


def _by_convention(table: Table, given: Layout) -> Layout:
    """A convention fills in only what the user left open."""
    convention = names.convention_of(table)
    if convention is None or len(given.named) > len(given.categories or ()):
        return given
    if convention.refusal:
        raise InputError(f"{table.path} is a table from {convention.tool}. {convention.refusal}")
    taken = {*given.named, *given.ignore, *(given.labels or ())}
    labels = (
        [i for i in convention.labels(table) if i not in taken]
        if given.labels is None
        else given.labels
    )
    left_out = {i for i, name in enumerate(table.header) if convention.not_counts(name)}
    turned = (
        convention.rows_are_categories
        if given.rows_are_categories is None
        else given.rows_are_categories
    )
    return given._replace(
        labels=labels,
        ignore=[*given.ignore, *(left_out - taken - set(labels))],
        rows_are_categories=turned,
        tool=convention.tool,
    )


def _check(given: Layout) -> None:
    taken = [*(given.labels or ()), *given.ignore, *given.named]
    coin, long = (given.successes, given.trials), (given.category, given.counted)
    kinds = [coin != (None, None), long != (None, None), given.tally is not None]
    if len(set(taken)) < len(taken) or sum(kinds) + (given.categories is not None) > 1:
        raise InputError(
            "Give each column one role, and name either categories, or category and count, or "
            "successes and trials, or tally."
        )
    if coin.count(None) == 1:
        raise InputError("Name both columns: successes= and trials= (--successes, --trials).")
    if given.rows_are_categories and any(kinds):
        raise InputError("transpose is for a wide table. Leave it out when you name these columns.")


def _roles(table: Table, given: Layout, decimal: str | None) -> Layout:
    free = sorted(
        set(range(len(table.header))) - {*(given.labels or ()), *given.ignore, *given.named}
    )
    if given.tally is not None:
        return _tallied(table, given, free)
    if given.counted is not None:
        unnamed = _label_columns(table, free, given.counted) if given.category is None else free
        return _long(table, given, given.counted, unnamed)
    long, numeric = given.category is not None, list[int]()
    for column in free:
        if _holds_counts(table, column, before_numbers=not numeric or long):
            numeric.append(column)
    shares = [
        i for i in free if names.SHARE.fullmatch(table.header[i]) and _is_share(table.columns[i])
    ]
    if not given.named[long:] and len(set(numeric) - set(shares)) == 1:
        free, numeric = ([i for i in indices if i not in shares] for indices in (free, numeric))
    first_count = min([*numeric, *([] if long else given.named)], default=0)
    texts = _label_columns(table, sorted(set(free) - set(numeric)), first_count)
    if given.named and not long:
        labels = texts if given.labels is None else given.labels
        repeated = given.labels is None and bool(labels) and not _distinct(table, labels)
        return given._replace(labels=labels, numbered=repeated)
    if not numeric:
        raise InputError(
            f"{table.path} has no column of counts among {listing(table.header)}. Name them with "
            f"categories= (--categories). {doubts.TALLY}"
        )
    if not given.tool:
        doubts.refuse_missing_header(table, numeric)
    if not (given.rows_are_categories or given.tool):
        if len(numeric) == 1:
            return _long(table, given, numeric[0], texts)
        counts = [i for i in numeric if names.COUNT.fullmatch(table.header[i])]
        if len(counts) == 1:
            others = sorted({*texts, *numeric} - {*counts})
            if long or _is_grid(table, others, [i for i in numeric if i != counts[0]]):
                return _long(table, given, counts[0], others)
    if long:
        raise InputError(
            f"{table.path} has several numeric columns. Name the counts with count= (--count)."
        )
    return _wide(table, given, free, numeric, texts, decimal)


def infer_layout(table: Table, given: Layout, decimal: str | None) -> Layout:
    """Fill in what the user left open."""
    parent = given.parent
    if parent is not None and parent not in (given.labels or ()):
        given = given._replace(ignore=[*(i for i in given.ignore if i != parent), parent])
    _check(given)
    layout = _roles(table, _by_convention(table, given), decimal)
    if parent is None:
        return layout
    if layout.rows_are_categories:
        raise InputError(
            "--parent names a column, but with --transpose, or in a table of features, the columns "
            "are the groups. Save the table with a row for each group, or pass parent= to mb.fit."
        )
    labels = sorted({*(layout.labels or ()), parent})
    # Classes alone do not tell the rows of a wide table apart.
    alone = labels == [parent] and layout.counted is None and layout.tally is None
    return layout._replace(
        labels=labels, numbered=alone or (layout.numbered and not _distinct(table, labels))
    )
