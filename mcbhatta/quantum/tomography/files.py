"""Reading tomography counts from a file or a DataFrame, into the forms that `quantum.fit` takes.

JSON and ``.npy`` files hold those forms as they are. A table has one of four *layouts*:

    long            setting, outcome, count
    wide            setting, 00, 01, ...
    projectors      projector, count; or a column of letters for each photon
    expectations    pauli, expectation, shots

A column's role is told from its header if possible, and otherwise from its cells. Columns are
passed around by their indices. One that has no role is refused if it could matter.
"""

import io
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mcbhatta._errors import InputError
from mcbhatta.io.packed import checked_size, read_bytes
from mcbhatta.io.table import Table, column_values, decimal_mark, frame_as_table, looks_numeric
from mcbhatta.io.table_files import parse_text, read_table
from mcbhatta.io.text import existing_path, parse_json, read_text

# Five qubits have under 8,000 counts, so a larger file probably lists the single shots.
MAX_BYTES = 20_000_000

# The first bytes of a file, which tell its format. A workbook is a zip file or an OLE file.
SIGNATURE_LENGTH = 8
NUMPY_SIGNATURE = b"\x93NUMPY"
WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

COUNT_HEADER = re.compile(r"counts?|n|coincidences?( counts?)?|cc|frequency", re.IGNORECASE)
OUTCOME_HEADER = re.compile(r"outcomes?|bit ?strings?|bits|results?|measured|read", re.IGNORECASE)
SETTING_HEADER = re.compile(r"settings?|bas[ie]s|pauli|measurement|prepared", re.IGNORECASE)
SHOTS_HEADER = re.compile(r"shots|total", re.IGNORECASE)
EXPECTATION_HEADER = re.compile(r"expectation( values?)?|exp ?val(ue)?s?|evs?", re.IGNORECASE)
VALUE_HEADER = re.compile(r"values?|means?|averages?", re.IGNORECASE)

OPERATOR_LABEL = re.compile(r"[IXYZ ]+", re.IGNORECASE)
SETTING_LABEL = re.compile(r"[XYZ ]+", re.IGNORECASE)
PROJECTOR_LABEL = re.compile(r"[HVDARL ]+", re.IGNORECASE)
# A spreadsheet keeps leading zeros behind an apostrophe.
BITSTRING_LABEL = re.compile(r"'?[01][01 ]*|0x[0-9a-f]+", re.IGNORECASE)
# A header like this is a label in the first row of a table that has no header.
LABEL_AS_HEADER = re.compile("[XYZ]+|[HVDARL]{2,}")

ACCEPTED_LAYOUTS = (
    "Give the columns setting, outcome and count; or setting and one for each bitstring; or "
    "projector and count; or pauli, expectation and shots."
)

Key = tuple[str, ...]
"""The labels of one count: its setting and its outcome, or only its projector or operator."""


class _Roles(NamedTuple):
    """The roles that can be told before the layout of a table of counts is known.

    Every field holds indices of columns.
    """

    shots: int | None
    """The column that states the total of each setting."""
    columns: list[int]
    """All the others."""
    text: list[int]
    """Those in which most cells are not numbers."""
    bitstrings: list[int]
    """Those that have a bitstring for a header."""
    counts: int
    """The column of the counts, unless the layout is wide."""

    @property
    def beside_count(self) -> list[int]:
        """The columns other than those of the counts and the shots."""
        return [column for column in self.columns if column != self.counts]


class _KeyedCounts(NamedTuple):
    """The counts of a table, in whichever layout."""

    keys: list[Key]
    """One for each count, row by row."""
    counts: np.ndarray
    """``(row, column of counts)``."""
    label_columns: list[int]
    """The columns from which the keys come, with that of the setting first."""
    count_columns: list[int]


def is_file_or_frame(value: Any) -> bool:
    """Return whether `read_tomography` is needed to read an argument."""
    return isinstance(value, str | os.PathLike | pd.DataFrame)


# What the layouts share


def _column_named(table: Table, columns: Iterable[int], header: re.Pattern[str]) -> int | None:
    """Return the one of `columns` that has such a header, or None unless there is just one."""
    matches = [i for i in columns if header.fullmatch(table.header[i].replace("_", " "))]
    return matches[0] if len(matches) == 1 else None


