"""Do the bars of an average of models cover? Run ``python -m benchmarks.averaging``."""

import argparse
import warnings
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

import mcbhatta as mb
from benchmarks.cases import mixture_moments
from benchmarks.chains import dirichlet_chains
from benchmarks.factor_calibration import kinds_of_groups
from benchmarks.report import print_table
from benchmarks.timing import Row, best_times, measured

LOSSES = ("1-B^2", "1-B")
_AT_ONCE = 200


class Model(NamedTuple):
    weight: float
    alpha: tuple[float, ...]
    chains: int
    draws: int
    rho: float = 0.0


CASES = {
    "Alike, 4×1000 and 2×300": [Model(0.5, (3, 5, 9), 4, 1000), Model(0.5, (4, 5, 8), 2, 300)],
    "Far apart, ρ = 0.8 and 0": [
        Model(0.7, (40, 5, 5), 4, 1000, 0.8),
        Model(0.3, (5, 40, 5), 1, 700),
    ],
    "Sparse, ρ = 0.5 and 0.7": [
        Model(0.2, (0.5, 1.5, 20), 2, 500, 0.5),
        Model(0.8, (0.3, 4, 10), 4, 1500, 0.7),
    ],
    "Three models, one of weight 0.05": [
        Model(0.6, (10, 10, 10), 4, 500, 0.3),
        Model(0.35, (2, 10, 30), 3, 2000, 0.9),
        Model(0.05, (30, 1, 1), 8, 100),
    ],
}


def exact(models: list[Model], loss: str) -> tuple[np.ndarray, float]:
    first, second = mixture_moments([it.alpha for it in models], [it.weight for it in models])
    if loss == "1-B":
        return first**2 / (first @ first), 1 - np.linalg.norm(first)
    values, vectors = np.linalg.eigh(second)
    return vectors[:, -1] ** 2, 1 - values[-1]


def sampled(rng: np.random.Generator, models: list[Model], replications: int) -> xr.DataTree:
    traces = {
        str(i): dirichlet_chains(
            rng, np.array(it.alpha, float), (it.chains, it.draws, replications), it.rho
        )
        for i, it in enumerate(models)
    }
    return mb.average(traces, {str(i): it.weight for i, it in enumerate(models)})


def coverage(models: list[Model], replications: int) -> dict[str, float]:
    """The shares of bars that cover, and of estimates that are flagged."""
    rng, found = np.random.default_rng(0), dict[str, list[float]]()
    for _ in range(max(replications // _AT_ONCE, 1)):
        average = sampled(rng, models, _AT_ONCE)
        for loss in LOSSES:
            result, (point, risk) = mb.estimate(average, loss=loss), exact(models, loss)
            shares = {
                f"estimate {loss}": abs(result.estimate - point) <= 1.96 * result.mcse,
                f"risk {loss}": abs(result.risk - risk) <= 1.96 * result.risk_mcse,
                "flagged": ~result.reliable,
            }
            for name, hits in shares.items():
                found.setdefault(name, []).append(float(hits.mean()))
    return {name: float(np.mean(found[name])) for name in sorted(found, key="flagged".__eq__)}


def speed() -> Iterator[Row]:
    rng, counts = np.random.default_rng(0), kinds_of_groups(40, 60, 200, 3)
    fit = partial(mb.fit, counts, method="direct", random_seed=0, progressbar=False)
    wide = partial(mb.fit, kinds_of_groups(40, 1000, 200, 3), "hierarchical", progressbar=False)

    def arrays(groups: int, categories: int) -> list[np.ndarray]:
        alpha = np.arange(1.0, categories + 1)
        return [rng.dirichlet(alpha + i, (4, n, groups)) for i, n in enumerate((1000, 500))]

    for work, traces in {
        "one vector of 10": arrays(1, 10),
        "1000 vectors of 10": arrays(1000, 10),
        "2 vectors of 2000": arrays(2, 2000),
        "a hierarchical and a factor fit of 40×60": [
            fit(model).trace for model in ("hierarchical", "factor")
        ],
        "two hierarchical fits of a sparse 40×1000": [wide(random_seed=i).trace for i in (0, 1)],
    }.items():
        for loss in LOSSES:
            both, each = best_times(
                lambda: mb.estimate(mb.average(dict(enumerate(traces))), loss=loss),  # noqa: B023
                lambda: [mb.estimate(trace, loss=loss) for trace in traces],  # noqa: B023
            )
            yield measured(f"Averaging {work}, {loss}", both / each, "× estimating each model")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=2000)
    replications = parser.parse_args().replications
    warnings.simplefilter("ignore", mb.ReliabilityWarning)
    rows = {name: coverage(models, replications) for name, models in CASES.items()}
    print_table(
        ["Models", *next(iter(rows.values()))],
        ([name, *(f"{100 * x:.1f}" for x in row.values())] for name, row in rows.items()),
    )


if __name__ == "__main__":
    main()
