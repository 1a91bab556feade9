"""One design of a simulation study: a model to fit, and a source of truths and data, checked.

The *fitted* model is the one that each refit samples. The *source* draws the truths and the data;
it is the fitted model too, unless the user passed ``data_from=``. `prepare_design` copies both, and
refuses whatever it can before anything is compiled.
"""

import hashlib
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pymc as pm
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.alignment import is_numbered
from mcbhatta.adapter.read.candidates import candidates
from mcbhatta.adapter.read.draws import Draws, as_point
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.adapter.read.trace import open_group
from mcbhatta.analysis.engine import run
from mcbhatta.analysis.study_scores import STUDY_DIMS
from mcbhatta.core.estimator.posterior import estimate_block
from mcbhatta.core.losses import unit
from mcbhatta.ppl import bambi_models, pymc_internals
from mcbhatta.ppl.cache import fingerprint, identity_of
from mcbhatta.ppl.nutpie_sampling import NUTPIE_WITH_ARROW, has_nutpie
from mcbhatta.ppl.prediction.plan import Prediction
from mcbhatta.ppl.prediction.targets import has_probabilities
from mcbhatta.ppl.pytensor_internals import (
    is_generator,
    is_shared,
    quiet_about_blas,
    uncompiled,
    upstream,
)
from mcbhatta.simulation.echoes import refuse_echoes
from mcbhatta.simulation.predictions import SHOWN_NAME, add_prediction
from mcbhatta.simulation.refit import Recipe, compile_variable
from mcbhatta.simulation.simulator import Simulator, describe_error, observations
from mcbhatta.simulation.truths import Truths, Values, check_name, dims_and_labels, read_truths

UserEstimator = Callable[[Values], Any]
"""A user's function from the data to an estimate of the shares."""

# A digest keeps this many hexadecimal digits. Saved studies hold one, so this must stay.
DIGEST_LENGTH = 16


class Design(NamedTuple):
    """What a study needs to simulate and to refit one model."""

    simulator: Simulator
    recipe: Recipe
    trials: Draws
    """A few truths, read as draws are. They give the studied variable's shape and labels."""
    constants: Values
    """The fitted model's ``pm.Data``, which a user's estimator gets beside the simulated data."""
    facts: dict[str, Any]
    """The variables that the result keeps of this design, to be scored and joined."""
    has_mode: bool
    """Whether the fitted model has the gradients by which its MAP is found."""
    has_components: bool
    """Whether the fitted model is a mixture, whose components could swap their labels."""

    def user_direction(self, name: str, estimator: UserEstimator, data: Values) -> np.ndarray:
        """Return the direction of a user's estimate from these data, ``(vector, category)``."""
        # The estimator may change what it is given.
        copies = {key: values.copy() for key, values in (self.constants | data).items()}
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = as_point(estimator(copies), name, self.trials)
            return unit(np.sqrt(shares))


# Copying the user's models


class _ModelCopy(NamedTuple):
    """Our own copy of a user's model, so that theirs keeps its graph and its random state."""

    model: pm.Model
    pickled: bytes
    """The copy as it was made, for the refits."""
    identity: str
    """The same for every copy of one PyMC model."""
    bambi: Any
    """The Bambi model around it, if there is one."""
    prediction: Prediction | None = None
    """The prediction that was added to it, if that is what is studied."""


def _pickled(model: pm.Model) -> bytes:
    """Return the model as bytes, from which any process can copy it."""
    try:
        return cloudpickle.dumps(model)
    except Exception as error:
        raise InputError(
            f"The model cannot be copied ({describe_error(error)}). Define its custom Ops so that "
            "they can be pickled, as sampling in parallel also needs."
        ) from None


def _copy_of(model: Any, argument: str) -> _ModelCopy:
    """Return a copy of the PyMC model that was given as `argument`, or that Bambi's holds."""
    bambi = None
    if bambi_models.is_bambi(model):
        bambi = bambi_models.as_specified(model)
        model = bambi_models.pymc_model(bambi)
    if not isinstance(model, pm.Model):
        raise InputError(
            f"{argument} is a {type(model).__name__}. Pass a pm.Model, or a dict with one for each "
            "design. A trace goes in truth=."
        )
    pickled = _pickled(model)
    copied = cloudpickle.loads(pickled)
    if bambi is not None:
        bambi_models.match_predictions(bambi, copied)
        pickled = _pickled(copied)
    return _ModelCopy(model=copied, pickled=pickled, identity=identity_of(model), bambi=bambi)


