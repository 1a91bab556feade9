"""`simulate`, which shows which estimator is best when the truth is known.

It checks its arguments, prepares each design, runs the replications, and joins them in one dataset.
`mcbhatta.analysis.studies` then scores that, since joined and loaded studies need the same.

A design's *recipe* is what a process needs to compile its model, and its *trials* are a few truths
that give the studied variable's shape and labels. The *protocol* says how every data set is
refitted and scored. The *MAP* is the estimate at the posterior's mode.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import xarray as xr

from mcbhatta._checks import check_memory, choice, number_between, whole_number
from mcbhatta._errors import InputError, listing
from mcbhatta._fitted import seeded_generator
from mcbhatta._progress import bars_shown, progress, waiting
from mcbhatta._public import public
from mcbhatta.analysis.compare import listed_estimators
from mcbhatta.analysis.studies import finish_study, join_designs
from mcbhatta.core.execution.parallel import thread_count
from mcbhatta.core.losses import SQUARED, find_score
from mcbhatta.core.mcse.series import MIN_DRAWS
from mcbhatta.core.regret import ESTIMATORS
from mcbhatta.simulation.design import Design, UserEstimator, prepare_design
from mcbhatta.simulation.refit import Sampling
from mcbhatta.simulation.replications import (
    MAP,
    Protocol,
    Replication,
    Simulated,
    layout_of,
    refit_data,
    simulate_data,
    tabulate,
)
from mcbhatta.simulation.workers import Task, dask_client, open_workers

Designs = dict[Hashable, Design]
"""The designs of a study, by their labels. A study of a single model has only the label None."""

Completed = dict[Hashable, dict[int, Replication]]
"""The replications that have finished, by the label of their design and then by their number."""

BUILT_IN_ESTIMATORS = (*ESTIMATORS, MAP)

# Scoring holds a few copies of the result at once.
RESULT_COPIES = 8

# Beside the estimates, each entry of a replication has its truth and the two ends of its interval.
VALUES_BESIDE_ESTIMATES = 3

BYTES_PER_VALUE = 8.0

# The result keeps each replication's seed, and a float holds any whole number below this exactly.
SEED_LIMIT = 2**53


# The arguments


def _loss_names(loss: Any) -> tuple[str, ...]:
    """Return the names in the argument `loss`, each once. They are not yet checked."""
    if isinstance(loss, list | tuple) and loss:
        return tuple(dict.fromkeys(loss))
    return (loss,)


def _user_estimators(chosen: Mapping[str, Any]) -> dict[str, UserEstimator]:
    """Return those of the chosen estimators that are the user's own functions."""
    user_estimators = {
        name: estimator for name, estimator in chosen.items() if name not in BUILT_IN_ESTIMATORS
    }
    if not all(map(callable, user_estimators.values())):
        raise InputError(
            "Each estimator of your own is a function that takes the simulated data, as a dict by "
            "name, and returns shares: {'mle': lambda data: data['counts'] / data['counts'].sum()}."
        )
    return user_estimators


def _drop_map(chosen: dict[str, Any], estimators: Any) -> None:
    """Take the MAP out of `chosen`, or raise if the argument `estimators` asked for it by name."""
    # A mapping adds the user's estimators to the default ones, so it names none of ours.
    is_by_default = estimators is None or isinstance(estimators, Mapping)
    if not is_by_default:
        raise InputError("The MAP needs a model with gradients. Leave 'map' out of estimators.")
    del chosen[MAP]


# The designs


def _design_labels(model: Any, data_from: Any) -> list[Hashable]:
    """Return the keys of whichever argument is a dict of designs, or ``[None]`` if neither is."""
    dicts = [argument for argument in (model, data_from) if isinstance(argument, dict)]
    if not dicts:
        return [None]
    if not dicts[0] or set(dicts[0]) != set(dicts[-1]):
        raise InputError("Give at least one design, and the same ones in model and in data_from.")
    return list(dicts[0])


def _model_for(label: Hashable, argument: Any) -> Any:
    """Return one design's model. An argument that is no dict serves every design."""
    if isinstance(argument, dict):
        return argument[label]
    return argument


