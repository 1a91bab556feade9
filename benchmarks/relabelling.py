"""Relabelling: its speed against Stephens' algorithm, its error bars, and ordering constraints.

``python -m benchmarks relabel`` measures the first, ``python -m benchmarks.relabelling`` the rest.
"""

import argparse
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment

import mcbhatta as mb
from benchmarks.report import print_table
from benchmarks.timing import Row, best_times, described, measured, peak_bytes

DIMS = ("chain", "draw", "component")
WEIGHTS = np.array([60.0, 50.0, 30.0])


def stephens(topics: np.ndarray) -> np.ndarray:
    """Stephens (2000), with Kullback-Leibler divergence, for ``(draw, topic, word)``."""
    order, logs = np.tile(np.arange(topics.shape[1]), (len(topics), 1)), np.log(topics[0])
    while True:
        before, total = order.copy(), np.zeros(topics.shape[1:])
        for i, draw in enumerate(topics):
            divergence = (draw * np.log(draw)).sum(1) - logs @ draw.T
            order[i] = linear_sum_assignment(divergence)[1]
            total += draw[order[i]]
        logs = np.log(total / len(topics))
        if np.array_equal(before, order):
            return np.stack([draw[own] for draw, own in zip(topics, order, strict=True)])


def switched_topics(rng: np.random.Generator, draws: int, topics: int, words: int) -> np.ndarray:
    centres, values = (
        rng.dirichlet(np.full(words, 0.1), topics) + 1e-9,
        np.empty((draws, topics, words)),
    )
    for draw in values:
        np.multiply(centres[rng.permutation(topics)], rng.uniform(0.05, 1.95, draw.shape), out=draw)
        draw /= draw.sum(1, keepdims=True)
    return values


def speed() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    values = switched_topics(rng, 4000, 20, 5000)
    ours = partial(mb.relabel, xr.DataArray(values, dims=("draw", "topic", "word")), "topic")
    mine, peer = best_times(ours, partial(stephens, values), repeats=2)
    found, expected = ours().values[::40, :, :50], stephens(values[::40])[..., :50]
    np.testing.assert_array_equal(np.sort(found, 1), np.sort(expected, 1))
    np.testing.assert_array_equal(*(each[:, each[0, :, 0].argsort()] for each in (found, expected)))
    del found
    work = "Relabel 4000 draws of 20 topics × 5000 words"
    yield measured(work, peer / mine, "× the speed of Stephens' loop")
    yield described(work, f"{mine:.1f} s, against {peer:.1f} s, with the same result")
    yield measured(work, peak_bytes(ours) / values.nbytes - 1, "× the input, beside the output")
    many = xr.DataArray(switched_topics(rng, 4000, 50, 200), dims=("draw", "topic", "word"))
    seconds = best_times(partial(mb.relabel, many, "topic"), repeats=1)[0]
    yield described("Relabel 4000 draws of 50 topics × 200 words", f"{seconds:.1f} s")


def switched_mixture(rng: np.random.Generator, gap: float, shape: tuple[int, int]) -> xr.Dataset:
    """Three components whose means lie `gap` posterior sd apart, and whose sigmas say nothing."""
    order = rng.permuted(np.broadcast_to(np.arange(3), (*shape, 3)), axis=-1)
    variables = {
        "w": rng.dirichlet(WEIGHTS, shape),
        "mu": rng.normal(gap * np.arange(3), 1, (*shape, 3)),
        "sigma": rng.lognormal(0, 0.1, (*shape, 3)),
    }
    return xr.Dataset({k: (DIMS, np.take_along_axis(v, order, -1)) for k, v in variables.items()})