def _with_prediction(copy: _ModelCopy, var_name: Any, at: Any) -> tuple[_ModelCopy, str]:
    """Return a fresh copy that has the prediction as a variable, and that variable's name."""
    model = cloudpickle.loads(copy.pickled)
    name, prediction = add_prediction(model, copy.bambi, var_name, at)
    return copy._replace(model=model, pickled=_pickled(model), prediction=prediction), name


def _constants(model: pm.Model) -> Values:
    """Return the values of the model's ``pm.Data``, less those that hold the real observations."""
    behind_observations = set(upstream(pymc_internals.observed_values(model)))
    return {
        variable.name: np.asarray(variable.eval())
        for variable in pymc_internals.data_variables(model)
        if variable not in behind_observations
    }


# Telling one design from another


def _digest(*parts: Any) -> str:
    """Return a short hash of arrays, and of other values by their ``repr``."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(np.ascontiguousarray(part).tobytes())
        else:
            digest.update(repr(part).encode())
    return digest.hexdigest()[:DIGEST_LENGTH]


def _model_digest(model: pm.Model) -> str:
    """Return a hash that changes with the model's graph, and with its data."""
    outputs = [*model.named_vars.values(), *pymc_internals.all_value_variables(model)]
    shared_values = []
    for variable in upstream(outputs):
        if is_shared(variable) and not is_generator(variable):
            shared_values.append(variable.get_value(borrow=True))
    return _digest(fingerprint(model), *shared_values)


def _compilation_key(fitted: _ModelCopy) -> str:
    """Return a key that changes whenever the model must be compiled again."""
    starts = []
    for name, start in pymc_internals.initial_values(fitted.model).items():
        starts += [name, start]
    # Two models can print alike and differ, so what was compiled serves only the very same object.
    return _digest(fitted.identity, _model_digest(fitted.model), *starts)


def _facts(fitted: pm.Model, simulator: Simulator) -> dict[str, Any]:
    """Return the variables that a study keeps of a design, to be scored and joined."""
    fixed_values = simulator.truths.values
    is_own_model = simulator.model is fitted
    truth_source = simulator.describe_truths()
    if not is_own_model:
        truth_source += ", under another model"
    model_digests = [_model_digest(fitted), _model_digest(simulator.model)]
    return {
        "truth_source": truth_source,
        "from_own_prior": is_own_model and not fixed_values,
        "fingerprint": _digest(*model_digests, list(fixed_values), *fixed_values.values()),
    }


# The studied variable


def _read_trials(truths: Mapping[Any, Any], var_name: Any, reading: dict[str, Any]) -> Draws:
    """Return the trial truths of the studied variable, read as the draws of a trace would be."""
    draws = read_draws(dict(truths), var_name, **reading)
    # This checks each truth, and explains one that is no probability vector.
    run(estimate_block, draws)
    clashing_dims = set(draws.labels.dims) & set(STUDY_DIMS)
    if clashing_dims:
        raise InputError(
            f"The result has a dim named {listing(clashing_dims)}. Rename the model's dim."
        )
    return draws


def _guessed_name(source: _ModelCopy, truths: Truths, reading: dict[str, Any]) -> Hashable | None:
    """Return the name of the one variable whose truths are probabilities.

    If there is none, and the likelihood has probabilities that can be predicted, return None.
    """
    trials, _ = Simulator(source.model, truths, var_name=None).trials()
    # A coefficient is no probability, even if its truth lies between 0 and 1.
    if source.bambi is not None:
        possible = bambi_models.possible_probabilities(source.bambi)
        trials = {name: trials[name] for name in possible if name in trials}
    observed = source.model.observed_RVs
    if len(observed) > 1 or not has_probabilities(observed[0]):
        return _read_trials(trials, None, reading).name
    if not reading["normalize"]:
        coefficients = [rv.name for rv in source.model.free_RVs if pymc_internals.is_unbounded(rv)]
        trials = {name: values for name, values in trials.items() if name not in coefficients}

    has_several = False
    try:
        names, _ = candidates(open_group(trials, "posterior"), reading)
        has_several = len(names) > 1
        return _read_trials(trials, None, reading).name
    except InputError:
        if has_several:
            raise
        return None


