"""Which numeric columns of a wide table hold counts. A name proposes, and the values decide.

A year or a total that is taken for a category spoils every share, and nothing later would show it.
So whatever could be read in two ways becomes a `Doubt`, and all of a table's doubts go into one
message. `layout` calls this module twice:

1. Columns that are named like ids have been kept out of the counts. `categories_named_like_ids`
   lets in those that are categories after all, as "run" is in a table of animals' behaviour.
2. `wide_layout` looks for the opposite mistake: columns among the counts that are no categories.

A *column* is a number in the whole table, and a *position* one among the columns of counts. A
*label column* names the rows, whether with text or with ids. `given` is the layout as far as the
user and a convention have set it, and `mark` is the decimal mark.

The rules of "Tables of counts" in docs/formats.md are found here:

=================================================  ================================================
In the table                                       Rule
=================================================  ================================================
A numeric column named like an id                  `_verdict_on`
A column whose values look like ids, years, codes  `_id_doubts`
A column named like a total                        `_total_position`, `doubts.check_totals`
Two numeric columns, one never above the other     `doubts.coin_columns`, `doubts.check_coin`
A large column that does not grow with its row     `doubts.check_steady_columns`
Fractions that sum to 100 or to one                `refuse_shares`
A repeated label                                   `_long_table_doubts`
Whether a doubt is asked about, or only warns      `_must_ask`
=================================================  ================================================
"""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mcbhatta._errors import InputError
from mcbhatta.io.counts import conventions, doubts, signs
from mcbhatta.io.counts.doubts import Doubt, Severity
from mcbhatta.io.counts.roles import Layout, category_column, first_repeat, is_row_index
from mcbhatta.io.counts.signs import refuse_shares
from mcbhatta.io.table import (
    NUMBER_PATTERNS,
    Table,
    column_values,
    decimal_mark,
    looks_numeric,
    normalized_cell,
)

# Digits after a zero, as in "007". Ids are written so, and counts are not.
_LEADING_ZERO = re.compile(r"0\d+")

# If more columns than this hold something other than counts, a message would be too long to list
# them, and leaving them out is hardly the remedy.
_MOST_FAULTY_COLUMNS = 12

# A long table has few numeric columns. Among more, one named like "count" is probably a category.
_MOST_COLUMNS_OF_LONG_TABLE = 4

# Fewer columns are too little evidence to take the first for ids without asking.
_FEWEST_COLUMNS_WITH_IDS = 4

_Check = Callable[[Sequence[str], np.ndarray], Iterator[Doubt]]


def _finite_values(table: Table, columns: list[int], mark: str) -> np.ndarray:
    """Return the columns as finite numbers, ``(row, column)``.

    An infinite cell becomes −1, which is no count either. A missing one becomes 0, and is refused
    later, where its line can be named.
    """
    values = np.stack([column_values(table, column, mark) for column in columns], axis=1)
    return np.nan_to_num(values, posinf=-1, neginf=-1)


def _has_leading_zeros(table: Table, column: int) -> bool:
    return any(map(_LEADING_ZERO.fullmatch, set(table.columns[column])))


# Numeric columns that are named like ids


class _Context(NamedTuple):
    """What is known of a table when its columns with names such as "day" or "num" are judged."""

    table: Table
    counts: np.ndarray
    """The columns that are taken for counts so far, ``(row, column)``."""
    leading_labels: list[int]
    """The columns before those counts that are neither ignored nor candidates: mostly text."""
    labels_are_given: bool
    """Whether the user or a convention has named the label columns."""


class _Candidate(NamedTuple):
    """A numeric column that is named like an id, and may yet be a category."""

    column: int
    heading: str
    values: np.ndarray
    is_before_counts: bool
    is_just_before_counts: bool
    """Whether it is the neighbour of the first column of counts."""
    is_among_counts: bool
    """Whether it has counts on both sides. Otherwise it is *at an edge* of them."""
    has_sure_id_name: bool
    """Whether it has a name such as "year", which unlike "day" is hardly ever a category's."""
    behaves_like_counts: bool
    """Whether its values are whole, of the counts' size, and without the patterns of ids."""


class _Verdict(NamedTuple):
    """Whether a candidate is a category, and whether the opposite is plausible too."""

    is_category: bool
    is_doubtful: bool


