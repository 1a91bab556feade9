"""The factor model's sampler: a chain's start, and its schedule of steps."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from mcbhatta.core.base.dirichlet import dirichlet_draws
from mcbhatta.core.run.kernels import compiled
from mcbhatta.direct import factor_kernels as kernels
from mcbhatta.direct.chains import run_chains, stretches
from mcbhatta.direct.factor_kernels import Seating, State, Target

# Its multiples spread evenly between 0 and 1, however many are taken.
_GOLDEN = (5**0.5 - 1) / 2
# When, as shares of the warm-up, a chain notes its levels.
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
    early_levels: np.ndarray
    """``(level, chain)``: the mean of `levels` over the second quarter of the warm-up."""
    seconds: float


def levels(theta: np.ndarray, theta_scale: np.ndarray, beta_scale: np.ndarray) -> np.ndarray:
    """All cells bear on these three, so they show a drift too slow to see in any one cell."""
    return np.stack([np.log(theta_scale), np.log(beta_scale), np.log(theta.sum(-1)).mean(-1)])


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
) -> FactorDraws:
    """`tune` is in sweeps, and `thin` sweeps make a draw."""
    target, step, work = target_of(model), compiled(kernels.step), work_of(*model[:2])
    (groups, categories), factors, seen = model.counts.shape, model.factors, model.counts.any(0)
    theta, rho = np.empty((chains, draws, groups, factors)), np.empty((chains, draws, factors))
    phi: np.ndarray = np.empty((chains, draws, factors, categories), dtype)
    beta: np.ndarray = np.empty((chains, draws, categories), dtype)
    theta_scale, beta_scale, acceptance = np.zeros((3, chains, draws))
    early = np.zeros((3, chains))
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
        state, done = init(rng, target, factors, index), 0
        seating = _seating(target, state)

        def run_to(end: int, draw: int | None = None) -> Iterator[float]:
            nonlocal done
            for sweeps in stretches(end - done, work):
                rate = step(rng, target, state, seating, sweeps)
                if draw is not None:
                    acceptance[index, draw] = rate
                done += sweeps
                yield done / (tune + thin * draws)

        for share in _EARLY:
            yield from run_to(int(share * tune))
            early[:, index] += levels(state.theta, *state.theta_scale, *state.beta_scale) / len(
                _EARLY
            )
        for draw in range(draws):
            yield from run_to(tune + thin * (draw + 1), draw)
            record((index, draw), state, rng)

    seconds = run_chains(chain, chains, rng, threads)
    return FactorDraws(theta, phi, rho, beta, theta_scale, beta_scale, acceptance, early, seconds)
