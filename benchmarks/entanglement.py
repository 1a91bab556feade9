"""What is claimed of states that do not deserve it? Run ``python -m benchmarks.entanglement``."""

import argparse
import itertools
import warnings
from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np

import mcbhatta as mb
from benchmarks import pauli
from benchmarks.report import print_table
from benchmarks.states import ginibre, states_of
from benchmarks.tomography import SHORT, SHOTS
from mcbhatta.quantum.tomography.bound import fidelity_bound, separable_fidelity
from mcbhatta.quantum.tomography.measurements import read_measurements


def _projector(ket: np.ndarray) -> np.ndarray:
    return np.outer(ket, ket.conj())


def with_fidelity(target: np.ndarray, fidelity: float, noise: np.ndarray) -> np.ndarray:
    aside = np.eye(len(target)) - _projector(target)
    noise = aside @ noise @ aside
    return fidelity * _projector(target) + (1 - fidelity) * noise / np.trace(noise).real


def nearest_product(target: np.ndarray) -> np.ndarray:
    """The state nearest to the target among those that are a product of one qubit and the rest."""
    tensor, found = target.reshape([2] * (len(target).bit_length() - 1)), []
    for axis in range(tensor.ndim):
        left, _, right = np.linalg.svd(np.moveaxis(tensor, axis, 0).reshape(2, -1))
        found.append(np.moveaxis(np.outer(left[:, 0], right[0]).reshape(tensor.shape), 0, axis))
    return _projector(max(found, key=lambda ket: abs(np.vdot(ket, tensor))).ravel())


def on_the_boundary(rng: np.random.Generator, qubits: int, kind: str) -> tuple[np.ndarray, ...]:
    """A target, and a state that is separable across some cut and as near to it as those can be."""
    size, target = 2**qubits, pauli.ghz(qubits)
    if kind == "random target":
        target = pauli.random_ket(rng, size)
        return target, nearest_product(target)
    state = {
        "product": np.diag(np.eye(size)[0]),
        "dephased": np.diag(np.abs(target) ** 2),
        "white noise": with_fidelity(target, 0.5, np.eye(size)),
    }[kind]
    if rng.random() < 0.5:
        return target, state
    turn = reduce(np.kron, np.linalg.qr(ginibre(rng, (qubits, 2, 2)))[0])
    return turn @ target, turn @ state @ turn.conj().T


def _bound(rng: np.random.Generator, target: np.ndarray, state: np.ndarray, shots: int) -> float:
    design = read_measurements(pauli.simulate(rng, state, shots), None, None).design
    return fidelity_bound(design, target, 0.025)


def separable(runs: int) -> None:
    def share(qubits: int, kind: str, shots: int) -> str:
        rng, claims = np.random.default_rng([qubits, len(kind), shots]), 0
        for _ in range(runs):
            target, state = on_the_boundary(rng, qubits, kind)
            claims += _bound(rng, target, state, shots) > separable_fidelity(target)
        return f"{100 * claims / runs:.1f}"

    cases = itertools.product((2, 3), ("product", "dephased", "white noise", "random target"))
    rows = ([*case, *(share(*case, shots) for shots in SHOTS)] for case in cases)
    print_table(["Qubits", "State", *map(str, SHOTS)], rows)


