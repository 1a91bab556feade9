"""A count table whose columns have their roles, as a labelled array."""

import itertools
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.count_containers import transposed
from mcbhatta.io.columns import column_values, decimal_mark
from mcbhatta.io.counts.conventions import MARGIN, TOTAL
from mcbhatta.io.counts.doubts import MORE_LABELS, TALLY
from mcbhatta.io.counts.roles import Layout, repeated_labels
from mcbhatta.io.counts.shares import refuse_shares
from mcbhatta.io.table import Table

MAX_CELLS = 100_000_000

Key = tuple[str, ...]
_Parts = tuple[list[Key], list[str], np.ndarray, str]
"""Groups, categories, counts, and how they were read."""


def check_cells(source: object, groups: int, categories: int) -> None:
    if groups * categories > MAX_CELLS:
        raise InputError(
            f"{source} makes {groups:,} × {categories:,} cells, and the limit is {MAX_CELLS:,}. "
            "Keep fewer groups or categories, or check the label columns."
        )


def _missing_count(cell: str, may_be_stray: bool) -> str:
    """Return the fault and the remedies for a cell without a number."""
    sentences = [f"the count is missing ({cell!r})."]
    if may_be_stray:
        sentences.append("If this column holds something else, add it to ignore= (--ignore).")
    sentences.append("Write 0 if none was seen, or remove the row.")
    if not cell:
        sentences.append("empty_as_zero=True (--empty-as-zero) reads every empty count as 0.")
    return " ".join(sentences)


def _wrong_count(cell: str, may_be_stray: bool) -> str:
    """Return the fault and the remedy for a cell whose number is no count."""
    fault = f"{cell!r} is not a count. Counts are whole numbers, not negative or fractional."
    if may_be_stray:
        return f"{fault} If this column holds something else, add it to ignore= (--ignore)."
    return (
        f"{fault} Correct the cell, or use the table of raw counts. If other columns hold them, "
        "name those with categories= or count= (--categories, --count)."
    )


def _counts(table: Table, columns: Sequence[int], decimal: str | None) -> np.ndarray:
    """Return the columns as whole numbers, ``(row, column)``, or raise at the first bad cell."""
    mark = decimal_mark(table, columns, decimal, whole=True)
    values = np.stack([column_values(table, column, mark) for column in columns], axis=1)
    is_count = (values >= 0) & (values <= 2**53) & (values == np.floor(values))
    if is_count.all():
        return values.astype(np.int64)

    refuse_shares(table, values)
    row, position = np.argwhere(~is_count)[0]
    cell = table.columns[columns[position]][row]
    if np.isnan(values[row, position]):
        fault = _missing_count(cell, may_be_stray=len(columns) > 2)
    else:
        # Where most columns are at fault, leaving one out only leads to the next.
        sound_columns = (is_count | np.isnan(values)).all(axis=0)
        fault = _wrong_count(cell, may_be_stray=len(columns) > 2 and sound_columns.mean() > 0.5)
    raise InputError(f"{table.place(row, columns[position])}: {fault}")


def _labels(table: Table, columns: Sequence[int]) -> list[Key]:
    """Of each row. An empty label is a label, unless the column looks merged."""
    keys = list(zip(*(table.columns[column] for column in columns), strict=True))
    rows = [
        row
        for row, key in enumerate(keys)
        if "" not in key or not any(TOTAL.fullmatch(part) or MARGIN.fullmatch(part) for part in key)
    ]
    for column in columns:
        cells = [table.columns[column][row] for row in rows]
        filled = list(filter(None, cells))
        # A merged cell's label stands once, above its empty cells.
        repeats = any(a and a == b for a, b in itertools.pairwise(cells))
        if cells and cells[0] and 3 * len(filled) <= 2 * len(cells) and not repeats:
            raise InputError(
                f"{table.place(rows[cells.index('')], column)}: the label is empty. Fill it in "
                "(merged cells are saved as empty ones), or remove the row if it is a total."
            )
    return keys


def distinct_labels(table: Table, columns: Sequence[int], remedy: str) -> list[Key]:
    keys = _labels(table, columns)
    if len(set(keys)) < len(keys):
        repeats = repeated_labels(table, columns) or "several rows have no label"
        raise InputError(f"{table.path}: {repeats}. {remedy}")
    return keys


