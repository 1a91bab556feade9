"""Text files of draws: tables with a header, and those whose names are in a second file."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mcbhatta._errors import InputError
from mcbhatta.adapter.read.frames.conventions import is_counter
from mcbhatta.adapter.read.frames.headings import from_arviz, parse_heading
from mcbhatta.adapter.read.frames.roles import Columns
from mcbhatta.io.numbers import MISSING, column_values, decimal_mark, looks_numeric
from mcbhatta.io.table import Table
from mcbhatta.io.table_files import Row, parse_text, rows_as_table, without_partial_line
from mcbhatta.io.text import read_text


def table_columns(table: Table, decimal: str | None) -> Columns:
    """Each column as floats, or as text if it is neither indexed nor holds any number."""
    if all(map(looks_numeric, filter(None, table.header))):
        raise InputError(
            f"{table.path} has no header row. Add one that names the columns, such as "
            "p[1],p[2],p[3]; or put CODA's index file or GetDist's .paramnames beside it."
        )
    header = [re.sub(r"^#\s*(?=\S)", "", table.header[0]), *table.header[1:]]
    counters, numeric = [], []
    for i, (name, cells) in enumerate(zip(header, table.columns, strict=True)):
        if is_counter(name):
            counters += [i] if all(map(looks_numeric, cells)) else []
        elif parse_heading(from_arviz(name))[1] or _mostly_numbers(cells):
            numeric.append(i)
    # A fraction in a counter's column is a category's, and helps to tell the decimal mark.
    fractions = [i for i in counters if any(re.match(r"0[.,]", cell) for cell in table.columns[i])]
    mark = decimal_mark(table, numeric + fractions, decimal, whole=False)
    marks = dict.fromkeys(numeric + fractions, mark)
    marks |= {i: decimal_mark(table, [i], decimal, whole=True) for i in counters if i not in marks}
    return {
        name: column_values(table, i, marks[i])
        if i in marks
        else np.array(table.columns[i], object)
        for i, name in enumerate(header)
    }


def _mostly_numbers(cells: tuple[str, ...]) -> bool:
    """A few numbers among labels are labels; a few words among numbers are faults."""
    some = [cell for cell in cells[:: max(1, len(cells) // 200)] if cell.lower() not in MISSING]
    return 2 * sum(map(looks_numeric, some)) >= len(some) > 0 or (
        not some and any(map(looks_numeric, cells))
    )


def _spaced(text: str) -> list[Row]:
    return [(line, cells.split()) for line, cells in enumerate(text.split("\n"), 1)]


def _numbers(path: Path, text: str, names: list[str], decimal: str | None) -> Columns:
    """Rows of numbers between spaces, under names that come from elsewhere."""
    table = rows_as_table(path, [(0, names), *_spaced(text)], " ", [])
    mark = decimal_mark(table, range(1, len(names)), decimal, whole=False)
    return {name: column_values(table, i, mark) for i, name in enumerate(names)}


def _coda(path: Path, text: str, index_path: Path, index: str, decimal: str | None) -> Columns:
    """Iteration and value, one variable after another; the index has the lines of each."""
    stacked = _numbers(path, text, ["iteration", "value"], decimal)
    entries = [
        re.fullmatch(r"\s*(.+?)\s+(\d+)\s+(\d+)\s*", line)
        for line in index.splitlines()
        if line.strip()
    ]
    spans = {entry[1]: slice(int(entry[2]) - 1, int(entry[3])) for entry in entries if entry}
    if not spans or len(spans) < len(entries):
        raise InputError(f"{index_path} is no CODA index. Each line needs a name and two numbers.")
    promised, found = max(span.stop for span in spans.values()), len(stacked["value"])
    if promised != found:
        raise InputError(
            f"{path} has {found} lines, but {index_path} promises {promised}. It may be cut off, "
            "or belong to another run."
        )
    iterations = [stacked["iteration"][span] for span in spans.values()]
    if not all(np.array_equal(iterations[0], other) for other in iterations):
        raise InputError(
            f"{path}: the variables were monitored over different iterations. Save together only "
            "those with the same ones."
        )
    return {"iteration": iterations[0]} | {
        name: stacked["value"][span] for name, span in spans.items()
    }


def _getdist(path: Path, text: str, _: Path, names: str, decimal: str | None) -> Columns:
    """Weight, minus the log posterior, then the parameters. A star marks a derived one."""
    parameters = [line.split()[0].rstrip("*") for line in names.splitlines() if line.strip()]
    return _numbers(path, text, ["weight", "minuslogpost", *parameters], decimal)


class _Companion(NamedTuple):
    pattern: str
    """Of the name of the file of draws."""
    names: str
    """Of the file with the names, from the groups of `pattern`."""
    read: Callable[[Path, str, Path, str, str | None], Columns]


_COMPANIONS = (
    _Companion(r"(.*?)(?:chain)?\d*(\.txt)", r"\1index\2", _coda),
    _Companion(r"(.*)\.out", r"\1.ind", _coda),
    _Companion(r"(.*?)(?:[_.]\d+)?\.txt", r"\1.paramnames", _getdist),
)


def text_columns(
    path: Path, text: str, notes: list[str], encoding: str | None, decimal: str | None
) -> tuple[Columns, list[str]]:
    """The columns, and notes on how they were found."""
    first = text.lstrip().split("\n", 1)[0].split()
    if first and all(map(looks_numeric, first)):
        beside = {file.name.casefold(): file for file in path.parent.iterdir()}
        for companion in _COMPANIONS:
            match = re.fullmatch(companion.pattern, path.name.removesuffix(".gz"), re.IGNORECASE)
            if match and (other := beside.get(match.expand(companion.names).casefold())):
                kept, notes = without_partial_line(_spaced(text), text, notes)
                text = "\n".join(text.split("\n")[: kept[-1][0]])
                columns = companion.read(path, text, other, read_text(other, encoding)[0], decimal)
                return columns, [*notes, f"the names are from {other.name}"]
    table = parse_text(path, text, notes, of_draws=True)
    return table_columns(table, decimal), table.notes
