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
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.points import as_point
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.analysis.engine import run
from mcbhatta.analysis.study_scores import STUDY_DIMS
from mcbhatta.core.estimator.estimators import unit
from mcbhatta.core.estimator.posterior import estimate_block
from mcbhatta.models import _bambi, _nutpie
from mcbhatta.models._echoes import is_generator, refuse_echoes, upstream
from mcbhatta.models._nuts import has_nutpie
from mcbhatta.models._refit import NUTPIE_WITH_ARROW, Recipe, has_gradients
from mcbhatta.models._simulator import Simulator, Values, first_line, observations
from mcbhatta.models._truths import check_name, labels_of, read_truths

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

    def direction(self, name: str, function: Function, data: Values) -> np.ndarray:
        """The roots of a user's estimate, ``(vector, category)``."""
        copies = {key: values.copy() for key, values in (self.constants | data).items()}
        with np.errstate(divide="ignore", invalid="ignore"):
            return unit(np.sqrt(as_point(function(copies), name, self.trials)))


def _pymc_model(model: Any, argument: str) -> pm.Model:
    if _bambi.is_bambi(model):
        return _bambi.pymc_model(model)
    if not isinstance(model, pm.Model):
        raise InputError(
            f"{argument} is a {type(model).__name__}. Pass a pm.Model, or a dict with one for each "
            "design. A trace goes in truth=."
        )
    return model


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
    return _digest(_nutpie.fingerprint(model), *(it.get_value(borrow=True) for it in shared))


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
    """Whatever can be refused is refused here, before anything is compiled."""
    given = model if data_from is None else data_from
    fitted, source = _pymc_model(model, "model"), _pymc_model(given, "data_from")
    alike, pickled = fitted is source, _pickled(fitted)
    identity = _identities.setdefault(fitted, uuid.uuid4().hex)
    # Everything below works on copies, so that the user's models keep their random state.
    fitted = cloudpickle.loads(pickled)
    source = fitted if alike else cloudpickle.loads(_pickled(source))
    with _nutpie.uncompiled(), _nutpie.quiet_about_blas():
        seen = {each: observations(each) for each in (fitted, source)}
        truths = read_truths(truth, source, var_name, given if _bambi.is_bambi(given) else None)
        if var_name is None:
            var_name = _truths_read(Simulator(source, truths, None).trials()[0], None, reading).name
        for each, observed in seen.items():
            check_name(var_name, each, "var_name")
            if not fixed_inputs:
                refuse_echoes(each, str(var_name), observed)
        simulator = Simulator(source, truths, str(var_name))
        trials, data = simulator.trials()
        _check_data(seen[fitted], data[0])
        if not alike:
            _check_match(fitted, source, str(var_name), trials[str(var_name)].values[0, 0])
        constants = _constants(fitted)
    smooth = has_gradients(fitted)
    by_nutpie = nuts_sampler != "pymc" and smooth and has_nutpie(NUTPIE_WITH_ARROW)
    if nuts_sampler == "nutpie" and not by_nutpie:
        raise InputError(
            "nutpie needs a model with gradients, and must be installed in version 0.16 or later. "
            "Leave out nuts_sampler."
        )
    shapes = {name: values.shape for name, values in seen[fitted].items()}
    starts = [(rv.name, it) for rv, it in fitted.rvs_to_initial_values.items()]
    key = _digest(identity, _state(fitted), *(part for pair in starts for part in pair))
    design = Design(
        simulator,
        Recipe(key, pickled, str(var_name), shapes, by_nutpie),
        _truths_read(trials, var_name, reading),
        constants,
        {
            "truth_source": simulator.source + ("" if alike else ", under another model"),
            "from_own_prior": alike and not truths.values,
            "fingerprint": _digest(
                _state(fitted), _state(source), list(truths.values), *truths.values.values()
            ),
        },
        smooth,
    )
    for name, function in functions.items():
        _check_function(design, name, function, data)
    return design
