"""A PyMC model's log density at the draws of a trace, and whether the trace came from that model.

Samplers work on the model's unconstrained space. There a draw's *position* is one flat vector, with
the values of all the free variables end to end. A trace holds the variables on their own scales, so
each draw is first taken back to its position.

`evaluate_checked` is the one way from a model and a trace to its density at all the draws, so
nothing is computed from a model that is shown not to be the trace's.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr
from pytensor.graph.replace import clone_replace

from mcbhatta._checks import check_memory
from mcbhatta._errors import InputError, listing
from mcbhatta._progress import progress, waiting
from mcbhatta.adapter.labels.alignment import find_labels, is_reordering
from mcbhatta.adapter.labels.placement import with_original_dims, without_displacing_dims
from mcbhatta.adapter.read.gradients import Unusable, at_draws
from mcbhatta.adapter.read.provenance import provenance_of
from mcbhatta.ppl import bambi_models, pymc_internals
from mcbhatta.ppl.bambi_models import Variables
from mcbhatta.ppl.cache import MODEL_CACHE
from mcbhatta.ppl.pytensor_internals import quiet_about_blas, shape_function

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

# The parameters are held this many times over: as drawn, unconstrained, and as gradients.
PARAMETER_COPIES = 3

# The remedy that ends each message about a model that does not match the trace.
SAME_MODEL = (
    "Pass the model that was sampled, with the data that it had then (undo any pm.set_data). Its "
    "parameters must be in the trace as they were drawn: to select from one or to aggregate it, "
    "first copy it to another name, as in trace.posterior['q'] = trace.posterior['p']."
)

Built = TypeVar("Built")
Evaluation = TypeVar("Evaluation")

Evaluator = Callable[[list[np.ndarray]], tuple[np.ndarray, Evaluation]]
"""Takes each free variable's unconstrained draws, ``(draw, ...)``.

It returns the log density as ``(draw,)``, and whatever else it has computed.
"""


# The draws of the parameters


def pymc_model_of(model: Any) -> pm.Model:
    """Return the user's PyMC model, or the one inside their Bambi model."""
    if bambi_models.is_bambi(model):
        return bambi_models.pymc_model(model)
    if not isinstance(model, pm.Model):
        raise InputError(f"model must be a PyMC or a Bambi model, not a {type(model).__name__}.")
    return model


def as_sampled(model: Any, posterior: xr.Dataset, sample_dims: tuple[Any, ...]) -> Variables:
    """Return the posterior's variables as the sampler of the user's model saw them."""
    posterior = without_displacing_dims(posterior)
    if bambi_models.is_bambi(model):
        return bambi_models.as_sampled(model, posterior, sample_dims)
    if bambi_models.is_marked(posterior.attrs):
        raise InputError("Bambi changes a trace after sampling. Pass the Bambi model itself.")
    return posterior


def kept_with(
    model: pm.Model, purpose: str, build: Callable[[], Built], draws: Sequence[np.ndarray] = ()
) -> Built:
    """Return what `build` makes of a model, which is kept until the model's variables change.

    It is also built anew if the shape of a draw changes in any of `draws`.
    """
    # The ids change if the user adds or replaces a variable, but not with pm.set_data.
    variable_ids = tuple(map(id, model.named_vars.values()))
    shapes = [values.shape[1:] for values in draws]
    return MODEL_CACHE.for_model(model, purpose, (variable_ids, shapes), build)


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


def parameter_arrays(
    model: pm.Model, variables: Variables, sample_dims: tuple[Hashable, ...]
) -> dict[str, Any]:
    """Return the draws of each free variable as ``(*sample dims, ...)``. Lazy ones stay lazy."""
    if not model.free_RVs:
        raise InputError("The model has no parameters. Pass the model that was sampled.")
    missing = [rv.name for rv in model.free_RVs if rv.name not in variables]
    if missing:
        raise InputError(
            f"The trace lacks the model's parameters {listing(missing)}. {SAME_MODEL} If they were "
            "left out with var_names=, sample again without it."
        )
    current_shapes = kept_with(model, "shapes", lambda: shape_function(model.free_RVs))
    arrays = {}
    for rv, shape in zip(model.free_RVs, current_shapes(), strict=True):
        array = in_model_order(variables[rv.name].rename(rv.name), model, sample_dims)
        trace_shape = array.shape[len(sample_dims) :]
        if trace_shape != shape:
            raise InputError(
                f"{rv.name!r} has the shape {trace_shape} in the trace, and {shape} in the "
                f"model. {SAME_MODEL}"
            )
        arrays[rv.name] = array.data
    return arrays


