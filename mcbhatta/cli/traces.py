"""``mcbhatta estimate`` and ``mcbhatta compare``."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click
import numpy as np
import xarray as xr

import mcbhatta as mb
from mcbhatta._errors import InputError, require
from mcbhatta.adapter.draws import read_draws
from mcbhatta.adapter.trace import dims_of, find_variable, groups_of, open_group
from mcbhatta.analysis.diagnosis import warn
from mcbhatta.analysis.summary import summarise
from mcbhatta.cli.estimates import SHORT_ROWS, estimate_report, heading, matrix_option
from mcbhatta.cli.output import (
    PATH,
    Report,
    column_names,
    loss_option,
    note,
    reporting,
    table_options,
    with_options,
)
from mcbhatta.cli.render import Column, Text, printable, separated, shortened_table
from mcbhatta.io.draws.stores import STORE

_CONNECT_SECONDS = 10

_trace_options = with_options(
    click.argument("paths", metavar="TRACE...", nargs=-1, required=True, type=PATH),
    click.option("--var", "var_name", help="The variable, if there are several."),
    loss_option,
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
    click.option("--weights", metavar="NAME", help="The variable that holds importance weights."),
    click.option("--log-weights", metavar="NAME", help="The same, as logarithms."),
    click.option(
        "--burn-in",
        type=float,
        metavar="ROWS",
        help="Drop each chain's first rows: a number, or a fraction.",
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


def _pairs(items: tuple[str, ...], flag: str) -> Iterator[tuple[str, str]]:
    for item in items:
        name, equals, value = item.partition("=")
        if not equals:
            raise InputError(f"{flag} takes NAME=VALUE, not {item!r}.")
        yield name, value


def _coords(data: Any, group: str, select: tuple[str, ...]) -> dict[str, list[Any]]:
    """Match what was typed with labels of any type."""
    coords: dict[str, list[Any]] = {}
    for dim, text in _pairs(select, "--select"):
        source = open_group(data, group)
        arrays = [
            find_variable(source, name) for name in source.variables if dim in dims_of(source, name)
        ]
        labels = {str(label): label for label in arrays[0][dim].values} if arrays else {}
        coords.setdefault(dim, []).append(labels.get(text, int(text) if text.isdecimal() else text))
    return coords


def _relabelled(data: Any, options: dict[str, Any]) -> Any:
    """Takes the flags for that out of `options`."""
    dims, by, complement = (
        column_names(options.pop(key)) for key in ("relabel", "relabel_by", "complement")
    )
    if dims is None:
        if by or complement:
            raise InputError("--relabel-by and --complement go with --relabel. Name its dims.")
        return data
    shared = {key: options[key] for key in ("sample_dims", "weights", "log_weights")}
    moved = mb.relabel(data, dims, by=by, complement=complement, **shared)
    if not isinstance(data, xr.DataTree):
        # Bare arrays come back with their axes named.
        options["sample_dims"] = None
    record = (groups_of(moved) or {}).get("relabelling", moved)["relabel_permutation"].attrs
    note(f"Relabelled by {record['relabel_by']}, in the order of {record['relabel_order']}.")
    return moved


@contextmanager
def _opened(paths: tuple[Path, ...], options: dict[str, Any]) -> Iterator[Any]:
    """The draws, under the scheduler asked for. Leaves the keywords of `estimate` in `options`."""
    address = options.pop("scheduler")
    burn_in, dims = options.pop("burn_in"), column_names(options["sample_dims"])
    if dims is not None:
        dims = [dim.strip("() ") for dim in dims]
        options["sample_dims"] = [int(dim) if dim.isdecimal() else dim for dim in dims]
    # Workers have their own working directory.
    data = mb.load(
        [path.absolute() if address else path for path in paths],
        burn_in=int(burn_in) if burn_in and burn_in.is_integer() else burn_in,
        columns=column_names(options.pop("columns")),
        **{key: options.pop(key) for key in ("sheet", "encoding", "decimal")},
    )
    reading = getattr(data, "attrs", {}).get("read_as", STORE)
    if not reading.startswith(STORE):
        note(f"Read {paths[0]}{' and the rest' * (len(paths) > 1)} as {reading}.")
    options["coords"] = _coords(data, options["group"], options.pop("select"))
    if address is None:
        yield _relabelled(data, options)
        return
    distributed = require("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check the address."
        ) from None
    with client:
        yield _relabelled(data, options)


@click.command(short_help="Estimate probabilities from saved draws.")
@_trace_options
@click.option(
    "--ci-prob", default=0.95, show_default=True, help="The mass of the credible interval."
)
@matrix_option
@reporting(inputs=["paths"], outputs=["matrix"])
def estimate(
    paths: tuple[Path, ...], loss: str, ci_prob: float, matrix: Path | None, **options: Any
) -> Report:
    """Estimate probabilities from saved draws: netCDF, Zarr, CmdStan CSV, a table, npy or npz.

    \b
    Examples:
      mcbhatta estimate trace.nc --var p
      mcbhatta estimate output.1.csv output.2.csv --var theta --loss 1-B
      mcbhatta estimate trace.zarr --output result.nc --plot forest.png
    """
    with _opened(paths, options) as data:
        result, problems = summarise(read_draws(data, **options), loss, ci_prob)
    warn(problems)
    return estimate_report(result, matrix)


@click.command(short_help="Is the posterior mean good enough?")
@_trace_options
@click.option(
    "--point",
    "points",
    multiple=True,
    metavar="NAME=P1,P2,...",
    help="Score a point of your own too; may be repeated.",
)
@click.option(
    "--tolerance",
    default=0.01,
    show_default=True,
    help="The relative regret that counts as good enough.",
)
@reporting(inputs=["paths"])
def compare(paths: tuple[Path, ...], points: tuple[str, ...], **options: Any) -> Report:
    """Compare the Bayes estimators with the mean, the median and the geometric mean.

    \b
    Examples:
      mcbhatta compare trace.nc --var p
      mcbhatta compare draws.csv --point mle=0,0.25,0.75 --plot regret.png
    """
    own = {name: text.split(",") for name, text in _pairs(points, "--point")}
    try:
        estimators = {
            name: [float(part) for part in parts] if len(parts) > 1 else float(parts[0])
            for name, parts in own.items()
        }
    except ValueError:
        raise InputError("--point takes numbers, as in --point mle=0,0.25,0.75.") from None
    with _opened(paths, options) as data:
        result = mb.compare(data, estimators=estimators, **options)
    columns = [
        Column("risk", "risk", "risk_mcse"),
        Column("regret", "regret", "regret_mcse"),
        Column("regret_mcse", "MC error", "regret_mcse"),
        Column("relative_regret", "regret in %", "relative_regret_mcse", scale=100),
        Column("worse", "worse"),
        Column("reliable", "reliable"),
    ]
    shown = result.transpose(..., "estimator")

    def table(most: int | None) -> Text:
        each = result.sizes["estimator"]
        regrets = result["relative_regret"].sel(estimator="mean").values.ravel()
        worst = np.argsort(-regrets, kind="stable")[: SHORT_ROWS // each + 1]
        rows = (worst[:, None] * each + np.arange(each)).ravel()
        scores = shortened_table(shown, columns, rows, "where the mean does worst", most)
        return separated([heading(result), scores, printable(result.attrs["verdict"])])

    return Report(
        result, table, [str(name) for name in result], lambda: mb.plots.comparison(result)
    )
