"""The layout of a direct fit's posterior, from which p and α can be computed again.

A posterior in this layout is *compact*, whether or not it has the variables ``p`` and ``alpha`` at
the moment. This module lays one out, reads its arrays, and takes those two variables out of it.
`computed` puts them in. The layout is a stored format.

The counts and the seeds are coords, so they stay with the posterior through selection, joining and
saving. They lead with a dim of length one that no variable has. Without it xarray would attach
them to p but not to κ, and ArviZ could not put the two in one table.

The attrs of the counts describe the layout:

- ``mcbhatta_format`` is its version, and ``form`` is a key of `FORMS`.
- ``category_dim`` and ``categories`` are the name and the full length of the categories' dim.
- ``seed`` is the seed from which the others were made.
- ``left_out`` lists the variables to compute again, and ``left_out_dims`` has their dims as JSON.

A *form* is the set of variables that one model of a direct fit leaves in its trace. To support
another model, add a record to `FORMS`. The names in it are stored too, and cannot change.
"""

import json
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.direct.selection import Selection, unread_selection
from mcbhatta.adapter.labels.labels import SAMPLE_DIMS
from mcbhatta.core.conditional.sources import Blend, Conditional, KnownPrior, SharedMean
from mcbhatta.core.mcse.error_models import MANY_CHAINS

# What each model stores

COUNTS = "observed_counts"
"""The coord with the counts that were fitted."""
MEMBER = "observed_class"
"""The coord with the class of each group, in a nested model."""
NEVER_SEEN = "never_seen"
"""The coord that marks the categories without any count, in a factor model."""
CLASS_DIM = "parent_class"
"""The dim of a nested model's classes."""
FACTOR_DIM = "factor"
"""The dim of a factor model's factors."""
VECTORS = ("mu", "mu_parent", "p")
"""The variables that a summary of a direct trace shows."""

# An *axis* of a stored array is one of these three, or the name of a real dim. Each of the three
# stands for whichever dims now run over the samples, the groups or the categories, since the user
# may have stacked, renamed or dropped those.
SAMPLE = "<sample>"
GROUP = "<group>"
CATEGORY = "<category>"


class Form(NamedTuple):
    """What the trace of one model stores."""

    variables: Mapping[str, tuple[str, ...]]
    """The variables and coords that α needs besides the counts, each with its axes."""
    conditional: Callable[..., Conditional]
    """Takes the counts, ``(group, category)``, and then those arrays. Returns the model of α."""
    attrs: Mapping[str, str] = {}
    """The attrs that ``p`` and ``alpha`` get."""


def _known_prior(counts: np.ndarray, kappa: np.ndarray, mu: np.ndarray) -> Conditional:
    """Return the model α = κμ + counts, where κ and μ are the same in every sample."""
    return KnownPrior(prior=kappa[0] * mu, counts=counts)


def _one_mean(counts: np.ndarray, kappa: np.ndarray, mu: np.ndarray) -> Conditional:
    """Return the model α = κμ + counts, where all the groups are of one class."""
    member = np.zeros(len(counts), int)
    return SharedMean(kappa=kappa[:, None], mu=mu[:, None], counts=counts, member=member)


def _class_means(
    counts: np.ndarray,
    kappa: np.ndarray,
    mu: np.ndarray,
    class_labels: np.ndarray,
    member_labels: np.ndarray,
) -> Conditional:
    """Return the model α = κμ + counts, where each class has its own κ and μ.

    Raises `KeyError` if a selection has dropped the class of some group.
    """
    position_of_class = {label: i for i, label in enumerate(class_labels.tolist())}
    member = np.array([position_of_class[label] for label in member_labels.tolist()])
    return SharedMean(kappa=kappa, mu=mu, counts=counts, member=member)


def _blend(
    counts: np.ndarray, theta: np.ndarray, phi: np.ndarray, never_seen: np.ndarray
) -> Conditional:
    """Return the model α = θφ + counts."""
    return Blend(
        theta=theta,
        phi=np.ascontiguousarray(phi),
        counts=counts,
        never_seen=never_seen.astype(bool),
    )


