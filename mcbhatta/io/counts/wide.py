"""Which numeric columns of a wide table hold counts. A name proposes, and the values decide."""

import re

import numpy as np

from mcbhatta._errors import InputError
from mcbhatta.io.columns import column_values, decimal_mark
from mcbhatta.io.counts import conventions as names
from mcbhatta.io.counts import doubts, signs
from mcbhatta.io.counts.doubts import Doubt, Weight
from mcbhatta.io.counts.roles import Layout, category_column, is_row_index, repeated_labels
from mcbhatta.io.counts.shares import refuse_shares
from mcbhatta.io.numbers import PATTERNS, looks_numeric, plain
from mcbhatta.io.table import Table

_LEADING_ZERO = re.compile(r"0\d+")
_MOST_FAULTS = 12


def _matrix(table: Table, columns: list[int], mark: str) -> np.ndarray:
    """A missing count is refused later, where its line can be named."""
    values = np.stack([column_values(table, column, mark) for column in columns], axis=1)
    return np.nan_to_num(values, posinf=-1, neginf=-1)


def _has_leading_zeros(table: Table, column: int) -> bool:
    return any(map(_LEADING_ZERO.fullmatch, set(table.columns[column])))


def counts_named_like_labels(
    table: Table, given: Layout, free: list[int], numeric: list[int], decimal: str | None
) -> tuple[list[int], list[Doubt]]:
    """Those of the columns with names such as "day" or "num" that are categories after all."""
    named = [i for i in sorted({*free} - {*numeric}) if names.named_as_id(table.header[i])]
    if not any(looks_numeric(table.columns[i][0]) for i in named):
        return [], []
    mark, told = decimal_mark(table, numeric, decimal, whole=True), given.labels is not None
    named = [i for i in named if all(PATTERNS[mark].fullmatch(plain(c)) for c in table.columns[i])]
    texts = [i for i in range(numeric[0]) if i not in named and i not in given.ignore]
    others, counted, found = _matrix(table, numeric, mark), [], []
    for i in named:
        heading, values = table.header[i], column_values(table, i, mark)
        leading, among = i < numeric[0], numeric[0] < i < numeric[-1]
        if i < max(texts, default=0) or is_row_index(table, i) or not (among or heading.isalpha()):
            continue
        sure = bool(names.SURE_ID.fullmatch(heading))
        alike = signs.like_counts(values, others) and not _has_leading_zeros(table, i)
        unique = names.IDENTIFIER.fullmatch(heading) and table.distinct([i])
        if unique and not (among or table.keyed or signs.grows(values, others)):
            # Any numbers that all differ can be ids, so at the edge their values prove nothing.
            is_count, doubtful = False, alike and bool(texts or not leading) and not told
        elif not leading or told or table.keyed:
            is_count = alike or not (sure or (leading and signs.id_sign(values, True, True)))
            plain_case = among or told or (table.keyed and not sure) or signs.grows(values, others)
            doubtful = is_count and not (alike and plain_case)
        else:
            # Labels come first, so here the name decides, unless the values are in no order.
            is_count = not sure and i == numeric[0] - 1 and bool((np.diff(values) < 0).any())
            doubtful = is_count or (alike and sure and table.distinct(texts))
        counted += [i] if is_count else []
        if doubtful:
            role = "a category" if is_count else "a label"
            text = f"the column {heading!r} may be a label or a category, and was read as {role}"
            mild = alike and (texts or not leading)
            found.append(
                Doubt(Weight.WARNING if mild else Weight.HINT, text, [heading] if is_count else [])
            )
    return counted, found


def _id_doubts(table: Table, columns: list[int], counts: np.ndarray, last_text: int) -> list[Doubt]:
    found = []
    for i, values in zip(columns, counts.T, strict=True):
        first = i == columns[0]
        sign = signs.id_sign(values, first and len(values) > 1, first and last_text < 0)
        sign = "has leading zeros" if _has_leading_zeros(table, i) else sign
        if sign := "stands among the label columns" if i < last_text else sign:
            found.append(doubts.of_id(table.header[i], sign))
    return found


def _long_advice(table: Table, labels: list[int], columns: list[int], alone: bool) -> list[Doubt]:
    """If the table may have a row for each category. `alone`: one column has whole numbers."""
    # A capital N is as likely a base, or north.
    named = [i for i in columns if (it := table.header[i]) != "N" and names.COUNT.fullmatch(it)]
    crossed = len(labels) > 1 and not any(table.distinct([i]) for i in labels)
    repeats = all(all(table.columns[i]) for i in labels) and repeated_labels(table, labels)
    if not (repeats or (named and (crossed or len(columns) < 5)) or (alone and len(labels) > 1)):
        return []
    count = max(named or columns, key=lambda i: (len(set(table.columns[i])), i))
    keys = [i for i in sorted({*labels, *columns}) if i != count and not table.distinct([i])]
    category = category_column(table, keys, numbers=True) if keys else None
    example = "" if category is None else f"category={table.header[category]!r}, "
    text = (
        "if it has a row for each category, name the columns with category= and count= "
        f"(--category, --count), perhaps as {example}count={table.header[count]!r}"
    )
    if not repeats:
        return [Doubt(Weight.HINT, text)]
    return [Doubt(Weight.FAULT, f"{repeats}; {text}; if not, {doubts.MORE_LABELS}")]


