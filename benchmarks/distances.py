"""Do the bars and intervals of `distance` cover, does it beat raw shares, and what does it cost?

Run ``python -m benchmarks.distances``; each ``--counts FILE`` adds a table of your own.
"""

import argparse
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import signal, stats
from scipy.spatial.distance import pdist, squareform

import mcbhatta as mb
from benchmarks import direct_calibration, factor_calibration
from benchmarks.report import print_table
from benchmarks.speed_sparse import command, simulated
from benchmarks.timing import Row, best_times, described, measured
from mcbhatta.fitting.evaluate import thinned

_ALPHAS = np.array([[0.5, 2, 6], [4, 3, 1]])
_MOST_ROWS = 80


def _chains(
    rng: np.random.Generator, alpha: np.ndarray, shape: tuple, lag_one: float
) -> np.ndarray:
    """Dirichlet draws with an autoregressive copula."""
    noise = rng.standard_normal((shape[0], shape[1] + 100, *shape[2:], len(alpha)))
    normal = signal.lfilter([np.sqrt(1 - lag_one**2)], [1, -lag_one], noise, axis=1)[:, 100:]
    grid = np.linspace(-7, 7, 2801)
    logs = [
        np.interp(normal[..., k], grid, np.log(stats.gamma.isf(stats.norm.sf(grid), a) + 1e-300))
        for k, a in enumerate(alpha)
    ]
    gammas = np.exp(np.stack(logs, -1))
    return gammas / gammas.sum(-1, keepdims=True)


def bar_coverage(case: str, runs: int, metric: str = "B") -> float:
    """How often the MC bar holds the exact mean."""
    rng, (first, second) = np.random.default_rng(0), _ALPHAS
    truth = float(mb.exact.distance(first, to=second, metric=metric)["distance"])
    lag_one, options = 0.8 * (case != "weighted"), {"metric": metric}
    if case == "weighted":
        # The weights are those of a draw, so each run is a call of its own.
        results = []
        for _ in range(runs):
            draws = np.stack([_chains(rng, a, (4, 250), 0) for a in (first, second - [1, 0, 0])], 2)
            results.append(mb.distance(draws, weights=draws[:, :, 1, 0], **options).isel(p_dim_0=0))
        found, error = np.array([[run["distance"][1], run["mcse"][1]] for run in results]).T
        return float(np.mean(abs(found - truth) < 1.96 * error))
    one = _chains(rng, first, (4, 500, runs), lag_one)
    if case == "one trace":
        draws = np.stack([one, _chains(rng, second, (4, 500, runs), lag_one)], 3)
        result = mb.distance(draws, between="p_dim_1", **options).isel(p_dim_1=0, p_dim_1_other=1)
    elif case == "itself":
        truth = float(mb.exact.distance(first, to=first, metric=metric)["distance"])
        result = mb.distance(one, to=one, **options)
    else:
        result = mb.distance(one, to=_chains(rng, second, (3, 230, runs), 0.5), **options)
    return float((abs(result["distance"] - truth) < 1.96 * result["mcse"]).mean())


def _hellinger(shares: np.ndarray) -> np.ndarray:
    return pdist(np.sqrt(shares / shares.sum(1, keepdims=True) / 2))


def _pairs(counts: np.ndarray, model: str, **options: object) -> list[np.ndarray]:
    trace = mb.fit(counts, model, method="direct", progressbar=False, **options).trace
    result = mb.distance(trace)
    return [squareform(result[name].values) for name in ("distance", "lower", "upper")]


