"""A role for every column of a count table: from the user, a convention, or its name and values.

`infer_layout` starts from the roles that the user gave, and lets a tool's convention add to them.
The *free* columns, which still have no role, are then sorted into numbers and text. That shows
whether the table is long or wide, and `long` or `wide` does the rest.
"""

import re
from collections.abc import Sequence

import numpy as np

from mcbhatta._errors import InputError, listing
from mcbhatta.io.counts import conventions
from mcbhatta.io.counts.doubts import TALLY_ADVICE, Doubt
from mcbhatta.io.counts.long import long_layout, tally_layout
from mcbhatta.io.counts.roles import Layout, is_row_index
from mcbhatta.io.counts.signs import holds_shares, refuse_percent_signs
from mcbhatta.io.counts.wide import categories_named_like_ids, wide_layout
from mcbhatta.io.table import Table, is_missing, is_numeric_column, looks_numeric

# A number and then text, as in "5 kg". The text has no digit or plus, as "25-34" and "65+" have.
_WITH_UNIT = re.compile(r"\d[\d.,]*\s*[^\d+]+")

# The keys of a long table list at least this share of their combinations. A few may be absent.
_SHARE_OF_GRID = 0.9

# The smallest grid has two groups and two categories.
_FEWEST_GRID_ROWS = 4


# What the user and a convention say


def _check_given(given: Layout) -> None:
    """Raise an error if the user's options contradict each other."""
    names_coin = given.successes is not None or given.trials is not None
    names_long_table = given.category is not None or given.counted is not None
    names_tally = given.tally is not None
    names_wide_table = given.categories is not None
    kinds_named = [names_coin, names_long_table, names_tally, names_wide_table].count(True)
    taken = given.taken_columns
    if len(set(taken)) < len(taken) or kinds_named > 1:
        raise InputError(
            "Give each column one role, and name either categories, or category and count, or "
            "successes and trials, or tally."
        )
    if names_coin and (given.successes is None or given.trials is None):
        raise InputError("Name both columns: successes= and trials= (--successes, --trials).")
    if given.rows_are_categories and (names_coin or names_long_table or names_tally):
        raise InputError("transpose is for a wide table. Leave it out when you name these columns.")


def _may_be_wide(given: Layout) -> bool:
    """Return whether the user has named no columns of a long table, a coin or a tally."""
    return bool(given.categories) or not given.data_columns


def _with_convention(table: Table, given: Layout) -> Layout:
    """Return the given layout with what it leaves open filled in by a tool's convention, if any."""
    convention = conventions.convention_of(table)
    if convention is None:
        return given
    if convention.refusal:
        raise InputError(f"{table.path} is a table from {convention.tool}. {convention.refusal}")

    taken = set(given.taken_columns)
    labels = given.labels
    if labels is None:
        labels = [i for i in convention.labels(table) if i not in taken]
    rows_are_categories = given.rows_are_categories
    if rows_are_categories is None:
        rows_are_categories = convention.rows_are_categories
    left_out = {i for i, heading in enumerate(table.header) if convention.is_left_out(heading)}
    return given._replace(
        labels=labels,
        ignore=[*given.ignore, *(left_out - taken - set(labels))],
        rows_are_categories=rows_are_categories,
        tool=convention.tool,
    )


# Numbers and text


def _holds_counts(table: Table, column: int, *, follows_counts: bool) -> bool:
    """Return whether a column is meant to hold counts, even if some of its cells are faulty."""
    if conventions.is_named_like_id(table.header[column]) or is_row_index(table, column):
        return False
    cells = table.columns[column]
    if follows_counts:
        # Among the counts, a column of "NA" or of "5 kg" is a faulty count column, not a label.
        return (
            any(map(looks_numeric, cells))
            or any(map(_WITH_UNIT.fullmatch, cells))
            or all(map(is_missing, cells))
        )
    # Before them, it is a label unless at least half of its values are numbers.
    numbers = list(filter(looks_numeric, cells))
    present = [cell for cell in cells if not is_missing(cell)]
    return bool(numbers) and 2 * len(numbers) >= len(present)


def _numeric_columns(table: Table, given: Layout, free: list[int]) -> list[int]:
    """Return the free columns that are meant to hold counts."""
    numeric: list[int] = []
    for column in free:
        # A long table has no run of counts, so there each column is judged like the first.
        follows_counts = bool(numeric) and given.category is None
        if _holds_counts(table, column, follows_counts=follows_counts):
            numeric.append(column)
    return numeric


def _shares_beside_one_count(table: Table, free: list[int], numeric: list[int]) -> set[int]:
    """Return the columns of shares, if they leave the one column of counts of a long table."""
    named_like_shares = [i for i in free if conventions.SHARE.fullmatch(table.header[i])]
    shares = {i for i in named_like_shares if holds_shares(table, i)}
    return shares if len(set(numeric) - shares) == 1 else set()


def _may_have_more_categories(
    table: Table, given: Layout, free: list[int], numeric: list[int]
) -> bool:
    """Return whether a numeric column that is named like an id could be a category here.

    Beside one column of counts and one of text, it is a key of a long table instead.
    """
    if given.data_columns or not numeric:
        return False
    if len(numeric) > 1:
        return True
    labels_are_known = table.is_dictionary or given.has_labels
    others = set(free) - {0, *numeric}
    return labels_are_known and all(is_numeric_column(table, i) for i in others)


