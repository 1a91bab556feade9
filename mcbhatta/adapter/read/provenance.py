"""What a trace says about how it was drawn."""

import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta.adapter.read.frames.assembly import DOUBT

AMBIGUOUS = "mcbhatta_ambiguous"
"""The attr of a coord that marks the components which `relabel` could not tell apart; or, if it is
1, of a variable whose values stand for such components."""
FAULTS = "mcbhatta_faults"
"""The attr of a variable or a posterior with flags that its draws alone would not show."""
MISFIT = "mcbhatta_misfit"
"""The attr of a posterior that names that model."""
_COORD = "_mcbhatta_diverging"
# PyMC's ZarrTrace keeps each step method's statistics apart.
_DIVERGING = re.compile(r"(sampler_\d+__)?diverging|divergent__")
# The groups that pymc-extras adds for Pathfinder and for Laplace's approximation.
_APPROXIMATION_GROUPS = {"pathfinder", "lbfgs", "optimizer_result"}


class Provenance(NamedTuple):
    diverging: xr.DataArray | None = None
    method: str | None = None
    """``"smc"``, ``"variational"`` or ``"many_chains"``, if known."""
    doubts: tuple[str, ...] = ()
    """How else the input could be read, and how to say which is meant."""
    misfit: str | None = None
    """The model of a fit that failed its check."""
    own_sampler: bool = False
    """The draws are from one of ours, so there is no model to rewrite."""
    faults: int = 0
    sampling_time: float | None = None
    """No two runs take exactly as long, so this tells whether two traces come from one."""

    def doubting(self, doubts: tuple[str, ...]) -> "Provenance":
        return self._replace(doubts=(*self.doubts, *doubts))


def _diverging(stats: Mapping[Hashable, Any]) -> xr.DataArray | None:
    found = None
    for name in filter(lambda name: _DIVERGING.fullmatch(str(name)), stats):
        marks = stats[name]
        if not isinstance(marks, xr.DataArray):
            marks = np.atleast_1d(marks)
            marks = xr.DataArray(
                marks, dims=("chain", "draw")[-marks.ndim :] if marks.ndim < 3 else None
            )
        marks = marks.astype(float).compute() > 0
        found = marks if found is None else found | marks
    return found


def _method(groups: Mapping[str, Any]) -> str | None:
    stats, attrs = groups.get("sample_stats", {}), getattr(groups.get("posterior"), "attrs", {})
    library = attrs.get("inference_library")
    if ("beta" in stats and "log_marginal_likelihood" in stats) or own_method(attrs) == "smc":
        return "smc"
    # Neither library marks its variational draws, but PyMC's samplers all leave a time, and
    # NumPyro's all have chains.
    unmarked = (library == "pymc" and "sampling_time" not in attrs) or (
        library == "numpyro" and "chain" not in groups["posterior"].coords
    )
    if (unmarked and not len(stats)) or _APPROXIMATION_GROUPS & set(groups):
        return "variational"
    return own_method(attrs)


def own_method(attrs: Mapping[Hashable, Any]) -> str | None:
    """As far as a posterior's attrs show it."""
    return "smc" if "SMC" in str(attrs.get("sampler")) else attrs.get("inference_method")


def is_of_prior(group: str) -> bool:
    """``log_prior`` is not: it is evaluated at the posterior's draws."""
    return "prior" in group.split("_") and not group.startswith("log_")


def provenance_of(groups: Mapping[str, Any], group: str) -> Provenance:
    """Every group but those of the prior and the warm-up is computed from the posterior's draws."""
    if is_of_prior(group):
        return Provenance()
    stats = groups.get("warmup_sample_stats" if group.startswith("warmup") else "sample_stats", {})
    return of_group(groups.get("posterior"))._replace(
        diverging=_diverging(stats), method=_method(groups)
    )


def of_group(container: Any) -> Provenance:
    """For draws that come without the rest of their trace."""
    attrs = getattr(container, "attrs", {})
    doubts = (attrs[DOUBT],) if DOUBT in attrs else ()
    seconds = np.asarray(attrs.get("sampling_time"))
    return Provenance(
        None,
        own_method(attrs),
        doubts,
        attrs.get(MISFIT),
        attrs.get("inference_library") == "mcbhatta",
        int(attrs.get(FAULTS, 0)),
        float(seconds.sum()) if seconds.dtype.kind == "f" else None,
    )


def attach_divergences(
    array: xr.DataArray, dims: tuple[Hashable, ...], marks: xr.DataArray | None
) -> xr.DataArray:
    """Add the count of divergences as a coord, so that only draws which stay selected count."""
    if marks is None or not marks.any():
        return array
    others = [dim for dim in marks.dims if dim not in dims and dim not in array.coords]
    counts = marks.sum(others).reset_coords(drop=True)
    try:
        if set(counts.dims) == set(dims):
            shared = {
                dim: array[dim].values
                for dim in dims
                if dim in counts.indexes and dim in array.indexes
            }
            counts = counts.reindex(shared, fill_value=0)
        else:
            counts = counts.sel(
                {dim: array[dim].variable.to_base_variable() for dim in counts.dims}
            )
        return array.assign_coords({_COORD: counts.variable})
    except (KeyError, ValueError, IndexError):
        # The draws cannot be matched, so all of the divergences count.
        return array.assign_coords({_COORD: int(marks.sum())})


def detach_divergences(array: xr.DataArray) -> tuple[xr.DataArray, int]:
    if _COORD not in array.coords:
        return array, 0
    return array.drop_vars(_COORD), int(array.coords[_COORD].sum())
