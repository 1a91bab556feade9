"""What the commands that take saved draws share: their flags, and opening the files."""

from collections.abc import Iterator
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
from mcbhatta.cli.output import (
    PATH,
    column_names,
    note,
    table_options,
    with_options,
)
from mcbhatta.io.draws.load import check_given_once
from mcbhatta.io.table_files import rejoin_indices

_CONNECT_SECONDS = 10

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


def name_value_pairs(items: tuple[str, ...], flag: str) -> Iterator[tuple[str, str]]:
    for item in items:
        name, equals, value = item.partition("=")
        if not equals:
            raise InputError(f"{flag} takes NAME=VALUE, not {item!r}.")
        yield name, value


def _coords(data: Any, group: str, select: tuple[str, ...]) -> dict[str, list[Any]]:
    """Match what was typed with labels of any type."""
    coords: dict[str, list[Any]] = {}
    for dim, text in name_value_pairs(select, "--select"):
        source = shared_group(data, group)
        known = [n for n in source.variables if dim in (*dims_of(source, n), *coords_of(source, n))]
        values = find_variable(source, known[0])[dim].values if known else np.empty(0)
        texts = [*map(str, values), *brief_labels(values)]
        labels = dict(zip(texts, [*values, *values], strict=True))
        coords.setdefault(dim, []).append(labels.get(text, int(text) if text.isdecimal() else text))
    return coords


def _headings(text: str | None) -> list[str] | None:
    """A comma inside an index, as in p[1,2], separates nothing."""
    names = column_names(text)
    return names and rejoin_indices(names)


def _relabelled(data: Any, relabelling: list[Any], options: dict[str, Any]) -> Any:
    dims, by, complement = relabelling
    if dims is None:
        if by or complement:
            raise InputError("--relabel-by and --complement go with --relabel. Name its dims.")
        return data
    shared = {key: options[key] for key in ("sample_dims", "weights", "log_weights")}
    moved = mb.relabel(data, dims, by=by, complement=complement, **shared)
    record = (groups_of(moved) or {}).get("relabelling", moved)["relabel_permutation"].attrs
    note(f"Relabelled by {record['relabel_by']}, in the order of {record['relabel_order']}.")
    return moved


def _model_weights(text: str | None, paths: tuple[Path, ...]) -> dict[str, float]:
    """By the files' names; none if the files are chains."""
    if text is None:
        return {}
    names = [path.stem for path in paths]
    names = names if len(set(names)) == len(names) else list(map(str, paths))
    check_given_once(paths, "model")
    try:
        weights = [1.0] * len(paths) if text == "equal" else map(float, text.split(","))
        return dict(zip(names, weights, strict=True))
    except ValueError:
        raise InputError(
            f"--average takes a number for each of the {len(paths)} file(s), as in --average "
            "0.7,0.3, or the word equal."
        ) from None


@contextmanager
def opened(paths: tuple[Path, ...], options: dict[str, Any]) -> Iterator[Any]:
    """The draws, under the scheduler asked for. Leaves the keywords of `estimate` in `options`."""
    address = options.pop("scheduler")
    burn_in, dims = options.pop("burn_in"), column_names(options["sample_dims"])
    if dims is not None:
        dims = [dim.strip("() ") for dim in dims]
        options["sample_dims"] = [int(dim) if dim.isdecimal() else dim for dim in dims]
    reading = {key: options.pop(key) for key in ("walkers", "sheet", "encoding", "decimal")}
    reading["burn_in"] = int(burn_in) if burn_in and burn_in.is_integer() else burn_in
    reading["columns"] = _headings(options.pop("columns"))
    weights = _model_weights(options.pop("average"), paths)
    files = dict(zip(weights, zip(paths), strict=True)) if weights else {"": paths}
    # Workers have their own working directory.
    traces = {
        name: mb.load([path.absolute() if address else path for path in its], **reading)
        for name, its in files.items()
    }
    options["labels"], select = column_names(options["labels"]), options.pop("select")
    relabelling = [
        column_names(options.pop(key)) for key in ("relabel", "relabel_by", "complement")
    ]
    with _client(address):
        moved = {name: _relabelled(it, relabelling, options) for name, it in traces.items()}
        data = mb.average(moved, weights) if weights else moved[""]
        if relabelling[0] and not all(isinstance(it, xr.DataTree) for it in traces.values()):
            # Bare arrays come back with their axes named.
            options["sample_dims"] = None
        options["coords"] = _coords(data, options["group"], select)
        yield data


def _client(address: str | None) -> Any:
    if address is None:
        return nullcontext()
    distributed = require("distributed", "dask", "--scheduler")
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check the address."
        ) from None
