"""One design of a simulation study: a model to fit, and a source of truths and data, checked."""

import hashlib
import uuid
import weakref
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.read.draws import Draws, as_point
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.analysis.engine import run
from mcbhatta.analysis.study_scores import STUDY_DIMS
from mcbhatta.core.estimator.posterior import estimate_block
from mcbhatta.core.losses import unit
from mcbhatta.ppl import bambi_models, nutpie_sampling
from mcbhatta.ppl.graph import is_generator, upstream
from mcbhatta.ppl.nutpie_sampling import has_nutpie
from mcbhatta.simulation.echoes import refuse_echoes
from mcbhatta.simulation.refit import NUTPIE_WITH_ARROW, Recipe, has_gradients
from mcbhatta.simulation.simulator import Simulator, Values, first_line, observations
from mcbhatta.simulation.switching import has_components
from mcbhatta.simulation.truths import Truths, check_name, labels_of, read_truths

Function = Callable[[Values], Any]
# Two models can print alike and differ, so what was compiled serves only the very same object.
_identities: weakref.WeakKeyDictionary[pm.Model, str] = weakref.WeakKeyDictionary()


class Design(NamedTuple):
    simulator: Simulator
    recipe: Recipe
    trials: Draws
    """A few truths, which give the labels."""
    constants: Values
    """The fitted model's `pm.Data`."""
    facts: dict[str, Any]
    has_mode: bool
    has_components: bool
    """Whether the fitted model is a mixture, whose components could swap their labels."""

    def direction(self, name: str, function: Function, data: Values) -> np.ndarray:
        """The roots of a user's estimate, ``(vector, category)``."""
        copies = {key: values.copy() for key, values in (self.constants | data).items()}
        with np.errstate(divide="ignore", invalid="ignore"):
            return unit(np.sqrt(as_point(function(copies), name, self.trials)))


class _Copy(NamedTuple):
    """Our own copy of a user's model, so that theirs keeps its graph and its random state."""

    model: pm.Model
    pickled: bytes
    """The copy as it was made, for the refits."""
    identity: str
    """The same for every copy of one PyMC model."""
    bambi: Any
    """The Bambi model around it, if there is one."""


def _copy_of(model: Any, argument: str) -> _Copy:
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
    own_model = cloudpickle.loads(pickled)
    if bambi is not None:
        bambi_models.match_predictions(bambi, own_model)
        pickled = _pickled(own_model)
    identity = _identities.setdefault(model, uuid.uuid4().hex)
    return _Copy(own_model, pickled, identity, bambi)


def _pickled(model: pm.Model) -> bytes:
    try:
        return cloudpickle.dumps(model)
    except Exception as error:
        raise InputError(
            f"The model cannot be copied ({first_line(error)}). Define its custom Ops so that "
            "they can be pickled, as sampling in parallel also needs."
        ) from None


def _digest(*parts: Any) -> str:
    digest = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        digest.update(np.ascontiguousarray(part).tobytes() if is_array else repr(part).encode())
    return digest.hexdigest()[:16]


def _state(model: pm.Model) -> str:
    """Changes with the model's graph, and with its data."""
    variables = upstream([*model.named_vars.values(), *model.rvs_to_values.values()])
    shared = [it for it in variables if isinstance(it, SharedVariable) and not is_generator(it)]
    return _digest(
        nutpie_sampling.fingerprint(model), *(it.get_value(borrow=True) for it in shared)
    )


def _constants(model: pm.Model) -> Values:
    """Less those that hold the real observations."""
    values = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    holders = set(upstream(values))
    return {it.name: np.asarray(it.eval()) for it in model.data_vars if it not in holders}


def _check_match(fitted: pm.Model, source: pm.Model, name: str, truth: np.ndarray) -> None:
    """The two models must mean the same by each name."""
    for variable in [name, *(rv.name for rv in fitted.observed_RVs)]:
        (dims, labels), (others, theirs) = labels_of(fitted, variable), labels_of(source, variable)
        for dim, twin in zip(dims, others, strict=False):
            if dim in labels and twin in theirs and not labels[dim].equals(theirs[twin]):
                raise InputError(
                    f"{variable!r} has the labels {listing(labels[dim])} in the model, and "
                    f"{listing(theirs[twin])} in data_from. Give both the same coords."
                )
    (target,) = fitted.replace_rvs_by_values([fitted[name]])
    function = fitted.compile_fn(target, inputs=fitted.value_vars, on_unused_input="ignore")
    if (shape := np.shape(function(fitted.initial_point(0)))) != truth.shape:
        raise InputError(
            f"{name!r} has the shape {shape} in the model, and {truth.shape} in data_from. Use two "
            "models of the same variable."
        )


def _check_data(observed: Values, simulated: Values) -> None:
    for name, values in observed.items():
        if name not in simulated or simulated[name].shape != values.shape:
            shapes = {key: it.shape for key, it in simulated.items()}
            raise InputError(
                f"The model observes {name!r} with the shape {values.shape}, but the simulated "
                f"data are {shapes}. Use the same names and shapes. With designs of several "
                "sizes, data_from takes a dict with a model for each."
            )


