"""`mb.sensitivity` against real refits, and against ArviZ's power scaling.

Run ``python -m benchmarks.sensitivity_refits``. The project does not hold the data of two of the
models, so ``--data FOLDER`` adds those. The comparison with ``az.psense`` needs ArviZ 1.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from scipy.special import softmax

import mcbhatta as mb
from benchmarks import real_models
from benchmarks.report import print_table

# A refit has this many draws in each of its four chains, so that its own error hardly counts.
REFIT_DRAWS = 10_000

# So many observations are refitted for their measured shares, and as many for their Pareto k.
TOP = 3

# The true effects of simulated choices, ``(column of the design, choice)``.
EFFECTS = np.array([[0.3, -0.8, 0.5], [0.2, 0.2, -0.4], [0.9, 0.7, -1.6]])


def cbpp(folder: Path) -> pm.Model:
    """Lesnoff et al. (2004), as in the R package lme4. p is for a typical herd in each period."""
    table = pd.read_csv(next(folder.rglob("cbpp.csv")))
    with pm.Model() as model:
        by_period = pm.Normal("by_period", 0, 2, shape=4)
        by_herd = pm.HalfNormal("scale", 1) * pm.Normal("offset", shape=15)
        logits = by_period[table["period"].values - 1] + by_herd[table["herd"].values - 1]
        pm.Binomial("cases", table["size"].values, logit_p=logits, observed=table["incidence"])
        pm.Deterministic("p", pm.math.sigmoid(by_period))
    return model


def work_model(covariates: np.ndarray, outcomes: Any) -> pm.Model:
    """A choice among three by income, in tens from 15, and children. p is for a grid of 24."""
    incomes = (np.linspace(1, 45, 12) - 15) / 10
    grid = np.array([[income, children] for children in (0, 1) for income in incomes])
    with pm.Model() as model:
        base = pm.ZeroSumNormal("base", 2, shape=3)
        slopes = pm.ZeroSumNormal("slopes", 1, shape=(2, 3))
        pm.Categorical("work", logit_p=base + covariates @ slopes, observed=outcomes)
        pm.Deterministic("p", pm.math.softmax(base + grid @ slopes, axis=-1))
    return model


def womenlf(folder: Path) -> pm.Model:
    """The Social Change in Canada Project, as in the R package carData."""
    table = pd.read_csv(next(folder.rglob("womenlf.csv")))
    covariates = np.column_stack([(table["hincome"] - 15) / 10, table["children"] == "present"])
    return work_model(covariates, pd.factorize(table["partic"])[0])


def simulated_design(rng: np.random.Generator, count: int) -> np.ndarray:
    """Return a constant and two covariates that are spread about as those of Womenlf are."""
    return np.column_stack([np.ones(count), rng.normal(0, 0.7, count), rng.random(count) < 0.7])


def simulated_choices(rng: np.random.Generator, design: np.ndarray) -> np.ndarray:
    return rng.multinomial(1, softmax(design @ EFFECTS, axis=1)).argmax(1)


def sample(compiled: Any, seed: int, draws: int = 1000) -> Any:
    settings = {"chains": 4, "cores": 1, "target_accept": 0.9, "progress_bar": False}
    return nutpie.sample(compiled, draws=draws, seed=seed, save_warmup=False, **settings)


def refitter(model: pm.Model, result: xr.Dataset, reading: dict[str, Any]) -> Callable[..., Any]:
    """Return a function that estimates p again, with other strengths or without observations.

    The model gains a Potential, whose data can be changed after it has been compiled once.
    """
    names = list(result["prior"].values)
    log_priors = [term.sum() for term in model.logp([model[name] for name in names], sum=False)]
    (log_likelihood,) = model.logp(model.observed_RVs, sum=False)
    extra = pytensor.shared(np.zeros(len(names)), "extra")
    dropped = pytensor.shared(np.zeros(result.sizes["observation"]), "dropped")
    with model:
        pm.Potential("change", extra @ pt.stack(log_priors) - dropped @ log_likelihood)
    compiled = nutpie.compile_pymc_model(model)

    def refit(prior: str = "", strength: float = 1, without: str = "") -> xr.DataArray:
        changed = compiled.with_data(
            extra=(strength - 1.0) * (result["prior"].values == prior),
            dropped=1.0 * (result["observation"].values == without),
        )
        return mb.estimate(sample(changed, 2, REFIT_DRAWS), "p", **reading)["estimate"]

    return refit


def refit_rows(name: str, model: pm.Model) -> Iterator[list[str]]:
    """Yield each source's overall share, and its shift of the entry that a refit moves most."""
    reading = {"binary": name != "Womenlf"}
    trace = sample(nutpie.compile_pymc_model(model), 1)
    result = mb.sensitivity(trace, "p", model=model, **reading)
    refit = refitter(model, result, reading)
    before = refit()
    total_risk = result["risk"].sum().item()

    def share(after: xr.DataArray) -> str:
        overlap = np.sqrt(before.values * after.values)
        if reading["binary"]:
            overlap = overlap + np.sqrt((1 - before.values) * (1 - after.values))
        else:
            overlap = overlap.sum(-1)
        return f"{100 * np.sum(1 - overlap**2) / total_risk:.1f}"

    def row(kind: str, label: str, refits: list[xr.DataArray]) -> list[str]:
        ours = result.sel({kind: label})
        overall = (ours[f"{kind}_share"] * result["risk"]).sum(skipna=False).item() / total_risk
        entry = np.argmax(((refits[-1] - before) ** 2 / before).values)
        shifts = [ours[f"{kind}_shift"], *(after - before for after in refits)]
        ours_text, *refit_texts = (f"{shift.values.flat[entry]:+.3g}" for shift in shifts)
        is_flagged = ours[f"{kind}_reliable"].mean() < 0.9
        return [
            *(name, label, f"{100 * overall:.1f}", ", ".join(map(share, refits))),
            *(ours_text, ", ".join(refit_texts), "yes" if is_flagged else ""),
        ]

    for prior in result["prior"].values:
        yield row("prior", prior, [refit(prior, 0.5), refit(prior, 2)])
    losses = (result["observation_share"] * result["risk"]).sum(result["risk"].dims, skipna=False)
    by_share = losses.to_series().dropna().nlargest(TOP)
    by_shape = result["pareto_k"].to_series()[losses.isnull().values].nlargest(TOP)
    for observation in [*by_share.index, *by_shape.index]:
        yield row("observation", observation, [refit(without=observation)])


