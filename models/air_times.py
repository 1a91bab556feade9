"""Where did these flights go? A mixture of their times in the air, with no ordering constraint.

Data: 300 flights of 2013 from New York to Boston, Orlando or Los Angeles, with the destination
hidden. See flights.py for the source.
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from flights import read_flights

import mcbhatta as mb


def flights() -> pd.DataFrame:
    every = read_flights("dest", "air_time").dropna()
    return every[every["dest"].isin(["BOS", "MCO", "LAX"])].sample(300, random_state=1)


def sample(**options: Any) -> Any:
    logs = np.log(flights()["air_time"].to_numpy())
    with pm.Model(coords={"component": range(3)}):
        p = pm.Dirichlet("p", np.ones(3), dims="component")
        mu = pm.Normal("mu", 5, 1, dims="component")
        sigma = pm.HalfNormal("sigma", 0.2, dims="component")
        pm.NormalMixture("log_minutes", p, mu, sigma, observed=logs)
        # Each chain starts near the data, and in an order of its own.
        starts = [{"mu": np.roll(np.quantile(logs, [0.1, 0.5, 0.9]), chain)} for chain in range(4)]
        return pm.sample(
            chains=4,
            initvals=starts,
            init="adapt_diag",
            nuts_sampler="pymc",
            random_seed=1,
            compute_convergence_checks=False,
            **options,
        )


if __name__ == "__main__":
    trace = mb.relabel(sample(), "component")
    print(mb.summary(trace, "p").to_string())
    print(flights()["dest"].value_counts(normalize=True).round(3).to_string())