def bound(runs: int) -> None:
    def cell(qubits: int, fidelity: float, shots: int) -> str:
        rng, bounds = np.random.default_rng([qubits, int(100 * fidelity), shots]), []
        for run in range(runs):
            target = pauli.ghz(qubits) if run % 2 else pauli.random_ket(rng, 2**qubits)
            noise = states_of(ginibre(rng, (2**qubits, 1 + run // 2 % 2**qubits)))
            bounds.append(_bound(rng, target, with_fidelity(target, fidelity, noise), shots))
        return f"{np.mean(bounds):.3f} ({100 * np.mean(np.array(bounds) > fidelity):.1f})"

    cases = itertools.product((1, 2, 3), (0.3, 0.85, 0.99))
    rows = ([*case, *(cell(*case, shots) for shots in SHOTS)] for case in cases)
    print_table(["Qubits", "Fidelity", *map(str, SHOTS)], rows)


def power(runs: int) -> None:
    def share(qubits: int, fidelity: float, shots: int) -> str:
        rng, target = np.random.default_rng([qubits, shots]), pauli.ghz(qubits)
        state = with_fidelity(target, fidelity, np.eye(2**qubits))
        claims = [_bound(rng, target, state, shots) > 0.5 for _ in range(runs)]
        return f"{100 * np.mean(claims):.0f}"

    shots, cases = (10, 50, 200, 1000), itertools.product((2, 3), (0.6, 0.85))
    rows = ([*case, *(share(*case, n) for n in shots)] for case in cases)
    print_table(["Qubits", "Fidelity", *map(str, shots)], rows)


def concurrence(state: np.ndarray) -> float:
    flip = np.fliplr(np.diag([-1, 1, 1, -1]))
    roots = np.sort(np.sqrt(np.abs(np.linalg.eigvals(state @ flip @ state.conj() @ flip))))
    return max(float(roots[-1] - roots[:-1].sum()), 0)


def _misses(rng: Any, target: np.ndarray, state: np.ndarray, shots: int) -> dict[str, bool]:
    counts = pauli.simulate(rng, state, shots)
    result = mb.quantum.fit(counts, target=target, random_seed=rng, **SHORT).result
    truth, warning = (target.conj() @ state @ target).real, result.attrs["model_warning"]
    found = {
        "Too high": result["fidelity_lower"] > truth,
        "Too low": result["fidelity_upper"] < truth,
        "Warns": "The prior" in warning,
        "Bound too high": result["fidelity_bound"] > truth,
    }
    found["Too high, unwarned"] = found["Too high"] and not found["Warns"]
    if len(state) == 4:
        found["Concurrence too high"] = result["concurrence_lower"] > concurrence(state) + 1e-7
        found["Concurrence too low"] = result["concurrence_upper"] < concurrence(state) - 1e-7
        found["Unwarned"] = found["Concurrence too high"] and "no evidence" not in warning
    return found


def _percentages(runs: list[dict[str, bool]], keys: list[str]) -> list[str]:
    return [
        f"{100 * np.mean([run[key] for run in runs]):.1f}" if key in runs[0] else "" for key in keys
    ]


def mediocre(runs: int) -> None:
    keys = ["Too high", "Too high, unwarned", "Too low", "Warns", "Bound too high"]
    keys += ["Concurrence too high", "Concurrence too low"]

    def rows() -> Iterator[list[Any]]:
        for qubits, kind, shots in itertools.product((2, 3), ("white", "rank 2"), SHOTS[:3]):
            rng, found, size = np.random.default_rng([qubits, len(kind), shots]), [], 2**qubits
            for run in range(runs // (qubits - 1) ** 2):
                target = pauli.ghz(qubits) if run % 2 else pauli.random_ket(rng, size)
                noise = np.eye(size) if kind == "white" else states_of(ginibre(rng, (size, 2)))
                state = with_fidelity(target, rng.uniform(0.45, 0.8), noise)
                found.append(_misses(rng, target, state, shots))
            yield [qubits, kind, shots, *_percentages(found, keys)]

    print_table(["Qubits", "Noise", "Shots", *keys], rows())


def separable_fits(runs: int) -> None:
    keys = ["Too high", "Too high, unwarned", "Concurrence too high", "Unwarned"]

    def rows() -> Iterator[list[Any]]:
        for kind, shots in itertools.product(("product", "dephased", "white noise"), SHOTS[1:3]):
            rng = np.random.default_rng([len(kind), shots])
            found = [_misses(rng, *on_the_boundary(rng, 2, kind), shots) for _ in range(runs // 2)]
            yield [kind, shots, *_percentages(found, keys)]

    print_table(["State", "Shots", *keys], rows())


if __name__ == "__main__":
    studies = {
        study.__name__: study for study in (separable, bound, power, mediocre, separable_fits)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=studies)
    parser.add_argument("--runs", type=int, default=400)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in [arguments.only] if arguments.only else studies:
        studies[name](arguments.runs)
