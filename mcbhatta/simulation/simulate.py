"""`simulate`: which estimator is best, when the truth is known?"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import closing
from typing import Any

import xarray as xr

from mcbhatta._checks import check_memory, choice, number_between, whole_number
from mcbhatta._errors import InputError, listing
from mcbhatta._fitted import seeded_generator
from mcbhatta._progress import bars_shown, progress, waiting
from mcbhatta._public import public
from mcbhatta.analysis.compare import listed_estimators
from mcbhatta.analysis.studies import finish_study, join_designs
from mcbhatta.core.execution.threads import thread_count
from mcbhatta.core.losses import SQUARED
from mcbhatta.core.mcse.series import MIN_DRAWS
from mcbhatta.core.regret import ESTIMATORS
from mcbhatta.core.scores import find_score
from mcbhatta.simulation.design import Design, Function, prepare
from mcbhatta.simulation.refit import Sampling
from mcbhatta.simulation.replications import (
    MAP,
    Fitted,
    Protocol,
    Simulated,
    fitted,
    layout_of,
    replications_of,
    simulated,
)
from mcbhatta.simulation.workers import cluster, workers

Done = list[dict[int, tuple[Simulated, Fitted]]]
"""For each design, by the number of the replication."""
# Scoring holds a few copies of the result at once.
_COPIES = 8


def _functions(chosen: Mapping[str, Any]) -> dict[str, Function]:
    functions = {name: item for name, item in chosen.items() if name not in (*ESTIMATORS, MAP)}
    if not all(map(callable, functions.values())):
        raise InputError(
            "Each estimator of your own is a function that takes the simulated data, as a dict by "
            "name, and returns shares: {'mle': lambda data: data['counts'] / data['counts'].sum()}."
        )
    return functions


def _pairs(model: Any, data_from: Any) -> dict[Hashable, tuple[Any, Any]]:
    """The fitted and the simulating model of each design."""
    keyed = [set(it) for it in (model, data_from) if isinstance(it, dict)]
    if keyed and (keyed[0] != keyed[-1] or not keyed[0]):
        raise InputError("Give at least one design, and the same ones in model and in data_from.")
    labels = next((list(it) for it in (model, data_from) if isinstance(it, dict)), [None])
    return {
        label: tuple(it[label] if isinstance(it, dict) else it for it in (model, data_from))
        for label in labels
    }


def _designs(
    pairs: Mapping[Hashable, tuple[Any, Any]], prepared: Callable[[Any, Any], Design]
) -> list[Design]:
    designs = []
    for label, pair in pairs.items():
        try:
            designs.append(prepared(*pair))
        except InputError as error:
            if label is None:
                raise
            raise InputError(f"In the design {label!r}: {error}") from error.__cause__
    if (
        len({(it.trials.name, it.trials.labels.dims, it.trials.labels.category) for it in designs})
        > 1
    ):
        found = [f"{it.trials.name}{list(it.trials.labels.dims)}" for it in designs]
        raise InputError(
            f"The designs estimate {listing(found)}. Give the variable the same name and dims in "
            "each model, and pass that name."
        )
    return designs


def _run(
    designs: list[Design],
    seeds: list[int],
    protocol: Protocol,
    functions: Mapping[str, Function],
    cores: int,
) -> Done:
    """After Ctrl-C, some replications are missing."""
    client, done = cluster(), list[dict[int, Any]]({} for _ in designs)
    for design in designs if client is None else ():
        with waiting("Compiling the model, once for all replications"):
            design.recipe.sampler()
            if protocol.with_map:
                design.recipe.mode()
    holds_gil = not all(design.recipe.by_nutpie for design in designs)
    with workers(client, cores, holds_gil) as pool, progress("Simulating") as report:
        shared = [(pool.share(design.recipe), layout_of(design)) for design in designs]

        def tasks() -> Iterator[tuple[Any, tuple]]:
            # The designs take turns, so that a study that is stopped has as much of each.
            for number, seed in enumerate(seeds):
                for design, common, kept in zip(designs, shared, done, strict=True):
                    start, data, given = simulated(design, seed, functions)
                    mixture_truth = start.truth if design.has_components else None
                    arguments = (*common, protocol, seed, data, given, mixture_truth)
                    yield (kept, number, start), arguments

        try:
            with closing(pool.unordered(fitted, tasks())) as results:
                for count, ((kept, number, start), end) in enumerate(results, 1):
                    kept[number] = start, end
                    report(count, len(seeds) * len(designs))
        except KeyboardInterrupt:
            if not all(done):
                raise
    return done


@public("simulate")
def simulate(
    model: Any,
    var_name: Hashable | None = None,
    *,
    truth: Any = None,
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
    truth : trace or dict, optional
        By default each replication draws its truth from the prior, which gives the Bayes risk.
        With a trace, it takes a posterior draw. A dict of values by name fixes those variables,
        which gives the pointwise risk. Parameters that are not given come from their priors.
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
    losses = tuple(dict.fromkeys(loss)) if isinstance(loss, list | tuple) and loss else (loss,)
    bayes = [find_score(name, False).bayes for name in losses]  # type: ignore[arg-type]
    chosen = listed_estimators(estimators, (*ESTIMATORS, MAP))
    functions = _functions(chosen)
    sampling = Sampling(
        whole_number(draws, "draws", 2 * MIN_DRAWS),
        whole_number(tune, "tune"),
        whole_number(chains, "chains"),
        number_between(target_accept, "target_accept", 0, 1),
    )
    number_between(ci_prob, "ci_prob", 0, 1)
    whole_number(replications, "replications", 2)
    cores = thread_count() if cores is None else whole_number(cores, "cores")
    if nuts_sampler is not None:
        choice(nuts_sampler, "nuts_sampler", ("nutpie", "pymc"))
    pairs, reading = (
        _pairs(model, data_from),
        {"dim": dim, "binary": binary, "normalize": normalize},
    )
    settings = var_name, truth, functions, reading, fixed_inputs, nuts_sampler
    designs = _designs(pairs, lambda fit, source: prepare(fit, source, *settings))
    if MAP in chosen and not all(design.has_mode for design in designs):
        if estimators is not None and not isinstance(estimators, Mapping):
            raise InputError("The MAP needs a model with gradients. Leave 'map' out of estimators.")
        del chosen[MAP]
    entries = sum(design.trials.source[0, 0].size for design in designs)
    check_memory(
        8.0 * _COPIES * replications * entries * (len(chosen) + 3),
        "This study",
        "Ask for fewer replications or estimators, or study a part of the variable.",
    )
    named = tuple(name for name in ESTIMATORS if name in (*chosen, *bayes))
    protocol = Protocol(sampling, named, MAP in chosen, losses, ci_prob)  # type: ignore[arg-type]
    rng, attrs = seeded_generator(random_seed)
    with bars_shown(progressbar):
        seeds = rng.integers(2**53, size=replications).tolist()
        done = _run(designs, seeds, protocol, functions, cores)
    parts = {
        label: replications_of(design, protocol, functions, kept).sel(estimator=list(chosen))
        for label, design, kept in zip(pairs, designs, done, strict=True)
    }
    for part in parts.values():
        if part["r_hat"].isnull().all():
            raise InputError(
                f"Every replication failed, the first {part['error'].values[0]}. Check that "
                "pm.sample works on this model, and that the truth is possible."
            )
    study = parts[None] if None in parts else join_designs(parts)
    study = study if isinstance(loss, list | tuple) else study.isel(loss=0)
    labels, fewest = designs[0].trials.attrs, min(map(len, done))
    study.attrs |= {"loss": ", ".join(protocol.losses), "ci_prob": ci_prob, **sampling._asdict()}
    study.attrs |= {key: labels[key] for key in ("var_name", "category_dim")} | attrs
    notes = [f"Check the reading: {doubt}." for doubt in designs[0].trials.provenance.doubts]
    if fewest < replications:
        notes.append(
            f"Stopped after {fewest} of {replications} replications. To add more, run the study "
            "with another random_seed, and pass both to mb.join_studies."
        )
    return finish_study(study, notes)
