"""The commands ``fit`` and ``evaluate``, which read a table of counts and fit models to it.

Their flags fall into two sets. Those of `reader_options` say how to read the table. The others
describe the model and its run, and become the library's keywords only if they were given, so that
each model keeps its own defaults. A *group* is one row of the table, which has one vector.
"""

import logging
import runpy
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import click
import xarray as xr

import mcbhatta as mb
from mcbhatta._errors import InputError
from mcbhatta._progress import bars_shown
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.analysis.summary import with_marginals
from mcbhatta.cli.flags import (
    PATH,
    TABLE_KEYWORDS,
    Decorator,
    ci_prob_option,
    loss_option,
    matrix_option,
    run_options,
    save_trace_option,
    split_names,
    split_numbers,
    table_options,
    with_options,
)
from mcbhatta.cli.render import Column, as_table
from mcbhatta.cli.reporting import Report, note, reporting
from mcbhatta.cli.summaries import estimate_report
from mcbhatta.fitting.catalogue import MODELS, find_model
from mcbhatta.fitting.fit import METHODS, fit_plan, make_plan
from mcbhatta.io.counts.read import read_matrix, read_with_parent
from mcbhatta.io.draws.load import load
from mcbhatta.io.save import netcdf_writer
from mcbhatta.io.write import printable

# The reader's flags that list several columns, and those that it takes as click gives them.
_READER_LISTS = ("labels", "categories", "ignore")
_READER_VALUES = (
    "category",
    "count",
    "successes",
    "trials",
    "tally",
    "empty_as_zero",
    *TABLE_KEYWORDS,
)
_READER_FLAGS = (*_READER_LISTS, *_READER_VALUES, "transpose")

# The flags that hold one number or several: what separates them, and how an error describes them.
_NUMBER_FLAGS = {
    "false_positive": ("/", "a rate, or ERRORS/TESTED"),
    "false_negative": ("/", "a rate, or ERRORS/TESTED"),
    "prior": (",", "numbers separated by commas"),
    "kappa_prior": (",", "numbers separated by commas"),
}

# These keywords go to `fit_plan`, which runs a fit. The others go to `make_plan`, which sets it up.
_RUN_KEYWORDS = ("loss", "target_mcse", "max_draws", "random_seed")

_SCORE_VARIABLES = (
    "loss",
    "loss_se",
    "difference",
    "difference_se",
    "stated_risk",
    "remainder_error",
)
_BETWEEN_MODELS_VARIABLES = ("model_difference", "model_difference_se")
_LOSS_COLUMN = Column("loss", "loss", digits_from="loss_se")


# What both commands share


class _ModelName(click.Choice):
    """A model's name, with hyphens or with the library's underscores."""

    def normalize_choice(self, choice: Any, ctx: click.Context | None) -> str:
        return str(choice).replace("_", "-")


class _ModelNames(_ModelName):
    """The names of one or more models, separated by commas."""

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        names = []
        for name in value.split(","):
            names.append(super().convert(name.strip(), param, ctx))
        return ",".join(names)


def _hyphenated(names: Iterable[str]) -> list[str]:
    """Return the library's names as the command line spells them."""
    return [name.replace("_", "-") for name in names]


_one_model_option = click.option(
    "--model", type=_ModelName(_hyphenated(MODELS)), default="dirichlet", show_default=True
)

# Held-out counts cannot score a model whose outcomes are misreported.
_SCORABLE_MODELS = [name for name, model in MODELS.items() if not model.misreported]

_several_models_option = click.option(
    "--model",
    type=_ModelNames(_hyphenated(_SCORABLE_MODELS)),
    default=["hierarchical"],
    multiple=True,
    show_default=True,
    help="To compare several, repeat it, or separate them by commas.",
)