def _could_be_either(candidate: _Candidate, context: _Context) -> bool:
    """Return whether a candidate would make as good a category as a label.

    It must behave like counts, and the rows must not depend on it for their only label.
    """
    is_only_label = candidate.is_before_counts and not context.leading_labels
    return candidate.behaves_like_counts and not is_only_label


def _is_identifier_at_edge(candidate: _Candidate, context: _Context) -> bool:
    """Return whether it is an "id" or "code" beside the counts, whose values all differ.

    Any such numbers can be ids, so they prove nothing, unless they clearly grow with their rows.
    """
    return (
        bool(conventions.IDENTIFIER.fullmatch(candidate.heading))
        and context.table.tells_rows_apart([candidate.column])
        and not candidate.is_among_counts
        and not context.table.is_dictionary
        and not signs.grows_with_row(candidate.values, context.counts)
    )


def _stands_where_labels_do(candidate: _Candidate, context: _Context) -> bool:
    """Return whether it is before the counts, in a table whose labels are still to be found."""
    labels_are_known = context.labels_are_given or context.table.is_dictionary
    return candidate.is_before_counts and not labels_are_known


def _verdict_by_name(candidate: _Candidate, context: _Context) -> _Verdict:
    """Return the verdict on a candidate before the counts, where labels usually stand.

    It is taken for a label, unless it could be the first category: it has a name such as "run", it
    adjoins the counts, and its values go down somewhere, which a numbering of the rows would not.
    """
    if candidate.has_sure_id_name:
        # A label is only doubted if the table has no need of it, since text tells the rows apart.
        is_spare = context.table.tells_rows_apart(context.leading_labels)
        return _Verdict(is_category=False, is_doubtful=candidate.behaves_like_counts and is_spare)
    ever_falls = bool((np.diff(candidate.values) < 0).any())
    if candidate.is_just_before_counts and ever_falls:
        return _Verdict(is_category=True, is_doubtful=True)
    return _Verdict(is_category=False, is_doubtful=False)


def _is_confirmed(candidate: _Candidate, context: _Context) -> bool:
    """Return whether there is a second reason to take a column that behaves like counts for one."""
    is_category_of_dictionary = context.table.is_dictionary and not candidate.has_sure_id_name
    return (
        candidate.is_among_counts
        or context.labels_are_given
        or is_category_of_dictionary
        or signs.grows_with_row(candidate.values, context.counts)
    )


def _verdict_by_values(candidate: _Candidate, context: _Context) -> _Verdict:
    """Return the verdict on a column among or after the counts, or beside known labels."""
    if candidate.behaves_like_counts:
        return _Verdict(is_category=True, is_doubtful=not _is_confirmed(candidate, context))

    # It is left out if its name or its pattern also says "id". Otherwise the user must decide.
    if candidate.has_sure_id_name:
        return _Verdict(is_category=False, is_doubtful=False)
    # These arguments ask for the least evidence, since the name already suggests an id.
    sign = signs.id_sign(candidate.values, is_first=True, is_only_label=True)
    if candidate.is_before_counts and sign:
        return _Verdict(is_category=False, is_doubtful=False)
    return _Verdict(is_category=True, is_doubtful=True)


def _verdict_on(candidate: _Candidate, context: _Context) -> _Verdict:
    """Return whether a numeric column that is named like an id is a category after all."""
    if _is_identifier_at_edge(candidate, context):
        is_doubtful = _could_be_either(candidate, context) and not context.labels_are_given
        return _Verdict(is_category=False, is_doubtful=is_doubtful)
    if _stands_where_labels_do(candidate, context):
        return _verdict_by_name(candidate, context)
    return _verdict_by_values(candidate, context)


def _verdict_doubt(candidate: _Candidate, context: _Context, verdict: _Verdict) -> Doubt:
    """Return the doubt about a verdict, which only warns if both roles are plausible."""
    role = "a category" if verdict.is_category else "a label"
    return Doubt(
        Severity.ONLY_WARN if _could_be_either(candidate, context) else Severity.ASK_OR_DROP,
        f"the column {candidate.heading!r} may be a label or a category, and was read as {role}",
        suspects=[candidate.heading] if verdict.is_category else [],
    )


