"""`load`."""

import os
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._checks import whole_number
from mcbhatta._errors import InputError
from mcbhatta._log import show_reading
from mcbhatta._public import public
from mcbhatta.adapter.labels.labels import entry_names
from mcbhatta.adapter.read.frames.assembly import CUT, ROLE, frame_columns, table_trace
from mcbhatta.adapter.read.frames.roles import Columns
from mcbhatta.adapter.read.trace import as_tree, is_average
from mcbhatta.io.draws.chains import (
    FINISHED,
    as_chains,
    check_burn_in,
    untangled,
    without_burn_in,
    without_padding,
)
from mcbhatta.io.draws.cmdstan import is_cmdstan, read_cmdstan
from mcbhatta.io.draws.nested import DRAWS, draws_frame
from mcbhatta.io.draws.stores import STORE, read_hdf5, read_store
from mcbhatta.io.draws.text_files import table_columns, text_columns
from mcbhatta.io.foreign import refuse_foreign
from mcbhatta.io.objects import read_object
from mcbhatta.io.outline import LARGEST, first_and_last, quoted
from mcbhatta.io.packed import (
    MAX_TEXT_BYTES,
    MAX_UNPACKED_BYTES,
    check_size,
    checked_size,
    inner_suffix,
    is_packed,
    on_disk,
    read_by_library,
    read_bytes,
)
from mcbhatta.io.table_files import read_table
from mcbhatta.io.text import existing_path, read_text

_USE_A_STORE = "Save the draws as netCDF or Zarr, which have no limit."
TABLE = "a table of"
# Each takes a line or two of the printed reading.
_MOST_OUTLINED = 3

PathLike = str | os.PathLike[str]


def _read_numpy(path: Path) -> Any:
    remedy = "Pickled objects are never loaded, so save plain arrays. Or it may be cut off."
    with read_by_library(path, "NumPy file", remedy):
        if not zipfile.is_zipfile(path):
            return np.load(path, mmap_mode="r", allow_pickle=False)
        with np.load(path, allow_pickle=False) as archive:
            size = sum(item.file_size for item in archive.zip.infolist())
            check_size(path, size, MAX_UNPACKED_BYTES, _USE_A_STORE)
            return dict(archive)


def _folder_remedy(path: Path) -> str:
    for pattern in "*.nc", "*.csv", "*.npz", "*/*.nc", "*/*.csv", "*/*.npz":
        if any(path.glob(pattern)):
            files = f"Path({str(path)!r}).glob({pattern!r})"
            return f"If its files are the chains of one run, pass them: mb.load(sorted({files}))"
    return "Pass the files in it."


def _read_store(path: Path) -> Any:
    """A trace, or arrays, that needs no reading of columns; None for a table."""
    if path.is_dir():
        if not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
            raise InputError(f"{path} is a folder, but not a Zarr store. {_folder_remedy(path)}")
        return read_store(path, "zarr")
    start = read_bytes(path, 8)
    if is_packed(path) and (
        start.startswith((b"\x89HDF", b"CDF", b"\x93NUMPY")) or inner_suffix(path) == ".npz"
    ):
        # In memory, since the unpacked copy does not last.
        with on_disk(path) as file:
            found = _read_store(file)
            if isinstance(found, xr.DataTree):
                return found.load()
            return np.array(found) if isinstance(found, np.ndarray) else found
    if start.startswith(b"\x89HDF"):
        return read_hdf5(path)
    if start.startswith((b"CDF\x01", b"CDF\x02")):
        return read_store(path, "scipy")
    if start.startswith(b"\x93NUMPY") or path.suffix.lower() in (".npy", ".npz"):
        return _read_numpy(path)
    if start.startswith(b"\x80"):
        raise InputError(
            f"{path} is a pickle, which is never loaded. Save the trace with .to_netcdf()."
        )
    if path.suffix.lower() in (".nc", ".netcdf", ".parquet") and not start.startswith(b"PAR1"):
        raise InputError(
            f"{path} is not the {path.suffix} file that its name says. It may be empty or "
            "damaged; save it again."
        )
    return None


