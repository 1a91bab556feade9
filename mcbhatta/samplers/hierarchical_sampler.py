"""The hierarchical model's sampler: a chain's start, and its schedule of steps."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mcbhatta.core.execution.kernels import compiled
from mcbhatta.samplers import hierarchical_kernels
from mcbhatta.samplers.chains import run_chains, stretches
from mcbhatta.samplers.hierarchical_kernels import State, Target

# Greedy sweeps understate the spread, and many of them would pull every chain into one mode.
_GREEDY_SWEEPS, _GREEDY_SWEEPS_IF_TRUSTING = 30, 5
# Small tables are swept several times for each draw, which costs little beside the call itself.
_WORK_A_DRAW, _MOST_SWEEPS = 4000, 4


class Hierarchy(NamedTuple):
    counts: np.ndarray
    """``(group, category)``."""
    prior: np.ndarray
    kappa_prior: tuple[float, float]
    member: np.ndarray | None = None
    """Each group's class, from zero."""
    class_log_sd: float = 1.0

    @property
    def classes(self) -> int:
        return 0 if self.member is None else int(self.member.max()) + 1


class Samples(NamedTuple):
    """The arrays start with ``(chain, draw)``. Those of classes mean nothing if there are none."""

    mu: np.ndarray
    kappa: np.ndarray
    mu_parent: np.ndarray
    kappa_within: np.ndarray
    kappa_between: np.ndarray
    acceptance: np.ndarray
    seconds: float


def target_of(model: Hierarchy) -> Target:
    order = slice(None) if model.member is None else np.argsort(model.member, kind="stable")
    counts = np.ascontiguousarray(model.counts[order], dtype=float)
    sizes = [] if model.member is None else np.bincount(model.member).tolist()
    median, log_sd = map(float, model.kappa_prior)
    return Target(
        counts,
        counts.sum(1),
        np.cumsum([0, *sizes], dtype=np.int64),
        np.array(model.prior, dtype=float),
        float(np.log(median)),
        log_sd**-2,
        float(model.class_log_sd) ** -2,
    )


def init(rng: np.random.Generator, target: Target, trusting: bool) -> State:
    """Where counts conflict with the prior, there can be two modes: a low κ with μ near its prior,
    and a high κ with μ near the counts. A `trusting` chain starts toward the second, so that R-hat
    can show the conflict.
    """
    counts, classes, log_sd = target.counts, len(target.first_rows) - 1, target.precision**-0.5
    log_kappas = target.centre + min(log_sd, 1) * rng.uniform(-1, 1, classes + 2)
    damped = np.log1p(counts)
    evidence = counts if trusting else damped
    levels = [evidence[a:b].sum(0) for a, b in pairwise(target.first_rows)]
    start = target.prior + np.array([*levels, (damped if classes else evidence).sum(0)])
    if trusting:
        rise = np.log1p(counts.sum() / len(counts)) - target.centre
        log_kappas[: max(classes, 1)] += np.clip(rise, 0, 7 * log_sd)
    logs = np.log(start / start.sum(1, keepdims=True)) + log_kappas[:-1, None]
    # Room for the table counts of the top level too, which are never above the counts.
    room = np.minimum(counts, hierarchical_kernels.FACTORS + 1).sum() + (
        hierarchical_kernels.FACTORS + 1
    ) * len(counts)
    state = State(
        logs,
        log_kappas,
        np.zeros_like(logs),
        np.zeros((classes + 1, len(target.prior) + 2), np.int64),
        np.empty((int(room) * (2 if classes else 1), 3)),
    )
    compiled(hierarchical_kernels.tabulate_counts)(target, state)
    return state


def sample(
    model: Hierarchy,
    rng: np.random.Generator,
    *,
    chains: int,
    draws: int,
    tune: int,
    threads: int,
    dtype: type = np.float64,
) -> Samples:
    target, step = target_of(model), compiled(hierarchical_kernels.step)
    shares: np.ndarray = np.empty((chains, draws, model.classes + 1, len(target.prior)), dtype)
    kappas, acceptance = np.empty((chains, draws, model.classes + 2)), np.empty((chains, draws))
    # Compile here, where Ctrl-C can interrupt it.
    spare, small = (
        np.random.default_rng(0),
        target_of(Hierarchy(np.ones((2, 2)), np.ones(2), (1, 1))),
    )
    step(spare, small, init(spare, small, False), 0, False)

    def chain(index: int, rng: np.random.Generator) -> Iterator[float]:
        trusting = index % 2 == 1
        state = init(rng, target, trusting)
        work = state.logs.size + int(state.starts.max()) + len(target.counts)
        work += int(np.count_nonzero(target.counts)) if model.classes else 0
        for sweeps in stretches(_GREEDY_SWEEPS_IF_TRUSTING if trusting else _GREEDY_SWEEPS, work):
            step(rng, target, state, sweeps, True)
            yield 0
        a_draw, tuned = max(1, min(_WORK_A_DRAW // work, _MOST_SWEEPS)), 0
        for sweeps in stretches(a_draw * tune, work):
            step(rng, target, state, sweeps, False)
            tuned += sweeps
            yield tuned / a_draw / (tune + draws)
        for draw in range(draws):
            acceptance[index, draw] = step(rng, target, state, a_draw, False)
            np.exp(state.logs - state.log_kappas[:-1, None], out=shares[index, draw])
            kappas[index, draw] = state.log_kappas
            yield (tune + draw + 1) / (tune + draws)

    seconds = run_chains(chain, chains, rng, threads)
    # The levels are each class, then the top one; after their κ comes the classes' common κ.
    classes, kappas = model.classes, np.exp(kappas)
    top, common = kappas[..., classes], kappas[..., classes + 1]
    return Samples(
        mu=shares[:, :, classes],
        kappa=common if classes else top,
        mu_parent=shares[:, :, :classes],
        kappa_within=kappas[..., :classes],
        kappa_between=top,
        acceptance=acceptance,
        seconds=seconds,
    )
