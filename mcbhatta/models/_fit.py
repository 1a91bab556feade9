"""`fit`: choose a method, sample a model, estimate, and check the model."""

import difflib
import inspect
import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mcbhatta import models
from mcbhatta._checks import choice, number_between, real_array, whole_number
from mcbhatta._errors import InputError, ModelWarning, listing, warn_user
from mcbhatta._fitted import Fit, seeded
from mcbhatta._memory import check_memory, fits
from mcbhatta._progress import bars_shown
from mcbhatta.adapter.tables import as_labelled
from mcbhatta.adapter.trace import as_native
from mcbhatta.analysis.diagnosis import warn
from mcbhatta.analysis.planning import projected_draws
from mcbhatta.core.losses import SQUARED, check_loss
from mcbhatta.core.series import MIN_DRAWS
from mcbhatta.models import _direct
from mcbhatta.models._catalogue import Arguments, Model, find_model, split_options
from mcbhatta.models._criticism import criticise
from mcbhatta.models._inputs import prepared
from mcbhatta.models._run import Sampler

METHODS = ("auto", "nuts", "direct")
# Up to this many cells NUTS takes well under a minute, and its trace about 100 MB.
NUTS_UP_TO = 2000
# Uncollapsed, a hierarchical model narrows into a funnel as κ grows. So does its level of classes.
_FUNNEL_ACCEPTANCE, _NESTED_ACCEPTANCE = 0.97, 0.99
# The projected number of draws is itself noisy; a margin usually saves another run.
_MARGIN = 1.3


class Plan(NamedTuple):
    model: Model
    arguments: Arguments
    """Of the model's builder, less ``collapsed``."""
    method: str
    sampler: Sampler


def _refuse_unknown(model: Model, settings: Arguments) -> None:
    from mcbhatta.models._nuts import sampler_keywords

    known = sampler_keywords()
    for name in sorted(set(settings) - known):
        own = [*model.options, *inspect.signature(fit).parameters]
        nearest = difflib.get_close_matches(name, [*own, *sorted(known)], 1)
        guess = f" Did you mean {nearest[0]!r}?" if nearest else ""
        raise InputError(
            f"Neither fit, the {model.name} model nor pm.sample has a keyword {name!r}.{guess} The "
            f"model takes {listing(model.options)}."
        )


def plan(
    counts: Any, model: Model, method: str, options: Arguments, nuts_up_to: int = NUTS_UP_TO
) -> Plan:
    choice(method, "method", METHODS)
    if "seed" in options:
        # Some samplers would ignore it without a word.
        raise InputError("fit has no keyword seed. Pass random_seed=.")
    own, settings = split_options(model, options)
    collapsed = own.pop("collapsed", True)
    arguments = model.arguments(counts, own)
    cells = real_array(as_labelled(counts), "counts").size
    for_nuts = sorted(set(settings) - _direct.OPTIONS) + ["collapsed=False"] * (not collapsed)
    if set(settings) - _direct.OPTIONS:
        _refuse_unknown(model, settings)
    if method == "auto":
        method = "direct" if model.direct and not for_nuts and cells > nuts_up_to else "nuts"
    if method == "direct":
        if model.direct is None:
            raise InputError(f"The {model.name} model has no direct method. Use method='nuts'.")
        if for_nuts:
            raise InputError(
                f"The direct method does not take {listing(for_nuts)}; of pm.sample's options it "
                f"takes {listing(sorted(_direct.OPTIONS))}. Leave that out, or use method='nuts'."
            )
        return Plan(model, arguments, method, model.direct(settings, **arguments))
    from mcbhatta.models._nuts import nuts_sampler

    form = {"collapsed": collapsed} if model.collapsible else {}
    build = partial(getattr(models, model.name), **arguments, **form)
    accept = model.target_accept if collapsed else _FUNNEL_ACCEPTANCE
    if "parent" in arguments:
        accept = _NESTED_ACCEPTANCE
    return Plan(
        model, arguments, method, nuts_sampler(build, cells, accept, model.binary, settings)
    )


def run_sampler(sampler: Sampler, draws: int, rng: np.random.Generator) -> Any:
    work = f"Fitting this table with {sampler.chains} chain(s) of {draws:,} draws"
    check_memory(sampler.bytes_needed(draws), work, sampler.remedy)
    return sampler.sample(draws, rng)


