"""Writing files so that no input is lost and nothing is left half-written.

`check_outputs` refuses a bad destination before any work is done. `write_together` then writes each
file under a temporary name beside its destination, and renames them once all are whole.

The last part writes CSV and TSV, and in them a table or a square matrix of distances. Labels come
from the user's files, and may hold anything. They are changed just enough that neither a terminal
nor a spreadsheet will act on them.
"""

import csv
import functools
import io
import math
import os
import re
import secrets
import shutil
import signal
import stat
import sys
import threading
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType
from typing import Any

import pandas as pd
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.labels import label_as_text, with_plain_labels
from mcbhatta.analysis.pair_rows import side_names
from mcbhatta.io.packed import PACKERS, inner_suffix

Writer = Callable[[Path], object]
"""Writes one file, uncompressed, to the path that it is given."""

# A temporary name has this many random bytes, so that two processes will not pick the same.
_RANDOM_NAME_BYTES = 6

# It keeps the suffix, from which a writer may tell the format, but only this much of it, so that
# the name cannot become too long.
_LONGEST_SUFFIX = 10

_OWNER_READS_AND_WRITES = 0o600

# The umask narrows this, as it does for any new file.
_NEW_FILE_MODE = 0o666

# By the shells' convention, a process that a signal ends exits with this plus the signal's number.
_SIGNAL_EXIT_BASE = 128


@contextmanager
def _explaining(path: object, *errors: type[Exception]) -> Iterator[None]:
    """Turn these errors into an `InputError` that names the path."""
    try:
        yield
    except InputError:
        raise
    except errors as error:
        reason = str(getattr(error, "strerror", None) or error).rstrip(".")
        raise InputError(f"Cannot write {path}: {reason}. Choose another place.") from None


# Checking the destinations


def output_path(path: str | os.PathLike[str]) -> Path:
    """Return the path with a leading ``~`` expanded."""
    # A home that does not exist is a RuntimeError.
    with _explaining(path, RuntimeError):
        return Path(path).expanduser()


def _is_same_place(first: Path, second: Path) -> bool:
    """Return whether two paths lead to one file or folder, which need not exist yet."""
    if first.exists() and second.exists():
        return first.samefile(second)
    return first.resolve() == second.resolve()


def _is_within(output: Path, source: Path) -> bool:
    """Return whether an output is an input, or lies in one that is a folder, as Zarr's is."""
    places = [output, *output.resolve().parents]
    return any(_is_same_place(place, source) for place in places)


