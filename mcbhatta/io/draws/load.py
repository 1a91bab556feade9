"""`load`."""

import os
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._checks import whole_number
from mcbhatta._errors import InputError, require
from mcbhatta._public import public
from mcbhatta.adapter.read.frames.assembly import frame_columns, table_trace
from mcbhatta.adapter.read.frames.roles import Columns
from mcbhatta.adapter.read.trace import as_tree, is_average
from mcbhatta.io.draws.chains import FINISHED, as_chains, check_burn_in, untangled, without_burn_in
from mcbhatta.io.draws.cmdstan import is_cmdstan, read_cmdstan
from mcbhatta.io.draws.stores import read_hdf5, read_store
from mcbhatta.io.draws.text_files import table_columns, text_columns
from mcbhatta.io.foreign import refuse_foreign
from mcbhatta.io.packed import (
    MAX_TEXT_BYTES,
    MAX_UNPACKED_BYTES,
    check_size,
    checked_size,
    inner_suffix,
    is_packed,
    on_disk,
    read_bytes,
)
from mcbhatta.io.r_files import is_r_file, read_r_file
from mcbhatta.io.table import read_table
from mcbhatta.io.text import existing, read_text

_USE_A_STORE = "Save the draws as netCDF or Zarr, which have no limit."

PathLike = str | os.PathLike[str]


def _read_numpy(path: Path) -> Any:
    try:
        if not zipfile.is_zipfile(path):
            return np.load(path, mmap_mode="r", allow_pickle=False)
        with np.load(path, allow_pickle=False) as archive:
            check_size(
                path,
                sum(item.file_size for item in archive.zip.infolist()),
                MAX_UNPACKED_BYTES,
                _USE_A_STORE,
            )
            return dict(archive)
    except InputError:
        raise
    except (ValueError, EOFError, OSError, zipfile.BadZipFile) as error:
        if "pickle" in str(error) or "Python objects" in str(error):
            raise InputError(
                f"{path} holds pickled Python objects, which are never loaded. Save plain numeric "
                "arrays."
            ) from None
        raise InputError(
            f"{path} is not a readable NumPy file ({error}). It may be cut off; save it again."
        ) from None


def _read_parquet(path: Path) -> Columns:
    require("pyarrow", "parquet", "Reading a Parquet file")
    from pyarrow import parquet

    try:
        with on_disk(path) as file:
            layout = parquet.read_metadata(file)
            size = 8 * layout.num_rows * layout.num_columns
            check_size(path, size, MAX_UNPACKED_BYTES, _USE_A_STORE)
            frame = pd.read_parquet(file)
    except InputError:
        raise
    except (ValueError, OSError) as error:
        raise InputError(
            f"{path} is not a readable Parquet file ({error}). It may be cut off; save it again."
        ) from None
    return frame_columns(str(path), frame.reset_index(drop=frame.index.names == [None]))


def _read_store(path: Path) -> Any:
    """A trace, or arrays, that needs no reading of columns; None for a table."""
    if path.is_dir():
        if not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
            raise InputError(f"{path} is a folder, but not a Zarr store. Pass the files in it.")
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
    start, notes, stan = read_bytes(path, 8), list[str](), dict[str, str]()
    if start.startswith(b"PAR1"):
        columns = _read_parquet(path)
    elif is_r_file(path):
        frame, what = read_r_file(path, sheet)
        columns, notes = frame_columns(str(path), frame.reset_index(drop=True)), [what]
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
    groups, reading, *_ = table_trace(str(path), columns, chosen, only_stan=bool(stan))
    groups["posterior"].attrs |= stan
    trace = as_tree(groups)
    trace.attrs["read_as"] = "; ".join([f"a table of {reading}", *notes])
    trace.attrs |= {FINISHED: 1} if stan else {}
    return trace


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
    a table of draws (CSV, TSV, xlsx, Parquet, ``.rds`` or ``.RData``), emcee's HDF5, ``.npy`` or
    ``.npz``; also compressed. Several files are joined as chains, cut to the shortest. With Dask
    installed, large variables of netCDF and Zarr traces stay on disk.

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
    paths = [existing(path) for path in path_or_paths]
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
        elif is_average(trace) and (burn_in or walkers or len(paths) > 1):
            raise InputError(
                f"{path} is an average of models, so load it alone and as it is. To drop draws, "
                "select with coords= (--select), or cut each model before averaging."
            )
        elif chosen:
            raise InputError(
                f"{path} is not a table, so it has no columns. Name a variable instead."
            )
        trace = (
            trace if walkers is None else untangled(path, trace, whole_number(walkers, "walkers"))
        )
        traces.append(without_burn_in(path, trace, burn_in) if burn_in else trace)
    return traces[0] if len(paths) == 1 else as_chains(paths, traces)
