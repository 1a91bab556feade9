"""The command ``minimax``, which gives the estimator of a coin whose worst-case risk is least."""

from collections.abc import Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

import click
import xarray as xr

import mcbhatta as mb
from mcbhatta._errors import InputError
from mcbhatta.cli.flags import loss_option
from mcbhatta.cli.render import Column, as_table
from mcbhatta.cli.reporting import Report, reporting

# The two bounds agree to six digits at the default --tol, so this many show where they part.
_BOUND_DIGITS = 8

# In inches, for three panels side by side.
_FIGURE_SIZE = (13, 4)


@click.command(
    short_help="The binomial estimator with the best worst case.",
    # A negative N then reaches the library's check, and is not taken for an unknown flag.
    context_settings={"ignore_unknown_options": True},
)
@click.argument("trials", metavar="N", type=int)
@click.option("--successes", type=int, help="Print only the estimate for this many successes.")
@loss_option
@click.option(
    "--false-positive", default=0.0, help="The rate at which a failure is reported as a success."
)
@click.option("--false-negative", default=0.0, help="The reverse.")
@click.option(
    "--tol", default=1e-6, show_default=True, help="The relative gap between the two bounds."
)
@reporting()
def minimax(trials: int, successes: int | None, tol: float, **problem: Any) -> Report:
    """The estimator of a probability from N trials whose worst-case risk is least.

    \b
    Examples:
      mcbhatta minimax 10
      mcbhatta minimax 100 --successes 3 --false-positive 0.01 --plot risk.png
    """
    # `problem` holds the loss and the two error rates. A bad N is left for the library to refuse.
    if successes is not None and trials > 0 and not 0 <= successes <= trials:
        raise InputError(f"--successes is {successes}. It must lie between 0 and N = {trials}.")
    result = mb.minimax.binomial(trials, tol=tol, **problem)
    usual_estimators = {
        "Jeffreys mean": mb.minimax.estimator(trials, "mean", **problem),
        "MLE": mb.minimax.estimator(trials, "mle", **problem),
    }
    worst_cases = _describe_worst_cases(usual_estimators, problem)

    shown = result if successes is None else result.sel(successes=[successes])
    estimates = as_table(shown, [Column("estimate", "estimate", number_format=".6f")])
    text = (
        f"Minimax estimator for {trials} trial(s), loss {problem['loss']}\n\n"
        f"{estimates}\n\n"
        f"Whatever p is, its risk is at most {_format_bound(result['upper'], ROUND_CEILING)}.\n"
        f"No estimator can guarantee less than {_format_bound(result['lower'], ROUND_FLOOR)}.\n"
        f"Worst-case risk of others: {worst_cases}."
    )
    least_favourable_prior = {name: result[name].values for name in ("support", "weight")}
    return Report(
        result=shown,
        make_table=lambda most_rows: text,
        row_variables=["estimate", "lower", "upper"],
        draw_figure=lambda: _draw_panels(result, usual_estimators, problem),
        json_fields=least_favourable_prior,
    )


def _describe_worst_cases(estimators: Mapping[str, Any], problem: Mapping[str, Any]) -> str:
    """Return each estimator's name and worst-case risk, separated by commas."""
    phrases = []
    for name, estimates in estimators.items():
        worst_risk = float(mb.minimax.max_risk(estimates, **problem)["max_risk"])
        phrases.append(f"{name} {worst_risk:.4g}")
    return ", ".join(phrases)


def _format_bound(bound: xr.DataArray, rounding: str) -> str:
    """Return a bound as text, rounded in the direction in which it stays a bound."""
    rounded = Context(prec=_BOUND_DIGITS, rounding=rounding).create_decimal(float(bound))
    return f"{rounded:f}"


def _draw_panels(
    result: xr.Dataset, usual_estimators: Mapping[str, Any], problem: Mapping[str, Any]
) -> Any:
    """Draw the estimators, their risks and the least favourable prior, and return the Axes."""
    import matplotlib.pyplot as plt

    _, axes = plt.subplots(1, 3, figsize=_FIGURE_SIZE, layout="constrained")
    estimates_ax, risks_ax, prior_ax = axes
    estimators = {"minimax": result, **usual_estimators}
    mb.plots.estimators(estimators, ax=estimates_ax)
    mb.plots.risk_curves(estimators, ax=risks_ax, **problem)
    mb.plots.prior(result, ax=prior_ax)
    return axes
