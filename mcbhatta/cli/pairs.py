"""What ``distance`` and ``contrast`` share: the flags that say which vectors meet."""

from pathlib import Path
from typing import Any

import click

import mcbhatta as mb
from mcbhatta._errors import InputError
from mcbhatta.cli.output import PATH, with_options
from mcbhatta.io.counts.read import read_matrix

pair_options = with_options(
    click.option(
        "--between", metavar="DIM", help="Compare every vector along this dim with every other."
    ),
    click.option(
        "--to",
        type=PATH,
        multiple=True,
        help="Compare with this trace; repeat it for several chains.",
    ),
    click.option("--to-var", help="The variable of that trace; without --to, another of this one."),
    click.option(
        "--reference",
        metavar="P1,P2,...|FILE",
        help="Compare with these fixed shares, or with a table of them that has labelled rows.",
    ),
)


def _other_side(to: tuple[Path, ...], fixed: str | None, text: dict[str, Any]) -> Any:
    if to and fixed:
        raise InputError("Got both --to and --reference. Pass one of them.")
    if to:
        return mb.load(list(to), **text)
    if fixed is None:
        return None
    try:
        shares = [float(part) for part in fixed.split(",")]
    except ValueError:
        table = read_matrix(fixed, **text).rename(row="reference").to_pandas()
        return table.iloc[0] if len(table) == 1 else table
    return shares if len(shares) > 1 else shares[0]


def second_side(
    paths: tuple[Path, ...],
    to: tuple[Path, ...],
    to_var: str | None,
    reference: str | None,
    options: dict[str, Any],
) -> tuple[Any, dict[str, str] | None]:
    """The library's ``to`` and ``to_options``."""
    other = _other_side(to, reference, {key: options[key] for key in ("encoding", "decimal")})
    same_files = [path.resolve() for path in to] in ([], [path.resolve() for path in paths])
    if to_var not in (None, options["var_name"]) and same_files and reference is None:
        return to_var, None
    if to or to_var:
        return other, {} if to_var is None else {"var_name": to_var}
    return other, None
