"""The flags of the commands that take saved draws, and the opening of those draws.

`open_draws` acts on the flags that say how to load, relabel and average the files. It turns the
others into the keywords that `mb.estimate` and its relatives take.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import click
import numpy as np
import xarray as xr

import mcbhatta as mb
from mcbhatta._errors import InputError, require
from mcbhatta.adapter.labels.labels import brief_labels
from mcbhatta.adapter.read.average import shared_group
from mcbhatta.adapter.read.trace import coords_of, dims_of, find_variable, groups_of
from mcbhatta.cli.flags import (
    PATH,
    TABLE_KEYWORDS,
    name_value_pairs,
    split_names,
    table_options,
    with_options,
)
from mcbhatta.cli.reporting import note
from mcbhatta.io.draws.load import check_given_once
from mcbhatta.io.table_files import rejoin_indices

# How long to wait for a Dask scheduler. This trades patience with a busy cluster against the time
# that a mistyped address costs.
_CONNECT_SECONDS = 10

# The library takes these flags just as click gives them.
_UNCHANGED_KEYWORDS = ("var_name", "dim", "binary", "normalize", "group", "weights", "log_weights")

trace_options = with_options(
    click.argument("paths", metavar="TRACE...", nargs=-1, required=True, type=PATH),
    click.option("--var", "var_name", help="The variable, if there are several."),
    click.option("--dim", help="The category dim, if not the last that sums to one."),
    click.option("--binary", is_flag=True, help="Each entry is a probability of its own."),
    click.option("--normalize", is_flag=True, help="Divide each draw by its sum."),
    click.option("--group", default="posterior", show_default=True, help="The group of the trace."),
    click.option(
        "--select",
        multiple=True,
        metavar="DIM=LABEL",
        help="Keep these labels only; may be repeated.",
    ),
    click.option("--labels", metavar="COORDS", help="Coords to show beside the dims in each row."),
    click.option("--weights", metavar="NAME", help="The variable that holds importance weights."),
    click.option("--log-weights", metavar="NAME", help="The same, as logarithms."),
    click.option(
        "--average",
        metavar="W1,W2,...|equal",
        help="Each file is a model, and not a chain: average them with these weights.",
    ),
    click.option(
        "--burn-in",
        type=float,
        metavar="ROWS",
        help="Drop each chain's first rows: a number, or a fraction.",
    ),
    click.option(
        "--walkers", type=click.IntRange(1), help="This many chains take turns in the rows."
    ),
    click.option("--columns", metavar="COLUMNS", help="A table's columns that make up the vector."),
    click.option(
        "--sample-dims",
        metavar="DIMS",
        help="The dims, or an array's axes, that run over draws, the chain first: 0, or 1,0.",
    ),
    click.option("--relabel", metavar="DIMS", help="First undo label switching along these dims."),
    click.option(
        "--relabel-by", metavar="NAMES", help="The variables to match on.  [default: all]"
    ),
    click.option(
        "--complement",
        metavar="NAMES",
        help="Weights that turn into 1 - weight when two components swap.",
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Compute on this Dask cluster."),
    table_options,
)


@contextmanager
def open_draws(
    paths: tuple[Path, ...], flags: Mapping[str, Any]
) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Yield the draws in the files, and the keywords that tell the library how to read them.

    `flags` holds the values of `trace_options`. Work within the context runs on the Dask cluster
    of --scheduler, if one was named.
    """
    keywords = {name: flags[name] for name in _UNCHANGED_KEYWORDS}
    keywords["sample_dims"] = _parse_sample_dims(flags["sample_dims"])
    keywords["labels"] = split_names(flags["labels"])

    if flags["average"] is None:
        model_weights = None
        loaded = [_load(paths, flags)]
    else:
        model_weights = _model_weights(flags["average"], paths)
        loaded = [_load((path,), flags) for path in paths]

    with _dask_client(flags["scheduler"]):
        traces = [_relabelled(trace, flags, keywords) for trace in loaded]
        if model_weights is None:
            (data,) = traces
        else:
            data = mb.average(dict(zip(model_weights, traces, strict=True)), model_weights)
        if flags["relabel"] and not all(isinstance(trace, xr.DataTree) for trace in loaded):
            # Relabelling names the axes of a bare array, so their numbers no longer apply.
            keywords["sample_dims"] = None
        keywords["coords"] = _selected_coords(data, flags["group"], flags["select"])
        yield data, keywords


