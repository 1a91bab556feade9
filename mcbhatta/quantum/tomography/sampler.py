"""Chains of the tomography sampler, their tuning, and the maximum of the likelihood."""

import time
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from mcbhatta._progress import progress
from mcbhatta.core.execution.kernels import compiled
from mcbhatta.core.execution.parallel import in_order
from mcbhatta.core.mcse.series import series_stats
from mcbhatta.quantum.tomography import kernels
from mcbhatta.quantum.tomography.design import Design
from mcbhatta.quantum.tomography.priors import Prior
from mcbhatta.quantum.tomography.run import Samples

_FAMILIES = {"bures": kernels.BURES, "purity": kernels.GAPS, "target": kernels.GAPS}
_POSITIONS = ("entries", "cells", "starts")
_WINDOWS = 8
_FEWEST_STEPS, _MOST_STEPS = 4, 500
# Trajectories are lengthened until a sweep moves the slowest entry this share of an exact draw's.
_JUMP = 0.5
# A run with an ESS below this share of its draws is thinned, and goes on until it has them all.
_LEAST_EFFICIENCY, _MOST_SWEEPS = 0.2, 12
# One call into compiled code does about this much work, a tenth of a second, so Ctrl-C is prompt.
_WORK_A_CALL = 20_000_000


def _model(design: Design, prior: Prior, overdispersed: bool) -> kernels.Model:
    mirror = np.zeros(design.size, complex)
    if prior.ket is not None:
        mirror += prior.ket
        mirror[0] += np.exp(1j * np.angle(mirror[0]))
        mirror /= np.linalg.norm(mirror)
    family = _FAMILIES.get(prior.name, kernels.FIXED)
    # Numba checks a signed index for being negative.
    unsigned = {name: getattr(design, name).astype(np.uint64) for name in _POSITIONS}
    shots = np.add.reduceat(design.counts, design.starts[:-1])
    fields = design._replace(**unsigned)
    return kernels.Model(*fields, shots, mirror, family, prior.gap_chances, overdispersed)


def init(design: Design, factor: np.ndarray, hyper: np.ndarray, drift: float) -> kernels.Chain:
    rank, size = factor.shape
    sites, outcomes, width = design.maps.shape
    misread = design.calibration[:, [0, 1], [1, 0]] + 0.5
    rates = np.minimum(misread / (design.calibration.sum(2) + 1), 0.45)
    position = np.concatenate([factor.ravel(), np.log(rates / (0.5 - rates)) @ [1, 1j]])
    shots = design.counts.sum()
    readout = misread.max(1) + shots * rates.max(1)
    return kernels.Chain(
        position,
        hyper,
        np.array([drift]),
        np.array([0.3]),
        np.concatenate([[4 * shots / size], np.full(rank, shots / size), readout]),
        np.zeros((2, rank + len(rates))),
        np.empty_like(position),
        np.empty(size * size),
        np.empty(factor.size, complex),
        np.empty((3, 2 * size * size)),
        np.empty((sites + 3, max(outcomes, width) ** sites)),
        np.empty(len(design.cells)),
        np.empty(len(design.starts) - 1),
        design.maps.copy(),
    )


class _Ensemble:
    def __init__(
        self,
        design: Design,
        prior: Prior,
        overdispersed: bool,
        generators: list[np.random.Generator],
        threads: int,
    ) -> None:
        self.model, self.threads = _model(design, prior, overdispersed), threads
        self.generators, self.chains = generators, []
        self.steps = 10.0
        for rng in generators:
            spread = 3 if prior.name == "bures" else 0.3
            hyper = spread * np.sort(rng.random(prior.rank))
            factor = rng.standard_normal((prior.rank, design.size, 2)) @ [1, 1j]
            self.chains.append(init(design, factor, hyper, overdispersed * kernels.DRIFT_MEAN))
        # A call with no sweeps compiles here, where Ctrl-C can interrupt it.
        self._advance(0, np.ones(0), False)

    def _advance(self, index: int, heats: np.ndarray, tuning: bool) -> list[np.ndarray]:
        chain = self.chains[index]
        states = np.empty((len(heats), len(chain.state)), complex)
        extras = np.empty((len(heats), 2 + 2 * len(self.model.calibration)))
        step = compiled(kernels.step)
        step(self.generators[index], self.model, chain, heats, self.steps, tuning, states, extras)
        return [states, extras]

    def run(
        self, heats: np.ndarray, tuning: bool, tick: Callable[[int], None], thin: int = 1
    ) -> Samples:
        size, chains = len(self.model.mirror), range(len(self.chains))
        work = self.chains[0].layers.shape[1] * self.model.maps.shape[2] + 2 * size**3 + 300
        a_call = thin * max(1, int(_WORK_A_CALL / (work * self.steps * thin)))
        parts = []
        for start in range(0, len(heats), a_call):
            some = heats[start : start + a_call]

            def advance(index: int, some: np.ndarray = some) -> list[np.ndarray]:
                return [part[::thin].copy() for part in self._advance(index, some, tuning)]

            parts.append(list(zip(*in_order(advance, chains, self.threads), strict=True)))
            tick(len(some))
        states, extras = (np.concatenate(field, axis=1) for field in zip(*parts, strict=True))
        shape = states.shape[:2]
        return Samples(
            states.reshape(*shape, size, size),
            extras[..., 0],
            extras[..., 1],
            extras[..., 2:].reshape(*shape, -1, 2),
        )

    def retune(self, window: Samples) -> None:
        """Set the masses by the squared gradients, and the trajectories by how far they went."""
        size, rank = len(self.model.mirror), len(self.model.gap_chances)
        squares, shares = np.sum([chain.pulls for chain in self.chains], 0) / window.drift.size
        columns = squares[:rank] / size
        remaining = np.maximum(columns - columns.sum() * shares[:rank], columns / 4)
        stride = np.exp(np.mean([np.log(chain.stride) for chain in self.chains]))
        for chain in self.chains:
            chain.stiffness[:] = np.concatenate([[columns.sum()], remaining, squares[rank:]])
            chain.pulls[:], chain.stride[:] = 0, stride
        entries = (window.states.real + window.states.imag).reshape(*window.drift.shape, -1)
        entries = np.concatenate([entries, window.error_rates.reshape(*window.drift.shape, -1)], 2)
        jumps = np.square(np.diff(entries, axis=1)).mean((0, 1)) / 2
        slowest = np.quantile(jumps / np.maximum(entries.var((0, 1)), 1e-300), 0.05)
        longer = np.clip(np.sqrt(_JUMP / max(slowest, 1e-9)), 0.7, 2.5)
        self.steps = float(np.clip(self.steps * longer, _FEWEST_STEPS, _MOST_STEPS))