def _totals(keys: list[Key], values: np.ndarray, margins: bool) -> dict[int, np.ndarray]:
    """The rows that are labelled like totals, and for each the sum of those that it spans."""

    def is_total(label: str) -> bool:
        return bool(TOTAL.fullmatch(label) or (margins and MARGIN.fullmatch(label)))

    marked = {row: key for row, key in enumerate(keys) if any(map(is_total, key))}
    fixed = {
        row: tuple(i for i, label in enumerate(key) if label and not is_total(label))
        for row, key in marked.items()
    }
    sums: dict[tuple[object, ...], np.ndarray] = defaultdict(lambda: np.zeros_like(values[0]))
    for columns in set(fixed.values()):
        for row, key in enumerate(keys):
            if row not in marked:
                sums[columns, *(key[i] for i in columns)] += values[row]
    return {row: sums[columns, *(keys[row][i] for i in columns)] for row, columns in fixed.items()}


def _without_totals(
    table: Table, keys: list[Key], values: np.ndarray, notes: list[str]
) -> tuple[list[Key], np.ndarray]:
    sums = _totals(keys, values, margins=True)
    if any((values[row] != sums[row]).any() for row in sums):
        sums = _totals(keys, values, margins=False)
    totals = {row for row in sums if (values[row] == sums[row]).all()}
    # A word such as "sum" is an ordinary label, unless its rows are about as large as totals.
    for word in {keys[row][-1] for row in sums.keys() - totals}:
        rows = [row for row in sums if keys[row][-1] == word]
        if not word.isalpha() or values[rows].sum() >= 0.8 * sum(sums[row].sum() for row in rows):
            raise InputError(
                f"{table.path}, line {table.lines[min({*rows} - totals)]}, is labelled like a "
                "total, but is not the sum of the other rows. Remove it, or give it another label."
            )
        totals -= {*rows}
    if totals:
        notes.append(f"{len(totals)} row(s) of totals left out")
    kept = [row for row in range(len(keys)) if row not in totals]
    return [keys[row] for row in kept], values[kept]