def _read_table(
    path: Path, chosen: Sequence[str], encoding: str | None, decimal: str | None, sheet: str | None
) -> xr.DataTree:
    start, stan = read_bytes(path, 8), dict[str, str]()
    if found := read_object(path, sheet, encoding, DRAWS):
        frame = found[0].reset_index(drop=found[0].index.names == [None])
        columns, notes = frame_columns(str(path), frame), [f"from {found[1]}"]
    else:
        checked_size(path, MAX_TEXT_BYTES, _USE_A_STORE)
        if sheet is not None or start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            table = read_table(path, sheet=sheet)
            columns, notes = table_columns(table, decimal), table.notes
        else:
            refuse_foreign(path)
            text, notes = read_text(path, encoding)
            if is_cmdstan(text):
                columns, stan = read_cmdstan(path, text, decimal)
            else:
                columns, notes = text_columns(path, text, notes, encoding, decimal)
    return _as_trace(path, columns, notes, chosen, stan)


def _one_chain(path: Path, arrays: dict[str, np.ndarray]) -> Columns:
    frame = draws_frame(arrays)
    if frame is None or any(it.ndim > 2 and len(it) < it.shape[1] for it in arrays.values()):
        raise InputError(f"{path} is not one chain, with the draws first. Load it alone.")
    return frame_columns(str(path), frame)


def _as_trace(
    path: Path, columns: Columns, notes: list[str], chosen: Sequence[str], stan: dict[str, str]
) -> xr.DataTree:
    groups, reading, *_ = table_trace(str(path), columns, chosen, only_stan=bool(stan))
    groups["posterior"].attrs |= stan
    trace = as_tree(groups)
    trace.attrs["read_as"] = "; ".join([f"{TABLE} {reading}", *notes])
    trace.attrs |= {FINISHED: 1} if stan else {}
    return trace


def _entry_with_mean(means: xr.DataArray, position: int) -> str:
    """Return the name and the mean of a variable's entry at a flat position."""
    (name,) = entry_names(str(means.name), means, [position])
    return f"{quoted(name)} {means.values.flat[position]:.3g}"


def _entries_line(means: xr.DataArray) -> str:
    """Return the sentence that lists a variable's first and last entries, with their means."""
    entries = first_and_last(means.size, lambda position: _entry_with_mean(means, position))
    return f"{quoted(means.name)} has {means.size:,} entries: {entries}."


def _largest_line(means_of_variables: list[xr.DataArray]) -> str:
    """Return the sentence that lists the entries with the largest means, over all variables."""
    entries = [(means, position) for means in means_of_variables for position in range(means.size)]
    values = np.concatenate([means.values.ravel() for means in means_of_variables])
    largest = np.argsort(-values, kind="stable")[:LARGEST]
    return f"The largest means are {', '.join(_entry_with_mean(*entries[i]) for i in largest)}."


def _outline(posterior: xr.Dataset) -> list[str]:
    """Return lines that show what a table's columns became, so that a stray one is seen."""
    names = [name for name, array in posterior.items() if ROLE not in array.attrs]
    if not names:
        return []
    all_means = posterior[names].mean(("chain", "draw")).real
    means_of_variables = [all_means[name] for name in names]
    probabilities = [
        means
        for means in means_of_variables
        if means.size > 1 and not ((means < 0) | (means > 1)).any()
    ]
    lines = [_entries_line(means) for means in probabilities[:_MOST_OUTLINED]]
    return [*lines, _largest_line(means_of_variables)]


