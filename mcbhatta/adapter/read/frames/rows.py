"""Putting the rows of a table of draws in order, by chain and draw.

The result is a *grid* of row numbers, ``(chain, draw, entry)``, with which any column can be
indexed. A long table has a row for each entry of a draw. In any other the last axis has length one.

Throughout, `source` names the table in messages.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mcbhatta._errors import InputError, listing, warn_unreliable
from mcbhatta.adapter.read.frames.roles import (
    Columns,
    Role,
    Roles,
    as_booleans,
    is_text,
    row_codes_of,
    row_count,
)

TRIMMED_WORDS = "the chains are unequal, and were cut to"
"""The words by which ``read_as`` tells that chains were trimmed."""

# Trimming warns if it loses more than this share of the draws. Chains that were stopped together
# differ a little, and need no warning; one that is far shorter may have failed.
_MOST_LOST_SHARE = 0.1

# An error lists the lengths of at most this many chains, so that it stays readable.
_MOST_LISTED_LENGTHS = 12


class Grid(NamedTuple):
    """The rows of a table in order, with the labels of its chains and draws."""

    rows: np.ndarray
    """``(chain, draw, entry)``, or ``(chain, draw)`` for the rows of one entry."""
    chains: np.ndarray
    draws: np.ndarray

    @property
    def coords(self) -> dict[str, np.ndarray]:
        return {"chain": self.chains, "draw": self.draws}

    def per_draw(self, column: np.ndarray) -> np.ndarray:
        """Return a column as ``(chain, draw)``, from the first row of each draw."""
        return column[self.rows[..., 0]]


def as_labels(values: np.ndarray) -> np.ndarray:
    """Return values as they should be in a coord: whole numbers as integers, and text as str."""
    if is_text(values):
        return values.astype(str)
    if values.dtype.kind == "f" and (values % 1 == 0).all():
        return values.astype(np.int64)
    return values


def trimming_note(source: object, length: int, lost_share: float) -> str:
    """Return what ``read_as`` adds when chains are cut to the shortest. Warn if that lost much."""
    if lost_share > _MOST_LOST_SHARE:
        warn_unreliable(
            f"{source}: cutting the chains to the shortest, of {length:,} draws, leaves out "
            f"{lost_share:.0%} of the draws. If that chain failed or has only begun, leave it out."
        )
    return f"; {TRIMMED_WORDS} their first {length:,} draws"


def _grid_of_entry(
    source: str, chain: np.ndarray, draw: np.ndarray | None, *, may_trim: bool
) -> Grid:
    """Return the ``(chain, draw)`` grid of rows that have these chains and draw numbers.

    Without draw numbers, the rows of a chain keep their order.
    """
    chains, chain_codes, lengths = np.unique(chain, return_inverse=True, return_counts=True)
    if np.ptp(lengths) and not may_trim:
        listed_lengths = ", ".join(str(length) for length in lengths[:_MOST_LISTED_LENGTHS])
        raise InputError(
            f"{source}: the chains {listing(as_labels(chains))} have unequal lengths "
            f"({listed_lengths} draws). "
            "The file may be cut off; otherwise trim them to one length."
        )
    draw_numbers = np.arange(len(chain)) if draw is None else draw
    sorted_rows = np.lexsort((draw_numbers, chain_codes))
    chain_starts = np.cumsum(lengths) - lengths
    rows = sorted_rows[chain_starts[:, None] + np.arange(lengths.min())]

    sorted_numbers = draw_numbers[rows]
    if (np.diff(sorted_numbers) == 0).any():
        raise InputError(
            f"{source}: a draw number occurs twice in one chain. If there are several chains, "
            "number them in a column 'chain'. If a draw has several rows, each draw needs the "
            "same ones, with a column that tells them apart."
        )
    # The table's own numbers can label the draws only if every chain has the same.
    if draw is not None and (sorted_numbers == sorted_numbers[0]).all():
        draws = as_labels(sorted_numbers[0])
    else:
        draws = np.arange(rows.shape[1])
    return Grid(rows=rows, chains=as_labels(chains), draws=draws)


def _check_counters(source: str, columns: Columns, roles: Roles) -> None:
    """Refuse a table in which a row lacks its chain or its draw number."""
    for role in Role.CHAIN, Role.DRAW:
        headings = roles.headings_of(role)
        if not headings:
            continue
        values = columns[headings[0]]
        if pd.isna(values).any() or (role == Role.DRAW and is_text(values)):
            raise InputError(
                f"{source}: the column {headings[0]!r} has cells that are empty or no numbers. "
                "Number every draw, or remove the column."
            )


def _rows_of_entries(source: str, columns: Columns, roles: Roles) -> np.ndarray:
    """Return the rows of each entry in the table's order, as ``(entry, row)``."""
    keys = [columns[heading] for heading in roles.headings_of(Role.VARIABLE, Role.INDEX)]
    # With the zeros, a table that is not long has one entry.
    entry = row_codes_of(np.zeros(row_count(columns)), *keys)
    row_counts = np.bincount(entry)
    if np.ptp(row_counts):
        row_of_rarest = np.argmax(entry == row_counts.argmin())
        row_of_commonest = np.argmax(entry == row_counts.argmax())
        rarest = listing(key[row_of_rarest] for key in keys)
        commonest = listing(key[row_of_commonest] for key in keys)
        raise InputError(
            f"{source} has {row_counts.max()} rows for {commonest}, but "
            f"{row_counts.min()} for {rarest}. It may be cut off; every "
            "draw needs the same entries."
        )
    return np.argsort(entry, kind="stable").reshape(len(row_counts), -1)


def grid_of(source: str, columns: Columns, roles: Roles, *, may_trim: bool) -> Grid:
    """Return a table's grid. Unequal chains are cut to the shortest, or else refused."""
    _check_counters(source, columns, roles)
    chain = roles.chain_of_rows(columns)
    draw = roles.preferred_column(Role.DRAW, columns)

    grids = []
    for entry_rows in _rows_of_entries(source, columns, roles):
        entry_draw = None if draw is None else draw[entry_rows]
        grid = _grid_of_entry(source, chain[entry_rows], entry_draw, may_trim=may_trim)
        grids.append(grid._replace(rows=entry_rows[grid.rows]))
    rows = np.stack([grid.rows for grid in grids], axis=-1)

    for counter in chain, draw:
        if counter is not None and (counter[rows] != counter[rows[..., :1]]).any():
            raise InputError(
                f"{source}: not every entry has the same chains and draw numbers. Keep the draws "
                "that all of them have."
            )
    return grids[0]._replace(rows=rows)


def without_warm_up(source: str, columns: Columns, roles: Roles, grid: Grid) -> Grid:
    """Return the grid less the positions at which any chain has warm-up, or ADVI's mean."""
    is_draw = np.ones(grid.rows.shape[:2], bool)
    for heading in roles.headings_of(Role.WARM_UP):
        is_warm_up = np.asarray(as_booleans(columns[heading]))
        is_draw &= ~grid.per_draw(is_warm_up)

    if "log_g__" in columns and "accept_stat__" not in columns:
        # ADVI writes the mean of its approximation first, with zeros for the densities.
        first_rows = grid.rows[:, 0, 0]
        first_densities = [
            columns[heading][first_rows] for heading in ("log_p__", "log_g__") if heading in columns
        ]
        is_draw[:, 0] &= np.any(first_densities)

    is_kept = is_draw.all(0)
    if not is_kept.any():
        raise InputError(f"{source} holds no draws after warm-up. Check that the sampler finished.")
    return grid._replace(rows=grid.rows[:, is_kept], draws=grid.draws[is_kept])