def _parse_sample_dims(text: str | None) -> list[int | str] | None:
    """Return the names or the numbers in --sample-dims, which may be typed as a tuple."""
    parts = split_names(text)
    if parts is None:
        return None
    dims = [part.strip("() ") for part in parts]
    return [int(dim) if dim.isdecimal() else dim for dim in dims]


def _model_weights(text: str, paths: tuple[Path, ...]) -> dict[str, float]:
    """Return the weights in --average, by the name of each file's model.

    A model is named by its file's stem, or by the whole path if two stems are the same.
    """
    check_given_once(paths, "model")
    names = [path.stem for path in paths]
    if len(set(names)) < len(names):
        names = [str(path) for path in paths]
    if text == "equal":
        return dict.fromkeys(names, 1.0)
    try:
        weights = [float(part) for part in text.split(",")]
        return dict(zip(names, weights, strict=True))
    except ValueError:
        raise InputError(
            f"--average takes a number for each of the {len(paths)} file(s), as in --average "
            "0.7,0.3, or the word equal."
        ) from None


def _load(paths: tuple[Path, ...], flags: Mapping[str, Any]) -> Any:
    """Return the draws of one model, whose chains are in these files."""
    burn_in = flags["burn_in"]
    # click gives a float, but `mb.load` takes a number of rows as an int.
    if burn_in and burn_in.is_integer():
        burn_in = int(burn_in)

    columns = split_names(flags["columns"])
    if columns:
        # A comma inside an index, as in p[1,2], separates nothing.
        columns = rejoin_indices(columns)

    if flags["scheduler"]:
        # Workers have their own working directory.
        paths = tuple(path.absolute() for path in paths)

    table_keywords = {name: flags[name] for name in TABLE_KEYWORDS}
    return mb.load(
        list(paths), burn_in=burn_in, columns=columns, walkers=flags["walkers"], **table_keywords
    )


def _dask_client(address: str | None) -> Any:
    """Return a context in which Dask computes on the cluster at `address`, if there is one."""
    if address is None:
        return nullcontext()
    distributed = require("distributed", "dask", "--scheduler")
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check the address."
        ) from None


def _relabelled(trace: Any, flags: Mapping[str, Any], keywords: Mapping[str, Any]) -> Any:
    """Return the trace with its label switching undone, if --relabel asks for that."""
    dims = split_names(flags["relabel"])
    by = split_names(flags["relabel_by"])
    complement = split_names(flags["complement"])
    if dims is None:
        if by or complement:
            raise InputError("--relabel-by and --complement go with --relabel. Name its dims.")
        return trace

    relabelled = mb.relabel(
        trace,
        dims,
        by=by,
        complement=complement,
        sample_dims=keywords["sample_dims"],
        weights=keywords["weights"],
        log_weights=keywords["log_weights"],
    )
    # A trace keeps the permutations in a group of their own, and a Dataset among its variables.
    groups = groups_of(relabelled) or {}
    attrs = groups.get("relabelling", relabelled)["relabel_permutation"].attrs
    note(f"Relabelled by {attrs['relabel_by']}, in the order of {attrs['relabel_order']}.")
    return relabelled


def _selected_coords(data: Any, group: str, select: tuple[str, ...]) -> dict[str, list[Any]]:
    """Return the labels that --select names, by dim, as the library's ``coords``."""
    coords: dict[str, list[Any]] = {}
    for dim, text in name_value_pairs(select, "--select"):
        labels = _labels_along(shared_group(data, group), dim)
        coords.setdefault(dim, []).append(_match_label(text, labels))
    return coords


def _labels_along(group: Any, dim: str) -> np.ndarray:
    """Return the labels of a dim or a coord, from the first variable of a group that has it."""
    for name in group.variables:
        if dim in dims_of(group, name) or dim in coords_of(group, name):
            return find_variable(group, name)[dim].values
    return np.empty(0)


def _match_label(text: str, labels: np.ndarray) -> Any:
    """Return the label, of whatever type, that was typed in full or as our tables show it.

    Text that matches none is passed on, for the library to find or to refuse.
    """
    label_of_text = {str(label): label for label in labels}
    label_of_text.update(zip(brief_labels(labels), labels, strict=True))
    if text in label_of_text:
        return label_of_text[text]
    return int(text) if text.isdecimal() else text
