"""``mcbhatta distance``."""

from pathlib import Path
from typing import Any

import click
import numpy as np
import xarray as xr

import mcbhatta as mb
from mcbhatta.cli.estimates import SHORT_ROWS, about_errors, source_of, summary_columns
from mcbhatta.cli.output import (
    PATH,
    Report,
    check_picture,
    ci_prob_option,
    figure_writer,
    note,
    reporting,
)
from mcbhatta.cli.pairs import pair_options, second_side
from mcbhatta.cli.render import Column, Text, separated, shortened_table
from mcbhatta.cli.trace_input import opened, trace_options
from mcbhatta.core.distances import METRICS
from mcbhatta.io.write import delimiter_for, distance_writer, printable

_VARIABLES = ("distance", "mcse", "lower", "upper", "ess", "r_hat", "reliable", "gain")


def _table(result: xr.Dataset, most: int | None) -> Text:
    attrs, means = result.attrs, result["distance"]
    mean = Column("distance", "post. mean", "mcse")
    columns = summary_columns(attrs["ci_prob"], "lower", "upper", mean)
    shown = result.assign(posterior_error=(result["upper"] - result["lower"]) / 10)
    once = np.ones(means.shape, bool)
    rows = np.flatnonzero(np.triu(once, 1) if "between" in attrs else once)
    apart = np.abs(means.values.ravel()[rows] - METRICS[attrs["metric"]].same)
    ends = rows[np.argsort(apart, kind="stable")]
    ends = np.concatenate([ends[: SHORT_ROWS // 2], ends[-SHORT_ROWS // 2 :]])
    which = "the closest pairs and the furthest"
    return separated(
        filter(
            None,
            [
                printable(
                    f"{attrs['var_name']}: {METRICS[attrs['metric']].title}, {source_of(attrs)}"
                ),
                shortened_table(shown, columns, ends, which, most, rows),
                "A posterior distance is never 0, so no interval can show that two are equal.",
                about_errors(result),
            ],
        )
    )


@click.command(short_help="Distances between vectors, with their uncertainty.")
@trace_options
@click.option("--metric", type=click.Choice(list(METRICS)), default="hellinger", show_default=True)
@pair_options
@ci_prob_option
@click.option(
    "--keep-draws",
    type=click.IntRange(0),
    default=0,
    help="Keep the values of this many single draws in a netCDF --output.",
)
@click.option(
    "--matrix", type=PATH, help="Also write the square matrix, in CSV, or TSV if it ends in .tsv."
)
@click.option("--ordination", type=PATH, help="Also draw the vectors on their principal axes.")
@reporting(inputs=["paths", "to", "reference"], outputs=["matrix", "ordination"])
def distance(
    paths: tuple[Path, ...],
    to: tuple[Path, ...],
    to_var: str | None,
    reference: str | None,
    matrix: Path | None,
    ordination: Path | None,
    **options: Any,
) -> Report:
    """The posterior distance between all pairs of vectors, to a reference, or to another trace.

    \b
    Examples:
      mcbhatta distance trace.nc --matrix distances.tsv --plot matrix.png --ordination axes.png
      mcbhatta distance trace.nc --reference 0.2,0.3,0.5
      mcbhatta distance trace.nc --var before --to-var after
      mcbhatta distance one.nc --to another.nc --metric B
    """
    if ordination:
        check_picture(ordination)
    settings = {key: options.pop(key) for key in ("metric", "between", "ci_prob", "keep_draws")}
    other, reading = second_side(paths, to, to_var, reference, options)
    files = {}
    with opened(paths, options) as data:
        result = mb.distance(data, to=other, to_options=reading, **settings, **options)
        if matrix:
            files[matrix] = distance_writer(result, delimiter_for(matrix), note)
        if ordination:
            files[ordination] = figure_writer(
                lambda: mb.plots.ordination(data, ci_prob=settings["ci_prob"], **options)
            )
    return Report(
        result,
        lambda most: _table(result, most),
        _VARIABLES,
        lambda: mb.plots.distances(result),
        files=files,
    )
