"""The likelihoods of the count models, in two forms.

A builder normally makes observed variables, as users expect. Inside `lean()` it makes a *lean*
model, which has only the terms that the sampler needs, on counts that can be swapped after
compiling. One compilation then serves every table of the same shape.

Each ``observe_`` function adds its likelihood to the PyMC model that is open.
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
    """What a lean model leaves to whoever samples it."""

    shared: dict[str, np.ndarray] = field(default_factory=dict)
    """The counts, by the name of the model's shared variable that holds them."""
    constant: float = 0.0
    """What the model's log density lacks: the logarithms of the multinomial coefficients."""


# It is None outside `lean()`.
_lean_data: ContextVar[LeanData | None] = ContextVar("lean_data", default=None)


@contextmanager
def lean() -> Iterator[LeanData]:
    """Make the model that is built inside lean, and yield the record that its builder fills in."""
    data = LeanData()
    token = _lean_data.set(data)
    try:
        yield data
    finally:
        _lean_data.reset(token)


def _swappable_counts(values: np.ndarray, category_axis: int = -1) -> Any:
    """Return the counts as a lean model's shared variable, or None outside `lean()`.

    A model has just one, since each further use of a shared variable costs nutpie a second to
    compile.
    """
    data = _lean_data.get()
    if data is None:
        return None
    # The transforms already keep every parameter in range.
    pm.modelcontext(None).check_bounds = False
    counts = np.array(values, float, order="C")
    totals = counts.sum(category_axis)
    data.shared["counts"] = counts
    data.constant = float(gammaln(totals + 1).sum() - gammaln(counts + 1).sum())
    return pytensor.shared(counts, "counts", shape=values.shape)


def _multinomial_log_likelihood(counts: Any, shares: Any) -> Any:
    """Return Σ count · log(share). A cell without counts adds nothing, even if its share is 0."""
    safe_shares = pt.switch(counts > 0, shares, 1)
    return (counts * pt.log(safe_shares)).sum()


def observe_multinomial(shares: Any, values: np.ndarray, dims: Any) -> None:
    """Add the likelihood `values` ~ Multinomial(`shares`). Both are ``(..., category)``."""
    counts = _swappable_counts(values)
    if counts is None:
        pm.Multinomial("observed", values.sum(-1), shares, observed=values, dims=dims)
    else:
        pm.Potential("likelihood", _multinomial_log_likelihood(counts, shares))


def observe_dirichlet_multinomial(concentration: Any, values: np.ndarray, dims: Any) -> Any:
    """Add the likelihood of `values` with p ~ Dirichlet(`concentration`) integrated out.

    Return ``alpha``, the concentration of p given the counts, as ``(..., category)``. In a lean
    model it lacks the counts, which are added to its draws.
    """
    counts = _swappable_counts(values)
    if counts is None:
        pm.DirichletMultinomial(
            "observed", values.sum(-1), concentration, observed=values, dims=dims
        )
        return concentration + values
    kappa = concentration.sum(-1)
    cell_terms = pt.gammaln(concentration + counts) - pt.gammaln(concentration)
    group_terms = pt.gammaln(kappa + counts.sum(-1)) - pt.gammaln(kappa)
    pm.Potential("likelihood", cell_terms.sum() - group_terms.sum())
    return pt.broadcast_to(concentration, values.shape)


def observe_binomial(chance: Any, successes: np.ndarray, trials: np.ndarray, dims: Any) -> None:
    """Add the likelihood `successes` ~ Binomial(`trials`, `chance`). All have the same shape."""
    failures = trials - successes
    counts = _swappable_counts(np.stack([successes, failures]), category_axis=0)
    if counts is None:
        pm.Binomial("observed", trials, chance, observed=successes, dims=dims)
    else:
        shares = pt.stack([chance, 1 - chance])
        pm.Potential("likelihood", _multinomial_log_likelihood(counts, shares))