FORMS = {
    "dirichlet": Form(
        variables={"kappa": (SAMPLE,), "mu": (CATEGORY,)},
        conditional=_known_prior,
    ),
    "hierarchical": Form(
        variables={"kappa": (SAMPLE,), "mu": (SAMPLE, CATEGORY)},
        conditional=_one_mean,
    ),
    "nested": Form(
        variables={
            "kappa_within": (SAMPLE, CLASS_DIM),
            "mu_parent": (SAMPLE, CLASS_DIM, CATEGORY),
            CLASS_DIM: (CLASS_DIM,),
            MEMBER: (GROUP,),
        },
        conditional=_class_means,
    ),
    "factor": Form(
        variables={
            "theta": (SAMPLE, GROUP, FACTOR_DIM),
            "phi": (SAMPLE, FACTOR_DIM, CATEGORY),
            # This cannot be derived from the counts, of which a selection keeps only some.
            NEVER_SEEN: (CATEGORY,),
        },
        conditional=_blend,
        attrs={"inference_method": MANY_CHAINS},
    ),
}


# The layout

COMPUTED = ("p", "alpha")
"""The variables that are computed when they are read."""
RECORD_DIM = "fit_record"
"""The dim of length one that leads the *record*: the counts, the seeds and a form's own coords."""
SEEDS = {SAMPLE: "draw_seed", GROUP: "group_seed", CATEGORY: "category_seed"}
"""The coord with the seeds along each axis."""

# The version of the layout that new fits get. A trace with a higher one is refused.
_FORMAT = 2

_LEFT_OUT_DIMS = "left_out_dims"

# A draw's seed is its chain's, followed by its number. Together they have the 53 bits that a float
# holds exactly, since xarray turns integers into floats wherever it has to fill in a gap.
_CHAIN_BITS = 29
_DRAW_BITS = 24

USE_WHOLE_TRACE = "Use the whole trace, and select with coords=."

DimsOfAxes = dict[str, tuple[Hashable, ...]]
"""The dims for which each of the axes `SAMPLE`, `GROUP` and `CATEGORY` stands."""


def is_compact(posterior: Any) -> bool:
    """Return whether an object is a Dataset in this layout, of any version."""
    return (
        isinstance(posterior, xr.Dataset)
        and COUNTS in posterior.coords
        and "mcbhatta_format" in posterior.variables[COUNTS].attrs
    )


def layout_attrs(posterior: xr.Dataset) -> dict[Hashable, Any]:
    """Return the attrs that describe the layout. They are the posterior's own, and no copy."""
    return posterior.variables[COUNTS].attrs


def _with_layout_attrs(posterior: xr.Dataset, **attrs: Any) -> xr.Dataset:
    """Return a shallow copy of the posterior in which these attrs of the layout are set."""
    counts = posterior.variables[COUNTS].copy(deep=False)
    counts.attrs = counts.attrs | attrs
    return posterior.assign_coords({COUNTS: counts})


# Laying a posterior out


def _seeds_along(axis: str, shape: list[int], seed: int) -> np.ndarray:
    """Return a seed for each place along an axis, whose dims have this shape.

    The seed of a group or a category is its position in the fit. Only the samples' use `seed`.
    """
    positions = np.arange(np.prod(shape, dtype=int), dtype=np.int64).reshape(shape)
    if axis != SAMPLE or not shape:
        return positions
    chain_seeds = np.random.default_rng(seed).integers(2**_CHAIN_BITS, size=[*shape[:-1], 1])
    draw_numbers = positions % shape[-1]
    return (chain_seeds << _DRAW_BITS) + draw_numbers


def _with_record(posterior: xr.Dataset, dims: DimsOfAxes, seed: int) -> xr.Dataset:
    """Return the posterior with its seeds, and with every coord that α needs on `RECORD_DIM`."""
    form = FORMS[layout_attrs(posterior)["form"]]
    needed = {COUNTS, *form.variables} - set(posterior.xindexes)
    record = {name: posterior.variables[name] for name in posterior.coords if name in needed}
    for axis, name in SEEDS.items():
        shape = [posterior.sizes[dim] for dim in dims[axis]]
        record[name] = xr.Variable(dims[axis], _seeds_along(axis, shape, seed))
    return posterior.assign_coords(
        {name: coord.set_dims((RECORD_DIM, *coord.dims)) for name, coord in record.items()}
    )


def laid_out(drawn: xr.Dataset, form: str, counts: xr.DataArray, seed: int) -> xr.Dataset:
    """Return a sampler's ``(chain, draw)`` variables as a compact posterior, still without p.

    `counts` is ``(*group, category)``.
    """
    attrs = {
        "mcbhatta_format": _FORMAT,
        "form": form,
        "category_dim": str(counts.dims[-1]),
        "categories": counts.shape[-1],
        "seed": seed,
        "left_out": " ".join(COMPUTED),
    }
    posterior = drawn.assign_coords({COUNTS: xr.Variable(counts.dims, counts.values, attrs)})
    dims = {SAMPLE: SAMPLE_DIMS, GROUP: counts.dims[:-1], CATEGORY: counts.dims[-1:]}
    return _with_record(posterior, dims, seed)


