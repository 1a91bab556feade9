"""Finding the table in a CSV, TSV or xlsx file, as people save them.

A file is first split into rows of cells, by `parse_text` or `_read_workbook`. `rows_as_table` then
finds the header under any title, drops a footnote, and checks that the rest is a rectangle.

The *reach* of a row is its number of cells up to the last filled one. Spreadsheets pad a title with
empty cells, so its reach tells it from a row of the table where its length does not.
"""

import csv
import io
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import islice
from pathlib import Path
from typing import Any

from mcbhatta._errors import InputError, listing, require
from mcbhatta.io.packed import check_size, read_by_library, read_bytes
from mcbhatta.io.table import (
    Table,
    cell_text,
    is_missing,
    looks_numeric,
    no_table_error,
    refuse_repeated_headings,
    trim,
)
from mcbhatta.io.text import ZIP_START, read_text, refuse_foreign, refuse_other_zip

Row = tuple[int, list[str]]
"""A line number and the cells of that line."""

# In order of preference. A space is tried only if none of these fits.
_DELIMITERS = "\t;|,"

# Commas also occur inside numbers and labels, so a later delimiter must fit this many times as
# many lines as an earlier one.
_CLEARLY_BETTER = 1.5

# A file's shape is judged from this many lines. More would cost time and rarely change the answer.
_SNIFFED_LINES = 200

# With fewer numbers above it, the last one is too often the shortest by chance.
_FEWEST_NUMBERS_TO_COMPARE = 20

# The unpacked size of a workbook. It bounds the time and memory that openpyxl takes.
_MAX_WORKBOOK_BYTES = 200_000_000

# The first bytes of an xls file, or of an encrypted xlsx. A plain xlsx is a zip archive.
OLD_EXCEL_START = b"\xd0\xcf\x11\xe0"

# The start of a footnote: "#", "*", or the word "source" or "note", perhaps in the plural.
_FOOTNOTE = re.compile(r"(#|\*|(source|note)s?\b)", re.IGNORECASE)

# The start of a comment, perhaps in quotes: "#", MrBayes's stamp "[ID: ", or a Markdown fence.
_COMMENT = re.compile(r'\s*"?(#|\[ID: |```)')

# Excel's first line "sep=;", perhaps in quotes. The group is the delimiter.
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[^\n]*', re.IGNORECASE)

# A line that is one number, whole or with a decimal comma: 3, -0,25 or 1,5e-3.
_ONE_NUMBER = re.compile(r"\s*-?\d+(,\d+(e[-+]?\d+)?)?\s*", re.IGNORECASE)


def _reach(cells: list[str]) -> int:
    """Return the position after the last filled cell."""
    reach = len(cells)
    while reach and not cells[reach - 1]:
        reach -= 1
    return reach


def _count_filled(cells: list[str]) -> int:
    return len(cells) - cells.count("")


def _has_number(cells: Iterable[str]) -> bool:
    return any(map(looks_numeric, cells))


def _without_blank_rows(rows: list[Row]) -> list[Row]:
    return [(line, cells) for line, cells in rows if any(cells)]


# From rows to a table


def _is_words(cells: list[str]) -> bool:
    """Return whether a row has text and no number, as a header does."""
    return not _has_number(cells) and not all(map(is_missing, cells))


def _is_set_apart(row: Row, row_below: Row, width: int) -> bool:
    """Return whether a row stands apart from the next, as a title does from a header."""
    line, cells = row
    line_below, cells_below = row_below
    return (
        width == 1
        or _count_filled(cells) < _count_filled(cells_below)
        or line_below > line + 1
        or cells[0].startswith("#")
    )


def _header_position(rows: list[Row]) -> int:
    """Return the position of the first row that spans the table. What is above it is a title."""
    # Of equally common reaches the first counted wins, and titles are at the top, so count upward.
    reaches = Counter(_reach(cells) for _, cells in reversed(rows[:_SNIFFED_LINES]))
    [(width, _)] = reaches.most_common(1)

    last_rows = rows[-_SNIFFED_LINES:][1:]
    if not any(_has_number(cells) for _, cells in last_rows):
        # In a table of words alone, only its width sets the header apart from a title.
        return next(i for i, (_, cells) in enumerate(rows) if _reach(cells) >= width)

    for position, (_, cells) in enumerate(rows[:-1]):
        row_below = rows[position + 1]
        _, cells_below = row_below
        has_words_below = _is_words(cells_below)
        header_may_be_below = has_words_below and position + 2 < len(rows)
        if header_may_be_below and _is_set_apart(rows[position], row_below, width):
            continue
        if _reach(cells) >= width or (_count_filled(cells) > 1 and not has_words_below):
            return position
    return 0


def _has_open_bracket(cells: list[str]) -> bool:
    """Return whether the last cell opens a bracket that it does not close."""
    return bool(cells) and cells[-1].count("[") > cells[-1].count("]")