def _model_options(model_option: Decorator) -> Decorator:
    """Return a decorator that adds the table's path, a --model, and the flags of a fit."""
    return with_options(
        click.argument("path", metavar="COUNTS", type=PATH),
        model_option,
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


def _read_table(path: Path, flags: Mapping[str, Any]) -> xr.DataArray:
    """Return the counts in a file, read as the flags of `reader_options` and --parent say."""
    keywords = {name: split_names(flags[name]) for name in _READER_LISTS}
    keywords.update({name: flags[name] for name in _READER_VALUES})
    return read_with_parent(path, flags["parent"], flags["transpose"], **keywords)


def _model_keywords(flags: Mapping[str, Any]) -> dict[str, Any]:
    """Return the flags that were given, other than the reader's, as the library's keywords."""
    keywords = {}
    for name, value in flags.items():
        if value is None or name in _READER_FLAGS:
            continue
        keywords[name] = _parse_number_flag(name, value) if name in _NUMBER_FLAGS else value
    quiet = keywords.pop("quiet")
    keywords["progressbar"] = not quiet
    return keywords


def _parse_number_flag(name: str, text: str) -> float | tuple[float, ...]:
    """Return the number, or the tuple of numbers, that one of `_NUMBER_FLAGS` holds."""
    separator, expected = _NUMBER_FLAGS[name]
    try:
        numbers = split_numbers(text, separator)
    except ValueError:
        flag = f"--{name.replace('_', '-')}"
        raise InputError(f"{flag} takes {expected}, not {text!r}.") from None
    return tuple(numbers) if isinstance(numbers, list) else numbers


# fit


@click.command(short_help="Fit a model of a count table, and estimate.")
@_model_options(_one_model_option)
@click.option(
    "--false-positive",
    metavar="RATE",
    help="Noisy coin: a known rate, or ERRORS/TESTED to learn it.",
)
@click.option("--false-negative", metavar="RATE", help="Likewise.")
@click.option(
    "--confusion", type=PATH, help="Noisy multinomial: a table of P(reported column | true row)."
)
@click.option("--target-mcse", type=float, help="Sample until no MC error is above this.")
@click.option(
    "--max-draws",
    type=click.IntRange(1),
    help="The cap for --target-mcse, over all chains.  [default: 400000]",
)
@click.option("--resume", type=PATH, help="Factor: go on from this saved fit of the same counts.")
@save_trace_option
@click.option(
    "--compact", is_flag=True, help="Leave out of that file what mb.load can compute again."
)
@matrix_option
@ci_prob_option
@reader_options
@reporting(inputs=["path", "confusion", "resume"], outputs=["save_trace", "matrix"])
def fit(
    path: Path,
    model: str,
    method: str,
    save_trace: Path | None,
    compact: bool,
    matrix: Path | None,
    ci_prob: float,
    **flags: Any,
) -> Report:
    """Fit a model of a count table (CSV, xlsx, BIOM and more), and estimate its probabilities.

    \b
    Examples:
      mcbhatta fit counts.csv
      mcbhatta fit taxa.tsv --model factor --matrix shares.csv
      mcbhatta fit counts.xlsx --model hierarchical --save-trace trace.nc --plot p.png
      mcbhatta fit taxa.biom --model hierarchical --parent body_site --matrix shares.csv
      mcbhatta fit survey.csv --model noisy-coin --false-positive 2/401 --false-negative 19/122
    """
    if compact and save_trace is None:
        raise InputError("--compact says how to save the draws. Pass --save-trace FILE too.")
    model_record = find_model(model)
    is_coin = model_record.binary
    counts = _read_table(path, flags)
    keywords = _fit_keywords(flags, is_coin=is_coin)
    if is_coin:
        first_category = str(counts[counts.dims[-1]].values[0])
        note(f"p is the probability of {first_category!r}.")

    run_keywords = {name: keywords.pop(name) for name in _RUN_KEYWORDS if name in keywords}
    planned = make_plan(counts, model_record, method, keywords)
    if flags["quiet"]:
        # This must follow the plan, because importing PyMC sets its log level.
        logging.getLogger("pymc").setLevel(logging.ERROR)
    elif planned.method == "nuts":
        note("Compiling and sampling. The first run on a machine is the slowest.")
    with bars_shown(not flags["quiet"]):
        result, trace = fit_plan(planned, **run_keywords)
        result = with_marginals(result, read_draws(trace, "p", binary=is_coin), ci_prob)

    report = estimate_report(result, matrix)
    if save_trace is None:
        return report
    other_files = {**report.other_files, save_trace: netcdf_writer(trace, note, compact)}
    return report._replace(other_files=other_files)


def _fit_keywords(flags: Mapping[str, Any], *, is_coin: bool) -> dict[str, Any]:
    """Return the keywords of a fit, with the files that they name read in."""
    keywords = _model_keywords(flags)
    prior = keywords.get("prior")
    if is_coin and isinstance(prior, float):
        # One number stands for a symmetric Beta prior.
        keywords["prior"] = (prior, prior)
    if "confusion" in keywords:
        keywords["confusion"] = read_matrix(
            keywords["confusion"], flags["encoding"], flags["decimal"]
        )
    if "resume" in keywords:
        keywords["resume"] = load(keywords["resume"])
    return keywords


# evaluate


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
@_model_options(_several_models_option)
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
    path: Path, model: tuple[str, ...], estimators: tuple[str, ...], **flags: Any
) -> Report:
    """Thin each group of a count table, fit, and score each estimate against the rest of it.

    \b
    Examples:
      mcbhatta evaluate counts.csv --depth 100
      mcbhatta evaluate taxa.csv --depth 1000 --parent type --plot scores.png
      mcbhatta evaluate taxa.csv --depth 100 --model factor,hierarchical --estimator my.py:smooth
    """
    user_estimators = _load_estimators(estimators)
    # --model may be repeated, and each use of it may list several.
    models = ",".join(model).split(",")
    has_several_models = len(models) > 1
    counts = _read_table(path, flags)
    result = mb.evaluate(
        counts,
        model=models if has_several_models else models[0],
        estimators=user_estimators,
        **_model_keywords(flags),
    )

    row_variables = list(_SCORE_VARIABLES)
    if has_several_models:
        row_variables.extend(_BETWEEN_MODELS_VARIABLES)
    text = _evaluation_text(result, has_several_models=has_several_models)
    return Report(
        result=result,
        make_table=lambda most_rows: text,
        row_variables=row_variables,
        draw_figure=lambda: mb.plots.evaluation(result),
    )


