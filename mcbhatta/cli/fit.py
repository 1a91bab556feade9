"""``mcbhatta fit``."""

import logging
from pathlib import Path
from typing import Any

import click

from mcbhatta._errors import InputError
from mcbhatta._progress import bars_shown
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.analysis.summary import with_marginals
from mcbhatta.cli.counts import given_options, model_options, read_table, reader_options
from mcbhatta.cli.estimates import estimate_report, matrix_option
from mcbhatta.cli.output import PATH, Report, ci_prob_option, note, reporting, save_trace_option
from mcbhatta.fitting.catalogue import find_model
from mcbhatta.fitting.fit import fit_plan, plan
from mcbhatta.io.counts.read import read_matrix
from mcbhatta.io.draws.load import load
from mcbhatta.io.save import netcdf_writer

_RUN_OPTIONS = ("loss", "target_mcse", "max_draws", "random_seed")


@click.command(short_help="Fit a model of a count table, and estimate.")
@model_options("dirichlet", lambda model: True)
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
    **options: Any,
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
    record, text = find_model(model), (options["encoding"], options["decimal"])
    counts = read_table(path, options)
    given = given_options(options, record.binary)
    if "confusion" in given:
        given["confusion"] = read_matrix(given["confusion"], *text)
    if "resume" in given:
        given["resume"] = load(given["resume"])
    if record.binary:
        note(f"p is the probability of {str(counts[counts.dims[-1]].values[0])!r}.")
    run = {key: given.pop(key) for key in _RUN_OPTIONS if key in given}
    chosen = plan(counts, record, method, given)
    if not given["progressbar"]:
        # After the plan, because importing PyMC sets its log level.
        logging.getLogger("pymc").setLevel(logging.ERROR)
    elif chosen.method == "nuts":
        note("Compiling and sampling. The first run on a machine is the slowest.")
    with bars_shown(given["progressbar"]):
        result, trace = fit_plan(chosen, **run)
        result = with_marginals(result, read_draws(trace, "p", binary=record.binary), ci_prob)
    report = estimate_report(result, matrix)
    if save_trace is None:
        return report
    saved = {save_trace: netcdf_writer(trace, note, compact)}
    return report._replace(files={**report.files, **saved})