def _check_same_variable(designs: Designs) -> None:
    """Raise unless the studied variable has the same name and dims in every design."""
    variables = set()
    descriptions = []
    for design in designs.values():
        name = design.trials.name
        labels = design.trials.labels
        variables.add((name, labels.dims, labels.category))
        descriptions.append(f"{name}{list(labels.dims)}")
    if len(variables) > 1:
        raise InputError(
            f"The designs estimate {listing(descriptions)}. Give the variable the same name and "
            "dims in each model, and pass that name."
        )


def _prepare_designs(model: Any, data_from: Any, prepare: Callable[[Any, Any], Design]) -> Designs:
    """Return the study's designs, each of which `prepare` makes from its two models."""
    designs = {}
    for label in _design_labels(model, data_from):
        try:
            designs[label] = prepare(_model_for(label, model), _model_for(label, data_from))
        except InputError as error:
            if label is None:
                raise
            raise InputError(f"In the design {label!r}: {error}") from error.__cause__
    _check_same_variable(designs)
    return designs


def _check_result_fits(designs: Designs, replications: int, estimator_count: int) -> None:
    """Raise if the result would not fit in memory."""
    # `source[0, 0]` is a single truth.
    entry_count = sum(design.trials.source[0, 0].size for design in designs.values())
    value_count = replications * entry_count * (estimator_count + VALUES_BESIDE_ESTIMATES)
    check_memory(
        BYTES_PER_VALUE * RESULT_COPIES * value_count,
        "This study",
        "Ask for fewer replications or estimators, or study a part of the variable.",
    )


# Running


class _Pending(NamedTuple):
    """A replication whose refit is with a worker."""

    design_label: Hashable
    number: int
    simulated: Simulated


def _compile_here(designs: Designs, protocol: Protocol) -> None:
    """Compile each design in this process, so that threads and forked processes all have it."""
    for design in designs.values():
        with waiting("Compiling the model, once for all replications"):
            design.recipe.sampler()
            if protocol.with_map:
                design.recipe.mode_finder()


def _refit_tasks(
    designs: Designs,
    seeds: list[int],
    protocol: Protocol,
    user_estimators: Mapping[str, UserEstimator],
    recipes: Mapping[Hashable, Any],
) -> Iterator[Task]:
    """Yield the arguments of `refit_data` for each replication, simulating its data on demand.

    `recipes` has what stands for each design's recipe on the workers.
    """
    layouts = {label: layout_of(design) for label, design in designs.items()}
    # The designs take turns, so that a study that is stopped has as much of each.
    for number, seed in enumerate(seeds):
        for label, design in designs.items():
            simulated, data, user_directions = simulate_data(design, seed, user_estimators)
            mixture_truth = simulated.truth if design.has_components else None
            arguments = (
                recipes[label],
                layouts[label],
                protocol,
                seed,
                data,
                user_directions,
                mixture_truth,
            )
            yield Task(label=_Pending(label, number, simulated), arguments=arguments)


def _run_replications(
    designs: Designs,
    seeds: list[int],
    protocol: Protocol,
    user_estimators: Mapping[str, UserEstimator],
    cores: int,
) -> Completed:
    """Return a replication of each design for each seed. After Ctrl-C, some are missing."""
    client = dask_client()
    if client is None:
        _compile_here(designs, protocol)
    completed: Completed = {label: {} for label in designs}
    # PyMC's step methods run in Python, so their refits need processes. Threads do for nutpie.
    holds_gil = not all(design.recipe.by_nutpie for design in designs.values())
    with (
        open_workers(client, cores, holds_gil=holds_gil) as workers,
        progress("Simulating") as report,
    ):
        recipes = {label: workers.share(design.recipe) for label, design in designs.items()}
        tasks = _refit_tasks(designs, seeds, protocol, user_estimators, recipes)
        try:
            with closing(workers.run_unordered(refit_data, tasks)) as results:
                for count, (pending, fitted) in enumerate(results, 1):
                    replication = Replication(simulated=pending.simulated, fitted=fitted)
                    completed[pending.design_label][pending.number] = replication
                    report(count, len(seeds) * len(designs))
        except KeyboardInterrupt:
            # There is a study to return only if every design has a replication.
            if not all(completed.values()):
                raise
    return completed


# The result


