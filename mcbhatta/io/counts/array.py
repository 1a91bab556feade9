"""From a count table whose columns have their roles to a labelled array.

The cells are checked here, and rows of totals are dropped. A *key* is the tuple of a row's labels.
Functions that take `notes` append to that list what they assumed or left out.
"""

import itertools
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._checks import are_counts
from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.count_containers import transposed
from mcbhatta.io.counts.conventions import TOTAL, is_named_like_total
from mcbhatta.io.counts.doubts import LABELS_ADVICE, TALLY_ADVICE, is_last_row_sum
from mcbhatta.io.counts.roles import Layout, first_repeat
from mcbhatta.io.counts.signs import refuse_shares
from mcbhatta.io.table import Table, column_values, decimal_mark

# A small long or sparse table can make a huge dense one. This many counts take 800 MB.
MAX_CELLS = 100_000_000

# A row such as "sum" that reaches this part of the true sum is a total with slips, and no group.
_NEARLY_THE_SUM = 0.8

Key = tuple[str, ...]


class _Contents(NamedTuple):
    """The counts of a table with their labels, before any transposing."""

    keys: list[Key]
    categories: list[str]
    counts: np.ndarray
    """The counts, ``(key, category)``."""
    reading: str
    """Words for how they were read."""


def check_cells(source: object, groups: int, categories: int) -> None:
    """Raise an error if a dense table of this shape would be too large."""
    if groups * categories > MAX_CELLS:
        raise InputError(
            f"{source} makes {groups:,} × {categories:,} cells, and the limit is {MAX_CELLS:,}. "
            "Keep fewer groups or categories, or check the label columns."
        )


# Cells


def _missing_count_message(cell: str, *, column_may_be_stray: bool) -> str:
    """Return the fault and the remedies for a cell without a number."""
    sentences = [f"the count is missing ({cell!r})."]
    if column_may_be_stray:
        sentences.append("If this column holds something else, add it to ignore= (--ignore).")
    sentences.append("Write 0 if none was seen, or remove the row.")
    if not cell:
        sentences.append("empty_as_zero=True (--empty-as-zero) reads every empty count as 0.")
    return " ".join(sentences)


def _wrong_count_message(cell: str, *, column_may_be_stray: bool) -> str:
    """Return the fault and the remedy for a cell whose number is no count."""
    fault = f"{cell!r} is not a count. Counts are whole numbers, not negative or fractional."
    if column_may_be_stray:
        return f"{fault} If this column holds something else, add it to ignore= (--ignore)."
    return (
        f"{fault} Correct the cell, or use the table of raw counts. If other columns hold them, "
        "name those with categories= or count= (--categories, --count)."
    )


def _counts(table: Table, columns: Sequence[int], decimal: str | None) -> np.ndarray:
    """Return the columns as whole numbers, ``(row, column)``, or raise at the first bad cell."""
    mark = decimal_mark(table, columns, decimal, whole=True)
    values = np.stack([column_values(table, column, mark) for column in columns], axis=1)
    is_count = are_counts(values)
    if is_count.all():
        return values.astype(np.int64)

    refuse_shares(table, values)
    row, position = np.argwhere(~is_count)[0]
    cell = table.columns[columns[position]][row]
    if np.isnan(values[row, position]):
        fault = _missing_count_message(cell, column_may_be_stray=len(columns) > 2)
    else:
        # Where most columns are at fault, leaving one out only leads to the next.
        sound_columns = (is_count | np.isnan(values)).all(axis=0)
        fault = _wrong_count_message(
            cell, column_may_be_stray=len(columns) > 2 and sound_columns.mean() > 0.5
        )
    raise InputError(f"{table.place(row, columns[position])}: {fault}")


def _looks_merged(cells: list[str]) -> bool:
    """Return whether a column of labels seems to have been saved from merged cells.

    Each label then stands once, above its empty cells, which are at least a third of all.
    """
    if not cells or not cells[0] or 3 * cells.count("") < len(cells):
        return False
    return not any(above and above == below for above, below in itertools.pairwise(cells))


