"""`LogTerms`, the terms of a posterior's log density at each draw, and those that a trace stores.

ArviZ keeps them in the groups ``log_prior`` and ``log_likelihood``. A Stan program, by the
convention of R's loo and priorsense, saves the variables ``lprior`` and ``log_lik``.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._checks import real_array
from mcbhatta._errors import InputError
from mcbhatta.adapter.labels.labels import checked_coords, entry_names, select
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.gradients import Unusable, at_draws
from mcbhatta.adapter.read.sample_dims import find_sample_dims, name_axes
from mcbhatta.adapter.read.trace import Group, open_group
from mcbhatta.core.execution.parallel import cover_batch

STAN_PRIOR = "lprior"

# ArviZ's group, and Stan's variable, for each kind of term.
_PRIOR_NAMES = ("log_prior", STAN_PRIOR)
_LIKELIHOOD_NAMES = ("log_likelihood", "log_lik")

_NOTHING_STORED = (
    "The trace holds no log prior and no log likelihood. Pass its PyMC or Bambi model as model=; "
    "or store them in it, with pm.stats.compute_log_prior and pm.compute_log_likelihood, or as the "
    "variables lprior and log_lik of a Stan program."
)
_PRIORS_AS_STORED = (
    "Without the model, each prior is scaled as the trace stores it, so a flat prior cannot be "
    "seen, and the distribution of a group's effects counts as a prior."
)


class LogTerms(NamedTuple):
    """The log priors and the pointwise log likelihood, at the samples of some `Draws`."""

    priors: dict[str, np.ndarray]
    """Each prior's log density as ``(sample,)``, by the name of its variable."""
    observations: list[str]
    """The name of each observation."""
    likelihood_blocks: Callable[[int], Iterator[np.ndarray]]
    """Yields the log likelihoods in order, as ``(observation, sample)``, at most so many a time."""
    not_judged: dict[str, str]
    """What cannot be judged, each with the reason."""
    caveat: str = ""
    """A sentence on what these terms cannot show."""


def observation_names(name: Hashable, terms: xr.DataArray) -> list[str]:
    """Return a name such as "eaten[George]" for each of the terms of one observed variable.

    A dim whose labels repeat would not tell its observations apart, so its positions are used.
    """
    repeating = [dim for dim in terms.dims if not terms.get_index(dim).is_unique]
    return entry_names(name, terms.drop_vars(repeating))


def rows_at(
    stored: xr.DataArray, sample_dims: Sequence[Hashable], draws: Draws, coords: Any
) -> np.ndarray:
    """Return the flat position, along the `sample_dims` of a stored array, of each of the samples.

    `coords` is the user's selection, from which the `draws` resulted.
    """
    other_dims = [dim for dim in stored.dims if dim not in sample_dims]
    template = stored.isel(dict.fromkeys(other_dims, 0), drop=True).transpose(*sample_dims)
    numbers = template.copy(data=np.arange(template.size).reshape(template.shape))
    names = {*numbers.dims, *numbers.coords}
    numbers = select(numbers, {k: v for k, v in checked_coords(coords).items() if k in names})
    try:
        has_labels = all(
            dim in draws.source.coords and dim in numbers.coords for dim in numbers.dims
        )
        if not has_labels and numbers.size != draws.shape[0] * draws.shape[1]:
            raise Unusable
        return at_draws(numbers, draws.source, draws.sample_dims)
    except Unusable:
        raise InputError(
            f"The draws of {stored.name!r}, {dict(template.sizes)}, cannot be matched with those "
            f"of {draws.name!r}. Keep the same draws, with the same labels, in every group."
        ) from None


