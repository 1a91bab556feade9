"""`Draws`, the one form that the analyses take."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter import compact
from mcbhatta.adapter.categories import (
    SUM_REMEDY,
    Reading,
    category_dim,
    labelled,
    rank_as_candidate,
)
from mcbhatta.adapter.frames.assembly import ROLE, WEIGHT_OR_PARAMETER
from mcbhatta.adapter.labels import Labels
from mcbhatta.adapter.provenance import Provenance, attach_divergences, detach_divergences
from mcbhatta.adapter.sample_dims import (
    SampleDims,
    find_sample_dims,
    name_axes,
    sample_labels,
    sample_layout,
    select,
    select_where_present,
)
from mcbhatta.adapter.trace import Group, find_variable, open_group
from mcbhatta.adapter.weights import attach_weights, detach_weights, weight_doubts
from mcbhatta.core.pooled import Pooled
from mcbhatta.core.roots import BadDraw


@dataclass(frozen=True)
class Draws:
    values: Any
    """``(chain, draw, *batch, category)``: a view of the input, in NumPy or Dask, or a `Pooled`.

    Coins have a category axis of length one.
    """
    weights: np.ndarray | None
    labels: Labels
    normalize: bool
    provenance: Provenance
    divergences: int
    """Among the draws that were selected."""
    source: xr.DataArray
    sample_dims: tuple[Hashable, ...]

    @property
    def name(self) -> str:
        return str(self.source.name)

    @property
    def chains(self) -> int:
        return int(self.values.shape[0])

    @property
    def pooled(self) -> bool:
        return isinstance(self.values, Pooled)

    @property
    def attrs(self) -> dict[str, Any]:
        return {"var_name": self.name, "chains": self.chains, "draws": int(self.values.shape[1])}

    def draw_label(self, position: int) -> str:
        return sample_labels(self.source, self.sample_dims, position)

    def explain(self, bad: BadDraw) -> InputError:
        chain, draw, *entry = bad.index
        coin = self.labels.category is None
        dims = self.labels.batch
        if not coin and bad.kind in ("finite", "negative"):
            dims = (*dims, self.labels.category)
        place = self.draw_label(chain * self.values.shape[1] + draw) + "".join(
            f", {dim}={self.source[dim].values[i]}" for dim, i in zip(dims, entry, strict=False)
        )
        value = 1 - bad.value if coin and entry[-1] == 1 else bad.value
        along = f"along {self.labels.category!r}"
        if bad.kind == "finite":
            fault, remedy = (
                f"is {value}",
                "Draws must be finite: fix the model, or drop those draws.",
            )
        elif bad.kind == "negative":
            span = "lies between 0 and 1" if coin else "is never negative"
            fault = f"is {value:.6g}" if coin else f"is negative ({value:.6g})"
            remedy = f"A probability {span}: pass the constrained variable, not its logit or log."
        elif bad.kind == "total":
            fault, remedy = f"sums to {value:g} {along}", "Every draw needs a finite, positive sum."
        else:
            fault, remedy = f"sums to {value:.6g} {along}, not to one,", SUM_REMEDY
        return InputError(f"{self.name!r} {fault} at {place}. {remedy}")


def _own_dims(array: xr.DataArray, sample_dims: tuple[Hashable, ...]) -> list[Hashable]:
    return [dim for dim in array.dims if dim not in sample_dims]


def with_sample_dims(
    array: xr.DataArray, given: Any, group: Group, asked: SampleDims
) -> tuple[xr.DataArray, tuple[Hashable, ...], Group]:
    """`array` is `given`, labelled. The group comes back with any doubt about its axes."""
    if not isinstance(given, xr.DataArray):
        array, asked, doubts = name_axes(array, asked)
        group = group._replace(provenance=group.provenance.doubting(doubts))
    return array, find_sample_dims(array, asked, group.sample_dims), group


def candidates(group: Group, reading: Reading, sample_dims: SampleDims) -> list[Hashable]:
    """The probability vectors of a group, or, if it has none, its scalars in [0, 1]."""
    if group.compact is not None:
        return [*(name for name in compact.VECTORS if name in group.variables), "p"]
    if len(group.variables) == 1:
        return list(group.variables)
    ranks = {}
    for name, values in group.variables.items():
        if getattr(values, "attrs", {}).get(ROLE) not in (None, WEIGHT_OR_PARAMETER):
            continue
        try:
            array, dims, _ = with_sample_dims(
                labelled(values, name, reading, False), values, group, sample_dims
            )
        except InputError:
            continue
        ranks[name] = rank_as_candidate(array, _own_dims(array, dims), reading)
    best = max(ranks.values(), default=0)
    if not best:
        raise InputError(
            f"None of the variables {listing(group.variables, 30)} is a probability vector. Name "
            "one with var_name (--var), with binary=True for separate probabilities or "
            "normalize=True for unnormalised weights."
        )
    return [name for name, rank in ranks.items() if rank == best]


def arrange(
    array: xr.DataArray,
    group: Group,
    dims: tuple[Hashable, ...],
    category: Hashable | None,
    *,
    coords: Mapping[Any, Any] | None,
    weights: Any,
    log_weights: Any,
    normalize: bool = False,
) -> Draws:
    """Select, weight and lay out a variable whose sample and category dims are known."""
    array = attach_weights(array, dims, group, weights, log_weights)
    array = select(attach_divergences(array, dims, group.provenance.diverging), coords)
    array, divergences = detach_divergences(array)
    kept = tuple(dim for dim in dims if dim in array.dims)
    if dims[-1] not in kept:
        array, kept = array.expand_dims(dims[-1]), (*kept, dims[-1])
    if category is not None and array.sizes.get(category, 1) == 1:
        raise InputError(
            f"coords leaves one category along {category!r}. Select from the result instead."
        )
    array, chains = sample_layout(array, kept)
    labels = Labels.of(array, category, without=kept)
    own = labels.batch if category is None else (*labels.batch, category)
    values = array.variable.transpose(*kept, *own).data
    values = values.reshape(chains, -1, *values.shape[len(kept) :])
    weights = detach_weights(array, kept)
    return Draws(
        values[..., None] if category is None else values,
        weights,
        labels,
        normalize,
        group.provenance.doubting(weight_doubts(group, array.name) if weights is None else ()),
        divergences,
        array,
        kept,
    )


def _pooled_draws(
    array: xr.DataArray, group: Group, sample_dims: SampleDims, coords: Mapping[Any, Any] | None
) -> Draws:
    """`array`, which is derived from a compact posterior, with nothing computed."""
    kappa, mu, counts = compact.parts(group.compact)
    dims = find_sample_dims(kappa, sample_dims, group.sample_dims)
    array, counts = select(array, coords), select_where_present(counts, coords)
    layout: dict[str, Any] = {"coords": None, "weights": None, "log_weights": None}
    kappas, mus = (
        arrange(select_where_present(part, coords), group, dims, None, **layout).values[..., 0]
        for part in (kappa, mu)
    )
    kept = tuple(dim for dim in dims if dim in array.dims)
    labels = Labels.of(array, counts.dims[-1], without=kept)
    values = compact.pooled(group.compact, kappas, mus, counts)
    return Draws(values, None, labels, False, group.provenance, 0, array, kept)


def read_draws(
    data: Any,
    var_name: Hashable | None = None,
    *,
    dim: Hashable | None = None,
    binary: bool = False,
    normalize: bool = False,
    group: str = "posterior",
    coords: Mapping[Any, Any] | None = None,
    sample_dims: SampleDims = None,
    weights: Any = None,
    log_weights: Any = None,
) -> Draws:
    source, reading = open_group(data, group), Reading(dim, binary, normalize)
    if var_name is None and source.compact is not None:
        var_name = "p"
    if var_name is None:
        found = candidates(source, reading, sample_dims)
        found = [
            name
            for name in found
            if not any(isinstance(w, str) and w == name for w in (weights, log_weights))
        ] or found
        if len(found) > 1:
            raise InputError(
                f"Several variables could be meant: {listing(found, 30)}. Name one with var_name "
                "(--var)."
            )
        var_name = found[0]
    given = find_variable(source, var_name)
    array = labelled(given, var_name, reading, source.bare)
    array, dims, source = with_sample_dims(array, given, source, sample_dims)
    if var_name == "p" and compact.derives(source.compact, var_name):
        # Weights may depend on the draws of p itself, and the other options change its meaning.
        plain = not (binary or normalize) and weights is None and log_weights is None
        if plain and _keeps_vectors(array, dim, coords):
            return _pooled_draws(array, source, sample_dims, coords)
    category = category_dim(array, _own_dims(array, dims), reading) if array.size else None
    draws = arrange(
        array,
        source,
        dims,
        category,
        coords=coords,
        weights=weights,
        log_weights=log_weights,
        normalize=normalize,
    )
    if category is not None and not normalize and draws.values.shape[-1] < array.sizes[category]:
        raise InputError(
            f"coords drops categories along {category!r}, so the draws no longer sum to one. "
            "Select "
            "from the result instead, or pass normalize=True for the shares among those kept."
        )
    return draws


def _keeps_vectors(array: xr.DataArray, dim: Hashable | None, coords: Any) -> bool:
    category = array.dims[-1]
    return dim in (None, category) and not (isinstance(coords, Mapping) and category in coords)


def read_concentration(data: Any, var_name: Hashable, **options: Any) -> Draws:
    """Draws of the concentration of a Dirichlet. `options` are those of `read_draws`."""
    source, option = open_group(data, options.get("group", "posterior")), options.get
    unweighted = option("weights") is None and option("log_weights") is None
    if unweighted and var_name == "alpha" and compact.derives(source.compact, var_name):
        array = find_variable(source, var_name)
        if _keeps_vectors(array, option("dim"), option("coords")):
            return _pooled_draws(array, source, option("sample_dims"), option("coords"))
    return read_draws(data, var_name, normalize=True, **options)
