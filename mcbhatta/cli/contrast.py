"""``mcbhatta contrast``."""

import textwrap
from pathlib import Path
from typing import Any

import click
import xarray as xr

import mcbhatta as mb
from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.pairs.regrouping import constants_of
from mcbhatta.adapter.read.average import models_of
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.analysis.results import distinct_pairs, largest_contrasts
from mcbhatta.cli.estimates import SHORT_ROWS, about_errors, source_of, summary_columns
from mcbhatta.cli.output import Report, ci_prob_option, note, reporting
from mcbhatta.cli.pairs import pair_options, second_side
from mcbhatta.cli.render import Column, Text, separated, shortened_table
from mcbhatta.cli.trace_input import opened, trace_options
from mcbhatta.core.distances import CONTRASTS
from mcbhatta.io.write import printable

_VARIABLES = ("difference", "mcse", "lower", "upper", "prob_positive", "ess", "r_hat", "reliable")


def _table(result: xr.Dataset, most: int | None) -> Text:
    attrs, rows = result.attrs, distinct_pairs(result)
    mean, positive = Column("difference", "post. mean", "mcse"), Column("prob_positive", "P(> 0)")
    columns = summary_columns(attrs["ci_prob"], "lower", "upper", mean)
    columns.insert(4, positive._replace(spec=".3f"))
    shown = result.assign(posterior_error=(result["upper"] - result["lower"]) / 10)
    apart = ((result["lower"] > 0) | (result["upper"] < 0)).values.ravel()[rows].sum()
    few, which = largest_contrasts(result, rows, SHORT_ROWS), "those furthest from zero"
    parts = [
        printable(f"{attrs['var_name']}: {CONTRASTS[attrs['metric']]}, {source_of(attrs)}"),
        shortened_table(shown, columns, few, which, most, rows),
        textwrap.fill(
            f"Each row is the first vector against the other. {apart:,} of {len(rows):,} intervals "
            f"exclude zero; if nothing differed, up to {(1 - attrs['ci_prob']) * len(rows):.2g} "
            "would by chance.",
            90,
        ),
        about_errors(result),
    ]
    return separated(filter(None, parts))


def _by_class(
    data: Any, by: str, other: Any, population: bool, seed: int, options: dict[str, Any]
) -> Any:
    """The variable, and `other` if that names one, averaged within classes. Adjusts `options`."""
    reading = {key: options[key] for key in ("dim", "binary", "normalize", "group", "sample_dims")}
    draws = read_draws(data, options["var_name"], **reading)
    batch, first = draws.labels.batch, next(iter(models_of(data).values()), None)
    known = constants_of(first.trace if first else data, batch) | dict(draws.labels.coords)
    dims = {key: it.dims[0] for key, it in known.items() if it.ndim == 1 and it.dims[0] in batch}
    if by not in dims:
        raise InputError(
            f"--by is {by!r}, but the groups of {draws.name!r} have the labels {listing(dims)}. "
            "Name one of those. mcbhatta fit keeps a count table's columns of labels in its trace."
        )
    if any(dims.get(key) == dims[by] and key != by for key in options["coords"]):
        raise InputError(f"With --by, --select takes classes, as in --select {by}=LABEL.")
    weights: dict[str, Any] = {"population": True, "random_seed": seed} if population else {}
    for name in [draws.name, other] if isinstance(other, str) else [draws.name]:
        data = mb.aggregate(data, name, over=dims[by], by=by, **weights, **reading)
    options["var_name"] = draws.name
    whose = "the population that its groups came from" if population else "these groups alone"
    note(f"Each class of {by!r} stands for {whose}.")
    return data


@click.command(short_help="Differences in each category, with their uncertainty.")
@trace_options
@click.option(
    "--metric", type=click.Choice(list(CONTRASTS)), default="difference", show_default=True
)
@click.option("--by", metavar="COORD", help="First average the groups within these classes.")
@click.option(
    "--population/--these-groups",
    default=None,
    help="With --by: compare the populations that the groups came from, as by default, or only "
    "these groups.",
)
@click.option("--seed", type=click.IntRange(0), default=0, help="For the population's weights.")
@pair_options
@ci_prob_option
@reporting(inputs=["paths", "to", "reference"])
def contrast(
    paths: tuple[Path, ...],
    to: tuple[Path, ...],
    to_var: str | None,
    reference: str | None,
    by: str | None,
    population: bool | None,
    seed: int,
    **options: Any,
) -> Report:
    """The difference in each category: between classes, vectors, variables or traces.

    \b
    Examples:
      mcbhatta contrast trace.nc --by diagnosis --plot differences.png
      mcbhatta contrast trace.nc --var after --to-var before --metric log_ratio
      mcbhatta contrast trace.nc --reference 0.2,0.3,0.5
    """
    if by is None and population is not None:
        raise InputError("--population and --these-groups go with --by. Name the classes.")
    if by is not None and to:
        raise InputError("--by averages the groups of one trace. Leave out --to.")
    settings = {key: options.pop(key) for key in ("metric", "between", "ci_prob")}
    other, reading = second_side(paths, to, to_var, reference, options)
    with opened(paths, options) as data:
        if by is not None:
            data = _by_class(data, by, other, population is not False, seed, options)
        result = mb.contrast(data, to=other, to_options=reading, **settings, **options)
    return Report(
        result,
        lambda most: _table(result, most),
        (*_VARIABLES, "gain"),
        lambda: mb.plots.contrast(result),
    )