def rejoin_indices(cells: list[str]) -> list[str]:
    """Return the cells with any heading such as p[1,2], which was split at its comma, made whole.

    If a bracket is never closed, the cells are returned as they are.
    """
    joined: list[str] = []
    for cell in cells:
        if _has_open_bracket(joined):
            joined[-1] += f",{cell}"
        else:
            joined.append(cell)
    return cells if _has_open_bracket(joined) else joined


def _footnote_position(header: list[str], body: list[Row]) -> int | None:
    """Return where a footnote starts in the rows under the header, or None if there is none.

    Its rows have one cell of text each, and follow a blank line or start as a footnote does.
    """
    _, first_cells = body[0]
    if len(header) <= 1 and not looks_numeric(first_cells[0]):
        # In one column of words, every row would pass for a footnote.
        return None

    start = len(body)
    while start > 1:
        _, cells = body[start - 1]
        if _count_filled(cells) != 1 or looks_numeric("".join(cells)):
            break
        start -= 1
    if start == len(body):
        return None

    line, cells = body[start]
    line_above, _ = body[start - 1]
    if line > line_above + 1 or _FOOTNOTE.match("".join(cells)):
        return start
    return None


def _checked_width(path: Path, header: list[str], body: list[Row], delimiter: str | None) -> int:
    """Return the number of columns, or raise an error at a row that does not fit the header."""
    if delimiter is None:
        # The cells of a spreadsheet cannot have slipped into another column.
        return max(len(header), *(_reach(cells) for _, cells in body))

    width = len(header)
    fewest_cells = _reach(header)
    last_line, _ = body[-1]
    for line, cells in body:
        if _reach(cells) <= width and len(cells) >= fewest_cells:
            continue
        if line == last_line and len(cells) < width:
            cause = "The file looks cut off."
        else:
            cause = (
                "Give every column a heading and every row a cell for each, and quote cells "
                "that hold the delimiter."
            )
        raise InputError(
            f"{path}, line {line}, has {len(cells)} cells, but the header has {width}. {cause}"
        )
    return width


def _with_width(cells: list[str], width: int) -> list[str]:
    """Return the cells padded or cut to this number. A row that fits is not copied."""
    if len(cells) == width:
        return cells
    return (cells + [""] * width)[:width]


def _without_copies(
    header: list[str], columns: list[tuple[str, ...]], positions: list[int]
) -> list[int]:
    """Return the positions, less those of columns that repeat another's heading and cells."""
    first_positions: dict[tuple[str, tuple[str, ...]], int] = {}
    for position in positions:
        first_positions.setdefault((header[position], columns[position]), position)
    return list(first_positions.values())


def _refuse_repeats_in_file(
    path: Path, header_row: Row, first_row: Row, delimiter: str | None
) -> None:
    """Raise an error for repeated headings, with the remedy for their likeliest cause."""
    header_line, header = header_row
    _, first_cells = first_row
    place = f"{path}, line {header_line},"
    if all(map(looks_numeric, header[1:])):
        refuse_repeated_headings(place, header, "It may lack a header row; add one.")
    elif delimiter and not _has_number(first_cells):
        remedy = (
            "If the header has two rows, as from pandas, make the first a column of labels: "
            f"mb.read_counts(pd.read_csv({str(path)!r}, sep={delimiter!r}, header=[0, 1], "
            "index_col=0).stack(0))"
        )
        refuse_repeated_headings(place, header, remedy)
    else:
        refuse_repeated_headings(place, header)


def rows_as_table(
    path: Path, rows: list[Row], delimiter: str | None, notes: list[str], *, of_draws: bool = False
) -> Table:
    """Return the table among these rows, without any title, footnote or empty column.

    A sampler may log one column twice, so a table `of_draws` loses such copies. Among counts they
    are refused.
    """
    rows = _without_blank_rows(rows)
    start = _header_position(rows) if rows else 0
    body = rows[start + 1 :]
    if not body:
        raise no_table_error(path)
    header_line, header = rows[start]
    if delimiter == ",":
        header = rejoin_indices(header)
    if start:
        notes = [*notes, f"the header is on line {header_line}"]

    footnote = _footnote_position(header, body)
    if footnote is not None:
        footnote_line, _ = body[footnote]
        notes = [*notes, f"the text from line {footnote_line} on was skipped"]
        body = body[:footnote]

    width = _checked_width(path, header, body, delimiter)
    header = _with_width(header, width)
    columns = list(zip(*(_with_width(cells, width) for _, cells in body), strict=True))
    kept = [i for i in range(width) if header[i] or any(columns[i])]
    if of_draws and len(set(header)) < len(header):
        kept = _without_copies(header, columns, kept)
    header = [header[i] for i in kept]
    _refuse_repeats_in_file(path, (header_line, header), body[0], delimiter)
    return Table(
        path=path,
        header=header,
        columns=[columns[i] for i in kept],
        lines=[line for line, _ in body],
        delimiter=delimiter,
        notes=notes,
    )


