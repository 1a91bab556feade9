"""``mcbhatta estimate`` and ``mcbhatta compare``."""

from pathlib import Path
from typing import Any

import click
import numpy as np

import mcbhatta as mb
from mcbhatta._errors import InputError
from mcbhatta.analysis.advice import warn_of_problems
from mcbhatta.analysis.summary import summarise
from mcbhatta.cli.estimates import SHORT_ROWS, about_errors, estimate_report, heading, matrix_option
from mcbhatta.cli.output import (
    Report,
    loss_option,
    reporting,
)
from mcbhatta.cli.render import Column, Text, separated, shortened_table
from mcbhatta.cli.trace_input import name_value_pairs, opened, trace_options
from mcbhatta.io.write import printable


@click.command(short_help="Estimate probabilities from saved draws.")
@trace_options
@loss_option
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
      mcbhatta estimate one.nc another.nc --average 0.7,0.3
      mcbhatta estimate trace.zarr --output result.nc --plot forest.png
    """
    with opened(paths, options) as data:
        labelled = summarise(data, loss=loss, ci_prob=ci_prob, **options)
        warn_of_problems(labelled.problems())
    return estimate_report(labelled.result, matrix)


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
def compare(paths: tuple[Path, ...], points: tuple[str, ...], **options: Any) -> Report:
    """Compare the Bayes estimators with the mean, the median and the geometric mean.

    \b
    Examples:
      mcbhatta compare trace.nc --var p
      mcbhatta compare draws.csv --point mle=0,0.25,0.75 --plot regret.png
    """
    typed = {name: text.split(",") for name, text in name_value_pairs(points, "--point")}
    try:
        estimators = {
            name: [float(part) for part in parts] if len(parts) > 1 else float(parts[0])
            for name, parts in typed.items()
        }
    except ValueError:
        raise InputError("--point takes numbers, as in --point mle=0,0.25,0.75.") from None
    with opened(paths, options) as data:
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
        parts = [heading(result), scores, printable(result.attrs["verdict"]), about_errors(result)]
        return separated(filter(None, parts))

    return Report(
        result, table, [str(name) for name in result], lambda: mb.plots.comparison(result)
    )
