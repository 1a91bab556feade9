"""The commands ``estimate`` and ``compare``, which give and score estimates from saved draws."""

import functools
from pathlib import Path
from typing import Any

import click
import numpy as np
import xarray as xr

import mcbhatta as mb
from mcbhatta._errors import InputError
from mcbhatta.analysis.advice import warn_of_problems
from mcbhatta.analysis.summary import summarise
from mcbhatta.cli.flags import loss_option, matrix_option, name_value_pairs, split_numbers
from mcbhatta.cli.render import Column, Text, paragraphs, shortened_table
from mcbhatta.cli.reporting import Report, reporting
from mcbhatta.cli.summaries import (
    RELIABLE_COLUMN,
    SHORT_ROWS,
    error_notes,
    estimate_heading,
    estimate_report,
)
from mcbhatta.cli.trace_input import open_draws, trace_options
from mcbhatta.io.write import printable

_COMPARISON_COLUMNS = (
    Column("risk", "risk", digits_from="risk_mcse"),
    Column("regret", "regret", digits_from="regret_mcse"),
    Column("regret_mcse", "MC error", digits_from="regret_mcse"),
    Column("relative_regret", "regret in %", digits_from="relative_regret_mcse", multiplier=100),
    Column("worse", "worse"),
    RELIABLE_COLUMN,
)


@click.command(short_help="Estimate probabilities from saved draws.")
@trace_options
@loss_option
@click.option(
    "--ci-prob", default=0.95, show_default=True, help="The mass of the credible interval."
)
@matrix_option
@reporting(inputs=["paths"], outputs=["matrix"])
def estimate(
    paths: tuple[Path, ...], loss: str, ci_prob: float, matrix: Path | None, **trace_flags: Any
) -> Report:
    """Estimate probabilities from saved draws: netCDF, Zarr, CmdStan CSV, a table, npy or npz.

    \b
    Examples:
      mcbhatta estimate trace.nc --var p
      mcbhatta estimate output.1.csv output.2.csv --var theta --loss 1-B
      mcbhatta estimate one.nc another.nc --average 0.7,0.3
      mcbhatta estimate trace.zarr --output result.nc --plot forest.png
    """
    with open_draws(paths, trace_flags) as (data, keywords):
        summary = summarise(data, loss=loss, ci_prob=ci_prob, **keywords)
        warn_of_problems(summary.problems())
    return estimate_report(summary.result, matrix)


@click.command(short_help="Is the posterior mean good enough?")
@trace_options
@loss_option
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
def compare(
    paths: tuple[Path, ...],
    loss: str,
    points: tuple[str, ...],
    tolerance: float,
    **trace_flags: Any,
) -> Report:
    """Compare the Bayes estimators with the mean, the median and the geometric mean.

    \b
    Examples:
      mcbhatta compare trace.nc --var p
      mcbhatta compare draws.csv --point mle=0,0.25,0.75 --plot regret.png
    """
    estimators = _parse_points(points)
    with open_draws(paths, trace_flags) as (data, keywords):
        result = mb.compare(data, estimators=estimators, loss=loss, tolerance=tolerance, **keywords)
    return Report(
        result=result,
        make_table=functools.partial(_comparison_table, result),
        row_variables=[str(name) for name in result],
        draw_figure=lambda: mb.plots.comparison(result),
    )


def _parse_points(points: tuple[str, ...]) -> dict[str, float | list[float]]:
    """Return each --point by its name, as a vector or as a coin's single probability."""
    texts = dict(name_value_pairs(points, "--point"))
    try:
        return {name: split_numbers(text) for name, text in texts.items()}
    except ValueError:
        raise InputError("--point takes numbers, as in --point mle=0,0.25,0.75.") from None


def _comparison_table(result: xr.Dataset, most_rows: int | None) -> Text:
    """Return a table with a row for each vector and estimator, followed by the verdict."""
    scores = shortened_table(
        result.transpose(..., "estimator"),
        _COMPARISON_COLUMNS,
        most_rows=most_rows,
        short_rows=_rows_where_mean_is_worst(result),
        description="where the mean does worst",
    )
    verdict = printable(result.attrs["verdict"])
    return paragraphs(estimate_heading(result), scores, verdict, error_notes(result))


def _rows_where_mean_is_worst(result: xr.Dataset) -> np.ndarray:
    """Return all the rows of the vectors whose posterior mean has the largest relative regret.

    Rows are numbered through ``(vector, estimator)``.
    """
    estimator_count = result.sizes["estimator"]
    vectors_shown = SHORT_ROWS // estimator_count + 1
    regrets = result["relative_regret"].sel(estimator="mean").values.ravel()
    worst_vectors = np.argsort(-regrets, kind="stable")[:vectors_shown]
    first_rows = worst_vectors * estimator_count
    return (first_rows[:, None] + np.arange(estimator_count)).ravel()
