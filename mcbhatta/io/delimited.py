"""Writing CSV and TSV: labels that stay text, and a square matrix of distances."""

import csv
import functools
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.labels import with_plain_labels
from mcbhatta.adapter.pairs.pair_layout import OTHER_SUFFIX
from mcbhatta.io.packed import inner_suffix
from mcbhatta.io.write import Writer

_NEGATIVE_NUMBER = re.compile(r"-\d+(\.\d+)?")


def printable(text: object) -> str:
    """Control characters, which a terminal would obey, as escapes."""
    return "".join(
        char.encode("unicode_escape").decode()
        if unicodedata.category(char) == "Cc" or "\u202a" <= char <= "\u202e"
        else char
        for char in str(text)
    )


@functools.lru_cache(maxsize=2**16, typed=True)
def inert(value: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running a label as a formula."""
    if not isinstance(value, str):
        return value
    text = printable(value)
    return (
        f"'{text}"
        if text.lstrip().startswith(("=", "+", "-", "@")) and not _NEGATIVE_NUMBER.fullmatch(text)
        else text
    )


def delimited(rows: Iterable[Iterable[Any]], delimiter: str = ",") -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n", delimiter=delimiter).writerows(rows)
    return text.getvalue().removesuffix("\n")


def delimiter_for(path: Path) -> str:
    return "\t" if inner_suffix(path) == ".tsv" else ","


def _lost_labels(labels: list[str], delimiter: str) -> Iterator[str]:
    quoted = {'"', delimiter}
    if lost := [it for it in labels if inert(it) != it.strip() or quoted & set(it)]:
        yield (
            f"The matrix cannot keep the labels {listing(lost)} as they are: a spreadsheet must "
            "not run one as a formula, and scikit-bio reads no quotes. Rename them, or save the "
            "result as netCDF."
        )
    if "NA" in labels or any(re.fullmatch(r"0\d+|\d+\.\d*0", label) for label in labels):
        yield (
            "By default R takes labels such as 001 and NA for numbers. To keep them, use "
            f"read.csv(file, sep={delimiter!r}, row.names=1, check.names=FALSE, na.strings='', "
            f"colClasses=c('character', rep('numeric', {len(labels)})))"
        )


def distance_writer(result: xr.Dataset, delimiter: str, say: Callable[[str], None]) -> Writer:
    """The corner is empty, as scikit-bio needs it. `say` is told of labels that may be lost."""
    matrix = with_plain_labels(result)["distance"]
    pair = [dim for dim in matrix.dims if f"{dim}{OTHER_SUFFIX}" in matrix.dims]
    if not pair or matrix.size != matrix.sizes[pair[0]] * matrix.sizes[f"{pair[0]}{OTHER_SUFFIX}"]:
        raise InputError(
            f"A matrix has the two dims of all pairs, and this result has {listing(matrix.dims)}. "
            "Select one entry of every other dim (--select), or write all of it as netCDF."
        )
    dims = pair[0], f"{pair[0]}{OTHER_SUFFIX}"
    rows, columns = ([inert(str(label)) for label in matrix[dim].values] for dim in dims)
    for message in _lost_labels([*map(str, matrix[dims[1]].values)], delimiter):
        say(message)
    values = matrix.transpose(..., *dims).values.reshape(len(rows), -1)

    def write(path: Path) -> None:
        with path.open("w", encoding="utf-8", newline="") as file:
            file.write(delimited([["", *columns]], delimiter) + "\n")
            for label, row in zip(rows, values, strict=True):
                file.write(delimited([[label, *row.tolist()]], delimiter) + "\n")

    return write
