"""`Pairing`, the one form that work over pairs takes: which vectors meet, and in which draws."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mcbhatta._errors import InputError
from mcbhatta.adapter.pairs import runs
from mcbhatta.adapter.pairs.pair_layout import Layout, Vectors, against, among
from mcbhatta.adapter.pairs.reference import (
    checked_options,
    holds_draws,
    read_fixed,
    read_other,
    read_sibling,
)
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.core.derived.pairs import Side
from mcbhatta.core.estimator.posterior import Posterior
from mcbhatta.core.mcse.error_models import ErrorModel

_OFFSET = 0.382


class Pairing(NamedTuple):
    traces: tuple[Draws, ...]
    """One, or one for each side."""
    layout: Layout
    left: Side
    right: Side | None
    """None for all pairs of the left."""
    leader: Draws
    """The trace whose chains the series follow."""
    weights: np.ndarray | None
    lag: int = 0
    """Between two terms of a series that would share a draw, if the two traces were one."""

    @property
    def errors(self) -> ErrorModel:
        return self.leader.posterior.errors

    @property
    def size(self) -> int:
        return self.layout.left.size * self.layout.right.shape[1]


def _length(draws: Draws) -> int:
    return int(np.prod(draws.shape[:2]))


def _independent(draws: Draws, other: Draws, layout: Layout) -> Pairing:
    """Every draw of the longer trace meets one of the shorter, which is stretched to match.

    A draw's repeats are then neighbours, and the bar sees them as autocorrelation.
    """
    traces = draws, other
    apart = [trace for trace in traces if trace.posterior.errors.needs_its_chains]
    leader = min(apart, key=lambda trace: trace.shape[0]) if apart else max(traces, key=_length)
    length = -(-max(map(_length, traces)) // leader.shape[0])
    size = length * leader.shape[0]
    first, second = (np.arange(size) * _length(trace) // size for trace in traces)
    # Two fits from one seed share their random numbers, so no draw may meet its namesake.
    lag = length * int(_OFFSET * leader.shape[0]) or int(_OFFSET * size)
    second, weights = np.roll(second, lag), None
    for trace, samples in zip(traces, (first, second), strict=True):
        if trace.weights is not None:
            weights = trace.weights[samples] * (1 if weights is None else weights)
    if weights is not None and not weights.any():
        raise InputError("No two draws of positive weight meet. Drop the draws of weight zero.")
    return Pairing(
        traces,
        layout,
        Side(draws.posterior, draws.normalize, first, layout.left),
        Side(other.posterior, other.normalize, second, layout.right, layout.order),
        leader,
        None if weights is None else weights / weights.mean(),
        lag * (_length(draws) == _length(other)),
    )


def _joint(draws: Draws, other: Draws, layout: Layout) -> Pairing:
    """Two variables of one run meet draw by draw."""
    samples = np.arange(_length(draws))
    return Pairing(
        (draws, other),
        layout,
        Side(draws.posterior, draws.normalize, samples, layout.left),
        Side(other.posterior, other.normalize, samples, layout.right, layout.order),
        other if other.posterior.errors.needs_its_chains else draws,
        draws.weights,
    )


def _with_other(
    data: Any,
    draws: Draws,
    to: Any,
    between: Hashable | None,
    options: Mapping[str, Any],
    to_options: Any,
) -> Pairing:
    if to is data and runs.names_another_variable(to_options, draws):
        to, to_options = to_options["var_name"], {}
    named = isinstance(to, str)
    if named:
        other = read_sibling(data, to, draws, options, to_options)
    else:
        other = read_other(to, draws, options, to_options)
    ours, theirs = (Vectors.of(side.labels, side.source) for side in (draws, other))
    layout = against(ours, theirs, between)
    groups = options.get("group", "posterior"), to_options.get("group", "posterior")
    if named and not runs.same_draws(draws, other):
        raise InputError(
            f"to={to!r} is paired draw by draw, so it needs the draws and weights of "
            f"{draws.name!r}. Leave those out of to_options, or pass the trace as to."
        )
    joint = named or runs.of_one_run(draws, other, to is data, groups)
    other = replace(other, source=other.source.rename(f"to's {other.name}"))
    if joint:
        return _joint(draws, other, layout)
    doubts = () if to is data else runs.coupling_doubts(draws, other)
    other = replace(other, provenance=other.provenance.doubting(doubts))
    return _independent(draws, other, layout)


def pairing_of(
    data: Any,
    draws: Draws,
    to: Any,
    between: Hashable | None,
    options: Mapping[str, Any],
    to_options: Any,
) -> Pairing:
    """`draws` were read from `data` with `options`."""
    ours, samples = Vectors.of(draws.labels, draws.source), np.arange(_length(draws))
    right = None
    if to is None:
        if to_options is not None:
            raise InputError("to_options says how to read to, which is missing. Pass that too.")
        layout = among(ours, between, draws.name)
    elif to_options is not None or holds_draws(to, ours):
        return _with_other(data, draws, to, between, options, checked_options(to_options))
    else:
        values, vectors = read_fixed(to, draws, between, options)
        layout = against(ours, vectors, between)
        # It was checked whole; coords may since have dropped categories.
        right = Side(Posterior(values, ErrorModel()), True, 0 * samples, layout.right, layout.order)
    left = Side(draws.posterior, draws.normalize, samples, layout.left)
    return Pairing((draws,), layout, left, right, draws, draws.weights)
