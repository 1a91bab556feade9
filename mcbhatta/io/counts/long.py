"""The roles in a long table, which has a row for each group and category, or for each observation.

The hard part is to tell which of the other columns label the groups. One that describes the row or
its category, such as a share or a taxon's family, would split the groups into pieces. So a column
is a label if it is *needed* to tell the rows apart, or *follows* the needed ones, which means that
it has one value in each of their groups.
"""

from collections.abc import Sequence

from mcbhatta._errors import InputError, listing
from mcbhatta.io.counts import conventions
from mcbhatta.io.counts.doubts import TALLY_ADVICE
from mcbhatta.io.counts.roles import Layout, category_column, is_row_index
from mcbhatta.io.counts.signs import holds_shares
from mcbhatta.io.table import Table, looks_numeric

# If there are this many groups for each row, nearly every group has just one category.
_NEARLY_ALL = 0.9

# Two groups or two categories may well have a row each, so the warning of that needs three of both.
_FEWEST_FOR_WARNING = 3

# A label describes the categories if pairing it with them makes at most this many times as many
# pairs as there are categories. That allows for a name that occurs twice by accident.
_HARDLY_MORE = 1.05

# With fewer categories, groups that share none may be chance.
_FEWEST_NESTED_CATEGORIES = 10

# Two groups in a table of at most this many rows may well share no category, and get no warning.
_TINY_TABLE_ROWS = 6


def _is_row_id(table: Table, column: int) -> bool:
    """Return whether a column is an id of the rows, which as a label would hide their repeats."""
    if is_row_index(table, column):
        return True
    has_sure_name = bool(conventions.SURE_ID.fullmatch(table.header[column]))
    return has_sure_name and len(table.lines) > 1 and table.tells_rows_apart([column])


def _needed_columns(table: Table, category: int, candidates: list[int]) -> list[int]:
    """Return those candidates without which two rows would have the same labels and category."""

    def dispensability(column: int) -> tuple[bool, int]:
        """Return a key that is highest for shares, and then for columns with many values."""
        return holds_shares(table, column), table.count_distinct([column])

    needed = list(candidates)
    for column in sorted(candidates, key=dispensability, reverse=True):
        others = [i for i in needed if i != column]
        if table.tells_rows_apart([category, *others]):
            needed = others
    return needed


def _describes_row_or_category(table: Table, column: int, category: int, group_count: int) -> bool:
    """Return whether a column that would split the table into so many groups is no label."""
    row_count = len(table.lines)
    has_nearly_a_group_per_row = 3 * group_count > 2 * row_count
    category_count = table.count_distinct([category])
    follows_category = table.count_distinct([category, column]) == category_count
    categories_repeat = category_count < row_count
    return (
        has_nearly_a_group_per_row
        or (categories_repeat and follows_category)
        or holds_shares(table, column)
    )


def _nested_columns(table: Table, category: int, columns: list[int]) -> list[int]:
    """Return the columns under two of whose values hardly any category occurs."""
    category_count = table.count_distinct([category])
    if category_count < _FEWEST_NESTED_CATEGORIES:
        return []
    most_pairs = _HARDLY_MORE * category_count
    return [i for i in columns if table.count_distinct([category, i]) <= most_pairs]


def _warnings_of_labels(
    table: Table, category: int, labels: list[int], unsure: list[int]
) -> list[str]:
    """Return a warning if the labels may describe the categories, as `unsure` ones do, or rows."""
    if unsure:
        return [
            f"{listing(table.headings(unsure))} was taken to label the groups, though hardly any "
            "category occurs under two of its values. If it describes the categories, add it to "
            "ignore= (--ignore); if not, pass labels= (--labels)."
        ]
    if not labels or table.count_distinct([category]) < _FEWEST_FOR_WARNING:
        return []
    if table.count_distinct(labels) >= max(_FEWEST_FOR_WARNING, _NEARLY_ALL * len(table.lines)):
        return [
            "nearly every group has just one category, as when a column that describes the row is "
            "taken for a label. Name the columns that label the groups with labels= (--labels), "
            "or none with labels=[] (--labels '')."
        ]
    return []


