"""Fits by NUTS, with nutpie or PyMC's own sampler. This module imports PyMC, so import it lazily.

The *options* are the keywords that the user gave for ``pm.sample``, and the *settings* are those
with our defaults filled in. A fit takes the first of three ways that heeds all the options:

1. nutpie itself, on a model that is compiled once for all tables of one shape;
2. ``pm.sample`` with nutpie;
3. ``pm.sample`` with PyMC's own sampler, or the one that the user named.

A *collapsed* model has p integrated out. It holds ``alpha`` in its place: given a draw, p is
Dirichlet(``alpha``).
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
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
from mcbhatta.fitting.sampling import DEFAULT_CHAINS, DEFAULT_DRAWS, Sampler
from mcbhatta.ppl import nutpie_sampling, pymc_internals

# The keywords of pm.sample that every sampler heeds. Any other asks for PyMC's own.
_FOR_ANY_SAMPLER = {
    *("draws", "tune", "chains", "cores", "progressbar", "quiet", "target_accept", "var_names"),
    *("compute_convergence_checks", "return_inferencedata", "nuts_sampler", "nuts_sampler_kwargs"),
    *("backend", "blas_cores", "progressbar_theme"),
}

# The warm-up that PyMC's own sampler has by default. We give it to every sampler.
_DEFAULT_TUNE = 1000

# At its peak a fit holds about this many arrays as large as the draws of p. A collapsed model
# needs twice as many, since it has alpha too.
_COPIES_OF_P = 2
_COPIES_IF_COLLAPSED = 4


def _has_own_tuning(options: dict[str, Any]) -> bool:
    """Return whether the user chose a step method, or set target_accept inside a dict."""
    if "step" in options:
        return True
    return any(
        "target_accept" in (options.get(name) or {}) for name in ("nuts", "nuts_sampler_kwargs")
    )


def _ignored_by_pymc_5(settings: dict[str, Any], sampler_name: str) -> set[str]:
    """Return the settings that PyMC 5 would drop without a word, with this sampler."""
    if sampler_name == "pymc":
        return {"nuts_sampler_kwargs"} if settings.get("nuts_sampler_kwargs") else set()
    heeded = _FOR_ANY_SAMPLER | {"nuts"}
    if sampler_name != "nutpie":
        heeded |= {"initvals", "idata_kwargs"}
    ignored_within_nuts = set(settings.get("nuts") or {}) - {"target_accept"}
    return (set(settings) - heeded) | ignored_within_nuts


def _for_pymc_5(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the settings in a form that PyMC 5 heeds. Raise if it would ignore any."""
    sampler_name = settings.get("nuts_sampler", "pymc")
    ignored = _ignored_by_pymc_5(settings, sampler_name)
    if ignored:
        raise InputError(
            f"With the sampler {sampler_name!r}, PyMC 5 would ignore {listing(sorted(ignored))}. "
            "Leave that out, or choose another with nuts_sampler=."
        )
    if sampler_name == "nutpie" and settings.get("cores"):
        # PyMC 5 does not hand its own `cores` on to nutpie.
        for_nutpie = {"cores": settings["cores"], **settings.get("nuts_sampler_kwargs", {})}
        return settings | {"nuts_sampler_kwargs": for_nutpie}
    return settings


def _sampler_settings(target_accept: float, options: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords for ``pm.sample``: the user's options, and our defaults for the rest."""
    if not options.get("return_inferencedata", True):
        raise InputError("fit needs a labelled trace. Leave out return_inferencedata=False.")
    defaults: dict[str, Any] = {
        "draws": DEFAULT_DRAWS,
        "tune": _DEFAULT_TUNE,
        "chains": DEFAULT_CHAINS,
        # The result carries its own diagnostics.
        "compute_convergence_checks": False,
    }
    if not _has_own_tuning(options):
        defaults["target_accept"] = target_accept
    if set(options) <= _FOR_ANY_SAMPLER and nutpie_sampling.has_nutpie():
        defaults["nuts_sampler"] = "nutpie"
    elif "nuts_sampler_kwargs" not in options:
        defaults["nuts_sampler"] = "pymc"

    settings = defaults | options
    if pymc_internals.IS_PYMC_5:
        settings = _for_pymc_5(settings)
    whole_number(settings["draws"], "draws")
    whole_number(settings["chains"], "chains")
    return settings


@contextmanager
def _stopping_on_interrupt() -> Iterator[None]:
    """Raise KeyboardInterrupt at the end if Ctrl-C was pressed inside, even if it was caught.

    PyMC takes Ctrl-C to mean "enough draws", and returns. A fit must stop instead.
    """
    previous_handler = signal.getsignal(signal.SIGINT)
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or not callable(previous_handler):
        yield
        return

    was_pressed = False

    def handler(*arguments: Any) -> None:
        nonlocal was_pressed
        was_pressed = True
        previous_handler(*arguments)

    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous_handler)
        if was_pressed:
            raise KeyboardInterrupt from None


