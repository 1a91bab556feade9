"""Drawing a truth and its data from a PyMC model.

The variables that the user's truth gives are *fixed*: they become inputs of the model's graph.
Whatever else the data or the studied variable need is drawn from its prior. The draws must follow
the very density that a refit of this model would sample. So what PyMC's own draws would ignore,
such as a potential, is refused where it cannot be enforced.

Transforms can be enforced. One that orders a vector, say, keeps a sampler out of part of the prior,
and PyMC's draws ignore that. A value *obeys* its transform if it survives a *round trip* to the
unconstrained space and back. A replication makes one *attempt* after another, each a new draw of
all the parameters that are not fixed, until all obey.

A *trial* is one of a few truths that are drawn before the study, to check the model. Each graph
here runs too briefly to be worth compiling, so `design` makes a `Simulator` inside `uncompiled()`.
"""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pytensor.graph.replace import clone_replace

from mcbhatta._errors import InputError, listing
from mcbhatta.analysis.study_scores import FIXED_TRUTH, TRUTHS_FROM_TRACE
from mcbhatta.core.roots import SUM_TOLERANCE
from mcbhatta.ppl import pymc_internals
from mcbhatta.ppl.density import LONGEST_QUOTE
from mcbhatta.ppl.pytensor_internals import (
    cast_counts,
    is_float,
    is_generator,
    is_shape,
    shape_of,
    upstream,
    with_inner_counts_cast,
)
from mcbhatta.simulation.truths import Truths, Values, labelled_like

# More trials would catch rarer faults before the study, and would delay its start.
TRIALS = 20

# A truth on the edge of the support, such as a share of zero, has no finite unconstrained value. So
# a value is moved this share of the way to the support's centre before it is judged.
EDGE_NUDGE = 1e-9

# A value that comes back from its transform this closely obeys it, even in single precision.
ROUND_TRIP_TOLERANCE = 1e-5

# A prior is drawn again until it obeys its transforms. That is practical if one draw in this many
# does.
MEAN_ATTEMPTS = 200

# A replication fails after this many attempts. If one in `MEAN_ATTEMPTS` obeys, that happens less
# than once in 20,000.
MOST_ATTEMPTS = 2000

# A model is accepted once this many draws have obeyed, out of `MEAN_ATTEMPTS` times as many.
OBEDIENT_TRIALS = 5


def describe_error(error: BaseException) -> str:
    """Return the type of an error and the start of its message, in one line."""
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line[:LONGEST_QUOTE]}"


def observations(model: pm.Model) -> Values:
    """Return the data of each observed variable. Raises `InputError` if a study cannot use them."""
    if not model.observed_RVs:
        hint = " A pm.Potential cannot be drawn from." if model.potentials else ""
        raise InputError(
            f"The model has no observed variable, so there are no data to simulate.{hint} Write "
            "the likelihood as a distribution with observed=, or as a pm.CustomDist with dist=. "
            "Any values of the right shape will do."
        )
    graphs = pymc_internals.observed_values(model)
    if any(map(is_generator, upstream(graphs))):
        raise InputError("The observed values are a random minibatch. Observe the whole data.")
    arrays = pytensor.function([], graphs)()
    return {rv.name: np.asarray(data) for rv, data in zip(model.observed_RVs, arrays, strict=True)}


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
    for rv in model.basic_RVs:
        scaling = pymc_internals.total_sizes(rv)
        if scaling is None:
            continue
        unscaled, totals = scaling
        for total, size in zip(totals, shape_of(unscaled), strict=True):
            if total is not None and total.eval() != size:
                raise InputError(
                    f"{rv.name!r} has total_size={total.eval()}, so a refit would count its "
                    f"{size} simulated values as that many. Leave out total_size, and give the "
                    "variable the size that you want to study."
                )


def _outside_support(name: str) -> InputError:
    """Return the error for a truth that its variable can never take."""
    return InputError(
        f"The truth of {name!r} is outside the support of its prior. Give it on the variable's "
        "own scale: shares must sum to one, scales must be positive and counts must be whole. "
        "To study a prior that excludes the truth, pass a wider model as data_from=."
    )


def _round_trip(model: pm.Model, rv: Any) -> tuple[Any, Any]:
    """Return graphs of the variable just inside its support, and of that after a round trip.

    The trip goes to the unconstrained space and back. It changes only a value that the transform
    rules out, and that a sampler could therefore never reach.
    """
    if not pymc_internals.has_transform(model, rv):
        return rv, rv
    unconstrained = pymc_internals.to_unconstrained(model, rv, rv)
    # The support's centre is the image of zero. Without the comparison, 0 * inf would give NaN.
    origin = 0.0 * (unconstrained > 0)
    centre = pymc_internals.from_unconstrained(model, rv, origin)
    inside = rv + EDGE_NUDGE * (centre - rv)
    unconstrained_inside = pymc_internals.to_unconstrained(model, rv, inside)
    return inside, pymc_internals.from_unconstrained(model, rv, unconstrained_inside)


