"""`load`, which reads files of posterior draws.

Each file is either a store, which holds a trace or arrays as they are, or a table, whose columns
must be given their meaning. Its draws are then cut as the user asks, and several files are joined
as chains. Since the reading of a table is a guess, it is shown to the user.
"""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._checks import whole_number
from mcbhatta._errors import InputError
from mcbhatta._log import show_reading
from mcbhatta._public import public
from mcbhatta.adapter.labels.labels import SAMPLE_DIMS, entry_names
from mcbhatta.adapter.read.frames.assembly import ROLE, frame_columns, table_trace
from mcbhatta.adapter.read.frames.roles import Columns
from mcbhatta.adapter.read.frames.rows import TRIMMED_WORDS
from mcbhatta.adapter.read.trace import as_tree, is_average
from mcbhatta.io.draws.chains import (
    FINISHED,
    check_burn_in,
    joined_as_chains,
    parted_into_walkers,
    without_burn_in,
    without_padding,
)
from mcbhatta.io.draws.stores import SIGNATURE_BYTES, STORE, USE_A_STORE, read_store
from mcbhatta.io.draws.tables import (
    DRAWS,
    draws_frame,
    is_cmdstan,
    read_cmdstan,
    table_columns,
    text_columns,
)
from mcbhatta.io.objects import read_object
from mcbhatta.io.outline import LARGEST, first_and_last, quoted
from mcbhatta.io.packed import MAX_TEXT_BYTES, checked_size, read_bytes
from mcbhatta.io.table_files import OLD_EXCEL_START, read_table
from mcbhatta.io.text import ZIP_START, existing_path, read_text, refuse_foreign

# The words by which ``read_as`` tells that a file was a table.
_TABLE_WORDS = "a table of"

# The entries of at most this many variables are shown. Each takes a line or two of the reading.
_MOST_OUTLINED = 3

PathLike = str | os.PathLike[str]


class _TableOptions(NamedTuple):
    """What the user says about how to read a table."""

    chosen: list[str]
    """The columns that make up the vector, or none if they are to be found."""
    encoding: str | None
    decimal: str | None
    sheet: str | None


# Reading a table


def _trace_of_columns(
    path: Path,
    columns: Columns,
    notes: list[str],
    chosen: Sequence[str],
    cmdstan_attrs: dict[str, str] | None = None,
) -> xr.DataTree:
    """Return a file's columns as a trace, whose ``read_as`` ends with the `notes`."""
    table = table_trace(str(path), columns, chosen, written_by_stan=cmdstan_attrs is not None)
    if cmdstan_attrs is not None:
        table.groups["posterior"].attrs |= cmdstan_attrs
    trace = as_tree(table.groups)
    trace.attrs["read_as"] = "; ".join([f"{_TABLE_WORDS} {table.read_as}", *notes])
    if cmdstan_attrs is not None:
        trace.attrs[FINISHED] = 1
    return trace


def _read_text_file(path: Path, options: _TableOptions) -> xr.DataTree:
    """Return the trace in a file of text, from CmdStan or any other tool."""
    refuse_foreign(path)
    text, notes = read_text(path, options.encoding)
    if is_cmdstan(text):
        columns, cmdstan_attrs = read_cmdstan(path, text, options.decimal)
    else:
        columns, notes = text_columns(path, text, notes, options.encoding, options.decimal)
        cmdstan_attrs = None
    return _trace_of_columns(path, columns, notes, options.chosen, cmdstan_attrs)


def _read_table_file(path: Path, options: _TableOptions) -> xr.DataTree:
    """Return the trace in a table: an object of R, JSON or Parquet, a workbook, or text."""
    stored_object = read_object(path, options.sheet, options.encoding, DRAWS)
    if stored_object is not None:
        frame, origin = stored_object
        has_unnamed_index = frame.index.names == [None]
        columns = frame_columns(str(path), frame.reset_index(drop=has_unnamed_index))
        return _trace_of_columns(path, columns, [f"from {origin}"], options.chosen)

    checked_size(path, MAX_TEXT_BYTES, USE_A_STORE)
    is_workbook = read_bytes(path, SIGNATURE_BYTES).startswith((ZIP_START, OLD_EXCEL_START))
    if is_workbook or options.sheet is not None:
        table = read_table(path, sheet=options.sheet)
        columns = table_columns(table, options.decimal)
        return _trace_of_columns(path, columns, table.notes, options.chosen)
    return _read_text_file(path, options)


def _seems_to_lead_with_chains(array: np.ndarray) -> bool:
    """Return whether an array looks like ``(chain, draw, ...)``, with fewer chains than draws."""
    return array.ndim > 2 and array.shape[0] < array.shape[1]


