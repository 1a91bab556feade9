"""The posteriors of the calibration study, each with an exact answer."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

import mcbhatta as mb
from benchmarks.chains import autoregressive, dirichlet_chains, held

Run = tuple[np.ndarray, dict[str, Any]]
"""Draws ``(chain, draw, replication, category)``, and the keywords that go with them."""

SKEWED = np.array([0.5, 1.5, 3.5, 20.5])
_VALUES_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class Case:
    name: str
    runs: Callable[[np.random.Generator, int], Iterator[Run]]
    sqrt_p: np.ndarray
    sqrt_pp: np.ndarray
    collapsed: bool = False


def mixture_moments(alphas: Any, mass: Any = (1,)) -> tuple[np.ndarray, np.ndarray]:
    exact = mb.exact.dirichlet_moments(np.atleast_2d(alphas))
    return np.tensordot(mass, exact.sqrt_p.values, 1), np.tensordot(mass, exact.sqrt_pp.values, 1)


def _batched(sample: Callable[..., np.ndarray], chains: int, draws: int, categories: int) -> Any:
    def runs(rng: np.random.Generator, replications: int) -> Iterator[Run]:
        step = max(1, _VALUES_AT_ONCE // (chains * draws * categories))
        for start in range(0, replications, step):
            yield sample(rng, (chains, draws, min(step, replications - start))), {}

    return runs


def dirichlet(
    name: str, alpha: Any, chains: int = 4, draws: int = 1000, rho: float = 0, stay: float = 0
) -> Case:
    def sample(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        values = dirichlet_chains(rng, np.asarray(alpha, float), shape, rho)
        return held(rng, values, stay) if stay else values

    return Case(
        f"{name}; {chains}×{draws}",
        _batched(sample, chains, draws, len(alpha)),
        *mixture_moments(alpha),
    )


def mixture(
    name: str, first: Any, second: Any, share: float, stay: float = 0, stuck: Any = None
) -> Case:
    """Two modes. A chain keeps its mode with probability `stay`, or for good as `stuck` says."""

    def sample(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        in_first = held(rng, rng.random(shape) < share, stay)
        if stuck is not None:
            in_first = np.broadcast_to(np.array(stuck, bool)[:, None, None], shape)
        modes = (dirichlet_chains(rng, np.asarray(a, float), shape) for a in (first, second))
        return np.where(in_first[..., None], *modes)

    return Case(
        f"{name}; 4×1000",
        _batched(sample, 4, 1000, len(first)),
        *mixture_moments([first, second], [share, 1 - share]),
    )


def logit_normal(mean: float, sd: float, draws: int = 1000) -> Case:
    """A tiny probability from a regression. The exact answer is a sum over a fine grid."""

    def sides(z: np.ndarray) -> np.ndarray:
        return special.expit((mean + sd * z)[..., None] * [1, -1])

    grid = np.linspace(-12, 12, 20_001)
    roots, mass = np.sqrt(sides(grid)), special.softmax(-(grid**2) / 2)
    return Case(
        f"logit p ~ N({mean}, {sd}); 4×{draws}".replace("-", "−"),
        _batched(lambda rng, shape: sides(rng.standard_normal(shape)), 4, draws, 2),
        mass @ roots,
        roots.T * mass @ roots,
    )


def vertices() -> Case:
    def sample(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return np.eye(2)[rng.integers(2, size=shape)]

    return Case(
        "Split evenly between two vertices; 4×1000",
        _batched(sample, 4, 1000, 2),
        np.full(2, 0.5),
        np.eye(2) / 2,
    )


def weighted(name: str, target: Any, proposal: Any, rho: float = 0) -> Case:
    def runs(rng: np.random.Generator, replications: int) -> Iterator[Run]:
        for _ in range(replications):
            draws = dirichlet_chains(rng, np.asarray(proposal, float), (4, 1000, 1), rho)
            yield draws, {"log_weights": np.log(draws[:, :, 0]) @ np.subtract(target, proposal)}

    return Case(f"{name}; 4×1000", runs, *mixture_moments(target))


def collapsed(name: str, rho: float) -> Case:
    """α = κμ + counts with a log-normal κ; the exact answer is a Gauss-Hermite sum."""

    def concentration(z: np.ndarray) -> np.ndarray:
        return np.exp(2 + 0.5 * z)[..., None] * np.array([0.05, 0.25, 0.7]) + [0, 6, 3]

    def sample(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return concentration(autoregressive(rng, shape, rho))

    nodes, mass = special.roots_hermitenorm(80)
    moments = mixture_moments(concentration(nodes), mass / mass.sum())
    return Case(f"{name}; 4×1000", _batched(sample, 4, 1000, 3), *moments, collapsed=True)


def _nuts_runs(build: Callable[[], Any]) -> Any:
    def runs(rng: np.random.Generator, replications: int) -> Iterator[Run]:
        import nutpie

        model = nutpie.compile_pymc_model(build())
        for seed in rng.integers(2**30, size=replications):
            trace = nutpie.sample(
                model,
                chains=4,
                draws=1000,
                tune=500,
                seed=int(seed),
                target_accept=0.95,
                progress_bar=False,
            )
            p = trace.posterior["p"].values
            yield (p if p.ndim == 3 else np.stack([p, 1 - p], -1))[:, :, None], {}

    return runs


def nuts_cases() -> list[Case]:
    # The noisy coin's moments by the midpoint rule in θ, p = sin²θ, where Jeffreys' prior is flat.
    theta = (np.arange(200_000) + 0.5) * np.pi / 400_000
    roots = np.stack([np.sin(theta), np.cos(theta)])
    mass = stats.binom.pmf(3, 20, 0.1 + 0.8 * roots[0] ** 2)
    mass /= mass.sum()
    rates = {"false_positive": 0.1, "false_negative": 0.1}
    return [
        Case(
            "NUTS, Dirichlet model; 4×1000",
            _nuts_runs(lambda: mb.models.dirichlet([0, 1, 3, 20])),
            *mixture_moments(SKEWED),
        ),
        Case(
            "NUTS, noisy coin; 4×1000",
            _nuts_runs(lambda: mb.models.noisy_coin(3, 20, **rates)),
            roots @ mass,
            (roots * mass) @ roots.T,
        ),
    ]


def regular_cases() -> list[Case]:
    return [
        dirichlet("Independent", SKEWED),
        dirichlet("Independent", SKEWED, 1, 400),
        dirichlet("Independent", SKEWED, 4, 100),
        dirichlet("Independent", SKEWED, 8, 50),
        dirichlet("Antithetic, ρ = −0.5", SKEWED, rho=-0.5),
        dirichlet("Sticky, ρ = 0.5", SKEWED, 2, 1000, rho=0.5),
        dirichlet("Sticky, ρ = 0.8", SKEWED, rho=0.8),
        dirichlet("Sticky, ρ = 0.95", SKEWED, 1, 16_000, rho=0.95),
        dirichlet("Sticky, ρ = 0.95", SKEWED, 4, 4000, rho=0.95),
        dirichlet("Sticky, ρ = 0.95", SKEWED, 8, 2000, rho=0.95),
        dirichlet("Metropolis, 75% rejected", SKEWED, stay=0.75),
        dirichlet("2 categories", [0.5, 10.5]),
        dirichlet("20 categories, ρ = 0.5", np.linspace(0.5, 10, 20), rho=0.5),
        dirichlet("100 categories", np.linspace(0.5, 10, 100), 4, 250),
        dirichlet("α = 0.05, 2, 5", [0.05, 2, 5]),
        dirichlet("α = 0.3, 0.2, 0.1", [0.3, 0.2, 0.1]),
        dirichlet("α = 1, 1000, 1e6", [1, 1e3, 1e6]),
        dirichlet("α = 1e6, 1e6, 1e6", [1e6] * 3),
        mixture("Two modes, 70:30", [20, 3, 2], [2, 3, 20], 0.7),
        mixture("Two modes, slow switching", [20, 3, 2], [2, 3, 20], 0.7, stay=0.7),
        weighted("Weights, another prior", SKEWED + 0.5, SKEWED),
        weighted("Weights, wide proposal, ρ = 0.5", [4, 8, 12], [2, 4, 6], rho=0.5),
        collapsed("Collapsed", 0),
        collapsed("Collapsed, ρ = 0.7", 0.7),
        dirichlet("α = 1, 50", [1, 50], 4, 250),
    ]


def hard_cases() -> list[Case]:
    return [
        dirichlet("α = 0.001, 2, 5", [0.001, 2, 5], 1, 1000),
        dirichlet("α = 0.001, 2, 5", [0.001, 2, 5], 4, 5000),
        dirichlet("α = 0.01, 2, 5", [0.01, 2, 5], 1, 1000),
        dirichlet("α = 0.01, 2, 5, ρ = 0.8", [0.01, 2, 5], rho=0.8),
        dirichlet("α = 0.001, 0.001, 0.001", [0.001] * 3),
        dirichlet("Sticky, ρ = 0.95", SKEWED, rho=0.95),
        dirichlet("Sticky, ρ = 0.99", SKEWED, rho=0.99),
        dirichlet("Sticky, ρ = 0.9", SKEWED, 1, 1000, rho=0.9),
        mixture("Stuck in mirrored modes, 2:2", [20, 3, 2], [2, 3, 20], 0.5, stuck=[1, 1, 0, 0]),
        mixture("Stuck in mirrored modes, 3:1", [20, 3, 2], [2, 3, 20], 0.5, stuck=[1, 1, 1, 0]),
        mixture("Two far modes, nearly tied", [200, 0.1, 0.1], [0.1, 0.1, 200], 0.505),
        vertices(),
        *(logit_normal(*pair) for pair in ((-8, 4), (-14, 3), (-18, 4), (-22, 5))),
        weighted("Weights, narrow proposal", [2, 4, 6], [5, 10, 15]),
        weighted("Weights, very narrow proposal", [1, 2, 3], [10, 20, 30]),
        weighted("Weights, distant proposal", [30, 10, 5], [5, 10, 15]),
    ]