def _describe_candidate(
    context: _Context, column: int, numeric: list[int], mark: str
) -> _Candidate | None:
    """Return the facts about a column that is named like an id, or None if it is surely one.

    `numeric` are the columns that are taken for counts so far, in order.
    """
    table = context.table
    heading = table.header[column]
    is_among_counts = numeric[0] < column < numeric[-1]
    is_among_labels = column < max(context.leading_labels, default=0)
    # At an edge only a plain word can be a category, and not a name such as "site_id".
    is_compound_at_edge = not is_among_counts and not heading.isalpha()
    if is_among_labels or is_compound_at_edge or is_row_index(table, column):
        return None

    values = column_values(table, column, mark)
    has_values_of_counts = signs.behaves_like_counts(values, context.counts)
    return _Candidate(
        column=column,
        heading=heading,
        values=values,
        is_before_counts=column < numeric[0],
        is_just_before_counts=column == numeric[0] - 1,
        is_among_counts=is_among_counts,
        has_sure_id_name=bool(conventions.SURE_ID.fullmatch(heading)),
        behaves_like_counts=has_values_of_counts and not _has_leading_zeros(table, column),
    )


def _holds_only_numbers(table: Table, column: int, mark: str) -> bool:
    """Return whether every cell is a number with this decimal mark."""
    return all(
        NUMBER_PATTERNS[mark].fullmatch(normalized_cell(cell)) for cell in table.columns[column]
    )


def categories_named_like_ids(
    table: Table, given: Layout, free: list[int], numeric: list[int], decimal: str | None
) -> tuple[list[int], list[Doubt]]:
    """Return the columns with names such as "day" or "num" that are categories, and the doubts.

    `free` are the columns without a role, and `numeric` those of them that are taken for counts.
    """
    others = sorted(set(free) - set(numeric))
    named_like_ids = [i for i in others if conventions.is_named_like_id(table.header[i])]
    if not any(looks_numeric(table.columns[i][0]) for i in named_like_ids):
        return [], []

    mark = decimal_mark(table, numeric, decimal, whole=True)
    numeric_ids = [i for i in named_like_ids if _holds_only_numbers(table, i, mark)]
    context = _Context(
        table=table,
        counts=_finite_values(table, numeric, mark),
        leading_labels=[i for i in range(numeric[0]) if i not in (*numeric_ids, *given.ignore)],
        labels_are_given=given.has_labels,
    )
    categories = []
    open_doubts = []
    for column in numeric_ids:
        candidate = _describe_candidate(context, column, numeric, mark)
        if candidate is None:
            continue
        verdict = _verdict_on(candidate, context)
        if verdict.is_category:
            categories.append(column)
        if verdict.is_doubtful:
            open_doubts.append(_verdict_doubt(candidate, context, verdict))
    return categories, open_doubts


# Doubts about the columns that are taken for counts


def _id_doubts(
    table: Table, columns: list[int], counts: np.ndarray, possible_labels: list[int]
) -> Iterator[Doubt]:
    """Yield a doubt for each column whose place or values suggest an id, whatever its name.

    `counts` has the values of `columns`, as ``(row, position)``.
    """
    last_label = max((i for i in possible_labels if i < columns[-1]), default=None)
    for column, values in zip(columns, counts.T, strict=True):
        sign: str | None
        if last_label is not None and column < last_label:
            sign = "stands among the label columns"
        elif _has_leading_zeros(table, column):
            sign = "has leading zeros"
        else:
            is_first = column == columns[0]
            sign = signs.id_sign(
                values,
                # A single row needs no label, so there the first column is like any other.
                is_first=is_first and len(values) > 1,
                is_only_label=is_first and last_label is None,
            )
        if sign:
            yield doubts.id_doubt(table.header[column], sign)


def _bad_cell_doubt(table: Table, column: int, row: int) -> Doubt:
    """Return the doubt about a column that has something other than a count in this row."""
    heading = table.header[column]
    cell = f"line {table.lines[row]}, column {heading!r}: {table.columns[column][row]!r}"
    text = f"{cell} is not a count, which is whole and not negative"
    return Doubt(Severity.ALWAYS_ASK, text, suspects=[heading])


def _has_shape_of_long_table(table: Table, labels: list[int], columns: list[int]) -> bool:
    """Return whether the labels and the columns of whole numbers suggest a long table.

    That has one column of counts beside several labels. Its other columns may be numeric codes, so
    a column named like "count" is a sign too, if the table is narrow or no label is a row's own.
    """
    if len(columns) == 1 and len(labels) > 1:
        return True
    if not any(map(conventions.clearly_names_count, table.headings(columns))):
        return False
    labels_are_crossed = len(labels) > 1 and not any(table.tells_rows_apart([i]) for i in labels)
    return labels_are_crossed or len(columns) <= _MOST_COLUMNS_OF_LONG_TABLE


