"""The layout of a direct fit's posterior, from which p and α can be computed again.

The counts and the seeds are coords, so they stay with it through selection, joining and saving.
They lead with a dim of length one that no variable has. Without it xarray would attach them to p
but not to κ, and ArviZ could not put the two in one table. This layout is a stored format.
"""

import json
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta._pickles import pickled_by_kind
from mcbhatta.adapter.direct import writers
from mcbhatta.adapter.direct.forms import CATEGORY, COUNTS, FORMS, GROUP, MEMBER, SAMPLE
from mcbhatta.adapter.direct.selection import Selection, internals, unread
from mcbhatta.adapter.labels.labels import categories_last
from mcbhatta.core.conditional.sources import Seeds, Source
from mcbhatta.core.dirichlet import dirichlet_draws

COMPUTED = ("p", "alpha")
RECORD_DIM = "fit_record"
SEEDS = {SAMPLE: "draw_seed", GROUP: "group_seed", CATEGORY: "category_seed"}
_FORMAT = 2
# The attr with the dims of each variable that was left out, in its own order.
_ORDERS = "left_out_dims"
# A draw's seed is its chain's, followed by its number. Both together fit in a float.
_CHAIN_BITS, _DRAW_BITS = 29, 24
_DRAWN_TOGETHER = 250

Dims = dict[str, tuple[Hashable, ...]]
"""Those that run over the samples, the groups and the categories."""


@pickled_by_kind
@dataclass(frozen=True, eq=False)
class _Stored(Source):
    arrays: Mapping[str, np.ndarray]
    """Those that the model was built on, by name."""
    attrs: Mapping[Hashable, Any]

    def __post_init__(self) -> None:
        if writers.too_large(8.0 * np.prod([len(seeds) for seeds in self.seeds], dtype=float)):
            writers.guard_writers(writers.Layout(is_compact, without_computed))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__post_init__()

    def draw(self, samples: np.ndarray, groups: np.ndarray) -> np.ndarray:
        if self.attrs["mcbhatta_format"] > 1:
            return super().draw(samples, groups)
        # The first format has one stream for each group, which runs through all of its samples.
        every = np.arange(len(self.seeds.samples))[: samples.max(initial=0) + _DRAWN_TOGETHER]
        values = np.empty((len(samples), len(groups), len(self.seeds.categories)))
        for column, group in enumerate(groups):
            rng = np.random.default_rng([int(self.attrs["seed"]), int(group)])
            for some in np.split(every, range(_DRAWN_TOGETHER, len(every), _DRAWN_TOGETHER)):
                drawn = dirichlet_draws(self.model.alpha(some, group[None])[:, 0], rng)
                here = (samples >= some[0]) & (samples <= some[-1])
                values[here, column] = drawn[samples[here] - some[0]]
        return values


def is_compact(posterior: Any) -> bool:
    return (
        isinstance(posterior, xr.Dataset)
        and COUNTS in posterior.coords
        and "mcbhatta_format" in posterior.variables[COUNTS].attrs
    )


def _attrs(posterior: xr.Dataset) -> dict[Hashable, Any]:
    return posterior.variables[COUNTS].attrs


def _with_attrs(posterior: xr.Dataset, **attrs: Any) -> xr.Dataset:
    counts = posterior.variables[COUNTS].copy(deep=False)
    counts.attrs = counts.attrs | attrs
    return posterior.assign_coords({COUNTS: counts})


def _with_record(posterior: xr.Dataset, dims: Dims, seed: int) -> xr.Dataset:
    """Add the seeds, and put every coord that α needs on the record's dim."""
    seeds = {}
    for role, name in SEEDS.items():
        shape = [posterior.sizes[dim] for dim in dims[role]]
        numbers = np.arange(np.prod(shape, dtype=int), dtype=np.int64).reshape(shape)
        if role == SAMPLE and shape:
            chains = np.random.default_rng(seed).integers(2**_CHAIN_BITS, size=[*shape[:-1], 1])
            numbers = (chains << _DRAW_BITS) + numbers % shape[-1]
        seeds[name] = xr.Variable(dims[role], numbers)
    needed = {COUNTS, *FORMS[_attrs(posterior)["form"]].variables} - set(posterior.xindexes)
    coords = {name: posterior.variables[name] for name in posterior.coords if name in needed}
    return posterior.assign_coords(
        {
            name: variable.set_dims((RECORD_DIM, *variable.dims))
            for name, variable in (coords | seeds).items()
        }
    )