def _read_counts(table: Table, columns: list[int], decimal: str | None) -> np.ndarray:
    """Return the numbers in these columns, as ``(row, column)``; refuse an empty cell."""
    mark = decimal_mark(table, columns, decimal, whole=True)
    counts = np.array([column_values(table, column, mark) for column in columns]).T
    empty_cells = np.argwhere(np.isnan(counts))
    if len(empty_cells):
        row, position = empty_cells[0]
        place = table.place(row, columns[position])
        raise InputError(f"{place} has no count. Write 0 if it is zero.")
    return counts


def _nest_by_key(
    table: Table, keys: list[Key], values: Iterable[Any], lines: Iterable[int]
) -> dict[str, Any]:
    """Return the values in a dictionary with one level for each part of their keys.

    `lines` gives the line of the file that each value is on.
    """
    nested: dict[str, Any] = {}
    for key, value, line in zip(keys, values, lines, strict=True):
        innermost = nested.setdefault(key[0], {}) if len(key) > 1 else nested
        label = key[-1].removeprefix("'")
        if label in innermost:
            raise InputError(
                f"{table.path}, line {line}, repeats {' '.join(key)}. If these are separate runs, "
                "add their counts together."
            )
        innermost[label] = value
    return nested


def _is_row_numbering(cells: list[str]) -> bool:
    """Return whether the cells count up from 0 or from 1."""
    numbers = [str(i) for i in range(len(cells) + 1)]
    return cells in (numbers[:-1], numbers[1:])


def _refuse_unexplained(table: Table, columns: list[int]) -> None:
    """Refuse columns without a role, unless they are constant or number the rows.

    One that varies could be the time of counting, which would change the model.
    """
    for column in columns:
        cells = list(table.columns[column])
        if len(set(cells)) > 1 and not _is_row_numbering(cells):
            raise InputError(
                f"{table.path}: cannot tell what the column {table.header[column]!r} is for. "
                f"{ACCEPTED_LAYOUTS} If projectors were counted for unequal times, scale effects= "
                "by them."
            )


# Tables of expectations


def _find_expectation_column(table: Table) -> int | None:
    """Return the column of expectation values, or None if this is a table of counts."""
    columns = range(len(table.header))
    expectation = _column_named(table, columns, EXPECTATION_HEADER)
    if expectation is not None:
        return expectation
    # A vague header such as "value" could mean counts. But if the only other columns are the shots
    # and the Pauli labels, none is left for the outcomes that counts would need.
    has_shots = _column_named(table, columns, SHOTS_HEADER) is not None
    if not has_shots or len(columns) != 3 or not table.lines:
        return None
    if any(OPERATOR_LABEL.fullmatch(cells[0]) for cells in table.columns):
        return _column_named(table, columns, VALUE_HEADER)
    return None


def _read_expectations(table: Table, expectation: int, decimal: str | None) -> dict[str, Any]:
    """Return ``{operator: (expectation, shots)}``, given the column of the expectations."""
    others = [i for i in range(len(table.header)) if i != expectation]
    with_operators = [i for i in others if any(map(OPERATOR_LABEL.fullmatch, table.columns[i]))]
    shots = _column_named(table, others, SHOTS_HEADER)
    if shots is None:
        shots = _column_named(table, others, COUNT_HEADER)
    if not with_operators or shots is None:
        raise InputError(
            f"{table.path} has expectation values. Give each its Pauli operator, such as XZI, and "
            "the number of shots behind it, in a column named shots."
        )
    mark = decimal_mark(table, [expectation], decimal, whole=False)
    expectations = column_values(table, expectation, mark)
    pairs = zip(expectations, _read_counts(table, [shots], decimal)[:, 0], strict=True)
    keys: list[Key] = [(label,) for label in table.columns[with_operators[0]]]
    return _nest_by_key(table, keys, pairs, table.lines)


# Tables of counts


def _is_mostly_text(table: Table, column: int) -> bool:
    n_numbers = sum(map(looks_numeric, table.columns[column]))
    return 2 * n_numbers < len(table.lines)


