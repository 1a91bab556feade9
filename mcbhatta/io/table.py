"""A CSV, TSV or xlsx file as a header and columns of trimmed text."""

import csv
import datetime
import io
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from mcbhatta._errors import InputError, listing, require
from mcbhatta.io.foreign import refuse_foreign, refuse_other_zip
from mcbhatta.io.numbers import MISSING, looks_numeric
from mcbhatta.io.packed import check_size, read_by_library, read_bytes
from mcbhatta.io.text import read_text

Row = tuple[int, list[str]]
"""A line number and its cells."""

_DELIMITERS = "\t;|,"
_SNIFFED_LINES, _TELLING_LINES = 200, 20
_FOOTNOTE = re.compile(r"(#|\*|(source|note)s?\b)", re.IGNORECASE)
# Comments, MrBayes's stamp, and Markdown's fences.
_COMMENT = re.compile(r'\s*"?(#|\[ID: |```)')
_MAX_SHEET_BYTES = 200_000_000
_NO_TABLE = "holds no table. It needs a header row and at least one row of numbers."


@dataclass(frozen=True)
class Table:
    path: Path | str
    """Or what else to call it in a message."""
    header: list[str]
    columns: list[tuple[str, ...]]
    lines: list[int]
    delimiter: str | None
    """None for a spreadsheet."""
    notes: list[str]
    row_numbers: Sequence[object] = ()
    """What a frame calls its rows, if that is not 1, 2, 3 and so on."""
    declared: bool = False
    """It was a frame, so its first row is surely a header."""
    keyed: bool = False
    """It is a dictionary of numbers, whose keys are its labels."""

    def place(self, row: int, column: int) -> str:
        return f"{self.path}, line {self.lines[row]}, column {self.header[column]!r}"

    def kinds(self, columns: Sequence[int]) -> int:
        """How many different rows these columns have."""
        return max(len(set(zip(*(self.columns[i] for i in columns), strict=True))), 1)

    def distinct(self, columns: Sequence[int]) -> bool:
        return bool(columns) and self.kinds(columns) == len(self.lines)

    def find(self, name: str) -> int:
        """A column by name, in any letter case if that is unambiguous."""
        wanted = _trim(str(name))
        exact = [i for i, head in enumerate(self.header) if head == wanted]
        found = exact or [
            i for i, head in enumerate(self.header) if head.casefold() == wanted.casefold()
        ]
        if len(found) != 1:
            raise InputError(
                f"{self.path} has no column {name!r}. Choose from {listing(self.header, 30)}."
            )
        return found[0]


def _trim(cell: str) -> str:
    if cell.isascii():
        return cell.strip()
    return unicodedata.normalize("NFC", cell.replace("\u200b", "").replace("\ufeff", "")).strip()