# From text to rows


def _csv_reader(lines: Iterable[str], delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")


def _first_lines(text: str) -> list[str]:
    """Return the first lines that are not blank, without comments unless there is nothing else."""
    uncommented = (line for line in io.StringIO(text) if line.strip() and not _COMMENT.match(line))
    lines = list(islice(uncommented, _SNIFFED_LINES))
    if not lines:
        filled = (line for line in io.StringIO(text) if line.strip())
        lines = list(islice(filled, _SNIFFED_LINES))
    return [line.rstrip("\n") for line in lines]


def _count_fitting_lines(lines: list[str], delimiter: str) -> int:
    """Return the most lines that a delimiter splits into the same number of cells, above one."""
    stripped = (line.strip(" ") for line in lines)
    try:
        widths = Counter(len(cells) for cells in _csv_reader(stripped, delimiter))
    except csv.Error:
        return 0
    return max((times for width, times in widths.items() if width > 1), default=0)


def _guess_delimiter(text: str) -> str:
    """Return the delimiter that gives most lines the same number of cells."""
    lines = _first_lines(text)
    best = None
    best_fit = 0
    for delimiter in _DELIMITERS + " ":
        if delimiter == " " and best:
            break
        fit = _count_fitting_lines(lines, delimiter)
        is_clearly_better = fit > _CLEARLY_BETTER * best_fit and fit >= len(lines) / 2
        # Cells may be full of one delimiter, while the header has only the real one.
        header_lacks_best = best is not None and best not in lines[0]
        is_only_fit = header_lacks_best and fit == len(lines) and fit > best_fit
        if is_clearly_better or is_only_fit:
            best = delimiter
            best_fit = fit

    if best == "," and "," not in lines[0] and all(map(_ONE_NUMBER.fullmatch, lines[1:])):
        # This is one column with decimal commas, which a semicolon leaves whole.
        return ";"
    return best or ","


def _split_rows(path: Path, text: str, delimiter: str) -> list[Row]:
    """Return the rows of a text, with their cells trimmed."""
    # On ASCII the two do the same, and the built-in is faster.
    trim_cell = str.strip if text.isascii() else trim
    reader = _csv_reader(io.StringIO(text), delimiter)
    rows = []
    line = 1
    try:
        for cells in reader:
            # A quoted cell may hold one line break. More suggest that it has swallowed other rows.
            if reader.line_num > line + 1 and any("\n" in cell for cell in cells):
                raise csv.Error("a quote is never closed")
            rows.append((line, list(map(trim_cell, cells))))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{path}, line {line}, is not valid CSV: {error}. Correct that line."
        ) from None
    return rows


def _is_last_row_short(rows: list[Row]) -> bool:
    """Return whether the last row lacks cells, or digits that every other row has at its end."""
    _, last_cells = rows[-1]
    _, cells_above = rows[-2]
    width = _reach(cells_above)
    if len(last_cells) < width:
        return True
    ends = [cells[width - 1] for _, cells in rows[-_SNIFFED_LINES:-1] if len(cells) >= width]
    lengths = [len(end) for end in ends if looks_numeric(end)]
    return (
        len(lengths) >= _FEWEST_NUMBERS_TO_COMPARE
        and len(last_cells[width - 1]) < min(lengths)
        and not any(last_cells[width:])
    )


def without_partial_line(
    rows: list[Row], text: str, notes: list[str]
) -> tuple[list[Row], list[str]]:
    """Return the rows without a last line that a running sampler has half written, and the notes.

    A finished file may lack its last newline too, so the line must also be short.
    """
    rows = _without_blank_rows(rows)
    # It takes a header and two whole rows to show what a row looks like.
    if text.rstrip(" ").endswith("\n") or len(rows) < 4:
        return rows, notes
    line, cells = rows[-1]
    if _is_last_row_short(rows) and _has_number(cells):
        return rows[:-1], [*notes, f"line {line} is not whole, and was left out"]
    return rows, notes


