"""Which of a PyMC model's free variables have a prior whose strength can be scaled.

A *root* is a free variable whose prior depends on no other. Only a root's prior is wholly the
user's choice: the distribution of a group's effects is learnt, and its own priors are roots.

An *offset* is the standardised form of such effects, which a non-centred hierarchy multiplies by a
scale. It is a root only by the way in which the model is written, and a stronger prior on it is
just a smaller scale. Leaving it out gives both ways of writing a hierarchy the same priors.
"""

from typing import Any

import pymc as pm

from mcbhatta.ppl import pymc_internals
from mcbhatta.ppl.pytensor_internals import (
    inputs_of,
    is_exponential,
    is_product,
    is_shape,
    rearranged_from,
    upstream,
)

_IMPROPER = "it is improper"
_OFFSET = "it is a hierarchy's standard offset"


def parameters_behind(model: pm.Model, variables: list[Any]) -> set[Any]:
    """Return the free variables from whose values these are directly computed."""
    random_variables = set(model.basic_RVs)
    reached = upstream(variables, lambda node: node in random_variables or is_shape(node))
    return set(reached) & set(model.free_RVs)


def _may_be_spread(model: pm.Model, rv: Any) -> bool:
    """Return whether a free variable is constrained, as a scale is, and is no probability."""
    is_probability = pymc_internals.is_on_simplex(model, rv) or pymc_internals.is_coin(model, rv)
    return pymc_internals.has_transform(model, rv) and not is_probability


def _is_scale(model: pm.Model, factor: Any, offset: Any) -> bool:
    """Return whether a factor of `offset` is learnt, and is no mere effect or mixture weight."""
    parameters = parameters_behind(model, [factor])
    if not parameters or offset in parameters:
        return False
    # Without a positive parameter or an exponential, it may be an imputed or a learnt covariate.
    has_exponential = any(map(is_exponential, upstream([factor], lambda node: node in parameters)))
    return has_exponential or any(_may_be_spread(model, rv) for rv in parameters)


def _is_offset(model: pm.Model, rv: Any) -> bool:
    """Return whether a root is standard, and acts only through its products with a scale."""

    def scales_it(node: Any) -> bool:
        if not is_product(node):
            return False
        factors = inputs_of(node)
        has_offset = any(rearranged_from(factor) is rv for factor in factors)
        return has_offset and any(_is_scale(model, factor, rv) for factor in factors)

    outputs = [*model.observed_RVs, *model.potentials]
    reached = list(upstream(outputs, lambda node: scales_it(node) or is_shape(node)))
    is_only_scaled = rv not in reached and any(map(scales_it, reached))
    return is_only_scaled and pymc_internals.is_standardised(rv)


def scalable_priors(model: pm.Model) -> tuple[list[Any], dict[str, str]]:
    """Return the roots whose priors can be scaled, and the reason for each other root, by name."""
    scalable = []
    reasons = {}
    for rv in model.free_RVs:
        if parameters_behind(model, inputs_of(rv)):
            continue
        if pymc_internals.is_improper(rv):
            reasons[rv.name] = _IMPROPER
        elif rv.ndim > 0 and _is_offset(model, rv):
            reasons[rv.name] = _OFFSET
        else:
            scalable.append(rv)
    return scalable, reasons
