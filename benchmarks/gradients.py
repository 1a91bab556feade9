"""Gradients as control variates, on real models: gains, coverage, time and memory.

``python -m benchmarks.gradients [--data FOLDER] [MODEL ...]`` prints the gains and the coverage.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit

import mcbhatta as mb
from benchmarks.report import print_table
from benchmarks.timing import Row, best_times, described, peak_bytes

RUNS = {"two_lakes": 100, "santa_clara": 200, "whales": 200, "pollen": 20, "heating": 16}
LOSSES = "1-B^2", "1-B"


def sampled(compiled: Any, seed: int, **options: Any) -> Any:
    import nutpie

    settings = {"chains": 4, "draws": 1000, "tune": 1000, "target_accept": 0.9} | options
    return nutpie.sample(compiled, seed=seed, progress_bar=False, save_warmup=False, **settings)


def santa_clara_by_quadrature(loss: str) -> xr.Dataset:
    rate = expit(np.linspace(-22, -2, 700))[:, None, None]
    false = expit(np.linspace(-13, -3, 200))[:, None]
    true = expit(np.linspace(0, 4, 80))
    positive = rate * true + (1 - rate) * false
    # Uniform priors, and the Jacobian of each logit.
    counts = (positive, 50, 3280), (rate, 1, 1), (false, 3, 400), (true, 104, 20)
    logs = sum(yes * np.log(share) + no * np.log1p(-share) for share, yes, no in counts)
    weights = np.exp(logs - logs.max()).sum((1, 2))
    points = np.stack([rate.ravel(), 1 - rate.ravel()], 1)
    found = mb.exact.discrete(points, weights / weights.sum(), loss=loss)
    return found.isel({found["estimate"].dims[0]: 0}, drop=True)


def _reference(name: str, pooled: xr.DataTree, loss: str, binary: bool) -> xr.Dataset:
    from benchmarks.real_models import LAKE_COUNTS

    if name == "two_lakes":
        return mb.exact.dirichlet(LAKE_COUNTS + 0.5, loss=loss)
    if name == "santa_clara":
        return santa_clara_by_quadrature(loss)
    return mb.estimate(pooled, "p", loss=loss, binary=binary)


def _covered(results: list[xr.Dataset], truth: xr.Dataset, name: str) -> np.ndarray:
    prefix = "" if name == "estimate" else "risk_"
    value, error, trusted = (
        np.array([it[key].values for it in results])
        for key in (name, f"{prefix}mcse", f"{prefix}reliable")
    )
    return (np.abs(value - truth[name].values) < 1.96 * error)[trusted]


def calibration(name: str, runs: list[xr.DataTree]) -> Iterator[list[str]]:
    """`runs` have gradients. Their quarters are the short runs."""
    binary = name == "rats"
    groups = {
        key: xr.concat([run[key].to_dataset() for run in runs], "chain").assign_coords(
            chain=range(4 * len(runs))
        )
        for key in ("posterior", "gradients")
    }
    pooled = xr.DataTree.from_dict(groups)
    truths = {loss: _reference(name, pooled, loss, binary) for loss in LOSSES}
    # The reference must not share a bias with the correction, so plain draws vouch for it.
    long = mb.estimate(pooled["posterior"].to_dataset(), "p", binary=binary)
    z = (long["estimate"].values - truths[LOSSES[0]]["estimate"].values) / long["mcse"].values
    for draws in 1000, 250:
        cuts = [slice(start, start + draws) for start in range(0, 1000, draws)]
        short = [run.isel(draw=cut) for run in runs for cut in cuts][:200]
        found = {
            loss: [mb.estimate(run, "p", loss=loss, binary=binary) for run in short]
            for loss in LOSSES
        }
        plain = [mb.estimate(run["posterior"].to_dataset(), "p", binary=binary) for run in short]
        spreads = [np.var([it["estimate"] for it in each], 0) for each in (plain, found[LOSSES[0]])]
        covered = [
            np.concatenate([_covered(found[loss], truths[loss], key) for loss in LOSSES])
            for key in ("estimate", "risk")
        ]
        yield [
            name,
            f"4×{draws}",
            str(len(short)),
            f"{np.median(spreads[0] / spreads[1]):.0f}",
            f"{np.median([it['gain'] for it in found[LOSSES[0]]]):.0f}",
            f"{np.mean([it['reliable'] for it in found[LOSSES[0]]]):.0%}",
            *(f"{hits.mean():.1%}" for hits in covered),
            f"{np.sqrt(np.mean(z**2)):.1f}",
        ]


def _runs(model: Any, count: int) -> list[xr.DataTree]:
    import nutpie

    compiled, runs = nutpie.compile_pymc_model(model), []
    for seed in range(count):
        trace = mb.add_gradients(sampled(compiled, seed + 1), model)
        groups = {key: trace[key] for key in ("posterior", "gradients", "sample_stats")}
        kept = {"posterior": ["p"], "sample_stats": ["diverging"]}
        groups = {
            key: xr.Dataset({name: group[name] for name in kept.get(key, group)})
            for key, group in groups.items()
        }
        runs.append(xr.DataTree.from_dict(groups))
    return runs


def plain_quadratic(position: np.ndarray, gradient: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """Least squares on all quadratic terms, as one would write it in NumPy. Rows are draws."""
    first, second = np.triu_indices(position.shape[1])
    pairs = position[:, first] * gradient[:, second] + position[:, second] * gradient[:, first]
    terms = np.column_stack([np.ones(len(roots)), gradient, pairs + 2 * (first == second)])
    return np.linalg.lstsq(terms, roots, rcond=None)[0][0]


def _timed(name: str, model: Any) -> Row:
    import nutpie

    compiled, binary = nutpie.compile_pymc_model(model), name == "rats"
    trace, started = sampled(compiled, 1), time.perf_counter()
    whole = mb.add_gradients(trace, model)
    first = time.perf_counter() - started
    arrays = [whole["gradients"][key].values.reshape(4000, -1) for key in ("position", "gradient")]
    roots = np.sqrt(whole["posterior"]["p"].values.reshape(4000, -1))
    fits = arrays[0].shape[1] < 60
    sampling, adding, correcting, peer = best_times(
        lambda: sampled(compiled, 1),
        lambda: mb.add_gradients(trace, model),
        lambda: mb.estimate(whole, "p", binary=binary),
        lambda: fits and plain_quadratic(*arrays, roots),
        repeats=3,
    )
    gain, ours = float(mb.estimate(whole, "p", binary=binary)["gain"].median()), adding + correcting
    # A longer run need not warm up again, which is half of this one.
    longer = sampling * (1 + gain) / 2
    return described(
        f"Gradients, {name}",
        f"{ours / sampling:.2f} times the sampling ({sampling:.2f} s), after compiling for "
        f"{first - adding:.0f} s; sampling to the same bar takes {longer / (sampling + ours):.0f} "
        "times as long; "
        + (
            f"the correction takes {correcting / peer:.1f} times NumPy's quadratic one"
            if fits
            else "NumPy's quadratic correction has more terms than the draws can fit"
        ),
    )


def speed(folder: Path | None) -> Iterator[Row]:
    from benchmarks.real_models import builders

    for name, build in builders(folder).items():
        yield _timed(name, build())


def large() -> Iterator[Row]:
    """1000 Dirichlet vectors of six categories, which are 5000 parameters, and exact draws."""
    import pymc as pm

    rng = np.random.default_rng(1)
    counts = rng.multinomial(30, rng.dirichlet(np.ones(6), 1000))
    with pm.Model() as model:
        pm.Multinomial("seen", 30, pm.Dirichlet("p", np.ones((1000, 6))), observed=counts)
    draws = rng.gamma(counts + 1, size=(4, 1000, 1000, 6))
    draws /= draws.sum(-1, keepdims=True)
    trace, exact = {"p": draws}, mb.exact.dirichlet(counts + 1)["estimate"].values
    whole = mb.add_gradients(trace, model)
    plain, corrected = mb.estimate(trace), mb.estimate(whole)
    errors = [np.abs(it["estimate"].values - exact) for it in (plain, corrected)]
    times = best_times(
        lambda: mb.estimate(trace),
        lambda: mb.add_gradients(trace, model),
        lambda: mb.estimate(whole),
        repeats=1,
    )
    peak = peak_bytes(lambda: mb.estimate(mb.add_gradients(trace, model)))
    yield described(
        "Gradients, 5000 parameters and 1000 vectors",
        f"squared error {np.mean(errors[0] ** 2) / np.mean(errors[1] ** 2):.0f} times smaller, and "
        f"bars cover {np.mean(errors[1] < 1.96 * corrected['mcse'].values):.1%}; "
        f"{peak / draws.nbytes:.1f} times the trace's memory beside it; {times[1]:.1f} s for the "
        f"gradients and {times[2]:.1f} s for the estimate, against {times[0]:.1f} s",
    )


def main() -> None:
    from benchmarks.real_models import builders

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*")
    parser.add_argument("--data", type=Path, help="a folder with the data of more real models")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    models = builders(arguments.data)
    rows = (
        row
        for name in arguments.models or models
        for row in calibration(name, _runs(models[name](), RUNS.get(name, 40)))
    )
    header = ["Model", "Draws", "Runs", "Gain between runs", "Stated gain", "Reliable"]
    print_table([*header, "Entries covered", "Risks covered", "z of the reference"], rows)


if __name__ == "__main__":
    main()