def _cells(lines: Any, delimiter: str, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t", strict=strict)


def _delimiter(text: str) -> str:
    """The one that gives most lines the same number of cells."""
    filled = (line for line in io.StringIO(text) if line.strip())
    uncommented = (line for line in io.StringIO(text) if line.strip() and not _COMMENT.match(line))
    lines = list(islice(uncommented, _SNIFFED_LINES)) or list(islice(filled, _SNIFFED_LINES))
    lines = [line.rstrip("\n") for line in lines]
    best, best_score = None, 0
    for delimiter in _DELIMITERS + " ":
        if delimiter == " " and best:
            break
        try:
            widths = Counter(
                len(row) for row in _cells((line.strip(" ") for line in lines), delimiter)
            )
        except csv.Error:
            continue
        # Commas also occur inside numbers and labels, so they must do clearly better.
        score = max((count for width, count in widths.items() if width > 1), default=0)
        # Cells may be full of one delimiter, and the header have only the real one.
        only_fit = best and best not in lines[0] and score == len(lines) > best_score
        if only_fit or (score > 1.5 * best_score and score >= len(lines) / 2):
            best, best_score = delimiter, score
    decimal_commas = all(
        re.fullmatch(r"\s*-?\d+(,\d+(e[-+]?\d+)?)?\s*", line, re.I) for line in lines[1:]
    )
    if best == "," and "," not in lines[0] and decimal_commas:
        return ";"
    return best or ","


def rejoin_indices(cells: list[str]) -> list[str]:
    """An unquoted heading such as p[1,2] is split at its comma."""
    joined: list[str] = []
    for cell in cells:
        if joined and joined[-1].count("[") > joined[-1].count("]"):
            joined[-1] += f",{cell}"
        else:
            joined.append(cell)
    return cells if joined and joined[-1].count("[") > joined[-1].count("]") else joined


def _reach(cells: list[str]) -> int:
    """The position after the last filled cell."""
    reach = len(cells)
    while reach and not cells[reach - 1]:
        reach -= 1
    return reach


def _header_position(rows: list[Row]) -> int:
    """The first row that spans the table; what stands above it is a title."""
    width = Counter(_reach(cells) for _, cells in rows[:_SNIFFED_LINES][::-1]).most_common(1)[0][0]
    if not any(looks_numeric(cell) for _, cells in rows[-_SNIFFED_LINES:][1:] for cell in cells):
        # In a table of words alone, only its width sets the header apart from a title.
        return next(i for i, (_, cells) in enumerate(rows) if _reach(cells) >= width)
    for position, (line, cells) in enumerate(rows[:-1]):
        below_line, below = rows[position + 1]
        filled, filled_below = (sum(map(bool, row)) for row in (cells, below))
        text_below = not any(map(looks_numeric, below)) and not MISSING.issuperset(
            map(str.lower, below)
        )
        set_apart = (
            width == 1 or filled < filled_below or below_line > line + 1 or cells[0].startswith("#")
        )
        if text_below and set_apart and position + 2 < len(rows):
            continue
        if _reach(cells) >= width or (filled > 1 and not text_below):
            return position
    return 0


def without_partial_line(
    rows: list[Row], text: str, notes: list[str]
) -> tuple[list[Row], list[str]]:
    """A run that is still going may have written a part of its last line.

    A finished file may lack its last newline too, so the line must also be short: of cells, or of
    the digits that every other line has.
    """
    rows = [row for row in rows if any(row[1])]
    if text.rstrip(" ").endswith("\n") or len(rows) < 4:
        return rows, notes
    (line, last), reach = rows[-1], _reach(rows[-2][1])
    ends = [cells[reach - 1] for _, cells in rows[-_SNIFFED_LINES:-1] if len(cells) >= reach]
    ends = list(filter(looks_numeric, ends))
    short = len(last) < reach or (
        len(ends) >= _TELLING_LINES
        and len(last[reach - 1]) < min(map(len, ends))
        and "".join(last[reach:]) == ""
    )
    if not short or not any(map(looks_numeric, last)):
        return rows, notes
    return rows[:-1], [*notes, f"line {line} is not whole, and was left out"]


def rows_as_table(
    path: Path, rows: list[Row], delimiter: str | None, notes: list[str], of_draws: bool = False
) -> Table:
    """A sampler may log one column twice, but a repeated column of counts is in doubt."""
    rows = [row for row in rows if any(row[1])]
    start = _header_position(rows) if rows else 0
    if len(rows) < start + 2:
        raise InputError(f"{path} {_NO_TABLE}")
    (header_line, header), body = rows[start], rows[start + 1 :]
    if delimiter == ",":
        header = rejoin_indices(header)
    if start:
        notes = [*notes, f"the header is on line {header_line}"]
    end = len(body)
    while (
        end > 1
        and (len(header) > 1 or any(looks_numeric(cells[0]) for _, cells in body[:1]))
        and sum(map(bool, body[end - 1][1])) == 1
        and not looks_numeric("".join(body[end - 1][1]))
    ):
        end -= 1
    if end < len(body) and (
        body[end][0] > body[end - 1][0] + 1 or _FOOTNOTE.match("".join(body[end][1]))
    ):
        notes, body = [*notes, f"the text from line {body[end][0]} on was skipped"], body[:end]

    width = (
        max(len(header), *(_reach(cells) for _, cells in body))
        if delimiter is None
        else len(header)
    )
    for line, cells in body:
        if _reach(cells) > width or (delimiter and len(cells) < _reach(header)):
            cause = (
                "The file looks cut off."
                if line == body[-1][0] and len(cells) < width
                else (
                    "Give every column a heading and every row a cell for each, and quote cells "
                    "that hold the delimiter."
                )
            )
            raise InputError(
                f"{path}, line {line}, has {len(cells)} cells, but the header has {width}. {cause}"
            )
    columns = list(
        zip(
            *(
                (cells + [""] * width)[:width] if len(cells) != width else cells
                for _, cells in body
            ),
            strict=True,
        )
    )
    header = header + [""] * (width - len(header))
    used = [i for i in range(width) if header[i] or any(columns[i])]
    if of_draws and len(set(header)) < len(header):
        seen: dict[object, int] = {}
        used = [i for i in used if seen.setdefault((header[i], columns[i]), i) == i]
    header, columns = [header[i] for i in used], [columns[i] for i in used]
    remedy = "Give each its own."
    if all(map(looks_numeric, header[1:])):
        remedy = "It may lack a header row; add one."
    elif delimiter and not any(map(looks_numeric, body[0][1])):
        remedy = (
            "If the header has two rows, as from pandas, make the first a column of labels: "
            f"mb.read_counts(pd.read_csv({str(path)!r}, sep={delimiter!r}, header=[0, 1], "
            "index_col=0).stack(0))"
        )
    _refuse_repeats(f"{path}, line {header_line},", header, remedy)
    return Table(path, header, columns, [line for line, _ in body], delimiter, notes)


def _refuse_repeats(place: object, header: list[str], remedy: str) -> None:
    if repeated := [name for name, count in Counter(header).items() if count > 1 and name]:
        raise InputError(
            f"{place} has several columns with the heading {listing(repeated)}. {remedy}"
        )


def _uncommented(rows: list[Row]) -> list[Row]:
    """Without the comments above the table. A header may start with # too, and is as wide as it."""
    rows = [row for row in rows if any(row[1]) and not row[1][0].startswith(("```", "#q2:"))]
    start = next((i for i, (_, cells) in enumerate(rows) if not _COMMENT.match(cells[0])), 0)
    if not start:
        return rows
    width, (line, last) = _reach(rows[start][1]), rows[start - 1]
    if last[0] == "#" and _reach(last) == width + 1:
        rows[start - 1] = line, last[1:]
    head = [row for row in rows[:start] if _reach(row[1]) >= width > 1]
    if width == 1 or not any(map(looks_numeric, rows[start][1])):
        return rows[start:]
    while len(head) > 1 and not any(map(looks_numeric, head[1][1])):
        del head[0]
    return head + rows[start:]


def _with_row_names(rows: list[Row], text: str, delimiter: str) -> list[Row]:
    """R's write.table gives the column of row names no heading."""
    if len(rows) < 3 or {len(cells) for _, cells in rows[1:]} != {len(rows[0][1]) + 1}:
        return rows
    names = {cells[0] for _, cells in rows[1:]}
    # Unquoted, a comma too many in every row may be inside a number.
    clear = delimiter != "," or text.lstrip().startswith('"')
    titled = not any(map(looks_numeric, rows[1][1])) or not all(cells[-1] for _, cells in rows)
    if clear and not titled and len(names) == len(rows) - 1 and len(rows[0][1]) > 1:
        return [(rows[0][0], ["", *rows[0][1]]), *rows[1:]]
    return rows


def parse_text(path: Path, text: str, notes: list[str], of_draws: bool = False) -> Table:
    declared = re.match(r'"?sep=(.)"?[^\n]*', text, re.IGNORECASE)
    if declared:
        text = text[declared.end() :]
    delimiter = declared[1] if declared else _delimiter(text)
    reader = _cells(io.StringIO(text), delimiter)
    rows, line = [], 1
    try:
        for cells in reader:
            if any("\n" in cell for cell in cells if reader.line_num > line + 1):
                raise csv.Error("a quote is never closed")
            rows.append((line, list(map(str.strip if text.isascii() else _trim, cells))))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{path}, line {line}, is not valid CSV: {error}. Correct that line."
        ) from None
    rows, notes = without_partial_line(rows, text, notes) if of_draws else (rows, notes)
    rows = _with_row_names(_uncommented(rows), text, delimiter)
    return rows_as_table(path, rows, delimiter, notes, of_draws)