def _lacks_header(table: Table, roles: _Roles) -> bool:
    """Return whether the first row holds a label or a count, in the place of a header."""
    if any(LABEL_AS_HEADER.fullmatch(table.header[column]) for column in roles.text):
        return True
    # The headers of a wide table look like numbers too.
    return looks_numeric(table.header[roles.counts]) and len(roles.bitstrings) < 2


def _find_roles(table: Table) -> _Roles:
    """Return the roles of the columns; refuse a table without a header or without counts."""
    columns = list(range(len(table.header)))
    # Beside a single column of labels, one that is named "shots" holds the counts themselves.
    shots = _column_named(table, columns, SHOTS_HEADER) if len(columns) > 2 else None
    if shots is not None:
        columns.remove(shots)
    text = [i for i in columns if _is_mostly_text(table, i)]
    bitstrings = [i for i in columns if BITSTRING_LABEL.fullmatch(table.header[i])]
    count = _column_named(table, columns, COUNT_HEADER)
    if count is None:
        count = next((i for i in reversed(columns) if i not in text), None)

    if count is not None:
        roles = _Roles(shots=shots, columns=columns, text=text, bitstrings=bitstrings, counts=count)
        if not _lacks_header(table, roles):
            return roles
    raise InputError(f"{table.path} has no header row, or no counts. {ACCEPTED_LAYOUTS}")


def _find_setting_column(
    table: Table, roles: _Roles, outcome: int | None, *, is_wide: bool
) -> int | None:
    """Return the column of the settings, if there is one. `outcome` is that of the outcomes."""
    setting = _column_named(table, roles.beside_count, SETTING_HEADER)
    if setting is not None:
        return setting
    candidates = [column for column in roles.text if column != outcome]
    # Among several columns of text, one without a header is taken for an index.
    if len(roles.text) > 1:
        candidates = [column for column in candidates if table.header[column]]
    for column in candidates:
        if SETTING_LABEL.fullmatch(table.columns[column][0]):
            return column
    if is_wide and candidates:
        return candidates[0]
    return None


def _find_bitstring_column(table: Table, columns: list[int]) -> int | None:
    """Return the first of `columns` that holds only bitstrings, if any does."""
    for column in columns:
        if all(map(BITSTRING_LABEL.fullmatch, table.columns[column])):
            return column
    return None


def _read_wide(table: Table, roles: _Roles, setting: int, decimal: str | None) -> _KeyedCounts:
    """Return the counts of a table with a row for each setting and a column for each outcome."""
    outcomes = [table.header[column] for column in roles.bitstrings]
    return _KeyedCounts(
        keys=[(label, outcome) for label in table.columns[setting] for outcome in outcomes],
        counts=_read_counts(table, roles.bitstrings, decimal),
        label_columns=[setting],
        count_columns=roles.bitstrings,
    )


def _read_long(
    table: Table, roles: _Roles, setting: int, outcome: int, decimal: str | None
) -> _KeyedCounts:
    """Return the counts of a table with a row for each outcome of each setting."""
    return _KeyedCounts(
        keys=list(zip(table.columns[setting], table.columns[outcome], strict=True)),
        counts=_read_counts(table, [roles.counts], decimal),
        label_columns=[setting, outcome],
        count_columns=[roles.counts],
    )


def _read_projectors(table: Table, roles: _Roles, decimal: str | None) -> _KeyedCounts:
    """Return the counts of a table with a row for each projector, named in one or more columns."""
    counts = _read_counts(table, [roles.counts], decimal)
    columns = [i for i in roles.beside_count if PROJECTOR_LABEL.fullmatch(table.columns[i][0])]
    if not columns:
        raise InputError(f"{table.path} names no settings that can be read. {ACCEPTED_LAYOUTS}")
    rows = zip(*(table.columns[column] for column in columns), strict=True)
    return _KeyedCounts(
        keys=[("".join(letters),) for letters in rows],
        counts=counts,
        label_columns=columns,
        count_columns=[roles.counts],
    )


