"""`summary`, which shows draws, a result or a simulation study as a table.

From draws it computes the estimate and the *marginals*, which are each entry's posterior mean and
credible interval. The figures and commands that show the same numbers get them from `summarise`.
"""

from collections.abc import Hashable, Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._checks import number_between, whole_number
from mcbhatta._errors import InputError
from mcbhatta._pickles import pickled_by_kind
from mcbhatta._public import DrawOptions, public
from mcbhatta.adapter.labels.labels import checked_coords, entry_names, select
from mcbhatta.adapter.read.average import shared_group
from mcbhatta.adapter.read.candidates import candidates
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.adapter.read.trace import coords_of, dims_of
from mcbhatta.analysis.advice import warn_of_problems
from mcbhatta.analysis.engine import run
from mcbhatta.analysis.estimate import LabelledEstimate, label_estimate
from mcbhatta.analysis.gradients import with_control_variates
from mcbhatta.analysis.results import is_estimate, round_to_error, select_from_result
from mcbhatta.analysis.study_scores import is_study
from mcbhatta.core.estimator.posterior import Marginals, marginals_block, summary_block
from mcbhatta.core.losses import SQUARED

RoundTo = int | str | None

# The columns of a table of entries, in order. A result need not have them all.
_INTERVAL_COLUMNS = ("ci_lower", "ci_upper")
_PROBABILITY_COLUMNS = ("estimate", "mcse", "mean", *_INTERVAL_COLUMNS)
_DIAGNOSTIC_COLUMNS = ("gain", "ess", "r_hat", "reliable")

# The decimal places of the diagnostics, under round_to="auto".
_DIAGNOSTIC_DECIMALS = {"gain": 1, "ess": 0, "r_hat": 3}

# The scores in the table of a study. Each is followed by its error.
_STUDY_SCORES = ("risk", "relative_regret", "stated_risk", "stated_relative_regret")

# By default, pandas writes a whole column with exponents if it has a number below this.
_PANDAS_EXPONENTS_BELOW = 1e-6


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
        study = select_from_result(data, var_names, options, loss=loss, ci_prob=ci_prob)
        return _table_of_study(study, round_to)
    if is_estimate(data, "mcse"):
        result = select_from_result(data, var_names, options, loss=loss, ci_prob=ci_prob)
        return _table_of_results([result], round_to)
    results, problems = _summarise_variables(data, var_names, loss, ci_prob, dict(options))
    table = _table_of_results(results, round_to)
    warn_of_problems(problems)
    return table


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
    results = []
    problems = []
    for name in names:
        dims = selectable[name] | unknown_dims
        selection = {dim: labels for dim, labels in coords.items() if dim in dims}
        variable_options = options | {"coords": selection}
        labelled = summarise(data, name, loss, ci_prob, doubts=doubts, **variable_options)
        results.append(labelled.result)
        problems += labelled.entry_problems()
    return results, problems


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


# From results to tables


@pickled_by_kind
class _Table(pd.DataFrame):
    """A table that shows each number in its own form, so that a tiny one affects no other."""

    @property
    def _constructor(self) -> type:
        return _Table

    def to_string(self, *arguments: Any, **options: Any) -> Any:
        with _numbers_formatted_singly():
            return super().to_string(*arguments, **options)

    def _repr_html_(self) -> str | None:
        with _numbers_formatted_singly():
            return super()._repr_html_()


def _numbers_formatted_singly() -> AbstractContextManager[Any]:
    """Return a context in which pandas formats floats one by one, in the user's format if set."""
    float_format = pd.get_option("display.float_format")
    if float_format is None:
        float_format = "{:.6g}".format
    return pd.option_context("display.float_format", float_format)


def _table_of_results(results: list[xr.Dataset], round_to: RoundTo) -> pd.DataFrame:
    """Return one table with a row for each entry of each result."""
    table = pd.concat([_table_of_entries(result, round_to) for result in results])
    numbers = table.select_dtypes(float).to_numpy()
    is_tiny = (numbers > 0) & (numbers < _PANDAS_EXPONENTS_BELOW)
    # Any other table stays a plain DataFrame.
    if is_tiny.any():
        table = _Table(table)
    table.attrs["category_dim"] = {
        result.attrs.get("var_name", "p"): result.attrs.get("category_dim", "")
        for result in results
    }
    notes = [result.attrs["gradients"] for result in results if "gradients" in result.attrs]
    if notes:
        distinct_notes = dict.fromkeys(notes)
        table.attrs["gradients"] = " ".join(distinct_notes)
    return table


def _table_of_entries(result: xr.Dataset, round_to: RoundTo) -> pd.DataFrame:
    """Return a table with a row for each entry of one result."""
    names = [name for name in (*_PROBABILITY_COLUMNS, *_DIAGNOSTIC_COLUMNS) if name in result]
    table = pd.DataFrame(
        {name: result[name].values.ravel() for name in names},
        index=entry_names(result.attrs.get("var_name", "p"), result["estimate"]),
    )
    if round_to == "auto":
        table = _round_entries_to_errors(table)
    else:
        table = _round_as_asked(table, round_to)
    tail_percent = 50 * (1 - result.attrs.get("ci_prob", 0))
    headings = {"ci_lower": f"ci_{tail_percent:.4g}%", "ci_upper": f"ci_{100 - tail_percent:.4g}%"}
    return table.rename(columns=headings)


def _round_entries_to_errors(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table with each row rounded to two digits of its error. `table` is overwritten."""
    names = [name for name in _PROBABILITY_COLUMNS if name in table]
    rounded_rows = []
    for row, error in zip(table[names].to_numpy().tolist(), table["mcse"].tolist(), strict=True):
        rounded_rows.append([round_to_error(value, error) for value in row])
    table[names] = rounded_rows
    if "gain" in table:
        # Gradients do nothing for quantiles, so those keep the digits of the plain error.
        plain_errors = table["mcse"] * table["gain"] ** 0.5
        for name in _INTERVAL_COLUMNS:
            if name in table:
                table[name] = _round_column(table[name], plain_errors)
    return table.round(_DIAGNOSTIC_DECIMALS)


def _table_of_study(study: xr.Dataset, round_to: RoundTo) -> pd.DataFrame:
    """Return a study's overall scores, with a row for each design, loss and estimator."""
    columns = {}
    for name in _STUDY_SCORES:
        columns[name] = study[f"overall_{name}"]
        columns[f"{name}_mcse"] = study[f"overall_{name}_mcse"]
    columns["failures"] = study["failures"]
    columns["reliable"] = study["reliable"]
    scores = xr.Dataset(columns)
    if not scores.dims:
        scores = scores.expand_dims("estimator")
    table = scores.reset_coords(drop=True).to_dataframe(list(scores["risk"].dims))
    if round_to != "auto":
        return _round_as_asked(table, round_to)
    for name in _STUDY_SCORES:
        errors = table[f"{name}_mcse"].tolist()
        table[name] = _round_column(table[name].tolist(), errors)
        table[f"{name}_mcse"] = _round_column(errors, errors)
    return table


def _round_column(values: Iterable[float], errors: Iterable[float]) -> list[float]:
    """Return each value rounded to two digits of its error."""
    return list(map(round_to_error, values, errors))


def _round_as_asked(table: pd.DataFrame, round_to: RoundTo) -> pd.DataFrame:
    """Return a table rounded to a number of decimal places, or not at all."""
    if round_to in (None, "none"):
        return table
    return table.round(whole_number(round_to, "round_to, unless 'auto' or 'none',", 0))
