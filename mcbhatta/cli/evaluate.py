"""``mcbhatta evaluate``."""

from pathlib import Path
from typing import Any

import click

import mcbhatta as mb
from mcbhatta.cli.counts import given_options, model_options, read_table, reader_options
from mcbhatta.cli.output import Report, reporting
from mcbhatta.cli.render import Column, as_table, printable
from mcbhatta.models._catalogue import find_model

_VARIABLES = ("loss", "loss_se", "difference", "difference_se", "stated_risk", "remainder_error")


@click.command(short_help="Score the estimates against held-out counts.")
@click.option(
    "--depth", type=click.IntRange(1), required=True, help="The counts that each group keeps."
)
@click.option(
    "--repeats",
    type=click.IntRange(1),
    default=3,
    show_default=True,
    help="How many times to thin and fit.",
)
@model_options("hierarchical", lambda model: not model.misreported)
@reader_options
@reporting(inputs=["path"])
def evaluate(path: Path, model: str, **options: Any) -> Report:
    """Thin each group of a count table, fit, and score each estimate against the rest of it.

    \b
    Examples:
      mcbhatta evaluate counts.csv --depth 100
      mcbhatta evaluate taxa.csv --depth 1000 --parent type --plot scores.png
    """
    counts = read_table(path, options)
    result = mb.evaluate(counts, model=model, **given_options(find_model(model), options))
    attrs = result.attrs
    columns = [
        Column("loss", "loss", "loss_se"),
        Column("loss_se", "s.e.", "loss_se"),
        Column("difference", f"less that of {attrs['loss']}", "difference_se"),
        Column("difference_se", "s.e.", "difference_se"),
    ]
    parts = [
        f"Held-out loss {attrs['loss']} of the {attrs['model']} model: {attrs['groups_scored']} "
        f"group(s), thinned {attrs['repeats']} time(s)",
        as_table(result, columns),
        printable(attrs["verdict"]),
    ]
    return Report(
        result, lambda _: "\n\n".join(parts), _VARIABLES, lambda: mb.plots.evaluation(result)
    )
