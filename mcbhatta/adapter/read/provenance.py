"""What a trace says about how it was drawn.

`provenance_of` gathers it from all groups of a trace. Part of it is kept in the attrs of a
posterior or a variable: `read_attrs` is their one reader, and `as_attrs` their one writer.
"""

import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta.core.mcse.error_models import MANY_CHAINS, BetweenChains, ErrorModel
from mcbhatta.core.mcse.flags import Flag

# The attrs that carry the fields of `Provenance`. These names are stored in files.
_DOUBT = "mcbhatta_doubt"
_FAULTS = "mcbhatta_faults"
_MISFIT = "mcbhatta_misfit"
_AMBIGUOUS = "mcbhatta_ambiguous"
_METHOD = "inference_method"
_WIDENING = "mcbhatta_widening"
_ADVISED_TUNE = "mcbhatta_advised_tune"

# The groups that `add_gradients` and `relabel` add, and a variable of the second. They are stored.
GRADIENTS = "gradients"
RELABELLING = "relabelling"
PERMUTATION = "relabel_permutation"

# The names of samplers' statistics. PyMC's ZarrTrace gives those of each step method a prefix.
_DIVERGING = re.compile(r"(sampler_\d+__)?diverging|divergent__")
_LOG_DENSITY = re.compile(r"lp|logp|sampler_\d+__model_logp")
# Metropolis and slice steps record these.
_OTHER_STEP = re.compile(r"(sampler_\d+__)?(accept|nstep_in)")

# The groups that pymc-extras adds for Pathfinder and for Laplace's approximation.
_APPROXIMATION_GROUPS = {"pathfinder", "lbfgs", "optimizer_result"}

# nutpie notes its settings on the group of statistics, as JSON.
_NUTPIE_SETTINGS = "inference_library_settings"
_MCLMC_SETTING = re.compile(r'"sampler":\s*"mclmc"')
# Of nutpie's samplers, only MCLMC records these.
_MCLMC_STATISTICS = ("energy_change", "average_step_size")

_METHOD_FLAGS = {"smc": Flag.SMC, "variational": Flag.VARIATIONAL}
_NO_WIDENING = (1.0, 1.0)

# The coord that counts each draw's divergences while draws are being selected.
_DIVERGENCE_COORD = "_mcbhatta_diverging"


class Provenance(NamedTuple):
    """What is known about a variable's draws, apart from their values."""

    diverging: xr.DataArray | None = None
    """Whether each draw diverged, if the sampler recorded that."""
    method: str | None = None
    """``"smc"``, ``"variational"`` or ``"many_chains"``, if known.

    ``"variational"`` stands for every approximation: also Laplace's, Pathfinder and MCLMC.
    """
    doubts: tuple[str, ...] = ()
    """How else the input could be read, and how to say which is meant."""
    misfit: str | None = None
    """The name of the model, if a fit failed its check."""
    own_sampler: bool = False
    """Whether one of our own samplers made the draws, so that there is no model to rewrite."""
    faults: int = 0
    """Flags that the draws alone would not show."""
    widening: tuple[float, float] | None = None
    """The factors by which `BetweenChains` widens the bars of entries, and of other results."""
    advised_tune: int | None = None
    """The tuning to ask for, if a fit drifts too fast for any widening."""
    sampling_time: float | None = None
    """No two runs take exactly as long, so this tells whether two traces come from one."""
    marks: tuple[xr.Variable, ...] = ()
    """The coords in which `relabel` marked the components that it could not tell apart."""
    ambiguous: bool | None = None
    """Whether the values stand for such components. It is None unless they were relabelled."""
    log_density: Any = None
    """The log density as the sampler recorded it, up to a constant and perhaps its sign."""
    gradients: Any = None
    """The group that `add_gradients` added."""
    permutation: Any = None
    """The order into which `relabel` put each draw's components."""
    gradient_note: str | None = None
    """Once an analysis has looked at the gradients: why it left them out, or what is unchecked."""

    @property
    def flags(self) -> Flag:
        """The flags that every result from these draws gets."""
        flags = self.faults | _METHOD_FLAGS.get(str(self.method), 0)
        if self.doubts:
            flags |= Flag.DOUBTFUL_READING
        return Flag(flags)

    @property
    def by_chain_spread(self) -> bool:
        """Whether the chains may sit in different modes, so that their scatter is the error."""
        return self.method == MANY_CHAINS

    def error_model(self, chains: int) -> ErrorModel:
        """Return the error model that suits this many chains of these draws."""
        if self.by_chain_spread:
            return BetweenChains(chains, self.widening or _NO_WIDENING)
        return ErrorModel(chains)

    def is_relabelled(self, dim: Hashable | None = None) -> bool:
        """Return whether `relabel` has ordered the components along `dim`, or along any dim."""
        if dim is None:
            return bool(self.marks) or self.ambiguous is not None
        return any(dim in mark.dims for mark in self.marks)

    def doubting(self, doubts: tuple[str, ...]) -> "Provenance":
        """Return this provenance with further doubts."""
        return self._replace(doubts=(*self.doubts, *doubts))


