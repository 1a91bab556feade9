"""Drawing a truth and its data from a PyMC model. Nothing here is worth a compiler."""

from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.logprob.transforms import SimplexTransform
from pymc.pytensorf import compile as compile_graph
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.graph.replace import clone_replace

from mcbhatta._errors import InputError, listing
from mcbhatta.analysis.study_scores import FIXED_TRUTH, TRUTHS_FROM_TRACE
from mcbhatta.core.roots import SUM_TOLERANCE
from mcbhatta.ppl.graph import is_generator, is_shape, upstream
from mcbhatta.simulation.truths import Truths, labelled_like, shape_of
from mcbhatta.simulation.whole_counts import cast_counts, with_inner_counts_cast

Values = dict[str, np.ndarray]
TRIALS = 20
# A truth on the edge of the support, such as a share of zero, is judged this far inside.
_INSIDE = 1e-9
# A value that comes back from its transform this closely obeys it, even in single precision.
_ROUND_TRIP = 1e-5
# A prior is drawn again until it obeys its transforms. That is practical if one draw in 200 does,
# and a replication then runs out of attempts less than once in 20,000.
_MOST_ATTEMPTS = 2000
_MEAN_ATTEMPTS = 200
# So many truths are drawn to see whether it is practical.
_PROBES = 5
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


def _survives(value: np.ndarray, restored: np.ndarray) -> bool:
    """Return whether a transform gave the value back."""
    return np.allclose(restored, value, _ROUND_TRIP, _ROUND_TRIP)


def _refuse_potentials(model: pm.Model) -> None:
    """Raise if the model's density has a term that its draws ignore."""
    if model.potentials:
        names = listing(potential.name for potential in model.potentials)
        raise InputError(
            f"The model has a pm.Potential ({names}), which simulation would ignore. If it is a "
            "likelihood, write it as an observed variable, such as a pm.CustomDist with dist=. If "
            "it is part of the prior, pass a model without it as data_from=; the refits will still "
            "use it."
        )


def _refuse_total_size(model: pm.Model) -> None:
    """Raise if ``total_size=`` makes a variable count for more or fewer values than it has."""
    for variable in model.basic_RVs:
        if not isinstance(variable.owner.op, MinibatchRandomVariable):
            continue
        unscaled, *totals = variable.owner.inputs
        for total, size in zip(totals, shape_of(unscaled), strict=True):
            is_given = hasattr(total, "dtype")
            if is_given and total.eval() != size:
                raise InputError(
                    f"{variable.name!r} has total_size={total.eval()}, so a refit would count its "
                    f"{size} simulated values as that many. Leave out total_size, and give the "
                    "variable the size that you want to study."
                )


