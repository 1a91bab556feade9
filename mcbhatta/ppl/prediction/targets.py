"""Finding what to predict: the probabilities inside a likelihood, or a named deterministic."""

from typing import Any, NamedTuple

import pymc as pm

from mcbhatta._errors import InputError, listing, suggestion
from mcbhatta.ppl import pymc_internals
from mcbhatta.ppl.pytensor_internals import distribution_parameters, is_dense, without_added_axes

Dims = tuple[str | None, ...]
"""The dim of each axis of a variable, or None where it has none."""

# The ordered distributions are built as a Categorical or a Multinomial.
_LIKELIHOODS_OF_COINS = ("Bernoulli", "Binomial", "BetaBinomial")
_LIKELIHOODS_OF_VECTORS = ("Categorical", "Multinomial", "DirichletMultinomial")

_KNOWN_LIKELIHOODS = (
    "Bernoulli, Binomial, BetaBinomial, Categorical, Multinomial, DirichletMultinomial and the "
    "ordered distributions"
)


class Target(NamedTuple):
    """The variable of the model's graph that is to be predicted."""

    variable: Any
    dims: Dims
    has_categories: bool | None
    """True if the last axis holds categories, False for coins, and None if that is unknown."""
    caveat: str | None = None
    """What the user must know about its meaning."""


def dims_of(model: pm.Model, variable: Any) -> Dims:
    """Return the dims that the model gives to a variable. An unnamed variable has none."""
    dims: Dims = ()
    if model.named_vars.get(variable.name) is variable:
        dims = tuple(pymc_internals.dims_by_name(model).get(variable.name, ()))
    # PyMC lets the last dims be left out.
    return (dims + (None,) * variable.ndim)[: variable.ndim]


def has_probabilities(rv: Any) -> bool:
    """Return whether the probabilities can be read from this observed variable's likelihood."""
    name = pymc_internals.distribution_name(rv)
    return name in _LIKELIHOODS_OF_COINS or name in _LIKELIHOODS_OF_VECTORS


def probabilities_of(rv: Any) -> Target:
    """Return the probabilities of a variable that `has_probabilities`, without their dims."""
    likelihood = pymc_internals.distribution_name(rv)
    parameters = distribution_parameters(pymc_internals.without_total_size(rv))
    caveat = None
    if likelihood in ("BetaBinomial", "DirichletMultinomial"):
        caveat = (
            f"{rv.name!r} is a {likelihood}, in which each row has probabilities of its own around "
            "a mean. The prediction is that mean, so its intervals leave out the scatter of the "
            "rows."
        )
    if likelihood == "BetaBinomial":
        _trials, alpha, beta = parameters
        probabilities = alpha / (alpha + beta)
    elif likelihood == "DirichletMultinomial":
        _trials, concentration = parameters
        probabilities = concentration / concentration.sum(-1, keepdims=True)
    else:
        probabilities = parameters[-1]
    dims = (None,) * probabilities.ndim
    return Target(probabilities, dims, likelihood in _LIKELIHOODS_OF_VECTORS, caveat)


def _target_in_likelihood(model: pm.Model, rv: Any) -> Target:
    """Return the probabilities of an observed variable, with the dims that it has itself."""
    target = probabilities_of(rv)
    dims = list(dims_of(model, rv))
    if pymc_internals.distribution_name(rv) == "Categorical":
        # An observation is the number of one category, so it has no axis for them.
        dims.append(None)
    variable = target.variable
    dims = dims[len(dims) - variable.ndim :]

    # Along an axis of length one, a single value serves all the observations, so it is dropped.
    single_axes = [axis for axis, length in enumerate(variable.type.shape) if length == 1]
    dims = [dim for axis, dim in enumerate(dims) if axis not in single_axes]
    users_variable = without_added_axes(variable)
    if users_variable.ndim != len(dims):
        return target._replace(variable=variable.squeeze(single_axes), dims=tuple(dims))
    # PyMC added all those axes itself. What the user passed may be named, and have dims of its own.
    own_dims = dims_of(model, users_variable)
    merged_dims = [own or dim for own, dim in zip(own_dims, dims, strict=True)]
    return target._replace(variable=users_variable, dims=tuple(merged_dims))


def _deterministics_remedy(model: pm.Model) -> str:
    """Return the advice to predict a deterministic in place of a likelihood's probabilities."""
    remedy = "Put the probabilities that you want in a pm.Deterministic, and pass its name"
    names = [variable.name for variable in model.deterministics]
    if names:
        remedy += f" (the model has {listing(names)})"
    return f"{remedy}. There is no need to sample again."


def unknown_likelihood_error(rv: Any, remedy: str) -> InputError:
    """Return the error for an observed variable whose probabilities cannot be read."""
    return InputError(
        f"{rv.name!r} has the distribution {pymc_internals.distribution_name(rv)}, and "
        f"probabilities are read only from {_KNOWN_LIKELIHOODS}. {remedy}"
    )


def _only_observed_name(model: pm.Model) -> str:
    """Return the name of the model's observed variable, or ask which is meant."""
    names = [rv.name for rv in model.observed_RVs]
    if not names:
        raise InputError(f"The model has no observed variable. {_deterministics_remedy(model)}")
    if len(names) > 1:
        raise InputError(
            f"The model observes {listing(names)}. Say whose probabilities you want, by passing "
            "its name after the model."
        )
    return str(names[0])


def find_target(model: pm.Model, name: Any) -> Target:
    """Return the target that a name stands for; by default, the only observed variable's."""
    if not all(map(is_dense, model.free_RVs)):
        raise InputError(
            "The model is written with pymc.dims, which predict cannot read. Put the probabilities "
            "in a Deterministic, and add them to the trace by pm.compute_deterministics."
        )
    if name is None:
        name = _only_observed_name(model)
    choices = [variable.name for variable in (*model.observed_RVs, *model.deterministics)]
    parameter_names = [rv.name for rv in model.free_RVs]
    if not isinstance(name, str) or name not in (*choices, *parameter_names):
        raise InputError(
            f"{name!r} is no observed variable or deterministic of the model."
            f"{suggestion(str(name), choices)} Choose from {listing(choices)}."
        )
    if pymc_internals.is_partly_observed(model, name):
        raise InputError(
            f"Some observations of {name!r} are missing, so PyMC has split it in two, and neither "
            f"part has every row. {_deterministics_remedy(model)}"
        )
    variable = model[name]
    if variable not in model.observed_RVs:
        return Target(variable, dims_of(model, variable), has_categories=None)
    if not has_probabilities(variable):
        raise unknown_likelihood_error(variable, _deterministics_remedy(model))
    return _target_in_likelihood(model, variable)
