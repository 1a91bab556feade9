"""What we use of PyMC beyond its documented interface.

In PyMC's words, an `rv` is a random variable of a model. Its *value variable* stands for it in the
log density: that is the data of an observed variable, and the unconstrained value of a free one. A
*point* is a dict with an array for each free value variable, by name.

``tests/ppl/test_internals.py`` fails if PyMC changes what is used here.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.arviz import (
    coords_and_dims_for_inferencedata,
    dict_to_dataset,
    find_constants,
    find_observations,
)
from pymc.distributions.transforms import _default_transform
from pymc.initial_point import make_initial_point_fn
from pymc.logprob.abstract import _icdf_helper
from pymc.logprob.transforms import (
    CircularTransform,
    LogOddsTransform,
    LogTransform,
    SimplexTransform,
)
from pymc.model_graph import ModelGraph
from pymc.pytensorf import rewrite_pregrad
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods import CompoundStep
from pymc.variational.minibatch_rv import MinibatchRandomVariable

from mcbhatta.ppl.pytensor_internals import distribution_parameters, is_made_by, uncompiled

Point = dict[str, np.ndarray]

IS_PYMC_5 = pm.__version__.startswith("5.")

# The distributions that we tell apart by name. PyMC prints some of them under other names.
_KNOWN_DISTRIBUTIONS = (
    "Bernoulli",
    "BetaBinomial",
    "Binomial",
    "Categorical",
    "Dirichlet",
    "DirichletMultinomial",
    "Multinomial",
    "MvNormal",
    "Normal",
    "ZeroSumNormal",
)


def oldest_nutpie() -> tuple[int, ...]:
    """Return the oldest version of nutpie that this PyMC takes, or () if it takes any."""
    return getattr(pm.sampling.mcmc, "NUTPIE_MIN_VERSION", ())


def sampler_keywords() -> set[str]:
    """Return the keywords that a user may give for ``pm.sample``, or for it to pass to NUTS."""
    # NUTS hands some keywords on to its base class, which PyMC does not export.
    nuts_base = pm.NUTS.__mro__[1]
    # pm.sample reads these two from its **kwargs, so no signature need show them.
    keywords = {"target_accept", "start"}
    for function in pm.sample, pm.NUTS.__init__, nuts_base.__init__:
        keywords.update(inspect.signature(function).parameters)
    # A step method takes a dict of options under its own name, as in nuts={...}.
    keywords.update(step.name for step in pm.step_methods.STEP_METHODS)
    return keywords - {"self", "kwargs", "step_kwargs", "model", "vars"}


# A model's variables


def value_variable(model: pm.Model, rv: Any) -> Any:
    """Return the variable that stands for `rv` in the log density."""
    return model.rvs_to_values[rv]


def all_value_variables(model: pm.Model) -> list[Any]:
    """Return the value variables of both the free and the observed variables."""
    return list(model.rvs_to_values.values())


def observed_values(model: pm.Model) -> list[Any]:
    """Return the graph of each observed variable's data."""
    return [value_variable(model, rv) for rv in model.observed_RVs]


def data_variables(model: pm.Model) -> list[Any]:
    """Return the model's ``pm.Data``."""
    return list(model.data_vars)


def initial_values(model: pm.Model) -> dict[str, Any]:
    """Return the ``initval`` of each free variable, by name."""
    return {rv.name: start for rv, start in model.rvs_to_initial_values.items()}


def dims_by_name(model: pm.Model) -> dict[str, Any]:
    """Return the dims of the variables that were given any. A dim may be None."""
    return model.named_vars_to_dims


def length_variable(model: pm.Model, dim: str) -> Any:
    """Return the variable that holds a dim's length, or None if the model has no such dim."""
    return model.dim_lengths.get(dim)


def dim_length(model: pm.Model, dim: str) -> int:
    """Return the length of one of the model's dims."""
    with uncompiled():
        return int(model.dim_lengths[dim].eval())


def is_partly_observed(model: pm.Model, name: str) -> bool:
    """Return whether the name is that of a variable with missing data, or of its observed part."""
    stem = name.removesuffix("_observed")
    return f"{stem}_observed" in model.named_vars and f"{stem}_unobserved" in model.named_vars


def parent_names(model: pm.Model, name: str) -> set[str]:
    """Return the names of the model's variables on which this one depends directly."""
    return set(ModelGraph(model).get_parent_names(model[name]))


