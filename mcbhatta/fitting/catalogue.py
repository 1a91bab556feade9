"""One record for each model of `fit`. Nothing else tests a model's name.

A new model needs a builder in `mb.models`, a function in `criticism`, and a record in `MODELS`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from mcbhatta._checks import choice
from mcbhatta._errors import InputError, listing
from mcbhatta.fitting.criticism import (
    Predictive,
    dirichlet_predictive,
    factor_predictive,
    hierarchical_predictive,
    noisy_coin_predictive,
    noisy_multinomial_predictive,
)
from mcbhatta.fitting.direct_fits import DirichletSampler, HierarchicalSampler
from mcbhatta.fitting.factor_fits import FactorSampler
from mcbhatta.fitting.sampling import Sampler
from mcbhatta.models._inputs import count_table, table_categories

# The keyword arguments of a call.
Arguments = dict[str, Any]

# A coin whose first count has one of these labels was surely given the wrong way round.
_FAILURE_LABELS = {"failure", "failures", "negative", "negatives", "neg", "no", "false"}


def _table_arguments(counts: Any, options: Arguments) -> Arguments:
    """Return the arguments of a builder that takes a table as it is."""
    return {"counts": counts, **options}


def _noisy_multinomial_arguments(counts: Any, options: Arguments) -> Arguments:
    """Return the noisy multinomial's arguments, of which the confusion matrix has no default."""
    if "confusion" not in options:
        raise InputError(
            "The noisy multinomial needs its confusion matrix. Pass confusion= (--confusion)."
        )
    return _table_arguments(counts, options)


def _noisy_coin_arguments(counts: Any, options: Arguments) -> Arguments:
    """Return the noisy coin's arguments, from successes and trials or from a table of two."""
    if "trials" in options:
        return {"successes": counts, **options}

    table = count_table(counts)
    outcomes = table_categories(table)
    # A tuple could as well mean (successes, trials), as calibration counts do.
    if outcomes.size != 2 or isinstance(counts, tuple):
        raise InputError(
            "The noisy coin takes two counts, as the list [successes, failures], or the successes "
            "with trials=. For more categories, use the noisy multinomial."
        )
    if str(outcomes.values[0]).lower() in _FAILURE_LABELS:
        raise InputError(
            f"The noisy coin takes the successes first, but got {listing(outcomes.values)}. "
            "Swap them."
        )
    successes = table.isel({outcomes.name: 0}, drop=True)
    return {"successes": successes, "trials": table.sum([outcomes.name]), **options}


class Model(NamedTuple):
    """What `fit`, `evaluate` and their commands need to know of a model."""

    name: str
    """Its name, which is also that of its builder in `mb.models`."""
    options: tuple[str, ...]
    """The builder's keywords."""
    predictive: Callable[..., Predictive]
    """Returns what the fitted model expects, from the trace and the builder's arguments."""
    target_accept: float
    """The setting at which NUTS samples it without divergences."""
    arguments: Callable[[Any, Arguments], Arguments] = _table_arguments
    """Returns the builder's arguments, from the counts and those `options` that were given."""
    direct_sampler: Callable[..., Sampler] | None = None
    """Returns its direct sampler, from the sampler's options and the builder's arguments."""
    collapsible: bool = False
    """Whether its builder can integrate p out."""
    always_direct: bool = False
    """Whether NUTS is only its reference, so that ``"auto"`` is direct at any size."""
    resumable: bool = False
    """Whether its direct sampler can go on from a trace."""
    binary: bool = False
    """Whether its p holds coins, and not vectors."""
    misreported: bool = False
    """Whether the counts do not follow p itself, so that they cannot score an estimate of it."""


_RECORDS = (
    Model(
        name="dirichlet",
        options=("prior",),
        predictive=dirichlet_predictive,
        target_accept=0.95,
        direct_sampler=DirichletSampler,
    ),
    Model(
        name="hierarchical",
        options=("prior", "kappa_prior", "parent", "collapsed"),
        predictive=hierarchical_predictive,
        target_accept=0.9,
        direct_sampler=HierarchicalSampler,
        collapsible=True,
    ),
    Model(
        name="factor",
        options=("factors", "collapsed"),
        predictive=factor_predictive,
        target_accept=0.99,
        direct_sampler=FactorSampler,
        collapsible=True,
        always_direct=True,
        resumable=True,
    ),
    Model(
        name="noisy_coin",
        options=("trials", "false_positive", "false_negative", "prior", "error_prior"),
        predictive=noisy_coin_predictive,
        # Error rates leave a long flat tail toward p = 0 beside a sharp peak, so steps are small.
        target_accept=0.99,
        arguments=_noisy_coin_arguments,
        binary=True,
        misreported=True,
    ),
    Model(
        name="noisy_multinomial",
        options=("confusion", "prior"),
        predictive=noisy_multinomial_predictive,
        target_accept=0.99,
        arguments=_noisy_multinomial_arguments,
        misreported=True,
    ),
)
MODELS = {model.name: model for model in _RECORDS}


def find_model(name: Any) -> Model:
    """Return the record of a model. Its name may have hyphens, as on the command line."""
    if isinstance(name, str):
        name = name.replace("-", "_")
    return MODELS[choice(name, "model", MODELS)]


def options_of_others(model: Model, models: list[Model]) -> set[str]:
    """Return the options that some of the `models` take, and this model does not."""
    options: set[str] = set()
    for other in models:
        options.update(other.options)
    return options - set(model.options)


def split_options(model: Model, options: Arguments) -> tuple[Arguments, Arguments]:
    """Return the options of the model, and those of its sampler. Raise for another model's."""
    # The noisy coin's builder has `successes`, but `fit` takes them as its counts.
    foreign = options_of_others(model, list(MODELS.values())) | {"successes"}
    misplaced = foreign.intersection(options)
    if misplaced:
        raise InputError(
            f"The {model.name} model does not take {listing(sorted(misplaced))}. Leave it out, or "
            "choose another model."
        )
    model_options = {name: value for name, value in options.items() if name in model.options}
    sampler_options = {name: value for name, value in options.items() if name not in model.options}
    return model_options, sampler_options
