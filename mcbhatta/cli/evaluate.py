"""``mcbhatta evaluate``."""

import runpy
from pathlib import Path
from typing import Any

import click

import mcbhatta as mb
from mcbhatta._errors import InputError
from mcbhatta.cli.counts import given_options, model_options, read_table, reader_options
from mcbhatta.cli.output import Report, reporting
from mcbhatta.cli.render import Column, as_table
from mcbhatta.io.write import printable

_VARIABLES = ("loss", "loss_se", "difference", "difference_se", "stated_risk", "remainder_error")
_BETWEEN_MODELS = ("model_difference", "model_difference_se")


def _functions(given: tuple[str, ...]) -> dict[str, Any]:
    functions = {}
    for item in given:
        file, _, name = item.rpartition(":")
        if not Path(file).is_file() or name in functions:
            raise InputError(
                f"--estimator takes a Python file that exists and a function with a name of its "
                f"own, as in my.py:smooth, not {item!r}."
            )
        try:
            functions[name] = runpy.run_path(file).get(name)
        except Exception as error:
            raise InputError(f"Running {file} raised {error!r}. Correct that file.") from error
        if not callable(functions[name]):
            raise InputError(f"{file} defines no function {name!r}. Name one that it does.")
    return functions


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
@model_options("hierarchical", lambda model: not model.misreported, several=True)
@click.option(
    "--estimator",
    "estimators",
    multiple=True,
    metavar="FILE.py:FUNCTION",
    help="Run this file, and score its function from counts to shares too; may be repeated.",
)
@reader_options
@reporting(inputs=["path"])
def evaluate(
    path: Path, model: tuple[str, ...], estimators: tuple[str, ...], **options: Any
) -> Report:
    """Thin each group of a count table, fit, and score each estimate against the rest of it.

    \b
    Examples:
      mcbhatta evaluate counts.csv --depth 100
      mcbhatta evaluate taxa.csv --depth 1000 --parent type --plot scores.png
      mcbhatta evaluate taxa.csv --depth 100 --model factor,hierarchical --estimator my.py:smooth
    """
    rivals, models = _functions(estimators), ",".join(model).split(",")
    counts, several = read_table(path, options), len(models) > 1
    result = mb.evaluate(
        counts, model=models if several else models[0], estimators=rivals, **given_options(options)
    )
    attrs = result.attrs
    columns = [
        Column("loss", "loss", "loss_se"),
        Column("loss_se", "s.e.", "loss_se"),
        Column("difference", f"less that of {attrs['loss']}", "difference_se"),
        Column("difference_se", "s.e.", "difference_se"),
    ]
    parts = [
        f"Held-out loss {attrs['loss']} of the {attrs['model']} model{'s' * several}: "
        f"{attrs['groups_scored']} group(s), thinned {attrs['repeats']} time(s)",
        as_table(result, columns),
    ]
    if several:
        error = _BETWEEN_MODELS[1]
        columns = [
            columns[0],
            Column(_BETWEEN_MODELS[0], f"less that of {attrs['best_model']}", error),
            Column(error, "s.e.", error),
            Column("stated_risk", "stated risk", "loss_se"),
        ]
        parts.append(as_table(result.sel(estimator=attrs["loss"], drop=True), columns))
    text = "\n\n".join([*parts, printable(attrs["verdict"])])
    variables = (*_VARIABLES, *_BETWEEN_MODELS * several)
    return Report(result, lambda _: text, variables, lambda: mb.plots.evaluation(result))