def _possible_labels(table: Table, others: list[int], first_count: int) -> list[int]:
    """Return those of the columns without counts that may be labels. Ids count as text here.

    Text after the counts holds remarks, unless it is needed to tell the rows apart.
    """
    before_counts = [i for i in others if i < first_count]
    if table.tells_rows_apart(before_counts):
        return before_counts
    return [i for i in others if i < first_count or all(table.columns[i])]


def _refuse_missing_header(table: Table, columns: Sequence[int]) -> None:
    """Raise an error if the headings are numbers, unless three or more count up as a scale does."""
    headings = table.headings(columns)
    if not all(map(looks_numeric, headings)):
        return
    are_whole = len(headings) > 2 and all(map(str.isdecimal, headings))
    if are_whole and (np.diff(list(map(int, headings))) == 1).all():
        return
    raise InputError(
        f"{table.path}: the headings {listing(headings)} are numbers, so the header row may be "
        "missing. Add one, or, if these are the categories, name them with categories= "
        "(--categories)."
    )


# Long or wide


def _is_grid(table: Table, keys: list[int], numeric_key_count: int) -> bool:
    """Return whether these columns, not all numeric, list nearly every combination once."""
    keys = [i for i in keys if not is_row_index(table, i)]
    if numeric_key_count >= len(keys) or not table.tells_rows_apart(keys):
        return False
    combinations = np.prod([table.count_distinct([i]) for i in keys], dtype=float)
    return len(table.lines) >= max(_FEWEST_GRID_ROWS, _SHARE_OF_GRID * combinations)


def _layout_if_long(
    table: Table, given: Layout, numeric: list[int], possible_labels: list[int]
) -> Layout | None:
    """Return the layout of a long table if just one column holds counts, or else None."""
    if given.rows_are_categories or given.tool:
        return None
    if len(numeric) == 1:
        return long_layout(table, given, numeric[0], possible_labels)

    named_like_counts = [i for i in numeric if conventions.COUNT.fullmatch(table.header[i])]
    if len(named_like_counts) != 1:
        return None
    [count] = named_like_counts
    keys = sorted({*possible_labels, *numeric} - {count})
    if given.category is not None or _is_grid(table, keys, numeric_key_count=len(numeric) - 1):
        return long_layout(table, given, count, keys)
    return None


def _layout_with_named_counts(table: Table, given: Layout, free: list[int]) -> Layout:
    """Return the layout of a wide table or a coin whose columns of counts the user has named."""
    if given.has_labels:
        return given
    numeric = _numeric_columns(table, given, free)
    first_count = min([*numeric, *given.data_columns])
    labels = _possible_labels(table, sorted(set(free) - set(numeric)), first_count)
    labels_repeat = bool(labels) and not table.tells_rows_apart(labels)
    return given._replace(labels=labels, numbered=labels_repeat)


def _layout_with_guessed_counts(
    table: Table, given: Layout, free: list[int], decimal: str | None
) -> Layout:
    """Return the layout of a table whose counts are still to be found among the free columns."""
    numeric = _numeric_columns(table, given, free)
    shares = _shares_beside_one_count(table, free, numeric)
    free = [i for i in free if i not in shares]
    numeric = [i for i in numeric if i not in shares]
    if not numeric:
        raise InputError(
            f"{table.path} has no column of counts among {listing(table.header)}. Name them with "
            f"categories= (--categories). {TALLY_ADVICE}"
        )

    open_doubts: list[Doubt] = []
    if _may_have_more_categories(table, given, free, numeric):
        categories, open_doubts = categories_named_like_ids(table, given, free, numeric, decimal)
        numeric = sorted([*numeric, *categories])
    possible_labels = _possible_labels(
        table, sorted(set(free) - set(numeric)), first_count=numeric[0]
    )
    if not given.has_labels and not table.has_sure_header:
        _refuse_missing_header(table, numeric)

    layout = _layout_if_long(table, given, numeric, possible_labels)
    if layout is not None:
        return layout
    if given.category is not None:
        raise InputError(
            f"{table.path} has several numeric columns. Name the counts with count= (--count)."
        )
    return wide_layout(table, given, numeric, possible_labels, open_doubts, decimal)


def _completed_layout(table: Table, given: Layout, decimal: str | None) -> Layout:
    """Return the layout with roles for the free columns, in the way that the given ones imply."""
    free = table.columns_except(*given.taken_columns)
    if given.tally is not None:
        return tally_layout(table, given, free)
    if given.counted is not None:
        if given.category is None:
            free = _possible_labels(table, free, first_count=given.counted)
        return long_layout(table, given, given.counted, free)
    if given.categories or given.successes is not None:
        return _layout_with_named_counts(table, given, free)
    return _layout_with_guessed_counts(table, given, free, decimal)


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
    still_repeated = layout.numbered and not table.tells_rows_apart(labels)
    return layout._replace(labels=labels, numbered=only_classes or still_repeated)


def infer_layout(table: Table, given: Layout, decimal: str | None) -> Layout:
    """Return the layout with all that the user left open filled in."""
    parent = given.parent
    if parent is not None and parent not in (given.labels or ()):
        # The classes take no part in the guessing, and join the labels at the end.
        ignored = [column for column in given.ignore if column != parent]
        given = given._replace(ignore=[*ignored, parent])
    _check_given(given)
    if _may_be_wide(given):
        given = _with_convention(table, given)
        refuse_percent_signs(table, given.categories or table.columns_except(*given.taken_columns))
    layout = _completed_layout(table, given, decimal)
    if parent is None:
        return layout
    return _with_parent(table, layout, parent)
