"""The command ``sensitivity``, which says what the estimate from saved draws depends on."""

import functools
import textwrap
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
import xarray as xr

import mcbhatta as mb
from mcbhatta.adapter.labels.labels import ROW_LABEL
from mcbhatta.analysis.results import format_to_error
from mcbhatta.analysis.sensitivity.table import ERROR_OF_COLUMN, sensitivity_table
from mcbhatta.cli.flags import loss_option
from mcbhatta.cli.render import Column, Text, as_table, paragraphs
from mcbhatta.cli.reporting import Report, reporting
from mcbhatta.cli.summaries import NOTE_WIDTH, RELIABLE_COLUMN, estimate_heading
from mcbhatta.cli.trace_input import open_draws, trace_options
from mcbhatta.io.write import printable

_HEADINGS = {
    "share": "% of risk",
    "mcse": "MC error",
    "worst_share": "% in worst",
    "worst_mcse": "MC error",
}


@click.command(short_help="Does the estimate depend on the prior, or on one observation?")
@trace_options
@loss_option
@reporting(inputs=["paths"])
def sensitivity(paths: tuple[Path, ...], loss: str, **trace_flags: Any) -> Report:
    """Show how far the estimate depends on each prior, on each observation, and on the model.

    The trace must hold the groups log_prior and log_likelihood, or Stan's variables lprior and
    log_lik, or one of the two. A flat prior cannot be seen in those; mb.sensitivity with the model
    can see it.

    \b
    Examples:
      mcbhatta sensitivity trace.nc --var p
      mcbhatta sensitivity output.1.csv output.2.csv --var theta --plot shifts.png
    """
    with open_draws(paths, trace_flags) as (data, keywords):
        result = mb.sensitivity(data, loss=loss, **keywords)
    table = sensitivity_table(result)
    return Report(
        result=result,
        make_table=functools.partial(_report_text, result, table),
        row_variables=[*_HEADINGS, "reliable"],
        draw_figure=lambda: mb.plots.sensitivity(result),
        rows=_as_rows(table, ["worst", "note"]).assign_attrs(result.attrs),
    )


def _as_rows(table: pd.DataFrame, text_columns: list[str]) -> xr.Dataset:
    """Return the table as a Dataset, in which those columns of text that it has are labels."""
    coords: dict[str, Any] = {"source": table.index.to_numpy(str)}
    variables = {}
    for name in table:
        if name in text_columns:
            coords[name] = ("source", table[name].to_numpy(str), {ROW_LABEL: 1})
        else:
            variables[name] = ("source", table[name].to_numpy())
    return xr.Dataset(variables, coords)


def _percentages(shares: pd.Series, errors: pd.Series) -> list[str]:
    """Return shares as percentages with the digits that their errors support. NaN is blank."""
    texts = []
    for share, error in zip(100 * shares, 100 * errors, strict=True):
        if np.isnan(share):
            texts.append("")
        else:
            # A share without an error gets the digits that an error would.
            texts.append(format_to_error(share, share if np.isnan(error) else error))
    return texts


def _report_text(result: xr.Dataset, table: pd.DataFrame, most_rows: int | None) -> Text:
    """Return the table of the sources, the notes on its rows, and the verdict."""
    shown = table.drop(columns="note")
    columns = []
    for share, error in ERROR_OF_COLUMN.items():
        if share in table:
            for name in share, error:
                shown[name] = _percentages(table[name], table[error])
                columns.append(Column(name, _HEADINGS[name], number_format=""))
    notes = [printable(f"{source}: {note}.") for source, note in table["note"].items() if note]
    return paragraphs(
        estimate_heading(result),
        as_table(_as_rows(shown, ["worst"]), [*columns, RELIABLE_COLUMN]),
        "\n".join(notes),
        textwrap.fill(printable(result.attrs["verdict"]), NOTE_WIDTH),
    )
