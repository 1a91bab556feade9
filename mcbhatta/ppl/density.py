"""A PyMC model's log density at the draws of a trace, and whether the trace came from that model.

Samplers work on the model's unconstrained space. There a draw's *position* is one flat vector, with
the values of all the free variables end to end. A trace holds the variables on their own scales, so
each draw is first taken back to its position.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr
from pytensor.graph.replace import clone_replace

from mcbhatta._errors import InputError, listing
from mcbhatta._progress import progress, waiting
from mcbhatta.adapter.labels.alignment import find_labels, is_reordering
from mcbhatta.adapter.labels.placement import with_original_dims
from mcbhatta.ppl import pymc_internals
from mcbhatta.ppl.bambi_models import Variables
from mcbhatta.ppl.cache import MODEL_CACHE
from mcbhatta.ppl.pytensor_internals import quiet_about_blas

# Two log densities are the same if their mean gap is within this, apart from a constant and
# rounding. It is strict because gradients can make error bars so small that a slightly different
# prior would move an estimate out of them.
SAME_DENSITY = 2e-4

# If rounding alone allows a gap this large, the recorded log density cannot vouch for the model.
COARSEST_DENSITY = 0.01

# A log density is a long sum, so its relative error is taken to be this many machine epsilons.
ROUNDINGS = 30

# Two libraries order that sum differently, so it is never trusted beyond this relative error.
LEAST_ROUNDING = 1e-9

# The relative gap within which data are the same. A trace may hold them in single precision.
SAME_DATA = 1e-6

# PyTensor's errors can run to pages, so a message quotes only this many characters of one.
LONGEST_QUOTE = 200

# The remedy that ends each message about a model that does not match the trace.
SAME_MODEL = (
    "Pass the model that was sampled, with the data that it had then (undo any pm.set_data). Its "
    "parameters must be in the trace as they were drawn: to select from one or to aggregate it, "
    "first copy it to another name, as in trace.posterior['q'] = trace.posterior['p']."
)


# The draws of the parameters


def in_model_order(
    array: xr.DataArray, model: pm.Model, sample_dims: tuple[Any, ...]
) -> xr.DataArray:
    """Return a variable with its sample dims first, then the model's order of dims and labels."""
    model_dims = tuple(pymc_internals.dims_by_name(model).get(str(array.name), ()))
    array = with_original_dims(array, model_dims)
    shared_dims = [dim for dim in model_dims if dim in array.dims]
    array = array.transpose(*sample_dims, *shared_dims, ...)
    for dim in set(model_dims) & set(array.indexes):
        model_labels = pd.Index(model.coords.get(dim) or ())
        order = find_labels(array.indexes[dim], model_labels)
        if order is not None and len(order) == array.sizes[dim] and is_reordering(order):
            array = array.isel({dim: order})
    return array


def parameter_draws(
    model: pm.Model, variables: Variables, sample_dims: tuple[Any, ...]
) -> list[np.ndarray]:
    """Return the draws of each of the model's free variables, as ``(draw, ...)``."""
    discrete = [value.name for value in model.discrete_value_vars]
    if discrete:
        raise InputError(
            f"The model has discrete parameters ({listing(discrete)}), which have no gradient. Sum "
            "them out, as pm.Mixture and pymc_extras.marginalize do, and sample again; or use the "
            "trace as it is."
        )
    if not model.free_RVs:
        raise InputError("The model has no parameters. Pass the model that was sampled.")
    missing = [rv.name for rv in model.free_RVs if rv.name not in variables]
    if missing:
        raise InputError(
            f"The trace lacks the model's parameters {listing(missing)}. {SAME_MODEL} If they were "
            "left out with var_names=, sample again without it."
        )
    parameters = []
    for rv in model.free_RVs:
        array = in_model_order(variables[rv.name].rename(rv.name), model, sample_dims)
        values = array.values.reshape(-1, *array.shape[len(sample_dims) :])
        # The compiled functions neither check nor convert their inputs.
        values = np.ascontiguousarray(values, rv.dtype)
        parameters.append(values)
    return parameters


# The density


def _compile_transforms(model: pm.Model, transformed: list[Any]) -> Any:
    """Return a function from one draw of the free variables to its unconstrained values.

    It gives a value for each of the `transformed` variables. A transform may depend on other
    variables, as that of ``pm.Uniform("a", 0, t)`` does on t.
    """
    unconstrained_values = [pymc_internals.to_unconstrained(model, rv, rv) for rv in transformed]
    inputs = {rv: rv.type() for rv in model.free_RVs}
    # An observed variable that stayed in the graph would be drawn at random.
    observations = {
        rv: pymc_internals.value_variable(model, rv).astype(rv.dtype) for rv in model.observed_RVs
    }
    outputs = clone_replace(unconstrained_values, inputs | observations, rebuild_strict=False)
    return pytensor.function(
        list(inputs.values()), outputs, on_unused_input="ignore", trust_input=True
    )