# What the groups of a trace show


def provenance_of(groups: Mapping[str, Any], group: str) -> Provenance:
    """Return what a whole trace says about the draws in one of its groups.

    Every group but those of the prior and the warm-up is computed from the posterior's draws, and
    so shares their provenance.
    """
    if is_of_prior(group):
        return Provenance()
    is_warmup = group.startswith("warmup")
    stats = groups.get("warmup_sample_stats" if is_warmup else "sample_stats", {})
    stated = read_attrs(groups.get("posterior"))
    provenance = stated._replace(diverging=_diverging(stats), method=_method(groups))
    if is_warmup:
        return provenance
    return provenance._replace(
        log_density=_log_density(stats),
        gradients=groups.get(GRADIENTS),
        permutation=groups.get(RELABELLING, {}).get(PERMUTATION),
    )


def is_of_prior(group: str) -> bool:
    """Return whether a group holds draws of the prior, or what is computed from them.

    ``log_prior`` does not: it is evaluated at the posterior's draws.
    """
    return "prior" in group.split("_") and not group.startswith("log_")


def _matching_names(stats: Mapping[Hashable, Any], pattern: re.Pattern[str]) -> list[Hashable]:
    """Return the names of the sampler's statistics that match a pattern."""
    return [name for name in stats if pattern.fullmatch(str(name))]


def _diverging(stats: Mapping[Hashable, Any]) -> xr.DataArray | None:
    """Return whether each draw diverged in any step method, or None if that was not recorded."""
    in_any_step = None
    for name in _matching_names(stats, _DIVERGING):
        in_this_step = _labelled_statistic(stats[name]).astype(float).compute() > 0
        in_any_step = in_this_step if in_any_step is None else in_any_step | in_this_step
    return in_any_step


def _labelled_statistic(statistic: Any) -> xr.DataArray:
    """Return a statistic as a DataArray. A bare one is ``(chain, draw)`` or ``(draw,)``."""
    if isinstance(statistic, xr.DataArray):
        return statistic
    values = np.atleast_1d(statistic)
    dims_by_ndim = {1: ("draw",), 2: ("chain", "draw")}
    return xr.DataArray(values, dims=dims_by_ndim.get(values.ndim))


def _log_density(stats: Mapping[Hashable, Any]) -> Any:
    """Return the log density at each draw, or None unless a single step method recorded it.

    With several step methods, each records the density of a point that the next one moves.
    """
    names = _matching_names(stats, _LOG_DENSITY)
    if len(names) != 1 or _matching_names(stats, _OTHER_STEP):
        return None
    return stats[names[0]]


def _method(groups: Mapping[str, Any]) -> str | None:
    """Return the `Provenance.method` of a whole trace."""
    stats = groups.get("sample_stats", {})
    stated_method = _stated_method(attrs_of(groups.get("posterior")))
    has_smc_statistics = "beta" in stats and "log_marginal_likelihood" in stats
    if stated_method == "smc" or has_smc_statistics:
        return "smc"
    if _is_approximation(groups):
        return "variational"
    return stated_method


def _is_approximation(groups: Mapping[str, Any]) -> bool:
    """Return whether the draws follow a density that is only close to the posterior."""
    stats = groups.get("sample_stats", {})
    if _APPROXIMATION_GROUPS & set(groups) or _is_mclmc(stats):
        return True
    if len(stats) > 0:
        return False
    # Neither library marks its variational draws, but PyMC's samplers all leave a time, and
    # NumPyro's all have chains.
    attrs = attrs_of(groups.get("posterior"))
    library = attrs.get("inference_library")
    if library == "pymc":
        return "sampling_time" not in attrs
    return library == "numpyro" and "chain" not in groups["posterior"].coords


def _is_mclmc(stats: Mapping[Hashable, Any]) -> bool:
    """Return whether these are the statistics of nutpie's microcanonical Langevin sampler.

    It accepts every step, so its draws keep a bias from the step size. Its statistics give it away
    where the settings are missing: in its own Zarr stores, and once traces have been joined.
    """
    settings = attrs_of(stats).get(_NUTPIE_SETTINGS, "")
    if _MCLMC_SETTING.search(str(settings)):
        return True
    return all(name in stats for name in _MCLMC_STATISTICS)


# What the attrs say


def attrs_of(holder: Any) -> Mapping[Hashable, Any]:
    """Return the attrs of a group or a variable. A dict, a bare array and None have none."""
    return getattr(holder, "attrs", {})