class Simulator:
    """Draws a truth, and data from it. `model` is our own copy, since this changes it."""

    def __init__(self, model: pm.Model, truths: Truths, var_name: str | None) -> None:
        _refuse_potentials(model)
        _refuse_total_size(model)
        cast_counts(model.basic_RVs)
        self.model = model
        self.truths = truths
        self.fixed = {model[name]: model[name].type(name) for name in truths.values}
        if var_name:
            self.wanted = [model[var_name]]
        else:
            self.wanted = self._computable({*self._needed(model.observed_RVs), *self.fixed})
        outputs = [*self.wanted, *model.observed_RVs]
        needed = self._needed(outputs)
        self.drawn = [rv for rv in model.free_RVs if rv in needed]
        self._check_deterministics()
        self._check_shapes()
        self._generators = self._generators_of(outputs)
        self._draw = self._function(outputs, self._generators)
        self._transformed = [rv for rv in self.drawn if model.rvs_to_transforms.get(rv)]
        round_trips = [part for rv in self._transformed for part in _nudged(model, rv, rv)]
        self._round_trip = self._function(round_trips, self._generators)
        self._check_support()
        self._check_constraints()

    def _needed(self, outputs: list[Any]) -> set[Any]:
        """The parameters that must be drawn for these."""
        reached = upstream(outputs, lambda it: it in self.fixed or is_shape(it))
        return (set(reached) & set(self.model.free_RVs)) - set(self.fixed)

    def _computable(self, known: set[Any]) -> list[Any]:
        return [it for it in self.model.unobserved_RVs if self._needed([it]) <= known]

    def _generators_of(self, outputs: list[Any]) -> list[Any]:
        """Return the random generators that the outputs use, once the fixed values are given."""
        return list(filter(is_generator, upstream(clone_replace(outputs, self.fixed))))

    def _function(self, outputs: list[Any], generators: list[Any] | None = None) -> Any:
        """Return a function that draws the outputs, from the fixed values, a seed and an attempt.

        Two functions with the same `generators` draw the same values of what they share.
        """
        if generators is None:
            generators = self._generators_of(outputs)
        graph = with_inner_counts_cast(clone_replace(outputs, self.fixed))
        function = compile_graph(list(self.fixed.values()), graph, on_unused_input="ignore")

        def draw(values: Values, seed: int, attempt: int = 0) -> list[np.ndarray]:
            for stream, generator in enumerate(generators, 1):
                generator.set_value(np.random.default_rng([seed, stream, attempt]), borrow=True)
            arguments = [values[variable.name].astype(variable.dtype) for variable in self.fixed]
            with np.errstate(all="ignore"):
                return [np.array(output) for output in function(*arguments)]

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
        """Raise unless each fixed value suits its variable. A number is spread over its shape."""
        for variable in self.fixed:
            name = variable.name
            values = self.truths.values[name]
            shape = shape_of(variable)
            if values.ndim == 1 and not self.truths.from_trace:
                values = self.truths.values[name] = np.full((1, *shape), values[0])
            if values.shape[1:] != shape:
                raise InputError(
                    f"The truth of {name!r} has the shape {values.shape[1:]}, and the model's "
                    f"variable has {shape}. Give it that shape; or leave it out "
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
        """Raise unless each fixed parameter is possible under its prior and its transform."""
        for rv in self.model.free_RVs:
            if rv not in self.fixed:
                continue
            inside, restored = _nudged(self.model, rv, rv)
            density = pm.logp(rv, self.fixed[rv], warn_rvs=False)
            density = clone_replace(density, {self.fixed[rv]: clone_replace(inside, self.fixed)})
            try:
                values, round_trips, heights = self._trials([inside, restored, density])
            except NotImplementedError:
                # It has a flat parent, which the study does not need.
                continue
            if not (_survives(values, round_trips) and (heights > -np.inf).all()):
                self._refuse_truth(rv.name)

    def _trials(self, outputs: list[Any]) -> list[np.ndarray]:
        """Return a few draws of each output, ``(trial, ...)``, less those that cannot be drawn."""
        draw = self._function(outputs)
        trials = []
        for seed in range(TRIALS):
            with suppress(ValueError):
                trials.append(draw(self.truths.pick(np.random.default_rng(seed)), seed))
        return [np.array([trial[i] for trial in trials]) for i in range(len(outputs))]

    def _disobedient(self, values: Values, seed: int, attempt: int) -> list[str]:
        """Return the parameters whose draws, in this attempt, a refit could never reach."""
        outputs = self._round_trip(values, seed, attempt)
        round_trips = zip(self._transformed, outputs[::2], outputs[1::2], strict=True)
        return [rv.name for rv, value, restored in round_trips if not _survives(value, restored)]

    def _obedient_attempt(self, values: Values, seed: int) -> int:
        """Return the number of the first attempt in which every draw obeys its transform.

        A transform such as an ordering cuts part of the prior off, and PyMC's draws ignore that.
        Drawing all the parameters again until they obey gives the prior that the refits have.
        """
        for attempt in range(_MOST_ATTEMPTS):
            if not self._disobedient(values, seed, attempt):
                return attempt
        raise ValueError(f"none of {_MOST_ATTEMPTS} draws from the prior obeyed its transforms")

    def _check_constraints(self) -> None:
        """Raise if draws from the prior too rarely obey its transforms, as with a fixed sum."""
        obeyed = 0
        offences = Counter[str]()
        for seed in range(_PROBES * _MEAN_ATTEMPTS):
            try:
                names = self._disobedient(self.truths.pick(np.random.default_rng(seed)), seed, 0)
            except NotImplementedError:
                self._refuse_undrawable()
                raise
            except ValueError:
                # The study counts such a failure, and reports it.
                names = []
            offences.update(names)
            obeyed += not names
            if obeyed == _PROBES:
                return
        ((name, _),) = offences.most_common(1)
        raise InputError(
            f"The transform of {name!r} constrains it, as an ordering or a fixed sum does, and too "
            "few draws from its prior obey that. Give it a value in truth=, or take the truths "
            "from a trace, or use a prior with that constraint, as pm.ZeroSumNormal and "
            "pm.Dirichlet have."
        )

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
        """Return one draw of the wanted variables, and its data, each by name."""
        values = self.truths.pick(np.random.default_rng([seed, 0]))
        try:
            outputs = self._draw(values, seed, self._obedient_attempt(values, seed))
        except NotImplementedError:
            self._refuse_undrawable()
            raise
        names = [variable.name for variable in (*self.wanted, *self.model.observed_RVs)]
        pairs = list(zip(names, outputs, strict=True))
        return dict(pairs[: len(self.wanted)]), dict(pairs[len(self.wanted) :])

    def _as_draws(self, name: str, truths: list[Values]) -> xr.DataArray:
        """Return a variable's truths as one chain of a trace."""
        values = np.array([[truth[name] for truth in truths]])
        template = labelled_like(self.model, name, values.shape[2:])
        coords = {dim: template[dim].variable for dim in template.dims}
        return xr.DataArray(values, coords, ("chain", "draw", *template.dims), name)

    def trials(self) -> tuple[dict[str, xr.DataArray], list[Values]]:
        """Return a few truths, as the draws of a trace, and the data of each."""
        truths, data_sets, errors = [], [], []
        for seed in range(TRIALS):
            try:
                truth, data = self(seed)
            except InputError:
                raise
            except Exception as error:
                errors.append(first_line(error))
                continue
            truths.append(truth)
            data_sets.append(data)
        if not truths:
            remedy = "Check that the truth is possible, and that pm.sample_prior_predictive works."
            if "Cannot cast" in errors[0]:
                remedy = "Give each count in a pm.Data as a NumPy integer, such as np.int64(10)."
            raise InputError(f"The model cannot simulate its data ({errors[0]}). {remedy}")
        return {name: self._as_draws(name, truths) for name in truths[0]}, data_sets

    @property
    def source(self) -> str:
        """Return where the truths come from, in words."""
        if not self.fixed:
            return "truths from the prior"
        source = f"{FIXED_TRUTH} for {listing(self.truths.values)}"
        if self.truths.from_trace:
            source = TRUTHS_FROM_TRACE
        if self.drawn:
            source += f", and {listing(rv.name for rv in self.drawn)} from the prior"
        return source