def _check_output(output: Path, sources: list[Path], other_outputs: list[Path]) -> None:
    """Refuse an output that cannot be written, or that would overwrite something that is needed."""
    with suppress(FileNotFoundError):
        # Unlike `exists`, this tells of a name that is too long, or of links that form a loop.
        output.stat()
    if any(_is_within(output, source) for source in sources):
        raise InputError(f"Writing {output} would overwrite the input. Choose another path.")
    if any(_is_same_place(output, other) for other in other_outputs):
        raise InputError(f"{output} is named for two outputs. Give each its own path.")
    if output.exists() and not output.is_file():
        raise InputError(f"{output} is not a regular file. Give a file name.")
    folder = output.resolve().parent
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(
            f"Cannot write {output}: its folder is missing or read-only. Choose another."
        )


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse a bad destination before any long work starts. None stands for no file."""
    sources = [path for path in inputs if path]
    checked: list[Path] = []
    for output in outputs:
        if not output:
            continue
        with _explaining(output, OSError, ValueError, RuntimeError):
            _check_output(output, sources, checked)
        checked.append(output)


# Writing


def _fatal_signals() -> list[signal.Signals]:
    """Return the signals that would end the process at once, and that this thread may handle."""
    if threading.current_thread() is not threading.main_thread():
        return []
    # Windows has no SIGHUP.
    known = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    return [number for number in known if signal.getsignal(number) == signal.SIG_DFL]


def _exit_on_signal(number: int, frame: FrameType | None) -> None:
    sys.exit(_SIGNAL_EXIT_BASE + number)


@contextmanager
def _exiting_tidily() -> Iterator[None]:
    """Let SIGTERM and SIGHUP raise `SystemExit`. By default they leave no time to clean up."""
    numbers = _fatal_signals()
    for number in numbers:
        signal.signal(number, _exit_on_signal)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def _temporary_beside(path: Path, suffix: str, temporaries: list[Path]) -> Path:
    """Return a new, empty file beside `path`, which nobody can read who cannot read `path`.

    It is added to `temporaries` before it exists, so that no interruption can leave it behind.
    """
    name = f".{secrets.token_hex(_RANDOM_NAME_BYTES)}{suffix[:_LONGEST_SUFFIX]}"
    temporary = path.resolve().with_name(name)
    temporaries.append(temporary)
    if path.exists():
        temporary.touch(stat.S_IMODE(path.stat().st_mode) | _OWNER_READS_AND_WRITES)
    else:
        temporary.touch(_NEW_FILE_MODE)
    return temporary


def _copy_permissions(path: Path, replacement: Path) -> None:
    """Give the file that will replace `path` its mode, and its group where that is allowed."""
    # The mode must not open the file to another group than it was meant for.
    with suppress(OSError, LookupError, AttributeError):
        shutil.chown(replacement, group=path.stat().st_gid)
    shutil.copymode(path, replacement)


def _written_beside(path: Path, write: Writer, temporaries: list[Path]) -> Path:
    """Return the whole file under a temporary name, compressed if the name of `path` says so."""
    written = _temporary_beside(path, inner_suffix(path), temporaries)
    write(written)
    open_packed = PACKERS.get(path.suffix.lower())
    if open_packed is not None:
        packed = _temporary_beside(path, path.suffix, temporaries)
        with written.open("rb") as source, open_packed(packed, "wb") as target:
            shutil.copyfileobj(source, target)
        written = packed
    if path.exists():
        _copy_permissions(path, written)
    return written


@_exiting_tidily()
def write_together(files: Mapping[Path, Writer]) -> None:
    """Write each file with its writer. None of them appears until all are written."""
    temporaries: list[Path] = []
    try:
        replacements = {}
        for path, write in files.items():
            with _explaining(path, OSError):
                replacements[path] = _written_beside(path, write, temporaries)
        for path, replacement in replacements.items():
            with _explaining(path, OSError):
                replacement.replace(path.resolve())
    finally:
        for temporary in temporaries:
            with suppress(OSError):
                temporary.unlink()


# CSV and TSV

# A spreadsheet runs a cell that starts with one of these, unless it is just a negative number.
_FORMULA_STARTS = ("=", "+", "-", "@")
_NEGATIVE_NUMBER = re.compile(r"-\d+(\.\d+)?")

# A label with leading or trailing zeros loses them if it is read as a number.
_PADDED_NUMBER = re.compile(r"0\d+|\d+\.\d*0")

# A label comes again in many rows of a long table, so this many are remembered. The bound only
# limits the memory that they take.
_MOST_CACHED_LABELS = 2**16


def _is_control(character: str) -> bool:
    """Return whether a terminal would obey a character, or change the text's direction at it."""
    return unicodedata.category(character) == "Cc" or "\u202a" <= character <= "\u202e"


def printable(text: object) -> str:
    """Return the text with its control characters as escapes."""
    return "".join(
        character.encode("unicode_escape").decode() if _is_control(character) else character
        for character in str(text)
    )


@functools.lru_cache(maxsize=_MOST_CACHED_LABELS, typed=True)
def spreadsheet_safe(value: Any) -> Any:
    """Return a cell that a spreadsheet will not run: a label like a formula gets an apostrophe."""
    if not isinstance(value, str):
        return value
    text = printable(value)
    if text.lstrip().startswith(_FORMULA_STARTS) and not _NEGATIVE_NUMBER.fullmatch(text):
        return f"'{text}"
    return text


