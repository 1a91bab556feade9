"""Bhattacharyya-optimal point estimates from posterior draws, with Monte Carlo error bars.

The names in ``__all__`` are the public API, with those in the ``__all__`` of each subpackage
listed there. Everything else is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mcbhatta._errors import InputError, ModelWarning, ReliabilityWarning
from mcbhatta._version import __version__
from mcbhatta.analysis.aggregate import aggregate
from mcbhatta.analysis.average import average
from mcbhatta.analysis.compare import compare
from mcbhatta.analysis.estimate import credible_region, estimate, estimate_collapsed, moments
from mcbhatta.analysis.loss import loss
from mcbhatta.analysis.ordination import ordination
from mcbhatta.analysis.pairwise import contrast, distance
from mcbhatta.analysis.precision import draws_needed, validate
from mcbhatta.analysis.studies import join_studies
from mcbhatta.analysis.summary import summary
from mcbhatta.core.mcse.flags import Flag

if TYPE_CHECKING:
    from mcbhatta import exact, minimax, models, plots, quantum
    from mcbhatta.fitting.evaluate import evaluate
    from mcbhatta.fitting.fit import fit
    from mcbhatta.io.counts.read import read_counts
    from mcbhatta.io.draws.load import load
    from mcbhatta.io.save import save
    from mcbhatta.ppl.gradients import add_gradients
    from mcbhatta.ppl.prediction.predict import predict
    from mcbhatta.ppl.sensitivity import sensitivity
    from mcbhatta.relabelling.relabel import relabel
    from mcbhatta.simulation.simulate import simulate

__all__ = [
    "Flag",
    "InputError",
    "ModelWarning",
    "ReliabilityWarning",
    "__version__",
    "add_gradients",
    "aggregate",
    "average",
    "compare",
    "contrast",
    "credible_region",
    "distance",
    "draws_needed",
    "estimate",
    "estimate_collapsed",
    "evaluate",
    "exact",
    "fit",
    "join_studies",
    "load",
    "loss",
    "minimax",
    "models",
    "moments",
    "ordination",
    "plots",
    "predict",
    "quantum",
    "read_counts",
    "relabel",
    "save",
    "sensitivity",
    "simulate",
    "summary",
    "validate",
]

# PyMC and Matplotlib take seconds to import, so whatever is not needed yet loads on first use.
# This gives the module of each such function.
_LAZY_FUNCTIONS = {
    "add_gradients": "ppl.gradients",
    "evaluate": "fitting.evaluate",
    "fit": "fitting.fit",
    "load": "io.draws.load",
    "predict": "ppl.prediction.predict",
    "read_counts": "io.counts.read",
    "relabel": "relabelling.relabel",
    "save": "io.save",
    "sensitivity": "ppl.sensitivity",
    "simulate": "simulation.simulate",
}


def __getattr__(name: str) -> Any:
    """Return a public function or subpackage that is imported only when it is first used."""
    if name in _LAZY_FUNCTIONS:
        module = importlib.import_module(f"mcbhatta.{_LAZY_FUNCTIONS[name]}")
        return getattr(module, name)
    if name in __all__:
        return importlib.import_module(f"mcbhatta.{name}")
    raise AttributeError(f"module 'mcbhatta' has no attribute {name!r}")


def __dir__() -> list[str]:
    """Return the public names, including those that are not imported yet."""
    return list(__all__)