def _cell_text(value: Any) -> str:
    if isinstance(value, float):
        # A fourth digit marks the point as a decimal point, which 1.234 alone would not.
        return (
            str(int(value))
            if value.is_integer()
            else re.sub(r"^(\d{1,3}\.\d{3})$", r"\g<1>0", repr(value))
        )
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return "" if value is None else _trim(str(value))


def frame_as_table(frame: pd.DataFrame, source: Path | str = "The DataFrame") -> Table:
    """As if it had been saved with its index, unless that only numbers the rows."""
    numbered = frame.index.names == [None] and frame.index.dtype.kind in "iu"
    levels = [] if numbered else range(frame.index.nlevels)
    named = [(frame.index.names[i], frame.index.get_level_values(i)) for i in levels]
    header, columns = [], []
    for heading, values in (*named, *frame.items()):
        header.append(
            " / ".join(map(str, heading)) if isinstance(heading, tuple) else _cell_text(heading)
        )
        columns.append(tuple("" if pd.isna(cell) else _cell_text(cell) for cell in values.tolist()))
    if frame.empty:
        raise InputError(f"{source} {_NO_TABLE}")
    _refuse_repeats(source, header, "Give each its own.")
    kept = numbered and not frame.index.equals(pd.RangeIndex(len(frame)))
    numbers = frame.index.tolist() if kept and frame.index.is_unique else ()
    return Table(source, header, columns, list(range(1, len(frame) + 1)), None, [], numbers, True)


