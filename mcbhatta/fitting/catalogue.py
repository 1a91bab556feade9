"""One record for each model of `fit`. Nothing else tests a model's name."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mcbhatta._checks import choice
from mcbhatta._errors import InputError, listing
from mcbhatta.fitting import direct_fits
from mcbhatta.fitting import predictive as _predictive
from mcbhatta.fitting.run import Sampler
from mcbhatta.models import _factor
from mcbhatta.models._inputs import labelled_counts

Arguments = dict[str, Any]

_FAILURE_LABELS = {"failure", "failures", "negative", "negatives", "neg", "no", "false"}


def _table(counts: Any, given: Arguments) -> Arguments:
    return {"counts": counts, **given}


def _coin(counts: Any, given: Arguments) -> Arguments:
    if "trials" in given:
        return {"successes": counts, **given}
    table = labelled_counts(counts)
    sides = table[table.dims[-1]]
    if sides.size != 2 or isinstance(counts, tuple):
        raise InputError(
            "The noisy coin takes two counts, as the list [successes, failures], or the successes "
            "with trials=. For more categories, use the noisy multinomial."
        )
    if str(sides.values[0]).lower() in _FAILURE_LABELS:
        raise InputError(
            f"The noisy coin takes the successes first, but got {listing(sides.values)}. Swap them."
        )
    successes = table.isel({sides.name: 0}, drop=True)
    return {"successes": successes, "trials": table.sum([sides.name]), **given}


def _confused_table(counts: Any, given: Arguments) -> Arguments:
    if "confusion" not in given:
        raise InputError(
            "The noisy multinomial needs its confusion matrix. Pass confusion= (--confusion)."
        )
    return _table(counts, given)


class Model(NamedTuple):
    name: str
    """Also that of its builder in `mb.models`."""
    options: tuple[str, ...]
    """The builder's keywords."""
    predictive: Callable[..., _predictive.Predictive]
    """Takes the trace and the builder's arguments."""
    target_accept: float
    """At which NUTS samples it without divergences."""
    arguments: Callable[[Any, Arguments], Arguments] = _table
    """The builder's, from the counts and the given `options`."""
    direct: Callable[..., Sampler] | None = None
    """Takes the sampler's options and the builder's arguments."""
    collapsible: bool = False
    always_direct: bool = False
    """NUTS is only its reference, so ``"auto"`` is direct at any size."""
    resumable: bool = False
    """Its direct method can go on from a trace."""
    binary: bool = False
    """Its p holds separate probabilities, not vectors."""
    misreported: bool = False
    """The counts do not follow p itself, so held-out counts cannot score an estimate of it."""


MODELS = {
    model.name: model
    for model in (
        Model("dirichlet", ("prior",), _predictive.dirichlet, 0.95, direct=direct_fits.closed_form),
        Model(
            "hierarchical",
            ("prior", "kappa_prior", "parent", "collapsed"),
            _predictive.hierarchical,
            0.9,
            direct=direct_fits.hierarchical_sampler,
            collapsible=True,
        ),
        Model(
            "factor",
            ("factors", "collapsed"),
            _predictive.factor,
            0.99,
            direct=_factor.factor_sampler,
            collapsible=True,
            always_direct=True,
            resumable=True,
        ),
        # Error rates leave a long flat tail toward p = 0 beside a sharp peak: small steps.
        Model(
            "noisy_coin",
            ("trials", "false_positive", "false_negative", "prior", "error_prior"),
            _predictive.noisy_coin,
            0.99,
            _coin,
            binary=True,
            misreported=True,
        ),
        Model(
            "noisy_multinomial",
            ("confusion", "prior"),
            _predictive.noisy_multinomial,
            0.99,
            _confused_table,
            misreported=True,
        ),
    )
}


def find_model(name: Any) -> Model:
    return MODELS[
        choice(name.replace("-", "_") if isinstance(name, str) else name, "model", MODELS)
    ]


def split_options(model: Model, options: Arguments) -> tuple[Arguments, Arguments]:
    """Those of the model, and those of its sampler."""
    foreign = {key for other in MODELS.values() for key in other.options} | {"successes"}
    if misplaced := (foreign - set(model.options)).intersection(options):
        raise InputError(
            f"The {model.name} model does not take {listing(sorted(misplaced))}. Leave it out, or "
            "choose another model."
        )
    of_model = {key: value for key, value in options.items() if key in model.options}
    return of_model, {key: value for key, value in options.items() if key not in of_model}
