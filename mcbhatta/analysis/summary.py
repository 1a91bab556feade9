"""`summary`, which shows draws, a result or a simulation study as a table.

From draws it computes the estimate and the *marginals*, which are each entry's posterior mean and
credible interval. The figures and commands that show the same numbers get them from `summarise`.
The tables themselves are made in `tables`.
"""

from collections.abc import Hashable, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._checks import number_between
from mcbhatta._errors import InputError
from mcbhatta._pickles import old_names
from mcbhatta._public import DrawOptions, public
from mcbhatta.adapter.labels.labels import checked_coords, select
from mcbhatta.adapter.read.average import shared_group
from mcbhatta.adapter.read.candidates import candidates
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.adapter.read.trace import Group, coords_of, dims_of, find_variable
from mcbhatta.analysis.advice import warn_of_problems
from mcbhatta.analysis.engine import run
from mcbhatta.analysis.estimate import LabelledEstimate, label_estimate
from mcbhatta.analysis.gradients import with_control_variates
from mcbhatta.analysis.pair_rows import is_pair_result
from mcbhatta.analysis.results import is_estimate, select_from_result
from mcbhatta.analysis.sensitivity.sources import is_sensitivity
from mcbhatta.analysis.study_scores import is_study
from mcbhatta.analysis.tables import (
    table_of_estimates,
    table_of_pairs,
    table_of_sources,
    table_of_study,
)
from mcbhatta.core.estimator.posterior import Marginals, marginals_block, summary_block
from mcbhatta.core.losses import SQUARED

# Old pickles of tables look for their class in this module.
__getattr__ = old_names(__name__)


