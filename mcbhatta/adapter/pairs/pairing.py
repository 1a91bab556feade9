"""`Pairing`, the one form that work over pairs takes: which vectors meet, and in which draws."""

import itertools
import math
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
from mcbhatta.core.estimator.posterior import Posterior
from mcbhatta.core.mcse.error_models import ErrorModel
from mcbhatta.core.mcse.strata import SharedDraws, Stratum
from mcbhatta.core.pairs import Side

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
    errors: ErrorModel
    weights: np.ndarray | None
    lag: int = 0
    """Between two terms of a series that would share a draw, if the two traces were one."""
    independent: bool = False
    """The two sides are draws of different runs."""

    @property
    def size(self) -> int:
        """The number of series."""
        return self.layout.left.size * self.layout.right.shape[1] * math.prod(self.layout.entries)


def _length(draws: Draws) -> int:
    return int(np.prod(draws.shape[:2]))


def _stretched(stratum: Stratum, size: int, shift: int = 0) -> tuple[np.ndarray, Any]:
    """`size` of its draws in order, and their weights."""
    samples = np.roll(np.arange(size) * stratum.size // size, shift)
    return stratum.cut.start + samples, 1 if stratum.weights is None else stratum.weights[samples]


def _independent(draws: Draws, other: Draws, layout: Layout) -> Pairing:
    """Every draw of the longer trace meets one of the shorter, which is stretched to match.

    A draw's repeats are then neighbours, and the bar sees them as autocorrelation. Of averages,
    every model of one side meets every model of the other in this way.
    """
    models = *draws.models, *other.models
    apart = [model for model in models if model.posterior.errors.needs_its_chains]
    leader = min(apart, key=lambda model: model.shape[0]) if apart else max(models, key=_length)
    chains, errors = leader.shape[0], leader.posterior.errors
    length = -(-max(map(_length, models)) // chains)
    size = length * chains
    # Two fits from one seed share their random numbers, so no draw may meet its namesake.
    lag = length * int(_OFFSET * chains) or int(_OFFSET * size)
    meetings = list(itertools.product(draws.posterior.strata, other.posterior.strata))
    first, second, weights = (np.empty((len(meetings), size), kind) for kind in (int, int, float))
    for i, (left, right) in enumerate(meetings):
        (first[i], ours), (second[i], theirs) = _stretched(left, size), _stretched(right, size, lag)
        weights[i] = ours * theirs
        if not weights[i].any():
            raise InputError("No two draws of positive weight meet. Drop the draws of weight zero.")
        weights[i] *= left.share * right.share * len(meetings) / weights[i].mean()
    return Pairing(
        (draws, other),
        layout,
        Side(draws.posterior, draws.normalize, first.ravel(), layout.left),
        Side(other.posterior, other.normalize, second.ravel(), layout.right, layout.order),
        leader,
        errors if len(meetings) == 1 else SharedDraws(chains, errors, len(meetings)),
        None if draws.weights is None and other.weights is None else weights.ravel(),
        lag if any(left.size == right.size for left, right in meetings) else 0,
        independent=True,
    )


def _joint(draws: Draws, other: Draws, layout: Layout) -> Pairing:
    """Two variables of one run meet draw by draw."""
    samples = np.arange(_length(draws))
    leader = other if other.posterior.errors.needs_its_chains else draws
    return Pairing(
        (draws, other),
        layout,
        Side(draws.posterior, draws.normalize, samples, layout.left),
        Side(other.posterior, other.normalize, samples, layout.right, layout.order),
        leader,
        leader.posterior.errors,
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
    """Return the pairing with other draws: a trace, or the name of another variable of `data`."""
    if to is data and runs.names_another_variable(to_options, draws):
        to, to_options = to_options["var_name"], {}
    is_variable_name = isinstance(to, str)
    if is_variable_name:
        other = read_sibling(data, to, draws, options, to_options)
    else:
        other = read_other(to, draws, options, to_options)
    our_vectors = Vectors.of(draws.labels, draws.source)
    their_vectors = Vectors.of(other.labels, other.source)
    layout = against(our_vectors, their_vectors, between)

    can_be_paired = runs.same_draws(draws, other)
    if is_variable_name and not can_be_paired:
        raise InputError(
            f"to={to!r} is paired draw by draw, so it needs the draws and weights of "
            f"{draws.name!r}. Leave those out of to_options, or pass the trace as to."
        )
    groups = options.get("group", "posterior"), to_options.get("group", "posterior")
    are_dependent = is_variable_name or runs.are_dependent(draws, other, to is data, groups)
    other = replace(other, source=other.source.rename(f"to's {other.name}"))
    if are_dependent and can_be_paired:
        return _joint(draws, other, layout)

    doubts: tuple[str, ...] = ()
    if are_dependent:
        doubts = runs.overlap_doubts(draws, other)
    elif to is not data:
        doubts = runs.coupling_doubts(draws, other)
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
    return Pairing((draws,), layout, left, right, draws, draws.posterior.errors, draws.weights)
