"""The factor model's sampler: where a chain starts, its schedule of sweeps, and what it keeps.

`factor_kernels` states the model and holds the moves. There the categories that are never seen
count as one, and here they are parted again when a draw is kept. During the warm-up each chain
notes its marks, by which `drift` later judges whether the chains have settled.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from mcbhatta.core.dirichlet import dirichlet_draws
from mcbhatta.core.execution.kernels import compiled
from mcbhatta.core.records import stacked
from mcbhatta.samplers.chains import run_chains, stretches
from mcbhatta.samplers.drift import Marks, WatchedCells, mean_marks
from mcbhatta.samplers.factor_kernels import FEW_TABLES, ScalePrior, Seating, State, Target, step

# The golden ratio less one. The fractional parts of its multiples spread evenly between 0 and 1,
# however many are taken.
_GOLDEN_RATIO = (5**0.5 - 1) / 2

# Up to this share of the factors are *spare*: they start at single categories, and the others at
# clusters of groups.
_MOST_SPARE_SHARE = 0.75

# A group starts with this share of its κ spread over all the factors, so that it can take up any.
_STARTING_OVERLAP = 0.1

# κ starts near this many times a group's number of cells, and Σβ near this share of κ. They are
# rough guesses, about which the chains are scattered.
_STARTING_KAPPA_PER_CELL = 2
_STARTING_BETA_SHARE = 0.1

# This keeps a row of zeros from dividing by zero, and the chances of a pick from all being zero.
_TINY = 1e-9

# When, as shares of the warm-up, a chain notes its marks. Earlier ones would hold more of the
# start, and later ones would leave less time for a drift to show.
_MARK_TIMES = np.linspace(0.25, 0.5, 16)


class Factors(NamedTuple):
    """The data and the priors of a factor model."""

    counts: np.ndarray
    """``(group, category)``."""
    factors: int
    loading_prior: tuple[float, float]
    """The median and the log-sd of σ, the scale of θ."""
    profile_prior: tuple[float, float]
    """The median and the log-sd of η, the scale of β."""


class FactorDraws(NamedTuple):
    """The draws. The arrays up to `acceptance` start with ``(chain, draw)``."""

    theta: np.ndarray
    """Then ``(group, factor)``."""
    phi: np.ndarray
    """Then ``(factor, category)``."""
    rho: np.ndarray
    """Then ``(factor,)``."""
    beta: np.ndarray
    """Then ``(category,)``."""
    theta_scale: np.ndarray
    """σ."""
    beta_scale: np.ndarray
    """η."""
    acceptance: np.ndarray
    """The share of the groups' own moves that were accepted, in the stretch before the draw."""
    seconds: float = 0.0
    early: Marks | None = None
    """Each chain's mean marks from before its draws."""
    early_sweeps: np.ndarray | None = None
    """The sweeps at which those marks were noted."""


class Earlier(NamedTuple):
    """What a run needs of an earlier one, to go on from it."""

    states: list[State]
    """The last state of each chain."""
    marks: list[Marks]
    """Each chain's mean marks over its draws."""
    sweeps: np.ndarray
    """The sweeps at which it drew."""


def _scale_prior(median: float, log_sd: float) -> ScalePrior:
    return ScalePrior(centre=float(np.log(median)), precision=float(log_sd) ** -2)


def _places_among_seen(seen: np.ndarray) -> np.ndarray:
    """Return the place in a state of each category for which `seen` is true."""
    return np.cumsum(seen) - 1


def target_of(model: Factors) -> Target:
    """Return the model in the sparse form that the kernels take."""
    seen = model.counts.any(0)
    groups, categories = np.nonzero(model.counts)
    return Target(
        first_cells=np.searchsorted(groups, np.arange(len(model.counts) + 1)),
        columns=_places_among_seen(seen)[categories],
        counts=model.counts[groups, categories].astype(float),
        totals=model.counts.sum(1, dtype=float),
        never_seen=float((~seen).sum()),
        loading_prior=_scale_prior(*model.loading_prior),
        profile_prior=_scale_prior(*model.profile_prior),
    )


