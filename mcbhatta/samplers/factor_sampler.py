"""The factor model's sampler: a chain's start, and its schedule of steps."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from mcbhatta.core.dirichlet import dirichlet_draws
from mcbhatta.core.execution.kernels import compiled
from mcbhatta.core.records import stacked
from mcbhatta.samplers import factor_kernels as kernels
from mcbhatta.samplers.chains import run_chains, stretches
from mcbhatta.samplers.drift import Marks, Watch, mean_marks
from mcbhatta.samplers.factor_kernels import Seating, State, Target

# Its multiples spread evenly between 0 and 1, however many are taken.
_GOLDEN = (5**0.5 - 1) / 2
# When, as shares of the warm-up, a chain notes its marks.
_EARLY = np.linspace(0.25, 0.5, 16)


class Factors(NamedTuple):
    counts: np.ndarray
    """``(group, category)``."""
    factors: int
    loading_prior: tuple[float, float]
    profile_prior: tuple[float, float]
    """The median and the log-sd of each of the two scales."""


class FactorDraws(NamedTuple):
    """The arrays start with ``(chain, draw)``."""

    theta: np.ndarray
    """Then ``(group, factor)``."""
    phi: np.ndarray
    """Then ``(factor, category)``."""
    rho: np.ndarray
    beta: np.ndarray
    theta_scale: np.ndarray
    beta_scale: np.ndarray
    acceptance: np.ndarray
    seconds: float = 0.0
    early: Marks | None = None
    """Of each chain, over the sweeps `early_sweeps`."""
    early_sweeps: np.ndarray | None = None


class Earlier(NamedTuple):
    """What a run needs of an earlier one, to go on from it."""

    states: list[State]
    """The last of each chain."""
    marks: list[Marks]
    sweeps: np.ndarray
    """Those at which it drew."""


def chain_marks(model: Factors, drawn: FactorDraws) -> list[list[Marks]]:
    """For each chain and draw."""
    watch, (chains, draws) = Watch(model.counts), drawn.theta_scale.shape

    def marks(*at: int) -> Marks:
        scales = drawn.theta_scale[at], drawn.beta_scale[at]
        return watch.marks(drawn.theta[at], drawn.phi[at][:, watch.categories].T, *scales)

    return [[marks(chain, draw) for draw in range(draws)] for chain in range(chains)]


def as_earlier(model: Factors, drawn: FactorDraws, sweeps: np.ndarray) -> Earlier:
    seen = model.counts.any(0)

    def merged(values: np.ndarray) -> np.ndarray:
        """From ``(category, ...)``, with the categories that are never seen as one."""
        rest = values[~seen].sum(0, float, keepdims=True)
        return np.ascontiguousarray(np.concatenate([values[seen], rest]), float)

    states = [
        State(
            np.array(drawn.theta[chain, -1], float, order="C"),
            merged(drawn.phi[chain, -1].T),
            np.array(drawn.rho[chain, -1], float),
            merged(drawn.beta[chain, -1]),
            np.array([drawn.theta_scale[chain, -1]], float),
            np.array([drawn.beta_scale[chain, -1]], float),
        )
        for chain in range(len(drawn.theta))
    ]
    return Earlier(states, list(map(mean_marks, chain_marks(model, drawn))), sweeps)


def target_of(model: Factors) -> Target:
    seen = model.counts.any(0)
    groups, columns = np.nonzero(model.counts)
    priors = [(float(np.log(median)), float(sd) ** -2) for median, sd in model[2:]]
    return Target(
        np.searchsorted(groups, np.arange(len(model.counts) + 1)),
        (np.cumsum(seen) - 1)[columns],
        model.counts[groups, columns].astype(float),
        model.counts.sum(1, dtype=float),
        float((~seen).sum()),
        *priors,
    )


def _kinds(rng: np.random.Generator, evidence: csr_array, count: int) -> np.ndarray:
    """Each group's nearest among some that are picked far apart, as k-means++ picks them."""
    lengths = np.sqrt((evidence * evidence).sum(1))
    scale, cells = 1 / np.maximum(lengths, 1e-9), np.diff(evidence.indptr)
    likeness = np.zeros((1, len(lengths)))
    for _ in range(count):
        # A nearly empty row is far from all others, and yet no kind of its own.
        chances = cells * np.square(1 - likeness.max(0)) + 1e-9
        pick = rng.choice(len(chances), p=chances / chances.sum())
        near = evidence @ evidence[[pick]].toarray()[0] * scale * scale[pick]
        likeness = np.vstack([likeness, near])
    return likeness[1:].argmax(0)


def _bursts(rng: np.random.Generator, shares: csr_array, member: np.ndarray) -> np.ndarray:
    """The categories that are seen, those whose shares vary most within kinds roughly first."""
    cells = shares.tocoo()
    means = shares.T @ member / np.maximum(member.sum(0), 1)
    ratios = cells.data / means[cells.col, member.argmax(1)[cells.row]]
    deviance = np.bincount(cells.col, cells.data * np.log(ratios), len(means))
    jittered = deviance * np.sqrt(rng.exponential(size=len(means)))
    return np.argsort(-jittered[:-1], kind="stable")


