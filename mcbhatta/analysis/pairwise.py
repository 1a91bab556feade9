"""`distance` and `contrast`, which measure something of each pair of vectors in every draw.

Each reads its pairing, and says in a `PairQuantity` what is measured. `_summarise_pairs` has the
steps from there to a labelled and flagged result. Until they are labelled, all arrays start with
the axes ``(shared, left, right, *entries)`` of `core.pairs`: the dims that the two sides share, the
vectors that each side has to itself, and for a contrast the categories.

Without ``to=`` or ``reference=``, each of a trace's vectors meets every other. The result is then a
*square*, of which only the pairs above the diagonal are computed. Those below are their mirror
images, and the diagonal, where a vector meets itself, is known without any draws.

The *leader* of a pairing is the trace whose chains the pairs' series follow.
"""

from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
import xarray as xr

from mcbhatta._checks import check_memory, choice, number_between, whole_number
from mcbhatta._errors import InputError, ModelWarning, warn_user
from mcbhatta._public import DrawOptions, public
from mcbhatta.adapter.pairs.pair_layout import Vectors
from mcbhatta.adapter.pairs.pairing import Pairing, pairing_of
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.analysis.advice import warn_of_problems
from mcbhatta.analysis.diagnosis import Diagnosis, diagnose
from mcbhatta.analysis.engine import run, run_pairs
from mcbhatta.analysis.gradients import (
    gradient_attrs,
    pairing_with_control_variates,
    refusal_flags,
)
from mcbhatta.analysis.results import BYTES_PER_VALUE
from mcbhatta.core import pairs
from mcbhatta.core.distances import (
    CONTRASTS,
    PairSummary,
    find_metric,
    pair_contrasts,
    pair_distances,
    pair_summary,
)
from mcbhatta.core.estimator.posterior import faults_block
from mcbhatta.core.mcse.flags import Flag, flag_attrs, flag_where
from mcbhatta.core.records import map_arrays

# These models of `fit` cannot learn that two groups are alike. So where the counts are sparse, they
# overstate the distance between such groups.
BLIND_MODELS = ("dirichlet", "hierarchical")

# The dim of the single draws that ``keep_draws=`` adds to a result.
KEPT_DRAW_DIM = "kept_draw"

# Roughly what the summary, the flags and the result take for each series, without kept draws.
BYTES_PER_SERIES = 130


class PairQuantity(NamedTuple):
    """What is measured of each pair: a distance, or a contrast."""

    name: str
    """The variable of the result that holds its posterior mean."""
    function: pairs.PairFunction
    same: float
    """Its value for a vector and itself."""
    signed: bool
    """It changes its sign when the two vectors change places."""
    attrs: dict[str, Any]
    """What the result should record about it."""