def _form_in_first_format(posterior: xr.Dataset) -> str:
    """Return the form of a posterior of the first format, which did not name it."""
    if MEMBER in posterior.coords:
        return "nested"
    if "mu" in posterior.coords:
        return "dirichlet"
    return "hierarchical"


def in_current_layout(posterior: xr.Dataset) -> xr.Dataset:
    """Return a compact posterior in today's layout, or as it is if too little of it is left.

    One of the first format keeps its version, since that decides how its p is drawn.
    """
    attrs = layout_attrs(posterior)
    if attrs["mcbhatta_format"] > _FORMAT:
        raise InputError("This trace was saved by a later version of mcbhatta. Upgrade it.")
    if "form" in attrs:
        return posterior
    counts = posterior.variables[COUNTS]
    if "kappa" not in posterior or attrs["category_dim"] not in counts.dims:
        return posterior

    category_dim = attrs["category_dim"]
    dims = {
        SAMPLE: tuple(dim for dim in posterior["kappa"].dims if dim not in counts.dims),
        GROUP: tuple(dim for dim in counts.dims if dim != category_dim),
        CATEGORY: (category_dim,),
    }
    # If a reduction has left no draws, p must not be made up from what κ and μ have become.
    to_compute = COMPUTED if "draw" in posterior.coords else ()
    posterior = _with_layout_attrs(
        posterior, form=_form_in_first_format(posterior), left_out=" ".join(to_compute)
    )
    return _with_record(posterior, dims, int(attrs["seed"]))


# Reading the arrays that p is computed from


def dims_of_axes(posterior: xr.Dataset) -> DimsOfAxes:
    """Return the dims that now run over the samples, the categories and the groups."""
    dims: DimsOfAxes = {}
    # Joining two fits along one axis can spread the seeds of another axis over it. So a dim
    # belongs to the first axis, in this order, whose seeds have it.
    taken: set[Hashable] = {RECORD_DIM}
    for axis in SAMPLE, CATEGORY, GROUP:
        seeds = posterior.variables[SEEDS[axis]]
        dims[axis] = tuple(dim for dim in seeds.dims if dim not in taken)
        taken.update(dims[axis])
    return dims


def _axes_of_arrays(posterior: xr.Dataset) -> dict[str, tuple[str, ...]]:
    """Return the axes of the counts, of the form's own variables and of the seeds, by name."""
    form = FORMS[layout_attrs(posterior)["form"]]
    seed_axes = {name: (axis,) for axis, name in SEEDS.items()}
    return {COUNTS: (GROUP, CATEGORY), **form.variables, **seed_axes}


def _with_flat_axes(
    variable: xr.Variable, axes: tuple[str, ...], dims: DimsOfAxes, sizes: Mapping[Hashable, int]
) -> np.ndarray:
    """Return a variable's values with one axis for each of `axes`, however many dims that has.

    The values are repeated along a dim that the variable lacks. Of a dim that it should not have,
    only the first place is kept.
    """
    dims_by_axis = [dims.get(axis, (axis,)) for axis in axes]
    wanted_sizes = {dim: sizes.get(dim, 1) for axis_dims in dims_by_axis for dim in axis_dims}
    first_places = {dim: 0 for dim in variable.dims if dim not in wanted_sizes}
    variable = variable.to_base_variable().isel(first_places)
    values = variable.set_dims(wanted_sizes).transpose(*wanted_sizes).values
    shape = [
        np.prod([wanted_sizes[dim] for dim in axis_dims], dtype=int) for axis_dims in dims_by_axis
    ]
    return values.reshape(shape)


def _has_all_categories(posterior: xr.Dataset) -> bool:
    """Return whether each category of the fit is still there, once, in whatever order."""
    attrs = layout_attrs(posterior)
    if "form" not in attrs:
        # A posterior of the first format that has κ stays without a form only if it has lost the
        # categories' dim.
        return False
    category_shape = [posterior.sizes[dim] for dim in dims_of_axes(posterior)[CATEGORY]]
    if category_shape != [attrs["categories"]]:
        return False
    # A selection can repeat one category in place of another.
    distinct_seeds = np.unique(posterior.variables[SEEDS[CATEGORY]])
    return len(distinct_seeds) >= attrs["categories"]