@public("summary")
def summary(
    data: Any,
    var_names: Hashable | Sequence[Hashable] | None = None,
    *,
    loss: str = SQUARED,
    ci_prob: float = 0.95,
    round_to: int | str | None = "auto",
    split_labels: bool = False,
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
        result of `mb.simulate` gives its overall scores, with a row for each estimator. One of
        `mb.contrast` or `mb.distance` has each pair once, under a name such as "present − absent".
        One of `mb.sensitivity` has a row for each source of error, the largest first.
    var_names : str or list of str, optional
        By default every probability vector, or, if there is none, every scalar in [0, 1].
    round_to : int, "auto" or "none"
        ``"auto"`` rounds each row to two digits of its ``mcse``; ``"none"`` keeps every digit.
    split_labels : bool
        Give the index a level for each dim or covariate, so that the table can be unstacked.
        Several variables get the level ``variable`` too, and "" in the levels that they lack.
        A sensitivity gets the levels ``kind`` and ``name``.
    coords : dict, optional
        Labels to select. Each variable takes the dims that apply to it. If you choose some
        categories, the whole vector is estimated, and those entries are shown.
    labels : DataFrame, str or list of str, optional
        Covariates that name the rows: a DataFrame with a row for each vector, or coords. A variable
        that lacks those rows is shown without them.

    Returns
    -------
    pandas.DataFrame
        ``estimate``, ``mcse``, ``mean``, the two ends of the interval, ``ess``, ``r_hat`` and
        ``reliable``; and ``gain``, if the trace has gradients. A contrast has ``difference`` and
        ``prob_positive`` in place of ``estimate`` and ``mean``, and a distance has ``distance``.
        A sensitivity has each source's ``share`` of the risk and a ``note``; and for several
        vectors the ``worst`` one, with its own share.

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
        study = select_from_result(data, var_names, options, loss=loss, ci_prob=ci_prob)
        return table_of_study(study, round_to)
    if is_pair_result(data):
        _refuse_labels_for_pairs(options.get("labels"))
        result = select_from_result(data, var_names, options, loss=loss, ci_prob=ci_prob)
        return table_of_pairs(result, round_to, split_labels=split_labels)
    if is_sensitivity(data):
        result = select_from_result(data, var_names, options, loss=loss, ci_prob=ci_prob)
        return table_of_sources(result, round_to, split_labels=split_labels)
    if is_estimate(data, "mcse"):
        result = select_from_result(data, var_names, options, loss=loss, ci_prob=ci_prob)
        return table_of_estimates([result], round_to, split_labels=split_labels)
    results, problems = _summarise_variables(data, var_names, loss, ci_prob, dict(options))
    table = table_of_estimates(results, round_to, split_labels=split_labels)
    warn_of_problems(problems)
    return table


def _refuse_labels_for_pairs(labels: Any) -> None:
    """Raise an error if labels were given, since they describe vectors and not pairs."""
    if labels is not None:
        raise InputError(
            "This is a result of pairs, so 'labels' cannot apply. Pass them to mb.contrast or "
            "mb.distance, whose result keeps them."
        )


# From draws to results


def _summarise_variables(
    data: Any, var_names: Any, loss: str, ci_prob: float, options: dict[str, Any]
) -> tuple[list[xr.Dataset], list[str]]:
    """Return a result for each variable, and the lines of the warning about them all."""
    group = shared_group(data, options.get("group", "posterior"))
    doubts: tuple[str, ...] = ()
    if var_names is None:
        names, doubts = candidates(group, options)
    elif isinstance(var_names, list | tuple):
        names = list(var_names)
    else:
        names = [var_names]
    if not names:
        raise InputError("var_names is empty. Name a variable, or leave it out for all of them.")

    coords = checked_coords(options.get("coords"))
    selectable = {name: {*dims_of(group, name), *coords_of(group, name)} for name in names}
    # A dim that no variable has is passed on, so that reading the draws can refuse it.
    unknown_dims = set(coords).difference(*selectable.values())
    # So are labels that fit no variable.
    labels = options.get("labels")
    labelled_names = [name for name in names if _may_have_labels(group, name, labels)] or names
    results = []
    problems = []
    for name in names:
        dims = selectable[name] | unknown_dims
        selection = {dim: labels for dim, labels in coords.items() if dim in dims}
        variable_options = options | {"coords": selection}
        if name not in labelled_names:
            variable_options["labels"] = None
        labelled = summarise(data, name, loss, ci_prob, doubts=doubts, **variable_options)
        results.append(labelled.result)
        problems += labelled.entry_problems()
    return results, problems


def _may_have_labels(group: Group, name: Hashable, labels: Any) -> bool:
    """Return whether a variable has a dim that a table of `labels` fits, or a coord they name."""
    if isinstance(labels, pd.DataFrame | pd.Series):
        is_named_as_dim = labels.index.name in dims_of(group, name)
        return is_named_as_dim or len(labels) in np.shape(find_variable(group, name))
    wanted = labels if isinstance(labels, list | tuple) else [labels]
    return any(isinstance(coord, str) and coord in coords_of(group, name) for coord in wanted)


def summarise(
    data: Any, var_name: Hashable | None, loss: str, ci_prob: float, **options: Any
) -> LabelledEstimate:
    """Return the estimate, with the posterior's mean and credible interval in its result.

    `options` are those of `read_draws`. If ``coords`` picks categories, whole vectors are
    estimated, and the result is then cut.
    """
    draws = with_control_variates(read_draws(data, var_name, whole=True, **options))
    shown_categories = {name: _keeping_dim(labels) for name, labels in draws.chosen.items()}
    if shown_categories:
        # An unknown label is refused before the work, not after it.
        select(draws.source, shown_categories)
    prob = number_between(ci_prob, "ci_prob", 0, 1)
    estimated, marginals = run(summary_block, draws, loss, prob=prob)
    labelled = label_estimate(estimated, draws, loss)
    result = _assign_marginals(labelled.result, marginals, draws, ci_prob)
    return labelled._replace(result=select(result, shown_categories))


def with_marginals(result: xr.Dataset, draws: Draws, ci_prob: float) -> xr.Dataset:
    """Return an estimate's result with the marginals of the draws that it came from."""
    prob = number_between(ci_prob, "ci_prob", 0, 1)
    marginals = run(marginals_block, draws, prob=prob)
    return _assign_marginals(result, marginals, draws, ci_prob)


def _assign_marginals(
    result: xr.Dataset, marginals: Marginals, draws: Draws, ci_prob: float
) -> xr.Dataset:
    """Return a result with the variables ``mean``, ``ci_lower`` and ``ci_upper``."""
    result = result.assign(
        mean=draws.labels.entries(marginals.mean),
        ci_lower=draws.labels.entries(marginals.lower),
        ci_upper=draws.labels.entries(marginals.upper),
    )
    return result.assign_attrs(ci_prob=ci_prob)


def _keeping_dim(labels: Any) -> Any:
    """Return a choice of labels in a form that keeps its dim, even if it is a single label."""
    if isinstance(labels, slice) or np.ndim(labels):
        return labels
    return [labels]