def _one_chain_of_arrays(
    path: Path, arrays: dict[str, np.ndarray], chosen: Sequence[str]
) -> xr.DataTree:
    """Return the arrays of an ``.npz`` file, each ``(draw, ...)``, as a trace of one chain."""
    frame = draws_frame(arrays)
    if frame is None or any(_seems_to_lead_with_chains(array) for array in arrays.values()):
        raise InputError(f"{path} is not one chain, with the draws first. Load it alone.")
    return _trace_of_columns(path, frame_columns(str(path), frame), ["from NumPy arrays"], chosen)


def _read_file(
    path: Path, options: _TableOptions, *, will_join: bool, cuts: tuple[Any, ...]
) -> Any:
    """Return the draws in a file of any format, as a trace, an array or a dict of arrays.

    `will_join` says that there are other files. `cuts` are the user's burn-in and walkers, which
    an average of models does not allow.
    """
    stored = read_store(path)
    if stored is None:
        return _read_table_file(path, options)
    if isinstance(stored, dict) and will_join:
        return _one_chain_of_arrays(path, stored, options.chosen)
    if is_average(stored) and (any(cuts) or will_join):
        raise InputError(
            f"{path} is an average of models, so load it alone and as it is. To drop draws, "
            "select with coords= (--select), or cut each model before averaging."
        )
    if options.chosen:
        raise InputError(f"{path} is not a table, so it has no columns. Name a variable instead.")
    if isinstance(stored, xr.DataTree):
        return without_padding(path, stored)
    return stored


# Showing how it was read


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
    listed = ", ".join(_entry_with_mean(*entries[i]) for i in largest)
    return f"The largest means are {listed}."


def _could_be_vectors(means: xr.DataArray) -> bool:
    """Return whether a variable has several entries, and no mean outside [0, 1]."""
    return means.size > 1 and not ((means < 0) | (means > 1)).any()


def _outline(posterior: xr.Dataset) -> list[str]:
    """Return lines that show what a table's columns became, so that a stray one is seen."""
    names = [name for name, array in posterior.items() if ROLE not in array.attrs]
    if not names:
        return []
    all_means = posterior[names].mean(SAMPLE_DIMS).real
    means_of_variables = [all_means[name] for name in names]
    means_of_vectors = [means for means in means_of_variables if _could_be_vectors(means)]
    lines = [_entries_line(means) for means in means_of_vectors[:_MOST_OUTLINED]]
    return [*lines, _largest_line(means_of_variables)]


def _log_reading(paths: list[Path], trace: Any, chosen: Sequence[str]) -> None:
    """Log how the files were read. A saved trace holds no guess, unless its chains were cut."""
    reading = getattr(trace, "attrs", {}).get("read_as", STORE)
    guesses = []
    if _TABLE_WORDS in reading and not chosen:
        guesses += _outline(trace["posterior"].to_dataset())
        guesses.append("To name the columns of the vector yourself, pass columns= (--columns).")
    if TRIMMED_WORDS in reading:
        guesses.append("To keep the longer chains whole, leave the shortest out.")
    if guesses or not reading.startswith(STORE):
        source = f"{paths[0]} and the rest" if len(paths) > 1 else paths[0]
        show_reading(source, reading, guesses)


# The public function


def check_given_once(paths: Sequence[Path], kind: str) -> None:
    """Refuse paths of which two lead to one file. `kind` says what each file holds."""
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError(
            f"A file is given twice, which would understate the error. Pass each {kind} once."
        )


def _checked_paths(path_or_paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """Return the user's files, of which there is at least one, and each exists and comes once."""
    if isinstance(path_or_paths, str | os.PathLike) or not isinstance(path_or_paths, Iterable):
        path_or_paths = [path_or_paths]
    paths = [existing_path(path) for path in path_or_paths]
    if not paths:
        raise InputError("No files were given. Check the pattern that should have matched them.")
    check_given_once(paths, "chain")
    return paths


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
    paths = _checked_paths(path_or_paths)
    if burn_in is not None:
        check_burn_in(burn_in)
    chosen = [columns] if isinstance(columns, str) else list(columns or ())
    options = _TableOptions(chosen=chosen, encoding=encoding, decimal=decimal, sheet=sheet)
    will_join = len(paths) > 1

    traces = []
    for path in paths:
        trace = _read_file(path, options, will_join=will_join, cuts=(burn_in, walkers))
        if walkers is not None:
            trace = parted_into_walkers(path, trace, whole_number(walkers, "walkers"))
        if burn_in:
            trace = without_burn_in(path, trace, burn_in)
        traces.append(trace)

    trace = joined_as_chains(paths, traces) if will_join else traces[0]
    _log_reading(paths, trace, chosen)
    return trace
