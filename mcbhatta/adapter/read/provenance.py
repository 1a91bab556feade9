"""What a trace says about how it was drawn. `read_attrs` reads it, and `as_attrs` writes it."""

import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta.core.mcse.between_chains import MANY_CHAINS
from mcbhatta.core.mcse.error_models import BetweenChains, ErrorModel
from mcbhatta.core.mcse.reliability import Flag

# The attrs of a posterior or a variable that carry these fields of `Provenance`. They are stored.
_DOUBT, _FAULTS, _MISFIT = "mcbhatta_doubt", "mcbhatta_faults", "mcbhatta_misfit"
_AMBIGUOUS, _METHOD = "mcbhatta_ambiguous", "inference_method"
_WIDENING, _ADVISED_TUNE = "mcbhatta_widening", "mcbhatta_advised_tune"
_METHOD_FLAGS = {"smc": Flag.SMC, "variational": Flag.VARIATIONAL}
_COORD = "_mcbhatta_diverging"
# PyMC's ZarrTrace keeps each step method's statistics apart.
_DIVERGING = re.compile(r"(sampler_\d+__)?diverging|divergent__")
_LOG_DENSITY = re.compile(r"lp|logp|sampler_\d+__model_logp")
_OTHER_STEP = re.compile(r"(sampler_\d+__)?(accept|nstep_in)")
# The groups that `add_gradients` and `relabel` add. They are stored.
GRADIENTS, RELABELLING, PERMUTATION = "gradients", "relabelling", "relabel_permutation"
# The groups that pymc-extras adds for Pathfinder and for Laplace's approximation.
_APPROXIMATION_GROUPS = {"pathfinder", "lbfgs", "optimizer_result"}
# nutpie notes its settings on the group of statistics, as JSON.
_NUTPIE_SETTINGS = "inference_library_settings"
_MCLMC_SETTING = re.compile(r'"sampler":\s*"mclmc"')
# Of nutpie's samplers, only MCLMC records these.
_MCLMC_STATISTICS = ("energy_change", "average_step_size")


class Provenance(NamedTuple):
    diverging: xr.DataArray | None = None
    method: str | None = None
    """``"smc"``, ``"variational"`` or ``"many_chains"``, if known.

    ``"variational"`` stands for every approximation: also Laplace's, Pathfinder and MCLMC.
    """
    doubts: tuple[str, ...] = ()
    """How else the input could be read, and how to say which is meant."""
    misfit: str | None = None
    """The model of a fit that failed its check."""
    own_sampler: bool = False
    """The draws are from one of ours, so there is no model to rewrite."""
    faults: int = 0
    """Flags that the draws alone would not show."""
    widening: tuple[float, float] | None = None
    """As `BetweenChains` takes it."""
    advised_tune: int | None = None
    """For a fit that drifts too fast for any widening."""
    sampling_time: float | None = None
    """No two runs take exactly as long, so this tells whether two traces come from one."""
    marks: tuple[xr.Variable, ...] = ()
    """The coords in which `relabel` marked the components that it could not tell apart."""
    ambiguous: bool | None = None
    """Whether the values stand for such components. None unless they follow a relabelling."""
    log_density: Any = None
    """As the sampler recorded it at each draw, up to a constant and perhaps its sign."""
    gradients: Any = None
    """The group from `add_gradients`."""
    permutation: Any = None
    """The order into which `relabel` put each draw's components."""
    gradient_note: str | None = None
    """Once an analysis has looked at the gradients: why it left them out, or what is unchecked."""

    @property
    def flags(self) -> Flag:
        doubtful = Flag.DOUBTFUL_READING if self.doubts else 0
        return Flag(self.faults | doubtful | _METHOD_FLAGS.get(str(self.method), 0))

    @property
    def by_chain_spread(self) -> bool:
        """The chains may sit in different modes, so their spread is the error."""
        return self.method == MANY_CHAINS

    def error_model(self, chains: int) -> ErrorModel:
        if self.by_chain_spread:
            return BetweenChains(chains, self.widening or (1.0, 1.0))
        return ErrorModel(chains)

    def is_relabelled(self, dim: Hashable | None = None) -> bool:
        """Along `dim`, or along any."""
        if dim is None:
            return bool(self.marks) or self.ambiguous is not None
        return any(dim in mark.dims for mark in self.marks)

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


def _is_mclmc(stats: Mapping[Hashable, Any]) -> bool:
    """Return whether these are the statistics of nutpie's microcanonical Langevin sampler.

    It accepts every step, so its draws keep a bias from the step size. Its statistics give it away
    where the settings are missing: in its own Zarr stores, and once traces have been joined.
    """
    settings = getattr(stats, "attrs", {}).get(_NUTPIE_SETTINGS, "")
    if _MCLMC_SETTING.search(str(settings)):
        return True
    return all(name in stats for name in _MCLMC_STATISTICS)


