"""Drawing a truth and its data from a PyMC model. Nothing here is worth a compiler."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.logprob.transforms import SimplexTransform
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.replace import clone_replace
from pytensor.tensor.random.basic import BinomialRV, MultinomialRV

from mcbhatta._errors import InputError, listing
from mcbhatta.core.base.roots import SUM_TOLERANCE
from mcbhatta.models._echoes import is_generator, is_shape, upstream
from mcbhatta.models._truths import Truths, labels_of

Values = dict[str, np.ndarray]
TRIALS = 20
# A truth on the edge of the support, such as a share of zero, is judged this far inside.
_INSIDE = 1e-9
_OF_DATA = "Give it a distribution that can be drawn from, as pm.CustomDist has with dist=."


def first_line(error: BaseException) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}"


def observations(model: pm.Model) -> Values:
    if not model.observed_RVs:
        written = " A pm.Potential cannot be drawn from." if model.potentials else ""
        raise InputError(
            f"The model has no observed variable, so there are no data to simulate.{written} Write "
            "the likelihood as a distribution with observed=, or as a pm.CustomDist with dist=. "
            "Any values of the right shape will do."
        )
    values = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    if any(map(is_generator, upstream(values))):
        raise InputError("The observed values are a random minibatch. Observe the whole data.")
    found = pytensor.function([], values)()
    return {rv.name: np.asarray(it) for rv, it in zip(model.observed_RVs, found, strict=True)}


def _nudged(model: pm.Model, rv: Any, value: Any) -> tuple[Any, Any]:
    """The value moved just inside the support, and what the transform makes of that."""
    transform, inputs = model.rvs_to_transforms.get(rv), rv.owner.inputs
    if transform is None:
        return value, value
    # Zeros, also where the transformed value is infinite.
    origin = 0.0 * (transform.forward(value, *inputs) > 0)
    centre = transform.backward(origin, *inputs)
    inside = value + _INSIDE * (centre - value)
    return inside, transform.backward(transform.forward(inside, *inputs), *inputs)


def _count_in_integers(model: pm.Model) -> None:
    """``pm.Data("n", 10)`` holds a float, which NumPy refuses as a number of trials."""
    for variable in list(upstream(model.basic_RVs)):
        if variable.owner and isinstance(variable.owner.op, BinomialRV | MultinomialRV):
            variable.owner.inputs[2] = variable.owner.inputs[2].astype("int64")


class Simulator:
    """`model` is our own copy, since drawing moves its random generators."""

    def __init__(self, model: pm.Model, truths: Truths, var_name: str | None) -> None:
        if model.potentials:
            raise InputError(
                f"The model has a pm.Potential ({listing(it.name for it in model.potentials)}), "
                "which simulation would ignore. If it is a likelihood, write it as an observed "
                "variable, such as a pm.CustomDist with dist=. If it is part of the prior, pass a "
                "model without it as data_from=; the refits will still use it."
            )
        _count_in_integers(model)
        self.model, self.truths = model, truths
        self.fixed = {model[name]: model[name].type(name) for name in truths.values}
        known = {*self._needed(model.observed_RVs), *self.fixed}
        self.wanted = [model[var_name]] if var_name else self._computable(known)
        outputs = [*self.wanted, *model.observed_RVs]
        self.drawn = [rv for rv in model.free_RVs if rv in self._needed(outputs)]
        self._check_deterministics()
        self._check_shapes()
        self._draw = self._function(outputs)
        self._check_support()

    def _needed(self, outputs: list[Any]) -> set[Any]:
        """The parameters that must be drawn for these."""
        reached = upstream(outputs, lambda it: it in self.fixed or is_shape(it))
        return (set(reached) & set(self.model.free_RVs)) - set(self.fixed)

    def _computable(self, known: set[Any]) -> list[Any]:
        return [it for it in self.model.unobserved_RVs if self._needed([it]) <= known]

    def _function(self, outputs: list[Any]) -> Any:
        """Takes the fixed values and a seed."""
        graph = clone_replace(outputs, self.fixed)
        function = compile_graph(list(self.fixed.values()), graph, on_unused_input="ignore")
        generators = [it for it in upstream(graph) if is_generator(it)]

        def draw(values: Values, seed: int) -> list[np.ndarray]:
            for stream, generator in enumerate(generators):
                generator.set_value(np.random.default_rng([seed, stream + 1]), borrow=True)
            with np.errstate(all="ignore"):
                found = function(*(values[it.name].astype(it.dtype) for it in self.fixed))
            return [np.array(it) for it in found]

        return draw

    def _check_deterministics(self) -> None:
        for variable in (it for it in self.fixed if it not in self.model.free_RVs):
            parents = set(
                upstream([variable], lambda it: it in self.model.free_RVs or is_shape(it))
            )
            if others := [
                rv.name for rv in [*self.drawn, *self.fixed] if rv in parents - {variable}
            ]:
                raise InputError(
                    f"{variable.name!r} is computed from {listing(others)}, which the study also "
                    "uses by another route, so the truth would contradict itself. Fix the "
                    "parameters that it is computed from instead."
                )

    def _check_shapes(self) -> None:
        if not self.fixed:
            return
        lengths = [pytensor.tensor.as_tensor(it.shape, dtype="int64") for it in self.fixed]
        shapes = pytensor.function([], lengths, mode=_SHAPE_MODE)()
        for variable, shape in zip(self.fixed, shapes, strict=True):
            name, values, shape = variable.name, self.truths.values[variable.name], tuple(shape)
            if values.ndim == 1 and not self.truths.from_trace:
                values = self.truths.values[name] = np.full((1, *shape), values[0])
            if values.shape[1:] != shape:
                raise InputError(
                    f"The truth of {name!r} has the shape {values.shape[1:]}, and the model's "
                    f"variable has {tuple(map(int, shape))}. Give it that shape; or leave it out "
                    "of the truth, to draw it from its prior."
                )
            whole = variable.dtype.startswith("float") or (values == values.round()).all()
            if not (np.isfinite(values).all() and whole):
                self._refuse_truth(name)
            if isinstance(self.model.rvs_to_transforms.get(variable), SimplexTransform):
                # Shares that were typed with a few digits.
                totals = values.sum(-1, keepdims=True)
                self.truths.values[name] = values / np.where(
                    abs(totals - 1) > SUM_TOLERANCE, 1, totals
                )

    def _refuse_truth(self, name: str) -> None:
        raise InputError(
            f"The truth of {name!r} is outside the support of its prior. Give it on the variable's "
            "own scale: shares must sum to one, scales must be positive and counts must be whole. "
            "To study a prior that excludes the truth, pass a wider model as data_from=."
        )

    def _check_support(self) -> None:
        """Of the fixed parameters; and of those that a transform keeps from part of their prior."""
        for rv in (it for it in self.model.free_RVs if it in self.fixed or it in self.drawn):
            inside, restored = _nudged(self.model, rv, rv)
            if rv not in self.fixed:
                if restored is not rv and np.isnan(self._trials([restored, rv], rv)[0]).any():
                    raise InputError(
                        f"The transform of {rv.name!r} constrains it, as an ordering does, but "
                        "draws from its prior ignore that. Give it a value in truth=, or take the "
                        "truths from a trace."
                    )
                continue
            density = pm.logp(rv, self.fixed[rv], warn_rvs=False)
            density = clone_replace(density, {self.fixed[rv]: clone_replace(inside, self.fixed)})
            try:
                value, back, heights = self._trials([rv, restored, density])
            except NotImplementedError:
                # It has a flat parent, which the study does not need.
                continue
            if not (np.allclose(back, value, 1e-5, 1e-5) and (heights > -np.inf).all()):
                self._refuse_truth(rv.name)

    def _trials(self, outputs: list[Any], drawn: Any = None) -> list[np.ndarray]:
        draw, found = self._function(outputs), []
        for seed in range(TRIALS):
            try:
                found.append(draw(self.truths.pick(np.random.default_rng(seed)), seed))
            except NotImplementedError:
                if drawn is None:
                    raise
                self._refuse_undrawable()
            except ValueError:
                continue
        return [np.array([it[i] for it in found]) for i in range(len(outputs))]

    def _refuse_undrawable(self) -> None:
        values = self.truths.pick(np.random.default_rng(0))
        for rv in [*self.drawn, *self.model.observed_RVs]:
            try:
                self._function([rv])(values, 0)
            except NotImplementedError:
                remedy = (
                    f"Give it a proper prior, or a value with truth={{{rv.name!r}: ...}}, or take "
                    "the truths from a trace."
                )
                raise InputError(
                    f"PyMC cannot draw {rv.name!r}, whose distribution is flat or has only a "
                    f"density. {remedy if rv in self.drawn else _OF_DATA}"
                ) from None

    def __call__(self, seed: int) -> tuple[Values, Values]:
        """The wanted variables, and the data."""
        try:
            found = self._draw(self.truths.pick(np.random.default_rng([seed, 0])), seed)
        except NotImplementedError:
            self._refuse_undrawable()
            raise
        names = [it.name for it in (*self.wanted, *self.model.observed_RVs)]
        pairs = list(zip(names, found, strict=True))
        return dict(pairs[: len(self.wanted)]), dict(pairs[len(self.wanted) :])

    def trials(self) -> tuple[dict[str, xr.DataArray], list[Values]]:
        """A few truths, as the draws of a trace, and their data."""
        found, errors = [], []
        for seed in range(TRIALS):
            try:
                found.append(self(seed))
            except InputError:
                raise
            except Exception as error:
                errors.append(first_line(error))
        if not found:
            raise InputError(
                f"The model cannot simulate its data ({errors[0]}). Check that the truth is "
                "possible, and that pm.sample_prior_predictive works."
            )
        truths = {}
        for name in found[0][0]:
            dims, labels = labels_of(self.model, name)
            values = np.array([[truth[name] for truth, _ in found]])
            coords = {
                dim: np.arange(size) for dim, size in zip(dims, values.shape[2:], strict=True)
            }
            coords |= {dim: (dim, index) for dim, index in labels.items()}
            truths[name] = xr.DataArray(values, coords, ("chain", "draw", *dims), name)
        return truths, [data for _, data in found]

    @property
    def source(self) -> str:
        """In words."""
        given, drawn = listing(self.truths.values), listing(rv.name for rv in self.drawn)
        if not self.fixed:
            return "truths from the prior"
        start = "truths from a trace" if self.truths.from_trace else f"a fixed truth for {given}"
        return f"{start}, and {drawn} from the prior" if self.drawn else start


# Shapes are inferred, since drawing a variable to measure it may be impossible.
_SHAPE_MODE = pytensor.compile.Mode("py", "fast_compile").including("ShapeOpt", "canonicalize")