def delimited_text(rows: Iterable[Iterable[Any]], delimiter: str = ",") -> str:
    """Return the rows as lines of CSV or TSV, with no newline after the last."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n", delimiter=delimiter).writerows(rows)
    return text.getvalue().removesuffix("\n")


def delimiter_for(path: Path) -> str:
    """Return the delimiter that a file's name calls for."""
    return "\t" if inner_suffix(path) == ".tsv" else ","


def table_writer(table: pd.DataFrame, delimiter: str) -> Writer:
    """Return the writer of a table of numbers, with a column for each level of its index."""
    headings = [spreadsheet_safe(str(name)) for name in (*table.index.names, *table.columns)]
    columns = []
    for number in range(table.index.nlevels):
        labels = table.index.get_level_values(number)
        if not pd.api.types.is_numeric_dtype(labels):
            labels = [spreadsheet_safe(label_as_text(label)) for label in labels]
        columns.append(labels)
    columns += [table[name] for name in table]

    def write(path: Path) -> None:
        with path.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\n", delimiter=delimiter)
            writer.writerow(headings)
            writer.writerows(zip(*columns, strict=True))

    return write


def _is_changed_in_matrix(label: str, delimiter: str) -> bool:
    """Return whether scikit-bio would read a label of the matrix back as another."""
    needs_quotes = '"' in label or delimiter in label
    return needs_quotes or spreadsheet_safe(label) != label.strip()


def _label_warnings(labels: list[str], delimiter: str) -> Iterator[str]:
    """Yield a message for each way in which the labels of a matrix may be lost."""
    changed = [label for label in labels if _is_changed_in_matrix(label, delimiter)]
    if changed:
        yield (
            f"The matrix cannot keep the labels {listing(changed)} as they are: a spreadsheet must "
            "not run one as a formula, and scikit-bio reads no quotes. Rename them, or save the "
            "result as netCDF."
        )
    if "NA" in labels or any(_PADDED_NUMBER.fullmatch(label) for label in labels):
        yield (
            "By default R takes labels such as 001 and NA for numbers. To keep them, use "
            f"read.csv(file, sep={delimiter!r}, row.names=1, check.names=FALSE, na.strings='', "
            f"colClasses=c('character', rep('numeric', {len(labels)})))"
        )


def matrix_dims(result: xr.Dataset) -> tuple[str, str] | None:
    """Return the dims of the rows and of the columns, or None if a result is no single matrix.

    It is one if it holds distances, has a dim for each side, and has no other that is longer than
    one.
    """
    if "distance" not in result.data_vars:
        return None
    sides = side_names(result)
    if sides is None or not set(sides) <= set(result.dims):
        return None
    if result["distance"].size != math.prod(result.sizes[dim] for dim in sides):
        return None
    return sides


def distance_writer(result: xr.Dataset, delimiter: str, say: Callable[[str], None]) -> Writer:
    """Return the writer of the square matrix of a result's distances.

    `say` is told at once of labels that may be lost.
    """
    distances = with_plain_labels(result)["distance"]
    dims = matrix_dims(result)
    if dims is None:
        raise InputError(
            "A matrix has the two dims of all pairs, and this result has "
            f"{listing(distances.dims)}. Select one entry of every other dim (--select), or write "
            "all of it with --output."
        )
    row_dim, column_dim = dims
    row_labels = [str(label) for label in distances[row_dim].values]
    column_labels = [str(label) for label in distances[column_dim].values]
    for message in _label_warnings(column_labels, delimiter):
        say(message)
    matrix = distances.transpose(..., row_dim, column_dim).values.reshape(len(row_labels), -1)

    def write(path: Path) -> None:
        # The corner is empty, as scikit-bio needs it.
        header = ["", *(spreadsheet_safe(label) for label in column_labels)]
        with path.open("w", encoding="utf-8", newline="") as file:
            file.write(delimited_text([header], delimiter) + "\n")
            # The text of the whole matrix is never held at once.
            for label, row in zip(row_labels, matrix, strict=True):
                cells = [spreadsheet_safe(label), *row.tolist()]
                file.write(delimited_text([cells], delimiter) + "\n")

    return write