def _is_of_prediction(model: pm.Model, var_name: Hashable | None, at: Any) -> bool:
    """Return whether a prediction is to be studied, and not a variable that the model has."""
    return at is not None or var_name in (None, *(rv.name for rv in model.observed_RVs))


def _labelled_trials(
    source: _ModelCopy, truths: xr.DataArray, var_name: Hashable, reading: dict[str, Any]
) -> Draws:
    """Return the trial truths of the studied variable as draws. A prediction brings its labels."""
    if source.prediction is None:
        return _read_trials({var_name: truths}, var_name, reading)
    labelled = source.prediction.axes.label(truths.values, truths.dims[:2], SHOWN_NAME)
    return _read_trials({SHOWN_NAME: labelled}, SHOWN_NAME, reading)


# Checks


def _refuse_weights(source: _ModelCopy) -> None:
    """Raise if Bambi weights the likelihood, which its draws ignore."""
    if source.bambi is not None and bambi_models.has_weights(source.bambi):
        raise InputError(
            "The response is weighted(...), so a refit would count each simulated value as often "
            "as its weight says. Leave out the weights, and give the data a row for each "
            "observation; or pass a model without them as data_from=."
        )


def _check_data_shapes(observed: Values, simulated: Values) -> None:
    """Raise unless the simulated data can take the place of all that the fitted model observes."""
    shapes = {name: values.shape for name, values in simulated.items()}
    for name, values in observed.items():
        if shapes.get(name) != values.shape:
            raise InputError(
                f"The model observes {name!r} with the shape {values.shape}, but the simulated "
                f"data are {shapes}. Use the same names and shapes. With designs of several "
                "sizes, data_from takes a dict with a model for each."
            )


def _check_same_labels(fitted: pm.Model, source: pm.Model, name: str) -> None:
    """Raise if the two models give different labels to an axis of this variable."""
    fitted_dims, fitted_labels = dims_and_labels(fitted, name)
    source_dims, source_labels = dims_and_labels(source, name)
    for fitted_dim, source_dim in zip(fitted_dims, source_dims, strict=False):
        if fitted_dim not in fitted_labels or source_dim not in source_labels:
            continue
        if not fitted_labels[fitted_dim].equals(source_labels[source_dim]):
            raise InputError(
                f"{name!r} has the labels {listing(fitted_labels[fitted_dim])} in the model, and "
                f"{listing(source_labels[source_dim])} in data_from. Give both the same coords."
            )


def _check_same_meaning(
    fitted: pm.Model, source: pm.Model, var_name: str, truth_shape: tuple[int, ...]
) -> None:
    """Raise unless the two models mean the same by the studied variable and the observed ones."""
    _check_same_labels(fitted, source, var_name)
    for rv in fitted.observed_RVs:
        _check_same_labels(fitted, source, rv.name)
    variable_at = compile_variable(fitted, var_name)
    shape = np.shape(variable_at(fitted.initial_point(0)))
    if shape != truth_shape:
        raise InputError(
            f"{var_name!r} has the shape {shape} in the model, and {truth_shape} in data_from. Use "
            "two models of the same variable."
        )


def _check_same_axes(fitted: _ModelCopy, source: _ModelCopy) -> None:
    """Raise if the two models label their predictions differently."""
    if fitted.prediction is None or source.prediction is None:
        return
    fitted_labels = fitted.prediction.axes.indexes
    source_labels = source.prediction.axes.indexes
    for ours, theirs in zip(fitted_labels, source_labels, strict=False):
        if not (is_numbered(ours) or is_numbered(theirs) or ours.equals(theirs)):
            raise InputError(
                f"The prediction has the labels {listing(ours)} in the model, and "
                f"{listing(theirs)} in data_from. Give both the same coords."
            )


