"""The likelihoods of the count models, in two forms.

A builder normally makes observed variables, as users expect. Inside `lean()` it makes only the
terms that the sampler needs, on counts that can be swapped after compiling.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

_swappable: ContextVar[dict[str, np.ndarray] | None] = ContextVar("swappable", default=None)


@contextmanager
def lean() -> Iterator[dict[str, np.ndarray]]:
    """Yields the data of the model that is built inside, by the names of its shared variables."""
    data: dict[str, np.ndarray] = {}
    token = _swappable.set(data)
    try:
        yield data
    finally:
        _swappable.reset(token)


def _shared(name: str, values: np.ndarray) -> Any:
    data = _swappable.get()
    if data is None:
        return None
    # The transforms already keep every parameter in range.
    pm.modelcontext(None).check_bounds = False
    data[name] = np.array(values, float, order="C")
    return pytensor.shared(data[name], name, shape=data[name].shape)


def _weighted_logs(counts: Any, shares: Any) -> Any:
    return (counts * pt.log(pt.switch(counts > 0, shares, 1))).sum()


def multinomial(shares: Any, values: np.ndarray, dims: Any) -> None:
    if (counts := _shared("counts", values)) is None:
        pm.Multinomial("observed", values.sum(-1), shares, observed=values, dims=dims)
    else:
        pm.Potential("likelihood", _weighted_logs(counts, shares))


def dirichlet_multinomial(concentration: Any, values: np.ndarray, dims: Any) -> Any:
    """Returns the posterior concentration."""
    if (counts := _shared("counts", values)) is None:
        pm.DirichletMultinomial(
            "observed", values.sum(-1), concentration, observed=values, dims=dims
        )
        return concentration + values
    posterior, total = concentration + counts, concentration.sum(-1)
    cells = pt.gammaln(posterior) - pt.gammaln(concentration)
    rows = pt.gammaln(total + _shared("totals", values.sum(-1))) - pt.gammaln(total)
    pm.Potential("likelihood", cells.sum() - rows.sum())
    return posterior


def binomial(chance: Any, successes: np.ndarray, trials: np.ndarray, dims: Any) -> None:
    if (hits := _shared("successes", successes)) is None:
        pm.Binomial("observed", trials, chance, observed=successes, dims=dims)
    else:
        misses = _shared("failures", trials - successes)
        pm.Potential(
            "likelihood", _weighted_logs(hits, chance) + _weighted_logs(misses, 1 - chance)
        )