def work_of(counts: np.ndarray, factors: int) -> float:
    """Return the work of one sweep, roughly in tenths of a microsecond.

    It has a fixed part, a part for drawing θ and φ, and a part for each table. A count has about
    as many tables as its logarithm.
    """
    parameter_rows = len(counts) + np.count_nonzero(counts.any(0))
    tables = np.log2(1 + counts[counts > 0]).sum()
    return 20 + factors / 3 * parameter_rows + (1 + factors / 20) * tables


# Starting a chain


def _cluster_groups(rng: np.random.Generator, evidence: csr_array, clusters: int) -> np.ndarray:
    """Return the cluster of each group, which is the nearest of some groups picked far apart.

    They are picked as k-means++ picks them, by the cosines between the rows of `evidence`, which
    is log(1 + count) as ``(group, category)``.
    """
    lengths = np.sqrt((evidence * evidence).sum(1))
    inverse_lengths = 1 / np.maximum(lengths, _TINY)
    cells = np.diff(evidence.indptr)
    # ``(pick, group)``, after a row of zeros, so that the first pick has a maximum to go by.
    cosines = np.zeros((1, len(lengths)))
    for _ in range(clusters):
        # A nearly empty row is far from all others, and yet no cluster of its own.
        chances = cells * np.square(1 - cosines.max(0)) + _TINY
        pick = rng.choice(len(chances), p=chances / chances.sum())
        products = evidence @ evidence[[pick]].toarray()[0]
        cosines = np.vstack([cosines, products * inverse_lengths * inverse_lengths[pick]])
    return cosines[1:].argmax(0)


def _burstiest_categories(
    rng: np.random.Generator, shares: csr_array, membership: np.ndarray
) -> np.ndarray:
    """Return the seen categories, roughly in falling order of how their shares vary in clusters.

    `shares` is ``(group, category)``, and `membership` is ``(group, factor)``, with a one at each
    group's cluster. The order is jittered, so that the chains start differently.
    """
    cells = shares.tocoo()
    cluster_means = shares.T @ membership / np.maximum(membership.sum(0), 1)
    cell_clusters = membership.argmax(1)[cells.row]
    ratios = cells.data / cluster_means[cells.col, cell_clusters]
    categories = len(cluster_means)
    # Σ share·log(share / its cluster's mean) over the groups: half a Poisson deviance.
    deviance = np.bincount(cells.col, weights=cells.data * np.log(ratios), minlength=categories)
    jittered = deviance * np.sqrt(rng.exponential(size=categories))
    # The last category stands for those that are never seen.
    return np.argsort(-jittered[:-1], kind="stable")


def _as_sparse_table(target: Target, values: np.ndarray) -> csr_array:
    """Return a value for each cell as ``(group, category)``, with a last, never seen, category."""
    seen_categories = target.columns.max(initial=-1) + 1
    shape = len(target.totals), seen_categories + 1
    return csr_array((values, target.columns, target.first_cells), shape)


def init(rng: np.random.Generator, target: Target, factors: int, chain: int = 0) -> State:
    """Return the state in which the chain with this index starts.

    Some profiles start as those of clusters of groups. Factors are slow to merge or split, so the
    chains start with few clusters or many, evenly spread. Any remaining effect of the start then
    widens the error bar.

    Each spare factor starts at a single category that comes in bursts. An empty factor takes
    thousands of sweeps to find such a category, and few to lose one that is not such.
    """
    cell_totals = np.repeat(target.totals, np.diff(target.first_cells))
    shares = _as_sparse_table(target, target.counts / cell_totals)
    evidence = _as_sparse_table(target, np.log1p(target.counts))
    groups, categories = evidence.shape

    spare_share = _MOST_SPARE_SHARE * (chain * _GOLDEN_RATIO % 1)
    clusters = int(np.ceil(factors * (1 - spare_share)))
    membership = np.eye(factors)[_cluster_groups(rng, evidence, clusters)]

    # The chains' scales start on both sides of the usual ones, so that any remaining effect of the
    # start widens the error bar.
    cells_per_group = max(len(target.counts) / groups, 1)
    kappa = _STARTING_KAPPA_PER_CELL * cells_per_group * np.exp(rng.uniform(-1, 1))
    usual_beta_scale = _STARTING_BETA_SHARE * kappa / (categories + target.never_seen)
    beta_scale = usual_beta_scale * np.exp(rng.uniform(-1, 1))
    beta = beta_scale * np.append(np.ones(categories - 1), target.never_seen)

    loadings = membership + _STARTING_OVERLAP / factors
    profiles = np.ascontiguousarray(evidence.T @ membership + beta[:, None])
    bursty = _burstiest_categories(rng, shares, membership)[: factors - clusters]
    spare_factors = clusters + np.arange(len(bursty))
    loadings[:, spare_factors] += shares[:, bursty].toarray()
    profiles[bursty, spare_factors] += evidence[:, bursty].sum(0)
    return State(
        theta=kappa * loadings,
        phi=profiles / profiles.sum(0),
        rho=np.full(factors, 1 / factors),
        beta=beta,
        theta_scale=np.array([kappa]),
        beta_scale=np.array([beta_scale]),
    )


