"""`load`."""

import os
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._errors import InputError, listing, require
from mcbhatta.adapter.trace import as_tree, open_group
from mcbhatta.io.cmdstan import is_cmdstan, read_cmdstan
from mcbhatta.io.draw_columns import as_trace, numeric_columns
from mcbhatta.io.stores import read_store
from mcbhatta.io.table import parse_text, read_table
from mcbhatta.io.text import check_size, existing, read_bytes, read_text

MAX_TEXT_BYTES = 500_000_000
MAX_UNPACKED_BYTES = 4_000_000_000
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


def _read_parquet(path: Path) -> xr.DataTree:
    require("pyarrow", "parquet", "Reading a Parquet file")
    from pyarrow import parquet

    try:
        layout = parquet.read_metadata(path)
        check_size(path, 8 * layout.num_rows * layout.num_columns, MAX_UNPACKED_BYTES, _USE_A_STORE)
        frame = pd.read_parquet(path)
    except InputError:
        raise
    except (ValueError, OSError) as error:
        raise InputError(
            f"{path} is not a readable Parquet file ({error}). It may be cut off; save it again."
        ) from None
    frame = frame.reset_index(drop=frame.index.names == [None])
    columns = {}
    for name, column in frame.items():
        if pd.api.types.is_numeric_dtype(column):
            columns[str(name).strip()] = column.to_numpy(float, na_value=np.nan)
        elif "chain" in str(name).lower():
            columns[str(name).strip()] = column.to_numpy(str)
        elif "[" in str(name) or str(name)[-1:].isdigit():
            raise InputError(
                f"{path}: the column {name!r} holds {column.dtype}, not numbers. Convert it."
            )
    return as_trace(path, columns)


def _read_one(path: Path, encoding: str | None, decimal: str | None, sheet: str | None) -> Any:
    if path.is_dir():
        if not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
            raise InputError(f"{path} is a folder, but not a Zarr store. Pass the files in it.")
        return read_store(path, "zarr")
    start = read_bytes(path, 8)
    if start.startswith(b"\x89HDF"):
        return read_store(path, "h5netcdf")
    if start.startswith((b"CDF\x01", b"CDF\x02")):
        return read_store(path, "scipy")
    if start.startswith(b"\x93NUMPY") or path.suffix.lower() in (".npy", ".npz"):
        return _read_numpy(path)
    if start.startswith(b"PAR1"):
        return _read_parquet(path)
    if start.startswith(b"\x80"):
        raise InputError(
            f"{path} is a pickle, which is never loaded. Save the trace with .to_netcdf()."
        )
    if path.suffix.lower() in (".nc", ".netcdf", ".parquet"):
        raise InputError(
            f"{path} is not the {path.suffix} file that its name says. It may be empty or "
            "damaged; save it again."
        )
    check_size(path, path.stat().st_size, MAX_TEXT_BYTES, _USE_A_STORE)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return as_trace(path, numeric_columns(read_table(path, sheet=sheet), decimal))
    text, notes = read_text(path, encoding)
    if is_cmdstan(text):
        return read_cmdstan(path, text, decimal)
    return as_trace(path, numeric_columns(parse_text(path, text, notes), decimal))


def _as_chains(paths: list[Path], traces: list[Any]) -> xr.DataTree:
    for path, trace in zip(paths, traces, strict=True):
        if not isinstance(trace, xr.DataTree) or not {"chain", "draw"} <= set(
            trace.children.get("posterior", trace).dims
        ):
            raise InputError(
                f"{path} has no labelled chains to join with other files. Load it alone."
            )
    posteriors = [trace.children.get("posterior", trace).to_dataset() for trace in traces]
    first = posteriors[0]
    for path, other in zip(paths[1:], posteriors[1:], strict=True):
        if other.sizes["draw"] != first.sizes["draw"]:
            raise InputError(
                f"The chains have unequal lengths: {first.sizes['draw']} draws in {paths[0]}, and "
                f"{other.sizes['draw']} in {path}. Pass chains of one run."
            )
        same_run = all(
            other.attrs.get(key) == first.attrs.get(key) for key in ("model", "inference_method")
        )
        own = [item.drop_dims(["chain", "draw"]).coords for item in (first, other)]
        shapes = [
            {name: array.shape[2:] for name, array in item.items()} for item in (first, other)
        ]
        if not same_run or shapes[0] != shapes[1] or not own[0].equals(own[1]):
            raise InputError(
                f"{paths[0]} ({listing(first)}) and {path} ({listing(other)}) differ in "
                "variables, labels, model or method. Pass chains of one run."
            )

    def joined(parts: list[xr.Dataset]) -> xr.Dataset:
        whole = xr.concat(
            parts,
            "chain",
            data_vars="minimal",
            coords="minimal",
            compat="override",
            join="override",
        )
        return whole.assign_coords(chain=np.arange(whole.sizes["chain"]))

    groups = {"posterior": joined(posteriors)}
    stats = [
        trace["sample_stats"].to_dataset() for trace in traces if "sample_stats" in trace.children
    ]
    if diverging := [group[["diverging"]] for group in stats if "diverging" in group]:
        groups["sample_stats"] = joined(diverging)
    if any(open_group(trace, "posterior").sampling.method == "smc" for trace in traces):
        groups["posterior"].attrs["inference_method"] = "smc"
    return as_tree(groups)


def load(
    path_or_paths: PathLike | Iterable[PathLike],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Any:
    """Read posterior draws, in a form that `estimate` takes.

    The format is told from the content: netCDF or Zarr from either ArviZ generation, CmdStan CSV,
    a table of draws (CSV, TSV, xlsx or Parquet), ``.npy`` or ``.npz``. Several files are joined as
    chains. With Dask installed, large variables of netCDF and Zarr traces stay on disk.

    `encoding`, `decimal` and `sheet` are for tables, as in `read_counts`.

    Returns
    -------
    xarray.DataTree
        Except for ``.npy``, which gives an array, and ``.npz``, a dict of arrays.
    """
    if isinstance(path_or_paths, str | os.PathLike) or not isinstance(path_or_paths, Iterable):
        path_or_paths = [path_or_paths]
    paths = [existing(path) for path in path_or_paths]
    if not paths:
        raise InputError("No files were given. Check the pattern that should have matched them.")
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError(
            "A file is given twice, which would understate the error. Pass each chain once."
        )
    traces = [_read_one(path, encoding, decimal, sheet) for path in paths]
    return traces[0] if len(paths) == 1 else _as_chains(paths, traces)
