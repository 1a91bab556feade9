"""One replication of a study, from its seed to its row of the result."""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta.analysis.study_scores import NOT_RUN, REPLICATION
from mcbhatta.core.losses import unit
from mcbhatta.core.replication import Refit, mean_losses, summarise_refit
from mcbhatta.core.roots import BadDraw, as_coins
from mcbhatta.core.scores import find_score
from mcbhatta.simulation.design import Design, Function
from mcbhatta.simulation.refit import Recipe, Sampling
from mcbhatta.simulation.simulator import Values, first_line
from mcbhatta.simulation.switching import chains_switched, switched_from_truth

MAP = "map"


class Layout(NamedTuple):
    shape: tuple[int, ...]
    """Of the model's variable."""
    category_axis: int | None
    normalize: bool

    def vectors(self, values: np.ndarray) -> np.ndarray:
        """From ``(..., entry)`` to ``(..., vector, category)``. Coins get their other side."""
        if self.category_axis is None:
            return as_coins(values[..., None])
        leading = values.shape[:-1]
        whole = values.reshape(*leading, *self.shape)
        moved = np.moveaxis(whole, len(leading) + self.category_axis, -1)
        moved = moved / moved.sum(-1, keepdims=True) if self.normalize else moved
        return moved.reshape(*leading, -1, moved.shape[-1])

    def unflattened(self, vectors: np.ndarray) -> np.ndarray:
        """Return ``(..., vector, category)`` as ``(..., *batch, category)``."""
        batch = [size for axis, size in enumerate(self.shape) if axis != self.category_axis]
        return vectors.reshape(*vectors.shape[:-2], *batch, vectors.shape[-1])

    def direction(self, value: np.ndarray) -> np.ndarray:
        return unit(np.sqrt(np.maximum(self.vectors(np.ravel(value).astype(float)), 0)))


def layout_of(design: Design) -> Layout:
    labels = design.trials.labels
    axis = None if labels.category is None else labels.dims.index(labels.category)
    return Layout(design.trials.source.shape[2:], axis, design.trials.normalize)


class Protocol(NamedTuple):
    """What is done with every data set."""

    sampling: Sampling
    named: tuple[str, ...]
    """The estimators that come from the draws. The MAP and the user's follow them."""
    with_map: bool
    losses: tuple[str, ...]
    ci_prob: float


class Simulated(NamedTuple):
    seed: int
    truth: np.ndarray | None
    """Its roots; None if the simulation failed."""
    checksum: int
    errors: list[str]


class Fitted(NamedTuple):
    refit: Refit | None
    divergences: int
    errors: list[str]
    switched: bool = False
    """Whether the refit has the components of a mixture in another order."""


def simulated(
    design: Design, seed: int, functions: Mapping[str, Function]
) -> tuple[Simulated, Values | None, list[np.ndarray]]:
    """Also the data, and the directions of the user's estimates."""
    try:
        wanted, data = design.simulator(seed)
        if not all(np.isfinite(values).all() for values in (wanted | data).values()):
            raise ValueError("the truth or the data are not finite")
    except Exception as error:
        return Simulated(seed, None, NOT_RUN, [f"in simulating, {first_line(error)}"]), None, []
    truth, given, errors = layout_of(design).direction(wanted[design.recipe.name]), [], []
    for name, function in functions.items():
        try:
            given.append(design.direction(name, function, data))
        except Exception as error:
            given.append(np.full_like(truth, np.nan))
            errors.append(f"in {name!r}, {first_line(error)}")
    checksum = zlib.crc32(b"".join(values.tobytes() for values in data.values()))
    return Simulated(seed, truth, checksum, errors), data, given


def _is_switched(
    draws: np.ndarray, refit: Refit, layout: Layout, mixture_truth: np.ndarray | None
) -> bool:
    """Return whether some chain has its labels in another order than the rest, or the truth."""
    roots = layout.unflattened(np.sqrt(np.maximum(draws, 0)))
    if chains_switched(roots, refit.r_hat):
        return True
    if mixture_truth is None:
        return False
    return switched_from_truth(roots, layout.unflattened(mixture_truth))