class NutsSampler(Sampler):
    """NUTS on one of `mb.models`.

    `build` makes the PyMC model afresh each time it is called. `cells` is the size of the table,
    and `binary` says whether p holds coins. `target_accept` holds unless the options set another.
    """

    memory_remedy = (
        "Use method='direct' (--method direct) if the model has it, and none of pm.sample's own "
        "options; or ask for fewer draws."
    )

    def __init__(
        self,
        build: Callable[[], pm.Model],
        options: dict[str, Any],
        *,
        cells: int,
        target_accept: float,
        binary: bool,
    ) -> None:
        self.build = build
        self.cells = cells
        self.binary = binary
        self.model = build()
        self.is_collapsed = "p" not in self.model.named_vars
        self.settings = _sampler_settings(target_accept, options)
        self.chains = self.settings["chains"]
        self.draws = self.settings["draws"]

        self.uses_nutpie = self.settings.get("nuts_sampler") == "nutpie"
        # A function of the draws and a seed, if nutpie can be called without pm.sample.
        self.sample_compiled: Callable[[int, int], Any] | None = None
        if (
            self.uses_nutpie
            and nutpie_sampling.has_nutpie()
            and nutpie_sampling.are_plain_options(options)
        ):
            self.sample_compiled = nutpie_sampling.make_sampler(build, self.model, self.settings)

    def bytes_needed(self, draws: int) -> float:
        copies = _COPIES_IF_COLLAPSED if self.is_collapsed else _COPIES_OF_P
        values = self.chains * draws * self.cells
        return float(copies * np.dtype(np.float64).itemsize) * values

    def sample(self, draws: int, rng: np.random.Generator) -> Any:
        with _stopping_on_interrupt():
            seed = int(rng.integers(2**30))
            if self.sample_compiled is not None:
                return self.sample_compiled(draws, seed)
            if not self.uses_nutpie:
                return self._pymc_sample(self.model, draws, seed)
            # nutpie refuses some kinds of label, so it gets a model with numbers for labels. That
            # is built outside any model that the user has open, which might hold the same names.
            with pm.Model(model=None):
                numbered_model = nutpie_sampling.strip_labels(self.build())
            trace = self._pymc_sample(numbered_model, draws, seed)
            return like_trace(trace, nutpie_sampling.labelled_groups(trace, self.model))

    def _pymc_sample(self, model: pm.Model, draws: int, seed: int) -> Any:
        """Return the trace that ``pm.sample`` gives with our settings."""
        settings = self.settings | {"draws": draws}
        for name, value in self.settings.items():
            # PyMC writes into these dicts, which are the user's, and serve the next run too.
            if isinstance(value, dict):
                settings[name] = dict(value)
        return pm.sample(random_seed=seed, **settings, model=model)

    def estimate(self, trace: Any, loss: str) -> LabelledEstimate:
        if not self.is_collapsed:
            return estimate_draws(read_draws(trace, "p", binary=self.binary), loss)
        category_dim = pymc_internals.dims_by_name(self.model)["alpha"][-1]
        draws = read_concentration(trace, "alpha", dim=category_dim)
        return estimate_draws(draws, loss, name="p")

    def mean(self, trace: Any) -> np.ndarray:
        if not self.is_collapsed:
            return trace.posterior["p"].values.mean((0, 1))
        alpha = trace.posterior["alpha"].values
        return (alpha / alpha.sum(-1, keepdims=True)).mean((0, 1))

    def finish(self, trace: Any, rng: np.random.Generator) -> Any:
        """Return the trace with draws of p, even if the model is collapsed, categories last."""
        groups = groups_of(trace) or {}
        posterior = groups["posterior"]
        if self.is_collapsed:
            alpha = posterior["alpha"]
            # In logs, so that a tiny α cannot underflow.
            p = dirichlet_draws_in_logs(alpha.values, rng)
            posterior = posterior.assign(p=alpha.copy(data=p))
        if "p" in posterior:
            posterior = categories_last(posterior, posterior["p"].dims[-1])
        return like_trace(trace, groups | {"posterior": posterior})
