"""Is the factor model's sampler right, do its bars hold, and does the model win?

Run ``python -m benchmarks.factor_calibration``; each ``--counts FILE:READS`` adds a table of your
own, thinned to that many reads a row, or whole for 0.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import mcbhatta as mb
from benchmarks.direct_calibration import KEPT, dirichlet, rank_bin, uniformity
from benchmarks.report import print_table
from mcbhatta._progress import bars_shown
from mcbhatta.fitting.evaluate import thinned
from mcbhatta.fitting.factor_fits import FactorSampler
from mcbhatta.samplers.factor_sampler import Factors, sample

_MOST_ROWS, _DEEPER = 120, 25


class Design(NamedTuple):
    name: str
    groups: int
    categories: int
    depth: int
    factors: int
    loading_prior: tuple[float, float] = (30.0, 2.0)
    profile_prior: tuple[float, float] = (0.3, 2.0)
    thin: int = 20


DESIGNS = (
    Design("5×6, 20 counts, 1 factor", 5, 6, 20, 1, thin=100),
    Design("6×8, 15 counts, 3 factors", 6, 8, 15, 3),
    Design("4×40, 10 counts, 2 factors", 4, 40, 10, 2, (10.0, 1.0), (0.1, 1.0)),
    Design("3×5, 2000 counts, 4 factors", 3, 5, 2000, 4, (60.0, 0.5), (1.0, 0.5), 100),
)


def simulate(design: Design, rng: np.random.Generator) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """A table from the prior, and the parameters behind it."""
    priors = design.loading_prior, design.profile_prior
    theta_scale, beta_scale = (rng.lognormal(np.log(median), sd) for median, sd in priors)
    rho, beta = rng.exponential(1, design.factors), rng.exponential(beta_scale, design.categories)
    theta = np.maximum(rng.gamma(rho, theta_scale, (design.groups, design.factors)), 1e-100)
    phi = dirichlet(rng, np.tile(beta, (design.factors, 1)))
    counts = rng.multinomial(design.depth, dirichlet(rng, theta @ phi))
    return counts, {
        "theta": theta, "phi": phi, "rho": rho, "beta": beta,
        "theta_scale": theta_scale, "beta_scale": beta_scale,
    }  # fmt: skip


def _features(of: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """None depends on the order of the factors."""
    alpha = of["theta"] @ of["phi"]
    return {
        "theta_scale": of["theta_scale"],
        "beta_scale": of["beta_scale"],
        "rho": of["rho"].sum(-1),
        "beta": of["beta"][..., 0],
        "kappa": of["theta"][..., 0, :].sum(-1),
        "alpha": np.maximum(alpha[..., 0, 0], 1e-50),
        "lead": (of["theta"][..., 0, :].max(-1) / of["theta"][..., 0, :].sum(-1)).round(9),
        "purity": np.square(of["phi"]).sum((-1, -2)).round(9),
    }


def rank_p_values(design: Design, replications: int, seed: int = 0) -> dict[str, float]:
    """Simulation-based calibration."""
    rng, ranks = np.random.default_rng(seed), {}
    schedule = {"chains": 1, "draws": KEPT, "tune": 10 * design.thin, "thin": design.thin}
    for _ in range(replications):
        counts, truth = simulate(design, rng)
        model = Factors(counts, design.factors, design.loading_prior, design.profile_prior)
        drawn = _features(sample(model, rng, **schedule, threads=1)._asdict())
        for name, value in _features(truth).items():
            ranks.setdefault(name, []).append(rank_bin(drawn[name][0], value, rng))
    return uniformity(ranks)


def kinds_of_groups(groups: int, categories: int, depth: int, kinds: int = 4) -> np.ndarray:
    """A table whose groups come in kinds, with a long tail of categories."""
    rng = np.random.default_rng(0)
    means = dirichlet(rng, np.tile(20 * dirichlet(rng, np.full(categories, 0.2)), (kinds, 1)))
    return rng.multinomial(depth, dirichlet(rng, 200 * means[np.arange(groups) % kinds]))


def coverage(counts: np.ndarray, runs: int, chains: int = 64, **options: int) -> dict[str, float]:
    """Against one run of so many chains, with five times the warm-up, and its bars not widened."""
    results = []
    for seed in range(runs):
        result, trace = mb.fit(counts, "factor", random_seed=seed, progressbar=False, **options)
        results.append(result)
    attrs, factors = trace.posterior.attrs, trace.posterior.sizes["factor"]
    del trace
    longer = {"tune": 5 * attrs["tuning_steps"], "thin": attrs["sweeps_a_draw"]}
    sampler = FactorSampler(longer | {"chains": chains}, counts, factors)
    with bars_shown(False):
        trace = sampler.sample(result.attrs["draws"], np.random.default_rng(runs))
        for holder in trace["posterior"], trace["posterior"]["p"]:
            del holder.attrs["mcbhatta_widening"]
        long = sampler.estimate(trace, "1-B^2").result

    def covered(name: str, error: str) -> np.ndarray:
        gaps = [abs(run[name] - long[name]) / np.hypot(run[error], long[error]) for run in results]
        return np.array(gaps) <= 1.96

    reliable, inside = np.array([run["reliable"] for run in results]), covered("estimate", "mcse")
    return {
        "zero cells": inside[reliable & (counts == 0)].mean(),
        "others": inside[reliable & (counts > 0)].mean(),
        "risk": covered("risk", "risk_mcse")[
            np.array([run["risk_reliable"] for run in results])
        ].mean(),
        "reliable mass": (reliable * [run["estimate"] for run in results]).sum(-1).mean(),
    }


def _tables(given: list[str]) -> Iterator[tuple[str, np.ndarray, int]]:
    """With the rows that are deep enough to thin, or, where few are, with all."""
    for item in given:
        path, depth = item.rsplit(":", 1)
        counts = mb.read_counts(path).values
        deep = counts[counts.sum(1) >= _DEEPER * int(depth)]
        if int(depth) and len(deep) > len(counts) / 10:
            counts = deep[np.sort(np.random.default_rng(0).permutation(len(deep))[:_MOST_ROWS])]
        yield f"{Path(path).stem}, {depth}", counts, int(depth)
    if not given:
        yield "Simulated kinds, 100", kinds_of_groups(60, 800, 20_000), 100
        yield "Simulated, one kind, 100", kinds_of_groups(60, 800, 20_000, 1), 100


def _coverage_rows(given: list[str], runs: int, chains: int) -> Iterator[list[str]]:
    for name, counts, depth in _tables(given):
        rng = np.random.default_rng(0)
        kept = np.array([thinned(row, depth, rng) for row in counts]) if depth else counts
        yield [name, *(f"{100 * share:.1f}" for share in coverage(kept, runs, chains).values())]


def _held_out_rows(given: list[str]) -> Iterator[list[str]]:
    from benchmarks.smoothers import settings

    options = {"estimators": dict(settings()), "repeats": 1, "random_seed": 1, "progressbar": False}
    for name, counts, depth in _tables(given):
        scores = mb.evaluate(counts, depth, model=["factor", "hierarchical"], **options)
        factor, usual = scores["loss"].to_pandas().iloc[0], scores["loss"].sel(estimator="1-B^2")[1]
        peers = [factor.filter(like=peer).min() for peer in ("smoother", "NMF")]
        ratios = np.array([factor["raw"], *peers, factor["mean"], factor["1-B^2"]]) / float(usual)
        short = 1 - float(scores["stated_risk"][0]) / factor["1-B^2"]
        yield [name, f"{usual:.3f}", *(f"{ratio:.3f}" for ratio in ratios), f"{short:.0%}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--chains", type=int, default=64, help="of the long run")
    parser.add_argument("--counts", action="append", default=[])
    parser.add_argument("--only", choices=["sampler", "coverage", "held-out"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.only in (None, "sampler"):
        with bars_shown(False):
            found = ((d.name, rank_p_values(d, arguments.replications)) for d in DESIGNS)
            rows = ([name, f"{min(p.values()):.3f} of {len(p)}"] for name, p in found)
            print_table(["Design", "Least p-value"], rows)
    if arguments.only in (None, "coverage"):
        header = ["Table, reads", "Zero cells", "Others", "Risk", "Reliable mass"]
        print_table(header, _coverage_rows(arguments.counts, arguments.runs, arguments.chains))
    if arguments.only in (None, "held-out"):
        header = ["Table, reads", "Hierarchical loss", "Raw", "Smoother", "NMF", "Factor, mean"]
        print_table([*header, "Factor", "Risk short by"], _held_out_rows(arguments.counts))


if __name__ == "__main__":
    main()