def _keys(table: Table, columns: Sequence[int]) -> list[Key]:
    """Return the key of each row. An empty label is a label, unless its column looks merged."""
    if not columns:
        return [()] * len(table.lines)
    keys = list(zip(*(table.columns[column] for column in columns), strict=True))
    # A row of totals may well leave its other labels empty.
    rows = [i for i, key in enumerate(keys) if all(key) or not any(map(is_named_like_total, key))]
    for column in columns:
        cells = [table.columns[column][row] for row in rows]
        if _looks_merged(cells):
            raise InputError(
                f"{table.place(rows[cells.index('')], column)}: the label is empty. Fill it in "
                "(merged cells are saved as empty ones), or remove the row if it is a total."
            )
    return keys


def distinct_keys(table: Table, columns: Sequence[int], remedy: str) -> list[Key]:
    """Return the key of each row, or raise an error with this remedy if one repeats."""
    keys = _keys(table, columns)
    if len(set(keys)) < len(keys):
        repeat = first_repeat(table, columns) or "several rows have no label"
        raise InputError(f"{table.path}: {repeat}. {remedy}")
    return keys


# Rows of totals


def _expected_totals(
    keys: list[Key], counts: np.ndarray, is_total: Callable[[str], object]
) -> dict[int, np.ndarray]:
    """Return what each row that is labelled like a total would hold if it were one, by its row.

    A total spans the ordinary rows that share its other labels. So ("north", "Total") spans the
    rows of the north, and ("Total", "") spans all.
    """
    shared_levels = {}
    for row, key in enumerate(keys):
        if any(map(is_total, key)):
            levels = tuple(i for i, label in enumerate(key) if label and not is_total(label))
            shared_levels[row] = levels

    def span(row: int, levels: tuple[int, ...]) -> tuple[object, ...]:
        return levels, *(keys[row][level] for level in levels)

    # One pass over the rows serves all the totals that share the same levels.
    sums: dict[tuple[object, ...], np.ndarray] = defaultdict(lambda: np.zeros_like(counts[0]))
    for levels in set(shared_levels.values()):
        for row in range(len(keys)):
            if row not in shared_levels:
                sums[span(row, levels)] += counts[row]
    return {row: sums[span(row, levels)] for row, levels in shared_levels.items()}


def _rows_of_totals(table: Table, keys: list[Key], counts: np.ndarray) -> set[int]:
    """Return the rows that are labelled like totals and add up. One that nearly does is refused."""
    expected = _expected_totals(keys, counts, is_named_like_total)
    if any((counts[row] != expected[row]).any() for row in expected):
        # Then "All" may be an ordinary label, whose rows belong in the sums.
        expected = _expected_totals(keys, counts, TOTAL.fullmatch)
    totals = {row for row in expected if (counts[row] == expected[row]).all()}

    # A word such as "sum" is an ordinary label, unless its rows are about as large as totals.
    for word in {keys[row][-1] for row in expected.keys() - totals}:
        rows = [row for row in expected if keys[row][-1] == word]
        expected_sum = sum(expected[row].sum() for row in rows)
        if not word.isalpha() or counts[rows].sum() >= _NEARLY_THE_SUM * expected_sum:
            first_faulty = min(set(rows) - totals)
            raise InputError(
                f"{table.path}, line {table.lines[first_faulty]}, is labelled like a "
                "total, but is not the sum of the other rows. Remove it, or give it another label."
            )
        totals -= set(rows)
    return totals


def _without_totals(
    table: Table, keys: list[Key], counts: np.ndarray, notes: list[str]
) -> tuple[list[Key], np.ndarray]:
    """Return the keys and the counts, ``(row, column)``, of the rows that are no totals."""
    totals = _rows_of_totals(table, keys, counts)
    if totals:
        notes.append(f"{len(totals)} row(s) of totals left out")
    kept = [row for row in range(len(keys)) if row not in totals]
    return [keys[row] for row in kept], counts[kept]


# Tables that name their categories in a column


def _folded(label: str) -> str:
    """Return a label without differences of letter case, spacing or a final full stop."""
    words = unicodedata.normalize("NFKC", label).casefold().split()
    return " ".join(words).rstrip(".")


def _refuse_variant_spellings(table: Table, keys: list[Key]) -> None:
    """Raise an error if two labels of one column differ only in how they were typed."""
    for labels in zip(*keys, strict=True):
        spellings: dict[str, str] = {}
        for label in sorted(set(labels)):
            first_spelling = spellings.setdefault(_folded(label), label)
            if first_spelling != label:
                raise InputError(
                    f"{table.path}: {first_spelling!r} and {label!r} differ only in letter case or "
                    "typing. Spell them alike, or list every combination."
                )


