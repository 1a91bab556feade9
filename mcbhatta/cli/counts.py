"""What ``fit`` and ``evaluate`` share: reading a count table, and the options of a model."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import xarray as xr

from mcbhatta._errors import InputError
from mcbhatta.cli.output import (
    PATH,
    column_names,
    loss_option,
    run_options,
    table_options,
    with_options,
)
from mcbhatta.fitting.catalogue import MODELS, Model
from mcbhatta.fitting.fit import METHODS
from mcbhatta.io.counts.read import read_with_parent

_LISTS = ("labels", "categories", "ignore")
_READER_OPTIONS = (
    "category",
    "count",
    "successes",
    "trials",
    "tally",
    "empty_as_zero",
    "sheet",
    "encoding",
    "decimal",
)
_NUMBERS = {
    "false_positive": ("/", "a rate, or ERRORS/TESTED"),
    "false_negative": ("/", "a rate, or ERRORS/TESTED"),
    "prior": (",", "numbers separated by commas"),
    "kappa_prior": (",", "numbers separated by commas"),
}


class _ModelName(click.Choice):
    """Takes the library's spelling, with an underscore, too."""

    def normalize_choice(self, choice: Any, ctx: click.Context | None) -> str:
        return str(choice).replace("_", "-")


class _ModelNames(_ModelName):
    """Or several, separated by commas."""

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        names = [_ModelName.convert(self, name.strip(), param, ctx) for name in value.split(",")]
        return ",".join(names)


def model_options(
    default: str, offered: Callable[[Model], bool], several: bool = False
) -> Callable[..., Any]:
    names = [name.replace("_", "-") for name, model in MODELS.items() if offered(model)]
    return with_options(
        click.argument("path", metavar="COUNTS", type=PATH),
        click.option(
            "--model",
            type=(_ModelNames if several else _ModelName)(names),
            default=[default] if several else default,
            multiple=several,
            show_default=True,
            help="To compare several, repeat it, or separate them by commas." if several else None,
        ),
        click.option(
            "--method",
            type=click.Choice(METHODS),
            default="auto",
            show_default=True,
            help="PyMC's NUTS, or the model's own closed form or sampler, for large tables.",
        ),
        click.option(
            "--parent",
            metavar="COLUMN",
            help="Hierarchical: pool within the classes in this column.",
        ),
        loss_option,
        click.option(
            "--prior",
            metavar="A[,B,...]",
            help="The Dirichlet or Beta concentration.  [default: 0.5; hierarchical: 1]",
        ),
        click.option(
            "--kappa-prior",
            metavar="MEDIAN,LOG_SD",
            help="Hierarchical: the log-normal prior of the pooling.  [default: 10,1.5]",
        ),
        click.option(
            "--factors",
            type=click.IntRange(1),
            help="Factor: the most profiles that it may use.  [default: 20]",
        ),
        click.option(
            "--draws",
            type=click.IntRange(1),
            help="Draws in each chain.  [default: 1000; direct: down to 250; factor: 12 to 100]",
        ),
        click.option(
            "--tune",
            type=click.IntRange(1),
            help="Tuning steps in each chain.  [default: 1000; direct: 100; factor: 72 to 1750]",
        ),
        click.option(
            "--target-accept",
            type=click.FloatRange(0, 1, min_open=True, max_open=True),
            help="NUTS: raise it if there are divergences.",
        ),
        click.option("--chains", type=click.IntRange(1), help="[default: 4; factor: 16]"),
        run_options,
    )


reader_options = with_options(
    click.option(
        "--labels", metavar="COLUMNS", help="The columns that label the rows, separated by commas."
    ),
    click.option("--categories", metavar="COLUMNS", help="Wide table: the columns of counts."),
    click.option(
        "--transpose/--no-transpose", default=None, help="Wide table: the rows are the categories."
    ),
    click.option("--category", metavar="COLUMN", help="Long table: the column of category names."),
    click.option("--count", metavar="COLUMN", help="Long table: the column of counts."),
    click.option("--successes", metavar="COLUMN", help="The column of successes."),
    click.option("--trials", metavar="COLUMN", help="The column of trials."),
    click.option("--tally", metavar="COLUMN", help="One row an observation: the column to count."),
    click.option("--empty-as-zero", is_flag=True, help="An empty count is 0, not missing."),
    click.option("--ignore", metavar="COLUMNS", help="Columns to leave out."),
    table_options,
)


def read_table(path: Path, options: dict[str, Any]) -> xr.DataArray:
    """Takes the reader's keywords out of `options`."""
    reader = {key: options.pop(key) for key in (*_LISTS, *_READER_OPTIONS)}
    reader |= {key: column_names(reader[key]) for key in _LISTS}
    return read_with_parent(path, options["parent"], options.pop("transpose"), **reader)


def given_options(options: dict[str, Any], binary: bool = False) -> dict[str, Any]:
    """The flags that were given, as the library's keywords."""
    chosen = {key: value for key, value in options.items() if value is not None}
    for key in _NUMBERS.keys() & chosen.keys():
        separator, form = _NUMBERS[key]
        try:
            values = tuple(float(part) for part in chosen[key].split(separator))
        except ValueError:
            flag = f"--{key.replace('_', '-')}"
            raise InputError(f"{flag} takes {form}, not {chosen[key]!r}.") from None
        chosen[key] = values[0] if len(values) == 1 else values
    if binary and isinstance(chosen.get("prior"), float):
        chosen["prior"] = (chosen["prior"],) * 2
    chosen["progressbar"] = not chosen.pop("quiet")
    return chosen
