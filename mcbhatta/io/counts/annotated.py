"""AnnData and BIOM files, read by their own libraries."""

import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from mcbhatta._checks import count_array
from mcbhatta._errors import InputError, listing, require
from mcbhatta.adapter.count_containers import as_labelled
from mcbhatta.io.text import read_bytes


class _Format(NamedTuple):
    title: str
    module: str
    package: str
    read: Callable[[Any, Path], Any]
    """Takes the module."""
    remedy: str
    """For values that are not counts."""


_FORMATS = {
    ".h5ad": _Format(
        "an AnnData file",
        "anndata",
        "anndata",
        lambda anndata, path: anndata.read_h5ad(path),
        "If the counts are in a layer, pass data.to_df('counts') to mb.fit.",
    ),
    ".biom": _Format(
        "a BIOM file",
        "biom",
        "biom-format",
        lambda biom, path: biom.load_table(str(path)),
        "Pass the table as it was before it was normalised.",
    ),
}
_BIOM_JSON = re.compile(rb'\s*\{.*"format"\s*:\s*"Biological Observation Matrix', re.DOTALL)


def read_annotated(path: Path, options: Mapping[str, Any]) -> xr.DataArray | None:
    """None for any other kind of file. `options` are those for tables, and must be unset."""
    form = _FORMATS.get(path.suffix.lower())
    if form is None and _BIOM_JSON.match(read_bytes(path, 2000)):
        form = _FORMATS[".biom"]
    if form is None:
        return None
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(f"{path} is {form.title}, which has no use for {listing(given)}. Drop it.")
    module = require(form.module, form.module, f"Reading {form.title}", form.package)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            content = form.read(module, path)
    except Exception as error:  # both libraries raise many unrelated types for damaged files
        raise InputError(
            f"{path} is not readable as {form.title} ({str(error)[:120] or type(error).__name__}). "
            "It may be cut off; save it again."
        ) from None
    table = as_labelled(content)
    try:
        table = table.copy(data=count_array(table, "counts"))
    except InputError as error:
        raise InputError(f"{path}: {error} {form.remedy}") from None
    groups, categories = table.shape
    reading = f"{form.title}: {groups:,} group(s) by {categories:,} categories"
    return table.rename("counts").assign_attrs(read_as=reading)
