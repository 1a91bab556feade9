"""`save`, and what a trace or a result looks like in a netCDF file.

Whatever is saved is first taken apart into its groups, so that either generation of ArviZ gives the
same file. `write` sees to it that the file appears whole or not at all.
"""

import functools
import io
import json
import os
import sys
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._checks import check_memory
from mcbhatta._errors import InputError, warn_user
from mcbhatta._pickles import old_names
from mcbhatta._public import public
from mcbhatta.adapter.direct.computed import without_recomputable
from mcbhatta.adapter.direct.selection import may_be_on_disk, unread_selection, values_of
from mcbhatta.adapter.direct.writers import warn_of_small_file, within_limit
from mcbhatta.adapter.labels.labels import with_plain_labels
from mcbhatta.adapter.read.trace import groups_of
from mcbhatta.analysis.pair_rows import is_pair_result
from mcbhatta.analysis.tables import table_of_pairs
from mcbhatta.io.packed import inner_suffix
from mcbhatta.io.write import (
    Writer,
    check_outputs,
    delimiter_for,
    distance_writer,
    matrix_dims,
    output_path,
    table_writer,
    write_together,
)

# A name with one of these endings promises something other than netCDF, and is refused.
_OTHER_FORMATS = (".zarr", ".csv", ".tsv", ".json", ".npy", ".npz", ".parquet", ".xlsx", ".pkl")
_ARCHIVES = (".zip", ".zst", ".tar", ".tgz", ".7z")

# An integer of this size does not fit in netCDF's signed 64 bits.
_HUGE_INTEGER = 2**63

# An error quotes at most this many characters of xarray's, which may print a whole array.
_LONGEST_QUOTED_ERROR = 200

Groups = dict[str, xr.Dataset]
"""The groups of a file by their paths. That of the root is "/"."""

# Old pickles of large traces look for their writer in this module.
__getattr__ = old_names(__name__)


def _groups_to_save(data: Any) -> Groups:
    """Return the groups of a trace or a result, and refuse anything else."""
    if isinstance(data, xr.DataArray):
        name = "p" if data.name is None else data.name
        return {"/": data.to_dataset(name=name)}
    if isinstance(data, xr.Dataset):
        return {"/": data}
    if isinstance(data, xr.DataTree):
        return {
            node.relative_to(data).strip(".") or "/": node.to_dataset() for node in data.subtree
        }
    groups = groups_of(data)
    if groups and all(isinstance(group, xr.Dataset) for group in groups.values()):
        return {"/": xr.Dataset(attrs=getattr(data, "attrs", {})), **groups}
    if isinstance(data, tuple) and hasattr(data, "trace"):
        raise InputError("Got the pair that mb.fit returns. Save its .result and its .trace apart.")
    raise InputError(
        f"mb.save takes a trace or a result, not a {type(data).__name__}. Save a table with its "
        "own .to_csv(), and an array with np.save()."
    )


def _is_numeric(value: Any) -> bool:
    """Return whether a value is a number or an array. netCDF has no booleans."""
    return isinstance(value, int | float | np.number | np.ndarray) and not isinstance(value, bool)


def _is_netcdf_attr(value: Any) -> bool:
    """Return whether netCDF can hold a value: text, a number, or a list of either."""
    if isinstance(value, int) and abs(value) >= _HUGE_INTEGER:
        return False
    items = value if isinstance(value, list | tuple) else [value]
    if all(isinstance(item, str) for item in items):
        return True
    return all(_is_numeric(item) for item in items)


