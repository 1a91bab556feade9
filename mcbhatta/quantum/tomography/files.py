"""Tomography counts in JSON or a table, as the dictionaries that `quantum.fit` takes."""

import io
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mcbhatta._errors import InputError
from mcbhatta.io.packed import checked_size, read_bytes
from mcbhatta.io.table import Table, column_values, decimal_mark, frame_as_table, looks_numeric
from mcbhatta.io.table_files import parse_text, read_table
from mcbhatta.io.text import existing_path, parse_json, read_text

MAX_BYTES = 20_000_000

_COUNT = re.compile(r"counts?|n|coincidences?( counts?)?|cc|frequency", re.IGNORECASE)
_OUTCOME = re.compile(r"outcomes?|bit ?strings?|bits|results?|measured|read", re.IGNORECASE)
_SETTING = re.compile(r"settings?|bas[ie]s|pauli|measurement|prepared", re.IGNORECASE)
_SHOTS = re.compile(r"shots|total", re.IGNORECASE)
_EXPECTATION = re.compile(r"expectation( values?)?|exp ?val(ue)?s?|evs?", re.IGNORECASE)
_VALUE = re.compile(r"values?|means?|averages?", re.IGNORECASE)
_PAULI = re.compile(r"[IXYZ ]+", re.IGNORECASE)
_BITS = re.compile(r"'?[01][01 ]*|0x[0-9a-f]+", re.IGNORECASE)
_LAYOUTS = (
    "Give the columns setting, outcome and count; or setting and one for each bitstring; or "
    "projector and count; or pauli, expectation and shots."
)


def is_source(value: Any) -> bool:
    return isinstance(value, str | os.PathLike | pd.DataFrame)


def _named(table: Table, columns: list[int], pattern: re.Pattern[str]) -> int | None:
    found = [i for i in columns if pattern.fullmatch(table.header[i].replace("_", " "))]
    return found[0] if len(found) == 1 else None


def _numbers(table: Table, columns: list[int], decimal: str | None) -> np.ndarray:
    """``(row, column)``."""
    mark = decimal_mark(table, columns, decimal, whole=True)
    values = np.array([column_values(table, column, mark) for column in columns]).T
    for row, at in np.argwhere(np.isnan(values))[:1]:
        raise InputError(f"{table.place(row, columns[at])} has no count. Write 0 if it is zero.")
    return values


def _keyed(table: Table, keys: list[tuple[str, ...]], counts: Any, lines: Any) -> dict[str, Any]:
    """Nested by the parts of each key."""
    nested: dict[str, Any] = {}
    for key, count, line in zip(keys, counts, lines, strict=True):
        level = nested.setdefault(key[0], {}) if len(key) > 1 else nested
        name = key[-1].removeprefix("'")
        if name in level:
            raise InputError(
                f"{table.path}, line {line}, repeats {' '.join(key)}. If these are separate runs, "
                "add their counts together."
            )
        level[name] = count
    return nested


def _refuse_others(table: Table, others: list[int]) -> None:
    """Unless they are constant or number the rows: a varying time would change the model."""
    for column in others:
        cells = table.columns[column]
        numbered = ([str(i + first) for i in range(len(cells))] for first in (0, 1))
        if len(set(cells)) > 1 and list(cells) not in numbered:
            raise InputError(
                f"{table.path}: cannot tell what the column {table.header[column]!r} is for. "
                f"{_LAYOUTS} If projectors were counted for unequal times, scale effects= by them."
            )


def _expectations(table: Table, value: int, decimal: str | None) -> dict[str, Any]:
    rest = [i for i in range(len(table.header)) if i != value]
    label = next((i for i in rest if any(map(_PAULI.fullmatch, table.columns[i]))), None)
    named = (_named(table, rest, pattern) for pattern in (_SHOTS, _COUNT))
    shots = next((column for column in named if column is not None), None)
    if label is None or shots is None:
        raise InputError(
            f"{table.path} has expectation values. Give each its Pauli operator, such as XZI, and "
            "the number of shots behind it, in a column named shots."
        )
    values = column_values(table, value, decimal_mark(table, [value], decimal, whole=False))
    pairs = zip(values, _numbers(table, [shots], decimal)[:, 0], strict=True)
    return _keyed(table, [(name,) for name in table.columns[label]], pairs, table.lines)