def nuts_coverage_rows(runs: int) -> Iterator[list[str]]:
    """Yield the coverage of `prior_shift` for Santa Clara, about the mean of all the runs."""
    model = real_models.santa_clara()
    compiled = nutpie.compile_pymc_model(model)
    results = [mb.sensitivity(sample(compiled, seed), "p", model=model) for seed in range(runs)]
    names = ["prior_shift", "prior_shift_mcse", "prior_reliable"]
    result = xr.concat([result[names] for result in results], "run", combine_attrs="drop")
    errors = abs(result["prior_shift"] - result["prior_shift"].mean("run"))
    covered = errors <= 1.96 * result["prior_shift_mcse"]
    for prior in result["prior"].values:
        is_covered = covered.sel(prior=prior).values
        reliable = result["prior_reliable"].sel(prior=prior).values
        shares = is_covered.mean(), (~reliable).mean(), is_covered[reliable].mean()
        yield [prior, *(f"{100 * share:.0f}" for share in shares)]


def false_alarm_rows(runs: int) -> Iterator[list[str]]:
    """Yield how often a regression that is right is said to have scatter beyond the model."""
    rng = np.random.default_rng(1)
    design = simulated_design(rng, 100)
    outcomes = pytensor.shared(simulated_choices(rng, design), "outcomes")
    model = work_model(design[:, 1:], outcomes)
    compiled = nutpie.compile_pymc_model(model)
    ratios = []
    is_reported = []
    for seed in range(runs):
        outcomes.set_value(simulated_choices(rng, design))
        trace = sample(compiled.with_data(outcomes=outcomes.get_value()), seed, 500)
        result = mb.sensitivity(trace, "p", model=model)
        ratios.append((result["robust_risk"] / result["risk"]).values)
        is_reported.append((mb.summary(result).filter(regex="^scatter", axis=0)["share"] > 0).any())
    shares = np.isnan(ratios).mean(), np.mean(is_reported)
    yield [f"{np.nanmean(ratios):.2f}", *(f"{100 * share:.1f}" for share in shares)]


def psense_rows() -> Iterator[list[str]]:
    """Yield both measures of each normal prior of a logistic regression, for one prediction."""
    rng = np.random.default_rng(1)
    covariates = np.column_stack([np.ones(80), rng.normal(size=(80, 3))])
    outcomes = rng.random(80) < 1 / (1 + np.exp(-covariates @ [-0.5, 1, 1, 1]))
    with pm.Model() as model:
        widths = {"intercept": 2, "narrow": 0.3, "middling": 1, "wide": 5}
        effects = pt.stack([pm.Normal(name, 0, width) for name, width in widths.items()])
        pm.Bernoulli("y", logit_p=covariates @ effects, observed=outcomes)
        pm.Deterministic("p", pm.math.sigmoid(effects.sum()))
    trace = sample(nutpie.compile_pymc_model(model), 1)
    result = mb.sensitivity(trace, "p", model=model)
    pm.stats.compute_log_prior(trace, model=model, progressbar=False)
    for name in result["prior"].sortby(-result["prior_share"]).values:
        theirs = az.psense(trace, var_names=["p"], group_var_names=[name])["p"].item()
        yield [name, f"{100 * result['prior_share'].sel(prior=name).item():.2g}", f"{theirs:.2g}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["refits", "coverage", "scatter", "psense"])
    parser.add_argument("--data", type=Path, help="a folder with cbpp.csv and womenlf.csv")
    parser.add_argument("--runs", type=int, default=200)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mb.ReliabilityWarning)

    builders = {"Santa Clara": real_models.santa_clara, "Rats": real_models.rats}
    if arguments.data:
        builders["cbpp"] = partial(cbpp, arguments.data)
        builders["Womenlf"] = partial(womenlf, arguments.data)
    if "refits" in arguments.tables:
        header = ["Model", "Source", "Share", "By refits", "Shift", "By refits", "Flagged"]
        rows = (row for name, build in builders.items() for row in refit_rows(name, build()))
        print_table(header, rows)
    if "coverage" in arguments.tables:
        header = ["Prior", "Covered", "Flagged", "Covered, if reliable"]
        print_table(header, nuts_coverage_rows(arguments.runs))
    if "scatter" in arguments.tables:
        print_table(["Robust", "Not judged", "Scatter reported"], false_alarm_rows(arguments.runs))
    if "psense" in arguments.tables:
        print_table(["Prior", "Share", "az.psense"], psense_rows())


if __name__ == "__main__":
    main()