def _storable_attrs(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return the attrs, with JSON for each value that netCDF cannot hold."""
    return {
        name: value if _is_netcdf_attr(value) else json.dumps(value, default=str)
        for name, value in attrs.items()
    }


def _storable_group(group: xr.Dataset) -> xr.Dataset:
    """Return a copy of a group that netCDF can hold. The user's own p stays unread."""
    storable = with_plain_labels(group).copy()
    for name, variable in storable.variables.items():
        variable.attrs = _storable_attrs(variable.attrs)
        if unread_selection(group.variables[name]) is not None:
            variable.data = values_of(group.variables[name])
        elif variable.chunks:
            # The workers of a Dask cluster could not write to a file in this process's memory.
            variable.load()
    storable.attrs = _storable_attrs(storable.attrs)
    return storable


def _without_cluster() -> AbstractContextManager[Any]:
    """Return a context that hides any Dask cluster, whose locks need a file with a name."""
    dask = sys.modules.get("dask")
    if dask is None:
        return nullcontext()
    return dask.config.set(scheduler="synchronous")


def _write_netcdf(groups: Groups, path: Path) -> None:
    """Write the groups as one netCDF file."""
    size = sum(group.nbytes for group in groups.values())
    check_memory(size, "Writing this file", "Select some groups or draws first.")
    storable = {name: _storable_group(group) for name, group in groups.items()}
    # The file is made in memory, because HDF5 can crash the process when its own write fails.
    image = io.BytesIO()
    try:
        with _without_cluster():
            xr.DataTree.from_dict(storable).to_netcdf(image, engine="h5netcdf")
    except (TypeError, ValueError) as error:
        reason = str(error).splitlines()[0][:_LONGEST_QUOTED_ERROR]
        raise InputError(f"netCDF cannot hold this ({reason}). Drop or rename it.") from None
    del storable
    # With `getbuffer`, a view that is left in a traceback crashes Python 3.12 at exit.
    path.write_bytes(image.getvalue())


def netcdf_writer(data: Any, say: Callable[[str], None], smallest: bool = False) -> Writer:
    """Return the writer of a trace or a result as netCDF.

    A direct trace is written without p if the `smallest` file is asked for. Otherwise that is done
    only if p is too large, and then `say` is told.
    """

    def write(path: Path) -> None:
        groups = _groups_to_save(data)
        if smallest:
            groups = {name: without_recomputable(group) for name, group in groups.items()}
        else:
            groups = {name: within_limit(group, say) for name, group in groups.items()}
        _write_netcdf(groups, path)

    return write


def _files_still_read(groups: Groups) -> list[Path]:
    """Return the files in which variables were left, and which they would change along with."""
    files = []
    for group in groups.values():
        for variable in group.variables.values():
            if may_be_on_disk(variable):
                files.append(Path(variable.encoding["source"]))
    return files


def _fits_in_text(data: Any) -> bool:
    """Return whether `data` is a result of pairs, or at least holds a matrix of distances."""
    if is_pair_result(data):
        return True
    return isinstance(data, xr.Dataset) and matrix_dims(data) is not None


def _pairs_writer(result: xr.Dataset, delimiter: str) -> Writer:
    """Return the writer of a distance or a contrast as text: a matrix if it is one, or a table."""
    if matrix_dims(result) is not None:
        warn = functools.partial(warn_user, category=UserWarning)
        return distance_writer(result, delimiter, warn)
    return table_writer(table_of_pairs(result, round_to=None, split_labels=True), delimiter)


@public("save")
def save(data: Any, path: str | os.PathLike[str], *, compact: bool = False) -> None:
    """Write a trace or a result as netCDF, whole or not at all.

    A direct trace is written with its ``p`` and ``alpha`` if ``p`` takes up to 2 GB. A larger one
    is written without them, and `load` computes the same draws again.

    Parameters
    ----------
    data : InferenceData, DataTree, Dataset or DataArray
        A trace, one of its groups or variables, or a result.
    path : path
        The file, which is replaced if it exists, and keeps its permissions. For all pairs from
        `distance`, a name that ends in ``.csv`` or ``.tsv`` gets the square matrix of means, as
        scikit-bio and R read it. Any other result of `distance` or `contrast` gets the table of
        `summary` under such a name, with split labels and every digit. A further ``.gz``, ``.bz2``
        or ``.xz`` compresses the file.
    compact : bool
        Leave out ``p`` and ``alpha`` of a direct trace whatever their size. `load` gives the same
        draws back, but other programs will not find them. Anything else is written whole.

    Warns
    -----
    UserWarning
        If ``p`` is left out unasked, since other programs will not find it; or if a matrix of
        distances has labels that scikit-bio or R would not read back as they are.

    See Also
    --------
    mcbhatta.load : Reads the file.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> result, trace = mb.fit([[9, 3, 0], [7, 4, 1]], method="direct", random_seed=1)
    >>> mb.save(trace, "trace.nc")
    >>> mb.load("trace.nc").posterior["p"].shape
    (4, 1000, 2, 3)
    """
    groups = _groups_to_save(data)
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, got {type(path).__name__}.")
    file = output_path(path)
    suffix = inner_suffix(file)
    if suffix in (".csv", ".tsv") and _fits_in_text(data):
        check_outputs([file], [])
        write_together({file: _pairs_writer(data, delimiter_for(file))})
        return
    if suffix in _OTHER_FORMATS or file.suffix.lower() in _ARCHIVES:
        raise InputError(
            f"mb.save writes netCDF, not {suffix or file.suffix}. End the name in .nc."
        )
    check_outputs([file], _files_still_read(groups))
    write_together({file: netcdf_writer(data, warn_of_small_file, smallest=compact)})