def _long_table_advice(table: Table, labels: list[int], columns: list[int]) -> str:
    """Return how to read the table as a long one, with a guess at its two columns."""
    named_like_counts = [i for i in columns if conventions.clearly_names_count(table.header[i])]
    # Counts take more different values than codes do, and usually stand last.
    count = max(named_like_counts or columns, key=lambda i: (table.count_distinct([i]), i))
    others = sorted({*labels, *columns} - {count})
    repeating = [i for i in others if not table.tells_rows_apart([i])]
    category = category_column(table, repeating, allow_codes=True)
    example = f"count={table.header[count]!r}"
    if category is not None:
        example = f"category={table.header[category]!r}, {example}"
    return (
        "if it has a row for each category, name the columns with category= and count= "
        f"(--category, --count), perhaps as {example}"
    )


def _long_table_doubts(
    table: Table, given: Layout, labels: list[int], columns: list[int]
) -> list[Doubt]:
    """Return a doubt if the table may be long. If its labels repeat, it cannot be wide."""
    if labels and given.parent is not None:
        # Two groups of different classes may share a label.
        labels = [*labels, given.parent]
    # Empty labels may be merged cells, which get their own message later.
    labels_are_filled = all(all(table.columns[i]) for i in labels)
    repeat = first_repeat(table, labels) if labels_are_filled else None
    if repeat:
        advice = _long_table_advice(table, labels, columns)
        return [Doubt(Severity.ALWAYS_ASK, f"{repeat}; {advice}; if not, {doubts.LABELS_ADVICE}")]
    if _has_shape_of_long_table(table, labels, columns):
        return [Doubt(Severity.ASK_OR_DROP, _long_table_advice(table, labels, columns))]
    return []


def _unsuspected_positions(headings: list[str], open_doubts: list[Doubt]) -> list[int]:
    """Return the positions of the headings that no doubt would leave out."""
    suspects = {heading for doubt in open_doubts for heading in doubt.suspects}
    return [position for position, heading in enumerate(headings) if heading not in suspects]


def _total_position(
    headings: list[str], counts: np.ndarray, open_doubts: list[Doubt]
) -> int | None:
    """Return the position of a column that is named like a total and adds up, if there is one.

    Columns that are in doubt are left out of the sum, since a total would not include an id.
    """
    kept = _unsuspected_positions(headings, open_doubts)
    total = doubts.named_total([headings[position] for position in kept], counts[:, kept])
    return None if total is None else kept[total]


def _checks_of_values(given: Layout, *, had_total: bool) -> list[_Check]:
    """Return the checks that apply to a table, in their order."""
    checks: list[_Check] = [doubts.check_totals]
    if given.rows_are_categories:
        # The columns are then groups, and the other checks take them for categories.
        return checks
    checks.append(doubts.check_steady_columns)
    # Beside their total, two columns are two categories and no coin.
    if not had_total:
        checks.append(doubts.check_coin)
    if not given.has_labels:
        checks.append(doubts.check_metadata)
    return checks


def _run_checks(
    checks: list[_Check], headings: list[str], counts: np.ndarray, earlier_doubts: list[Doubt]
) -> list[Doubt]:
    """Return the earlier doubts and those of the checks.

    Each check sees the columns that the earlier ones leave, so that one answer settles them all.
    """
    open_doubts = list(earlier_doubts)
    for check in checks:
        if check is doubts.check_coin and len(headings) == 2:
            # A column that is doubted as an id may yet be the trials of a coin.
            kept = [0, 1]
        else:
            kept = _unsuspected_positions(headings, open_doubts)
        if len(kept) > 1:
            open_doubts.extend(check([headings[position] for position in kept], counts[:, kept]))
    return open_doubts


# Asking or warning


def _must_ask(doubt: Doubt, table: Table, given: Layout) -> bool:
    """Return whether a doubt must be answered before the table is read."""
    stops = {
        Severity.ALWAYS_ASK: True,
        Severity.ASK_OR_WARN: not given.has_labels,
        # The keys of a dictionary are most likely its categories.
        Severity.ASK_OR_DROP: not table.is_dictionary,
        Severity.ONLY_WARN: False,
    }
    return stops[doubt.severity]


