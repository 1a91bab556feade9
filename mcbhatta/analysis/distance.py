"""`distance`."""

from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from typing import Any, Unpack

import numpy as np
import xarray as xr

from mcbhatta._checks import number_between, whole_number
from mcbhatta._errors import InputError, ModelWarning, warn_user
from mcbhatta._memory import check_memory
from mcbhatta._public import DrawOptions, public
from mcbhatta.adapter.pairs.pairing import Pairing, pairing_of
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.analysis.average_diagnosis import diagnose
from mcbhatta.analysis.diagnosis import Diagnosis, flag_attrs, warn
from mcbhatta.analysis.engine import run, run_pairs
from mcbhatta.analysis.gradients import controlled_pairs, gradient_attrs, refusal_flags
from mcbhatta.core.base.records import map_arrays
from mcbhatta.core.derived import pairs
from mcbhatta.core.derived.distances import PairSummary, find_metric, pair_distances, pair_summary
from mcbhatta.core.estimator.posterior import faults_block
from mcbhatta.core.mcse.reliability import Flag, flag_where

SAMPLE_DIM = "kept_draw"
_BYTES_A_PAIR = 130
# These models cannot see that two groups are alike.
_BLIND_MODELS = ("dirichlet", "hierarchical")


def _kept(count: int, pairing: Pairing) -> np.ndarray:
    """Evenly spaced by weight, so that each counts the same."""
    size = len(pairing.left.samples)
    if count > size:
        raise InputError(f"keep_draws is {count:,}, but there are {size:,} draws. Ask for fewer.")
    mass = np.cumsum(np.ones(size) if pairing.weights is None else pairing.weights)
    return np.searchsorted(mass, (np.arange(count) + 0.5) * mass[-1] / max(count, 1))


def _copy_a_pair(onto: Any, values: np.ndarray) -> np.ndarray:
    values[onto] = values[:, :1, 1]
    return values


def _flags(
    found: PairSummary, pairing: Pairing, diagnoses: list[Diagnosis]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Those of the pairs' series, and those that each trace's vectors bring."""
    # Where two traces are independent, one model of an average may lead by itself.
    leading = next((each for each in diagnoses if each.draws is pairing.leader), None)
    of_series = (leading or diagnose(pairing.leader)).of_pairs(found.stats, found.starts_far)
    of_series |= flag_where(np.isinf(found.marginals.mean), Flag.INFINITE)
    of_series |= refusal_flags(found.correction)
    vectors = [np.ravel(each.of_draws(run(faults_block, each.draws.drawn()))) for each in diagnoses]
    brought = [vectors[0][pairing.layout.left][:, :, None]]
    if len(vectors) > 1 or pairing.right is None:
        brought.append(vectors[-1][pairing.layout.right][:, None])
    if pairing.right is None:
        brought = [brought[0] | brought[1]]
    return of_series, [np.broadcast_to(each, of_series.shape) for each in brought]


def warn_of_models(traces: Iterable[Draws]) -> None:
    misfits = {str(model.provenance.misfit) for trace in traces for model in trace.models}
    models = misfits.intersection(_BLIND_MODELS)
    if models:
        warn_user(
            f"The {' and the '.join(sorted(models))} model failed its check on these counts. It "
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
    same, prob = find_metric(metric).same, number_between(ci_prob, "ci_prob", 0, 1)
    keep = whole_number(keep_draws, "keep_draws", 0)
    draws = read_draws(data, var_name, **options)
    pairing = pairing_of(data, draws, to, between, options, to_options)
    layout, size = pairing.layout, len(pairing.left.samples)
    check_memory(
        pairing.size * (_BYTES_A_PAIR + 8.0 * keep)
        + 8 * min(pairs.SERIES_VALUES, pairing.size * size),
        f"Comparing {pairing.size:,} pairs",
        "Select fewer vectors with coords= (--select), compare them with a few by to= (--to), or "
        "keep fewer draws.",
    )
    pairing = controlled_pairs(pairing)
    summary = partial(pair_summary, prob=prob, kept=_kept(keep, pairing), lag=pairing.lag)
    found = run_pairs(partial(pair_distances, metric=metric), summary, pairing)
    diagonal = np.s_[:, *np.diag_indices(layout.left.shape[1])]
    if pairing.right is None:
        # No model must be blamed for the zeros there.
        map_arrays(partial(_copy_a_pair, diagonal), found.stats)
    diagnoses = [diagnose(trace) for trace in pairing.traces]
    of_series, brought = _flags(found, pairing, diagnoses)
    mean, lower, upper = found.marginals
    mcse, ess, r_hat = found.stats[:3]
    mcse[np.isinf(mean)] = np.nan
    parts = [
        bits
        | of_series * any(it is pairing.leader for it in (diagnosis.draws, *diagnosis.draws.models))
        for bits, diagnosis in zip(brought, diagnoses, strict=True)
    ]
    if pairing.right is None:
        mean[diagonal] = lower[diagonal] = upper[diagonal] = found.kept[diagonal] = same
        mcse[diagonal], ess[diagonal], r_hat[diagonal], parts[0][diagonal] = 0, size, 1, 0
    flags = parts[0] | parts[-1]
    numbers = {"distance": mean, "mcse": mcse, "lower": lower, "upper": upper, "ess": ess}
    numbers |= {"r_hat": r_hat, "reliable": flags == 0, "flags": flags}
    gain = found.correction and found.correction._replace(mcse=mcse[..., None]).gain[..., 0]
    of_gradients = gradient_attrs(pairing.traces, None if gain is None else gain[mcse != 0])
    if of_gradients:
        numbers["gain"] = np.ones_like(mcse) if gain is None else gain
    variables = {name: layout.labelled(values) for name, values in numbers.items()}
    if keep:
        variables["draws"] = layout.labelled(found.kept, SAMPLE_DIM)
    attrs = pairing.leader.attrs | diagnoses[0].attrs | {"var_name": pairing.traces[0].name}
    attrs |= {"draws": size // int(attrs["chains"]), "metric": metric, "ci_prob": ci_prob}
    attrs |= of_gradients
    if to is None:
        attrs["between"] = str(layout.between)
    result = layout.labels.dataset(variables, **attrs)
    result["flags"].attrs = flag_attrs()
    problems = []
    for bits, diagnosis in zip(parts, diagnoses, strict=True):
        # Each pair is named once.
        once = layout.labelled(np.triu(bits) if to is None else bits)
        problems += diagnosis.describe({"distance": result["flags"].copy(data=once.data)})
    warn(problems)
    warn_of_models(pairing.traces)
    return result