def interval_coverage(model: str, tables: int) -> float:
    """On tables from the model's own prior, whose true p is known."""
    rng, inside = np.random.default_rng(0), []
    for seed in range(tables):
        if model == "factor":
            design = factor_calibration.Design("", 8, 30, 40, 3)
            truth = factor_calibration.simulate(design, rng)[1]
            alpha, options = truth["theta"] @ truth["phi"], {"factors": 3, "tune": 200, "draws": 25}
        else:
            alpha = np.tile(rng.lognormal(np.log(10), 1.5) * rng.dirichlet(np.ones(30)), (8, 1))
            options = {"draws": 150}
        p = direct_calibration.dirichlet(rng, alpha)
        _, lower, upper = _pairs(rng.multinomial(40, p), model, random_seed=seed, **options)
        # Vectors that sit on one vertex are equal to rounding.
        inside.append((lower - 1e-12 <= _hellinger(p)) & (_hellinger(p) <= upper + 1e-12))
    return float(np.mean(inside))


def _real_rows(paths: list[Path]) -> Iterator[list[str]]:
    for path in paths:
        rng, counts = np.random.default_rng(0), mb.read_counts(path).values
        most = int(np.clip(np.median(counts.sum(1)) // 20, 150, 2000))
        counts = rng.permutation(counts[counts.sum(1) >= 10 * most])[:_MOST_ROWS]
        depths = np.exp(rng.uniform(np.log(max(most / 10, 20)), np.log(most), len(counts))).astype(
            int
        )
        kept = np.array([thinned(*row, rng) for row in zip(counts, depths, strict=True)])
        truth = _hellinger(counts - kept)
        even = [np.array([thinned(row, depths.min(), rng) for row in kept]) for _ in range(20)]
        factor, usual = (
            _pairs(kept, model, random_seed=1, **options)
            for model, options in (("factor", {}), ("hierarchical", {"draws": 100}))
        )
        found = [_hellinger(kept), np.mean(list(map(_hellinger, even)), 0), usual[0], factor[0]]
        yield [
            f"{path.stem}, {len(kept)} rows of {depths.min()} to {depths.max()}",
            *(
                f"{np.mean((x - truth) ** 2) ** 0.5:.3f} / {np.corrcoef(x, truth)[0, 1]:.3f}"
                for x in found
            ),
            *(
                f"{np.mean((low <= truth) & (truth <= high)):.0%}"
                for _, low, high in (usual, factor)
            ),
        ]


def speed(path: str | None) -> Iterator[Row]:
    draws = np.random.default_rng(0).dirichlet(np.full(1000, 0.5), (4, 250, 200))

    def loop() -> None:
        for draw in draws.reshape(-1, 200, 1000):
            roots = np.sqrt(draw)
            roots @ roots.T

    ours, theirs = best_times(lambda: mb.distance(draws), loop, repeats=3)
    yield measured("`distance`, 4×250×200×1000", ours / theirs, "× a loop of Gram matrices")
    counts = mb.read_counts(path) if path else simulated(459, 1750, 20_000, 40)
    with tempfile.TemporaryDirectory() as folder:
        trace, result = Path(folder, "trace.nc"), Path(folder, "result.nc")
        for model in "factor", "hierarchical":
            mb.save(mb.fit(counts, model, tune=20, random_seed=1).trace, trace)
            seconds, peak = command("distance", trace, "--output", result)
            work = f"`mcbhatta distance`, all pairs of {len(counts)} rows, {model}"
            yield described(work, f"{seconds:.0f} s, {peak:.2f} GB at the peak")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--counts", type=Path, action="append", default=[])
    paths = parser.parse_args().counts
    warnings.simplefilter("ignore")
    cases = "one trace", "weighted", "two traces", "itself"
    rows = (
        [case, *(f"{100 * bar_coverage(case, 2000, m):.1f}" for m in ("B", "B^2"))]
        for case in cases
    )
    print_table(["MC bars", "B", "B²"], rows)
    rows = ([m, f"{100 * interval_coverage(m, 200):.1f}"] for m in ("hierarchical", "factor"))
    print_table(["Intervals", "Cover"], rows)
    header = ["Table", "Raw shares", "Rarefied", "Hierarchical", "Factor"]
    print_table([*header, "Covered, hierarchical", "Covered, factor"], _real_rows(paths))


if __name__ == "__main__":
    main()