def _show(paths: list[Path], trace: Any, named: bool) -> None:
    """Log the reading. A saved trace holds no guess, but draws may have been cut from it."""
    reading = getattr(trace, "attrs", {}).get("read_as", STORE)
    guesses = []
    if TABLE in reading and not named:
        guesses += _outline(trace["posterior"].to_dataset())
        guesses.append("To name the columns of the vector yourself, pass columns= (--columns).")
    if CUT in reading:
        guesses.append("To keep the longer chains whole, leave the shortest out.")
    if guesses or not reading.startswith(STORE):
        source = f"{paths[0]} and the rest" if len(paths) > 1 else paths[0]
        show_reading(source, reading, guesses)


def check_given_once(paths: Sequence[Path], kind: str) -> None:
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError(
            f"A file is given twice, which would understate the error. Pass each {kind} once."
        )


@public("load")
def load(
    path_or_paths: PathLike | Iterable[PathLike],
    *,
    burn_in: float | None = None,
    columns: str | Sequence[str] | None = None,
    walkers: int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Any:
    """Read posterior draws, in a form that `estimate` takes.

    The format is told from the content: netCDF or Zarr from either ArviZ generation, CmdStan CSV,
    a table of draws (CSV, TSV, xlsx, Parquet, JSON, ``.rds`` or ``.RData``), emcee's HDF5, ``.npy``
    or ``.npz``; also compressed. Several files are joined as chains, cut to the shortest. With Dask
    installed, large variables of netCDF and Zarr traces stay on disk. Without `columns`, the
    reading of a table is shown through the logger ``mcbhatta``.

    Parameters
    ----------
    path_or_paths : path or list of paths
        A file or a Zarr folder, or one for each chain.
    burn_in : int or float, optional
        Drop this many of each chain's first rows or, if it is below one, this share of them.
    columns : str or list of str, optional
        The columns of a table that make up the vector, which is then named ``p``.
    walkers : int, optional
        The rows are those of this many chains that take turns, as emcee flattens its walkers.

    Returns
    -------
    xarray.DataTree
        Its ``attrs["read_as"]`` says how the file was read. ``.npy`` gives an array instead, and
        ``.npz`` a dict of arrays.

    See Also
    --------
    mcbhatta.estimate : The optimal point, with its MC error.
    mcbhatta.read_counts : Reads counts, not draws.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> from pathlib import Path
    >>> _ = Path("draws.csv").write_text("p[1],p[2]\\n0.2,0.8\\n0.3,0.7\\n0.1,0.9\\n")
    >>> mb.load("draws.csv").posterior["p"].shape
    (1, 3, 2)
    """
    if isinstance(path_or_paths, str | os.PathLike) or not isinstance(path_or_paths, Iterable):
        path_or_paths = [path_or_paths]
    paths = [existing_path(path) for path in path_or_paths]
    if not paths:
        raise InputError("No files were given. Check the pattern that should have matched them.")
    check_given_once(paths, "chain")
    if burn_in is not None:
        check_burn_in(burn_in)
    chosen = [columns] if isinstance(columns, str) else list(columns or ())
    traces = []
    for path in paths:
        trace = _read_store(path)
        if trace is None:
            trace = _read_table(path, chosen, encoding, decimal, sheet)
        elif isinstance(trace, dict) and len(paths) > 1:
            trace = _as_trace(path, _one_chain(path, trace), ["from NumPy arrays"], chosen, {})
        elif is_average(trace) and (burn_in or walkers or len(paths) > 1):
            raise InputError(
                f"{path} is an average of models, so load it alone and as it is. To drop draws, "
                "select with coords= (--select), or cut each model before averaging."
            )
        elif chosen:
            raise InputError(
                f"{path} is not a table, so it has no columns. Name a variable instead."
            )
        elif isinstance(trace, xr.DataTree):
            trace = without_padding(path, trace)
        if walkers is not None:
            trace = untangled(path, trace, whole_number(walkers, "walkers"))
        traces.append(without_burn_in(path, trace, burn_in) if burn_in else trace)
    trace = traces[0] if len(paths) == 1 else as_chains(paths, traces)
    _show(paths, trace, bool(chosen))
    return trace
