"""The hierarchical model's sampler: where a chain starts, and its schedule of sweeps.

A chain makes a few greedy sweeps, then warms up, and then draws. `hierarchical_kernels` holds the
moves, and defines levels, terms and greedy sweeps.

Where the counts conflict with the prior, the posterior can have two modes: a low κ with μ near its
prior, and a high κ with μ near the counts. Every other chain is *trusting*: it starts toward the
second mode, so that R-hat can show the conflict.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mcbhatta.core.execution.kernels import compiled
from mcbhatta.samplers.chains import run_chains, stretches
from mcbhatta.samplers.hierarchical_kernels import TERM_WIDTH, State, Target, step, tabulate_counts
from mcbhatta.samplers.seating import EXACT_FACTORS

# Greedy sweeps find the bulk of the posterior from afar, but they understate its width.
_GREEDY_SWEEPS = 30

# Many greedy sweeps would pull a trusting chain into the same mode as the others.
_GREEDY_SWEEPS_IF_TRUSTING = 5

# A trusting chain starts at most this many of the prior's log-sds higher than the others would.
_MOST_TRUSTING_SDS = 7

# A small table is swept several times for each draw, up to about this much work. That costs little
# beside the call itself.
_WORK_PER_DRAW = 4000

# Further sweeps would cost time, and make successive draws little more independent.
_MOST_SWEEPS_PER_DRAW = 4


class Hierarchy(NamedTuple):
    """The data and the priors of a hierarchical model."""

    counts: np.ndarray
    """``(group, category)``."""
    prior: np.ndarray
    """The concentrations of the Dirichlet prior of μ."""
    kappa_prior: tuple[float, float]
    """The median and the log-sd of κ."""
    member: np.ndarray | None = None
    """Each group's class, from zero, or None if there are no classes."""
    class_log_sd: float = 1.0
    """The log-sd of a class's κ about the common one."""

    @property
    def classes(self) -> int:
        """The number of classes."""
        return 0 if self.member is None else int(self.member.max()) + 1


class Samples(NamedTuple):
    """The draws. Each array starts with ``(chain, draw)``.

    Without classes, `mu_parent`, `kappa_within` and `kappa_between` mean nothing.
    """

    mu: np.ndarray
    """Then ``(category,)``: the overall mean."""
    kappa: np.ndarray
    """The groups' concentration. With classes, the common one about which theirs vary."""
    mu_parent: np.ndarray
    """Then ``(class, category)``: each class's mean."""
    kappa_within: np.ndarray
    """Then ``(class,)``: the concentration of a class's groups about its mean."""
    kappa_between: np.ndarray
    """The concentration of the classes' means about `mu`."""
    acceptance: np.ndarray
    """The share of the top level's moves of single α_k that were accepted since the last draw."""
    seconds: float


def target_of(model: Hierarchy) -> Target:
    """Return the model in the form that the kernels take, with its groups sorted by class."""
    counts = model.counts
    class_sizes = []
    if model.member is not None:
        counts = counts[np.argsort(model.member, kind="stable")]
        class_sizes = np.bincount(model.member).tolist()
    counts = np.ascontiguousarray(counts, dtype=float)
    median, log_sd = model.kappa_prior
    return Target(
        counts=counts,
        totals=counts.sum(1),
        first_rows=np.cumsum([0, *class_sizes], dtype=np.int64),
        prior=np.array(model.prior, dtype=float),
        centre=float(np.log(float(median))),
        precision=float(log_sd) ** -2,
        class_precision=float(model.class_log_sd) ** -2,
    )


def _class_count(target: Target) -> int:
    return len(target.first_rows) - 1


def _starting_log_kappas(rng: np.random.Generator, target: Target, *, trusting: bool) -> np.ndarray:
    """Return the `State.log_kappas` of a new chain, scattered about the prior's centre."""
    classes = _class_count(target)
    log_sd = target.precision**-0.5
    log_kappas = target.centre + min(log_sd, 1) * rng.uniform(-1, 1, classes + 2)
    if trusting:
        # The levels that hold the counts rise toward a κ as large as a row's total.
        mean_total = target.counts.sum() / len(target.counts)
        rise = np.log1p(mean_total) - target.centre
        log_kappas[: max(classes, 1)] += np.clip(rise, 0, _MOST_TRUSTING_SDS * log_sd)
    return log_kappas


def _starting_means(target: Target, *, trusting: bool) -> np.ndarray:
    """Return the μ of a new chain, as ``(level, category)``.

    At a low κ, a count weighs about as much as its logarithm. A trusting chain takes it in full.
    """
    damped_counts = np.log1p(target.counts)
    evidence = target.counts if trusting else damped_counts
    class_sums = [evidence[first:stop].sum(0) for first, stop in pairwise(target.first_rows)]
    top_evidence = damped_counts if class_sums else evidence
    concentrations = target.prior + np.array([*class_sums, top_evidence.sum(0)])
    return concentrations / concentrations.sum(1, keepdims=True)