def _remedies(table: Table, given: Layout, open_doubts: list[Doubt]) -> list[str]:
    """Return the options of which any one would settle all the doubts."""
    remedies = []
    suspects = dict.fromkeys(heading for doubt in open_doubts for heading in doubt.suspects)
    if suspects:
        already_ignored = [table.header[i] for i in given.ignore if i != given.parent]
        remedies.append(f"pass ignore={[*already_ignored, *suspects]} (--ignore)")
    if not given.has_labels:
        remedies.append("name the labels with labels= (--labels)")
    remedies.append("name the counts with categories= (--categories)")
    return remedies


def _ask_or_warn(table: Table, given: Layout, open_doubts: list[Doubt]) -> tuple[str, ...]:
    """Return the doubts as at most one warning, or raise them as one error if any must be asked."""
    if given.has_labels:
        open_doubts = [doubt for doubt in open_doubts if doubt.severity is not Severity.ASK_OR_DROP]
    if not open_doubts:
        return ()
    reasons = "; ".join(doubt.text for doubt in open_doubts)
    remedies = ", or ".join(_remedies(table, given, open_doubts))
    message = f"{reasons}. To settle this, {remedies}."
    if any(_must_ask(doubt, table, given) for doubt in open_doubts):
        raise InputError(f"{table.path}: {message}")
    return (message,)


# The layout


def _starts_with_category_ids(given: Layout, columns: list[int], counts: np.ndarray) -> bool:
    """Return whether the table's first column numbers its rows, which are the categories."""
    if given.has_labels or columns[0] != 0 or len(columns) < _FEWEST_COLUMNS_WITH_IDS:
        return False
    is_turned = bool(given.rows_are_categories)
    return signs.holds_category_ids(counts[:, 0], counts[:, 1:], is_turned=is_turned)


def wide_layout(
    table: Table,
    given: Layout,
    columns: list[int],
    possible_labels: list[int],
    earlier_doubts: list[Doubt],
    decimal: str | None,
) -> Layout:
    """Return the layout of a wide table, or raise an error that asks all that is open about it.

    `columns` are taken for counts so far. `possible_labels` label the rows, unless others are
    given. `earlier_doubts` are those of `categories_named_like_ids`.
    """
    labels = list(possible_labels if given.labels is None else given.labels)
    counts = _finite_values(table, columns, decimal_mark(table, columns, decimal, whole=True))
    if not labels and _starts_with_category_ids(given, columns, counts):
        labels = [0]
        columns = columns[1:]
        counts = counts[:, 1:]

    coin = doubts.coin_columns(table.headings(columns))
    if coin is not None and not given.rows_are_categories:
        successes, trials = coin
        return given._replace(labels=labels, successes=columns[successes], trials=columns[trials])

    open_doubts = list(earlier_doubts)
    if not given.has_labels:
        open_doubts.extend(_id_doubts(table, columns, counts, possible_labels))

    # A column with any cell that is no count is asked about, and the later checks go without it.
    is_count = (counts >= 0) & (counts == np.floor(counts))
    sound_positions = np.flatnonzero(is_count.all(0))
    faulty_positions = np.flatnonzero(~is_count.all(0))
    if len(faulty_positions):
        refuse_shares(table, counts)
    if not len(sound_positions) or len(faulty_positions) > _MOST_FAULTY_COLUMNS:
        # These are no counts at all. Building the array will refuse them, at the first bad cell.
        return given._replace(labels=labels, categories=columns)
    for position in faulty_positions:
        first_row = int(is_count[:, position].argmin())
        open_doubts.append(_bad_cell_doubt(table, columns[position], first_row))
    columns = [columns[position] for position in sound_positions]
    counts = counts[:, sound_positions]

    if not given.rows_are_categories:
        open_doubts = _long_table_doubts(table, given, labels, columns) + open_doubts

    # A total that adds up is left out without a doubt.
    total = _total_position(table.headings(columns), counts, open_doubts)
    if total is not None:
        del columns[total]
        counts = np.delete(counts, total, 1)

    checks = _checks_of_values(given, had_total=total is not None)
    open_doubts = _run_checks(checks, table.headings(columns), counts, open_doubts)
    warnings = _ask_or_warn(table, given, open_doubts)
    return given._replace(labels=labels, categories=columns, doubts=warnings)
