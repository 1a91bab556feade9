"""Which numeric columns of a wide table hold counts. A name proposes, and the values decide.

A year or a total that is taken for a category spoils every share, and nothing later would show it.
So whatever could be read in two ways becomes a `Doubt`, and all of a table's doubts go into one
message. The rules of "Tables of counts" in docs/formats.md are found here:

=================================================  ================================================
In the table                                       Rule
=================================================  ================================================
A numeric column named like an id                  `_judge`
A column whose values look like ids, years, codes  `_id_doubts`
A column named like a total                        `_total_position`, `doubts.check_totals`
Two numeric columns, one never above the other     `doubts.coin_columns`, `doubts.check_coin`
A large column that does not grow with its row     `doubts.check_steady_columns`
Fractions that sum to 100 or to one                `refuse_shares`
A repeated label                                   `_long_table_doubts`
Whether a doubt is asked about, or only warns      `_stops_reading`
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
from mcbhatta.io.counts.shares import refuse_shares
from mcbhatta.io.numbers import NUMBER_PATTERNS, column_values, decimal_mark, looks_numeric, plain
from mcbhatta.io.table import Table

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


def _matrix(table: Table, columns: list[int], mark: str) -> np.ndarray:
    """Return the columns as finite numbers, ``(row, column)``.

    An infinite cell becomes −1, which is no count either. A missing one becomes 0, and is refused
    later, where its line can be named.
    """
    values = np.stack([column_values(table, column, mark) for column in columns], axis=1)
    return np.nan_to_num(values, posinf=-1, neginf=-1)


def _has_leading_zeros(table: Table, column: int) -> bool:
    return any(map(_LEADING_ZERO.fullmatch, set(table.columns[column])))


# Numeric columns that are named like ids


class _Surroundings(NamedTuple):
    """What is known of a table when its columns with names such as "day" or "num" are judged."""

    table: Table
    counts: np.ndarray
    """The columns that are taken for counts so far, ``(row, column)``."""
    text_columns: list[int]
    """The other columns before those counts, which can label the rows."""
    labels_are_given: bool


class _Candidate(NamedTuple):
    """A numeric column that is named like an id, and may yet be a category."""

    column: int
    heading: str
    values: np.ndarray
    is_before_counts: bool
    is_just_before_counts: bool
    is_among_counts: bool
    has_sure_name: bool
    """Whether it has a name such as "year", which unlike "day" is hardly ever a category's."""
    behaves_like_counts: bool


class _Verdict(NamedTuple):
    """The role of a candidate, and whether the user should hear of the other."""

    is_category: bool
    is_doubtful: bool


def _could_be_either(candidate: _Candidate, around: _Surroundings) -> bool:
    """Return whether a column behaves like counts, and is not the table's only leading label."""
    is_only_label = candidate.is_before_counts and not around.text_columns
    return candidate.behaves_like_counts and not is_only_label


def _is_identifier_at_edge(candidate: _Candidate, around: _Surroundings) -> bool:
    """Return whether it is an "id" or "code" beside the counts, whose values all differ.

    Any such numbers can be ids, so they prove nothing, unless they clearly grow with their rows.
    """
    return (
        bool(conventions.IDENTIFIER.fullmatch(candidate.heading))
        and around.table.tells_rows_apart([candidate.column])
        and not candidate.is_among_counts
        and not around.table.is_dictionary
        and not signs.grows_with_row(candidate.values, around.counts)
    )


def _stands_where_labels_do(candidate: _Candidate, around: _Surroundings) -> bool:
    """Return whether it is before the counts, in a table whose labels are still to be found."""
    labels_are_known = around.labels_are_given or around.table.is_dictionary
    return candidate.is_before_counts and not labels_are_known


def _judge_by_name(candidate: _Candidate, around: _Surroundings) -> _Verdict:
    """Return the verdict on a column before the counts, which is a label with one exception.

    That is a column such as "run" that adjoins the counts, and whose values do not simply rise.
    """
    if candidate.has_sure_name:
        # If text already tells the rows apart, the table has no need of this label.
        is_spare = around.table.tells_rows_apart(around.text_columns)
        return _Verdict(is_category=False, is_doubtful=candidate.behaves_like_counts and is_spare)
    ever_falls = bool((np.diff(candidate.values) < 0).any())
    if candidate.is_just_before_counts and ever_falls:
        return _Verdict(is_category=True, is_doubtful=True)
    return _Verdict(is_category=False, is_doubtful=False)


def _judge_by_values(candidate: _Candidate, around: _Surroundings) -> _Verdict:
    """Return the verdict on a column among or after the counts, or beside known labels."""
    is_confirmed = (
        candidate.is_among_counts
        or around.labels_are_given
        or (around.table.is_dictionary and not candidate.has_sure_name)
        or signs.grows_with_row(candidate.values, around.counts)
    )
    if candidate.behaves_like_counts:
        return _Verdict(is_category=True, is_doubtful=not is_confirmed)

    # It does not behave like counts. It is left out if anything else says "id", or else doubted.
    if candidate.has_sure_name:
        return _Verdict(is_category=False, is_doubtful=False)
    sign = signs.id_sign(candidate.values, is_first=True, is_only_label=True)
    if candidate.is_before_counts and sign:
        return _Verdict(is_category=False, is_doubtful=False)
    return _Verdict(is_category=True, is_doubtful=True)


