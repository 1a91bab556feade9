"""The likelihoods of the count models, in two forms.

A builder normally makes observed variables, as users expect. Inside `lean()` it makes only the
terms that the sampler needs, on counts that can be swapped after compiling.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy.special import gammaln


@dataclass
class LeanData:
    shared: dict[str, np.ndarray] = field(default_factory=dict)
    """By the names of the model's shared variables."""
    constant: float = 0.0
    """What its log density lacks: the multinomial coefficients."""


_swappable: ContextVar[LeanData | None] = ContextVar("swappable", default=None)


@contextmanager
def lean() -> Iterator[LeanData]:
    """Yields the data of the model that is built inside."""
    data = LeanData()
    token = _swappable.set(data)
    try:
        yield data
    finally:
        _swappable.reset(token)


def _shared(values: np.ndarray, category_axis: int = -1) -> Any:
    """One for a model: each further use of a shared variable costs nutpie a second to compile."""
    data = _swappable.get()
    if data is None:
        return None
    # The transforms already keep every parameter in range.
    pm.modelcontext(None).check_bounds = False
    counts = data.shared["counts"] = np.array(values, float, order="C")
    data.constant = float(gammaln(counts.sum(category_axis) + 1).sum() - gammaln(counts + 1).sum())
    return pytensor.shared(counts, "counts", shape=values.shape)


def _weighted_logs(counts: Any, shares: Any) -> Any:
    return (counts * pt.log(pt.switch(counts > 0, shares, 1))).sum()


def multinomial(shares: Any, values: np.ndarray, dims: Any) -> None:
    if (counts := _shared(values)) is None:
        pm.Multinomial("observed", values.sum(-1), shares, observed=values, dims=dims)
    else:
        pm.Potential("likelihood", _weighted_logs(counts, shares))


def dirichlet_multinomial(concentration: Any, values: np.ndarray, dims: Any) -> Any:
    """Returns ``alpha``. In a lean model it lacks the counts, which are added to its draws."""
    if (counts := _shared(values)) is None:
        pm.DirichletMultinomial(
            "observed", values.sum(-1), concentration, observed=values, dims=dims
        )
        return concentration + values
    total = concentration.sum(-1)
    cells = pt.gammaln(concentration + counts) - pt.gammaln(concentration)
    rows = pt.gammaln(total + counts.sum(-1)) - pt.gammaln(total)
    pm.Potential("likelihood", cells.sum() - rows.sum())
    return pt.broadcast_to(concentration, values.shape)


def binomial(chance: Any, successes: np.ndarray, trials: np.ndarray, dims: Any) -> None:
    if (counts := _shared(np.stack([successes, trials - successes]), 0)) is None:
        pm.Binomial("observed", trials, chance, observed=successes, dims=dims)
    else:
        pm.Potential("likelihood", _weighted_logs(counts, pt.stack([chance, 1 - chance])))
