"""A role for every column of a count table: from the user, a convention, or its name and values."""

import re
from collections.abc import Sequence

import numpy as np

from mcbhatta._errors import InputError, listing
from mcbhatta.io.counts import conventions as names
from mcbhatta.io.counts.doubts import TALLY, Doubt
from mcbhatta.io.counts.roles import Layout, category_column, is_row_index
from mcbhatta.io.counts.shares import refuse_percent_signs
from mcbhatta.io.counts.wide import counts_named_like_labels, wide_layout
from mcbhatta.io.numbers import MISSING, looks_numeric
from mcbhatta.io.table import Table

_WITH_UNIT = re.compile(r"\d[\d.,]*\s*[^\d+]+")
_NEARLY_ALL = 0.9


def _holds_counts(table: Table, column: int, before_numbers: bool) -> bool:
    cells = table.columns[column]
    if names.named_as_id(table.header[column]) or is_row_index(table, column):
        return False
    numeric = sum(map(looks_numeric, cells))
    if before_numbers:
        return numeric > 0 and 2 * numeric >= sum(cell.lower() not in MISSING for cell in cells)
    # Among the counts, a column of "NA" or of "5 kg" is a faulty count column, not a label.
    with_units = not numeric and any(map(_WITH_UNIT.fullmatch, cells))
    return numeric > 0 or with_units or all(cell.lower() in MISSING for cell in cells)


def _label_columns(table: Table, texts: list[int], first_count: int) -> list[int]:
    """Text after the counts holds remarks, unless it is needed to tell the rows apart."""
    before = [i for i in texts if i < first_count]
    if table.distinct(before):
        return before
    return [i for i in texts if i < first_count or all(table.columns[i])]


def _is_share(cells: Sequence[str]) -> bool:
    numbers = [cell.removesuffix("%").strip() for cell in cells if cell.lower() not in MISSING]
    return all(map(looks_numeric, numbers)) and not all(map(str.isdecimal, cells))


def _group_columns(table: Table, category: int, others: list[int]) -> tuple[list[int], list[str]]:
    """Of a long table: those that are needed to tell its rows apart, and those that follow them.

    Any other would split the groups. One that describes the row or its category is left out.
    """
    size, cells = len(table.lines), table.columns
    free = [
        i
        for i in others
        if any(cells[i])
        and not is_row_index(table, i)
        # An id of the rows would hide rows that repeat.
        and not (names.SURE_ID.fullmatch(table.header[i]) and size > 1 and table.distinct([i]))
    ]
    if not table.distinct([*free, category]):
        return free, []
    needed = list(free)
    for i in sorted(free, key=lambda i: (_is_share(cells[i]), table.kinds([i])), reverse=True):
        if table.distinct([category, *(j for j in needed if j != i)]):
            needed.remove(i)
    groups, categories = table.kinds(needed), table.kinds([category])
    labels, unsure = [], []
    for i in free:
        split = table.kinds([*needed, i])
        of_category = categories < size and table.kinds([category, i]) == categories
        if split == groups:
            # Where each row is a group, any column follows the groups.
            labels += [i] if groups < size or i in needed or not _is_share(cells[i]) else []
        elif not (3 * split > 2 * size or of_category or _is_share(cells[i])):
            labels.append(i)
            unsure += [table.header[i]] * (split > 2 or size > 6)
    if categories >= 10:
        # One name that occurs twice by accident is enough to make such a column needed.
        nested = [i for i in needed if table.kinds([category, i]) <= 1.05 * categories]
        unsure += [table.header[i] for i in nested]
    if unsure:
        return labels, [
            f"{listing(unsure)} was taken to label the groups, though hardly any category occurs "
            f"under two of its values. If it describes the categories, add it to ignore= "
            "(--ignore); if not, pass labels= (--labels)."
        ]
    if labels and categories > 2 and table.kinds(labels) >= max(3, _NEARLY_ALL * size):
        return labels, [
            "nearly every group has just one category, as when a column that describes the row is "
            "taken for a label. Name the columns that label the groups with labels= (--labels), "
            "or none with labels=[] (--labels '')."
        ]
    return labels, []


def _doubts_of_count(table: Table, count: int, unused: Sequence[int]) -> list[str]:
    """For a count column that neither the user nor its heading names as one."""
    heading = table.header[count]
    advice = f"If it holds counts, name it with count= (--count). {TALLY}"
    if names.MEASURE.fullmatch(heading):
        raise InputError(f"{table.path}: the only numbers, in {heading!r}, look measured. {advice}")
    rivals = [
        i for i in unused if all(table.columns[i]) and 1 < table.kinds([i]) < len(table.lines)
    ]
    text = "{!r} was read as counts, and {!r} was not used. {}"
    return [text.format(heading, table.header[i], advice) for i in rivals[:1]]


