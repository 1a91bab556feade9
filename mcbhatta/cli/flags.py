"""The flags that several commands take, and the parsing of their values.

A *flag* here is an option on the command line, and not a bit of a result's ``flags``.
"""

import csv
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

from mcbhatta._errors import InputError
from mcbhatta.core.losses import LOSSES, SQUARED

Decorator = Callable[..., Any]

# click is not to check a path, because the readers and writers give better messages.
PATH = click.Path(path_type=Path, readable=False)

# The keywords of `table_options`, which the readers take under the same names.
TABLE_KEYWORDS = ("sheet", "encoding", "decimal")


def with_options(*options: Decorator) -> Decorator:
    """Return one decorator that adds several options, which the help lists in the order given."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


loss_option = click.option(
    "--loss",
    type=click.Choice(LOSSES),
    default=SQUARED,
    show_default=True,
    help="The loss to minimise.",
)

ci_prob_option = click.option(
    "--ci-prob",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.95,
    show_default=True,
    help="The mass of the credible interval.",
)

matrix_option = click.option(
    "--matrix",
    type=PATH,
    help="Also write the estimates as groups × categories, in CSV, or TSV if it ends in .tsv. "
    "Pooled estimates are not independent data for a test: compare classes with `contrast`.",
)

save_trace_option = click.option("--save-trace", type=PATH, help="Save the draws as netCDF.")

run_options = with_options(
    click.option("--seed", "random_seed", type=click.IntRange(0), default=0, show_default=True),
    click.option("--quiet", "-q", is_flag=True, help="No progress bar."),
)

table_options = with_options(
    click.option("--sheet", help="The sheet of an xlsx workbook, or an R object, such as fit/p."),
    click.option("--encoding", help="The text encoding, if not UTF-8, UTF-16 or Windows-1252."),
    click.option(
        "--decimal", type=click.Choice([".", ","]), help="The decimal mark, where it is ambiguous."
    ),
)


def split_names(text: str | None) -> list[str] | None:
    """Return the names in a flag's value, or None if the flag was not given.

    Names are separated by commas, and quoted if they hold one.
    """
    if text is None:
        return None
    return next(csv.reader([text]), [])


def split_numbers(text: str, separator: str = ",") -> float | list[float]:
    """Return the numbers in a flag's value, or the number if there is just one.

    Raises ValueError if any part is not a number.
    """
    numbers = [float(part) for part in text.split(separator)]
    if len(numbers) == 1:
        return numbers[0]
    return numbers


def name_value_pairs(items: tuple[str, ...], flag: str) -> Iterator[tuple[str, str]]:
    """Yield the name and the value from each use of a repeated ``--flag NAME=VALUE``."""
    for item in items:
        name, equals_sign, value = item.partition("=")
        if not equals_sign:
            raise InputError(f"{flag} takes NAME=VALUE, not {item!r}.")
        yield name, value
