"""`contrast`: how two probability vectors differ in each category. `pairwise` does the work."""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any, Unpack

import xarray as xr

from mcbhatta._checks import choice, number_between, whole_number
from mcbhatta._public import DrawOptions, public
from mcbhatta.adapter.pairs.pair_layout import Vectors
from mcbhatta.adapter.pairs.pairing import pairing_of
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.analysis.pairwise import PairQuantity, summarise_pairs
from mcbhatta.core.distances import CONTRASTS, pair_contrasts


@public("contrast")
def contrast(
    data: Any,
    var_name: Hashable | None = None,
    *,
    to: Any = None,
    between: Hashable | None = None,
    metric: str = "difference",
    ci_prob: float = 0.95,
    keep_draws: int = 0,
    to_options: Mapping[str, Any] | None = None,
    **options: Unpack[DrawOptions],
) -> xr.Dataset:
    """The posterior of the difference between two probability vectors, in each category.

    To compare classes of groups, such as patients and controls, first average each class with
    ``mb.aggregate(..., population=True)``. The intervals are not adjusted for their number: among
    200 categories that do not differ, up to 10 will exclude zero by chance.

    Parameters
    ----------
    to : str, array, Series, dict, DataFrame, DataArray, result or trace, optional
        What is subtracted, in any form that `distance` takes. The name of another variable of
        `data` is paired with it draw by draw. Without it, all pairs along `between`.
    between : str, optional
        The dim along which every vector meets every other; by default the only one. The result
        has it twice, and the vector along ``<dim>_other`` is the one that is subtracted.
    metric : {"difference", "log_ratio"}
        p − q, or the natural logarithm of p/q.
    keep_draws : int
        Also return the values in this many single, evenly spaced draws.
    to_options : dict, optional
        ``var_name`` and any of the keywords below, for a trace in `to`.

    Returns
    -------
    xarray.Dataset
        For each pair and category ``difference`` (the posterior mean, under either metric), its
        Monte Carlo error ``mcse``, the credible interval from ``lower`` to ``upper``,
        ``prob_positive``, ``ess``, ``r_hat``, ``reliable`` and ``flags``. With `keep_draws`, also
        ``draws``. If a trace has gradients, also ``gain``.

    Warns
    -----
    ReliabilityWarning
        Once, if any error bar cannot be trusted.

    See Also
    --------
    mcbhatta.aggregate : Averages the groups of each class.
    mcbhatta.plots.contrast : The result as a picture.
    mcbhatta.distance : One number for each pair.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> rng = np.random.default_rng(1)
    >>> after, before = rng.dirichlet([60, 40], (4, 500)), rng.dirichlet([4, 6], (4, 500))
    >>> trace = {"after": after, "before": before}
    >>> mb.contrast(trace, "after", to="before").difference.values.round(1)
    array([ 0.2, -0.2])
    """
    choice(metric, "metric", CONTRASTS)
    prob = number_between(ci_prob, "ci_prob", 0, 1)
    keep_draws = whole_number(keep_draws, "keep_draws", 0)

    draws = read_draws(data, var_name, **options)
    pairing = pairing_of(data, draws, to, between, options, to_options)
    # Unlike a distance, a contrast has a value for each category.
    layout = pairing.layout.by_category(Vectors.of(draws.labels, draws.source))
    pairing = pairing._replace(layout=layout)

    quantity = PairQuantity(
        name="difference",
        function=partial(pair_contrasts, metric=metric, coins=draws.labels.category is None),
        same=0,
        signed=True,
        attrs={"metric": metric, "category_dim": draws.attrs["category_dim"]},
    )
    return summarise_pairs(quantity, pairing, prob=prob, keep_draws=keep_draws)