def _group_labels(table: Table, category: int, others: list[int]) -> tuple[list[int], list[str]]:
    """Return those of the other columns that label the groups, and any warning about them."""
    candidates = [i for i in others if any(table.columns[i]) and not _is_row_id(table, i)]
    if not table.tells_rows_apart([*candidates, category]):
        # Rows repeat whatever is chosen, which is dealt with later.
        return candidates, []

    needed = _needed_columns(table, category, candidates)
    row_count = len(table.lines)
    group_count = table.count_distinct(needed)
    labels = []
    unsure = []
    for column in candidates:
        groups_with_column = table.count_distinct([*needed, column])
        if groups_with_column == group_count:
            # Where each row is a group, any column follows the groups, even one of shares.
            if group_count < row_count or column in needed or not holds_shares(table, column):
                labels.append(column)
        elif not _describes_row_or_category(table, column, category, groups_with_column):
            labels.append(column)
            if groups_with_column > 2 or row_count > _TINY_TABLE_ROWS:
                unsure.append(column)
    unsure += _nested_columns(table, category, needed)
    return labels, _warnings_of_labels(table, category, labels, unsure)


def _warnings_of_count(table: Table, count: int, unused: Sequence[int]) -> list[str]:
    """Return a warning if a column that nothing names as the counts may be something else.

    An unused column whose values repeat may then be the answers of single observations.
    """
    heading = table.header[count]
    advice = f"If it holds counts, name it with count= (--count). {TALLY_ADVICE}"
    if conventions.MEASURE.fullmatch(heading):
        raise InputError(f"{table.path}: the only numbers, in {heading!r}, look measured. {advice}")
    for column in unused:
        if all(table.columns[column]) and 1 < table.count_distinct([column]) < len(table.lines):
            unused_heading = table.header[column]
            return [
                f"{heading!r} was read as counts, and {unused_heading!r} was not used. {advice}"
            ]
    return []


def _can_be_added_over(table: Table, column: int) -> bool:
    """Return whether rows that differ in this column are separate counts, and not repeats."""
    is_mostly_filled = 3 * table.columns[column].count("") < len(table.lines)
    return is_mostly_filled and not is_row_index(table, column) and not holds_shares(table, column)


def _added_over(table: Table, given: Layout, keys: list[int], unused: list[int]) -> list[int]:
    """Return the columns over which rows with the same `keys` are added up.

    They are only those that the user has set aside, by ignoring them or by naming other labels.
    """
    if given.parent is not None:
        keys = [*keys, given.parent]
    if table.tells_rows_apart(keys):
        return []
    set_aside = unused if given.has_labels else given.ignore
    return [i for i in set_aside if i != given.parent and _can_be_added_over(table, i)]


def long_layout(table: Table, given: Layout, count: int, others: list[int]) -> Layout:
    """Return the layout of a long table. `others` may hold its categories and its labels."""
    category = category_column(table, others) if given.category is None else given.category
    if category is None:
        raise InputError(
            f"{table.path} has one column of counts, {table.header[count]!r}, and no clear "
            f"column of category names. Name it with category= (--category). {TALLY_ADVICE}"
        )

    labels = given.labels
    warnings: list[str] = []
    if labels is None:
        labels, warnings = _group_labels(table, category, [i for i in others if i != category])
    unused = table.columns_except(count, category, *labels)
    if given.counted is None and not conventions.COUNT.fullmatch(table.header[count]):
        overlooked = sorted(set(unused) - {*others, *given.ignore})
        warnings += _warnings_of_count(table, count, overlooked)
    return given._replace(
        labels=labels,
        category=category,
        counted=count,
        added_over=_added_over(table, given, [*labels, category], unused),
        doubts=tuple(warnings),
    )


def _labels_observations(table: Table, column: int) -> bool:
    """Return whether a column labels groups of observations: it has text or ids that they share."""
    if table.tells_rows_apart([column]):
        return False
    cells = table.columns[column]
    is_mostly_filled = 2 * cells.count("") < len(cells)
    is_id = conventions.is_named_like_id(table.header[column])
    return is_mostly_filled and (is_id or not any(map(looks_numeric, cells)))


def tally_layout(table: Table, given: Layout, free: list[int]) -> Layout:
    """Return the layout of a table with a row for each observation. `free` may hold its labels."""
    if given.has_labels:
        return given
    return given._replace(labels=[i for i in free if _labels_observations(table, i)])