def _folded(label: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")


def _pivot(
    table: Table, keys: list[Key], values: np.ndarray, notes: list[str]
) -> tuple[list[Key], list[str], np.ndarray]:
    groups = {key: i for i, key in enumerate(dict.fromkeys(key[:-1] for key in keys))}
    categories = {key: i for i, key in enumerate(dict.fromkeys(key[-1] for key in keys))}
    cells = len(groups) * len(categories)
    check_cells(table.path, len(groups), len(categories))
    if cells > len(listed := set(keys)):
        for labels in map(set, zip(*keys, strict=True)):
            folded: dict[str, str] = {}
            for label in sorted(labels):
                if (other := folded.setdefault(_folded(label), label)) != label:
                    raise InputError(
                        f"{table.path}: {other!r} and {label!r} differ only in letter case or "
                        "typing. Spell them alike, or list every combination."
                    )
        notes.append(f"{cells - len(listed)} absent combination(s) taken as zero")
    wide = np.zeros((len(groups), len(categories)), np.int64)
    for key, count in zip(keys, values[:, 0], strict=True):
        wide[groups[key[:-1]], categories[key[-1]]] += count
    return list(groups), list(categories), wide


def _by_category(table: Table, layout: Layout, decimal: str | None, notes: list[str]) -> _Parts:
    """For a table that names its categories in a column."""
    header, labels = table.header, list(layout.labels or ())
    if layout.tally is not None:
        answers = table.columns[layout.tally]
        rows = zip(_labels(table, labels) or [()] * len(answers), answers, strict=True)
        tallies = Counter((*key, answer) for key, answer in rows if answer)
        if not tallies:
            raise InputError(
                f"{table.path}: the column {header[layout.tally]!r} is empty. Name another."
            )
        notes += [f"{answers.count('')} row(s) without an answer left out"] if "" in answers else []
        keys, values = list(tallies), np.array(list(tallies.values()))[:, None]
        reading = f"one row for each observation, counted by {header[layout.tally]!r}"
    else:
        count, category = layout.named[::-1]
        remedy = (
            "Rows are added up if they differ in a column that labels= (--labels) leaves out. Else "
            f"add them up yourself, or name more label columns. {TALLY}"
        )
        values = _counts(table, [count], decimal)
        keys = distinct_labels(table, [*labels, category, *layout.added_over], remedy)
        keys, values = _without_totals(table, keys, values, notes)
        keys = [key[: len(labels) + 1] for key in keys]
        if layout.added_over:
            notes.append(f"rows added up over {listing(header[i] for i in layout.added_over)}")
        reading = f"a long table: counts in {header[count]!r}, categories in {header[category]!r}"
    return *_pivot(table, keys, values, notes), reading


def _by_row(table: Table, layout: Layout, decimal: str | None, notes: list[str]) -> _Parts:
    """For a table with a column for each category."""
    header, labels, columns = table.header, list(layout.labels or ()), layout.named
    if not columns:
        raise InputError("categories is empty. Name at least two columns.")
    values, categories = _counts(table, columns, decimal), [header[i] for i in columns]
    kind = "groups" if layout.rows_are_categories else "categories"
    reading = f"a wide table: {kind} {listing(categories)}"
    if layout.trials is not None:
        reading = f"successes in {categories[0]!r} out of trials in {categories[1]!r}"
        values[:, 1] -= values[:, 0]
        categories = ["success", "failure"]
        if values.min() < 0:
            place = table.place(int(values[:, 1].argmin()), columns[0])
            raise InputError(
                f"{place}: there are more successes than trials. Check the two columns."
            )
    if labels and not layout.numbered:
        remedy = f"Add them up, or {MORE_LABELS}."
        keys, values = _without_totals(table, distinct_labels(table, labels, remedy), values, notes)
        return keys, categories, values, reading
    if not labels and len(values) > 2 and np.array_equal(values[:-1].sum(0), values[-1]):
        raise InputError(
            f"{table.path}, line {table.lines[-1]}, is the sum of the rows above. Remove it, or "
            "add a column of labels."
        )
    keys, values = _without_totals(
        table, _labels(table, labels) or [()] * len(values), values, notes
    )
    numbers = table.row_numbers if not labels and table.row_numbers else itertools.count(1)
    return (
        [(*key, str(n)) for key, n in zip(keys, numbers, strict=False)],
        categories,
        values,
        reading,
    )


def as_array(table: Table, layout: Layout, decimal: str | None) -> tuple[xr.DataArray, str]:
    """With a reading that is shorter than its ``read_as``, since it names no labels."""
    header, labels = table.header, list(layout.labels or ())
    notes = [f"as from {layout.tool}"] * bool(layout.tool) + table.notes
    naming = layout.category if layout.tally is None else layout.tally
    keys, categories, values, reading = (_by_row if naming is None else _by_category)(
        table, layout, decimal, notes
    )
    category_dim = "category" if naming is None else header[naming] or "category"
    turned = bool(layout.rows_are_categories)
    if len(keys if turned else categories) < 2:
        raise InputError(
            f"{table.path} was read as {reading}, which leaves one category. It needs at least two."
        )
    brief = "; ".join(["a wide table" if layout.categories else reading, *notes])
    used = {*layout.named, *labels}
    if unused := [name for i, name in enumerate(header) if i not in used]:
        notes.append(f"not used: {listing(unused)}")
    if not labels and len(values) == 1 and not (table.keyed and table.row_numbers):
        counts = xr.DataArray(values[0], {category_dim: categories}, [category_dim])
    else:
        names = [header[i] for i in labels]
        own_name = len(names) == 1 and names[0] not in ("", category_dim) and not layout.numbered
        group_dim = (
            names[0] if own_name else "row" if layout.numbered and "group" in names else "group"
        )
        coords = {group_dim: [" / ".join(key) for key in keys], category_dim: categories}
        each = {
            name: (group_dim, [key[i] for key in keys])
            for i, name in enumerate(names)
            if name and name not in coords
        }
        counts = xr.DataArray(values, coords, [group_dim, category_dim]).assign_coords(each)
        how = [f"labelled by {listing(names)}"] if names else []
        how += ["numbered by row"] if layout.numbered or not names else []
        reading += f"; {len(keys)} {'categories' if turned else 'group(s)'}, {' and '.join(how)}"
    counts = transposed(counts) if turned else counts
    return counts.rename("counts").assign_attrs(read_as="; ".join([reading, *notes])), brief