@public("distance")
def distance(
    data: Any,
    var_name: Hashable | None = None,
    *,
    to: Any = None,
    between: Hashable | None = None,
    reference: Hashable | None = None,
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
        It may be a column of `labels` or another coord, and the other columns are then held fixed.
    reference : label, optional
        The one level along `between` with which each other level is compared. With `to`, it is a
        level of `to`.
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
    mcbhatta.summary : The result as a table.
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
    pairing = pairing_of(
        data,
        draws,
        to=to,
        between=between,
        reference=reference,
        options=options,
        to_options=to_options,
    )
    result = _summarise_pairs(quantity, pairing, prob=prob, keep_draws=keep_draws)
    warn_of_blind_models(pairing.traces)
    return result


@public("contrast")
def contrast(
    data: Any,
    var_name: Hashable | None = None,
    *,
    to: Any = None,
    between: Hashable | None = None,
    reference: Hashable | None = None,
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
        has it twice, and the vector along ``<dim>_other`` is the one that is subtracted. It may be
        a column of `labels` or another coord, and the other columns are then held fixed.
    reference : label, optional
        The one level along `between` that is subtracted from each other level. With `to`, it is a
        level of `to`.
    metric : {"difference", "log_ratio", "log_odds_ratio"}
        p − q, log p − log q, or logit p − logit q. The odds are those of each category against all
        the others.
    keep_draws : int
        Also return the values in this many single, evenly spaced draws.
    to_options : dict, optional
        ``var_name`` and any of the keywords below, for a trace in `to`.

    Returns
    -------
    xarray.Dataset
        For each pair and category ``difference`` (the posterior mean, under any metric), its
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
    mcbhatta.summary : The result as a table.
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
    pairing = pairing_of(
        data,
        draws,
        to=to,
        between=between,
        reference=reference,
        options=options,
        to_options=to_options,
    )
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
    return _summarise_pairs(quantity, pairing, prob=prob, keep_draws=keep_draws)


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


# From a pairing to a result


def _summarise_pairs(
    quantity: PairQuantity, pairing: Pairing, *, prob: float, keep_draws: int
) -> xr.Dataset:
    """Return the posterior of a quantity for every pair, and warn of bars that cannot be trusted.

    The intervals hold the share `prob`. The result also has `keep_draws` single draws.
    """
    _check_memory_for_pairs(pairing, keep_draws)
    pairing = pairing_with_control_variates(pairing)
    kept = _draws_to_keep(pairing, keep_draws)
    summarise = partial(pair_summary, prob=prob, kept=kept, lag=pairing.lag, signed=quantity.signed)
    summary = run_pairs(quantity.function, summarise, pairing)

    is_square = _is_square(pairing)
    if is_square:
        _lend_stats_to_diagonal(summary, pairing)
    if is_square and quantity.signed:
        _reverse_mirror_images(summary, pairing)

    diagnoses = [diagnose(trace) for trace in pairing.traces]
    flags_by_trace = _flags_by_trace(summary, pairing, diagnoses)

    # An infinite mean has no error bar, and the diagonal no error. This comes after the checks.
    summary.stats.mcse[~np.isfinite(summary.marginals.mean)] = np.nan
    if is_square:
        _fill_diagonal(summary, pairing, quantity.same)
        flags_by_trace[0][_diagonal(pairing)] = 0

    flags = np.bitwise_or.reduce(flags_by_trace)
    result = _labelled_result(
        summary, flags, quantity, pairing, diagnosis_attrs=diagnoses[0].attrs, prob=prob
    )
    problems = []
    for diagnosis, trace_flags in zip(diagnoses, flags_by_trace, strict=True):
        problems += _describe_trace(diagnosis, trace_flags, pairing, quantity.name, result["flags"])
    warn_of_problems(problems)
    return result


def _is_square(pairing: Pairing) -> bool:
    """Return whether each of a trace's vectors meets every other."""
    return pairing.right is None


def _diagonal(pairing: Pairing) -> tuple[Any, ...]:
    """Return the index of the pairs of a vector with itself, in a square result."""
    return np.s_[:, *np.diag_indices(pairing.layout.left.shape[1])]


def _below_diagonal(pairing: Pairing) -> tuple[Any, ...]:
    """Return the index of the pairs that are mirror images, in a square result."""
    return np.s_[:, *np.tril_indices(pairing.layout.left.shape[1], -1)]


def _check_memory_for_pairs(pairing: Pairing, keep_draws: int) -> None:
    """Raise an error if the result and one tile's series would not fit in memory."""
    result_bytes = pairing.size * (BYTES_PER_SERIES + BYTES_PER_VALUE * float(keep_draws))
    tile_values = min(pairs.SERIES_VALUES, pairing.size * len(pairing.left.samples))
    check_memory(
        result_bytes + BYTES_PER_VALUE * tile_values,
        f"Comparing {pairing.size:,} pairs{' of entries' if pairing.layout.entries else ''}",
        "Select fewer vectors with coords= (--select), compare them with a few by to= (--to), or "
        "keep fewer draws.",
    )


def _draws_to_keep(pairing: Pairing, count: int) -> np.ndarray:
    """Return the indices of `count` draws, evenly spaced by weight so that each counts the same."""
    size = len(pairing.left.samples)
    if count > size:
        raise InputError(f"keep_draws is {count:,}, but there are {size:,} draws. Ask for fewer.")
    weights = np.ones(size) if pairing.weights is None else pairing.weights
    cumulative_weights = np.cumsum(weights)
    midpoints = (np.arange(count) + 0.5) * cumulative_weights[-1] / max(count, 1)
    return np.searchsorted(cumulative_weights, midpoints)


def _reverse_mirror_images(summary: PairSummary, pairing: Pairing) -> None:
    """Turn the signs below the diagonal, in place, since each pair there is the other way round."""
    below = _below_diagonal(pairing)
    marginals = summary.marginals
    marginals.mean[below] = -marginals.mean[below]
    # The ends of an interval change places too.
    new_lower = -marginals.upper[below]
    marginals.upper[below] = -marginals.lower[below]
    marginals.lower[below] = new_lower
    summary.kept[below] = -summary.kept[below]
    if summary.signs is not None:
        # So do the chances of being above zero and below it.
        summary.signs[below] = summary.signs[below][..., ::-1]


def _lend_stats_to_diagonal(summary: PairSummary, pairing: Pairing) -> None:
    """Give the diagonal the statistics of a real pair, in place, for while the flags are found.

    Its zeros would fail the checks, and a model of an average would be blamed for that.
    """
    diagonal = _diagonal(pairing)

    def copy_first_pair(statistic: np.ndarray) -> np.ndarray:
        statistic[diagonal] = statistic[:, :1, 1]
        return statistic

    map_arrays(copy_first_pair, summary.stats)


def _fill_diagonal(summary: PairSummary, pairing: Pairing, same: float) -> None:
    """Give the diagonal, in place, the value `same` in every draw, and so no error."""
    diagonal = _diagonal(pairing)
    for values in *summary.marginals, summary.kept:
        values[diagonal] = same
    summary.stats.mcse[diagonal] = 0
    summary.stats.ess[diagonal] = len(pairing.left.samples)
    summary.stats.r_hat[diagonal] = 1


def _leader_diagnosis(pairing: Pairing, diagnoses: list[Diagnosis]) -> Diagnosis:
    """Return the diagnosis of the draws whose chains the pairs' series follow."""
    for diagnosis in diagnoses:
        if diagnosis.draws is pairing.leader:
            return diagnosis
    # Where two traces are independent, one model of an average may lead by itself.
    return diagnose(pairing.leader)


def _series_flags(summary: PairSummary, leader: Diagnosis) -> np.ndarray:
    """Return the flags that each pair's own series raises."""
    flags = leader.pair_flags(summary.stats, summary.starts_far)
    flags |= flag_where(~np.isfinite(summary.marginals.mean), Flag.INFINITE)
    flags |= refusal_flags(summary.correction)
    return flags


def _vector_faults(diagnosis: Diagnosis) -> np.ndarray:
    """Return the faults of each vector of a trace, by its flat position in the batch."""
    faults = run(faults_block, diagnosis.draws.drawn())
    return np.ravel(diagnosis.fault_flags(faults))


def _faults_by_trace(pairing: Pairing, diagnoses: list[Diagnosis]) -> list[np.ndarray]:
    """Return, for each trace, the faults that its vectors bring to their pairs.

    Each array broadcasts to ``(shared, left, right)``.
    """
    layout = pairing.layout
    first_faults = _vector_faults(diagnoses[0])
    left_faults = first_faults[layout.left][:, :, None]
    if pairing.fixed:
        return [left_faults]
    if len(diagnoses) == 1:
        return [left_faults | first_faults[layout.right][:, None, :]]
    return [left_faults, _vector_faults(diagnoses[1])[layout.right][:, None, :]]


def _includes_leader(trace: Draws, pairing: Pairing) -> bool:
    """Return whether a trace is the pairing's leader, or is an average that includes it."""
    return any(draws is pairing.leader for draws in (trace, *trace.models))


def _flags_by_trace(
    summary: PairSummary, pairing: Pairing, diagnoses: list[Diagnosis]
) -> list[np.ndarray]:
    """Return, for each trace, the flags of all pairs that it answers for.

    Those are the faults of its own vectors. The leading trace also answers for the series.
    """
    series_flags = _series_flags(summary, _leader_diagnosis(pairing, diagnoses))
    entry_axes = [None] * len(pairing.layout.entries)
    flags_by_trace = []
    for trace, faults in zip(pairing.traces, _faults_by_trace(pairing, diagnoses), strict=True):
        flags = np.broadcast_to(faults[..., *entry_axes], series_flags.shape)
        if _includes_leader(trace, pairing):
            flags = flags | series_flags
        flags_by_trace.append(flags)
    return flags_by_trace


def _gain_and_attrs(
    summary: PairSummary, pairing: Pairing
) -> tuple[np.ndarray | None, dict[str, str]]:
    """Return each pair's gain, or None if no gradients were used, and the attrs about them."""
    if summary.correction is None:
        return None, gradient_attrs(pairing.traces, None)
    mcse = summary.stats.mcse
    # The gain must follow the final errors, which are zero on the diagonal and NaN where the mean
    # is infinite. A correction has a last axis over a pair's series, of which there is just one.
    gain = summary.correction._replace(mcse=mcse[..., None]).gain[..., 0]
    return gain, gradient_attrs(pairing.traces, gain[mcse != 0])


def _variables(summary: PairSummary, name: str, flags: np.ndarray) -> dict[str, np.ndarray]:
    """Return the arrays that every result has, in their order, with the mean under `name`."""
    variables = {
        name: summary.marginals.mean,
        "mcse": summary.stats.mcse,
        "lower": summary.marginals.lower,
        "upper": summary.marginals.upper,
    }
    if summary.signs is not None:
        variables["prob_positive"] = summary.signs[..., 0]
    variables["ess"] = summary.stats.ess
    variables["r_hat"] = summary.stats.r_hat
    variables["reliable"] = flags == 0
    variables["flags"] = flags
    return variables


def _labelled_result(
    summary: PairSummary,
    flags: np.ndarray,
    quantity: PairQuantity,
    pairing: Pairing,
    *,
    diagnosis_attrs: dict[str, Any],
    prob: float,
) -> xr.Dataset:
    """Return the dataset that the user gets, with its labels and attrs."""
    layout = pairing.layout
    arrays = _variables(summary, quantity.name, flags)
    gain, attrs_on_gradients = _gain_and_attrs(summary, pairing)
    if attrs_on_gradients:
        arrays["gain"] = np.ones_like(summary.stats.mcse) if gain is None else gain
    variables = {name: layout.labelled(values) for name, values in arrays.items()}
    if summary.kept.shape[-1]:
        variables["draws"] = layout.labelled(summary.kept, KEPT_DRAW_DIM)

    attrs = pairing.leader.attrs | diagnosis_attrs
    attrs["var_name"] = pairing.traces[0].name
    attrs["draws"] = len(pairing.left.samples) // int(attrs["chains"])
    attrs |= quantity.attrs
    attrs["ci_prob"] = prob
    attrs |= attrs_on_gradients
    if pairing.right_name is not None:
        attrs["to_var_name"] = pairing.right_name
    elif not pairing.fixed:
        # This attr also says that both sides are the same vectors.
        attrs["between"] = str(layout.between)

    result = layout.labels.dataset(variables, **attrs)
    result["flags"].attrs = flag_attrs()
    return result


def _describe_trace(
    diagnosis: Diagnosis, flags: np.ndarray, pairing: Pairing, name: str, like: xr.DataArray
) -> list[str]:
    """Return the warning's lines on the `flags` that one trace answers for.

    The pairs are called by `name`, and by the labels of the array `like`.
    """
    if _is_square(pairing):
        # Each pair is named once.
        flags = flags.copy()
        flags[_below_diagonal(pairing)] = 0
    labelled_flags = like.copy(data=pairing.layout.labelled(flags).data)
    return diagnosis.describe({name: labelled_flags})
