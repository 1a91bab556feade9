"""``mcbhatta tomography``."""

import textwrap
from pathlib import Path
from typing import Any

import click
import numpy as np
import xarray as xr

import mcbhatta as mb
from mcbhatta._progress import bars_shown
from mcbhatta.analysis.results import format_to_error
from mcbhatta.cli.estimates import heading
from mcbhatta.cli.output import (
    PATH,
    Report,
    ci_prob_option,
    note,
    reporting,
    run_options,
    save_trace_option,
    table_options,
)
from mcbhatta.cli.render import Column, Text, as_table, separated, shortened_table
from mcbhatta.io.save import netcdf_writer
from mcbhatta.quantum._estimate import LOSSES
from mcbhatta.quantum._fit import Settings, fit_measurements
from mcbhatta.quantum.tomography.files import read_tomography
from mcbhatta.quantum.tomography.measurements import read_measurements
from mcbhatta.quantum.tomography.priors import PRIORS

_ENTRIES = ("estimate_real", "estimate_imag", "mcse_real", "mcse_imag", "reliable")
_QUANTITIES = ("fidelity", "purity", "concurrence")
_SHORT_ENTRIES = 6


def _intervals(result: xr.Dataset) -> str:
    names = [name for name in _QUANTITIES if name in result]
    ends = {"mean": "", "lower": "_lower", "upper": "_upper"}
    suffixes = ends | {f"{key}_mcse": f"{end}_mcse" for key, end in ends.items()}
    table = xr.Dataset(
        {
            key: ("quantity", [result[name + suffix].item() for name in names])
            for key, suffix in (suffixes | {"reliable": "_reliable"}).items()
        },
        {"quantity": names},
    )
    tail = 50 * (1 - result.attrs["ci_prob"])
    headings = ("post. mean", f"post. {tail:.4g}%", f"post. {100 - tail:.4g}%")
    columns = [
        column
        for key, title in zip(ends, headings, strict=True)
        for column in (
            Column(key, title, f"{key}_mcse"),
            Column(f"{key}_mcse", "MC error", f"{key}_mcse"),
        )
    ]
    return as_table(table, [*columns, Column("reliable", "reliable")])


def _with_error(result: xr.Dataset, name: str, error: str) -> str:
    size = float(result[error])
    return f"{format_to_error(float(result[name]), size)} ± {format_to_error(size, size)}"


def _claims(result: xr.Dataset) -> str:
    """What holds without a prior, and what the intervals above cannot show."""
    attrs, lines = result.attrs, []
    if "fidelity_bound" in result:
        # Rounded down, so that what is printed is a bound too.
        bound = np.floor(float(result["fidelity_bound"]) * 1e4) / 1e4
        confidence, ceiling = 100 * attrs["bound_confidence"], attrs["separable_fidelity"]
        lines.append(f"Fidelity with no prior: at least {bound:.4f}, at {confidence:g}% confidence")
        if ceiling < 1 - 1e-9:
            verdict = "yes" if result["entangled"] else "not shown"
            lines.append(f"Entangled: {verdict}; a separable state reaches {ceiling:.4g} at most")
        elif result.sizes["row"] > 3:
            lines.append("Entangled: not shown; this target is itself separable across a cut")
    if "fidelity_linear" in result:
        linear = _with_error(result, "fidelity_linear", "fidelity_linear_se")
        lines.append(f"Fidelity by linear inversion, with no prior: {linear} (s.e.)")
    return "\n".join([*lines, *textwrap.wrap(attrs.get("concurrence_note", ""), 100)])


def _checks(result: xr.Dataset) -> str:
    attrs = result.attrs
    values = np.linalg.eigvalsh(result["estimate"].values)[::-1].clip(0)
    lines = [
        f"Deviance of the likeliest state: {attrs['deviance']:,.1f}, against "
        f"{attrs['expected_deviance']:,.1f} expected without drift",
        f"Largest eigenvalues of the estimate: {', '.join(f'{x:.4f}' for x in values[:4])}",
        f"Risk of the estimate: {_with_error(result, 'risk', 'risk_mcse')} (MC error)"
        + ("" if result["risk_reliable"] else ", not reliable"),
    ]
    return "\n".join(lines)