def _parameter_draws(
    model: pm.Model, variables: Variables, draws: xr.DataArray, rows: np.ndarray | slice
) -> list[np.ndarray]:
    """Return each free variable at these flat positions along `draws`, as ``(draw, ...)``."""
    arrays = parameter_arrays(model, variables, draws.dims)
    needed_bytes = PARAMETER_COPIES * sum(array.nbytes for array in arrays.values())
    check_memory(needed_bytes, "Evaluating the model", "Thin the draws first.")
    parameters = []
    for rv in model.free_RVs:
        values = np.asarray(arrays[rv.name])
        values = values.reshape(draws.size, *values.shape[draws.ndim :])[rows]
        # The compiled functions neither check nor convert their inputs.
        parameters.append(np.ascontiguousarray(values, rv.dtype))
    return parameters


# The unconstrained space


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


def _unconstrained_draws(model: pm.Model, parameters: list[np.ndarray]) -> list[np.ndarray]:
    """Return the draws of each free variable on the unconstrained space, as ``(draw, ...)``."""
    places = [i for i, rv in enumerate(model.free_RVs) if pymc_internals.has_transform(model, rv)]

    def build() -> Any:
        with waiting("Compiling the model's transforms"), quiet_about_blas():
            return _compile_transforms(model, [model.free_RVs[place] for place in places])

    transform = kept_with(model, "transforms", build)
    unconstrained = list(parameters)
    draw_count = len(parameters[0])
    for i in range(draw_count if places else 0):
        # The ellipsis keeps a single number an array, as the compiled function needs.
        outputs = transform(*(values[i, ...] for values in parameters))
        for place, output in zip(places, outputs, strict=True):
            if i == 0:
                unconstrained[place] = np.empty((draw_count, *np.shape(output)))
            unconstrained[place][i] = output

    outside = [
        rv.name
        for rv, values in zip(model.free_RVs, unconstrained, strict=True)
        if not np.isfinite(values).all()
    ]
    if outside:
        raise InputError(
            f"Some draws lie on or beyond a bound of {listing(outside, 4)}. {SAME_MODEL} If they "
            "were only rounded onto it, leave out the model, and let the sampler store the "
            "gradients or the log likelihood."
        )
    return unconstrained


# The density and its gradient


def _entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Return a name for each value of a variable, such as ``"effect[2,0]"``."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]


def _rounding_of(dtype: np.dtype) -> float:
    """Return the relative error of a log density that was computed or stored in this type."""
    return ROUNDINGS * float(np.finfo(dtype).eps)


def _rounding_of_model() -> float:
    """Return the relative error of a log density that PyTensor computes."""
    return max(_rounding_of(np.dtype(pytensor.config.floatX)), LEAST_ROUNDING)


class Slopes(NamedTuple):
    """Each draw's position and gradient, as ``(draw, parameter)``, and the density behind them."""

    density: "CompiledDensity"
    position: np.ndarray
    gradient: np.ndarray


class CompiledDensity:
    """A model's log density on its unconstrained space. It reads the model's data at each call.

    It must not refer to the model itself, which the cache could then never let go of.
    """

    def __init__(self, model: pm.Model, unconstrained: list[np.ndarray]) -> None:
        """Compile the model, for draws of the shapes of these."""
        point = {
            value.name: np.zeros(draws.shape[1:], value.dtype)
            for value, draws in zip(model.value_vars, unconstrained, strict=True)
        }
        self._dtype = np.dtype(pytensor.config.floatX)
        self._density_and_gradient = pymc_internals.compile_density_and_gradient(model, point)

        self.rounding = _rounding_of_model()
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
        for rv in model.free_RVs:
            if pymc_internals.is_angle(model, rv):
                self.is_angle[self.columns[rv.name]] = True

    def __call__(self, position: np.ndarray) -> Any:
        """Return the log density and its gradient at one position."""
        return self._density_and_gradient([position.astype(self._dtype, copy=False)])

    def evaluate(self, unconstrained: list[np.ndarray]) -> tuple[np.ndarray, Slopes]:
        """Return each draw's log density, and its position and gradient. It is an `Evaluator`."""
        columns = [values.reshape(len(values), -1) for values in unconstrained]
        position = np.concatenate(columns, axis=1, dtype=float)
        log_density = np.empty(len(position))
        gradient = np.empty_like(position)
        with progress("Taking gradients") as report:
            for draw, place in enumerate(position):
                log_density[draw], gradient[draw] = self(place)
                report(draw + 1, len(position))
        return log_density, Slopes(density=self, position=position, gradient=gradient)