def _judge(candidate: _Candidate, around: _Surroundings) -> _Verdict:
    """Return whether a numeric column that is named like an id is a category after all."""
    if _is_identifier_at_edge(candidate, around):
        is_doubtful = _could_be_either(candidate, around) and not around.labels_are_given
        return _Verdict(is_category=False, is_doubtful=is_doubtful)
    if _stands_where_labels_do(candidate, around):
        return _judge_by_name(candidate, around)
    return _judge_by_values(candidate, around)


def _verdict_doubt(candidate: _Candidate, around: _Surroundings, verdict: _Verdict) -> Doubt:
    """Return the doubt about a verdict, which only warns if both roles are plausible."""
    role = "a category" if verdict.is_category else "a label"
    return Doubt(
        Severity.WARNING if _could_be_either(candidate, around) else Severity.HINT,
        f"the column {candidate.heading!r} may be a label or a category, and was read as {role}",
        suspects=[candidate.heading] if verdict.is_category else [],
    )


def _candidate(
    around: _Surroundings, column: int, numeric: list[int], mark: str
) -> _Candidate | None:
    """Return the facts about a column that is named like an id, or None if it is surely one."""
    table = around.table
    heading = table.header[column]
    is_among_counts = numeric[0] < column < numeric[-1]
    is_among_labels = column < max(around.text_columns, default=0)
    # At an edge only a plain word can be a category, and not a name such as "site_id".
    is_compound_at_edge = not is_among_counts and not heading.isalpha()
    if is_among_labels or is_compound_at_edge or is_row_index(table, column):
        return None

    values = column_values(table, column, mark)
    has_values_of_counts = signs.behaves_like_counts(values, around.counts)
    return _Candidate(
        column=column,
        heading=heading,
        values=values,
        is_before_counts=column < numeric[0],
        is_just_before_counts=column == numeric[0] - 1,
        is_among_counts=is_among_counts,
        has_sure_name=bool(conventions.SURE_ID.fullmatch(heading)),
        behaves_like_counts=has_values_of_counts and not _has_leading_zeros(table, column),
    )


def _holds_only_numbers(table: Table, column: int, mark: str) -> bool:
    """Return whether every cell is a number with this decimal mark."""
    return all(NUMBER_PATTERNS[mark].fullmatch(plain(cell)) for cell in table.columns[column])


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
    around = _Surroundings(
        table=table,
        counts=_matrix(table, numeric, mark),
        text_columns=[i for i in range(numeric[0]) if i not in (*numeric_ids, *given.ignore)],
        labels_are_given=given.has_labels,
    )
    categories = []
    open_doubts = []
    for column in numeric_ids:
        candidate = _candidate(around, column, numeric, mark)
        if candidate is None:
            continue
        verdict = _judge(candidate, around)
        if verdict.is_category:
            categories.append(column)
        if verdict.is_doubtful:
            open_doubts.append(_verdict_doubt(candidate, around, verdict))
    return categories, open_doubts


# Doubts about the columns that are taken for counts


def _id_doubts(
    table: Table, columns: list[int], counts: np.ndarray, texts: list[int]
) -> Iterator[Doubt]:
    """Yield a doubt for each column whose place or values suggest an id, whatever its name."""
    last_text = max((i for i in texts if i < columns[-1]), default=None)
    for column, values in zip(columns, counts.T, strict=True):
        sign: str | None
        if last_text is not None and column < last_text:
            sign = "stands among the label columns"
        elif _has_leading_zeros(table, column):
            sign = "has leading zeros"
        else:
            is_first = column == columns[0]
            sign = signs.id_sign(
                values,
                # A single row needs no label, so there the first column is like any other.
                is_first=is_first and len(values) > 1,
                is_only_label=is_first and last_text is None,
            )
        if sign:
            yield doubts.id_doubt(table.header[column], sign)


def _cell_fault(table: Table, column: int, row: int) -> Doubt:
    """Return the fault of a column that has something other than a count in this row."""
    heading = table.header[column]
    cell = f"line {table.lines[row]}, column {heading!r}: {table.columns[column][row]!r}"
    text = f"{cell} is not a count, which is whole and not negative"
    return Doubt(Severity.FAULT, text, suspects=[heading])


def _is_named_like_count(heading: str) -> bool:
    # A capital N is as likely a base, or north.
    return heading != "N" and bool(conventions.COUNT.fullmatch(heading))