def _table(result: xr.Dataset, most_rows: int | None) -> Text:
    columns = [
        Column("estimate_real", "real part", "mcse"),
        Column("estimate_imag", "imaginary part", "mcse"),
        Column("mcse", "MC error", "mcse"),
        Column("reliable", "reliable"),
    ]
    sizes = np.triu(np.abs(result["estimate"].values)).ravel()
    largest = np.sort(np.argsort(-sizes, kind="stable")[:_SHORT_ENTRIES])
    most = None if most_rows is None else _SHORT_ENTRIES
    which = "the largest of the upper triangle"
    title = f"{heading(result)}, prior {result.attrs['prior']!r}"
    entries = shortened_table(result, columns, largest, which, most)
    return separated(
        filter(None, [title, _intervals(result), _claims(result), _checks(result), entries])
    )


def _path_or_text(context: click.Context, option: click.Parameter, value: str | None) -> Any:
    return Path(value) if value and value.lower().endswith((".npy", ".json")) else value


@click.command(short_help="Estimate a quantum state, and its fidelity, from counts.")
@click.argument("path", metavar="COUNTS", type=PATH)
@click.option(
    "--target",
    metavar="STATE",
    callback=_path_or_text,
    help="Such as 000+i111 or HV-VH, or a .npy or .json file of a ket or a density matrix.",
)
@click.option(
    "--prior",
    type=click.Choice(PRIORS),
    help="[default: target, with a pure --target; otherwise purity]",
)
@click.option("--rank", type=click.IntRange(1), help="For the low-rank prior.")
@click.option(
    "--readout", type=PATH, help="Assignment matrices, or calibration counts to learn them from."
)
@click.option("--effects", type=PATH, help="A .npy file of matrices or kets, in the counts' order.")
@click.option("--overdispersed", is_flag=True, help="Allow for drift between the settings.")
@click.option(
    "--loss",
    type=click.Choice(LOSSES),
    default=LOSSES[0],
    show_default=True,
    help="The loss to minimise.",
)
@ci_prob_option
@click.option(
    "--draws", type=click.IntRange(1), default=1000, show_default=True, help="Draws in each chain."
)
@click.option(
    "--tune",
    type=click.IntRange(100),
    default=400,
    show_default=True,
    help="Tuning steps in each chain.",
)
@click.option("--chains", type=click.IntRange(1), default=4, show_default=True)
@run_options
@save_trace_option
@table_options
@reporting(inputs=["path", "readout", "effects", "target"], outputs=["save_trace"])
def tomography(
    path: Path,
    target: Any,
    readout: Path | None,
    effects: Path | None,
    save_trace: Path | None,
    quiet: bool,
    **options: Any,
) -> Report:
    """Estimate a quantum state from counts (JSON, CSV, TSV or xlsx), with intervals for its
    fidelity, purity and concurrence. A pure target adds a bound on the fidelity that needs no
    prior, and whether that proves entanglement; the concurrence cannot.

    Pauli settings are in Qiskit's order, with qubit 0 last. In polarisation labels, R is (H-iV)/√2.

    \b
    Examples:
      mcbhatta tomography ghz.json --target 000+i111
      mcbhatta tomography counts.csv --target 00+11 --readout calibration.json --plot state.png
      mcbhatta tomography photons.csv --target HH+VV --overdispersed
    """
    text = {key: options.pop(key) for key in ("sheet", "encoding", "decimal")}
    found = read_measurements(path, effects, readout, **text)
    note(f"Read {path} as {found.read_as}.")
    if isinstance(target, Path):
        target = read_tomography(target)
    with bars_shown(not quiet):
        result, trace = fit_measurements(found, target, Settings(cores=None, **options))
    matrix = result["estimate"]
    result = result.assign(estimate_real=matrix.real, estimate_imag=matrix.imag)
    scalars = [str(name) for name, values in result.items() if not values.ndim]
    return Report(
        result,
        lambda most_rows: _table(result, most_rows),
        [*_ENTRIES, *scalars],
        lambda: mb.plots.state(result),
        files={save_trace: netcdf_writer(trace, note)} if save_trace else {},
    )