def _pivot(
    table: Table, keys: list[Key], counts: Iterable[int], reading: str, notes: list[str]
) -> _Contents:
    """Return one count for each key as a wide table. Each key ends in its category."""
    groups = list(dict.fromkeys(key[:-1] for key in keys))
    categories = list(dict.fromkeys(key[-1] for key in keys))
    check_cells(table.path, len(groups), len(categories))
    absent = len(groups) * len(categories) - len(set(keys))
    if absent:
        # A slip in typing would make combinations absent too.
        _refuse_variant_spellings(table, keys)
        notes.append(f"{absent} absent combination(s) taken as zero")

    row_of = {group: row for row, group in enumerate(groups)}
    column_of = {category: column for column, category in enumerate(categories)}
    wide = np.zeros((len(groups), len(categories)), np.int64)
    for key, count in zip(keys, counts, strict=True):
        wide[row_of[key[:-1]], column_of[key[-1]]] += count
    return _Contents(keys=groups, categories=categories, counts=wide, reading=reading)


def _tallied_contents(table: Table, labels: list[int], tally: int, notes: list[str]) -> _Contents:
    """Return the contents of a table with a row for each observation."""
    heading = table.header[tally]
    answers = table.columns[tally]
    rows = zip(_keys(table, labels), answers, strict=True)
    tallies = Counter((*key, answer) for key, answer in rows if answer)
    if not tallies:
        raise InputError(f"{table.path}: the column {heading!r} is empty. Name another.")
    if "" in answers:
        notes.append(f"{answers.count('')} row(s) without an answer left out")
    reading = f"one row for each observation, counted by {heading!r}"
    return _pivot(table, list(tallies), tallies.values(), reading, notes)


def _long_contents(
    table: Table, layout: Layout, decimal: str | None, notes: list[str]
) -> _Contents:
    """Return the contents of a table with a row for each group and category."""
    category, count = layout.data_columns
    key_columns = [*(layout.labels or ()), category]
    counts = _counts(table, [count], decimal)
    remedy = (
        "Rows are added up if they differ in a column that labels= (--labels) leaves out. Else "
        f"add them up yourself, or name more label columns. {TALLY_ADVICE}"
    )
    keys = distinct_keys(table, [*key_columns, *layout.added_over], remedy)
    keys, counts = _without_totals(table, keys, counts, notes)
    # The rows whose keys become the same here are added up in the pivot.
    keys = [key[: len(key_columns)] for key in keys]
    if layout.added_over:
        notes.append(f"rows added up over {listing(table.headings(layout.added_over))}")
    reading = (
        f"a long table: counts in {table.header[count]!r}, categories in {table.header[category]!r}"
    )
    return _pivot(table, keys, counts[:, 0], reading, notes)


# Tables with a column for each category


def _numbered_rows(
    table: Table, labels: list[int], counts: np.ndarray, notes: list[str]
) -> tuple[list[Key], np.ndarray]:
    """Return keys that end in a number, and their counts, where labels do not tell rows apart."""
    if not labels and is_last_row_sum(counts):
        raise InputError(
            f"{table.path}, line {table.lines[-1]}, is the sum of the rows above. Remove it, or "
            "add a column of labels."
        )
    keys, counts = _without_totals(table, _keys(table, labels), counts, notes)
    numbers: Iterable[object] = itertools.count(1)
    if table.row_numbers and not labels:
        numbers = table.row_numbers
    return [(*key, str(number)) for key, number in zip(keys, numbers, strict=False)], counts


def _wide_contents(
    table: Table, layout: Layout, decimal: str | None, notes: list[str]
) -> _Contents:
    """Return the contents of a wide table, or of one with successes and trials."""
    columns = layout.data_columns
    if not columns:
        raise InputError("categories is empty. Name at least two columns.")
    counts = _counts(table, columns, decimal)
    if layout.trials is None:
        categories = table.headings(columns)
        kind = "groups" if layout.rows_are_categories else "categories"
        reading = f"a wide table: {kind} {listing(categories)}"
    else:
        successes, trials = table.headings(columns)
        categories = ["success", "failure"]
        reading = f"successes in {successes!r} out of trials in {trials!r}"
        counts[:, 1] -= counts[:, 0]
        if counts.min() < 0:
            place = table.place(int(counts[:, 1].argmin()), columns[0])
            raise InputError(
                f"{place}: there are more successes than trials. Check the two columns."
            )

    labels = list(layout.labels or ())
    if labels and not layout.numbered:
        keys = distinct_keys(table, labels, f"Add them up, or {LABELS_ADVICE}.")
        keys, counts = _without_totals(table, keys, counts, notes)
    else:
        keys, counts = _numbered_rows(table, labels, counts, notes)
    return _Contents(keys=keys, categories=categories, counts=counts, reading=reading)


