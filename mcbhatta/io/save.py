"""`save`, and what a trace looks like in a file."""

import functools
import io
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, warn_user
from mcbhatta._memory import check_memory
from mcbhatta._pickles import old_names
from mcbhatta._public import public
from mcbhatta.adapter.direct.compact import without_computed
from mcbhatta.adapter.direct.recognition import without_recomputable
from mcbhatta.adapter.direct.selection import may_be_on_disk, unread, values_of
from mcbhatta.adapter.direct.writers import warn_of_small_file, within_limit
from mcbhatta.adapter.labels.labels import with_plain_labels
from mcbhatta.adapter.read.trace import groups_of
from mcbhatta.io.delimited import delimiter_for, distance_writer
from mcbhatta.io.packed import inner_suffix
from mcbhatta.io.write import Writer, check_outputs, output_path, write_together

_OTHER_FORMATS = (".zarr", ".csv", ".tsv", ".json", ".npy", ".npz", ".parquet", ".xlsx", ".pkl")
_ARCHIVES = (".zip", ".zst", ".tar", ".tgz", ".7z")

Groups = dict[str, xr.Dataset]

__getattr__ = old_names(__name__)


def _groups(data: Any) -> Groups:
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="p" if data.name is None else data.name)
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


def _plain_attrs(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """netCDF holds text, numbers and lists of them. Anything else becomes JSON."""

    def plain(value: Any) -> Any:
        items = value if isinstance(value, list | tuple) else [value]
        simple = all(isinstance(item, str) for item in items) or all(
            isinstance(item, int | float | np.number | np.ndarray) and not isinstance(item, bool)
            for item in items
        )
        huge = isinstance(value, int) and abs(value) >= 2**63
        return value if simple and not huge else json.dumps(value, default=str)

    return {name: plain(value) for name, value in attrs.items()}


def _storable(group: xr.Dataset) -> xr.Dataset:
    plain = with_plain_labels(group).copy()
    for name, variable in plain.variables.items():
        variable.attrs = _plain_attrs(variable.attrs)
        if unread(group.variables[name]):
            variable.data = values_of(group.variables[name])
    plain.attrs = _plain_attrs(plain.attrs)
    return plain


def netcdf_writer(data: Any, say: Callable[[str], None], smallest: bool = False) -> Writer:
    """`say` is told if a direct trace is written without p, unless the `smallest` file is asked."""

    def write(path: Path) -> None:
        groups = {
            name: without_recomputable(group)
            if smallest
            else within_limit(group, without_computed, say)
            for name, group in _groups(data).items()
        }
        size = sum(group.nbytes for group in groups.values())
        check_memory(size, "Writing this file", "Select some groups or draws first.")
        # Through memory, because HDF5 can crash the process when its own write to a file fails.
        image, stored = io.BytesIO(), {name: _storable(dataset) for name, dataset in groups.items()}
        try:
            xr.DataTree.from_dict(stored).to_netcdf(image, engine="h5netcdf")
        except (TypeError, ValueError) as error:
            raise InputError(
                f"netCDF cannot hold this ({str(error).splitlines()[0][:200]}). Drop or rename it."
            ) from None
        # Not getbuffer: a view left in a traceback crashes Python 3.12 at exit.
        path.write_bytes(image.getvalue())

    return write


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
        scikit-bio and R read it. A further ``.gz``, ``.bz2`` or ``.xz`` compresses the file.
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
    groups = _groups(data)
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, got {type(path).__name__}.")
    file = output_path(path)
    suffix = inner_suffix(file)
    if suffix in (".csv", ".tsv") and isinstance(data, xr.Dataset) and "distance" in data:
        check_outputs([file], [])
        warn = functools.partial(warn_user, category=UserWarning)
        write_together({file: distance_writer(data, delimiter_for(file), warn)})
        return
    if suffix in _OTHER_FORMATS or file.suffix.lower() in _ARCHIVES:
        raise InputError(
            f"mb.save writes netCDF, not {suffix or file.suffix}. End the name in .nc."
        )
    # Variables that were left on disk would change along with their file.
    sources = [
        Path(variable.encoding["source"])
        for group in groups.values()
        for variable in group.variables.values()
        if may_be_on_disk(variable)
    ]
    check_outputs([file], sources)
    write_together({file: netcdf_writer(data, warn_of_small_file, compact)})
