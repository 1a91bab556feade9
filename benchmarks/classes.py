"""Do comparisons of classes find what is there, and nothing else?

Run ``python -m benchmarks.classes``, with saved factor fits of your own tables if you have any.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

import mcbhatta as mb
from benchmarks.factor_calibration import kinds_of_groups
from benchmarks.report import print_table

SIZES = (5, 5), (10, 10), (10, 70), (15, 55), (30, 30), (60, 60), (70, 70)
COMMON, SHUFFLES, PLANTINGS = 20, 100, 4


def commonest(counts: np.ndarray) -> np.ndarray:
    return np.argsort(-(counts / np.maximum(counts.sum(1, keepdims=True), 1)).mean(0))[:COMMON]


def _merged(trace: xr.DataTree, common: np.ndarray) -> xr.DataArray:
    """The common categories first, in their order, and then the rest as one."""
    p = trace.posterior["p"]
    places = np.full(p.shape[-1], COMMON)
    places[common] = range(COMMON)
    merged = mb.aggregate(p, categories=dict(zip(p[p.dims[-1]].values, places, strict=True)))
    return merged.sortby(p.dims[-1])


def found(p: xr.DataArray, member: np.ndarray, seed: int | None) -> np.ndarray:
    """For each common category, the sign of the second class less the first, if it is clear."""
    weights = {} if seed is None else {"population": True, "random_seed": seed}
    classes = mb.aggregate(p, over=p.dims[2], by=member, **weights).sortby(p.dims[2])
    result = mb.contrast(classes)
    return ((result["lower"] > 0) * 1 - (result["upper"] < 0)).values[1, 0, :COMMON]


def shuffled(name: str, trace: xr.DataTree) -> Iterator[list[str]]:
    counts, rng = trace.observed_data["observed"].values, np.random.default_rng(1)
    p = _merged(trace, commonest(counts))
    for title, population, count in ("population", True, SHUFFLES), ("these groups", False, 10):
        cells = []
        for sizes in SIZES:
            member = np.repeat([0, 1], sizes)
            picks = (rng.permutation(len(counts))[: len(member)] for _ in range(count))
            signs = [
                found(p[:, :, pick], member, seed if population else None)
                for seed, pick in enumerate(picks)
            ]
            cells.append(f"{100 * np.mean(np.abs(signs)):.1f}")
        yield [name, title, *cells]


def power(name: str, trace: xr.DataTree) -> list[str]:
    """Five common shares at a time are halved in half of the groups, and the table is refitted."""
    counts, rng = trace.observed_data["observed"].values, np.random.default_rng(2)
    common, hits = commonest(counts), []
    for seed in range(PLANTINGS):
        member, table = rng.permutation(len(counts)) % 2, counts.copy()
        planted = np.arange(seed, COMMON, PLANTINGS)
        for turn, rank in enumerate(planted):
            cells = member == turn % 2, common[rank]
            table[cells] = rng.binomial(table[cells], 0.5)
        # The other categories get those reads, so that the planted shares are just halved.
        others = table + 1e-9
        others[:, common[planted]] = 0
        table += rng.multinomial((counts - table).sum(1), others / others.sum(1, keepdims=True))
        fit = mb.fit(table, "factor", tune=200, draws=25, random_seed=seed, progressbar=False)
        signs = found(_merged(fit.trace, common), member, seed)[planted]
        hits.append(signs == (-1) ** np.arange(len(planted)))
    by_rank = np.transpose(hits).ravel()
    return [name, f"{by_rank[:5].sum()} of 5", f"{by_rank.sum()} of {COMMON}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("traces", nargs="*", type=Path)
    traces = {path.stem: mb.load(path) for path in parser.parse_args().traces}
    warnings.simplefilter("ignore")
    if not traces:
        traces["Simulated"] = mb.fit(kinds_of_groups(140, 200, 250), "factor", random_seed=1).trace
    rows = (row for item in traces.items() for row in shuffled(*item))
    print_table(["Table", "Average of", *(f"{a} and {b}" for a, b in SIZES)], rows)
    header = ["Table", "Twofold differences found, in the commonest 5", f"and {COMMON}"]
    print_table(header, (power(*item) for item in traces.items()))


if __name__ == "__main__":
    main()
