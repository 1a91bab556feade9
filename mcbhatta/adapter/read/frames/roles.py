"""A role for every column: from the user, from a convention, or from its values.

A name proposes a role, and the values must bear it out: a column ``draw`` of fractions is a
category. Where the values admit two readings, the plainer is taken and a doubt is recorded.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from mcbhatta.adapter.read.frames.conventions import (
    ANY_TOOL,
    Convention,
    Role,
    conventions_of,
    is_counter,
    matches,
)
from mcbhatta.adapter.read.frames.headings import parse_heading, sums_to_one

Columns = dict[str, np.ndarray]
"""Floats, or text."""

_TRUE = {"true", "t", "yes", "wahr", "vrai"}
_FALSE = {"false", "f", "no", "falsch", "faux"}
# With fewer rows, a pattern in the values may be chance.
_TELLING_ROWS = 20


class Roles(NamedTuple):
    of: dict[str, Role]
    """Columns of one role come in the order of preference."""
    conventions: list[Convention]
    doubts: list[str]

    def named(self, *roles: Role) -> list[str]:
        return [name for name, role in self.of.items() if role in roles]

    def first(self, role: Role, columns: Columns) -> np.ndarray | None:
        return next((columns[name] for name in self.named(role)), None)


def is_text(values: np.ndarray) -> bool:
    return values.dtype.kind not in "fc"


def _whole(values: np.ndarray) -> bool:
    return values.dtype.kind == "f" and bool((np.nan_to_num(values, posinf=0.5) % 1 == 0).all())


def _is_blank(values: np.ndarray) -> bool:
    return all(cell in ("", "NA", "<NA>", "nan", "None") for cell in map(str, values))


def as_marks(values: np.ndarray) -> np.ndarray | None:
    """As booleans, if that is what they are."""
    if not is_text(values):
        return values > 0 if np.isin(values[~np.isnan(values)], (0, 1)).all() else None
    words = pd.Series(values).str.lower()
    return words.isin(_TRUE).to_numpy() if words.isin({*_TRUE, *_FALSE}).all() else None


def _bears_out(role: Role, values: np.ndarray) -> bool:
    if role in (Role.DIVERGING, Role.WARM_UP):
        return as_marks(values) is not None
    if role == Role.VARIABLE:
        return is_text(values)
    if is_text(values):
        return role in (Role.CHAIN, Role.DRAW, Role.ROW)
    if role in (Role.CHAIN, Role.DRAW, Role.ROW):
        return _whole(values) or bool(values.max() > 1 and (np.diff(values) > 0).mean() > 0.9)
    return True


def _by_name(columns: Columns, conventions: list[Convention]) -> dict[str, Role]:
    roles = {name: Role.REMARK for name in columns if is_counter(name) and _is_blank(columns[name])}
    for convention in conventions:
        for role, pattern in convention.roles.items():
            # In the pattern's order, which for draw numbers is that of preference.
            for option in pattern.split("|") if role == Role.DRAW else [pattern]:
                for name in columns:
                    if (
                        name not in roles
                        and matches(option, name)
                        and _bears_out(role, columns[name])
                    ):
                        roles[name] = role
    return roles


def codes(*keys: np.ndarray) -> np.ndarray:
    """A number for each distinct row of the keys, in order of appearance."""
    combined = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        numbers = pd.factorize(key, use_na_sentinel=False)[0]
        combined = pd.factorize(combined * (numbers.max() + 1) + numbers)[0]
    return combined


def _is_design(values: np.ndarray) -> bool:
    """Whether the labels take turns or come in equal runs, as no sampled value would."""
    labels = codes(values)
    sizes = np.bincount(labels)
    if len(sizes) < 2 or sizes[0] < 2 or np.ptp(sizes):
        return False
    run = int(np.argmax(labels != labels[0]))
    return bool((labels == np.arange(len(labels)) // run % len(sizes)).all())


def _indices(columns: Columns, candidates: list[str], draw: np.ndarray) -> list[str]:
    """The columns that tell apart the rows of one draw: each draw has the same set of them."""
    found, distinct = list[str](), draw.max() + 1
    for name in sorted(candidates, key=lambda name: not is_text(columns[name])):
        within = codes(*(columns[other] for other in (*found, name)))
        pairs = codes(draw, within).max() + 1
        # Allow for a file that is cut off, so that the error can say so.
        if pairs > distinct and pairs >= 0.9 * (draw.max() + 1) * (within.max() + 1):
            found.append(name)
            distinct = pairs
    return [name for name in candidates if name in found]


def _by_values(columns: Columns, roles: Roles, free: list[str]) -> None:
    size = len(next(iter(columns.values())))
    chain, draw = (roles.first(role, columns) for role in (Role.CHAIN, Role.DRAW))
    chain = np.zeros(size) if chain is None else chain
    labels = [name for name in free if is_text(columns[name]) or _whole(columns[name])]
    if draw is not None and (sample := codes(chain, draw)).max() + 1 < size:
        found = _indices(columns, [*roles.named(Role.VARIABLE), *labels], sample)
        roles.of.update({name: Role.INDEX for name in found if name in labels})
        labels = [name for name in labels if name not in found]
        roles.of.update({name: Role.REMARK for name in labels if is_text(columns[name])})
        return
    for name in labels:
        values = columns[name]
        within_chains = codes(chain, values).max() > codes(chain).max()
        sizes = np.bincount(codes(values))
        if is_text(values):
            roles.of[name] = Role.ROW if sizes.max() == 1 else Role.REMARK
            if not within_chains or sizes.max() == 1:
                continue
            if (
                draw is None
                and not np.ptp(sizes)
                and (len(sizes) <= sizes[0] or _is_design(values))
            ):
                roles.of[name] = Role.INDEX
            elif np.median(sizes) >= _TELLING_ROWS:
                roles.doubts.append(_pooling_doubt(name))
        elif size >= _TELLING_ROWS and not parse_heading(name)[1]:
            if np.ptp(np.diff(values)) == 0 and values[1] > values[0]:
                roles.of[name] = Role.ROW
            elif within_chains and _is_design(values):
                roles.doubts.append(_pooling_doubt(name))


def _pooling_doubt(name: str) -> str:
    return (
        f"rows with different values of {name!r} were pooled; if it names chains, call it 'chain'; "
        "if groups, keep the rows of one; if neither, name the columns of the vector with "
        "columns= (--columns)"
    )


def assign_roles(columns: Columns, chosen: Collection[str], only_stan: bool) -> Roles:
    """`chosen` are parameters, whatever their names. In Stan's own files, so is any plain name."""
    others = {name: values for name, values in columns.items() if name not in chosen}
    reserved = {name: role for name, role in others.items() if name.endswith("__") or not only_stan}
    conventions = conventions_of(reserved)
    roles = Roles(_by_name(reserved, [*conventions, ANY_TOOL]), conventions, [])
    # A category may be called "lp" or "weight": if it takes them to make the sum one, it is.
    named = (Role.STATISTIC, Role.WEIGHT, Role.LOG_WEIGHT)
    plain = [
        name
        for name, values in others.items()
        if (name not in roles.of or roles.of[name] in named)
        and not name.endswith("__")
        and not is_text(values)
        and not parse_heading(name)[1]
    ]
    unnamed = [name for name in plain if name not in roles.of]
    if sums_to_one([columns[name] for name in plain]) and not sums_to_one(
        [columns[name] for name in unnamed]
    ):
        for name in plain:
            roles.of.pop(name, None)
    if not only_stan:
        _by_values(columns, roles, [name for name in others if name not in roles.of])
    for name, values in columns.items():
        roles.of.setdefault(name, Role.REMARK if is_text(values) else Role.PARAMETER)
    return roles