def _efficiency(samples: Samples, ket: np.ndarray | None) -> float:
    """The least ESS for each draw, of the series that depend most on the hyperparameters."""
    states = samples.states.reshape(-1, *samples.states.shape[2:])
    # Roots weigh the small eigenvalues, as the fidelity does.
    roots = np.sqrt(np.linalg.eigvalsh(states).clip(0)).round(7)
    series = [roots.sum(1), roots[:, :-1].max(1), samples.drift.ravel()]
    series += [*np.einsum("nii->in", states).real, *samples.error_rates.reshape(len(roots), -1).T]
    if ket is not None:
        series.append(np.sqrt(np.maximum(1 - (states @ ket @ ket.conj()).real, 0)))
    return float(series_stats(np.array(series), len(samples.states)).ess.min()) / len(states)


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
    """Each chain has a generator of its own, so the draws do not depend on `threads`."""
    generators = [np.random.default_rng(seed) for seed in rng.integers(2**63, size=chains)]
    ensemble = _Ensemble(design, prior, overdispersed, generators, threads)
    started, done, total = time.perf_counter(), 0, tune + draws
    with progress("Sampling") as report:

        def tick(sweeps: int) -> None:
            nonlocal done
            done += sweeps
            report(done, total)

        # The chains start apart, in the prior, and the counts are let in gradually.
        window = max(tune // (_WINDOWS + 2), 2)
        ensemble.run(np.geomspace(1 / (1 + design.counts.sum()), 1, 2 * window), True, tick)
        ensemble.run(np.ones(window), True, tick)
        for chain in ensemble.chains:
            chain.pulls[:] = 0
        for _ in range(_WINDOWS - 2):
            ensemble.retune(ensemble.run(np.ones(window), True, tick))
        ensemble.run(np.ones(window), True, tick)
        samples = ensemble.run(np.ones(draws), False, tick)
        efficiency = _efficiency(samples, prior.ket)
        if efficiency < _LEAST_EFFICIENCY and draws > _MOST_SWEEPS:
            thin = min(int(np.ceil(1.4 * _LEAST_EFFICIENCY / efficiency)), _MOST_SWEEPS)
            kept = [field[:, : draws // thin * thin : thin] for field in samples[:-1]]
            sweeps = thin * (draws - kept[0].shape[1])
            total += sweeps
            later = ensemble.run(np.ones(sweeps), False, tick, thin)[:-1]
            samples = Samples._make([*map(np.hstack, zip(kept, later, strict=True)), 0.0])
    return samples._replace(seconds=time.perf_counter() - started)


def maximum_likelihood(design: Design, start: np.ndarray) -> np.ndarray:
    """The likeliest state when the readout is known. The problem is convex in ρ."""
    design, size = design._replace(calibration=np.zeros((0, 2, 2))), design.size
    model = _model(design, Prior("flat", size), False)
    # A column of zeros could never grow.
    factor = np.linalg.cholesky(start + 1e-3 * np.eye(size) / size).T.astype(complex)
    chain, evaluate = init(design, factor, np.zeros(size), 0.0), compiled(kernels.multinomial_fit)
    offset = evaluate(model, chain)

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        chain.position[:] = point.view(complex)
        return offset - evaluate(model, chain), -chain.gradient.view(float)

    options = {"maxiter": 2000, "ftol": 1e-10, "gtol": 1e-6}
    best = minimize(
        loss, chain.position.view(float).copy(), jac=True, method="L-BFGS-B", options=options
    )
    factor = best.x.view(complex).reshape(size, size).T
    return factor @ factor.conj().T / np.square(best.x).sum()