def stored_arrays(posterior: xr.Dataset) -> dict[str, np.ndarray]:
    """Return all the arrays that p is computed from, by name, with the axes that `FORMS` gives.

    They may be views of the posterior's. Raises `InputError` if a selection has left too little.
    """
    attrs = layout_attrs(posterior)
    if "form" not in attrs:
        # `in_current_layout` found too little to convert. One of the two checks below says what.
        axes_of_arrays: dict[str, tuple[str, ...]] = {"kappa": ()}
    elif attrs["form"] in FORMS:
        axes_of_arrays = _axes_of_arrays(posterior)
    else:
        raise InputError("This trace is of a model from a later version of mcbhatta. Upgrade it.")

    lost = set(axes_of_arrays) - set(posterior.variables)
    if lost:
        raise InputError(
            f"p is computed from {listing(sorted(lost))}, which are gone. {USE_WHOLE_TRACE}"
        )
    if not _has_all_categories(posterior):
        raise InputError(
            f"p is computed from all {attrs['categories']} categories, and some are gone. "
            f"{USE_WHOLE_TRACE}"
        )
    dims = dims_of_axes(posterior)
    return {
        name: _with_flat_axes(posterior.variables[name], axes, dims, posterior.sizes)
        for name, axes in axes_of_arrays.items()
    }


# Leaving p and α out


def left_out(posterior: Any) -> list[str]:
    """Return which of p and α are absent, and are to be computed again.

    A variable that the user has dropped is absent too, but the layout does not list it.
    """
    if not is_compact(posterior):
        return []
    listed = layout_attrs(posterior).get("left_out", " ".join(COMPUTED))
    return [name for name in str(listed).split() if name in COMPUTED and name not in posterior]


def left_out_dims(posterior: xr.Dataset) -> dict[str, list[str]]:
    """Return the dims that each variable had when it was left out, in its own order."""
    return json.loads(layout_attrs(posterior).get(_LEFT_OUT_DIMS, "{}"))


def with_none_left_out(posterior: xr.Dataset) -> xr.Dataset:
    """Return the posterior without its notes of what was left out."""
    whole = _with_layout_attrs(posterior, left_out="")
    layout_attrs(whole).pop(_LEFT_OUT_DIMS, None)
    return whole


def _selected_part(array: np.ndarray, axes: tuple[str, ...], selection: Selection) -> np.ndarray:
    """Return an array of a selection's source, at the selected samples, groups and categories."""
    positions = {
        SAMPLE: selection.samples,
        GROUP: selection.groups,
        CATEGORY: selection.picks[-1],
    }
    for i, axis in enumerate(axes):
        if axis in positions:
            array = array.take(positions[axis].ravel(), i)
    return array


def _is_made_from(
    selection: Selection, arrays: dict[str, np.ndarray], axes_of_arrays: dict[str, tuple[str, ...]]
) -> bool:
    """Return whether these arrays are just the selected part of those of a selection's source."""
    source: Any = selection.source
    for name, axes in axes_of_arrays.items():
        if name not in source.arrays:
            return False
        if not np.array_equal(_selected_part(source.arrays[name], axes, selection), arrays[name]):
            return False
    return True


def _is_recomputable(posterior: xr.Dataset, name: str) -> bool:
    """Return whether a variable is unread, and the posterior holds just what it comes from."""
    if name not in posterior.data_vars:
        return False
    selection = unread_selection(posterior.variables[name])
    if selection is None or selection.name != name:
        return False
    try:
        arrays = stored_arrays(posterior)
    except InputError:
        return False
    axes_of_arrays = _axes_of_arrays(posterior)
    # The variable may have been transposed by itself, or together with the rest of the posterior.
    return any(
        _is_made_from(ordered, arrays, axes_of_arrays)
        for ordered in (selection.untransposed(), selection)
    )


def without_computed(group: Any) -> Any:
    """Return a group less its unread p and α, if `computed.restored` would give them back.

    Anything but a compact posterior comes back as it is.
    """
    if not is_compact(group):
        return group
    names = [name for name in COMPUTED if _is_recomputable(group, name)]
    dims_of_variables = left_out_dims(group)
    for name in names:
        dims_of_variables[name] = [str(dim) for dim in group[name].dims]
    attrs = {
        "left_out": " ".join([*left_out(group), *names]),
        _LEFT_OUT_DIMS: json.dumps(dims_of_variables),
    }
    return _with_layout_attrs(group.drop_vars(names), **attrs)