def _join_designs(tables: dict[Hashable, xr.Dataset]) -> xr.Dataset:
    """Return all the designs as one dataset. Raise if every replication of one of them failed."""
    for table in tables.values():
        # A replication that failed has no R-hat.
        if table["r_hat"].isnull().all():
            raise InputError(
                f"Every replication failed, the first {table['error'].values[0]}. Check that "
                "pm.sample works on this model, and that the truth is possible."
            )
    if None in tables:
        return tables[None]
    return join_designs(tables)


def _study_attrs(design: Design, protocol: Protocol) -> dict[str, Any]:
    """Return the attrs that say what was studied, and how."""
    variable_attrs = design.trials.attrs
    return {
        "loss": ", ".join(protocol.losses),
        "ci_prob": protocol.ci_prob,
        **protocol.sampling._asdict(),
        "var_name": variable_attrs["var_name"],
        "category_dim": variable_attrs["category_dim"],
    }


def _notes(design: Design, completed: Completed, replications: int) -> list[str]:
    """Return the sentences that the verdict adds, on doubts and on a study that was stopped."""
    notes = [f"Check the reading: {doubt}." for doubt in design.trials.provenance.doubts]
    fewest = min(map(len, completed.values()))
    if fewest < replications:
        notes.append(
            f"Stopped after {fewest} of {replications} replications. To add more, run the study "
            "with another random_seed, and pass both to mb.join_studies."
        )
    return notes