def fitted(
    recipe: Recipe,
    layout: Layout,
    protocol: Protocol,
    seed: int,
    data: Values | None,
    given: list[np.ndarray],
    mixture_truth: np.ndarray | None,
) -> Fitted:
    """Return what a study keeps of the refit of one data set. This is what a worker does.

    `given` has the directions of the user's estimates. `mixture_truth` has the roots of the truth,
    if the model has components. A failure to compile is raised, and any other is reported.
    """
    if data is None:
        return Fitted(None, 0, [])
    sampler = recipe.sampler()
    mode = recipe.mode() if protocol.with_map else None
    try:
        entries, divergences = sampler(data, seed, protocol.sampling)
    except Exception as error:
        return Fitted(None, 0, [f"in sampling, {first_line(error)}"])
    draws = layout.vectors(entries)
    errors = []
    if mode is not None:
        try:
            given = [layout.direction(mode(data)), *given]
        except Exception as error:
            given = [np.full(draws.shape[2:], np.nan), *given]
            errors.append(f"in finding the MAP, {first_line(error)}")
    scores = [find_score(name, layout.category_axis is None) for name in protocol.losses]
    points = np.reshape(given, (-1, *draws.shape[2:]))
    try:
        refit = summarise_refit(draws, protocol.named, points, scores, protocol.ci_prob)
    except BadDraw:
        return Fitted(None, divergences, ["in sampling, a draw was no probability vector"])
    return Fitted(refit, divergences, errors, _is_switched(draws, refit, layout, mixture_truth))


def _row(
    start: Simulated, end: Fitted, design: Design, protocol: Protocol, names: Sequence[str]
) -> dict[str, Any]:
    """For all the estimators that were computed, `names`."""
    posterior, errors = design.trials.posterior, start.errors + end.errors
    coins = design.trials.labels.category is None
    blank = np.full((int(np.prod(posterior.shape[2:-1])), max(posterior.shape[-1], 2)), np.nan)
    scores = [find_score(name, coins) for name in protocol.losses]
    truth = blank if start.truth is None else start.truth
    refit = end.refit or Refit(
        np.array([blank] * len(names)),
        np.full((len(scores), len(names), len(blank)), np.nan),
        *(blank, blank, np.nan, np.nan),
    )
    failed = np.isnan(refit.directions).any((1, 2))
    if failed.any() and not errors:
        errors = [f"{names[int(failed.argmax())]!r} was undefined"]
    losses = mean_losses(truth[..., None], refit.directions, scores)
    row: dict[str, Any] = {}
    bayes = [names.index(score.bayes) for score in scores]
    for kind, values in ("", losses), ("stated_", refit.stated):
        values = np.where(failed[:, None], np.nan, values)
        with np.errstate(invalid="ignore"):
            regrets = values - values[range(len(scores)), bayes][:, None]
        row |= {f"replication_{kind}loss": values, f"replication_{kind}regret": regrets}
    return row | {
        "truth": truth**2,
        "estimate": refit.directions**2,
        "ci_lower": refit.lower,
        "ci_upper": refit.upper,
        "failed": failed,
        "divergences": end.divergences,
        "switched": end.switched,
        "r_hat": refit.r_hat,
        "ess": refit.ess,
        "error": "; ".join(errors),
        "seed": start.seed,
        "data_checksum": start.checksum,
    }


def replications_of(
    design: Design,
    protocol: Protocol,
    functions: Mapping[str, Function],
    done: Mapping[int, tuple[Simulated, Fitted]],
) -> xr.Dataset:
    """The variables of each replication, with a dim ``loss``."""
    names = [*protocol.named, *([MAP] if protocol.with_map else []), *functions]
    rows = [_row(*done[number], design, protocol, names) for number in sorted(done)]
    labels, batch = design.trials.labels, design.trials.shape[2:-1]
    variables = {name: xr.Variable((), fact) for name, fact in design.facts.items()}
    for name in rows[0]:
        values = np.array([row[name] for row in rows])
        if name.startswith("replication_"):
            moved = values.transpose(3, 1, 0, 2).reshape(*batch, *values.shape[1::-1], -1)
            variables[name] = labels.vectors(moved, "loss", REPLICATION, "estimator")
        elif values.ndim > 2:
            moved, extra = np.moveaxis(values, -2, 0), (REPLICATION, "estimator")[: values.ndim - 2]
            variables[name] = labels.entries(moved.reshape(*batch, *moved.shape[1:]), *extra)
        else:
            variables[name] = xr.Variable((REPLICATION, "estimator")[: values.ndim], values)
    coords = {"loss": list(protocol.losses), REPLICATION: sorted(done), "estimator": names}
    return labels.dataset(variables).assign_coords(coords)
