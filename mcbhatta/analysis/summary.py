"""`summary`."""

from collections.abc import Hashable, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._checks import number_between, whole_number
from mcbhatta._errors import InputError
from mcbhatta._pickles import pickled_by_kind
from mcbhatta._public import DrawOptions, public
from mcbhatta.adapter.labels.labels import entry_names
from mcbhatta.adapter.read.average import shared_group
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.reading import candidates, read_draws
from mcbhatta.adapter.read.sample_dims import checked_coords, select
from mcbhatta.adapter.read.trace import coords_of, dims_of
from mcbhatta.analysis.diagnosis import warn
from mcbhatta.analysis.engine import run
from mcbhatta.analysis.estimate import Labelled, label_estimate
from mcbhatta.analysis.gradients import controlled
from mcbhatta.analysis.results import as_it_stands, is_result
from mcbhatta.analysis.rounding import rounded
from mcbhatta.analysis.study_scores import is_study
from mcbhatta.analysis.study_verdict import study_table
from mcbhatta.core.estimator.posterior import Marginals, marginals_block, summary_block
from mcbhatta.core.losses import SQUARED

_TINY = 1e-6


def _added(result: xr.Dataset, found: Marginals, draws: Draws, ci_prob: float) -> xr.Dataset:
    names = {"mean": found.mean, "ci_lower": found.lower, "ci_upper": found.upper}
    added = {name: draws.labels.entries(values) for name, values in names.items()}
    return result.assign(added).assign_attrs(ci_prob=ci_prob)


def with_marginals(result: xr.Dataset, draws: Draws, ci_prob: float) -> xr.Dataset:
    """Add the posterior ``mean``, and the credible interval as ``ci_lower`` and ``ci_upper``."""
    prob = number_between(ci_prob, "ci_prob", 0, 1)
    return _added(result, run(marginals_block, draws, prob=prob), draws, ci_prob)


def _keeping_dim(labels: Any) -> Any:
    """Return a choice of labels in a form that keeps its dim, even if it is a single label."""
    if isinstance(labels, slice) or np.ndim(labels):
        return labels
    return [labels]


def summarise(
    data: Any, var_name: Hashable | None, loss: str, ci_prob: float, **options: Any
) -> Labelled:
    """Return the estimate, with the posterior's mean and credible interval in its result.

    If `coords` picks categories, whole vectors are estimated, and the result is then cut.
    """
    draws = controlled(read_draws(data, var_name, whole=True, **options))
    chosen = {name: _keeping_dim(labels) for name, labels in draws.chosen.items()}
    if chosen:
        # An unknown label is refused before the work, not after it.
        select(draws.source, chosen)
    prob = number_between(ci_prob, "ci_prob", 0, 1)
    computed = run(summary_block, draws, loss, prob=prob)
    labelled = label_estimate(computed.estimated, draws, loss)
    result = _added(labelled.result, computed.marginals, draws, ci_prob)
    return labelled._replace(result=select(result, chosen))


@pickled_by_kind
class _Table(pd.DataFrame):
    """Shows each number in its own form. One tiny entry would give its column exponents."""

    @property
    def _constructor(self) -> type:
        return _Table

    def to_string(self, *arguments: Any, **options: Any) -> Any:
        with _own_forms():
            return super().to_string(*arguments, **options)

    def _repr_html_(self) -> str | None:
        with _own_forms():
            return super()._repr_html_()


def _own_forms() -> Any:
    chosen = pd.get_option("display.float_format") or "{:.6g}".format
    return pd.option_context("display.float_format", chosen)


def _digits(round_to: int | str | None) -> int | None:
    if round_to in (None, "none", "auto"):
        return None
    return whole_number(round_to, "round_to, unless 'auto' or 'none',", 0)


def _table(result: xr.Dataset, round_to: int | str | None) -> pd.DataFrame:
    tail = 50 * (1 - result.attrs.get("ci_prob", 0))
    headings = {"ci_lower": f"ci_{tail:.4g}%", "ci_upper": f"ci_{100 - tail:.4g}%"}
    on_scale = [name for name in ("estimate", "mcse", "mean", *headings) if name in result]
    names = [*on_scale, *(name for name in ("gain", "ess", "r_hat", "reliable") if name in result)]
    table = pd.DataFrame(
        {name: result[name].values.ravel() for name in names},
        index=entry_names(result.attrs.get("var_name", "p"), result["estimate"]),
    )
    if round_to == "auto":
        rows = zip(table[on_scale].to_numpy().tolist(), table["mcse"].tolist(), strict=True)
        table[on_scale] = [[rounded(value, error) for value in row] for row, error in rows]
        if "gain" in table:
            # Gradients do nothing for quantiles, so those keep the digits of the plain error.
            plain = table["mcse"] * table["gain"] ** 0.5
            for name in set(headings) & set(table):
                table[name] = list(map(rounded, table[name], plain))
        table = table.round({"gain": 1, "ess": 0, "r_hat": 3})
    elif (digits := _digits(round_to)) is not None:
        table = table.round(digits)
    return table.rename(columns=headings)