def _check_estimator(
    design: Design, name: str, estimator: UserEstimator, data_sets: list[Values]
) -> None:
    """Raise if a user's estimator fails on all the data sets. It may fail on some."""
    errors = []
    for data in data_sets:
        try:
            design.user_direction(name, estimator, data)
            return
        except Exception as error:
            errors.append(error)
    raise InputError(
        f"The estimator {name!r} failed on each of {len(data_sets)} simulated data sets "
        f"({describe_error(errors[0])}). It is given a dict with the arrays "
        f"{listing(design.constants | data_sets[0])}, and must return shares shaped as "
        f"{design.trials.name!r}."
    ) from errors[0]


def _has_components(model: pm.Model) -> bool:
    """Return whether the model has latent classes, or a mixture of one family of distributions."""
    if model.discrete_value_vars:
        return True
    for variable in upstream(model.basic_RVs):
        components = pymc_internals.mixture_components(variable)
        if components is None:
            continue
        families = {type(component.owner.op) for component in components}
        # A zero-inflated distribution is a mixture too, but its parts cannot swap.
        if len(families) == 1:
            return True
    return False


def _uses_nutpie(nuts_sampler: str | None, *, has_gradients: bool) -> bool:
    """Return whether nutpie does the refits. Raises `InputError` if it is asked for and cannot."""
    if nuts_sampler == "pymc":
        return False
    is_possible = has_gradients and has_nutpie(NUTPIE_WITH_ARROW)
    if nuts_sampler == "nutpie" and not is_possible:
        raise InputError(
            "nutpie needs a model with gradients, and must be installed in version 0.16 or later. "
            "Leave out nuts_sampler."
        )
    return is_possible


def prepare_design(
    model: Any,
    data_from: Any,
    var_name: Hashable | None,
    truth: Any,
    at: Any,
    user_estimators: Mapping[str, UserEstimator],
    reading: dict[str, Any],
    fixed_inputs: bool,
    nuts_sampler: str | None,
) -> Design:
    """Return one design. Whatever can be refused is refused here, before anything is compiled.

    `reading` has the keywords with which the truths are read as probability vectors. The other
    arguments are those of `simulate`, for this design.
    """
    fitted = _copy_of(model, "model")
    source = fitted
    if data_from is not None and data_from is not model:
        source = _copy_of(data_from, "data_from")
    _refuse_weights(source)

    with uncompiled(), quiet_about_blas():
        observed = observations(fitted.model)
        source_observed = observations(source.model)
        truths = read_truths(truth, source.model, var_name, source.bambi)
        if var_name is None and at is None:
            var_name = _guessed_name(source, truths, reading)
        if _is_of_prediction(fitted.model, var_name, at):
            is_own_source = source is fitted
            fitted, model_name = _with_prediction(fitted, var_name, at)
            source = fitted if is_own_source else _with_prediction(source, var_name, at)[0]
            var_name = model_name
        name = str(var_name)
        observed_by_model = {fitted.model: observed, source.model: source_observed}
        for copied_model, observed_values in observed_by_model.items():
            check_name(var_name, copied_model, "var_name")
            if not fixed_inputs:
                refuse_echoes(copied_model, name, observed_values)
        simulator = Simulator(source.model, truths, name)
        trial_truths, trial_data = simulator.trials()
        _check_data_shapes(observed, trial_data[0])
        if source is not fitted:
            truth_shape = trial_truths[name].shape[2:]
            _check_same_meaning(fitted.model, source.model, name, truth_shape)
            _check_same_axes(fitted, source)
        constants = _constants(fitted.model)

    has_gradients = pymc_internals.has_gradients(fitted.model)
    by_nutpie = _uses_nutpie(nuts_sampler, has_gradients=has_gradients)
    recipe = Recipe(
        key=_compilation_key(fitted),
        pickled_model=fitted.pickled,
        var_name=name,
        observed_shapes={key: values.shape for key, values in observed.items()},
        by_nutpie=by_nutpie,
    )
    design = Design(
        simulator=simulator,
        recipe=recipe,
        trials=_labelled_trials(source, trial_truths[name], name, reading),
        constants=constants,
        facts=_facts(fitted.model, simulator),
        has_mode=has_gradients,
        has_components=_has_components(fitted.model),
    )
    for estimator_name, estimator in user_estimators.items():
        _check_estimator(design, estimator_name, estimator, trial_data)
    if fitted.prediction is not None:
        fitted.prediction.warn()
    return design
