"""The tomography sampler's chains and their tuning, and the maximum of the likelihood.

`kernels` states the model and holds the moves. The chains run side by side, because they are tuned
together: after each *window* of the warm-up, their pooled gradients set the masses, and their
pooled draws set the length of a trajectory.
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import minimize

from mcbhatta._progress import progress
from mcbhatta.core.execution.kernels import compiled
from mcbhatta.core.execution.parallel import in_order
from mcbhatta.core.mcse.series import series_stats
from mcbhatta.core.records import joined, map_arrays, stacked
from mcbhatta.quantum.tomography import kernels
from mcbhatta.quantum.tomography.design import Design
from mcbhatta.quantum.tomography.priors import Prior
from mcbhatta.quantum.tomography.samples import Samples

# Any other prior has fixed variances.
_FAMILIES = {"bures": kernels.BURES, "purity": kernels.GAPS, "target": kernels.GAPS}

# A chain's hyperparameters start between zero and these. Eigenphases must lie below π, and small
# steps start the chain at a mixed state.
_LARGEST_STARTING_PHASE = 3
_LARGEST_STARTING_STEP = 0.3

# An error rate starts no higher than this, since its logit is infinite at ½.
_LARGEST_STARTING_RATE = 0.45

# First guesses at the size and the number of the leapfrog steps, which the warm-up replaces.
_STARTING_STEP_SIZE = 0.3
_STARTING_STEPS = 10.0

# The warm-up's windows. The counts are let in over the first few. One more lets the chains settle,
# each of the next few ends in a retuning, and the last fits the step size to the final masses.
_TEMPERED_WINDOWS = 2
_RETUNED_WINDOWS = 6
_WINDOWS = _TEMPERED_WINDOWS + 1 + _RETUNED_WINDOWS + 1

# A window needs two sweeps to show how far one sweep moves.
_SHORTEST_WINDOW = 2

# A column keeps at least this share of its measured curvature as a stiffness of its own, since the
# part that the columns share may fall to another column later.
_LEAST_OWN_STIFFNESS = 0.25

# Trajectories are tuned so that the slowest entry's mean squared jump in one sweep is this share of
# that between independent draws. The share is one less its autocorrelation at lag one.
_TARGET_JUMP = 0.5

# The slowest entry is taken at this quantile, since the very slowest would be mostly noise.
_SLOWEST_QUANTILE = 0.05

# One window's measure is noisy, so it changes the number of steps by a factor within these.
_LEAST_LENGTHENING = 0.7
_MOST_LENGTHENING = 2.5

# Shorter trajectories would save little beside the other moves, and longer ones take too long.
_FEWEST_STEPS = 4
_MOST_STEPS = 500

# These keep a constant entry, and a chain that is stuck, from dividing by zero.
_LEAST_VARIANCE = 1e-300
_LEAST_JUMP = 1e-9

# A run with an ESS below this share of its draws is thinned, and goes on until it has them all.
_LEAST_EFFICIENCY = 0.2

# Thinning aims this many times higher, since the efficiency is itself an estimate.
_EFFICIENCY_MARGIN = 1.4

# This bounds the time that a run which mixes badly can take.
_MOST_SWEEPS_PER_DRAW = 12

# An eigenvalue of zero is computed as about 1e-16. Rounding its root makes that series constant.
_ROOT_DECIMALS = 7

# One call into compiled code does about this much work, a tenth of a second, so Ctrl-C is prompt.
_WORK_PER_CALL = 20_000_000

# The part of a leapfrog step's work that does not grow with the problem.
_LEAST_WORK_PER_STEP = 300

# The search for the likeliest state starts with this much of the maximally mixed state added,
# because a column of zeros could never grow.
_STARTING_MIXTURE = 1e-3

# Tighter tolerances for that search would take more evaluations of the likelihood.
_SEARCH_OPTIONS = {"maxiter": 2000, "ftol": 1e-10, "gtol": 1e-6}

ReportSweeps = Callable[[int], None]
"""Is told how many more sweeps every chain has made."""


def _mirror(ket: np.ndarray | None, size: int) -> np.ndarray:
    """Return the u for which 1 − 2uu† swaps the first basis vector with `ket`, up to a phase."""
    mirror = np.zeros(size, complex)
    if ket is not None:
        mirror += ket
        # With the ket's own phase, this sum cannot cancel.
        mirror[0] += np.exp(1j * np.angle(mirror[0]))
        mirror /= np.linalg.norm(mirror)
    return mirror


def _model(design: Design, prior: Prior, *, overdispersed: bool) -> kernels.Model:
    """Return the posterior in the form that the kernels take."""
    # The indices are unsigned, because Numba checks a signed one for being negative.
    return kernels.Model(
        entries=design.entries.astype(np.uint64),
        weights=design.weights,
        maps=design.maps,
        cells=design.cells.astype(np.uint64),
        starts=design.starts.astype(np.uint64),
        counts=design.counts,
        calibration=design.calibration,
        shots=np.add.reduceat(design.counts, design.starts[:-1]),
        mirror=_mirror(prior.ket, design.size),
        family=_FAMILIES.get(prior.name, kernels.FIXED),
        gap_chances=prior.gap_chances,
        overdispersed=overdispersed,
    )


def init(design: Design, columns: np.ndarray, hyper: np.ndarray, drift: float) -> kernels.Chain:
    """Return a chain that starts at the A whose columns are the rows of `columns`.

    Any error rates start at their means given the calibration alone. The stiffness is a first
    guess from the number of shots.
    """
    rank, size = columns.shape
    sites, outcomes, width = design.maps.shape
    shots = design.counts.sum()

    # ``(qubit, prepared bit)``, with the half count of Jeffreys's prior.
    misreads = design.calibration[:, [0, 1], [1, 0]] + 0.5
    rates = np.minimum(misreads / (design.calibration.sum(2) + 1), _LARGEST_STARTING_RATE)
    logits = np.log(rates / (0.5 - rates))
    # A qubit's two logits become the real and the imaginary part of one number.
    position = np.concatenate([columns.ravel(), logits @ [1, 1j]])

    shared_stiffness = 4 * shots / size
    column_stiffness = np.full(rank, shots / size)
    readout_stiffness = misreads.max(1) + shots * rates.max(1)
    return kernels.Chain(
        position=position,
        hyper=hyper,
        drift=np.array([drift]),
        step_size=np.array([_STARTING_STEP_SIZE]),
        stiffness=np.concatenate([[shared_stiffness], column_stiffness, readout_stiffness]),
        squared_gradients=np.zeros(rank + len(rates)),
        variance_shares=np.zeros(rank),
        gradient=np.empty_like(position),
        gram=np.empty(size * size),
        columns=np.empty(columns.size, complex),
        planes=np.empty((3, 2 * size * size)),
        layers=np.empty((sites + 3, max(outcomes, width) ** sites)),
        cell_weights=np.empty(len(design.cells)),
        group_weights=np.empty(len(design.starts) - 1),
        maps=design.maps.copy(),
    )


def _random_chain(
    rng: np.random.Generator, design: Design, prior: Prior, *, overdispersed: bool
) -> kernels.Chain:
    """Return a chain that starts at a random state, without regard to the counts."""
    largest = _LARGEST_STARTING_PHASE if prior.name == "bures" else _LARGEST_STARTING_STEP
    hyper = largest * np.sort(rng.random(prior.rank))
    columns = rng.standard_normal((prior.rank, design.size, 2)) @ [1, 1j]
    drift = kernels.DRIFT_MEAN if overdispersed else 0.0
    return init(design, columns, hyper, drift)


def _slowest_jump(window: kernels.Sweeps) -> float:
    """Return how far a sweep moves the slowest entry of ρ or error rate, in the mean square.

    It is a share of how far independent draws would move it. `window` starts ``(chain, sweep)``.
    """
    # Since ρ is Hermitian, this real matrix holds all of it.
    entries = window.states.real + window.states.imag
    error_rates = window.error_rates.reshape(*window.drift.shape, -1)
    series = np.concatenate([entries, error_rates], 2)
    jumps = np.square(np.diff(series, axis=1)).mean((0, 1)) / 2
    variances = np.maximum(series.var((0, 1)), _LEAST_VARIANCE)
    return float(np.quantile(jumps / variances, _SLOWEST_QUANTILE))


class _Ensemble:
    """Chains that run side by side and share their tuning. Each has a generator of its own."""

    def __init__(
        self,
        model: kernels.Model,
        chains: list[kernels.Chain],
        generators: list[np.random.Generator],
        threads: int,
    ) -> None:
        self.model = model
        self.chains = chains
        self.generators = generators
        self.threads = threads
        self.mean_steps = _STARTING_STEPS
        # A call with no sweeps compiles here, where Ctrl-C can interrupt it.
        self._advance(0, np.ones(0), tuning=False, thin=1)

    def _advance(
        self, index: int, powers: np.ndarray, *, tuning: bool, thin: int
    ) -> kernels.Sweeps:
        """Make a sweep of one chain at each of `powers`, and return one in every `thin`."""
        chain = self.chains[index]
        sweeps = len(powers)
        record = kernels.Sweeps(
            states=np.empty((sweeps, len(chain.gram)), complex),
            acceptance=np.empty(sweeps),
            drift=np.empty(sweeps),
            error_rates=np.empty((sweeps, len(self.model.calibration), 2)),
        )
        step = compiled(kernels.step)
        step(self.generators[index], self.model, chain, powers, self.mean_steps, tuning, record)
        # Copied, so that the sweeps which are thinned out are freed.
        return map_arrays(lambda values: values[::thin].copy(), record)

    def _sweeps_per_call(self, thin: int) -> int:
        """Return how many sweeps one call into compiled code makes, as a multiple of `thin`."""
        size = len(self.model.mirror)
        work_of_sites = self.chains[0].layers.shape[1] * self.model.maps.shape[2]
        work_per_step = work_of_sites + 2 * size**3 + _LEAST_WORK_PER_STEP
        return thin * max(1, int(_WORK_PER_CALL / (work_per_step * self.mean_steps * thin)))

    def run(
        self, powers: np.ndarray, report: ReportSweeps, *, tuning: bool, thin: int = 1
    ) -> kernels.Sweeps:
        """Make a sweep at each of `powers`, and return one in every `thin`, with chains first."""
        sweeps_per_call = self._sweeps_per_call(thin)
        stretches = []
        for start in range(0, len(powers), sweeps_per_call):
            stretch_powers = powers[start : start + sweeps_per_call]
            advance = partial(self._advance, powers=stretch_powers, tuning=tuning, thin=thin)
            by_chain = in_order(advance, range(len(self.chains)), self.threads)
            stretches.append(stacked(list(by_chain), 0))
            report(len(stretch_powers))
        return joined(stretches, 1)

    def warm_up(self, tune: int, shots: float, report: ReportSweeps) -> None:
        """Let the counts in gradually and tune the chains, in about `tune` sweeps."""
        window_length = max(tune // _WINDOWS, _SHORTEST_WINDOW)
        # At first, all the shots together weigh about as much as one.
        rising_powers = np.geomspace(1 / (1 + shots), 1, _TEMPERED_WINDOWS * window_length)
        full_powers = np.ones(window_length)
        self.run(rising_powers, report, tuning=True)
        self.run(full_powers, report, tuning=True)
        self._clear_sums()
        for _ in range(_RETUNED_WINDOWS):
            self._retune(self.run(full_powers, report, tuning=True))
        self.run(full_powers, report, tuning=True)

    def _clear_sums(self) -> None:
        """Reset the sums that `_measured_stiffness` reads, for a new window."""
        for chain in self.chains:
            chain.squared_gradients[:] = 0
            chain.variance_shares[:] = 0

    def _measured_stiffness(self, sweeps: int) -> np.ndarray:
        """Return the `Chain.stiffness` that the sums show, over this many sweeps of all chains."""
        size = len(self.model.mirror)
        rank = len(self.model.gap_chances)
        squares = np.sum([chain.squared_gradients for chain in self.chains], 0) / sweeps
        shares = np.sum([chain.variance_shares for chain in self.chains], 0) / sweeps
        curvatures = squares[:rank] / size
        shared_stiffness = curvatures.sum()
        column_stiffness = np.maximum(
            curvatures - shared_stiffness * shares, _LEAST_OWN_STIFFNESS * curvatures
        )
        return np.concatenate([[shared_stiffness], column_stiffness, squares[rank:]])

    def _retune(self, window: kernels.Sweeps) -> None:
        """Set the masses by the squared gradients, and the trajectories by how far they went."""
        stiffness = self._measured_stiffness(window.drift.size)
        step_size = np.exp(np.mean([np.log(chain.step_size) for chain in self.chains]))
        for chain in self.chains:
            chain.stiffness[:] = stiffness
            chain.step_size[:] = step_size
        self._clear_sums()

        # A short trajectory's squared jump grows as the square of its length.
        lengthening = np.sqrt(_TARGET_JUMP / max(_slowest_jump(window), _LEAST_JUMP))
        lengthening = np.clip(lengthening, _LEAST_LENGTHENING, _MOST_LENGTHENING)
        self.mean_steps = float(np.clip(self.mean_steps * lengthening, _FEWEST_STEPS, _MOST_STEPS))


def _efficiency(drawn: kernels.Sweeps, size: int, ket: np.ndarray | None) -> float:
    """Return the least ESS per draw among the series that depend most on the hyperparameters.

    `drawn` starts with ``(chain, draw)``.
    """
    chains = len(drawn.states)
    states = drawn.states.reshape(-1, size, size)
    # Roots weigh the small eigenvalues, as the fidelity does.
    eigenvalue_roots = np.sqrt(np.linalg.eigvalsh(states).clip(0)).round(_ROOT_DECIMALS)
    # The eigenvalues rise, so this is the root of the second largest.
    second_root = eigenvalue_roots[:, :-1].max(1)
    diagonal = np.einsum("nii->in", states).real
    error_rates = drawn.error_rates.reshape(len(states), -1).T
    series = [eigenvalue_roots.sum(1), second_root, drawn.drift.ravel(), *diagonal, *error_rates]
    if ket is not None:
        infidelity = 1 - (states @ ket @ ket.conj()).real
        series.append(np.sqrt(np.maximum(infidelity, 0)))
    return float(series_stats(np.array(series), chains).ess.min()) / len(states)


def _sweeps_per_draw(efficiency: float, draws: int) -> int:
    """Return how much a run with this ESS per draw is to be thinned, which is 1 for not at all."""
    if efficiency < _LEAST_EFFICIENCY and draws > _MOST_SWEEPS_PER_DRAW:
        wanted = int(np.ceil(_EFFICIENCY_MARGIN * _LEAST_EFFICIENCY / efficiency))
        return min(wanted, _MOST_SWEEPS_PER_DRAW)
    return 1


def sample(
    design: Design,
    prior: Prior,
    rng: np.random.Generator,
    *,
    overdispersed: bool,
    chains: int,
    draws: int,
    tune: int,
    threads: int,
) -> Samples:
    """Return draws from the posterior, after about `tune` sweeps of warm-up.

    Each chain has a generator of its own, so the draws do not depend on `threads`.
    """
    generators = [np.random.default_rng(seed) for seed in rng.integers(2**63, size=chains)]
    model = _model(design, prior, overdispersed=overdispersed)
    new_chains = [
        _random_chain(generator, design, prior, overdispersed=overdispersed)
        for generator in generators
    ]
    ensemble = _Ensemble(model, new_chains, generators, threads)
    start_time = time.perf_counter()
    sweeps_done = 0
    sweeps_planned = tune + draws
    with progress("Sampling") as show_progress:

        def report(sweeps: int) -> None:
            nonlocal sweeps_done
            sweeps_done += sweeps
            show_progress(sweeps_done, sweeps_planned)

        ensemble.warm_up(tune, design.counts.sum(), report)
        drawn = ensemble.run(np.ones(draws), report, tuning=False)
        thin = _sweeps_per_draw(_efficiency(drawn, design.size, prior.ket), draws)
        if thin > 1:
            kept_draws = draws // thin
            kept = map_arrays(lambda values: values[:, : kept_draws * thin : thin], drawn)
            further_sweeps = thin * (draws - kept_draws)
            sweeps_planned += further_sweeps
            further = ensemble.run(np.ones(further_sweeps), report, tuning=False, thin=thin)
            drawn = joined([kept, further], 1)
    return Samples(
        states=drawn.states.reshape(chains, draws, design.size, design.size),
        acceptance=drawn.acceptance,
        drift=drawn.drift,
        error_rates=drawn.error_rates,
        seconds=time.perf_counter() - start_time,
    )


def maximum_likelihood(design: Design, start: np.ndarray) -> np.ndarray:
    """Return the likeliest state, with the readout taken as known.

    The search runs over a square A with ρ ∝ AA†, from the state `start`. The problem is convex in
    ρ.
    """
    size = design.size
    design = design._replace(calibration=np.zeros((0, 2, 2)))
    model = _model(design, Prior("flat", size), overdispersed=False)
    mixed_start = start + _STARTING_MIXTURE * np.eye(size) / size
    columns = np.linalg.cholesky(mixed_start).T.astype(complex)
    chain = init(design, columns, hyper=np.zeros(size), drift=0.0)
    log_likelihood = compiled(kernels.multinomial_fit)
    # The search stops on a relative change, so the loss is measured from the start.
    starting_value = log_likelihood(model, chain)

    def loss_and_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
        chain.position[:] = point.view(complex)
        loss = starting_value - log_likelihood(model, chain)
        return loss, -chain.gradient.view(float)

    first_point = chain.position.view(float).copy()
    best_point = minimize(
        loss_and_gradient, first_point, jac=True, method="L-BFGS-B", options=_SEARCH_OPTIONS
    ).x
    factor = best_point.view(complex).reshape(size, size).T
    return factor @ factor.conj().T / np.square(best_point).sum()
