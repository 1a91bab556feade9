"""`Pairing`, the one form that work over pairs takes: which vectors meet, and in which draws.

Each pair of vectors gives a series, and each term of that series takes one draw of either side.
There are four ways to choose those draws:

- The vectors of one variable meet each other draw by draw.
- Fixed vectors meet every draw.
- Two variables of one run meet draw by draw.
- Of two independent runs, each draw of the longer meets some draw of the shorter.

Draws of one run are not independent, so the last part of the module finds out whether two sides
are of one. There is one exception. The very same vectors on both sides are taken as two runs, which
asks how far two draws lie apart.
"""

import itertools
import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError
from mcbhatta.adapter.labels.alignment import find_labels
from mcbhatta.adapter.pairs.pair_layout import Layout, Vectors, layout_against, layout_among
from mcbhatta.adapter.pairs.reference import (
    checked_to_options,
    holds_draws,
    read_fixed_vectors,
    read_other_trace,
    read_sibling,
)
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.provenance import is_of_prior
from mcbhatta.core.estimator.posterior import Posterior
from mcbhatta.core.mcse.error_models import ErrorModel, SharedDraws, Stratum
from mcbhatta.core.pairs import Side

# Two fits from one seed share their random numbers, so no draw may meet its namesake. The right
# side is therefore shifted by this share of the series. It is the golden section, which is far
# from every simple fraction.
_SHIFT_SHARE = 0.382


class Pairing(NamedTuple):
    """All that a distance or a contrast needs to know of its two sides."""

    traces: tuple[Draws, ...]
    """The draws of the left side, and those of the right if it has others."""
    layout: Layout
    left: Side
    right: Side | None
    """None if each of the left's vectors meets every other."""
    leader: Draws
    """The trace whose chains the series follow."""
    errors: ErrorModel
    """The error model of the series."""
    weights: np.ndarray | None
    """The weight of each term of a series. None if all count the same."""
    lag: int = 0
    """How far apart two terms of a series are that would share a draw, if the traces were one."""
    independent: bool = False
    """The two sides are draws of different runs."""
    fixed: bool = False
    """The right side is fixed vectors."""
    right_name: str | None = None
    """The name of the right side's variable, if it was read from `to`."""

    @property
    def size(self) -> int:
        """Return the number of series."""
        pair_count = self.layout.left.size * self.layout.right.shape[1]
        return pair_count * math.prod(self.layout.entries)


def pairing_of(
    data: Any,
    draws: Draws,
    *,
    to: Any,
    between: Hashable | None,
    reference: Hashable | None,
    options: Mapping[str, Any],
    to_options: Any,
) -> Pairing:
    """Return the pairing that the arguments of `distance` or `contrast` ask for.

    `draws` are the left side, and were read from `data` with `options`.
    """
    vectors = Vectors.of(draws.labels, draws.source)
    if to is None:
        if to_options is not None:
            raise InputError("to_options says how to read to, which is missing. Pass that too.")
        layout = layout_among(vectors, between, draws.name, reference)
        right = None
        if reference is not None:
            right = _right_side(draws, np.arange(_sample_count(draws)), layout)
        return _pairing_of_one_trace(draws, layout, right=right)

    if to_options is not None or holds_draws(to, vectors):
        to_options = checked_to_options(to_options)
        return _pairing_with_other_draws(data, draws, to, between, reference, options, to_options)

    values, fixed_vectors = read_fixed_vectors(to, draws, between, options)
    layout = layout_against(vectors, fixed_vectors, between, reference)
    fixed_side = Side(
        posterior=Posterior(values, ErrorModel()),
        # The vectors were checked whole, but coords may since have dropped categories.
        normalize=True,
        samples=np.zeros(_sample_count(draws), dtype=int),
        vectors=layout.right,
        order=layout.order,
    )
    return _pairing_of_one_trace(draws, layout, right=fixed_side)._replace(fixed=True)


def _sample_count(draws: Draws) -> int:
    """Return the number of draws in all chains."""
    return int(np.prod(draws.shape[:2]))


def _left_side(draws: Draws, samples: np.ndarray, layout: Layout) -> Side:
    """Return the left side, which gives these `samples` to the terms of a series."""
    return Side(
        posterior=draws.posterior, normalize=draws.normalize, samples=samples, vectors=layout.left
    )


def _right_side(draws: Draws, samples: np.ndarray, layout: Layout) -> Side:
    """Return the right side, which gives these `samples` to the terms of a series."""
    return Side(
        posterior=draws.posterior,
        normalize=draws.normalize,
        samples=samples,
        vectors=layout.right,
        order=layout.order,
    )


