"""The effects of new groups, which are drawn from their prior given each draw's other parameters.

A *fresh effect* is written as a smooth function of standard normal *noise*. The noise is then one
more parameter of the posterior, whose gradient is known. So the control variates can remove most of
the Monte Carlo error that it adds.
"""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from mcbhatta._checks import check_memory
from mcbhatta._errors import InputError
from mcbhatta.ppl import pymc_internals, pytensor_internals
from mcbhatta.ppl.prediction.graphs import sources_of
from mcbhatta.ppl.prediction.targets import dims_of
from mcbhatta.ppl.priors import parameters_behind
from mcbhatta.ppl.pytensor_internals import distribution_parameters, inputs_of, upstream

# The noise is held as itself, and twice more in the group of gradients.
_NOISE_COPIES = 3


def draw_noise(entry_names: Sequence[str], draw_count: int, seed: int) -> np.ndarray:
    """Return standard normal noise as ``(draw, entry)``.

    An entry's noise depends only on the seed and on its name. So two predictions give a new group
    the same effect, whichever other groups they have.
    """
    needed_bytes = _NOISE_COPIES * np.dtype(float).itemsize * float(draw_count) * len(entry_names)
    check_memory(needed_bytes, "Drawing the new groups", "Predict for fewer of them at a time.")
    noise = np.empty((len(entry_names), draw_count))
    for row, name in zip(noise, entry_names, strict=True):
        stream = int.from_bytes(hashlib.sha256(name.encode()).digest()[:16])
        np.random.default_rng([seed, stream]).standard_normal(out=row)
    return noise.T


# Each of these takes a free variable and noise of its shape, and returns the graph of a draw.


def _normal(rv: Any, noise: Any) -> Any:
    mean, deviation = distribution_parameters(rv)
    return mean + deviation * noise


def _multivariate_normal(rv: Any, noise: Any) -> Any:
    mean, covariance = distribution_parameters(rv)
    return mean + (pt.linalg.cholesky(covariance) * noise[..., None, :]).sum(-1)


def _zero_sum_normal(rv: Any, noise: Any) -> Any:
    deviation, _shape = distribution_parameters(rv)
    effect = deviation * noise
    for axis in range(-pymc_internals.joint_axis_count(rv), 0):
        effect = effect - effect.mean(axis, keepdims=True)
    return effect


def _dirichlet(rv: Any, noise: Any) -> Any:
    (concentration,) = distribution_parameters(rv)
    uniform = pm.math.invprobit(noise)
    gammas = pt.gammaincinv(concentration, uniform)
    # A Gamma variate of small concentration underflows. Its law is a power there, whose logarithm
    # is known.
    small_log_gammas = (pt.log(uniform) + pt.gammaln(concentration + 1)) / concentration
    log_gammas = pt.where(gammas > np.finfo(gammas.dtype).tiny, pt.log(gammas), small_log_gammas)
    return pm.math.softmax(log_gammas, axis=-1)


def _bernoulli(rv: Any, noise: Any) -> Any:
    (chance,) = distribution_parameters(rv)
    return pm.math.invprobit(noise) < chance


def _categorical(rv: Any, noise: Any) -> Any:
    (chances,) = distribution_parameters(rv)
    thresholds = chances.cumsum(-1)[..., :-1]
    return (pm.math.invprobit(noise)[..., None] > thresholds).sum(-1)


def _by_quantile(rv: Any, noise: Any) -> Any:
    return pymc_internals.quantile(rv, pm.math.invprobit(noise))


_DRAW_BY_DISTRIBUTION: dict[str, Callable[[Any, Any], Any]] = {
    "Normal": _normal,
    "MvNormal": _multivariate_normal,
    "ZeroSumNormal": _zero_sum_normal,
    "Dirichlet": _dirichlet,
    "Bernoulli": _bernoulli,
    "Categorical": _categorical,
}


def draw_from_prior(rv: Any, noise: Any) -> Any:
    """Return a draw of `rv`, as a graph of the model's other variables and of the noise."""
    distribution = pymc_internals.distribution_name(rv)
    return _DRAW_BY_DISTRIBUTION.get(distribution, _by_quantile)(rv, noise)


# Whether a fresh effect has a meaning


def _obstacle_to_drawing(model: pm.Model, rv: Any, dim: str) -> str | None:
    """Return why a free variable cannot be drawn for a new group along a dim, if it cannot."""
    distribution = pymc_internals.distribution_name(rv)
    dims = dims_of(model, rv)
    joint_dims = dims[len(dims) - pymc_internals.joint_axis_count(rv) :]
    if dim in joint_dims:
        return f"its distribution, {distribution}, is a joint law of just the fitted groups"
    if not pymc_internals.has_usual_transform(model, rv):
        return "its transform constrains it beyond its prior"
    for potential in model.potentials:
        # A likelihood that is written as a potential cannot be told from a constraint.
        if rv in sources_of(model, [potential]):
            return f"it enters the potential {potential.name!r}, which a draw would ignore"
    try:
        draw_from_prior(rv, pt.tensor(shape=rv.type.shape))
    except NotImplementedError:
        return f"PyMC has no quantiles for its distribution, {distribution}"
    return None


def check_can_be_drawn(model: pm.Model, rv: Any, dim: str, opening: str) -> None:
    """Raise if a free variable cannot be drawn for a new group. `opening` starts the message."""
    obstacle = _obstacle_to_drawing(model, rv, dim)
    if obstacle is not None:
        raise InputError(
            f"{opening}, and {rv.name!r} cannot be drawn for a new group, because {obstacle}. "
            "Predict for the fitted groups alone; or give each group an effect of its own from a "
            "common law, such as pm.Normal(mu, sigma) with a prior on sigma, and sample again."
        )


def has_hierarchy(model: pm.Model, rv: Any, variable: Any) -> bool:
    """Return whether the data have a say in how a fresh effect enters `variable`.

    They have if its prior has parameters. They also have if it is multiplied by another parameter,
    as a non-centred offset is by its scale, and an ability by an item's discrimination.
    """
    if parameters_behind(model, distribution_parameters(rv)):
        return True
    for product in filter(pytensor_internals.is_product, upstream([variable])):
        by_factor = [parameters_behind(model, [factor]) for factor in inputs_of(product)]
        has_effect = any(rv in parameters for parameters in by_factor)
        has_scale = any(parameters and rv not in parameters for parameters in by_factor)
        if has_effect and has_scale:
            return True
    return False
