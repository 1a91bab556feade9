"""Keeping the summaries of the data, such as a covariate's mean, as they were in the fit.

A model may scale a covariate inside its graph, as ``(x - x.mean()) / x.std()``. Its slope then
belongs to the fitted rows' mean and deviation. Taking those again from a grid would silently give
every row of the grid another meaning.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
import pymc as pm

from mcbhatta.ppl.prediction.graphs import Copier, sources_of
from mcbhatta.ppl.pytensor_internals import is_shape, is_shared, reduces_first_axis, upstream

KEPT_SUMMARIES = (
    "The model computes a summary over the rows of its data, such as a covariate's mean. The "
    "parameters were fitted with that, so it was kept at its fitted value, whereas pm.set_data "
    "would take it from the new rows. To avoid this warning, put the fitted number in the model."
)


def fitted_summaries(model: pm.Model, variable: Any, changed: Collection[Any]) -> dict[Any, Any]:
    """Return the fitted value of each summary of the `changed` data that `variable` depends on.

    Only those that the likelihood uses count. Any other is part of the question, as the total of
    the weights is in a weighted average of predictions.
    """
    # The walks go on through the free variables, and so take in their priors.
    in_likelihood = set(upstream(model.observed_RVs))

    def is_of_data_alone(candidate: Any) -> bool:
        return all(map(is_shared, sources_of(model, [candidate])))

    reductions = set()
    for candidate in filter(reduces_first_axis, upstream([variable])):
        uses_changed_data = any(source in changed for source in sources_of(model, [candidate]))
        if candidate in in_likelihood and uses_changed_data and is_of_data_alone(candidate):
            reductions.add(candidate)
    if not reductions:
        return {}

    def is_summary(candidate: Any) -> bool:
        """Return whether the changed data reach a variable only by reductions and by shapes."""
        if candidate not in in_likelihood or reductions.isdisjoint(upstream([candidate])):
            return False
        direct_sources = sources_of(model, [candidate], lambda v: v in reductions or is_shape(v))
        return is_of_data_alone(candidate) and not any(each in changed for each in direct_sources)

    summaries = list(filter(is_summary, upstream([variable], stop=is_summary)))
    values = Copier(model).graph(summaries).at({})
    return {summary: np.asarray(value) for summary, value in zip(summaries, values, strict=True)}