def _long(table: Table, given: Layout, count: int, others: list[int]) -> Layout:
    category = category_column(table, others) if given.category is None else given.category
    if category is None:
        raise InputError(
            f"{table.path} has one column of counts, {table.header[count]!r}, and no clear "
            f"column of category names. Name it with category= (--category). {TALLY}"
        )
    labels, found = given.labels, list[str]()
    if labels is None:
        labels, found = _group_columns(table, category, [i for i in others if i != category])
    unused = sorted(set(range(len(table.header))) - {count, category, *labels})
    if given.counted is None and not names.COUNT.fullmatch(table.header[count]):
        found += _doubts_of_count(table, count, sorted({*unused} - {*others, *given.ignore}))
    # Only what the user has set aside is summed over. An id would hide rows that repeat.
    aside = given.ignore if given.labels is None else unused
    aside = [i for i in aside if 3 * table.columns[i].count("") < len(table.lines)]
    aside = [i for i in aside if not is_row_index(table, i) and i != given.parent]
    keys = [*labels, category, *([] if given.parent is None else [given.parent])]
    over = [] if table.distinct(keys) else aside
    return given._replace(
        labels=labels,
        category=category,
        counted=count,
        added_over=[i for i in over if not _is_share(table.columns[i])],
        doubts=tuple(found),
    )


def _is_grid(table: Table, others: list[int], numeric: list[int]) -> bool:
    """Whether the other columns read as the keys of a long table."""
    others = [i for i in others if not is_row_index(table, i)]
    distinct = [len(set(table.columns[i])) for i in others]
    return (
        len(numeric) < len(others)
        and table.distinct(others)
        and len(table.lines) >= max(4, 0.9 * np.prod(distinct, dtype=float))
    )


def _tallied(table: Table, given: Layout, free: list[int]) -> Layout:
    """What several observations share labels their group. What each has alone describes it."""
    if given.labels is not None:
        return given
    shared = [i for i in free if not table.distinct([i])]
    labels = [
        i
        for i in shared
        if names.named_as_id(table.header[i]) or not any(map(looks_numeric, table.columns[i]))
    ]
    return given._replace(
        labels=[i for i in labels if 2 * table.columns[i].count("") < len(table.lines)]
    )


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


def _refuse_missing_header(table: Table, columns: Sequence[int]) -> None:
    headings = [table.header[i] for i in columns]
    whole = len(headings) > 2 and all(map(str.isdecimal, headings))
    counting = whole and (np.diff(list(map(int, headings))) == 1).all()
    if all(map(looks_numeric, headings)) and not counting:
        raise InputError(
            f"{table.path}: the headings {listing(headings)} are numbers, so the header row may be "
            "missing. Add one, or, if these are the categories, name them with categories= "
            "(--categories)."
        )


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
    found: list[Doubt] = []
    # Beside one column of counts and one of text, such a column is a key of a long table.
    bare = (table.keyed or given.labels is not None) and all(
        all(map(looks_numeric, table.columns[i])) for i in {*free} - {0, *numeric}
    )
    if not given.named and (len(numeric) > 1 or (numeric and bare)):
        more, found = counts_named_like_labels(table, given, free, numeric, decimal)
        numeric = sorted([*numeric, *more])
    first_count = min([*numeric, *([] if long else given.named)], default=0)
    texts = _label_columns(table, sorted(set(free) - set(numeric)), first_count)
    if given.named and not long:
        labels = texts if given.labels is None else given.labels
        repeated = given.labels is None and bool(labels) and not table.distinct(labels)
        return given._replace(labels=labels, numbered=repeated)
    if not numeric:
        raise InputError(
            f"{table.path} has no column of counts among {listing(table.header)}. Name them with "
            f"categories= (--categories). {TALLY}"
        )
    if given.labels is None and not table.declared:
        _refuse_missing_header(table, numeric)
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
    return wide_layout(table, given, numeric, texts, found, decimal)


def _with_parent(table: Table, layout: Layout, parent: int) -> Layout:
    """Return the layout with the column of each group's class among its labels."""
    if layout.rows_are_categories:
        raise InputError(
            "--parent names a column, but with --transpose, or in a table of features, the columns "
            "are the groups. Save the table with a row for each group, or pass parent= to mb.fit."
        )
    labels = sorted({*(layout.labels or ()), parent})
    # Classes alone do not tell the rows of a wide table apart.
    only_classes = labels == [parent] and layout.counted is None and layout.tally is None
    still_repeated = layout.numbered and not table.distinct(labels)
    return layout._replace(labels=labels, numbered=only_classes or still_repeated)


def infer_layout(table: Table, given: Layout, decimal: str | None) -> Layout:
    """Return the layout with all that the user left open filled in."""
    parent = given.parent
    if parent is not None and parent not in (given.labels or ()):
        ignored = [column for column in given.ignore if column != parent]
        given = given._replace(ignore=[*ignored, parent])
    _check(given)
    given = _by_convention(table, given)
    if given.categories or not given.named:
        set_aside = {*(given.labels or ()), *given.ignore}
        free = [column for column in range(len(table.header)) if column not in set_aside]
        refuse_percent_signs(table, given.categories or free)
    layout = _roles(table, given, decimal)
    if parent is None:
        return layout
    return _with_parent(table, layout, parent)
