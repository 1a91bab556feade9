"""`summary`."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple, Unpack

import pandas as pd
import xarray as xr

from mcbhatta._checks import number_between, whole_number
from mcbhatta._errors import InputError
from mcbhatta._public import DrawOptions, public
from mcbhatta.adapter.categories import Reading
from mcbhatta.adapter.draws import Draws, candidates, read_draws
from mcbhatta.adapter.labels import entry_names
from mcbhatta.adapter.sample_dims import checked_coords
from mcbhatta.adapter.trace import dims_of, open_group
from mcbhatta.analysis.diagnosis import warn
from mcbhatta.analysis.engine import run
from mcbhatta.analysis.estimate import estimate_draws, label_estimate
from mcbhatta.analysis.rounding import rounded
from mcbhatta.core.collapsed import conditional_marginals_block
from mcbhatta.core.estimate import Estimated, Marginals, estimate_block, marginals_block
from mcbhatta.core.losses import SQUARED
from mcbhatta.core.sparse_marginals import sparse_marginals


def _added(result: xr.Dataset, found: Marginals, draws: Draws, ci_prob: float) -> xr.Dataset:
    names = {"mean": found.mean, "ci_lower": found.lower, "ci_upper": found.upper}
    added = {name: draws.labels.entries(values) for name, values in names.items()}
    return result.assign(added).assign_attrs(ci_prob=ci_prob)


def with_marginals(result: xr.Dataset, draws: Draws, ci_prob: float) -> xr.Dataset:
    """Add the posterior ``mean``, and the credible interval as ``ci_lower`` and ``ci_upper``."""
    prob = number_between(ci_prob, "ci_prob", 0, 1)
    found = run(
        partial(marginals_block, prob=prob),
        draws,
        collapsed=partial(conditional_marginals_block, prob=prob),
        shortcut=partial(sparse_marginals, prob=prob),
    )
    return _added(result, found, draws, ci_prob)


class _Summary(NamedTuple):
    estimated: Estimated
    marginals: Marginals


def _summary_block(prob: float, *block: Any) -> _Summary:
    return _Summary(estimate_block(*block), marginals_block(*block, prob=prob))


def summarise(draws: Draws, loss: str, ci_prob: float) -> tuple[xr.Dataset, list[str]]:
    prob = number_between(ci_prob, "ci_prob", 0, 1)
    if draws.conditional and draws.values.collapsible:
        labelled = estimate_draws(draws, loss)
        return with_marginals(labelled.result, draws, ci_prob), labelled.problems
    # In one run, so that a trace on disk is read once.
    found = run(partial(_summary_block, prob), draws, loss)
    labelled = label_estimate(found.estimated, draws, loss)
    return _added(labelled.result, found.marginals, draws, ci_prob), labelled.problems


def _table(result: xr.Dataset, round_to: int | str | None) -> pd.DataFrame:
    tail = 50 * (1 - result.attrs["ci_prob"])
    headings = {"ci_lower": f"ci_{tail:.4g}%", "ci_upper": f"ci_{100 - tail:.4g}%"}
    on_scale = ["estimate", "mcse", "mean", *headings]
    table = pd.DataFrame(
        {name: result[name].values.ravel() for name in [*on_scale, "ess", "r_hat", "reliable"]},
        index=entry_names(result.attrs["var_name"], result["estimate"]),
    )
    if round_to == "auto":
        rows = zip(table[on_scale].to_numpy().tolist(), table["mcse"].tolist(), strict=True)
        table[on_scale] = [[rounded(value, error) for value in row] for row, error in rows]
        table = table.round({"ess": 0, "r_hat": 3})
    elif round_to not in (None, "none"):
        table = table.round(whole_number(round_to, "round_to, unless 'auto' or 'none',", 0))
    return table.rename(columns=headings)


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
    var_names : str or list of str, optional
        By default every probability vector, or, if there is none, every scalar in [0, 1].
    round_to : int, "auto" or "none"
        ``"auto"`` rounds each row to two digits of its ``mcse``; ``"none"`` keeps every digit.
    coords : dict, optional
        Labels to select. Each variable takes the dims that apply to it.

    Returns
    -------
    pandas.DataFrame
        ``estimate``, ``mcse``, ``mean``, the two ends of the interval, ``ess``, ``r_hat`` and
        ``reliable``.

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
    group = open_group(data, options.get("group", "posterior"))
    if var_names is None:
        reading = Reading(
            options.get("dim"), options.get("binary", False), options.get("normalize", False)
        )
        names = candidates(group, reading, options.get("sample_dims"))
    else:
        names = list(var_names) if isinstance(var_names, list | tuple) else [var_names]
    if not names:
        raise InputError("var_names is empty. Name a variable, or leave it out for all of them.")
    coords = checked_coords(options.get("coords"))
    known = {name: set(dims_of(group, name)) for name in names}
    anywhere = set().union(*known.values())
    tables, problems = [], []
    for name in names:
        own = {dim: at for dim, at in coords.items() if dim in known[name] or dim not in anywhere}
        options["coords"] = own
        result, lines = summarise(read_draws(data, name, **options), loss, ci_prob)
        tables.append(_table(result, round_to))
        problems += lines
    warn(problems)
    return pd.concat(tables)