def _is_restored(value: np.ndarray, restored: np.ndarray) -> bool:
    """Return whether a round trip gave the value back."""
    return np.allclose(restored, value, rtol=ROUND_TRIP_TOLERANCE, atol=ROUND_TRIP_TOLERANCE)


def _renormalised(shares: np.ndarray) -> np.ndarray:
    """Return shares ``(..., category)``, with each sum that is nearly one made exactly one.

    This allows for shares that were typed with few digits. A vector that is far off stays as it is,
    for the check of the support to refuse.
    """
    totals = shares.sum(-1, keepdims=True)
    is_far_off = abs(totals - 1) > SUM_TOLERANCE
    return shares / np.where(is_far_off, 1, totals)


class Simulator:
    """Draws a truth, and data from it. Making one raises `InputError` if that cannot be done.

    `model` must be our own copy, since this changes it. The arrays of `truths` are also brought to
    their variables' shapes, in place. A truth holds just the variable `var_name`. If that is None,
    it holds every variable that is known once the data can be drawn, so that the caller can look
    among them for the one to study.
    """

    def __init__(self, model: pm.Model, truths: Truths, var_name: str | None) -> None:
        _refuse_potentials(model)
        _refuse_total_size(model)
        cast_counts(model.basic_RVs)
        self.model = model
        self.truths = truths
        self._fixed = {model[name]: model[name].type(name) for name in truths.values}
        """For each fixed variable, the input that takes its place in the graphs."""
        self._reported = self._variables_to_report(var_name)
        """The variables that make up a truth."""
        outputs = [*self._reported, *model.observed_RVs]
        needed = self._parameters_needed_for(outputs)
        self._drawn = [rv for rv in model.free_RVs if rv in needed]
        """The parameters that come from their priors."""

        self._check_fixed_deterministics()
        for variable in self._fixed:
            truths.values[variable.name] = self._checked_truth(variable)

        # `_draw_outputs` and `_draw_round_trips` share their generators. So with the same seed and
        # attempt, the second judges the very parameters that the first draws.
        generators = self._generators_of(outputs)
        self._draw_outputs = self._drawing_function(outputs, generators)
        self._transformed = [rv for rv in self._drawn if pymc_internals.has_transform(model, rv)]
        round_trips: list[Any] = []
        for rv in self._transformed:
            round_trips += _round_trip(model, rv)
        self._draw_round_trips = self._drawing_function(round_trips, generators)

        self._check_support()
        self._check_transforms_can_be_obeyed()

    def __call__(self, seed: int) -> tuple[Values, Values]:
        """Return one truth, and the data that were drawn from it."""
        # Stream 0 of the seed picks the fixed values. `_drawing_function` uses those from 1 on.
        fixed_values = self.truths.pick(np.random.default_rng([seed, 0]))
        try:
            attempt = self._obedient_attempt(fixed_values, seed)
            outputs = self._draw_outputs(fixed_values, seed, attempt)
        except NotImplementedError:
            self._refuse_undrawable()
            raise
        names = [variable.name for variable in (*self._reported, *self.model.observed_RVs)]
        named_outputs = list(zip(names, outputs, strict=True))
        truth = dict(named_outputs[: len(self._reported)])
        data = dict(named_outputs[len(self._reported) :])
        return truth, data

    def trials(self) -> tuple[dict[str, xr.DataArray], list[Values]]:
        """Return a few truths, by name as ``(chain, draw, ...)``, and the data of each.

        Trials that fail are left out. Raises `InputError` if all do.
        """
        truths = []
        data_sets = []
        errors = []
        for seed in range(TRIALS):
            try:
                truth, data = self(seed)
            except InputError:
                raise
            except Exception as error:
                errors.append(describe_error(error))
                continue
            truths.append(truth)
            data_sets.append(data)
        if not truths:
            remedy = "Check that the truth is possible, and that pm.sample_prior_predictive works."
            if "Cannot cast" in errors[0]:
                remedy = "Give each count in a pm.Data as a NumPy integer, such as np.int64(10)."
            raise InputError(f"The model cannot simulate its data ({errors[0]}). {remedy}")
        return {name: self._as_chain(name, truths) for name in truths[0]}, data_sets

    def describe_truths(self) -> str:
        """Return where the truths come from, in words."""
        if not self._fixed:
            return "truths from the prior"
        if self.truths.from_trace:
            description = TRUTHS_FROM_TRACE
        else:
            description = f"{FIXED_TRUTH} for {listing(self.truths.values)}"
        if self._drawn:
            description += f", and {listing(rv.name for rv in self._drawn)} from the prior"
        return description

    def _as_chain(self, name: str, truths: list[Values]) -> xr.DataArray:
        """Return a variable's truths as one chain of a trace."""
        values = np.array([[truth[name] for truth in truths]])
        template = labelled_like(self.model, name, values.shape[2:])
        coords = {dim: template[dim].variable for dim in template.dims}
        dims = ("chain", "draw", *template.dims)
        return xr.DataArray(values, coords=coords, dims=dims, name=name)

    # Building the functions that draw

    def _parameters_needed_for(self, outputs: list[Any]) -> set[Any]:
        """Return the parameters that must be drawn to compute the outputs.

        Those that enter only through a fixed variable, or only by their shape, need not be.
        """
        reached = upstream(
            outputs, stop=lambda variable: variable in self._fixed or is_shape(variable)
        )
        parameters = set(reached) & set(self.model.free_RVs)
        return parameters - set(self._fixed)

    def _variables_to_report(self, var_name: str | None) -> list[Any]:
        """Return the named variable, or else all that need no more draws than the data do."""
        if var_name:
            return [self.model[var_name]]
        known = self._parameters_needed_for(self.model.observed_RVs) | set(self._fixed)
        return [
            variable
            for variable in self.model.unobserved_RVs
            if self._parameters_needed_for([variable]) <= known
        ]

    def _generators_of(self, outputs: list[Any]) -> list[Any]:
        """Return the random generators that the outputs use, once the fixed values are given."""
        return list(filter(is_generator, upstream(clone_replace(outputs, self._fixed))))

    def _drawing_function(
        self, outputs: list[Any], generators: list[Any] | None = None
    ) -> Callable[..., list[np.ndarray]]:
        """Return a function that draws the outputs, from the fixed values, a seed and an attempt.

        Two functions with the same `generators` draw the same values of what they share.
        """
        if generators is None:
            generators = self._generators_of(outputs)
        graphs = with_inner_counts_cast(clone_replace(outputs, self._fixed))
        inputs = list(self._fixed.values())
        function = pm.pytensorf.compile(inputs, graphs, on_unused_input="ignore")

        def draw(fixed_values: Values, seed: int, attempt: int = 0) -> list[np.ndarray]:
            for stream, generator in enumerate(generators, 1):
                generator.set_value(np.random.default_rng([seed, stream, attempt]), borrow=True)
            arguments = [
                fixed_values[variable.name].astype(variable.dtype) for variable in self._fixed
            ]
            with np.errstate(all="ignore"):
                return [np.array(output) for output in function(*arguments)]

        return draw

    def _fixed_values_for_trial(self, seed: int) -> Values:
        """Return the fixed values for one trial."""
        return self.truths.pick(np.random.default_rng(seed))

    def _refuse_undrawable(self) -> None:
        """Raise `InputError` for the first variable that PyMC cannot draw, if there is one."""
        fixed_values = self._fixed_values_for_trial(0)
        for rv in [*self._drawn, *self.model.observed_RVs]:
            try:
                draw = self._drawing_function([rv])
                draw(fixed_values, seed=0)
            except NotImplementedError:
                if rv in self._drawn:
                    remedy = (
                        f"Give it a proper prior, or a value with truth={{{rv.name!r}: ...}}, or "
                        "take the truths from a trace."
                    )
                else:
                    remedy = (
                        "Give it a distribution that can be drawn from, as pm.CustomDist has with "
                        "dist=."
                    )
                raise InputError(
                    f"PyMC cannot draw {rv.name!r}, whose distribution is flat or has only a "
                    f"density. {remedy}"
                ) from None

    # Checking the fixed values

    def _check_fixed_deterministics(self) -> None:
        """Raise if a fixed deterministic depends on a variable that is also drawn or fixed.

        With p = softmax(x) fixed, say, an x that the data also need would not give that p.
        """
        parameters = set(self.model.free_RVs)
        for variable in self._fixed:
            if variable in parameters:
                continue
            reached = upstream(
                [variable], stop=lambda other: other in parameters or is_shape(other)
            )
            parents = set(reached) - {variable}
            conflicts = [other.name for other in [*self._drawn, *self._fixed] if other in parents]
            if conflicts:
                raise InputError(
                    f"{variable.name!r} is computed from {listing(conflicts)}, which the study "
                    "also uses by another route, so the truth would contradict itself. Fix the "
                    "parameters that it is computed from instead."
                )

    def _checked_truth(self, variable: Any) -> np.ndarray:
        """Return a fixed variable's truth as ``(draw, *shape)``, or raise if it cannot be that.

        A single number stands for all of the variable's values.
        """
        values = self.truths.values[variable.name]
        shape = shape_of(variable)
        # The first axis runs over the draws, so a single number has just that one.
        if values.ndim == 1 and not self.truths.from_trace:
            values = np.full((1, *shape), values[0])
        if values.shape[1:] != shape:
            raise InputError(
                f"The truth of {variable.name!r} has the shape {values.shape[1:]}, and the model's "
                f"variable has {shape}. Give it that shape; or leave it out "
                "of the truth, to draw it from its prior."
            )
        suits_type = is_float(variable) or (values == values.round()).all()
        if not suits_type or not np.isfinite(values).all():
            raise _outside_support(variable.name)
        if pymc_internals.is_on_simplex(self.model, variable):
            return _renormalised(values)
        return values

    def _trials_of(self, outputs: list[Any]) -> list[np.ndarray]:
        """Return a few draws of each output, ``(trial, ...)``, less those that cannot be drawn."""
        draw = self._drawing_function(outputs)
        trials = []
        for seed in range(TRIALS):
            with suppress(ValueError):
                trials.append(draw(self._fixed_values_for_trial(seed), seed))
        return [np.array([trial[i] for trial in trials]) for i in range(len(outputs))]

    def _check_support(self) -> None:
        """Raise unless each fixed parameter is possible under its prior and its transform."""
        for rv in self.model.free_RVs:
            if rv not in self._fixed:
                continue
            inside, restored = _round_trip(self.model, rv)
            # The prior's density is taken at the fixed value, once that is just inside the support.
            fixed_input = self._fixed[rv]
            log_prior = pm.logp(rv, fixed_input, warn_rvs=False)
            log_prior = clone_replace(log_prior, {fixed_input: clone_replace(inside, self._fixed)})
            try:
                values, restored_values, log_priors = self._trials_of([inside, restored, log_prior])
            except NotImplementedError:
                # Its prior depends on a parameter that PyMC cannot draw, such as a flat one. If the
                # study needs that parameter too, `_refuse_undrawable` will say so.
                continue
            if not _is_restored(values, restored_values) or not (log_priors > -np.inf).all():
                raise _outside_support(rv.name)

    # Making the drawn parameters obey their transforms

    def _disobedient_names(self, fixed_values: Values, seed: int, attempt: int) -> list[str]:
        """Return the parameters whose draws, in this attempt, a refit could never reach."""
        outputs = self._draw_round_trips(fixed_values, seed, attempt)
        # Each parameter has two outputs: its value, and that value after the round trip.
        round_trips = zip(self._transformed, outputs[::2], outputs[1::2], strict=True)
        return [rv.name for rv, value, restored in round_trips if not _is_restored(value, restored)]

    def _obedient_attempt(self, fixed_values: Values, seed: int) -> int:
        """Return the number of the first attempt in which every draw obeys its transform.

        A transform such as an ordering cuts part of the prior off, and PyMC's draws ignore that.
        Drawing all the parameters again until they obey gives the prior that the refits have.
        """
        for attempt in range(MOST_ATTEMPTS):
            if not self._disobedient_names(fixed_values, seed, attempt):
                return attempt
        raise ValueError(f"none of {MOST_ATTEMPTS} draws from the prior obeyed its transforms")

    def _check_transforms_can_be_obeyed(self) -> None:
        """Raise if draws from the prior too rarely obey its transforms, as with a fixed sum."""
        obedient_count = 0
        disobedience_counts = Counter[str]()
        for seed in range(OBEDIENT_TRIALS * MEAN_ATTEMPTS):
            try:
                names = self._disobedient_names(self._fixed_values_for_trial(seed), seed, attempt=0)
            except NotImplementedError:
                self._refuse_undrawable()
                raise
            except ValueError:
                # The draw itself failed, which is no fault of a transform. If that happens in a
                # replication, the study records it.
                names = []
            disobedience_counts.update(names)
            if not names:
                obedient_count += 1
            if obedient_count == OBEDIENT_TRIALS:
                return
        ((name, _),) = disobedience_counts.most_common(1)
        raise InputError(
            f"The transform of {name!r} constrains it, as an ordering or a fixed sum does, and too "
            "few draws from its prior obey that. Give it a value in truth=, or take the truths "
            "from a trace, or use a prior with that constraint, as pm.ZeroSumNormal and "
            "pm.Dirichlet have."
        )
