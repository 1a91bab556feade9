"""Is the direct sampler right, and do its bars and its model check hold?

Run ``python -m benchmarks.direct_calibration``; each ``--counts FILE`` adds a table of your own.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import softmax
from scipy.stats import chisquare

import mcbhatta as mb
from benchmarks.report import print_table
from mcbhatta.samplers.hierarchical_sampler import Hierarchy, sample

LOSSES = ("1-B^2", "1-B")
QUIET = {"method": "direct", "progressbar": False}
KEPT, _THINNED, _BINS = 39, 3, 10


class Design(NamedTuple):
    name: str
    groups: int
    categories: int
    depth: int
    kappa_prior: tuple[float, float] = (10.0, 1.5)
    prior: float = 1.0
    classes: int = 0

    @property
    def member(self) -> np.ndarray | None:
        return np.arange(self.groups) % self.classes if self.classes else None


DESIGNS = (
    Design("8×5, 25 counts", 8, 5, 25),
    Design("30×2, 20 counts", 30, 2, 20),
    Design("10×60, 30 counts", 10, 60, 30),
    Design("6×20, a million counts", 6, 20, 10**6, (300.0, 1.5)),
    Design("6×30, 50 counts, prior 0.05", 6, 30, 50, prior=0.05),
    Design("8×5, 25 counts, κ nearly fixed", 8, 5, 25, (10.0, 0.02)),
    Design("9×12, 30 counts, 3 classes", 9, 12, 30, classes=3),
    Design("7×8, 20,000 counts, 4 classes", 7, 8, 20_000, (100.0, 1.0), classes=4),
    Design("6×5, 300 counts, 2 classes, κ nearly fixed", 6, 5, 300, (3.0, 0.05), classes=2),
)


def dirichlet(rng: np.random.Generator, alpha: np.ndarray) -> np.ndarray:
    alpha = np.maximum(alpha, 1e-300)
    return softmax(np.log(rng.gamma(alpha + 1)) + np.log(rng.random(alpha.shape)) / alpha, axis=-1)


def simulate(design: Design, rng: np.random.Generator) -> tuple[np.ndarray, dict[str, float]]:
    """A table from the prior, and the parameters behind it."""
    mu = dirichlet(rng, np.full(design.categories, design.prior))
    kappa, between = rng.lognormal(np.log(design.kappa_prior[0]), design.kappa_prior[1], 2)
    truth, alpha = {"kappa": kappa, "mu": mu[0]}, np.tile(kappa * mu, (design.groups, 1))
    if design.classes:
        means = dirichlet(rng, np.tile(between * mu, (design.classes, 1)))
        within = rng.lognormal(np.log(kappa), 0.5, design.classes)
        alpha = (within[:, None] * means)[design.member]
        truth |= {"kappa_between": between, "kappa_within": within[0], "mu_parent": means[0, 0]}
    return rng.multinomial(design.depth, dirichlet(rng, alpha)), truth


def rank_bin(drawn: np.ndarray, value: float, rng: np.random.Generator) -> int:
    # Shares that underflow tie at zero.
    rank = (drawn < value).sum() + rng.integers((drawn == value).sum() + 1)
    return rank * _BINS // (KEPT + 1)


def uniformity(ranks: dict[str, list[int]]) -> dict[str, float]:
    return {
        name: chisquare(np.bincount(bins, minlength=_BINS)).pvalue for name, bins in ranks.items()
    }


def rank_p_values(design: Design, replications: int, seed: int = 0) -> dict[str, float]:
    """Simulation-based calibration (Talts et al. 2018): true values rank uniformly among draws."""
    rng, ranks = np.random.default_rng(seed), {}
    prior = np.full(design.categories, design.prior)
    for replication in range(replications):
        counts, truth = simulate(design, rng)
        model = Hierarchy(counts, prior, design.kappa_prior, design.member, 0.5)
        samples = sample(model, rng, chains=2, draws=KEPT * _THINNED, tune=30, threads=1)
        for name, value in truth.items():
            # The two chains start differently, so they take turns. Of a vector, the first entry.
            drawn = getattr(samples, name)[replication % 2, ::_THINNED].reshape(KEPT, -1)[:, 0]
            ranks.setdefault(name, []).append(rank_bin(drawn, value, rng))
    return uniformity(ranks)


def coverage(
    counts: np.ndarray, replications: int, draws: int, longer: int, **options: object
) -> dict[str, float]:
    """How often the bars of short runs hold the answer of a run that is `longer` times as long."""

    def both(seed: int, length: int) -> list:
        result, trace = mb.fit(
            counts, "hierarchical", draws=length, random_seed=seed, **QUIET, **options
        )
        return [result, mb.estimate(trace, loss=LOSSES[1])]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        references = both(0, draws * longer)
        runs = [both(seed, draws) for seed in range(1, replications + 1)]

    def covered(loss: int, name: str, error: str) -> np.ndarray:
        long = references[loss]
        return np.array(
            [
                abs(run[loss][name] - long[name]) <= 1.96 * np.hypot(run[loss][error], long[error])
                for run in runs
            ]
        )

    zero, shares = np.asarray(counts) == 0, {}
    for i, loss in enumerate(LOSSES):
        entries = covered(i, "estimate", "mcse")
        shares[f"zero cells {loss}"] = entries[:, zero].mean()
        shares[f"others {loss}"] = entries[:, ~zero].mean()
        shares[f"risk {loss}"] = covered(i, "risk", "risk_mcse").mean()
    return shares | {"flagged": 1 - np.mean([run[0]["reliable"].mean() for run in runs])}


def false_alarms(design: Design, replications: int, model: str = "hierarchical") -> float:
    """How often a fit of a table from the model's own prior fails its check."""
    rng, alarms = np.random.default_rng(1), 0
    options = {"kappa_prior": design.kappa_prior, "prior": design.prior, "parent": design.member}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for seed in range(replications):
            counts = simulate(design, rng)[0]
            if model == "dirichlet":
                p = rng.dirichlet(np.full(design.categories, 0.5), design.groups)
                counts, options = rng.multinomial(design.depth, p), {}
            fit = mb.fit(counts, model, draws=50, tune=20, random_seed=seed, **QUIET, **options)
            alarms += fit.result.attrs["model_check"] != "passed"
    return alarms / replications