def _pairing_of_one_trace(draws: Draws, layout: Layout, *, right: Side | None) -> Pairing:
    """Return the pairing whose draws are all of one variable."""
    return Pairing(
        traces=(draws,),
        layout=layout,
        left=_left_side(draws, np.arange(_sample_count(draws)), layout),
        right=right,
        leader=draws,
        errors=draws.posterior.errors,
        weights=draws.weights,
    )


def _pairing_with_other_draws(
    data: Any,
    draws: Draws,
    to: Any,
    between: Hashable | None,
    reference: Hashable | None,
    options: Mapping[str, Any],
    to_options: Mapping[str, Any],
) -> Pairing:
    """Return the pairing where `to` is a trace, or the name of another variable of `data`."""
    if to is data and _names_another_variable(to_options, draws):
        to = to_options["var_name"]
        to_options = {}
    is_variable_name = isinstance(to, str)
    if is_variable_name:
        other = read_sibling(data, to, draws, options, to_options)
    else:
        other = read_other_trace(to, draws, options, to_options)
    left_vectors = Vectors.of(draws.labels, draws.source)
    right_vectors = Vectors.of(other.labels, other.source)
    layout = layout_against(left_vectors, right_vectors, between, reference)

    can_be_paired = _have_same_draws(draws, other)
    if is_variable_name and not can_be_paired:
        raise InputError(
            f"to={to!r} is paired draw by draw, so it needs the draws and weights of "
            f"{draws.name!r}. Leave those out of to_options, or pass the trace as to."
        )
    groups = options.get("group", "posterior"), to_options.get("group", "posterior")
    are_of_one_run = is_variable_name or _are_dependent(
        draws, other, one_trace=to is data, groups=groups
    )
    # Messages must tell the sides apart, though both variables may have one name.
    right_name = other.name
    other = replace(other, source=other.source.rename(f"to's {right_name}"))
    if are_of_one_run and can_be_paired:
        return _joint_pairing(draws, other, layout)._replace(right_name=right_name)

    doubts: tuple[str, ...] = ()
    if are_of_one_run:
        doubts = _overlap_doubts(draws, other)
    elif to is not data:
        doubts = _coupling_doubts(draws, other)
    other = replace(other, provenance=other.provenance.doubting(doubts))
    return _independent_pairing(draws, other, layout)._replace(right_name=right_name)


def _joint_pairing(draws: Draws, other: Draws, layout: Layout) -> Pairing:
    """Return the pairing of two variables of one run, which meet draw by draw."""
    samples = np.arange(_sample_count(draws))
    leader = other if other.posterior.errors.needs_its_chains else draws
    return Pairing(
        traces=(draws, other),
        layout=layout,
        left=_left_side(draws, samples, layout),
        right=_right_side(other, samples, layout),
        leader=leader,
        errors=leader.posterior.errors,
        weights=draws.weights,
    )


# Two independent runs


def _independent_pairing(draws: Draws, other: Draws, layout: Layout) -> Pairing:
    """Return the pairing in which every draw of the longer trace meets one of the shorter.

    The shorter is stretched to match. A draw's repeats are then neighbours, and the error bar sees
    them as autocorrelation. Of averages, every stratum of one side meets every stratum of the other
    in this way, and these *meetings* lie end to end in the series.
    """
    models = (*draws.models, *other.models)
    leader = _leader_among(models)
    chains = leader.shape[0]
    most_samples = max(map(_sample_count, models))
    chain_length = math.ceil(most_samples / chains)
    shift = _shift_of_right(chains, chain_length)
    meetings = list(itertools.product(draws.posterior.strata, other.posterior.strata))
    left_samples, right_samples, weights = _terms_of(meetings, chains * chain_length, shift)

    errors = leader.posterior.errors
    if len(meetings) > 1:
        errors = SharedDraws(chains, errors, len(meetings))
    is_weighted = draws.weights is not None or other.weights is not None
    could_be_one_trace = any(left.size == right.size for left, right in meetings)
    return Pairing(
        traces=(draws, other),
        layout=layout,
        left=_left_side(draws, left_samples, layout),
        right=_right_side(other, right_samples, layout),
        leader=leader,
        errors=errors,
        weights=weights if is_weighted else None,
        lag=shift if could_be_one_trace else 0,
        independent=True,
    )


def _leader_among(models: tuple[Draws, ...]) -> Draws:
    """Return the model whose chains the series follow.

    It is the longest, unless some have error bars that need their own chains. It is then the one
    of those with the fewest chains.
    """
    needing_chains = [model for model in models if model.posterior.errors.needs_its_chains]
    if needing_chains:
        return min(needing_chains, key=lambda model: model.shape[0])
    return max(models, key=_sample_count)