def mixture_components(variable: Any) -> list[Any] | None:
    """Return the components of a mixture, or None if the variable is no mixture."""
    if not is_made_by(variable, pm.Mixture.rv_type):
        return None
    _generator, _weights, *components = variable.owner.inputs
    return components


def total_sizes(rv: Any) -> tuple[Any, list[Any]] | None:
    """Return the variable inside one that was given ``total_size=``, and each axis's total.

    An axis that was given no total has None. The result is None for any other variable.
    """
    if not is_made_by(rv, MinibatchRandomVariable):
        return None
    unscaled, *totals = rv.owner.inputs
    # A total that was left out is no tensor.
    return unscaled, [total if hasattr(total, "dtype") else None for total in totals]


def without_total_size(rv: Any) -> Any:
    """Return the variable inside one that was given ``total_size=``, and any other as it is."""
    scaling = total_sizes(rv)
    return rv if scaling is None else scaling[0]


# Distributions


def distribution_name(rv: Any) -> str:
    """Return the name of a variable's distribution, as in ``pm.Binomial``."""
    op = without_total_size(rv).owner.op
    for name in _KNOWN_DISTRIBUTIONS:
        if isinstance(op, getattr(pm, name).rv_type):
            return name
    printed_name, _latex = getattr(op, "_print_name", (type(op).__name__, ""))
    return str(printed_name)


def is_improper(rv: Any) -> bool:
    """Return whether a variable's distribution is flat over an unbounded range."""
    return is_made_by(rv, pm.Flat.rv_type | pm.HalfFlat.rv_type)


def is_standardised(rv: Any) -> bool:
    """Return whether a variable with fixed parameters is bell-shaped about 0, with a scale of 1."""
    if is_made_by(rv, pm.Normal.rv_type | pm.StudentT.rv_type):
        *_, location, scale = distribution_parameters(rv)
        departures = [abs(location), scale - 1]
    elif is_made_by(rv, pm.ZeroSumNormal.rv_type):
        scale, _support_shape = distribution_parameters(rv)
        departures = [scale - 1]
    else:
        return False
    with uncompiled():
        return not any(departure.eval().any() for departure in departures)


def joint_axis_count(rv: Any) -> int:
    """Return how many of a variable's last axes its distribution draws together."""
    return int(rv.owner.op.ndim_supp)


def quantile(rv: Any, probability: Any) -> Any:
    """Return the graph of a variable's quantiles. Raises `NotImplementedError` if PyMC has none."""
    return _icdf_helper(rv, probability)


# Transforms


def _transform(model: pm.Model, rv: Any) -> Any:
    """Return the transform that takes a variable to the unconstrained space, or None."""
    return model.rvs_to_transforms.get(rv)


def has_transform(model: pm.Model, rv: Any) -> bool:
    """Return whether the variable is sampled on another scale than its own."""
    return _transform(model, rv) is not None


def has_usual_transform(model: pm.Model, rv: Any) -> bool:
    """Return whether the variable has no transform, or the kind that its distribution brings."""
    transform = _transform(model, rv)
    return transform is None or type(transform) is type(_default_transform(rv.owner.op, rv))


def is_unbounded(rv: Any) -> bool:
    """Return whether a continuous variable's distribution covers the line, or its positive half."""
    transform = _default_transform(rv.owner.op, rv)
    return rv.dtype.startswith("float") and isinstance(transform, LogTransform | None)


def is_angle(model: pm.Model, rv: Any) -> bool:
    """Return whether the variable's transform wraps it around a circle."""
    return isinstance(_transform(model, rv), CircularTransform)


def is_on_simplex(model: pm.Model, rv: Any) -> bool:
    """Return whether the variable's transform makes it a probability vector."""
    return isinstance(_transform(model, rv), SimplexTransform)


def is_coin(model: pm.Model, rv: Any) -> bool:
    """Return whether the variable's transform makes it a single probability."""
    return isinstance(_transform(model, rv), LogOddsTransform)


def to_unconstrained(model: pm.Model, rv: Any, value: Any) -> Any:
    """Return the graph that takes a value of `rv` to the unconstrained space."""
    return _transform(model, rv).forward(value, *rv.owner.inputs)


def from_unconstrained(model: pm.Model, rv: Any, value: Any) -> Any:
    """Return the graph that takes an unconstrained value back to the scale of `rv`."""
    return _transform(model, rv).backward(value, *rv.owner.inputs)


# Changing a model. These are only for our own models and copies, never for a user's.


