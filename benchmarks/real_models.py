"""Plain PyMC models of real data, as a user would write them. Each has a variable ``p``.

The project does not hold the data of the last three, so they take the folder of their files.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import mcbhatta as mb

DATA = Path(__file__).parents[1] / "models" / "data"
LAKE_COUNTS = np.array([[7, 0, 1, 3, 5], [17, 1, 0, 1, 3]])


def two_lakes() -> pm.Model:
    with pm.Model() as model:
        p = pm.Dirichlet("p", np.full(5, 0.5), shape=(2, 5))
        pm.Multinomial("eaten", LAKE_COUNTS.sum(1), p, observed=LAKE_COUNTS)
    return model


def alligator_softmax() -> pm.Model:
    counts = mb.read_counts(DATA / "alligators.csv")
    lake, lakes = pd.factorize(counts["lake"].values)
    large = (counts["size"].values == "large") - 0.5
    coords = {"group": counts["group"].values, "food": counts["category"].values, "lake": lakes}
    with pm.Model(coords=coords) as model:
        by_lake = pm.ZeroSumNormal("by_lake", 1.5, dims=("lake", "food"))
        by_size = pm.ZeroSumNormal("by_size", 1.0, dims="food")
        scores = by_lake[lake] + large[:, None] * by_size
        p = pm.Deterministic("p", pm.math.softmax(scores, axis=-1), dims=("group", "food"))
        pm.Multinomial("eaten", counts.values.sum(1), p, observed=counts.values)
    return model


def uncollapsed_alligators() -> pm.Model:
    counts = mb.read_counts(DATA / "alligators.csv").values
    with pm.Model() as model:
        centre = pm.Dirichlet("centre", np.ones(5))
        kappa = pm.LogNormal("kappa", np.log(10), 1)
        p = pm.Dirichlet("p", kappa * centre, shape=counts.shape)
        pm.Multinomial("eaten", counts.sum(1), p, observed=counts)
    return model


def santa_clara() -> pm.Model:
    counts = mb.read_counts(DATA / "santa_clara.csv")
    tested = counts.sel(sample=["survey", "known negative", "known positive"]).values
    with pm.Model() as model:
        p, false_positive, sensitivity = (
            pm.Beta(name, 1, 1) for name in ("p", "false_positive", "sensitivity")
        )
        rates = [p * sensitivity + (1 - p) * false_positive, false_positive, sensitivity]
        pm.Binomial("positive", tested.sum(1), pm.math.stack(rates), observed=tested[:, 0])
    return model


def rats() -> pm.Model:
    table = pd.read_csv(DATA / "rat_tumours.csv", comment="#")
    with pm.Model() as model:
        mean, scale = pm.Normal("mean", 0, 2), pm.HalfNormal("scale", 1)
        logits = mean + scale * pm.Normal("offset", shape=len(table))
        p = pm.Deterministic("p", pm.math.sigmoid(logits))
        pm.Binomial("tumours", table["rats"].values, p, observed=table["tumours"].values)
    return model


def pollen(folder: Path) -> pm.Model:
    """Mosimann (1962), Biometrika 49, 65-82, with the columns level, taxon and count."""
    table = pd.read_csv(next(folder.rglob("mosimann_pollen.csv")))
    counts = table.pivot(index="level", columns="taxon", values="count").values
    with pm.Model() as model:
        mean, scale = pm.ZeroSumNormal("mean", 3, shape=4), pm.HalfNormal("scale", 1)
        scores = mean + scale * pm.ZeroSumNormal("offset", shape=counts.shape)
        p = pm.Deterministic("p", pm.math.softmax(scores, axis=-1))
        pm.Multinomial("grains", counts.sum(1), p, observed=counts)
    return model


def heating(folder: Path) -> pm.Model:
    """Kenneth Train's data, as in the R package Ecdat. p is for each region's average house."""
    table = pd.read_csv(next(folder.rglob("heating.csv")))
    systems = ["gc", "gr", "ec", "er", "hp"]
    costs = np.stack([table[[f"{k}.{s}" for s in systems]].values / 100 for k in ("ic", "oc")], -1)
    region, regions = pd.factorize(table["region"])
    typical = np.stack([costs[region == r].mean(0) for r in range(len(regions))])
    with pm.Model() as model:
        slopes, base = pm.Normal("slopes", shape=2), pm.ZeroSumNormal("base", 2, shape=5)
        offset = pm.ZeroSumNormal("offset", shape=(len(regions), 5))
        appeal = base + pm.HalfNormal("scale", 0.5) * offset
        pm.Deterministic("p", pm.math.softmax(appeal + typical @ slopes, axis=-1))
        chosen = table["depvar"].map(systems.index).values
        pm.Categorical("chosen", logit_p=appeal[region] + costs @ slopes, observed=chosen)
    return model


def whales(folder: Path, count: int | None = None) -> pm.Model:
    """The killer whales of the R package MixSIAR. `count` repeats or drops whales."""
    sources, shifts, whale = (
        pd.read_csv(next(folder.rglob(f"killerwhale_{name}.csv")))
        for name in ("sources", "discrimination", "consumer")
    )
    means, deviations = ([f"{kind}d13C", f"{kind}d15N"] for kind in ("Mean", "SD"))
    mean = sources[means].values + shifts[means].values
    variance = sources[deviations].values ** 2 + shifts[deviations].values ** 2
    isotopes = np.resize(whale.values, (count or len(whale), 2))
    with pm.Model(coords={"source": sources.iloc[:, 0].values}) as model:
        p = pm.Dirichlet("p", np.ones(5), dims="source")
        excess = pm.LogNormal("excess", 0, 0.5, shape=2)
        pm.Normal("isotopes", p @ mean, pm.math.sqrt(excess * (p**2 @ variance)), observed=isotopes)
    return model


def builders(folder: Path | None) -> dict[str, Callable[[], pm.Model]]:
    own = [two_lakes, alligator_softmax, rats, santa_clara, uncollapsed_alligators]
    others = [pollen, heating, whales] if folder else []
    return {build.__name__: build for build in own} | {
        build.__name__: partial(build, folder) for build in others
    }