def _sampler_rows(replications: int) -> Iterator[list[str]]:
    for seed, design in enumerate(DESIGNS):
        p_values = rank_p_values(design, replications, seed)
        alarms = (false_alarms(design, replications // 5, m) for m in ("hierarchical", "dirichlet"))
        yield [
            design.name,
            f"{min(p_values.values()):.3f} of {len(p_values)}",
            *(f"{100 * share:.1f}" for share in alarms),
        ]


def _coverage_rows(paths: list[Path]) -> Iterator[list[str]]:
    alligators = mb.read_counts(Path(__file__).parent.parent / "models/data/alligators.csv")
    sparse = simulate(Design("", 12, 400, 60, (60.0, 0.1)), np.random.default_rng(0))[0]
    cases = {
        "Alligators": (alligators, 200, {}),
        "Alligators, within lakes": (alligators, 100, {"parent": "lake"}),
        "Simulated, 12×400, 60 counts": (sparse, 40, {}),
        **{path.stem: (mb.read_counts(path), 20, {}) for path in paths},
    }
    for name, (counts, replications, options) in cases.items():
        shares = coverage(counts, replications, 250, 40, **options)
        yield [f"{name}; {replications}", *(f"{100 * share:.1f}" for share in shares.values())]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--counts", type=Path, action="append", default=[])
    parser.add_argument("--only", choices=["sampler", "coverage"])
    arguments = parser.parse_args()
    if arguments.only != "coverage":
        header = ["Design", "Least p-value", "Alarms, hierarchical", "Alarms, Dirichlet"]
        print_table(header, _sampler_rows(arguments.replications))
    if arguments.only != "sampler":
        kinds = [f"{kind} {loss}" for loss in LOSSES for kind in ("zero cells", "others", "risk")]
        print_table(["Table; runs", *kinds, "flagged"], _coverage_rows(arguments.counts))


if __name__ == "__main__":
    main()