def _from_table(table: Table, decimal: str | None, in_order: bool) -> Any:
    columns = list(range(len(table.header)))
    shots = _named(table, columns, _SHOTS)
    value = _named(table, columns, _EXPECTATION)
    if value is None and shots is not None and len(columns) == 3 and table.lines:
        # With no room for outcomes, a value beside Pauli labels can be no count.
        paulis = any(_PAULI.fullmatch(column[0]) for column in table.columns)
        value = _named(table, columns, _VALUE) if paulis else None
    if value is not None and not in_order:
        return _expectations(table, value, decimal)
    if shots is not None and len(columns) > 2:
        columns.remove(shots)
    else:
        shots = None
    words = [i for i in columns if 2 * sum(map(looks_numeric, table.columns[i])) < len(table.lines)]
    wide = [i for i in columns if _BITS.fullmatch(table.header[i])]
    count = _named(table, columns, _COUNT)
    if count is None:
        count = next((i for i in reversed(columns) if i not in words), None)
    first_is_data = any(re.fullmatch("[XYZ]+|[HVDARL]{2,}", table.header[i]) for i in words)
    if count is None or first_is_data or (looks_numeric(table.header[count]) and len(wide) < 2):
        raise InputError(f"{table.path} has no header row, or no counts. {_LAYOUTS}")
    if in_order:
        _refuse_others(table, [i for i in columns if i != count and i not in words])
        return _numbers(table, [count], decimal)[:, 0]
    rest = [i for i in columns if i != count]
    outcome = _named(table, rest, _OUTCOME)
    setting = _named(table, rest, _SETTING)
    words = [i for i in words if i != outcome and (table.header[i] or len(words) == 1)]
    if setting is None:
        setting = next((i for i in words if re.fullmatch("(?i)[XYZ ]+", table.columns[i][0])), None)
    if outcome is None and setting is not None and len(wide) < 2:
        bits = (i for i in rest if i != setting and all(map(_BITS.fullmatch, table.columns[i])))
        outcome = next(bits, None)
    keys: list[tuple[str, ...]]
    if len(wide) > 1 and (setting is not None or words):
        setting = words[0] if setting is None else setting
        used, values = [setting, *wide], _numbers(table, wide, decimal)
        keys = [(name, table.header[i]) for name in table.columns[setting] for i in wide]
    else:
        values = _numbers(table, [count], decimal)
        if setting is not None and outcome is not None:
            used = [setting, outcome, count]
            keys = list(zip(*(table.columns[i] for i in used[:2]), strict=True))
        else:
            labels = [i for i in rest if re.fullmatch("(?i)[HVDARL ]+", table.columns[i][0])]
            if not labels:
                raise InputError(f"{table.path} names no settings that can be read. {_LAYOUTS}")
            used = [*labels, count]
            keys = [
                ("".join(key),) for key in zip(*(table.columns[i] for i in labels), strict=True)
            ]
    _refuse_others(table, [i for i in columns if i not in used])
    nested = _keyed(table, keys, values.ravel(), np.repeat(table.lines, values.shape[1]))
    if shots is not None and len(keys[0]) == 1:
        _refuse_others(table, [shots])
    elif shots is not None:
        stated = _numbers(table, [shots], decimal)[:, 0]
        for row, name in enumerate(table.columns[used[0]]):
            if (total := sum(nested[name].values())) != stated[row]:
                raise InputError(
                    f"{table.place(row, shots)} says {stated[row]:g}, but the counts of {name} add "
                    f"up to {total:g}. Restore the missing rows, or remove the column."
                )
    return nested


def _read_array(path: Path) -> np.ndarray:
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
    """What a JSON or ``.npy`` file holds, or a table's counts: by label, or else `in_order`."""
    if isinstance(source, pd.DataFrame):
        return _from_table(frame_as_table(source), ".", in_order)
    path = existing_path(source)
    start = read_bytes(path, 8)
    if start.startswith(b"\x93NUMPY"):
        return _read_array(path)
    checked_size(path, MAX_BYTES, "Keep the counts, and drop the single shots.")
    if sheet is not None or start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _from_table(read_table(path, sheet=sheet), decimal, in_order)
    text, notes = read_text(path, encoding)
    if not text.lstrip().startswith(("{", "[")):
        return _from_table(parse_text(path, text, notes), decimal, in_order)
    return parse_json(path, text)