def replace_observations(model: pm.Model, rv: Any, data: Any) -> None:
    """Make the variable `data` the observed value of `rv`.

    Unlike ``pm.observe``, this keeps the initial values that the model was given.
    """
    value = rv.type.filter_variable(data)
    model.values_to_rvs.pop(model.rvs_to_values[rv], None)
    model.rvs_to_values[rv] = value
    model.values_to_rvs[value] = rv


def replace_deterministic(model: pm.Model, name: str, variable: Any) -> None:
    """Give the name of one of the model's deterministics to another variable."""
    former = model[name]
    former.name = None
    variable.name = name
    model.named_vars[name] = variable
    model.deterministics.remove(former)
    model.deterministics.append(variable)


def replace_labels(model: pm.Model, labels: dict[str, tuple[Any, ...]]) -> None:
    """Give some of the model's dims other labels, as many as they had."""
    model.coords.update(labels)


# What a trace holds of a model


def trace_coords_and_dims(model: pm.Model) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the labels of each dim and the dims of each variable, as a trace would have them."""
    return coords_and_dims_for_inferencedata(model)


def observed_data(model: pm.Model) -> dict[str, Any]:
    """Return the arrays of a trace's group ``observed_data``, by name."""
    return find_observations(model)


def constant_data(model: pm.Model) -> dict[str, Any]:
    """Return the arrays of a trace's group ``constant_data``, by name."""
    return find_constants(model)


def data_group_attrs() -> dict[str, Any]:
    """Return the attrs that this PyMC gives to a group that has no draws."""
    if IS_PYMC_5:
        return dict_to_dataset({}, library=pm, default_dims=[]).attrs
    return dict_to_dataset({}, inference_library=pm, sample_dims=[]).attrs


# Densities and samplers


def compile_density_and_gradient(model: pm.Model, point: Point) -> Callable[[list[Any]], Any]:
    """Return a function that gives the log density and its gradient.

    It takes a list with one flat position, whose dtype it does not check. Only the shapes of
    `point` matter.
    """
    function = model.logp_dlogp_function(ravel_inputs=True, initial_point=point, trust_input=True)
    function.set_extra_values({})
    return function


def stabilised(graph: Any) -> Any:
    """Return the graph in the numerically stable form that PyMC differentiates."""
    return rewrite_pregrad(graph)


def has_gradients(model: pm.Model) -> bool:
    """Return whether PyMC would sample all of the model's parameters with NUTS."""
    _, variables_by_method = assign_step_methods(model)
    return set(variables_by_method) == {pm.NUTS}


def compile_jittered_start(
    model: pm.Model, *, unconstrained: bool = True
) -> Callable[[int], Point]:
    """Return a function from a seed to a starting point, jittered as ``pm.sample`` does it.

    Unless it is `unconstrained`, the point has the free variables' own names and values.
    """
    continuous = {model.values_to_rvs[value] for value in model.continuous_value_vars}
    return make_initial_point_fn(
        model=model, jitter_rvs=continuous, return_transformed=unconstrained
    )


class StepMethods:
    """The step methods that ``pm.sample`` would choose, compiled once for any number of chains."""

    def __init__(self, model: pm.Model, point: Point) -> None:
        steps = instantiate_steppers(model, *assign_step_methods(model), initial_point=point)
        if not isinstance(steps, list):
            steps = [steps]
        self._compound = CompoundStep(steps)
        self._untuned_state = self._compound.sampling_state

    def start_chain(
        self, rng: np.random.Generator, *, tune: int, draws: int, target_accept: float
    ) -> None:
        """Forget the last chain, and begin to tune a new one."""
        self._compound.sampling_state = self._untuned_state
        if hasattr(self._compound, "setup_chain"):
            self._compound.setup_chain(rng, tune, draws)
        else:
            self._compound.set_rng(rng)
        for method in self._compound.methods:
            method.tune = True
            if isinstance(method, pm.NUTS):
                method.target_accept = target_accept
                method.step_adapt._target = target_accept
        self._compound.reset_tuning()

    def stop_tuning(self) -> None:
        """Keep the step sizes as they are, for the rest of the chain."""
        self._compound.stop_tuning()

    def step(self, point: Point) -> tuple[Point, bool]:
        """Return the chain's next point, and whether the step to it diverged."""
        point, stats = self._compound.step(point)
        return point, any(method_stats.get("diverging", False) for method_stats in stats)