def direct_posterior(drawn: xr.Dataset, form: str, counts: xr.DataArray, seed: int) -> xr.Dataset:
    """A sampler's ``(chain, draw)`` variables, with the counts, the seeds, ``p`` and ``alpha``."""
    attrs = {
        "mcbhatta_format": _FORMAT,
        "form": form,
        "category_dim": str(counts.dims[-1]),
        "categories": counts.shape[-1],
        "seed": seed,
        "left_out": " ".join(COMPUTED),
    }
    posterior = drawn.assign_coords({COUNTS: xr.Variable(counts.dims, counts.values, attrs)})
    dims = {SAMPLE: ("chain", "draw"), GROUP: counts.dims[:-1], CATEGORY: counts.dims[-1:]}
    return restored(_with_record(posterior, dims, seed))


def _migrated(posterior: xr.Dataset) -> xr.Dataset:
    """The first format in today's layout. Its number stays, and so do its draws of p."""
    counts, attrs = posterior.variables[COUNTS], _attrs(posterior)
    if attrs["mcbhatta_format"] > _FORMAT:
        raise InputError("This trace was saved by a later version of mcbhatta. Upgrade it.")
    if "form" in attrs or "kappa" not in posterior or attrs["category_dim"] not in counts.dims:
        return posterior
    exact, category = "mu" in posterior.coords, attrs["category_dim"]
    form = "nested" if MEMBER in posterior.coords else "dirichlet" if exact else "hierarchical"
    groups = tuple(dim for dim in counts.dims if dim != category)
    samples = tuple(dim for dim in posterior["kappa"].dims if dim not in counts.dims)
    # A reduction has left no draws, and p must not be made up from what κ and μ have become.
    drawn = "draw" in posterior.coords
    posterior = _with_attrs(posterior, form=form, left_out=" ".join(COMPUTED) * drawn)
    dims = {SAMPLE: samples, GROUP: groups, CATEGORY: (category,)}
    return _with_record(posterior, dims, int(attrs["seed"]))


def _dims(posterior: xr.Dataset) -> Dims:
    dims: Dims = {}
    # Joining two fits along one dim can spread the seeds of another over it.
    for role in SAMPLE, CATEGORY, GROUP:
        taken = {RECORD_DIM, *(dim for found in dims.values() for dim in found)}
        dims[role] = tuple(dim for dim in posterior.variables[SEEDS[role]].dims if dim not in taken)
    return dims


def _flat(variable: xr.Variable, axes: tuple[str, ...], dims: Dims, sizes: Any) -> np.ndarray:
    """With one axis for each of `axes`. Of a dim that it should not have, the first entry."""
    parts = [dims.get(axis, (axis,)) for axis in axes]
    wanted = {dim: sizes.get(dim, 1) for part in parts for dim in part}
    variable = variable.to_base_variable().isel({d: 0 for d in variable.dims if d not in wanted})
    values = variable.set_dims(wanted).transpose(*wanted).values
    return values.reshape([np.prod([wanted[dim] for dim in part], dtype=int) for part in parts])


def _axes(posterior: xr.Dataset) -> dict[str, tuple[str, ...]]:
    """Of all that p is computed from: the counts, the form's own variables, and the seeds."""
    seeds = {name: (role,) for role, name in SEEDS.items()}
    return {COUNTS: (GROUP, CATEGORY), **FORMS[_attrs(posterior)["form"]].variables, **seeds}


def _arrays(posterior: xr.Dataset) -> dict[str, np.ndarray]:
    attrs, remedy = _attrs(posterior), "Use the whole trace, and select with coords=."
    if attrs.get("form", "dirichlet") not in FORMS:
        raise InputError("This trace is of a model from a later version of mcbhatta. Upgrade it.")
    axes = _axes(posterior) if "form" in attrs else {"kappa": ()}
    if lost := set(axes) - set(posterior.variables):
        raise InputError(f"p is computed from {listing(sorted(lost))}, which are gone. {remedy}")
    dims: Dims = _dims(posterior) if "form" in attrs else {CATEGORY: ()}
    whole = [posterior.sizes[dim] for dim in dims[CATEGORY]] == [attrs["categories"]]
    # A selection can repeat one category in place of another.
    if not whole or len(np.unique(posterior.variables[SEEDS[CATEGORY]])) < attrs["categories"]:
        raise InputError(
            f"p is computed from all {attrs['categories']} categories, and some are gone. {remedy}"
        )
    return {
        name: _flat(posterior.variables[name], roles, dims, posterior.sizes)
        for name, roles in axes.items()
    }