class _Stored(NamedTuple):
    """One stored variable of log densities."""

    name: str
    values: xr.Variable
    """``(*term dims, *sample dims)``. It may be on disk."""
    terms: xr.DataArray
    """One draw, for the dims and labels of the terms."""
    rows: np.ndarray
    """The flat position of each wanted sample along the sample dims."""

    def blocks(self, most: int) -> Iterator[np.ndarray]:
        """Yield the terms in order, as ``(term, sample)``, at most so many at a time."""
        samples = self.values.size // self.terms.size
        for box in cover_batch(self.terms.shape, most):
            block = self.values[box].values.reshape(-1, samples)[:, self.rows]
            if not np.isfinite(block).all():
                raise InputError(
                    f"The log density {self.name!r} is missing or infinite in some draws, which "
                    "no draw from the posterior can be. Compute it again, or drop those terms."
                )
            yield np.ascontiguousarray(block, float)


def _with_named_axes(name: str, values: Any, draws: Draws, options: Mapping[str, Any]) -> Any:
    """Return a bare array with its sample axes named as those of the draws were."""
    sample_axes = options.get("sample_dims")
    if np.asarray(sample_axes).dtype.kind != "i":
        has_chains = "chain" in draws.sample_dims or "chain" in (options.get("coords") or ())
        sample_axes = (0, 1) if has_chains else (0,)
    return name_axes(xr.DataArray(real_array(values, name), name=name), sample_axes).array


def _open_stored(name: str, array: Any, draws: Draws, options: Mapping[str, Any]) -> _Stored:
    """Return one variable of log densities, matched with the draws but not yet read."""
    asked_dims = options.get("sample_dims")
    if not isinstance(array, xr.DataArray):
        array = _with_named_axes(name, array, draws, options)
        asked_dims = None
    sample_dims = find_sample_dims(array, asked_dims, draws.sample_dims)
    return _Stored(
        name=name,
        values=array.variable.transpose(..., *sample_dims),
        terms=array.isel(dict.fromkeys(sample_dims, 0), drop=True),
        rows=rows_at(array, sample_dims, draws, options.get("coords")),
    )


def _find_stored(group: Group, names: tuple[str, str]) -> Mapping[Hashable, Any]:
    """Return the variables of ArviZ's group, or else Stan's variable, or else none."""
    group_name, variable_name = names
    if group.other_groups.get(group_name):
        return group.other_groups[group_name]
    for variables in group.variables, group.other_groups.get("posterior", {}):
        if variable_name in variables:
            return {variable_name: variables[variable_name]}
    return {}


def _blocks_of_all(variables: list[_Stored], most: int) -> Iterator[np.ndarray]:
    """Yield the blocks of one variable after another."""
    for variable in variables:
        yield from variable.blocks(most)


def stored_terms(data: Any, draws: Draws, options: Mapping[str, Any]) -> LogTerms:
    """Return the terms that the trace holds, for the `draws` that were read with `options`."""
    group = open_group(data, options.get("group", "posterior"))

    def opened(names: tuple[str, str]) -> list[_Stored]:
        variables = _find_stored(group, names)
        return [_open_stored(str(name), variables[name], draws, options) for name in variables]

    priors = opened(_PRIOR_NAMES)
    likelihoods = opened(_LIKELIHOOD_NAMES)
    if not priors and not likelihoods:
        raise InputError(_NOTHING_STORED)

    not_judged = {}
    if not priors:
        not_judged["the priors"] = "the trace holds no log_prior or lprior"
    if not likelihoods:
        not_judged["the observations"] = "the trace holds no log_likelihood or log_lik"
    log_priors = {}
    for prior in priors:
        (all_terms,) = prior.blocks(prior.terms.size)
        log_priors[prior.name] = all_terms.sum(0)
    observations = []
    for likelihood in likelihoods:
        observations += observation_names(likelihood.name, likelihood.terms)
    return LogTerms(
        priors=log_priors,
        observations=observations,
        likelihood_blocks=partial(_blocks_of_all, likelihoods),
        not_judged=not_judged,
        caveat=_PRIORS_AS_STORED if priors else "",
    )