def gradient_evaluator(model: pm.Model, unconstrained: list[np.ndarray]) -> Evaluator[Slopes]:
    """Return the evaluator of the model's gradient, which is compiled only if that has changed."""

    def build() -> CompiledDensity:
        try:
            with waiting("Compiling the model's gradient"), quiet_about_blas():
                return CompiledDensity(model, unconstrained)
        except (NotImplementedError, pytensor.gradient.NullTypeGradError) as error:
            cause = str(error).strip()[:LONGEST_QUOTE]
            raise InputError(
                f"PyMC cannot differentiate this model ({cause}). Use the trace as it is."
            ) from None

    return kept_with(model, "density", build, unconstrained).evaluate


# Whether the trace came from the model


def recorded_density(groups: Mapping[str, xr.Dataset], draws: xr.DataArray) -> np.ndarray | None:
    """Return the log density that the sampler recorded, ``(sample,)``, or None."""
    recorded = provenance_of(groups, "posterior").log_density
    if not isinstance(recorded, xr.DataArray):
        return None
    try:
        values = at_draws(recorded, draws, draws.dims)
    except Unusable:
        return None
    return values if values.ndim == 1 else None


def _is_same_density(
    computed: np.ndarray, recorded: np.ndarray | None, rounding: float
) -> bool | None:
    """Return whether two log densities differ only by a constant, or None if that is unknown.

    Both are ``(draw,)``, and `rounding` is the relative error of `computed`.
    """
    if recorded is None:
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
) -> bool:
    """Return whether the trace is shown to come from this model, and raise if it is shown not to.

    `computed` is the model's log density at each draw, and `recorded` is the trace's. Where those
    cannot decide, only the data can be compared.
    """
    is_same = _is_same_density(computed, recorded, _rounding_of_model())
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


class Checked(NamedTuple, Generic[Evaluation]):
    """What an evaluator found at the draws of a trace that may be the model's."""

    log_density: np.ndarray
    evaluation: Evaluation
    is_confirmed: bool
    """Whether the trace's own log density shows that it is. Otherwise only its data agree."""


def evaluate_checked(
    model: Any,
    groups: Mapping[str, xr.Dataset],
    draws: xr.DataArray,
    evaluator_for: Callable[[pm.Model, list[np.ndarray]], Evaluator[Evaluation]],
    rows: np.ndarray | slice = slice(None),
) -> Checked[Evaluation]:
    """Evaluate a PyMC or Bambi model at a trace's draws, and raise if it is not the trace's model.

    `draws` has just the posterior's sample dims, with their labels. `rows` picks flat positions
    along them. `evaluator_for` takes the PyMC model and the unconstrained draws.
    """
    inner_model = pymc_model_of(model)
    variables = as_sampled(model, groups["posterior"], draws.dims)
    parameters = _parameter_draws(inner_model, variables, draws, rows)
    with np.errstate(all="ignore"):
        unconstrained = _unconstrained_draws(inner_model, parameters)
        evaluate = evaluator_for(inner_model, unconstrained)
        try:
            log_density, evaluation = evaluate(unconstrained)
        except (ValueError, IndexError, AssertionError) as error:
            cause = str(error).partition("\n")[0][:LONGEST_QUOTE]
            raise InputError(f"The model fails at these draws ({cause}). {SAME_MODEL}") from None
    impossible = (~np.isfinite(log_density)).sum()
    if impossible:
        raise InputError(f"The model gives {impossible} of the draws no density. {SAME_MODEL}")

    recorded = recorded_density(groups, draws)
    if recorded is not None:
        recorded = recorded[rows]
    is_confirmed = confirm_same_model(inner_model, groups, log_density, recorded)
    return Checked(log_density, evaluation, is_confirmed)