def _load_estimators(estimators: tuple[str, ...]) -> dict[str, Callable[..., Any]]:
    """Run the file of each ``--estimator FILE.py:FUNCTION``, and return the functions by name."""
    functions = {}
    for estimator in estimators:
        file, _, name = estimator.rpartition(":")
        if not Path(file).is_file() or name in functions:
            raise InputError(
                "--estimator takes a Python file that exists and a function with a name of its "
                f"own, as in my.py:smooth, not {estimator!r}."
            )
        try:
            namespace = runpy.run_path(file)
        except Exception as error:
            raise InputError(f"Running {file} raised {error!r}. Correct that file.") from error
        function = namespace.get(name)
        if not callable(function):
            raise InputError(f"{file} defines no function {name!r}. Name one that it does.")
        functions[name] = function
    return functions


def _evaluation_text(result: xr.Dataset, *, has_several_models: bool) -> str:
    """Return a heading, the scores of the estimators and of any rival models, and the verdict."""
    attrs = result.attrs
    noun = "models" if has_several_models else "model"
    heading = (
        f"Held-out loss {attrs['loss']} of the {attrs['model']} {noun}: "
        f"{attrs['groups_scored']} group(s), thinned {attrs['repeats']} time(s)"
    )
    parts = [heading, _estimators_table(result)]
    if has_several_models:
        parts.append(_models_table(result))
    parts.append(printable(attrs["verdict"]))
    return "\n\n".join(parts)


def _estimators_table(result: xr.Dataset) -> str:
    """Return a table of each estimator's held-out loss, against that of the Bayes estimate."""
    columns = [
        _LOSS_COLUMN,
        Column("loss_se", "s.e.", digits_from="loss_se"),
        Column("difference", f"less that of {result.attrs['loss']}", digits_from="difference_se"),
        Column("difference_se", "s.e.", digits_from="difference_se"),
    ]
    return as_table(result, columns)


def _models_table(result: xr.Dataset) -> str:
    """Return a table of the held-out loss of each model's Bayes estimate, against the best's."""
    difference_heading = f"less that of {result.attrs['best_model']}"
    columns = [
        _LOSS_COLUMN,
        Column("model_difference", difference_heading, digits_from="model_difference_se"),
        Column("model_difference_se", "s.e.", digits_from="model_difference_se"),
        Column("stated_risk", "stated risk", digits_from="loss_se"),
    ]
    # A Bayes estimator is labelled by the name of its loss.
    bayes_scores = result.sel(estimator=result.attrs["loss"], drop=True)
    return as_table(bayes_scores, columns)
