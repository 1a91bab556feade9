"""What every command shares: output options, warnings, errors and the exit status."""

import codecs
import contextlib
import csv
import functools
import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import click
import xarray as xr

from mcbhatta._errors import InputError, ModelWarning, ReliabilityWarning, listing
from mcbhatta._log import LOGGER
from mcbhatta.cli.render import Text, as_csv, as_json, pieces
from mcbhatta.core.losses import LOSSES, SQUARED
from mcbhatta.io.packed import inner_suffix
from mcbhatta.io.save import netcdf_writer
from mcbhatta.io.write import Writer, check_outputs, printable, write_together

PATH = click.Path(path_type=Path, readable=False)
_UNRELIABLE_STATUS = 3
_TERMINAL_ROWS = 400
_FORMAT_OF_SUFFIX = {".nc": "netcdf", ".csv": "csv", ".json": "json", ".txt": "table"}
_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


class Report(NamedTuple):
    result: xr.Dataset
    table: Callable[[int | None], Text]
    """Takes the most rows that a table may have before it is shortened."""
    variables: Sequence[str]
    """The columns of CSV and JSON, as far as the result has them."""
    draw: Callable[[], Any]
    """Draws the figure and returns its Axes."""
    extra: Mapping[str, Any] = {}
    """More for JSON."""
    files: Mapping[Path, Writer] = {}
    """More to write."""


def with_options(*options: Callable[..., Any]) -> Callable[..., Any]:
    return lambda command: functools.reduce(
        lambda inner, option: option(inner), reversed(options), command
    )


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


def column_names(text: str | None) -> list[str] | None:
    """Separated by commas, and quoted if they hold one."""
    return None if text is None else next(csv.reader([text]), [])


def note(message: str) -> None:
    click.echo("\n".join(map(printable, message.split("\n"))), err=True)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage())


@contextlib.contextmanager
def _readings_shown() -> Iterator[None]:
    """A command says how it read each file, even where nothing was guessed."""
    handler, level = _Notes(), LOGGER.level
    LOGGER.addHandler(handler)
    LOGGER.setLevel(logging.DEBUG)
    LOGGER.propagate, propagate = False, LOGGER.propagate
    try:
        yield
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(level)
        LOGGER.propagate = propagate


def _format_for(output: Path | None, asked: str | None) -> str:
    implied = _FORMAT_OF_SUFFIX.get(inner_suffix(output)) if output else "table"
    if output and asked and implied not in (None, "table", asked):
        raise InputError(f"--format {asked} does not match the name {output}. Leave out --format.")
    chosen = asked or implied
    if chosen is None:
        raise InputError(
            f"Cannot tell a format from {output}. End it in one of {listing(_FORMAT_OF_SUFFIX)}, "
            "or pass --format."
        )
    return chosen


def check_picture(path: Path) -> None:
    if path.suffix.lower() not in _PICTURES:
        raise InputError(f"Cannot draw into {path}. End its name in one of {listing(_PICTURES)}.")


def figure_writer(draw: Callable[[], Any]) -> Writer:
    def write(path: Path) -> None:
        import matplotlib

        matplotlib.use("agg")
        import matplotlib.pyplot as plt
        import numpy as np

        figure = np.ravel(draw())[0].figure
        try:
            figure.savefig(path, dpi=150)
        finally:
            plt.close(figure)

    return write


def _text(report: Report, form: str, most_rows: int | None) -> Text:
    names = [name for name in report.variables if name in report.result]
    if form == "csv":
        return as_csv(report.result, names)
    if form == "json":
        return as_json(report.result, names, report.extra)
    return report.table(most_rows)


def text_writer(text: Callable[[], Text]) -> Writer:
    def write(path: Path) -> None:
        with path.open("w", encoding="utf-8") as file:
            file.writelines(pieces(text()))
            file.write("\n")

    return write


def _on_terminal() -> bool:
    return sys.stdout.isatty()


def _deliver(report: Report, form: str, output: Path | None, plot: Path | None) -> None:
    # The figure comes first: it is the likeliest to be refused.
    files: dict[Path, Writer] = {plot: figure_writer(report.draw)} if plot else {}
    if output and form == "netcdf":
        files[output] = netcdf_writer(report.result, note)
    elif output:
        files[output] = text_writer(lambda: _text(report, form, None))
    write_together(files | dict(report.files))
    if not output:
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        # ASCII is what a bare locale reports, and escapes would change the labels in data.
        as_utf8 = form != "table" and codecs.lookup(encoding).name == "ascii"
        for piece in pieces(_text(report, form, _TERMINAL_ROWS if _on_terminal() else None)):
            safe = piece.encode("utf-8" if as_utf8 else encoding, "backslashreplace")
            click.echo(safe if as_utf8 else safe.decode(encoding), nl=False)
        click.echo()


def _show_warnings(caught: list[warnings.WarningMessage]) -> None:
    """Only those that affect the result; the dependencies' notices about themselves are noise."""
    messages = []
    for item in caught:
        if "missing from font" in str(item.message):
            messages.append(
                "The figure's font lacks some characters of the labels. Set font.family in "
                "matplotlibrc."
            )
        elif issubclass(item.category, ReliabilityWarning | ModelWarning):
            messages.append(str(item.message))
    for message in dict.fromkeys(messages):
        note(f"Warning: {message}")


def reporting(inputs: Sequence[str] = (), outputs: Sequence[str] = ()) -> Callable[..., Any]:
    """Make a command of a function that returns a `Report`. The arguments name its path options."""

    def decorate(command: Callable[..., Report]) -> Callable[..., None]:
        @with_options(
            click.option(
                "--format",
                "form",
                type=click.Choice(["table", "csv", "json"]),
                help="[default: table, or as --output ends]",
            ),
            click.option(
                "--output", "-o", type=PATH, help="Write to a .nc, .csv, .json or .txt file."
            ),
            click.option(
                "--plot", type=PATH, help="Draw a figure into a .png, .pdf, .svg or .jpg file."
            ),
            click.option(
                "--strict", is_flag=True, help="Exit with status 3 if a result is unreliable."
            ),
        )
        @functools.wraps(command)
        def run(
            form: str | None, output: Path | None, plot: Path | None, strict: bool, **options: Any
        ) -> None:
            given = [options[name] for name in inputs]
            sources = [
                Path(path)
                for item in given
                for path in (item if isinstance(item, tuple) else [item])
                if isinstance(path, Path) or (isinstance(path, str) and os.path.exists(path))
            ]
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                try:
                    check_outputs([output, plot, *(options[name] for name in outputs)], sources)
                    form = _format_for(output, form)
                    if plot:
                        check_picture(plot)
                    # Samplers draw their progress bars on standard output.
                    with contextlib.redirect_stdout(sys.stderr), _readings_shown():
                        report = command(**options)
                    _deliver(report, form, output, plot)
                except InputError as error:
                    raise click.ClickException(printable(error)) from None
                finally:
                    _show_warnings(caught)
            if strict and any(issubclass(item.category, ReliabilityWarning) for item in caught):
                raise SystemExit(_UNRELIABLE_STATUS)

        return run

    return decorate
