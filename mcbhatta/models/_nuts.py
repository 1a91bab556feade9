"""Sampling with PyMC."""

import importlib.util
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
from scipy.special import softmax

from mcbhatta._checks import whole_number
from mcbhatta._errors import InputError
from mcbhatta.adapter.draws import read_concentration, read_draws
from mcbhatta.analysis.estimate import Labelled, collapsed_fields, estimate_draws, label_estimate
from mcbhatta.models._run import Sampler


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
    if not {"step", "nuts"} & set(options):
        defaults["target_accept"] = target_accept
    pymc_only = {"step", "nuts", "init", "initvals", "callback", "trace", "idata_kwargs"}
    if importlib.util.find_spec("nutpie") and not pymc_only & set(options):
        defaults["nuts_sampler"] = "nutpie"
    merged = defaults | options
    for key in "draws", "chains":
        whole_number(merged[key], key)
    return merged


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


def _add_probabilities(trace: Any, rng: np.random.Generator) -> None:
    """One draw of p from each conditional Dirichlet, in logs so that a tiny α cannot underflow."""
    alpha = trace.posterior["alpha"]
    logs = np.log(rng.gamma(alpha.values + 1)) - rng.exponential(size=alpha.shape) / alpha.values
    trace.posterior["p"] = alpha.copy(data=softmax(logs, axis=-1))


def nuts_sampler(
    model: pm.Model, cells: int, target_accept: float, binary: bool, options: dict[str, Any]
) -> Sampler:
    """`options` go to ``pm.sample``."""
    settings, collapsed = _sampler_options(target_accept, options), "p" not in model.named_vars

    def sample(draws: int, rng: np.random.Generator) -> Any:
        with _interruptible():
            seed = int(rng.integers(2**30))
            return pm.sample(model=model, random_seed=seed, **(settings | {"draws": draws}))

    def estimate(trace: Any, loss: str) -> Labelled:
        if not collapsed:
            return estimate_draws(read_draws(trace, "p", binary=binary), loss)
        draws = read_concentration(trace, "alpha", dim=model.named_vars_to_dims["alpha"][-1])
        return label_estimate(collapsed_fields(draws, loss), draws, loss, name="p")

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
        _add_probabilities if collapsed else lambda trace, rng: None,
    )
