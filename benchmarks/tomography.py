"""How good are the state and the fidelity's interval? Run ``python -m benchmarks.tomography``.

It needs Qiskit Experiments, which ``make tomography`` installs.
"""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import mcbhatta as mb
from benchmarks import pauli
from benchmarks.report import print_table
from mcbhatta.quantum.tomography.measurements import read_measurements
from mcbhatta.quantum.tomography.sampler import maximum_likelihood

SHOTS = (10, 100, 1000, 10_000)
RUNS = {1: 100, 2: 60, 3: 30}
SHORT = {"chains": 2, "draws": 200, "tune": 200, "cores": 1, "progressbar": False}


def qiskit_fit(counts: pauli.Counts) -> np.ndarray:
    """What StateTomographyAnalysis does by default: linear inversion, made positive."""
    from qiskit_experiments.library.tomography import basis, fitters

    qubits = len(next(iter(counts)))
    table = np.zeros((1, len(counts), 2**qubits), int)
    for row, seen in zip(table[0], counts.values(), strict=True):
        row[[int(bits, 2) for bits in seen]] = list(seen.values())
    axes = np.array([["ZXY".index(axis) for axis in setting[::-1]] for setting in counts])
    fitted = fitters.linear_inversion(
        table,
        table[0].sum(1),
        axes,
        np.zeros((len(counts), 0), int),
        measurement_basis=basis.PauliMeasurementBasis(),
    )
    return fitters.postprocess_fitter(*fitted, make_positive=True, trace=1)[0][0].data


def experiments(qubits: int, kind: str, shots: int, runs: int, **faults: Any) -> Iterator[tuple]:
    """Every other target is a GHZ state, whose stabilisers are measured; the rest are random."""
    for run in range(runs):
        rng = np.random.default_rng([qubits, pauli.KINDS.index(kind), shots, run])
        target = pauli.ghz(qubits) if run % 2 else pauli.random_ket(rng, 2**qubits)
        state = pauli.prepared(rng, target, kind)
        yield rng, target, state, pauli.simulate(rng, state, shots, **faults)


def score(rng: Any, target: Any, state: Any, counts: Any, **options: Any) -> dict[str, float]:
    result = mb.quantum.fit(counts, target=target, random_seed=rng, **SHORT, **options).result
    truth, doubts = (target.conj() @ state @ target).real, result.attrs["model_warning"]
    warned = any("concurrence" not in line for line in doubts.splitlines())
    covered = bool(result["fidelity_lower"] <= truth <= result["fidelity_upper"])
    return {
        "estimate": 1 - mb.quantum.fidelity(state, result["estimate"].values),
        "mean": 1 - mb.quantum.fidelity(state, result["mean"].values),
        "covered": covered,
        "too high": bool(truth < result["fidelity_lower"]),
        "unwarned": not covered and not warned,
        "warned": warned,
        "misfit": "The counts fit" in result.attrs["model_warning"],
        "width": float(result["fidelity_upper"] - result["fidelity_lower"]),
    }


def _peers(state: np.ndarray, counts: pauli.Counts) -> dict[str, float]:
    design = read_measurements(counts, None, None).design
    best = maximum_likelihood(design, np.eye(len(state)) / len(state))
    fits = {"mle": best, "qiskit": qiskit_fit(counts)}
    return {name: 1 - mb.quantum.fidelity(state, fit) for name, fit in fits.items()}


def _means(scores: list[dict[str, float]], numbers: list[str], shares: list[str]) -> list[str]:
    mean = {key: np.mean([one[key] for one in scores]) for key in scores[0]}
    return [f"{mean[key]:#.3g}" for key in numbers] + [f"{100 * mean[key]:.0f}" for key in shares]


def default_prior() -> None:
    everything = []

    def rows() -> Iterator[list[Any]]:
        for qubits, kind, shots in itertools.product(RUNS, pauli.KINDS, SHOTS):
            cases = experiments(qubits, kind, shots, RUNS[qubits])
            scores = [score(*case) | _peers(*case[2:]) for case in cases]
            everything.extend(scores)
            losses = ["estimate", "mean", "mle", "qiskit"]
            yield [qubits, kind, shots, *_means(scores, losses, ["covered", "unwarned", "warned"])]

    columns = ["Estimate", "Mean", "MLE", "Qiskit", "Covers", "Misses unwarned", "Warns"]
    print_table(["Qubits", "State", "Shots", *columns], rows())
    for key in "covered", "too high", "unwarned", "warned", "misfit":
        print(f"{key}: {np.mean([one[key] for one in everything]):.1%} of {len(everything)}")


def priors() -> None:
    def rows() -> Iterator[list[Any]]:
        for prior, kind in itertools.product(("target", "purity", "bures", "flat"), pauli.KINDS):
            by_shots = [
                [score(*case, prior=prior) for case in experiments(2, kind, shots, 24)]
                for shots in SHOTS
            ]
            losses = [_means(scores, ["estimate"], [])[0] for scores in by_shots]
            pooled = list(itertools.chain(*by_shots))
            yield [prior, kind, *losses, *_means(pooled, [], ["covered", "unwarned", "warned"])]

    print_table(["Prior", "State", *map(str, SHOTS), "Covers", "Misses unwarned", "Warns"], rows())


def faults() -> None:
    assignment = [np.array([[0.95, 0.05], [0.05, 0.95]]), np.array([[0.97, 0.07], [0.03, 0.93]])]
    misread, drifting = {"assignment": assignment}, {"wobble": 0.05}
    cases: dict[str, Any] = {
        "Readout errors, ignored": (misread, lambda rng: {}),
        "Readout errors, known": (misread, lambda rng: {"readout": assignment}),
        "Readout errors, learnt": (
            misread,
            lambda rng: {"readout": pauli.calibrate(rng, assignment, 10_000)},
        ),
        "Drift, ignored": (drifting, lambda rng: {}),
        "Drift, overdispersed": (drifting, lambda rng: {"overdispersed": True}),
    }

    def rows() -> Iterator[list[Any]]:
        for name, (fault, options) in cases.items():
            runs = experiments(2, "noisy", 10_000, 60, **fault)
            scores = [score(*case, **options(case[0])) for case in runs]
            yield [name, *_means(scores, ["estimate", "width"], ["covered", "warned"])]

    print_table(["Case", "Estimate", "Interval's width", "Covers", "Warns"], rows())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    faults()
    priors()
    default_prior()