def _most_terms(target: Target) -> int:
    """Return a bound on the number of terms in all the levels."""
    # A count adds at most a term for each of its first factors, and one for all the others.
    most_per_count = EXACT_FACTORS + 1
    cell_terms = np.minimum(target.counts, most_per_count).sum()
    total_terms = most_per_count * len(target.counts)
    terms = int(cell_terms + total_terms)
    # With classes, the top level holds their tables, which are never more than the counts.
    return 2 * terms if _class_count(target) else terms


def init(rng: np.random.Generator, target: Target, trusting: bool) -> State:
    """Return the state in which a chain starts."""
    log_kappas = _starting_log_kappas(rng, target, trusting=trusting)
    log_alphas = np.log(_starting_means(target, trusting=trusting)) + log_kappas[:-1, None]
    levels, categories = log_alphas.shape
    state = State(
        log_alphas=log_alphas,
        log_kappas=log_kappas,
        tilts=np.zeros_like(log_alphas),
        starts=np.zeros((levels, categories + 2), np.int64),
        terms=np.empty((_most_terms(target), TERM_WIDTH)),
    )
    compiled(tabulate_counts)(target, state)
    return state


def _compile_kernels() -> None:
    """Compile the kernels on the calling thread, where Ctrl-C can interrupt that."""
    rng = np.random.default_rng(0)
    target = target_of(Hierarchy(counts=np.ones((2, 2)), prior=np.ones(2), kappa_prior=(1, 1)))
    state = init(rng, target, trusting=False)
    compiled(step)(rng, target, state, 0, greedy=False)


def _work_per_sweep(target: Target, state: State) -> int:
    """Return how many values a sweep visits: each α, term and row, and any cells that it seats."""
    work = state.log_alphas.size + int(state.starts.max()) + len(target.counts)
    if _class_count(target):
        work += int(np.count_nonzero(target.counts))
    return work


def _as_samples(
    means: np.ndarray, log_kappas: np.ndarray, acceptance: np.ndarray, seconds: float
) -> Samples:
    """Return the draws by name. After ``(chain, draw)``, the arrays are laid out as in `State`."""
    classes = means.shape[2] - 1
    kappas = np.exp(log_kappas)
    top_kappa = kappas[..., classes]
    common_kappa = kappas[..., classes + 1]
    return Samples(
        mu=means[:, :, classes],
        kappa=common_kappa if classes else top_kappa,
        mu_parent=means[:, :, :classes],
        kappa_within=kappas[..., :classes],
        kappa_between=top_kappa,
        acceptance=acceptance,
        seconds=seconds,
    )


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
    """Return draws from the posterior, after a warm-up as long as `tune` draws.

    The means are kept as `dtype`.
    """
    target = target_of(model)
    advance = compiled(step)
    levels = model.classes + 1
    means: np.ndarray = np.empty((chains, draws, levels, len(target.prior)), dtype)
    log_kappas = np.empty((chains, draws, levels + 1))
    acceptance = np.empty((chains, draws))
    _compile_kernels()

    def run_chain(index: int, rng: np.random.Generator) -> Iterator[float]:
        trusting = index % 2 == 1
        state = init(rng, target, trusting=trusting)
        work = _work_per_sweep(target, state)
        sweeps_per_draw = max(1, min(_WORK_PER_DRAW // work, _MOST_SWEEPS_PER_DRAW))

        greedy_sweeps = _GREEDY_SWEEPS_IF_TRUSTING if trusting else _GREEDY_SWEEPS
        for sweeps in stretches(greedy_sweeps, work):
            advance(rng, target, state, sweeps, greedy=True)
            yield 0

        tuned_sweeps = 0
        for sweeps in stretches(sweeps_per_draw * tune, work):
            advance(rng, target, state, sweeps, greedy=False)
            tuned_sweeps += sweeps
            yield tuned_sweeps / sweeps_per_draw / (tune + draws)

        for draw in range(draws):
            acceptance[index, draw] = advance(rng, target, state, sweeps_per_draw, greedy=False)
            np.exp(state.log_alphas - state.log_kappas[:-1, None], out=means[index, draw])
            log_kappas[index, draw] = state.log_kappas
            yield (tune + draw + 1) / (tune + draws)

    seconds = run_chains(run_chain, chains, rng, threads)
    return _as_samples(means, log_kappas, acceptance, seconds)
