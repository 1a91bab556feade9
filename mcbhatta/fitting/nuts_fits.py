"""Sampling with PyMC."""

import inspect
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from mcbhatta._checks import whole_number
from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.labels import categories_last
from mcbhatta.adapter.read.reading import read_concentration, read_draws
from mcbhatta.adapter.read.trace import groups_of, like_trace
from mcbhatta.analysis.estimate import LabelledEstimate, estimate_draws
from mcbhatta.core.dirichlet import dirichlet_draws_in_logs
from mcbhatta.fitting.run import Sampler
from mcbhatta.ppl import nutpie_sampling

# The keywords of pm.sample that every sampler heeds. Any other asks for PyMC's own.
_FOR_ANY_SAMPLER = {
    *("draws", "tune", "chains", "cores", "progressbar", "quiet", "target_accept", "var_names"),
    *("compute_convergence_checks", "return_inferencedata", "nuts_sampler", "nuts_sampler_kwargs"),
    *("backend", "blas_cores", "progressbar_theme"),
}
_PYMC_5 = pm.__version__.startswith("5.")


def _keywords(*functions: Any) -> set[str]:
    return {name for function in functions for name in inspect.signature(function).parameters}


def sampler_keywords() -> set[str]:
    steps = {step.name for step in pm.step_methods.STEP_METHODS}
    tuning = _keywords(pm.NUTS.__init__, pm.NUTS.__mro__[1].__init__)
    every = _keywords(pm.sample) | tuning | steps | {"target_accept", "start"}
    return every - {"self", "kwargs", "step_kwargs", "model", "vars"}


def _sampler_options(target_accept: float, options: dict[str, Any]) -> dict[str, Any]:
    if not options.get("return_inferencedata", True):
        raise InputError("fit needs a labelled trace. Leave out return_inferencedata=False.")
    # The result carries its own diagnostics.
    defaults: dict[str, Any] = {
        "draws": 1000,
        "tune": 1000,
        "chains": 4,
        "compute_convergence_checks": False,
    }
    tuning = [options.get(key) or {} for key in ("nuts", "nuts_sampler_kwargs")]
    if "step" not in options and not any("target_accept" in given for given in tuning):
        defaults["target_accept"] = target_accept
    particular = set(options) - _FOR_ANY_SAMPLER
    if not particular and nutpie_sampling.has_nutpie():
        defaults["nuts_sampler"] = "nutpie"
    elif "nuts_sampler_kwargs" not in options:
        defaults["nuts_sampler"] = "pymc"
    merged = defaults | options
    if _PYMC_5:
        _refuse_ignored(merged, particular)
    for key in "draws", "chains":
        whole_number(merged[key], key)
    return merged


def _refuse_ignored(options: dict[str, Any], particular: set[str]) -> None:
    """PyMC 5 drops, without a word, what the chosen sampler does not take."""
    sampler = options.get("nuts_sampler", "pymc")
    ignored = {"nuts_sampler_kwargs"} if options.get("nuts_sampler_kwargs") else set()
    if sampler != "pymc":
        heeded = {"nuts"} | (set() if sampler == "nutpie" else {"initvals", "idata_kwargs"})
        ignored = (particular - heeded) | (set(options.get("nuts") or {}) - {"target_accept"})
    if ignored:
        raise InputError(
            f"With the sampler {sampler!r}, PyMC 5 would ignore {listing(sorted(ignored))}. Leave "
            "that out, or choose another with nuts_sampler=."
        )
    if sampler == "nutpie" and options.get("cores"):
        options["nuts_sampler_kwargs"] = {
            "cores": options["cores"],
            **options.get("nuts_sampler_kwargs", {}),
        }


@contextmanager
def _interruptible() -> Iterator[None]:
    """PyMC takes Ctrl-C to mean "enough draws", and returns. A fit must stop instead."""
    previous, pressed = signal.getsignal(signal.SIGINT), []
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return

    def handler(*arguments: Any) -> None:
        pressed.append(True)
        previous(*arguments)

    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if pressed:
            raise KeyboardInterrupt from None


def nuts_sampler(
    build: Callable[[], pm.Model],
    cells: int,
    target_accept: float,
    binary: bool,
    options: dict[str, Any],
) -> Sampler:
    """`options` go to ``pm.sample``."""
    model = build()
    settings, collapsed = _sampler_options(target_accept, options), "p" not in model.named_vars
    kept, by_nutpie = None, settings.get("nuts_sampler") == "nutpie"
    if by_nutpie and nutpie_sampling.has_nutpie() and nutpie_sampling.are_plain_options(options):
        kept = nutpie_sampling.make_sampler(build, model, settings)

    def sample(draws: int, rng: np.random.Generator) -> Any:
        with _interruptible():
            seed = int(rng.integers(2**30))
            if kept:
                return kept(draws, seed)
            # PyMC writes into these dicts, which are the user's, and serve the next run too.
            copies = {key: dict(item) for key, item in settings.items() if isinstance(item, dict)}
            sample_from = partial(
                pm.sample, random_seed=seed, **settings | copies | {"draws": draws}
            )
            if not by_nutpie:
                return sample_from(model=model)
            with pm.Model(model=None):
                plain = nutpie_sampling.strip_labels(build())
            trace = sample_from(model=plain)
            return like_trace(trace, nutpie_sampling.labelled_groups(trace, model))

    def finish(trace: Any, rng: np.random.Generator) -> Any:
        groups = groups_of(trace) or {}
        posterior = groups["posterior"]
        if collapsed:
            # In logs, so that a tiny α cannot underflow.
            alpha = posterior["alpha"]
            posterior = posterior.assign(
                p=alpha.copy(data=dirichlet_draws_in_logs(alpha.values, rng))
            )
        if "p" in posterior:
            posterior = categories_last(posterior, posterior["p"].dims[-1])
        return like_trace(trace, groups | {"posterior": posterior})

    def estimate(trace: Any, loss: str) -> LabelledEstimate:
        if not collapsed:
            return estimate_draws(read_draws(trace, "p", binary=binary), loss)
        draws = read_concentration(trace, "alpha", dim=model.named_vars_to_dims["alpha"][-1])
        return estimate_draws(draws, loss, name="p")

    def mean(trace: Any) -> np.ndarray:
        values = trace.posterior["alpha" if collapsed else "p"].values
        return (values / values.sum(-1, keepdims=True) if collapsed else values).mean((0, 1))

    return Sampler(
        settings["chains"],
        settings["draws"],
        lambda draws: 8.0 * (4 if collapsed else 2) * settings["chains"] * draws * cells,
        "Use method='direct' (--method direct) if the model has it, and none of pm.sample's own "
        "options; or ask for fewer draws.",
        sample,
        estimate,
        mean,
        finish,
    )
