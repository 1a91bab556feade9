"""`mb.sensitivity` against exact answers. Run ``python -m benchmarks.sensitivity``.

Every posterior here is a Dirichlet, so the draws are exact and no model is compiled.
"""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr

import mcbhatta as mb
from benchmarks.chains import autoregressive, dirichlet_chains
from benchmarks.report import print_table

COUNTS = np.array([7, 0, 1, 3, 5])
SHARES = np.array([0.5, 0.3, 0.15, 0.05])
SHAPE = (4, 1000)
JEFFREYS = 0.5

# The exact derivative is a central difference over this step in the logarithm of the strength.
LOG_STEP = 1e-4

# The realised risk is a mean over this many data sets, which need no draws.
EXACT_DATA_SETS = 20_000


def exact_estimate(alpha: np.ndarray, loss: str = "1-B^2") -> np.ndarray:
    return mb.exact.dirichlet(alpha, loss=loss)["estimate"].values


def squared_loss(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return 1 - np.sqrt(first * second).sum(-1) ** 2


def percent(values: np.ndarray) -> str:
    return f"{100 * np.mean(values):.1f}"


def is_covered(results: xr.Dataset, name: str, exact: np.ndarray) -> np.ndarray:
    return (abs(results[name] - exact) <= 1.96 * results[f"{name}_mcse"]).values


def joined(results: list[xr.Dataset]) -> xr.Dataset:
    return xr.concat(results, "run", combine_attrs="drop")


def prior_rows(runs: int) -> Iterator[list[str]]:
    """Yield the coverage of the bars of `prior_shift`."""
    # Each is β, the loss, the draws' lag-1 correlation, and the β under which they are drawn.
    cases = [
        (0.5, "1-B^2", 0, 0.5),
        (1, "1-B^2", 0, 1),
        (2, "1-B", 0, 2),
        (0.5, "1-B", 0.6, 0.5),
        (1, "1-B^2", 0.6, 1),
        (1, "1-B^2", 0, 0.5),
    ]
    for beta, loss, correlation, sampled_beta in cases:
        rng = np.random.default_rng(1)
        weaker, stronger = (
            exact_estimate(COUNTS + beta * np.exp(step), loss) for step in (-LOG_STEP, LOG_STEP)
        )
        exact = np.log(2) * (stronger - weaker) / (2 * LOG_STEP)
        results = []
        for _ in range(runs):
            p = dirichlet_chains(rng, COUNTS + sampled_beta, SHAPE, correlation)
            logs = np.log(p).sum(-1)
            log_weights = None if beta == sampled_beta else (beta - sampled_beta) * logs
            trace = {"p": p, "lprior": beta * logs}
            results.append(mb.sensitivity(trace, "p", loss=loss, log_weights=log_weights))
        result = joined(results).isel(prior=0)
        covered = is_covered(result, "prior_shift", exact)
        reliable = result["prior_reliable"].values
        draws = f"Correlation {correlation}" if correlation else "Independent"
        if beta != sampled_beta:
            draws = f"Reweighted from β = {sampled_beta}"
        by_entry = covered.mean(0)
        yield [
            f"{beta:g}",
            loss,
            draws,
            percent(covered),
            f"{100 * by_entry.min():.1f} to {100 * by_entry.max():.1f}",
            percent(~reliable),
        ]


def pooled_trace(
    rng: np.random.Generator, rows: np.ndarray, shape: tuple[int, int], correlation: float = 0
) -> dict[str, np.ndarray]:
    """Return exact draws of one vector that all the rows of counts share, with Jeffreys' prior."""
    p = dirichlet_chains(rng, rows.sum(0) + JEFFREYS, shape, correlation)
    return {"p": p, "log_lik": np.log(p) @ rows.T}


def observation_rows(runs: int) -> Iterator[list[str]]:
    """Yield how well each row's share matches that of the exact estimate without it."""
    # Each is the rows, the counts in a row, and the draws' lag-1 correlation.
    for row_count, depth, correlation in [(30, 5, 0), (30, 5, 0.6), (8, 10, 0), (4, 10, 0)]:
        rng = np.random.default_rng(2)
        rows = rng.multinomial(depth, SHARES, row_count)
        alpha = rows.sum(0) + JEFFREYS
        whole = mb.exact.dirichlet(alpha)
        exact = squared_loss(exact_estimate(alpha - rows), whole["estimate"].values)
        exact /= whole["risk"].item()
        results = [
            mb.sensitivity(pooled_trace(rng, rows, SHAPE, correlation), "p") for _ in range(runs)
        ]
        result = joined(results)
        reliable = result["observation_reliable"].values
        shares = result["observation_share"].values
        is_measured = ~np.isnan(shares)
        is_heavy = is_measured & ~reliable
        ratios = shares / exact
        yield [
            f"{row_count} × {depth}",
            f"{correlation:g}",
            percent(reliable),
            percent(is_covered(result, "observation_share", exact)[reliable]),
            f"{ratios[reliable].mean():.2f}",
            f"{ratios[is_heavy].mean():.2f}" if is_heavy.any() else "",
            percent(~is_measured),
        ]


def noise_rows(runs: int) -> Iterator[list[str]]:
    """Yield how often observations and a prior that have no influence at all seem to have some."""
    for correlation in 0, 0.6:
        rng = np.random.default_rng(3)
        seem_clear = []
        largest = []
        for _ in range(runs):
            p = dirichlet_chains(rng, COUNTS + JEFFREYS, SHAPE, correlation)
            unrelated = 0.5 * autoregressive(rng, (*SHAPE, 201), correlation)
            trace = {"p": p, "lprior": unrelated[..., 0], "log_lik": unrelated[..., 1:]}
            table = mb.summary(mb.sensitivity(trace, "p"), round_to="none")
            rows = table[table.index.str.match("without|prior")]
            seem_clear.append(not rows["note"].str.startswith("within").all())
            largest.append(rows["share"].max())
        yield [f"{correlation:g}", percent(np.array(seem_clear)), f"{100 * np.mean(largest):.2f}"]


def simulated_rows(
    rng: np.random.Generator, shape: tuple[int, ...], depth: int, kappa: float
) -> np.ndarray:
    """Return rows of counts whose own shares vary as Dirichlet(κ·SHARES)."""
    if np.isinf(kappa):
        return rng.multinomial(depth, SHARES, shape)
    return rng.multinomial(depth, rng.dirichlet(kappa * SHARES, shape))


def scatter_rows(runs: int) -> Iterator[list[str]]:
    """Yield the robust risk beside the realised one, and how often scatter is reported."""
    cases = [(30, 50, np.inf), (1000, 1, np.inf), (10, 50, np.inf), (100, 1, np.inf)]
    cases += [(200, 20, 20), (30, 50, 10), (10, 50, 10)]
    for row_count, depth, kappa in cases:
        rng = np.random.default_rng(4)
        totals = [
            simulated_rows(rng, (row_count,), depth, kappa).sum(0) for _ in range(EXACT_DATA_SETS)
        ]
        exact = mb.exact.dirichlet(np.array(totals) + JEFFREYS)
        realised = squared_loss(exact["estimate"].values, SHARES).mean() / exact["risk"].mean()

        ratios = []
        is_reported = []
        for _ in range(runs):
            rows = simulated_rows(rng, (row_count,), depth, kappa)
            result = mb.sensitivity(pooled_trace(rng, rows, SHAPE), "p")
            ratios.append((result["robust_risk"] / result["risk"]).item())
            is_reported.append(mb.summary(result).loc["scatter beyond the model", "share"] > 0)
        yield [
            f"{row_count} × {depth}",
            "∞" if np.isinf(kappa) else f"{kappa:g}",
            f"{realised:.2f}",
            f"{np.nanmean(ratios):.2f}",
            percent(np.isnan(ratios)),
            percent(np.array(is_reported)),
        ]


TABLES = {
    "priors": (["β", "Loss", "Draws", "Covered", "By category", "Flagged"], prior_rows),
    "observations": (
        [
            *("Rows × counts", "Correlation", "Reliable", "Covered, if so", "Share ÷ exact"),
            *("The same, if flagged", "Not measured"),
        ],
        observation_rows,
    ),
    "noise": (["Correlation", "Some row seems clear", "Largest share"], noise_rows),
    "scatter": (
        ["Rows × counts", "κ", "Realised", "Robust", "Not judged", "Scatter reported"],
        scatter_rows,
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"some of {', '.join(TABLES)}")
    parser.add_argument("--runs", type=int, default=300)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mb.ReliabilityWarning)
    for name in arguments.tables or TABLES:
        header, rows = TABLES[name]
        print_table(header, rows(arguments.runs))


if __name__ == "__main__":
    main()
