"""Simulation studies: their bars against exact sums, and their speed.

``python -m benchmarks.simulation`` prints the coverage.
"""

import itertools
import logging
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import psutil
import xarray as xr
from scipy import stats

import mcbhatta as mb
from benchmarks.report import print_table
from benchmarks.timing import Row, best_times, described, measured
from mcbhatta.analysis.study_scores import mean_and_error

TOSSES, NOISE, POOL, STUDIES = 10, 0.1, 2000, 2000


class Case(NamedTuple):
    """A model with so few possible data sets that its risks are sums."""

    build: Callable[[], Any]
    mle: Callable[[Any], np.ndarray]
    outcomes: np.ndarray
    chances: Callable[[np.ndarray], np.ndarray]
    """Of each outcome, ``(truth, outcome)``."""
    nodes: np.ndarray
    """Truths, ``(truth, category)``, that integrate over the prior with `weights`."""
    weights: np.ndarray
    truths: list[Any]

    def shares(self, value: Any) -> np.ndarray:
        return np.array([value, 1 - value]) if np.ndim(value) == 0 else np.asarray(value)

    def estimates(self) -> dict[str, np.ndarray]:
        posterior = self.weights[:, None] * self.chances(self.nodes)
        posterior /= posterior.sum(0)
        roots = np.sqrt(self.nodes)
        moments = np.einsum("to,ti,tj->oij", posterior, roots, roots)
        return {
            "1-B^2": np.linalg.eigh(moments)[1][..., -1] ** 2,
            "mean": posterior.T @ self.nodes,
            "mle": np.array([self.shares(self.mle({"seen": it})) for it in self.outcomes]),
        }

    def risks(self, truth: Any = None) -> xr.DataArray:
        """Under 1−B². With no truth, the Bayes risks."""
        nodes = self.nodes if truth is None else self.shares(truth)[None]
        joint = self.chances(nodes) * (self.weights[:, None] if truth is None else 1)
        risks = {
            name: (joint * (1 - (np.sqrt(nodes) @ np.sqrt(points).T) ** 2)).sum()
            for name, points in self.estimates().items()
        }
        return xr.DataArray(list(risks.values()), {"estimator": list(risks)})