def _source(posterior: xr.Dataset) -> _Stored:
    # Copies, since p must stay as it is when κ or μ is changed in place.
    arrays = {name: values.copy() for name, values in _arrays(posterior).items()}
    form = FORMS[_attrs(posterior)["form"]]
    for name, values in arrays.items():
        numeric = values.dtype.kind == "f" and name not in posterior.xindexes and name != MEMBER
        if not values.size or (numeric and not 0 <= values.min() <= values.max() < np.inf):
            raise InputError(
                f"p is computed from {name!r}, which is empty, negative or not finite. Use the "
                "trace as it was fitted."
            )
    try:
        model = form.conditional(arrays[COUNTS], *(arrays[name] for name in form.variables))
    except KeyError as label:
        raise InputError(
            f"p is computed from the draws for {label}, which are gone. Use the whole trace, and "
            "select with coords=."
        ) from None
    seeds = Seeds(*(arrays[name].astype(np.int64) for name in SEEDS.values()))
    return _Stored(model, seeds, arrays, dict(_attrs(posterior)))


def computed_variables(posterior: xr.Dataset, names: Iterable[str]) -> dict[str, xr.Variable]:
    """Anew, from what the posterior now holds. Raises `InputError` if that is not enough."""
    source, roles = _source(posterior), _dims(posterior)
    dims = (*roles[SAMPLE], *roles[GROUP], *roles[CATEGORY])
    shape = tuple(posterior.sizes[dim] for dim in dims)
    # What the fit noted of itself holds for p when that is taken out of the trace.
    noted = {key: it for key, it in posterior.attrs.items() if str(key).startswith("mcbhatta_")}
    attrs = {**FORMS[_attrs(posterior)["form"]].attrs, **noted}
    selections = (Selection.of(source, name, shape, len(roles[SAMPLE])) for name in names)
    return {it.name: xr.Variable(dims, internals().ComputedArray(it), attrs) for it in selections}


def left_out(posterior: Any) -> list[str]:
    """The variables that a small file, or a trace of the first format, does without."""
    listed = _attrs(posterior).get("left_out", " ".join(COMPUTED)) if is_compact(posterior) else ""
    return [name for name in str(listed).split() if name in COMPUTED and name not in posterior]


def _orders(posterior: xr.Dataset) -> dict[str, list[str]]:
    return json.loads(_attrs(posterior).get(_ORDERS, "{}"))


def restored(group: Any) -> Any:
    """With what was left out, if it can be computed. Anything else comes back as it is."""
    if not is_compact(group):
        return group
    posterior = _migrated(group)
    if not (names := left_out(posterior)):
        return posterior
    try:
        variables = computed_variables(posterior, names)
    except InputError:
        # The other variables are still of use, and asking for p gives the reason.
        return posterior
    category, orders = variables[names[0]].dims[-1], _orders(posterior)
    for name, variable in variables.items():
        if set(orders.get(name, ())) == set(variable.dims):
            variables[name] = variable.transpose(*orders[name])
    whole = _with_attrs(categories_last(posterior.assign(variables), category), left_out="")
    _attrs(whole).pop(_ORDERS, None)
    return whole


def _follows_from(posterior: xr.Dataset, selection: Selection) -> bool:
    """Whether the posterior still holds just what these values come from."""
    source: Any = selection.source
    try:
        now = _arrays(posterior)
    except InputError:
        return False
    # In the order of the axes as they were made, and as they are now.
    for ordered in selection.untransposed(), selection:
        at = {SAMPLE: ordered.samples, GROUP: ordered.groups, CATEGORY: ordered.picks[-1]}

        def same(name: str, axes: tuple[str, ...], at: Any = at) -> bool:
            then = source.arrays.get(name)
            for axis, role in enumerate(axes if then is not None else ()):
                then = then.take(at[role].ravel(), axis) if role in at else then
            return np.array_equal(then, now[name])

        if all(same(name, axes) for name, axes in _axes(posterior).items()):
            return True
    return False


def without_computed(group: Any) -> Any:
    """Less the variables that `restored` would give back."""
    if not is_compact(group):
        return group
    names = [
        name
        for name in COMPUTED
        if name in group.data_vars
        and (selection := unread(group.variables[name])) is not None
        and selection.name == name
        and _follows_from(group, selection)
    ]
    orders = _orders(group) | {name: list(map(str, group[name].dims)) for name in names}
    attrs = {"left_out": " ".join([*left_out(group), *names]), _ORDERS: json.dumps(orders)}
    return _with_attrs(group.drop_vars(names), **attrs)
