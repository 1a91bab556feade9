"""``mcbhatta minimax``."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

import click
import xarray as xr

import mcbhatta as mb
from mcbhatta._errors import InputError
from mcbhatta.cli.output import Report, loss_option, reporting
from mcbhatta.cli.render import Column, as_table


def _outward(value: xr.DataArray, rounding: str) -> str:
    """A bound stays a bound when it is rounded for display."""
    return f"{Context(prec=8, rounding=rounding).create_decimal(float(value)):f}"


def _draw(result: xr.Dataset, rivals: dict[str, Any], coin: dict[str, Any]) -> Any:
    import matplotlib.pyplot as plt

    axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")[1]
    named = {"minimax": result, **rivals}
    mb.plots.estimators(named, ax=axes[0])
    mb.plots.risk_curves(named, ax=axes[1], **coin)
    mb.plots.prior(result, ax=axes[2])
    return axes


@click.command(
    short_help="The binomial estimator with the best worst case.",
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
def minimax(trials: int, successes: int | None, tol: float, **coin: Any) -> Report:
    """The estimator of a probability from N trials whose worst-case risk is least.

    \b
    Examples:
      mcbhatta minimax 10
      mcbhatta minimax 100 --successes 3 --false-positive 0.01 --plot risk.png
    """
    if successes is not None and trials > 0 and not 0 <= successes <= trials:
        raise InputError(f"--successes is {successes}. It must lie between 0 and N = {trials}.")
    result = mb.minimax.binomial(trials, tol=tol, **coin)
    rivals = {
        "Jeffreys mean": mb.minimax.estimator(trials, "mean", **coin),
        "MLE": mb.minimax.estimator(trials, "mle", **coin),
    }
    costs = [
        f"{name} {float(mb.minimax.max_risk(values, **coin)['max_risk']):.4g}"
        for name, values in rivals.items()
    ]
    shown = result if successes is None else result.sel(successes=[successes])
    table = (
        f"Minimax estimator for {trials} trial(s), loss {coin['loss']}\n\n"
        f"{as_table(shown, [Column('estimate', 'estimate', spec='.6f')])}\n\n"
        f"Whatever p is, its risk is at most {_outward(result['upper'], ROUND_CEILING)}.\n"
        f"No estimator can guarantee less than {_outward(result['lower'], ROUND_FLOOR)}.\n"
        f"Worst-case risk of others: {', '.join(costs)}."
    )
    extra = {name: result[name].values for name in ("support", "weight")}
    return Report(
        shown,
        lambda _: table,
        ["estimate", "lower", "upper"],
        lambda: _draw(result, rivals, coin),
        extra,
    )