def _read_sheet(path: Path, sheet: str | None) -> Table:
    openpyxl = require("openpyxl", "excel", "Reading an xlsx file")
    content = io.BytesIO(read_bytes(path))
    with read_by_library(path, "xlsx workbook", "Save it again, as xlsx or CSV."):
        unpacked = sum(item.file_size for item in zipfile.ZipFile(content).infolist())
        check_size(path, unpacked, _MAX_SHEET_BYTES, "Save the table alone, as CSV.")
        book = openpyxl.load_workbook(content, read_only=True, data_only=True)
        sheets = {}
        for page in book.worksheets:
            if sheet == page.title or (sheet is None and page.sheet_state == "visible"):
                # Some writers record a wrong extent, which would drop cells.
                page.reset_dimensions()
                rows = enumerate(page.iter_rows(values_only=True), 1)
                sheets[page.title] = [(line, list(map(_cell_text, row))) for line, row in rows]
    filled = {title: rows for title, rows in sheets.items() if any(any(cells) for _, cells in rows)}
    with_numbers = [
        title
        for title, rows in filled.items()
        if any(looks_numeric(c) for _, cells in rows for c in cells)
    ]
    if not with_numbers and sheets:
        raise InputError(f"{path} {_NO_TABLE}")
    if len(with_numbers) != 1:
        raise InputError(
            f"{path} has the sheets {listing(book.sheetnames)}. Name the one with the table with "
            "sheet= (--sheet)."
        )
    title = with_numbers[0]
    return rows_as_table(
        path, filled[title], None, [f"sheet {title!r}"] if len(book.sheetnames) > 1 else []
    )


def read_table(
    path: Path,
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    mend: Callable[[str], tuple[str, list[str]]] = lambda text: (text, []),
) -> Table:
    """`mend` may rewrite the text, with notes on that."""
    start = read_bytes(path, 8)
    if start.startswith(b"PK\x03\x04"):
        refuse_other_zip(path)
        return _read_sheet(path, sheet)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    refuse_foreign(path)
    if sheet is not None:
        raise InputError(f"{path} is not a workbook, so it has no sheets. Leave out sheet.")
    text, notes = read_text(path, encoding)
    text, more = mend(text)
    return parse_text(path, text, [*notes, *more])