def _check_function(design: Design, name: str, function: Function, data: list[Values]) -> None:
    """It may fail for some data, but not for all."""
    errors = []
    for values in data:
        try:
            design.direction(name, function, values)
            return
        except Exception as error:
            errors.append(error)
    raise InputError(
        f"The estimator {name!r} failed on each of {len(data)} simulated data sets "
        f"({first_line(errors[0])}). It is given a dict with the arrays "
        f"{listing(design.constants | data[0])}, and must return shares shaped as "
        f"{design.trials.name!r}."
    ) from errors[0]


def _truths_read(truths: Mapping[str, Any], var_name: Any, reading: dict[str, Any]) -> Draws:
    draws = read_draws(dict(truths), var_name, **reading)
    # This checks each truth, and explains one that is no probability vector.
    run(estimate_block, draws)
    if taken := set(draws.labels.dims) & set(STUDY_DIMS):
        raise InputError(f"The result has a dim named {listing(taken)}. Rename the model's dim.")
    return draws


def _refuse_weights(source: _Copy) -> None:
    """Raise if Bambi weights the likelihood, which its draws ignore."""
    if source.bambi is not None and bambi_models.has_weights(source.bambi):
        raise InputError(
            "The response is weighted(...), so a refit would count each simulated value as often "
            "as its weight says. Leave out the weights, and give the data a row for each "
            "observation; or pass a model without them as data_from=."
        )


def _guessed_name(source: _Copy, truths: Truths, reading: dict[str, Any]) -> Hashable:
    """Return the name of the one variable whose truths are probabilities."""
    candidates, _ = Simulator(source.model, truths, None).trials()
    if source.bambi is not None:
        # A coefficient is no probability, even if its truth lies between 0 and 1.
        names = bambi_models.possible_probabilities(source.bambi)
        candidates = {name: candidates[name] for name in names if name in candidates}
    return _truths_read(candidates, None, reading).name


def _uses_nutpie(nuts_sampler: str | None, smooth: bool) -> bool:
    """Return whether nutpie does the refits of a model, which is `smooth` if it has gradients."""
    if nuts_sampler == "pymc":
        return False
    possible = smooth and has_nutpie(NUTPIE_WITH_ARROW)
    if nuts_sampler == "nutpie" and not possible:
        raise InputError(
            "nutpie needs a model with gradients, and must be installed in version 0.16 or later. "
            "Leave out nuts_sampler."
        )
    return possible


def _compilation_key(fitted: _Copy) -> str:
    """Return a key that changes whenever the model must be compiled again."""
    starts = []
    for rv, start in fitted.model.rvs_to_initial_values.items():
        starts += [rv.name, start]
    return _digest(fitted.identity, _state(fitted.model), *starts)


def _facts(fitted: pm.Model, simulator: Simulator) -> dict[str, Any]:
    """Return the variables that a study keeps of a design, to be scored and joined."""
    truths = simulator.truths.values
    is_own_model = simulator.model is fitted
    truth_source = simulator.source
    if not is_own_model:
        truth_source += ", under another model"
    states = _state(fitted), _state(simulator.model)
    return {
        "truth_source": truth_source,
        "from_own_prior": is_own_model and not truths,
        "fingerprint": _digest(*states, list(truths), *truths.values()),
    }


def prepare(
    model: Any,
    data_from: Any,
    var_name: Hashable | None,
    truth: Any,
    functions: Mapping[str, Function],
    reading: dict[str, Any],
    fixed_inputs: bool,
    nuts_sampler: str | None,
) -> Design:
    """Return one design. Whatever can be refused is refused here, before anything is compiled."""
    fitted = _copy_of(model, "model")
    source = fitted
    if data_from is not None and data_from is not model:
        source = _copy_of(data_from, "data_from")
    _refuse_weights(source)
    with nutpie_sampling.uncompiled(), nutpie_sampling.quiet_about_blas():
        observed = {copy.model: observations(copy.model) for copy in (fitted, source)}
        truths = read_truths(truth, source.model, var_name, source.bambi)
        if var_name is None:
            var_name = _guessed_name(source, truths, reading)
        name = str(var_name)
        for own_model, values in observed.items():
            check_name(var_name, own_model, "var_name")
            if not fixed_inputs:
                refuse_echoes(own_model, name, values)
        simulator = Simulator(source.model, truths, name)
        trials, data = simulator.trials()
        _check_data(observed[fitted.model], data[0])
        if source is not fitted:
            _check_match(fitted.model, source.model, name, trials[name].values[0, 0])
        constants = _constants(fitted.model)
    smooth = has_gradients(fitted.model)
    shapes = {key: values.shape for key, values in observed[fitted.model].items()}
    by_nutpie = _uses_nutpie(nuts_sampler, smooth)
    design = Design(
        simulator=simulator,
        recipe=Recipe(_compilation_key(fitted), fitted.pickled, name, shapes, by_nutpie),
        trials=_truths_read(trials, var_name, reading),
        constants=constants,
        facts=_facts(fitted.model, simulator),
        has_mode=smooth,
        has_components=has_components(fitted.model),
    )
    for estimator, function in functions.items():
        _check_function(design, estimator, function, data)
    return design