@public("simulate")
def simulate(
    model: Any,
    var_name: Hashable | None = None,
    *,
    truth: Any = None,
    at: Any = None,
    replications: int = 200,
    estimators: Any = None,
    loss: str | Sequence[str] = SQUARED,
    data_from: Any = None,
    dim: Hashable | None = None,
    binary: bool = False,
    normalize: bool = False,
    ci_prob: float = 0.95,
    draws: int = 600,
    tune: int = 300,
    chains: int = 2,
    target_accept: float = 0.9,
    nuts_sampler: str | None = None,
    fixed_inputs: bool = False,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """A simulation study: draw a truth, simulate data from it, refit, and score each estimator.

    The model is compiled once, and is left as it was. The refits run on all cores, or on the Dask
    cluster if a client is active. Ctrl-C returns the replications that have finished.

    Parameters
    ----------
    model : pm.Model or bambi.Model, or dict of them
        The model to fit. Every observed variable is simulated, so only the shapes of its data
        matter. The keys of a dict, such as sample sizes, become the dim ``design``.
    var_name : str, optional
        The variable to estimate. An observed variable stands for its probabilities, as in
        `mb.predict`. By default it is the model's only probability vector, or else those.
    truth : trace or dict, optional
        By default each replication draws its truth from the prior, which gives the Bayes risk.
        With a trace, it takes a posterior draw. A dict of values by name fixes those variables,
        which gives the pointwise risk. Parameters that are not given come from their priors.
    at : dict or DataFrame, optional
        Score the predictions at these data, given as ``data`` is to `mb.predict`. A key that names
        a dim gives its labels, as ``coords`` does there. The model is still fitted to its own rows.
    replications : int
        How many data sets to simulate, for each design.
    estimators : str, dict or list, optional
        By default those of `compare`, and ``"map"`` if the model has gradients. A mapping of name
        to function adds your own. Each takes a dict of the simulated variables and the model's
        other ``pm.Data``, and returns shares. A list, of names and such mappings, picks exactly
        what is compared.
    loss : {"1-B^2", "1-B", "squared", "KL"}, or a list of them
        As in `mb.loss`. A list gives the result a dim ``loss``, from the same refits.
    data_from : pm.Model, or dict of them, optional
        Take the truths and the data from this model, to see what fitting the wrong one costs.
    dim : str, optional
        The category dim. By default, the one along which the truths sum to one.
    draws : int
        The draws in each chain of a refit.
    tune : int
        The tuning steps in each chain.
    chains : int
        The chains of each refit.
    target_accept : float
        For NUTS; raise it if there are divergences.
    nuts_sampler : {"nutpie", "pymc"}, optional
        By default nutpie, which is far faster, if it is installed and the model has gradients.
    fixed_inputs : bool
        Go on though an input of the model repeats its observed values, and keep that input fixed.
    cores : int, optional
        How many refits run at once, without Dask. By default, one for each core.

    Returns
    -------
    xarray.Dataset
        Along ``estimator``, for each vector: ``risk``, the mean loss against the truth; ``regret``,
        its paired excess over the Bayes estimate's; and ``relative_regret``. The same names after
        ``stated_`` are what the posteriors expected, and after ``overall_`` are averages over the
        vectors. ``bias`` and ``coverage`` are for each entry. Each has an ``_mcse``.

        ``failures``, ``diverged`` and ``unconverged`` count replications, and ``attrs["verdict"]``
        puts it all in words. Along ``replication`` are ``replication_loss``, ``truth``,
        ``estimate`` and each refit's diagnostics.

    Raises
    ------
    InputError
        If the model cannot draw its own data, or the truth does not suit it.

    Warns
    -----
    ReliabilityWarning
        If replications failed, over a tenth of the refits diverged or did not converge, the
        labels of a mixture switched, or the error bars cannot be trusted.

    See Also
    --------
    mcbhatta.summary : The overall scores as a table.
    mcbhatta.plots.simulation : The same as a picture.
    mcbhatta.join_studies : Pools studies, or sets them side by side.
    mcbhatta.compare : The same question, asked of one posterior.

    Examples
    --------
    >>> import pymc as pm, mcbhatta as mb
    >>> with pm.Model() as coin:
    ...     heads = pm.Binomial("heads", 10, pm.Beta("p", 1, 1), observed=3)
    >>> mle = {"mle": lambda data: data["heads"] / 10}
    >>> study = mb.simulate(coin, "p", estimators=mle, random_seed=1)  # doctest: +SKIP
    """
    losses = _loss_names(loss)
    # A loss has the same Bayes estimator for coins as for vectors.
    has_coins = False
    bayes_estimators = [find_score(name, has_coins).bayes for name in losses]
    chosen = listed_estimators(estimators, BUILT_IN_ESTIMATORS)
    user_estimators = _user_estimators(chosen)
    sampling = Sampling(
        # The stated losses are corrected by comparing two halves of the draws.
        draws=whole_number(draws, "draws", 2 * MIN_DRAWS),
        tune=whole_number(tune, "tune"),
        chains=whole_number(chains, "chains"),
        target_accept=number_between(target_accept, "target_accept", 0, 1),
    )
    number_between(ci_prob, "ci_prob", 0, 1)
    whole_number(replications, "replications", 2)
    cores = thread_count() if cores is None else whole_number(cores, "cores")
    if nuts_sampler is not None:
        choice(nuts_sampler, "nuts_sampler", ("nutpie", "pymc"))

    prepare = partial(
        prepare_design,
        var_name=var_name,
        truth=truth,
        at=at,
        user_estimators=user_estimators,
        reading={"dim": dim, "binary": binary, "normalize": normalize},
        fixed_inputs=fixed_inputs,
        nuts_sampler=nuts_sampler,
    )
    designs = _prepare_designs(model, data_from, prepare)
    if MAP in chosen and not all(design.has_mode for design in designs.values()):
        _drop_map(chosen, estimators)
    _check_result_fits(designs, replications, len(chosen))
    protocol = Protocol(
        sampling=sampling,
        # Regrets need the Bayes estimates, even where those are not to be shown.
        from_draws=tuple(name for name in ESTIMATORS if name in (*chosen, *bayes_estimators)),
        with_map=MAP in chosen,
        losses=losses,
        ci_prob=ci_prob,
    )

    rng, seed_attrs = seeded_generator(random_seed)
    seeds = rng.integers(SEED_LIMIT, size=replications).tolist()
    with bars_shown(progressbar):
        completed = _run_replications(designs, seeds, protocol, user_estimators, cores)

    tables = {}
    for label, design in designs.items():
        tables[label] = tabulate(design, protocol, user_estimators, completed[label])
        tables[label] = tables[label].sel(estimator=list(chosen))
    study = _join_designs(tables)
    if not isinstance(loss, list | tuple):
        study = study.isel(loss=0)
    first_design = next(iter(designs.values()))
    study.attrs |= _study_attrs(first_design, protocol) | seed_attrs
    return finish_study(study, _notes(first_design, completed, replications))
