"""`distance`: how far apart probability vectors are. `pairwise` does the work."""

from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from typing import Any, Unpack

import xarray as xr

from mcbhatta._checks import number_between, whole_number
from mcbhatta._errors import ModelWarning, warn_user
from mcbhatta._public import DrawOptions, public
from mcbhatta.adapter.pairs.pairing import pairing_of
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.analysis.pairwise import PairQuantity, summarise_pairs
from mcbhatta.core.distances import find_metric, pair_distances

# These models cannot see that two groups are alike.
BLIND_MODELS = ("dirichlet", "hierarchical")


def warn_of_blind_models(traces: Iterable[Draws]) -> None:
    """Warn if some draws are of a model that overstates distances, and that failed its check."""
    failed_models = {str(model.provenance.misfit) for trace in traces for model in trace.models}
    names = sorted(failed_models.intersection(BLIND_MODELS))
    if names:
        warn_user(
            f"The {' and the '.join(names)} model failed its check on these counts. It "
            "cannot see that two groups are alike, so distances between sparse rows come out too "
            "long, and their intervals miss. Fit with model='factor' (--model factor).",
            ModelWarning,
        )


@public("distance")
def distance(
    data: Any,
    var_name: Hashable | None = None,
    *,
    to: Any = None,
    between: Hashable | None = None,
    metric: str = "hellinger",
    ci_prob: float = 0.95,
    keep_draws: int = 0,
    to_options: Mapping[str, Any] | None = None,
    **options: Unpack[DrawOptions],
) -> xr.Dataset:
    """The posterior of the distance between probability vectors.

    A posterior distance is never 0, so its interval cannot show that two vectors are equal.

    Parameters
    ----------
    to : str, array, Series, dict, DataFrame, DataArray, result or trace, optional
        The name of another variable of `data`, which is paired with it draw by draw; a fixed vector
        or table; or the trace of another run, which is taken as independent and may have any
        length. Dims of one name are matched by label. Without it, all pairs along `between`.
    between : str, optional
        The dim along which every vector meets every other; by default the only one. The result
        has it twice, the second time as ``<dim>_other``. With `to`, that second one is its dim.
    metric : {"hellinger", "bhattacharyya", "B", "B^2"}
        √(1−B), −log B, B or B², where B(p, q) = Σ√(p q).
    keep_draws : int
        Also return the values in this many single, evenly spaced draws, for a test of your own.
        Weighted draws are resampled.
    to_options : dict, optional
        ``var_name`` and any of the keywords below, for a trace in `to`. By default it is read as
        `data` is, but another trace gets neither its weights nor its selection of draws.

    Returns
    -------
    xarray.Dataset
        For each pair ``distance`` (the posterior mean), its Monte Carlo error ``mcse``, the
        credible interval from ``lower`` to ``upper``, ``ess``, ``r_hat``, ``reliable`` and
        ``flags``. With `keep_draws`, also ``draws``, along the dim ``kept_draw``. If a trace
        has gradients, also ``gain``, as in `estimate`.

    Warns
    -----
    ModelWarning
        If the draws are of a Dirichlet or hierarchical fit that failed its check.
    ReliabilityWarning
        Once, if any error bar cannot be trusted.

    See Also
    --------
    mcbhatta.plots.distances : The result as a picture.
    mcbhatta.plots.ordination : The vectors on their principal axes.
    mcbhatta.exact.distance : The mean of B and B² between Dirichlets.
    mcbhatta.save : Writes the matrix as CSV or TSV.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> rng = np.random.default_rng(1)
    >>> draws = np.stack([rng.dirichlet(a, (4, 500)) for a in ([80, 20], [20, 80])], axis=2)
    >>> mb.distance(draws).distance.values.round(1)
    array([[0. , 0.4],
           [0.4, 0. ]])
    >>> mb.distance(draws, to=[0.5, 0.5]).distance.values.round(1)
    array([0.2, 0.2])
    """
    quantity = PairQuantity(
        name="distance",
        function=partial(pair_distances, metric=metric),
        same=find_metric(metric).same,
        signed=False,
        attrs={"metric": metric},
    )
    prob = number_between(ci_prob, "ci_prob", 0, 1)
    keep_draws = whole_number(keep_draws, "keep_draws", 0)

    draws = read_draws(data, var_name, **options)
    pairing = pairing_of(data, draws, to, between, options, to_options)
    result = summarise_pairs(quantity, pairing, prob=prob, keep_draws=keep_draws)
    warn_of_blind_models(pairing.traces)
    return result
