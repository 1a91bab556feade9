"""A user's program for over 2000 cells, written against commit ffd2a48. Do not update it.

Run as ``python large_table.py FOLDER``, with that release installed, it wrote ``large_table.json``.
"""

import json
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from click.testing import CliRunner

import mcbhatta as mb
from mcbhatta.cli import main

HEADS = np.arange(1001) * 7 % 31
COUNTS = pd.DataFrame(
    {"heads": HEADS, "tails": 30 - HEADS}, pd.Index([f"c{i}" for i in range(1001)], name="coin")
)
SOME, SAMPLE = {"coin": ["c3", "c4", "c700"], "category": "heads"}, ("chain", "draw")


def findings(folder):
    """Numbers by name. All are on the scale of a probability, or are correlations."""
    _, trace = mb.fit(COUNTS, draws=500, chains=2, random_seed=1, progressbar=False)
    posterior = trace.posterior
    assert "p" in posterior
    whole = posterior.to_dataset() if isinstance(posterior, xr.DataTree) else posterior
    first, second = (posterior.sel(coin=coin)["p"].values[..., 0] for coin in ("c2", "c33"))
    with mb.models.dirichlet(COUNTS):
        again = pm.sample_posterior_predictive(trace, random_seed=1, progressbar=False)
    trace.to_netcdf(str(folder / "trace.nc"))
    COUNTS.to_csv(folder / "coins.csv")
    command = ["fit", str(folder / "coins.csv"), "--draws", "500", "--chains", "2", "--quiet"]
    done = CliRunner().invoke(main, [*command, "--save-trace", str(folder / "command.nc")])
    assert done.exit_code == 0, done.output
    table = az.summary(trace, var_names=["p"], coords={"coin": SOME["coin"]}, round_to="none")
    found = {
        "mean": posterior.mean(SAMPLE)["p"].sel(SOME),
        "sd": posterior.std(SAMPLE)["p"].sel(SOME),
        "quartile": whole.quantile(0.25, SAMPLE)["p"].sel(SOME),
        "correlation": np.corrcoef(first.ravel(), second.ravel())[0, 1],
        "predicted": again.posterior_predictive["observed"].mean(SAMPLE).sel(SOME) / 30,
        "summary": table["mean"].astype(float),
        "extracted": az.extract(trace, var_names="p").mean("sample").sel(SOME),
    }
    for name in "trace", "command":
        with xr.open_dataset(folder / f"{name}.nc", group="posterior") as saved:
            found[f"saved {name}"] = saved["p"].mean(SAMPLE).sel(SOME)
    return {name: np.asarray(values).tolist() for name, values in found.items()}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    (folder / "large_table.json").write_text(json.dumps(findings(folder), indent=1))
