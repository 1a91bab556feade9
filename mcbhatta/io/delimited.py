"""Writing CSV and TSV: labels that stay text, and a square matrix of distances.

Labels come from the user's files, and may hold anything. They are changed here just enough that
neither a terminal nor a spreadsheet will act on them.
"""

import csv
import functools
import io
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.labels import with_plain_labels
from mcbhatta.adapter.pairs.pair_layout import OTHER_SUFFIX
from mcbhatta.io.packed import inner_suffix
from mcbhatta.io.write import Writer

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


def _matrix_dims(distances: xr.DataArray) -> tuple[Hashable, Hashable]:
    """Return the dims of the rows and of the columns. Any other dim must have length one."""
    paired_dims = [dim for dim in distances.dims if f"{dim}{OTHER_SUFFIX}" in distances.dims]
    if paired_dims:
        row_dim = paired_dims[0]
        column_dim = f"{row_dim}{OTHER_SUFFIX}"
        if distances.size == distances.sizes[row_dim] * distances.sizes[column_dim]:
            return row_dim, column_dim
    raise InputError(
        f"A matrix has the two dims of all pairs, and this result has {listing(distances.dims)}. "
        "Select one entry of every other dim (--select), or write all of it as netCDF."
    )


def distance_writer(result: xr.Dataset, delimiter: str, say: Callable[[str], None]) -> Writer:
    """Return the writer of the square matrix of a result's distances.

    `say` is told at once of labels that may be lost.
    """
    distances = with_plain_labels(result)["distance"]
    row_dim, column_dim = _matrix_dims(distances)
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