# The array


def _category_dim(table: Table, layout: Layout) -> str:
    """Return the heading of the column that names the categories, or else "category"."""
    column = layout.category if layout.tally is None else layout.tally
    if column is None or not table.header[column]:
        return "category"
    return table.header[column]


def _group_dim(label_headings: list[str], category_dim: str, *, numbered: bool) -> str:
    """Return the name of the dim of the rows, which is their label's heading if they have one."""
    if numbered:
        # A label called "group" becomes a coord, so the dim needs another name.
        return "row" if "group" in label_headings else "group"
    if len(label_headings) == 1 and label_headings[0] not in ("", category_dim):
        return label_headings[0]
    return "group"


def _labelled_matrix(table: Table, layout: Layout, contents: _Contents) -> xr.DataArray:
    """Return the counts as ``(group, category)``, with a coord for each column of labels."""
    label_headings = table.headings(layout.labels or ())
    category_dim = _category_dim(table, layout)
    group_dim = _group_dim(label_headings, category_dim, numbered=layout.numbered)
    if category_dim == group_dim:
        # The column of categories is headed "group", and that name goes to the groups.
        category_dim = "category"
        while category_dim in label_headings:
            category_dim += "_"
    coords = {
        group_dim: [" / ".join(key) for key in contents.keys],
        category_dim: contents.categories,
    }
    label_coords = {}
    for level, heading in enumerate(label_headings):
        if heading and heading not in coords:
            label_coords[heading] = (group_dim, [key[level] for key in contents.keys])
    counts = xr.DataArray(contents.counts, coords, [group_dim, category_dim])
    return counts.assign_coords(label_coords)


def _reading_of_rows(table: Table, layout: Layout, row_count: int) -> str:
    """Return words for what the rows are, and how they are told apart."""
    ways = []
    if layout.labels:
        ways.append(f"labelled by {listing(table.headings(layout.labels))}")
    if layout.numbered or not layout.labels:
        ways.append("numbered by row")
    kind = "categories" if layout.rows_are_categories else "group(s)"
    return f"{row_count} {kind}, {' and '.join(ways)}"


def as_array(table: Table, layout: Layout, decimal: str | None) -> tuple[xr.DataArray, str]:
    """Return the counts, ``(group, category)`` or ``(category,)``, and a brief reading.

    The full reading, which also names the labels, is the array's attr ``read_as``.
    """
    labels = list(layout.labels or ())
    notes = list(table.notes)
    if layout.tool:
        notes.insert(0, f"as from {layout.tool}")
    if layout.tally is not None:
        contents = _tallied_contents(table, labels, layout.tally, notes)
    elif layout.category is not None:
        contents = _long_contents(table, layout, decimal, notes)
    else:
        contents = _wide_contents(table, layout, decimal, notes)

    reading = contents.reading
    categories = contents.keys if layout.rows_are_categories else contents.categories
    if len(categories) < 2:
        raise InputError(
            f"{table.path} was read as {reading}, which leaves one category. It needs at least two."
        )
    brief_reading = "; ".join(["a wide table" if layout.categories else reading, *notes])
    unused = table.columns_except(*layout.data_columns, *labels)
    if unused:
        notes.append(f"not used: {listing(table.headings(unused))}")

    # A list of one dictionary is still a list of groups, unless its rows were gathered into one.
    rows_were_gathered = layout.category is not None or layout.tally is not None
    is_list_of_groups = table.is_list_of_dictionaries and not rows_were_gathered
    if len(contents.counts) == 1 and not labels and not is_list_of_groups:
        category_dim = _category_dim(table, layout)
        coords = {category_dim: contents.categories}
        counts = xr.DataArray(contents.counts[0], coords, [category_dim])
    else:
        counts = _labelled_matrix(table, layout, contents)
        reading += f"; {_reading_of_rows(table, layout, len(contents.keys))}"
    if layout.rows_are_categories:
        counts = transposed(counts)
    counts = counts.rename("counts").assign_attrs(read_as="; ".join([reading, *notes]))
    return counts, brief_reading