def _entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Return a name for each value of a variable, such as ``"effect[2,0]"``."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]


def _rounding_of(dtype: np.dtype) -> float:
    """Return the relative error of a log density that was computed or stored in this type."""
    return ROUNDINGS * float(np.finfo(dtype).eps)


class CompiledDensity:
    """A model's log density on its unconstrained space. It reads the model's data at each call.

    It must not refer to the model itself, which the cache could then never let go of.
    """

    def __init__(self, model: pm.Model, shapes: Mapping[str, tuple[int, ...]]) -> None:
        """Compile the model. `shapes` has the shape of each value variable, by name."""
        point = {
            value.name: np.zeros(shapes[value.name], value.dtype) for value in model.value_vars
        }
        self._dtype = np.dtype(pytensor.config.floatX)
        self._density_and_gradient = pymc_internals.compile_density_and_gradient(model, point)
        self._value_names = list(point)

        transformed = [rv for rv in model.free_RVs if pymc_internals.has_transform(model, rv)]
        self._transformed_names = [
            pymc_internals.value_variable(model, rv).name for rv in transformed
        ]
        self._to_unconstrained = _compile_transforms(model, transformed)

        self.rounding = max(_rounding_of(self._dtype), LEAST_ROUNDING)
        """The relative error of the log density."""
        self.names: list[str] = []
        """A name for each column of a position."""
        self.columns: dict[str, np.ndarray] = {}
        """The columns of each free variable in a position, in its unconstrained shape."""
        for rv, (name, value) in zip(model.free_RVs, point.items(), strict=True):
            columns = len(self.names) + np.arange(value.size)
            self.columns[rv.name] = columns.reshape(value.shape)
            self.names += _entry_names(name, value.shape)

        self.is_angle = np.zeros(len(self.names), bool)
        """Whether each column is an angle. Those give no terms, which would have to be periodic."""
        for rv in transformed:
            if pymc_internals.is_angle(model, rv):
                self.is_angle[self.columns[rv.name]] = True

    def __call__(self, position: np.ndarray) -> Any:
        """Return the log density and its gradient at one position."""
        return self._density_and_gradient([position.astype(self._dtype, copy=False)])

    def _unconstrained(self, parameters: list[np.ndarray]) -> list[np.ndarray]:
        """Return the draws of each free variable on the unconstrained space, ``(draw, ...)``."""
        if not self._transformed_names:
            return parameters
        draws_by_name = dict(zip(self._value_names, parameters, strict=True))
        draw_count = len(parameters[0])
        for i in range(draw_count):
            # The ellipsis keeps a single number an array, as the compiled function needs.
            outputs = self._to_unconstrained(*(values[i, ...] for values in parameters))
            for name, output in zip(self._transformed_names, outputs, strict=True):
                if i == 0:
                    draws_by_name[name] = np.empty((draw_count, *np.shape(output)))
                draws_by_name[name][i] = output
        return list(draws_by_name.values())

    def positions_of(self, parameters: list[np.ndarray]) -> np.ndarray:
        """Return the position of each draw, ``(draw, parameter)``, from `parameter_draws`."""
        draw_count = len(parameters[0])
        with np.errstate(all="ignore"):
            position = np.concatenate(
                [values.reshape(draw_count, -1) for values in self._unconstrained(parameters)],
                axis=1,
                dtype=float,
            )
        is_inside = np.isfinite(position).all(0)
        outside = [self.names[column] for column in np.flatnonzero(~is_inside)]
        if outside:
            raise InputError(
                f"Some draws lie on or beyond a bound of {listing(outside, 4)}. {SAME_MODEL} If "
                "they were only rounded onto it, let nutpie store the gradients, and leave out the "
                "model."
            )
        return position

    def evaluate(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each draw's log density, and its gradient as ``(draw, parameter)``."""
        log_density = np.empty(len(position))
        gradient = np.empty_like(position)
        try:
            with progress("Taking gradients") as report, np.errstate(all="ignore"):
                for draw, place in enumerate(position):
                    log_density[draw], gradient[draw] = self(place)
                    report(draw + 1, len(position))
        except (ValueError, IndexError, AssertionError) as error:
            cause = str(error).partition("\n")[0][:LONGEST_QUOTE]
            raise InputError(f"The model fails at these draws ({cause}). {SAME_MODEL}") from None
        impossible = (~np.isfinite(log_density)).sum()
        if impossible:
            raise InputError(f"The model gives {impossible} of the draws no density. {SAME_MODEL}")
        return log_density, gradient


def _compile(model: pm.Model, trace_shapes: Mapping[str, tuple[int, ...]]) -> CompiledDensity:
    """Return the model's density, if its free variables have the shapes of the trace's."""
    shapes = {name: tuple(map(int, shape)) for name, shape in model.eval_rv_shapes().items()}
    for name, trace_shape in trace_shapes.items():
        if trace_shape != shapes[name]:
            raise InputError(
                f"{name!r} has the shape {trace_shape} in the trace, and {shapes[name]} in the "
                f"model. {SAME_MODEL}"
            )
    try:
        with waiting("Compiling the model's gradient"), quiet_about_blas():
            return CompiledDensity(model, shapes)
    except (NotImplementedError, pytensor.gradient.NullTypeGradError) as error:
        cause = str(error).strip()[:LONGEST_QUOTE]
        raise InputError(
            f"PyMC cannot differentiate this model ({cause}). Use the trace as it is."
        ) from None


def compiled_density(model: pm.Model, parameters: list[np.ndarray]) -> CompiledDensity:
    """Return the model's density, compiled again only if its variables or their shapes changed."""
    trace_shapes = {
        rv.name: values.shape[1:] for rv, values in zip(model.free_RVs, parameters, strict=True)
    }
    # The ids change if the user adds or replaces a variable, but not with pm.set_data.
    variable_ids = tuple(map(id, model.named_vars.values()))
    return MODEL_CACHE.for_model(
        model,
        "density",
        key=(variable_ids, trace_shapes),
        build=lambda: _compile(model, trace_shapes),
    )


# Whether the trace came from the model


def _is_same_density(
    computed: np.ndarray, recorded: np.ndarray | None, rounding: float
) -> bool | None:
    """Return whether two log densities differ only by a constant, or None if that is unknown.

    Both are ``(draw,)``, and `rounding` is the relative error of `computed`.
    """
    if recorded is None or recorded.ndim != 1:
        return None
    is_known = np.isfinite(recorded)
    if not is_known.any():
        return None
    if recorded.dtype.kind == "f":
        rounding = max(rounding, _rounding_of(recorded.dtype))
    allowed_gap = SAME_DENSITY + rounding * np.abs(computed).mean()
    mean_gaps = []
    # NumPyro records the potential energy, which has the other sign.
    for sign in 1, -1:
        gaps = computed[is_known] - sign * recorded[is_known]
        mean_gaps.append(np.abs(gaps - np.median(gaps)).mean())
    if min(mean_gaps) > allowed_gap:
        return False
    if allowed_gap >= COARSEST_DENSITY:
        return None
    return True


def _is_same_data(stored: np.ndarray, current: np.ndarray) -> bool:
    """Return whether two flat arrays are equal, up to the precision in which data are stored."""
    if stored.shape != current.shape:
        return False
    return np.allclose(stored, current, rtol=SAME_DATA, atol=0, equal_nan=True)


def _changed_data(model: pm.Model, groups: Mapping[str, xr.Dataset]) -> list[str]:
    """Return the names of the model's data that differ from those that the trace holds."""
    model_data = {
        "observed_data": pymc_internals.observed_data(model),
        "constant_data": pymc_internals.constant_data(model),
    }
    changed = []
    for group, arrays in model_data.items():
        for name, values in arrays.items():
            if name not in groups.get(group, ()):
                continue
            if not _is_same_data(np.ravel(groups[group][name]), np.ravel(values)):
                changed.append(name)
    return changed


def confirm_same_model(
    model: pm.Model,
    groups: Mapping[str, xr.Dataset],
    computed: np.ndarray,
    recorded: np.ndarray | None,
    rounding: float,
) -> bool:
    """Return whether the trace is shown to come from this model, and raise if it is shown not to.

    `computed` is the model's log density at each draw, with the relative error `rounding`, and
    `recorded` is the trace's. Where those cannot decide, only the data can be compared.
    """
    is_same = _is_same_density(computed, recorded, rounding)
    if is_same is None:
        changed = _changed_data(model, groups)
        if changed:
            raise InputError(f"The data {listing(changed)} differ from the trace's. {SAME_MODEL}")
        return False
    if not is_same:
        raise InputError(
            "The trace did not come from this model: its log density (lp) differs from the "
            f"model's by more than a constant, so a prior or the data differ. {SAME_MODEL}"
        )
    return True