def _without_comments(rows: list[Row]) -> list[Row]:
    """Return the rows without the comments above the table.

    A header may start with # too. It is then as wide as the table, and stands above numbers.
    """
    # Markdown's fences and QIIME 2's directives are dropped wherever they stand.
    rows = [
        (line, cells)
        for line, cells in rows
        if any(cells) and not cells[0].startswith(("```", "#q2:"))
    ]
    start = next((i for i, (_, cells) in enumerate(rows) if not _COMMENT.match(cells[0])), 0)
    if not start:
        return rows
    comments = rows[:start]
    body = rows[start:]
    _, first_cells = body[0]
    width = _reach(first_cells)
    if width == 1 or not _has_number(first_cells):
        return body

    line, cells = comments[-1]
    if cells[0] == "#" and _reach(cells) == width + 1:
        # The mark was split off as a cell of its own.
        comments[-1] = (line, cells[1:])
    wide_comments = [(line, cells) for line, cells in comments if _reach(cells) >= width]
    # The header is the last of them before any numbers. Those after it are rows such as "#1".
    while len(wide_comments) > 1:
        _, next_cells = wide_comments[1]
        if _has_number(next_cells):
            break
        del wide_comments[0]
    return wide_comments + body


def _lacks_heading_of_row_names(rows: list[Row], text: str, delimiter: str) -> bool:
    """Return whether the rows start with names that have no heading, as from R's write.table."""
    if len(rows) < 3:
        return False
    header, *body = (cells for _, cells in rows)
    if len(header) <= 1 or any(len(cells) != len(header) + 1 for cells in body):
        return False
    if delimiter == "," and not text.lstrip().startswith('"'):
        # Unquoted, a comma too many in every row may be inside a number.
        return False
    header_may_be_title = not _has_number(body[0])
    has_trailing_delimiter = not all(cells[-1] for _, cells in rows)
    if header_may_be_title or has_trailing_delimiter:
        return False
    row_names = {cells[0] for cells in body}
    return len(row_names) == len(body)


def parse_text(path: Path, text: str, notes: list[str], *, of_draws: bool = False) -> Table:
    """Return the table in the text of a file. One `of_draws` may still be being written."""
    declaration = _DECLARED_DELIMITER.match(text)
    if declaration:
        delimiter = declaration[1]
        text = text[declaration.end() :]
    else:
        delimiter = _guess_delimiter(text)

    rows = _split_rows(path, text, delimiter)
    if of_draws:
        rows, notes = without_partial_line(rows, text, notes)
    rows = _without_comments(rows)
    if _lacks_heading_of_row_names(rows, text, delimiter):
        line, header = rows[0]
        rows[0] = (line, ["", *header])
    return rows_as_table(path, rows, delimiter, notes, of_draws=of_draws)


# Files


def _sheet_rows(worksheet: Any) -> list[Row]:
    """Return the rows of one of openpyxl's worksheets."""
    # Some writers record a wrong extent, which would drop cells.
    worksheet.reset_dimensions()
    rows = worksheet.iter_rows(values_only=True)
    return [(line, list(map(cell_text, values))) for line, values in enumerate(rows, 1)]


def _read_workbook(path: Path, sheet: str | None) -> Table:
    """Return the table on the named sheet, or else on the one visible sheet that has numbers."""
    openpyxl = require("openpyxl", "excel", "Reading an xlsx file")
    content = io.BytesIO(read_bytes(path))
    with read_by_library(path, "xlsx workbook", "Save it again, as xlsx or CSV."):
        unpacked_size = sum(member.file_size for member in zipfile.ZipFile(content).infolist())
        check_size(path, unpacked_size, _MAX_WORKBOOK_BYTES, "Save the table alone, as CSV.")
        book = openpyxl.load_workbook(content, read_only=True, data_only=True)
        sheets = {}
        for worksheet in book.worksheets:
            if sheet == worksheet.title or (sheet is None and worksheet.sheet_state == "visible"):
                sheets[worksheet.title] = _sheet_rows(worksheet)

    titles_with_numbers = [
        title for title, rows in sheets.items() if any(_has_number(cells) for _, cells in rows)
    ]
    if sheets and not titles_with_numbers:
        raise no_table_error(path)
    if len(titles_with_numbers) != 1:
        raise InputError(
            f"{path} has the sheets {listing(book.sheetnames)}. Name the one with the table with "
            "sheet= (--sheet)."
        )
    [title] = titles_with_numbers
    notes = [f"sheet {title!r}"] if len(book.sheetnames) > 1 else []
    return rows_as_table(path, sheets[title], delimiter=None, notes=notes)


def read_table(
    path: Path,
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    mend: Callable[[str], tuple[str, list[str]]] | None = None,
) -> Table:
    """Return the table in a text file or a workbook.

    `mend` may rewrite a text before it is parsed. It returns the new text, and notes on the change.
    """
    start = read_bytes(path, 8)
    if start.startswith(ZIP_START):
        refuse_other_zip(path)
        return _read_workbook(path, sheet)
    if start.startswith(OLD_EXCEL_START):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    refuse_foreign(path)
    if sheet is not None:
        raise InputError(f"{path} is not a workbook, so it has no sheets. Leave out sheet.")
    text, notes = read_text(path, encoding)
    if mend is not None:
        text, notes_on_mending = mend(text)
        notes = [*notes, *notes_on_mending]
    return parse_text(path, text, notes)