def _angles(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule on (0, π/2). In these angles, Jeffreys' prior and the roots are smooth."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return np.pi / 4 * (nodes + 1), weights / 2


def coin(noise: float = 0.0) -> Case:
    def reported(p: Any) -> Any:
        return noise + (1 - 2 * noise) * p

    def build() -> Any:
        import pymc as pm

        with pm.Model() as model:
            pm.Binomial("seen", TOSSES, reported(pm.Beta("p", 0.5, 0.5)), observed=3)
        return model

    (angles, weights), heads = _angles(200), np.arange(TOSSES + 1)
    return Case(
        build,
        lambda data: np.clip((data["seen"] / TOSSES - noise) / (1 - 2 * noise), 0, 1),
        heads,
        lambda nodes: stats.binom.pmf(heads, TOSSES, reported(nodes[:, :1])),
        np.stack([np.sin(angles) ** 2, np.cos(angles) ** 2], 1),
        weights,
        [0.03, 0.5],
    )


def die() -> Case:
    def build() -> Any:
        import pymc as pm

        with pm.Model(coords={"side": ["a", "b", "c"]}) as model:
            p = pm.Dirichlet("p", np.full(3, 0.5), dims="side")
            pm.Multinomial("seen", TOSSES, p, observed=[TOSSES, 0, 0], dims="side")
        return model

    angles, weights = _angles(40)
    polar, around = (grid.ravel() for grid in np.meshgrid(angles, angles))
    roots = [np.cos(polar), np.sin(polar) * np.cos(around), np.sin(polar) * np.sin(around)]
    area = np.outer(weights, weights).ravel() * np.sin(polar)
    every = itertools.product(range(TOSSES + 1), repeat=3)
    outcomes = np.array([counts for counts in every if sum(counts) == TOSSES])
    return Case(
        build,
        lambda data: data["seen"] / TOSSES,
        outcomes,
        lambda nodes: np.array([stats.multinomial.pmf(outcomes, TOSSES, p) for p in nodes]),
        np.stack(roots, 1) ** 2,
        area / area.sum(),
        [[0.05, 0.25, 0.7]],
    )


def coverage(name: str, case: Case) -> Iterator[list[str]]:
    """Any 200 replications of one long study are a study of the default length."""
    model, rng = case.build(), np.random.default_rng(1)
    picks = np.array([rng.choice(POOL, 200, replace=False) for _ in range(STUDIES)])
    subsets = xr.DataArray(picks, dims=["study", "replication"])
    for seed, truth in enumerate([None, *case.truths]):
        whole = mb.simulate(
            model,
            "p",
            truth=None if truth is None else {"p": truth},
            replications=POOL,
            estimators=["1-B^2", "mean", {"mle": case.mle}],
            random_seed=seed,
        ).drop_vars("replication")
        risks, cells, furthest = case.risks(truth), [], 0.0
        scores = [("loss", "risk", risks), ("regret", "regret", (risks - risks[0])[1:])]
        for kind, (each, score, exact) in itertools.product(["", "stated_"], scores):
            if kind and truth is not None:
                cells.append("")
                continue
            z = abs(whole[kind + score] - exact) / whole[f"{kind}{score}_mcse"]
            furthest = max(furthest, float(z.max()))
            values = whole[f"replication_{kind}{each}"].isel(replication=subsets)
            mean, error = mean_and_error(values)
            cells.append(f"{100 * float((abs(mean - exact) / error < 1.96).mean()):.1f}")
        yield [name, "the prior" if truth is None else str(truth), *cells, f"{furthest:.1f}"]


def _by_hand(count: int) -> None:
    """As a user would, with the sampler and the settings of `simulate`."""
    import pymc as pm

    from benchmarks.real_models import alligator_softmax

    source = alligator_softmax()
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    for counts in pm.draw(source["eaten"], count, random_seed=1):
        with pm.observe(alligator_softmax(), {"eaten": counts}):
            settings = {"draws": 300, "tune": 300, "chains": 2, "target_accept": 0.9}
            pm.sample(**settings, nuts_sampler="pymc", progressbar=False, random_seed=1)


def _peak_resident(work: Callable[[], Any]) -> tuple[int, Any]:
    with ThreadPoolExecutor(1) as pool:
        running, peak = pool.submit(work), 0
        while not running.done():
            peak = max(peak, psutil.Process().memory_info().rss)
            time.sleep(0.02)
    return peak, running.result()


def speed() -> Iterator[Row]:
    import nutpie
    from distributed import Client

    from benchmarks.real_models import alligator_softmax

    model, sample, sampling = alligator_softmax(), nutpie.sample, []

    def study(replications: int = 200, **options: Any) -> xr.Dataset:
        return mb.simulate(
            model, "p", replications=replications, draws=300, random_seed=1, **options
        )

    def timed(*arguments: Any, **options: Any) -> Any:
        started = time.perf_counter()
        trace = sample(*arguments, **options)
        sampling.append(time.perf_counter() - started)
        return trace

    (first,), (again,) = best_times(study, repeats=1), best_times(study, repeats=1)
    # The loop's first turns fill PyTensor's cache, and are not held against it.
    _by_hand(2)
    (loop,) = best_times(lambda: _by_hand(10), repeats=1)
    yield described(
        "200 replications of the alligator softmax",
        f"{first:.0f} s, of which {first - again:.0f} s to compile; a loop over pm.sample takes "
        f"{20 * loop / first:.0f} times as long",
    )
    with mock.patch.object(nutpie, "sample", timed):
        (whole,) = best_times(lambda: study(cores=1), repeats=1)
    yield measured("All else, over nutpie's sampling", whole / sum(sampling) - 1, "")
    yield measured("From one core to two", whole / again, "× as fast")
    # tracemalloc would slow the compiled model a hundredfold.
    before, peak = psutil.Process().memory_info().rss, _peak_resident(lambda: study(1000))
    yield described(
        "Memory, from 200 replications to 1000",
        f"{(peak[0] - before) / 1e6:.0f} MB more at the peak, for a result of "
        f"{peak[1].nbytes / 1e6:.1f} MB",
    )
    times = []
    for count in 1, 2:
        with Client(n_workers=count, threads_per_worker=1, dashboard_address=None):
            study(30)
            times += best_times(study, repeats=2)
    yield measured("From one Dask worker to two, once compiled", times[0] / times[1], "× as fast")


def main() -> None:
    warnings.simplefilter("ignore")
    cases = {"Coin": coin(), "Noisy coin": coin(NOISE), "Die": die()}
    rows = (row for name, case in cases.items() for row in coverage(name, case))
    scores = ["Risks", "Regrets", "Stated risks", "Stated regrets"]
    print_table(["Model", "Truth", *scores, "Largest z of all replications together"], rows)


if __name__ == "__main__":
    main()