def _read_keyed_counts(table: Table, roles: _Roles, decimal: str | None) -> _KeyedCounts:
    """Return the counts with their labels, in the layout that the table has."""
    is_wide = len(roles.bitstrings) > 1
    outcome = _column_named(table, roles.beside_count, OUTCOME_HEADER)
    setting = _find_setting_column(table, roles, outcome, is_wide=is_wide)
    if setting is None:
        return _read_projectors(table, roles, decimal)
    if is_wide:
        return _read_wide(table, roles, setting, decimal)
    if outcome is None:
        outcome = _find_bitstring_column(table, [i for i in roles.beside_count if i != setting])
    if outcome is None:
        return _read_projectors(table, roles, decimal)
    return _read_long(table, roles, setting, outcome, decimal)


def _check_stated_shots(
    table: Table, nested: dict[str, Any], setting: int, shots: int, decimal: str | None
) -> None:
    """Refuse a table whose column `shots` differs from the sum of a setting's `nested` counts."""
    stated = _read_counts(table, [shots], decimal)[:, 0]
    for row, label in enumerate(table.columns[setting]):
        total = sum(nested[label].values())
        if total != stated[row]:
            raise InputError(
                f"{table.place(row, shots)} says {stated[row]:g}, but the counts of {label} add "
                f"up to {total:g}. Restore the missing rows, or remove the column."
            )


def _read_counts_by_label(table: Table, decimal: str | None) -> dict[str, Any]:
    """Return ``{setting: {bitstring: count}}`` or ``{projector: count}``."""
    roles = _find_roles(table)
    keyed = _read_keyed_counts(table, roles, decimal)
    used = keyed.label_columns + keyed.count_columns
    _refuse_unexplained(table, [column for column in roles.columns if column not in used])
    lines = np.repeat(table.lines, len(keyed.count_columns))
    nested = _nest_by_key(table, keyed.keys, keyed.counts.ravel(), lines)

    if roles.shots is not None:
        has_settings = len(keyed.keys[0]) > 1
        if has_settings:
            _check_stated_shots(table, nested, keyed.label_columns[0], roles.shots, decimal)
        else:
            _refuse_unexplained(table, [roles.shots])
    return nested


def _read_counts_in_order(table: Table, decimal: str | None) -> np.ndarray:
    """Return the column of counts, ``(row,)``. Any labels are ignored."""
    roles = _find_roles(table)
    _refuse_unexplained(table, [i for i in roles.beside_count if i not in roles.text])
    return _read_counts(table, [roles.counts], decimal)[:, 0]


def _read_any_layout(table: Table, decimal: str | None, *, in_order: bool) -> Any:
    """Return what a table holds, as `read_tomography` does."""
    if in_order:
        return _read_counts_in_order(table, decimal)
    expectation = _find_expectation_column(table)
    if expectation is not None:
        return _read_expectations(table, expectation, decimal)
    return _read_counts_by_label(table, decimal)


# Files


def _read_array(path: Path) -> np.ndarray:
    """Return the array in a ``.npy`` file, which may not hold pickles."""
    try:
        return np.load(io.BytesIO(read_bytes(path)), allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(
            f"Cannot read {path} ({error}). Save plain numbers with np.save."
        ) from None


def read_tomography(
    source: Any,
    *,
    in_order: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Any:
    """Return what a JSON or ``.npy`` file holds, or the counts of a table or a DataFrame.

    A table's counts come in a dictionary, by their labels. With `in_order` they come as an array
    instead, to go with a list of effects.
    """
    if isinstance(source, pd.DataFrame):
        return _read_any_layout(frame_as_table(source), ".", in_order=in_order)
    path = existing_path(source)
    signature = read_bytes(path, SIGNATURE_LENGTH)
    if signature.startswith(NUMPY_SIGNATURE):
        return _read_array(path)
    checked_size(path, MAX_BYTES, "Keep the counts, and drop the single shots.")
    if sheet is not None or signature.startswith(WORKBOOK_SIGNATURES):
        return _read_any_layout(read_table(path, sheet=sheet), decimal, in_order=in_order)
    text, notes = read_text(path, encoding)
    if text.lstrip().startswith(("{", "[")):
        return parse_json(path, text)
    return _read_any_layout(parse_text(path, text, notes), decimal, in_order=in_order)