def _settle(table: Table, given: Layout, found: list[Doubt]) -> tuple[str, ...]:
    """Ask all that is open in one message, as an error if need be. Else return it as a warning."""
    told = given.labels is not None
    found = [doubt for doubt in found if not (told and doubt.weight is Weight.HINT)]
    if not found:
        return ()
    suspects = list(dict.fromkeys(name for doubt in found for name in doubt.columns))
    ignore = [*(table.header[i] for i in given.ignore if i != given.parent), *suspects]
    ways = [f"pass ignore={ignore} (--ignore)"] if suspects else []
    ways += [] if told else ["name the labels with labels= (--labels)"]
    ways += ["name the counts with categories= (--categories)"]
    text = f"{'; '.join(doubt.text for doubt in found)}. To settle this, {', or '.join(ways)}."
    stopping = {Weight.FAULT} | (set() if told else {Weight.SURE})
    # The keys of a dictionary are most likely its categories, so a mere hint does not stop it.
    stopping |= set() if table.keyed else {Weight.HINT}
    if any(doubt.weight in stopping for doubt in found):
        raise InputError(f"{table.path}: {text}")
    return (text,)


def _doubts_of_values(
    headings: list[str], counts: np.ndarray, given: Layout, found: list[Doubt], coin: bool
) -> list[Doubt]:
    """Each check sees what the earlier ones leave, so that one answer settles them all."""
    checks = [doubts.of_totals]
    if not given.rows_are_categories:
        checks += [doubts.of_steady_columns]
        checks += [doubts.of_coin] if coin else []
        checks += [doubts.of_metadata] if given.labels is None else []
    for check in checks:
        # A column that is doubted as an id may yet be the trials of a coin.
        doubted = {name for doubt in found for name in doubt.columns}
        doubted = set() if check is doubts.of_coin and len(headings) == 2 else doubted
        kept = [i for i, heading in enumerate(headings) if heading not in doubted]
        if len(kept) > 1:
            found = [*found, *check([headings[i] for i in kept], counts[:, kept])]
    return found


def _cell_fault(table: Table, column: int, row: int) -> Doubt:
    """Return the fault of a column that has something other than a count in this row."""
    heading = table.header[column]
    cell = f"line {table.lines[row]}, column {heading!r}: {table.columns[column][row]!r}"
    return Doubt(Weight.FAULT, f"{cell} is not a count, which is whole and not negative", [heading])


def _total_position(
    headings: list[str], counts: np.ndarray, open_doubts: list[Doubt]
) -> int | None:
    """Return the position of the column that is the named total of those not in doubt, if any."""
    doubted = {name for doubt in open_doubts for name in doubt.columns}
    kept = [position for position, heading in enumerate(headings) if heading not in doubted]
    total = doubts.named_total([headings[position] for position in kept], counts[:, kept])
    return None if total is None else kept[total]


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
    turned = bool(given.rows_are_categories)
    counts = _matrix(table, columns, decimal_mark(table, columns, decimal, whole=True))
    unlabelled = not labels and given.labels is None and len(columns) > 3 and columns[0] == 0
    if unlabelled and signs.numbers_the_rows(counts[:, 0], counts[:, 1:], turned):
        labels = [0]
        columns = columns[1:]
        counts = counts[:, 1:]
    if not turned and (pair := doubts.coin_columns([table.header[i] for i in columns])):
        return given._replace(labels=labels, successes=columns[pair[0]], trials=columns[pair[1]])

    open_doubts = list(earlier_doubts)
    if given.labels is None:
        last_text = max((i for i in texts if i < columns[-1]), default=-1)
        open_doubts += _id_doubts(table, columns, counts, last_text)

    is_count = (counts >= 0) & (counts == np.floor(counts))
    sound = np.flatnonzero(is_count.all(0))
    faulty = np.flatnonzero(~is_count.all(0))
    if len(faulty):
        refuse_shares(table, counts)
    if not len(sound) or len(faulty) > _MOST_FAULTS:
        # These are no counts at all, as the first faulty cell will show.
        return given._replace(labels=labels, categories=columns)
    for position in faulty:
        first_row = int(is_count[:, position].argmin())
        open_doubts.append(_cell_fault(table, columns[position], first_row))
    columns = [columns[position] for position in sound]
    counts = counts[:, sound]

    if not turned:
        keys = list(labels)
        if labels and given.parent is not None:
            keys.append(given.parent)
        open_doubts = _long_advice(table, keys, columns, len(columns) == 1) + open_doubts
    total = _total_position([table.header[i] for i in columns], counts, open_doubts)
    if total is not None:
        del columns[total]
        counts = np.delete(counts, total, 1)
    # Beside their total, two columns are two categories and no coin.
    headings = [table.header[i] for i in columns]
    open_doubts = _doubts_of_values(headings, counts, given, open_doubts, coin=total is None)
    warnings = _settle(table, given, open_doubts)
    return given._replace(labels=labels, categories=columns, doubts=warnings)