def _has_shape_of_long_table(table: Table, labels: list[int], columns: list[int]) -> bool:
    """Return whether the labels and the columns of whole numbers suggest a long table."""
    if len(columns) == 1 and len(labels) > 1:
        return True
    if not any(map(_is_named_like_count, table.headings(columns))):
        return False
    labels_are_crossed = len(labels) > 1 and not any(table.tells_rows_apart([i]) for i in labels)
    return labels_are_crossed or len(columns) <= _MOST_COLUMNS_OF_LONG_TABLE


def _long_table_advice(table: Table, labels: list[int], columns: list[int]) -> str:
    """Return how to read the table as a long one, with a guess at its two columns."""
    named_like_counts = [i for i in columns if _is_named_like_count(table.header[i])]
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
    """Return a doubt if the table may be long. It is a fault if its labels repeat."""
    if labels and given.parent is not None:
        labels = [*labels, given.parent]
    # Empty labels may be merged cells, which get their own message later.
    labels_are_filled = all(all(table.columns[i]) for i in labels)
    repeat = first_repeat(table, labels) if labels_are_filled else None
    if repeat:
        advice = _long_table_advice(table, labels, columns)
        return [Doubt(Severity.FAULT, f"{repeat}; {advice}; if not, {doubts.LABELS_ADVICE}")]
    if _has_shape_of_long_table(table, labels, columns):
        return [Doubt(Severity.HINT, _long_table_advice(table, labels, columns))]
    return []


def _unsuspected(headings: list[str], open_doubts: list[Doubt]) -> list[int]:
    """Return the positions of the headings that no doubt would leave out."""
    suspects = {heading for doubt in open_doubts for heading in doubt.suspects}
    return [position for position, heading in enumerate(headings) if heading not in suspects]


def _total_position(
    headings: list[str], counts: np.ndarray, open_doubts: list[Doubt]
) -> int | None:
    """Return the position of the column that is the named total of those not in doubt, if any."""
    kept = _unsuspected(headings, open_doubts)
    total = doubts.named_total([headings[position] for position in kept], counts[:, kept])
    return None if total is None else kept[total]


def _checks_of_values(given: Layout, *, had_total: bool) -> list[_Check]:
    """Return the checks that apply to a table, in their order."""
    checks: list[_Check] = [doubts.check_totals]
    if given.rows_are_categories:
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
            kept = _unsuspected(headings, open_doubts)
        if len(kept) > 1:
            open_doubts.extend(check([headings[position] for position in kept], counts[:, kept]))
    return open_doubts


# Asking or warning


def _stops_reading(doubt: Doubt, table: Table, given: Layout) -> bool:
    """Return whether a doubt must be answered before the table is read."""
    stops = {
        Severity.FAULT: True,
        Severity.SURE: not given.has_labels,
        # The keys of a dictionary are most likely its categories.
        Severity.HINT: not table.is_dictionary,
        Severity.WARNING: False,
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


def _settle(table: Table, given: Layout, open_doubts: list[Doubt]) -> tuple[str, ...]:
    """Return all that is open as one warning, or raise it as one error if it needs an answer."""
    if given.has_labels:
        open_doubts = [doubt for doubt in open_doubts if doubt.severity is not Severity.HINT]
    if not open_doubts:
        return ()
    reasons = "; ".join(doubt.text for doubt in open_doubts)
    remedies = ", or ".join(_remedies(table, given, open_doubts))
    message = f"{reasons}. To settle this, {remedies}."
    if any(_stops_reading(doubt, table, given) for doubt in open_doubts):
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
    texts: list[int],
    earlier_doubts: list[Doubt],
    decimal: str | None,
) -> Layout:
    """Return the layout of a wide table whose numeric `columns` and `texts` are known."""
    labels = list(texts if given.labels is None else given.labels)
    counts = _matrix(table, columns, decimal_mark(table, columns, decimal, whole=True))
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
        open_doubts.extend(_id_doubts(table, columns, counts, texts))

    # A column with any cell that is no count is a fault, and the later checks go without it.
    is_count = (counts >= 0) & (counts == np.floor(counts))
    sound = np.flatnonzero(is_count.all(0))
    faulty = np.flatnonzero(~is_count.all(0))
    if len(faulty):
        refuse_shares(table, counts)
    if not len(sound) or len(faulty) > _MOST_FAULTY_COLUMNS:
        # These are no counts at all, as the first faulty cell will show.
        return given._replace(labels=labels, categories=columns)
    for position in faulty:
        first_row = int(is_count[:, position].argmin())
        open_doubts.append(_cell_fault(table, columns[position], first_row))
    columns = [columns[position] for position in sound]
    counts = counts[:, sound]

    if not given.rows_are_categories:
        open_doubts = _long_table_doubts(table, given, labels, columns) + open_doubts

    total = _total_position(table.headings(columns), counts, open_doubts)
    if total is not None:
        del columns[total]
        counts = np.delete(counts, total, 1)

    checks = _checks_of_values(given, had_total=total is not None)
    open_doubts = _run_checks(checks, table.headings(columns), counts, open_doubts)
    warnings = _settle(table, given, open_doubts)
    return given._replace(labels=labels, categories=columns, doubts=warnings)