# Going on from an earlier run


def chain_marks(model: Factors, drawn: FactorDraws) -> list[list[Marks]]:
    """Return the marks of every draw, as a list for each chain."""
    watched = WatchedCells(model.counts)
    chains, draws = drawn.theta_scale.shape

    def marks_at(chain: int, draw: int) -> Marks:
        return watched.marks(
            theta=drawn.theta[chain, draw],
            profiles=drawn.phi[chain, draw][:, watched.categories].T,
            theta_scale=drawn.theta_scale[chain, draw],
            beta_scale=drawn.beta_scale[chain, draw],
        )

    return [[marks_at(chain, draw) for draw in range(draws)] for chain in range(chains)]


def _merge_never_seen(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return ``(category, ...)`` values with the categories that are never seen as one, last."""
    merged = values[~seen].sum(0, dtype=float, keepdims=True)
    return np.ascontiguousarray(np.concatenate([values[seen], merged]), float)


def _last_state(drawn: FactorDraws, chain: int, seen: np.ndarray) -> State:
    """Return a chain's last draw as a state, in new arrays that the moves may overwrite."""
    return State(
        theta=np.array(drawn.theta[chain, -1], float, order="C"),
        phi=_merge_never_seen(drawn.phi[chain, -1].T, seen),
        rho=np.array(drawn.rho[chain, -1], float),
        beta=_merge_never_seen(drawn.beta[chain, -1], seen),
        theta_scale=np.array([drawn.theta_scale[chain, -1]], float),
        beta_scale=np.array([drawn.beta_scale[chain, -1]], float),
    )


def as_earlier(model: Factors, drawn: FactorDraws, sweeps: np.ndarray) -> Earlier:
    """Return what `sample` needs to go on from these draws, which were made at these `sweeps`."""
    seen = model.counts.any(0)
    return Earlier(
        states=[_last_state(drawn, chain, seen) for chain in range(len(drawn.theta))],
        marks=[mean_marks(marks) for marks in chain_marks(model, drawn)],
        sweeps=sweeps,
    )


# Running the chains


class _Chain:
    """A chain under way: its generator, its state, and how many sweeps it has made."""

    def __init__(
        self, rng: np.random.Generator, target: Target, state: State, sweeps_done: int = 0
    ) -> None:
        self.rng = rng
        self.target = target
        self.state = state
        self.sweeps_done = sweeps_done
        # The acceptance rate of the latest stretch.
        self.acceptance = 0.0
        most_listed = int(np.minimum(target.counts, FEW_TABLES).sum())
        self.seating = Seating(
            by_group=np.empty_like(state.theta),
            by_category=np.empty_like(state.phi),
            listed=np.empty((most_listed, 3), np.int32),
            alpha=np.empty(len(target.counts)),
        )

    def advance(self, sweeps: int) -> None:
        """Make this many sweeps in one call."""
        self.acceptance = compiled(step)(self.rng, self.target, self.state, self.seating, sweeps)
        self.sweeps_done += sweeps


def _compile_kernels(target: Target, factors: int) -> None:
    """Compile the kernels on the calling thread, where Ctrl-C can interrupt that."""
    rng = np.random.default_rng(0)
    _Chain(rng, target, init(rng, target, factors)).advance(0)


def _empty_draws(model: Factors, chains: int, draws: int, dtype: type) -> FactorDraws:
    """Return room for the draws. The two arrays that run over the categories have this `dtype`."""
    groups, categories = model.counts.shape
    return FactorDraws(
        theta=np.empty((chains, draws, groups, model.factors)),
        phi=np.empty((chains, draws, model.factors, categories), dtype),
        rho=np.empty((chains, draws, model.factors)),
        beta=np.empty((chains, draws, categories), dtype),
        theta_scale=np.zeros((chains, draws)),
        beta_scale=np.zeros((chains, draws)),
        acceptance=np.zeros((chains, draws)),
    )


def _keep_draw(drawn: FactorDraws, place: tuple[int, int], chain: _Chain, seen: np.ndarray) -> None:
    """Write the chain's state into `drawn` at `place`, which is a chain's and a draw's index."""
    state = chain.state
    drawn.theta[place] = state.theta
    drawn.rho[place] = state.rho
    drawn.theta_scale[place] = state.theta_scale[0]
    drawn.beta_scale[place] = state.beta_scale[0]
    drawn.acceptance[place] = chain.acceptance
    drawn.phi[place][:, seen] = state.phi[:-1].T
    drawn.beta[place][seen] = state.beta[:-1]

    never_seen = int(chain.target.never_seen)
    if never_seen:
        # No count bears on how their sums are shared out, so that comes from the prior.
        unseen_beta = state.beta[-1] * chain.rng.dirichlet(np.ones(never_seen))
        drawn.beta[place][~seen] = unseen_beta
        shares = dirichlet_draws(np.tile(unseen_beta, (len(state.rho), 1)), chain.rng)
        drawn.phi[place][:, ~seen] = state.phi[-1, :, None] * shares


def _plan_marks(tune: int, earlier: Earlier | None) -> tuple[np.ndarray, dict[int, Marks]]:
    """Return the sweeps of the early marks, and the marks that are known already, by chain.

    If an earlier run has passed the first of those sweeps, its draws serve as the marks.
    """
    sweeps = (_MARK_TIMES * tune).astype(int)
    if earlier is not None and int(earlier.sweeps[-1]) > sweeps[0]:
        return earlier.sweeps, dict(enumerate(earlier.marks))
    return sweeps, {}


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
    """Return draws from the posterior: after `tune` sweeps, one for every `thin` sweeps.

    The chains of an `earlier` run go on, and its sweeps count toward `tune`. A caller that adds
    chains to some that it holds passes their number as `skipped`, so that the new ones get other
    seeds and other starts.
    """
    target = target_of(model)
    work = work_of(model.counts, model.factors)
    seen = model.counts.any(0)
    drawn = _empty_draws(model, chains, draws, dtype)
    watched = WatchedCells(model.counts)
    watched_rows = _places_among_seen(seen)[watched.categories]
    early_sweeps, early_marks = _plan_marks(tune, earlier)
    _compile_kernels(target, model.factors)

    def start_chain(index: int, rng: np.random.Generator) -> _Chain:
        if earlier is None or index >= len(earlier.states):
            return _Chain(rng, target, init(rng, target, model.factors, skipped + index))
        age = int(earlier.sweeps[-1])
        # The same seed may have driven the earlier run, so the age is mixed into it.
        fresh_rng = np.random.default_rng([int(rng.integers(2**63)), age])
        return _Chain(fresh_rng, target, earlier.states[index], sweeps_done=age)

    def run_until(chain: _Chain, last_sweep: int) -> Iterator[float]:
        for sweeps in stretches(last_sweep - chain.sweeps_done, work):
            chain.advance(sweeps)
            yield chain.sweeps_done / (tune + thin * draws)

    def marks_of(state: State) -> Marks:
        profiles = state.phi[watched_rows]
        return watched.marks(state.theta, profiles, state.theta_scale[0], state.beta_scale[0])

    def run_chain(index: int, rng: np.random.Generator) -> Iterator[float]:
        chain = start_chain(index, rng)
        if index not in early_marks:
            marks = []
            for sweep in early_sweeps.tolist():
                yield from run_until(chain, sweep)
                marks.append(marks_of(chain.state))
            early_marks[index] = mean_marks(marks)
        for draw in range(draws):
            yield from run_until(chain, tune + thin * (draw + 1))
            _keep_draw(drawn, (index, draw), chain, seen)

    seconds = run_chains(run_chain, chains, rng, threads, skipped)
    early = stacked([early_marks[index] for index in range(chains)], 0)
    return drawn._replace(seconds=seconds, early=early, early_sweeps=early_sweeps)