def fit_plan(
    chosen: Plan,
    loss: str = SQUARED,
    target_mcse: float | None = None,
    max_draws: int = 400_000,
    random_seed: Any = None,
) -> Fit:
    """As `fit`. A direct trace stays a DataTree, so that ArviZ need not be imported."""
    sampler, (rng, attrs) = chosen.sampler, seeded(random_seed)
    draws, longest = sampler.draws, max(whole_number(max_draws, "max_draws") // sampler.chains, 1)
    limit, shortfall = f"max_draws={max_draws}", None
    if target_mcse is not None:
        number_between(target_mcse, "target_mcse", 0, math.inf)
        draws = min(max(draws, MIN_DRAWS), longest)
    while True:
        trace = run_sampler(sampler, draws, rng)
        result, problems, *_ = sampler.estimate(trace, loss)
        worst = float(result["mcse"].max())
        if target_mcse is None or worst <= target_mcse or draws >= longest:
            break
        wanted = _MARGIN * projected_draws(result, target_mcse) / sampler.chains
        draws = min(math.ceil(wanted), longest)
        if not fits(sampler.bytes_needed(draws)):
            limit = "the limit of memory"
            break
    sampler.finish(trace, rng)
    if target_mcse is not None:
        result.attrs["target_mcse"] = target_mcse
        if worst > target_mcse:
            shortfall = (
                f"Stopped at {limit} with an MC error of {worst:.2g}, above "
                f"target_mcse={target_mcse:g}. About {projected_draws(result, target_mcse):,} "
                "draws would meet it."
            )
    criticism = criticise(chosen.model.predictive(trace, **chosen.arguments), rng)
    warn(problems, shortfall)
    if criticism:
        warn_user(criticism, ModelWarning)
    result.attrs |= {
        "model": chosen.model.name,
        "method": chosen.method,
        "model_check": criticism or "passed",
        **attrs,
    }
    return Fit(result, trace)


def fit(
    counts: Any,
    model: str = "dirichlet",
    *,
    method: str = "auto",
    parent: Any = None,
    transpose: bool = False,
    loss: str = SQUARED,
    target_mcse: float | None = None,
    max_draws: int = 400_000,
    random_seed: Any = None,
    **options: Any,
) -> Fit:
    """Fit one of `mb.models` and estimate its probabilities. Returns ``(result, trace)``.

    Parameters
    ----------
    counts
        Categories on the last axis: an array, a pandas or xarray object, a SciPy sparse matrix, an
        AnnData or a BIOM table. For the noisy coin, ``[successes, failures]``, or the successes
        together with ``trials=``.
    model
        ``"dirichlet"``, ``"hierarchical"``, ``"noisy_coin"`` or ``"noisy_multinomial"``. The
        hierarchical model is collapsed unless ``collapsed=False``; its trace has ``p`` either way.
    method
        ``"nuts"`` is PyMC. ``"direct"`` is the Dirichlet model's closed form, or the hierarchical
        model's own sampler; its trace computes ``p`` on demand. ``"auto"`` is direct above 2000
        cells, unless an option asks for PyMC. ``result.attrs["method"]`` says which was used.
    parent
        For the hierarchical model, each group's class: a sequence, a Series or mapping by group
        label, or the name of a column or coord of `counts`. Groups are pooled within classes.
    transpose
        The categories are in the rows.
    target_mcse
        Sample afresh, with more draws, until no entry's Monte Carlo error is above this.
    max_draws
        The cap for `target_mcse`, on the draws of one run over all its chains. Reaching it warns.
    random_seed
        If none is given, one is drawn and recorded in ``result.attrs``.
    **options
        Keywords of the model's builder go to it, and all others to ``pm.sample``, with nutpie if
        it is installed. The direct method takes ``draws``, ``tune``, ``chains``, ``cores`` and
        ``progressbar``. The default is 4 chains of 1000 draws; with thousands of categories, the
        direct method takes as few as 250.

    Warns
    -----
    ModelWarning
        If the prior outweighs the data, or the model does not fit them. ``risk`` holds only if the
        model does.
    ReliabilityWarning
        If any error bar cannot be trusted.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> counts = [[9, 3, 0, 0], [7, 4, 1, 0], [8, 1, 0, 2]]
    >>> result, trace = mb.fit(counts, "hierarchical", method="direct", random_seed=1)
    >>> result.estimate.values[0].round(1)
    array([0.7, 0.2, 0. , 0. ])
    """
    check_loss(loss)
    record = find_model(model)
    if parent is not None:
        options["parent"] = parent
    # With trials=, the counts are successes alone, and no table of categories.
    if transpose or "trials" not in options:
        counts = prepared(counts, parent, transpose)
    chosen = plan(counts, record, method, options)
    with bars_shown(options.get("progressbar", True)):
        result, trace = fit_plan(chosen, loss, target_mcse, max_draws, random_seed)
    return Fit(result, as_native(trace))