def _is_approximation(groups: Mapping[str, Any]) -> bool:
    """Return whether the draws follow a density that is only close to the posterior."""
    stats = groups.get("sample_stats", {})
    if _APPROXIMATION_GROUPS & set(groups) or _is_mclmc(stats):
        return True
    if len(stats):
        return False
    # Neither library marks its variational draws, but PyMC's samplers all leave a time, and
    # NumPyro's all have chains.
    attrs = getattr(groups.get("posterior"), "attrs", {})
    library = attrs.get("inference_library")
    if library == "pymc":
        return "sampling_time" not in attrs
    return library == "numpyro" and "chain" not in groups["posterior"].coords


def _method(groups: Mapping[str, Any]) -> str | None:
    """Return the `Provenance.method` of a whole trace."""
    stats = groups.get("sample_stats", {})
    stated = _stated_method(getattr(groups.get("posterior"), "attrs", {}))
    if stated == "smc" or ("beta" in stats and "log_marginal_likelihood" in stats):
        return "smc"
    if _is_approximation(groups):
        return "variational"
    return stated


def _stated_method(attrs: Mapping[Hashable, Any]) -> str | None:
    """As far as a posterior's attrs show it."""
    return "smc" if "SMC" in str(attrs.get("sampler")) else attrs.get(_METHOD)


def is_of_prior(group: str) -> bool:
    """``log_prior`` is not: it is evaluated at the posterior's draws."""
    return "prior" in group.split("_") and not group.startswith("log_")


def provenance_of(groups: Mapping[str, Any], group: str) -> Provenance:
    """Every group but those of the prior and the warm-up is computed from the posterior's draws."""
    if is_of_prior(group):
        return Provenance()
    stats = groups.get("warmup_sample_stats" if group.startswith("warmup") else "sample_stats", {})
    found = read_attrs(groups.get("posterior"))._replace(
        diverging=_diverging(stats), method=_method(groups)
    )
    if group.startswith("warmup"):
        return found
    densities = [stats[name] for name in stats if _LOG_DENSITY.fullmatch(str(name))]
    # With several step methods, each records the density of a point that the next one moves.
    alone = len(densities) == 1 and not any(_OTHER_STEP.fullmatch(str(name)) for name in stats)
    return found._replace(
        log_density=densities[0] if alone else None,
        gradients=groups.get(GRADIENTS),
        permutation=groups.get(RELABELLING, {}).get(PERMUTATION),
    )


def read_attrs(holder: Any, known: Provenance | None = None) -> Provenance:
    """What a group or a variable says of itself, added to what is `known` from its trace."""
    attrs, known = getattr(holder, "attrs", {}), known or Provenance()
    coords = holder.coords.variables.values() if isinstance(holder, xr.DataArray) else ()
    seconds = np.asarray(attrs.get("sampling_time"))
    # Joining traces can turn an attr into a list of each one's.
    entries, others = np.reshape(attrs.get(_WIDENING, (1, 1)), (-1, 2)).max(0).tolist()
    return known._replace(
        method=known.method or _stated_method(attrs),
        doubts=tuple(dict.fromkeys(filter(None, [*known.doubts, attrs.get(_DOUBT)]))),
        misfit=known.misfit or attrs.get(_MISFIT),
        own_sampler=known.own_sampler or attrs.get("inference_library") == "mcbhatta",
        faults=known.faults | int(attrs.get(_FAULTS, 0)),
        widening=(entries, others) if _WIDENING in attrs else known.widening,
        advised_tune=int(np.max(attrs.get(_ADVISED_TUNE, 0))) or known.advised_tune,
        sampling_time=float(seconds.sum()) if seconds.dtype.kind == "f" else known.sampling_time,
        marks=tuple(coord for coord in coords if _AMBIGUOUS in coord.attrs),
        ambiguous=bool(attrs[_AMBIGUOUS]) if _AMBIGUOUS in attrs else None,
    )


def as_attrs(**fields: Any) -> dict[str, Any]:
    """The attrs that say these fields of `Provenance`. A mark is a coord that is `ambiguous`."""
    said = Provenance(**fields)
    stated = {_DOUBT: "; ".join(said.doubts), _FAULTS: int(said.faults), _MISFIT: said.misfit}
    stated |= {_METHOD: said.method, _ADVISED_TUNE: said.advised_tune}
    attrs: dict[str, Any] = {name: value for name, value in stated.items() if value}
    if said.widening:
        # An array could not be compared when traces are joined.
        attrs[_WIDENING] = list(said.widening)
    return attrs if said.ambiguous is None else attrs | {_AMBIGUOUS: int(said.ambiguous)}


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