def _shift_of_right(chains: int, chain_length: int) -> int:
    """Return by how many terms the right side is shifted: by whole chains, if there are enough."""
    whole_chains = int(_SHIFT_SHARE * chains)
    if whole_chains:
        return whole_chains * chain_length
    return int(_SHIFT_SHARE * (chains * chain_length))


def _terms_of(
    meetings: list[tuple[Stratum, Stratum]], length: int, shift: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the left sample, the right sample and the weight of each term of a series.

    Each meeting has `length` terms, and weighs as much as the product of its strata's shares. The
    weights have a mean of one.
    """
    shape = (len(meetings), length)
    left_samples = np.empty(shape, dtype=int)
    right_samples = np.empty(shape, dtype=int)
    weights = np.empty(shape)
    for i, (left, right) in enumerate(meetings):
        left_samples[i], left_weights = _stretched(left, length, shift=0)
        right_samples[i], right_weights = _stretched(right, length, shift=shift)
        weights[i] = left_weights * right_weights
        if not weights[i].any():
            raise InputError("No two draws of positive weight meet. Drop the draws of weight zero.")
        weights[i] *= left.share * right.share * len(meetings) / weights[i].mean()
    return left_samples.ravel(), right_samples.ravel(), weights.ravel()


def _stretched(stratum: Stratum, length: int, *, shift: int) -> tuple[np.ndarray, np.ndarray | int]:
    """Return a stratum's samples, repeated to fill `length` and rolled, and their weights."""
    within_stratum = np.roll(np.arange(length) * stratum.size // length, shift)
    samples = stratum.cut.start + within_stratum
    if stratum.weights is None:
        return samples, 1
    return samples, stratum.weights[within_stratum]


# Whether the two sides come from one run

# Whether two sides move together is judged from this many draws of one chain. More would find a
# weaker coupling, and take longer to read.
_PROBED_DRAWS = 2000

# Every probed category of one side is held against every one of the other, so they are kept few.
_PROBED_CATEGORIES = 8

# Two sides move together if the signs of their steps agree by this many standard errors. It is
# high because the largest of many pairs of categories is taken.
_LEAST_COUPLING = 7

# A direct fit computes its draws on demand, and they may not fit in memory. They vary
# continuously, so this many of them tell two sides apart.
_COMPARED_DIRECT_DRAWS = 2

_MOVE_TOGETHER = (
    "these draws rise and fall with the first side's, yet were taken as independent; if both "
    "come from one run, put them in one Dataset and pass the second's name as to (--to-var); "
    "if from two runs with one seed, the result stands, and another seed clears this flag"
)
_PARTLY_SHARED = (
    "these draws come from the first side's run, but with another selection of draws or other "
    "weights, so they could not be paired and were taken as independent; give both sides the "
    "same, by repeating coords= or weights= in to_options="
)


def _names_another_variable(to_options: Mapping[str, Any], draws: Draws) -> bool:
    """Return whether `to_options` names another variable, and says nothing else.

    Weights hold for one side only, so with them the sides differ in more than the name.
    """
    return (
        set(to_options) == {"var_name"}
        and isinstance(to_options["var_name"], str)
        and to_options["var_name"] != draws.name
        and draws.weights is None
    )


def _have_same_draws(first: Draws, second: Draws) -> bool:
    """Return whether the draws of the two sides have the same labels and the same weights."""
    if first.shape[:2] != second.shape[:2] or first.sample_dims != second.sample_dims:
        return False
    for dim in first.sample_dims:
        if not first.source.get_index(dim).equals(second.source.get_index(dim)):
            return False
    return np.array_equal(first.weights, second.weights)  # type: ignore[arg-type]


def _shared_draws(first: Draws, second: Draws) -> tuple[xr.DataArray, xr.DataArray] | None:
    """Return each side's values in the draws that both have, or None if there are none."""
    if first.sample_dims != second.sample_dims:
        return None
    first_values = first.source
    second_values = second.source
    for dim in first.sample_dims:
        first_labels = first_values.get_index(dim)
        second_labels = second_values.get_index(dim)
        if first_labels.equals(second_labels):
            continue
        if not second_labels.is_unique:
            return None
        places = second_labels.get_indexer(first_labels)
        is_shared = places >= 0
        if not is_shared.any():
            return None
        first_values = first_values.isel({dim: is_shared})
        second_values = second_values.isel({dim: places[is_shared]})
    return first_values, second_values


def _in_order_of(
    values: xr.DataArray, template: xr.DataArray, dims: Mapping[Hashable, Hashable]
) -> xr.DataArray:
    """Return `values` with its labels in the order of `template`, where they are the same labels.

    `dims` gives the template's name for each dim that is to be put in order.
    """
    for dim, template_dim in dims.items():
        places = find_labels(values.get_index(dim), template.get_index(template_dim))
        if places is not None and (places != np.arange(len(places))).any():
            values = values.isel({dim: places})
    return values


def _same_values_in_model(first: Draws, second: Draws) -> bool:
    """Return `_hold_same_values` for two sides that are not averages."""
    shared = _shared_draws(first, second)
    if shared is None or first.shape[2:] != second.shape[2:]:
        return False
    first_values, second_values = shared
    first_dims = first.labels.categories_last
    second_dims = second.labels.categories_last
    if len(first_dims) != len(second_dims):
        return False
    if first.posterior.array is None or second.posterior.array is None:
        few_draws = dict.fromkeys(first.sample_dims, slice(_COMPARED_DIRECT_DRAWS))
        first_values = first_values.isel(few_draws)
        second_values = second_values.isel(few_draws)
    partner_dims = dict(zip(second_dims, first_dims, strict=True))
    second_values = _in_order_of(second_values, first_values, partner_dims)
    first_array = first_values.transpose(*first.sample_dims, *first_dims).data
    second_array = second_values.transpose(*second.sample_dims, *second_dims).data
    # The comparison is exact, because a finite difference of two predictions is tiny. A copy that
    # was stored in single precision is still the same.
    if first_array.dtype != second_array.dtype:
        first_array = first_array.astype(np.float32)
        second_array = second_array.astype(np.float32)
    return bool((first_array == second_array).all())


def _hold_same_values(first: Draws, second: Draws) -> bool:
    """Return whether the two sides hold equal values in the draws that they share."""
    if len(first.models) != len(second.models):
        return False
    return all(map(_same_values_in_model, first.models, second.models))


def _stage(group: str) -> tuple[bool, bool]:
    """Return a key that is equal for the groups of a trace that follow from the same draws."""
    return is_of_prior(group), group.startswith("warmup")


def _are_dependent(
    first: Draws, second: Draws, *, one_trace: bool, groups: tuple[str, str]
) -> bool:
    """Return whether the two sides are known to be different quantities of one run.

    `one_trace` says that both were read from one object, and `groups` are the groups of the trace
    that they were read from.
    """
    sampling_time = first.provenance.sampling_time
    same_time = bool(sampling_time) and sampling_time == second.provenance.sampling_time
    if not (one_trace or same_time) or _stage(groups[0]) != _stage(groups[1]):
        return False
    # Two predictions from one fit agree in all of this, so only their values tell them apart.
    same_description = (
        first.name == second.name
        and groups[0] == groups[1]
        and first.labels.coords.equals(second.labels.coords)
    )
    return not (same_description and _hold_same_values(first, second))


def _overlap_doubts(first: Draws, second: Draws) -> tuple[str, ...]:
    """Return the doubt about dependent sides that cannot be paired, if they share any draw."""
    if _shared_draws(first, second) is None:
        return ()
    return (_PARTLY_SHARED,)


def _steps(draws: Draws) -> np.ndarray:
    """Return whether the first vector's shares rise or fall, as signs ``(step, category)``.

    Autocorrelation hardly affects these signs.
    """
    first_chain = draws.posterior.glimpse(_PROBED_DRAWS, _PROBED_CATEGORIES)[0]
    return np.sign(np.diff(first_chain, axis=0))


def _move_together(first: Draws, second: Draws) -> bool:
    """Return whether a category of one side rises and falls with one of the other."""
    first_steps = _steps(first)
    second_steps = _steps(second)
    agreement = first_steps.T @ second_steps
    standard_error = np.sqrt(np.abs(first_steps).T @ np.abs(second_steps))
    return bool((np.abs(agreement) > _LEAST_COUPLING * standard_error).any())


def _coupling_doubts(first: Draws, second: Draws) -> tuple[str, ...]:
    """Return the doubt about two sides that move together, where nothing names their runs."""
    sides = first, second
    if all(side.provenance.sampling_time is not None for side in sides):
        return ()
    if any(side.posterior.array is None for side in sides) or first.shape[:2] != second.shape[:2]:
        return ()
    if _move_together(first, second) and not _hold_same_values(first, second):
        return (_MOVE_TOGETHER,)
    return ()