def _joined(results: list[xr.Dataset], round_to: int | str | None) -> pd.DataFrame:
    table = pd.concat([_table(result, round_to) for result in results])
    sizes = table.select_dtypes(float).to_numpy()
    table = _Table(table) if ((sizes > 0) & (sizes < _TINY)).any() else table
    table.attrs["category_dim"] = {
        result.attrs.get("var_name", "p"): result.attrs.get("category_dim", "")
        for result in results
    }
    if notes := [result.attrs["gradients"] for result in results if "gradients" in result.attrs]:
        table.attrs["gradients"] = " ".join(dict.fromkeys(notes))
    return table


@public("summary")
def summary(
    data: Any,
    var_names: Hashable | Sequence[Hashable] | None = None,
    *,
    loss: str = SQUARED,
    ci_prob: float = 0.95,
    round_to: int | str | None = "auto",
    **options: Unpack[DrawOptions],
) -> pd.DataFrame:
    """A table of estimates in the manner of ``az.summary``, a row for each entry.

    ``estimate`` and its Monte Carlo error ``mcse`` come first. ``mean`` and the equal-tailed
    ``ci_`` columns describe the posterior, and do not shrink with more draws.

    Parameters
    ----------
    data : trace, array or xarray.Dataset
        Posterior draws, in any form that `mb.estimate` takes; or a result of it, of
        `mb.estimate_collapsed` or of `mb.fit`, which is shown with the columns that it has. A
        result of `mb.simulate` gives its overall scores, with a row for each estimator.
    var_names : str or list of str, optional
        By default every probability vector, or, if there is none, every scalar in [0, 1].
    round_to : int, "auto" or "none"
        ``"auto"`` rounds each row to two digits of its ``mcse``; ``"none"`` keeps every digit.
    coords : dict, optional
        Labels to select. Each variable takes the dims that apply to it. If you choose some
        categories, the whole vector is estimated, and those entries are shown.

    Returns
    -------
    pandas.DataFrame
        ``estimate``, ``mcse``, ``mean``, the two ends of the interval, ``ess``, ``r_hat`` and
        ``reliable``; and ``gain``, if the trace has gradients.

    See Also
    --------
    mcbhatta.estimate : The same numbers as a labelled Dataset, with the risk.
    mcbhatta.plots.forest : The same as a picture.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> draws = np.random.default_rng(1).dirichlet([2, 5], size=(4, 1000))
    >>> list(mb.summary(draws).columns)
    ['estimate', 'mcse', 'mean', 'ci_2.5%', 'ci_97.5%', 'ess', 'r_hat', 'reliable']
    """
    if is_study(data):
        study = as_it_stands(data, var_names, options, loss=loss, ci_prob=ci_prob)
        return study_table(study, _digits(round_to), round_to == "auto")
    if is_result(data, "estimate", "mcse", "risk") and "gap" not in data:
        return _joined(
            [as_it_stands(data, var_names, options, loss=loss, ci_prob=ci_prob)], round_to
        )
    group, doubts = shared_group(data, options.get("group", "posterior")), tuple[str, ...]()
    if var_names is None:
        names, doubts = candidates(group, options)
    else:
        names = list(var_names) if isinstance(var_names, list | tuple) else [var_names]
    if not names:
        raise InputError("var_names is empty. Name a variable, or leave it out for all of them.")
    coords = checked_coords(options.get("coords"))
    known = {name: {*dims_of(group, name), *coords_of(group, name)} for name in names}
    anywhere = set().union(*known.values())
    results, problems = [], []
    for name in names:
        applying = {
            dim: at for dim, at in coords.items() if dim in known[name] or dim not in anywhere
        }
        options["coords"] = applying
        labelled = summarise(data, name, loss, ci_prob, doubts=doubts, **options)
        results.append(labelled.result)
        problems += labelled.entry_problems()
    table = _joined(results, round_to)
    warn(problems)
    return table