def init(rng: np.random.Generator, target: Target, factors: int, chain: int = 0) -> State:
    """Some profiles start as those of clusters of groups, and the rest at single categories.

    Factors are slow to merge or split, so chains start with few clusters or many, evenly spread.
    Any remaining effect of the start then widens the error bar. An empty factor takes thousands of
    sweeps to find a category that comes in bursts, and few to lose one that does not.
    """
    groups, rows = len(target.totals), target.columns.max(initial=-1) + 2
    totals = np.repeat(target.totals, np.diff(target.first_cells))
    evidence, shares = (
        csr_array((values, target.columns, target.first_cells), (groups, rows))
        for values in (np.log1p(target.counts), target.counts / totals)
    )
    clusters = int(np.ceil(factors * (1 - 0.75 * (chain * _GOLDEN % 1))))
    member = np.eye(factors)[_kinds(rng, evidence, clusters)]
    # The scales start on both sides of where they settle, so that the bar holds what is left.
    kappa = 2 * max(len(target.counts) / groups, 1) * np.exp(rng.uniform(-1, 1))
    beta_scale = 0.1 * kappa / (rows + target.never_seen) * np.exp(rng.uniform(-1, 1))
    beta = beta_scale * np.append(np.ones(rows - 1), target.never_seen)
    theta, phi = member + 0.1 / factors, np.ascontiguousarray(evidence.T @ member + beta[:, None])
    singles = _bursts(rng, shares, member)[: factors - clusters]
    spare = clusters + np.arange(len(singles))
    theta[:, spare] += shares[:, singles].toarray()
    phi[singles, spare] += evidence[:, singles].sum(0)
    return State(
        kappa * theta,
        phi / phi.sum(0),
        np.full(factors, 1 / factors),
        beta,
        theta_scale=np.array([kappa]),
        beta_scale=np.array([beta_scale]),
    )


def _seating(target: Target, state: State) -> Seating:
    most = int(np.minimum(target.counts, kernels.FEW_TABLES).sum())
    room = np.empty_like(state.theta), np.empty_like(state.phi), np.empty((most, 3), np.int32)
    return Seating(*room, np.empty(len(target.counts)))


def work_of(counts: np.ndarray, factors: int) -> float:
    """Of one sweep, roughly in tenths of a microsecond."""
    rows = len(counts) + np.count_nonzero(counts.any(0))
    return 20 + factors / 3 * rows + (1 + factors / 20) * np.log2(1 + counts[counts > 0]).sum()


def sample(
    model: Factors,
    rng: np.random.Generator,
    *,
    chains: int,
    draws: int,
    tune: int,
    thin: int,
    threads: int,
    dtype: type = np.float64,
    earlier: Earlier | None = None,
    skipped: int = 0,
) -> FactorDraws:
    """`tune` is in sweeps, and `thin` sweeps make a draw.

    The chains of an `earlier` run go on, and its sweeps count toward `tune`. The first `skipped`
    chains are not run, since the caller has them already.
    """
    target, step, work = target_of(model), compiled(kernels.step), work_of(*model[:2])
    (groups, categories), factors, seen = model.counts.shape, model.factors, model.counts.any(0)
    theta, rho = np.empty((chains, draws, groups, factors)), np.empty((chains, draws, factors))
    phi: np.ndarray = np.empty((chains, draws, factors, categories), dtype)
    beta: np.ndarray = np.empty((chains, draws, categories), dtype)
    theta_scale, beta_scale, acceptance = np.zeros((3, chains, draws))
    watch, early = Watch(model.counts), dict[int, Marks]()
    rows, early_sweeps = (np.cumsum(seen) - 1)[watch.categories], (_EARLY * tune).astype(int)
    age = 0 if earlier is None else int(earlier.sweeps[-1])
    if earlier is not None and age > early_sweeps[0]:
        early, early_sweeps = dict(enumerate(earlier.marks)), earlier.sweeps
    # Compile here, where Ctrl-C can interrupt it.
    spare = np.random.default_rng(0)
    step(spare, target, first := init(spare, target, factors), _seating(target, first), 0)

    def record(at: tuple[int, int], state: State, rng: np.random.Generator) -> None:
        theta[at], rho[at] = state.theta, state.rho
        theta_scale[at], beta_scale[at] = state.theta_scale[0], state.beta_scale[0]
        phi[at][:, seen], beta[at][seen] = state.phi[:-1].T, state.beta[:-1]
        if target.never_seen:
            # No count bears on how their sum is shared out, so that comes from the prior.
            parted = beta[at][~seen] = state.beta[-1] * rng.dirichlet(
                np.ones(int(target.never_seen))
            )
            shares = dirichlet_draws(np.tile(parted, (factors, 1)), rng)
            phi[at][:, ~seen] = state.phi[-1, :, None] * shares

    def chain(index: int, rng: np.random.Generator) -> Iterator[float]:
        if earlier is not None and index < len(earlier.states):
            # The same seed may have driven the earlier run.
            state, done, rng = (
                earlier.states[index],
                age,
                np.random.default_rng([int(rng.integers(2**63)), age]),
            )
        else:
            state, done = init(rng, target, factors, skipped + index), 0
        seating = _seating(target, state)

        def run_to(end: int, draw: int | None = None) -> Iterator[float]:
            nonlocal done
            for sweeps in stretches(end - done, work):
                rate = step(rng, target, state, seating, sweeps)
                if draw is not None:
                    acceptance[index, draw] = rate
                done += sweeps
                yield done / (tune + thin * draws)

        if index not in early:
            marks = []
            for sweep in early_sweeps.tolist():
                yield from run_to(sweep)
                scales = *state.theta_scale, *state.beta_scale
                marks.append(watch.marks(state.theta, state.phi[rows], *scales))
            early[index] = mean_marks(marks)
        for draw in range(draws):
            yield from run_to(tune + thin * (draw + 1), draw)
            record((index, draw), state, rng)

    seconds = run_chains(chain, chains, rng, threads, skipped)
    arrays = theta, phi, rho, beta, theta_scale, beta_scale, acceptance
    return FactorDraws(
        *arrays, seconds, stacked([early[i] for i in range(chains)], 0), early_sweeps
    )