def coverage(gap: float, replications: int, shape: tuple[int, int] = (4, 500)) -> list[float]:
    """The shares of weights that are covered, flagged, and at worst reliable yet not covered."""
    rng, outcomes = np.random.default_rng(1), []
    exact = mb.exact.dirichlet(WEIGHTS)["estimate"].values
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mb.ReliabilityWarning)
        for _ in range(replications):
            result = mb.estimate(mb.relabel(switched_mixture(rng, gap, shape), "component"), "w")
            # Where components overlap, their order may be another.
            order = np.argsort(-result["estimate"].values)
            covered = (
                abs(result["estimate"].values[order] - exact) <= 1.96 * result["mcse"].values[order]
            )
            outcomes.append([covered, result["reliable"].values[order]])
    covered, reliable = np.moveaxis(outcomes, 1, 0)
    return [covered.mean(), 1 - reliable.mean(), (reliable & ~covered).mean(0).max()]


def _sample(ordered: bool, markov: bool) -> object:
    """Normal emissions of three states, which are independent or form a Markov chain."""
    import pymc as pm
    import pytensor.tensor as pt

    rng, centres, states = np.random.default_rng(0), np.array([-4.0, 0.0, 5.0]), [0]
    moves = np.array([[0.8, 0.15, 0.05], [0.3, 0.6, 0.1], [0.1, 0.2, 0.7]])
    for _ in range(127):
        states.append(rng.choice(3, p=moves[states[-1]]))
    y = rng.normal(centres[states], 0.7)
    with pm.Model(coords={"component": range(3), "next": range(3)}):
        constraint = {"transform": pm.distributions.transforms.ordered} if ordered else {}
        mu = pm.Normal("mu", 0, 5, dims="component", **constraint)
        density = pt.exp(pm.logp(pm.Normal.dist(mu, 0.7), y[:, None])) + 1e-30
        p = pm.Dirichlet(
            "p", np.ones((3, 3) if markov else 3), dims=("component", "next")[: 1 + markov]
        )
        if markov:
            # The forward algorithm's product, by halving: it compiles much faster than a scan.
            steps, logs = p * density[:, None, :], 0
            for _ in range(7):
                steps = (steps[::2, :, :, None] * steps[1::2, None]).sum(2)
                sizes = steps.sum((1, 2), keepdims=True)
                steps, logs = steps / sizes, logs + pt.log(sizes).sum()
        pm.Potential("y", logs if markov else pt.log(density @ p).sum())
        starts = [centres if ordered else np.roll(centres, chain) for chain in range(4)]
        options = {
            "chains": 4,
            "cores": 1,
            "progressbar": False,
            "compute_convergence_checks": False,
        }
        initvals = [{"mu": start} for start in starts]
        return pm.sample(
            500,
            tune=300,
            initvals=initvals,
            nuts_sampler="pymc",
            random_seed=1 + ordered,
            **options,
        )


def against_ordering(markov: bool) -> tuple[xr.Dataset, xr.Dataset, object]:
    """The relabelled estimate, that under an ordering constraint, and the trace that switched."""
    trace = _sample(False, markov)
    moved = mb.relabel(trace, ["component", "next"][: 1 + markov])
    return mb.estimate(moved, "p"), mb.estimate(_sample(True, markov), "p"), trace


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--only", choices=["coverage", "ordering"])
    arguments = parser.parse_args()
    if arguments.only != "ordering":
        rows = (
            [gap, *(f"{100 * share:.1f}" for share in coverage(gap, arguments.replications))]
            for gap in (20, 8, 5, 4, 3, 2, 1, 0)
        )
        print_table(["Gap", "covered", "flagged", "reliable, not covered"], rows)
    for name, markov in ("Mixture", False), ("Hidden Markov model", True):
        if arguments.only != "coverage":
            moved, ordered, _ = against_ordering(markov)
            z = abs(moved.estimate - ordered.estimate) / np.hypot(moved.mcse, ordered.mcse)
            reliable = bool(moved.reliable.all())
            print(f"{name}: largest |z| of {z.size} is {float(z.max()):.1f}; reliable: {reliable}")


if __name__ == "__main__":
    main()