def read_attrs(holder: Any, known: Provenance | None = None) -> Provenance:
    """Return what a group or a variable says of itself, added to what is `known` from its trace.

    Joining traces can turn an attr into a list of each one's. Then the largest widening and tuning
    hold, and the sampling times add up.
    """
    if known is None:
        known = Provenance()
    attrs = attrs_of(holder)
    doubts = [doubt for doubt in (*known.doubts, attrs.get(_DOUBT)) if doubt]
    advised_tune = int(np.max(attrs.get(_ADVISED_TUNE, 0)))

    widening = known.widening
    if _WIDENING in attrs:
        widening_by_run = np.reshape(attrs[_WIDENING], (-1, 2))
        of_entries, of_others = widening_by_run.max(axis=0).tolist()
        widening = (of_entries, of_others)

    sampling_time = known.sampling_time
    seconds = np.asarray(attrs.get("sampling_time"))
    if seconds.dtype.kind == "f":
        sampling_time = float(seconds.sum())

    return known._replace(
        method=known.method or _stated_method(attrs),
        doubts=tuple(dict.fromkeys(doubts)),
        misfit=known.misfit or attrs.get(_MISFIT),
        own_sampler=known.own_sampler or attrs.get("inference_library") == "mcbhatta",
        faults=known.faults | int(attrs.get(_FAULTS, 0)),
        widening=widening,
        advised_tune=advised_tune or known.advised_tune,
        sampling_time=sampling_time,
        marks=_relabelling_marks(holder),
        ambiguous=bool(attrs[_AMBIGUOUS]) if _AMBIGUOUS in attrs else None,
    )


def _stated_method(attrs: Mapping[Hashable, Any]) -> str | None:
    """Return the `Provenance.method` as far as a posterior's attrs show it."""
    if "SMC" in str(attrs.get("sampler")):
        return "smc"
    return attrs.get(_METHOD)


def _relabelling_marks(holder: Any) -> tuple[xr.Variable, ...]:
    """Return the coords of a variable in which `relabel` marked components. A group has none."""
    if not isinstance(holder, xr.DataArray):
        return ()
    return tuple(coord for coord in holder.coords.variables.values() if _AMBIGUOUS in coord.attrs)


def as_attrs(**fields: Any) -> dict[str, Any]:
    """Return the attrs that state these fields of `Provenance`, leaving out the empty ones.

    A coord becomes one of the `marks` by getting the attrs for `ambiguous`.
    """
    provenance = Provenance(**fields)
    all_attrs = {
        _DOUBT: "; ".join(provenance.doubts),
        _FAULTS: int(provenance.faults),
        _MISFIT: provenance.misfit,
        _METHOD: provenance.method,
        _ADVISED_TUNE: provenance.advised_tune,
    }
    attrs: dict[str, Any] = {name: value for name, value in all_attrs.items() if value}
    if provenance.widening:
        # An array could not be compared when traces are joined.
        attrs[_WIDENING] = list(provenance.widening)
    if provenance.ambiguous is not None:
        attrs[_AMBIGUOUS] = int(provenance.ambiguous)
    return attrs


# Divergences among the selected draws


def attach_divergences(
    array: xr.DataArray, sample_dims: tuple[Hashable, ...], diverging: xr.DataArray | None
) -> xr.DataArray:
    """Return the array with each draw's divergences as a coord, so that a selection takes them."""
    if diverging is None or not diverging.any():
        return array
    other_dims = [
        dim for dim in diverging.dims if dim not in sample_dims and dim not in array.coords
    ]
    counts = diverging.sum(other_dims).reset_coords(drop=True)
    try:
        counts = _at_draws_of(counts, array, sample_dims)
        return array.assign_coords({_DIVERGENCE_COORD: counts.variable})
    except (KeyError, ValueError, IndexError):
        # The draws cannot be matched, so all of the divergences count.
        return array.assign_coords({_DIVERGENCE_COORD: int(diverging.sum())})


def _at_draws_of(
    counts: xr.DataArray, array: xr.DataArray, sample_dims: tuple[Hashable, ...]
) -> xr.DataArray:
    """Return the counts of divergences at the draws of `array`, matched by label."""
    if set(counts.dims) == set(sample_dims):
        labelled_dims = [
            dim for dim in sample_dims if dim in counts.indexes and dim in array.indexes
        ]
        return counts.reindex({dim: array[dim].values for dim in labelled_dims}, fill_value=0)
    # The array is stacked, or has lost a dim, so each sample looks up its own chain and draw.
    return counts.sel({dim: array[dim].variable.to_base_variable() for dim in counts.dims})


def detach_divergences(array: xr.DataArray) -> tuple[xr.DataArray, int]:
    """Return the array without the coord of `attach_divergences`, and the divergences in it."""
    if _DIVERGENCE_COORD not in array.coords:
        return array, 0
    divergences = int(array.coords[_DIVERGENCE_COORD].sum())
    return array.drop_vars(_DIVERGENCE_COORD), divergences
