"""Pickles of results and traces, beside the plain arrays that they held. Do not update it.

Run as ``python -m tests.released.pickling FILE``, with a release and one generation of ArviZ
installed, it wrote each file in the folder ``pickled``.
"""

import lzma
import pickle
import sys
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr

import mcbhatta as mb

COUNTS = pd.DataFrame([[16, 0, 3], [7, 3, 0], [0, 9, 4]], list("xyz"), list("abc"))
SHORT = {"method": "direct", "draws": 12, "chains": 2, "random_seed": 1, "progressbar": False}


def fits():
    made = {
        "closed": lambda: mb.fit(COUNTS, **SHORT),
        "nested": lambda: mb.fit(COUNTS, "hierarchical", parent=[0, 0, 1], **SHORT),
    }
    if hasattr(mb, "distance"):
        made["factor"] = lambda: mb.fit(COUNTS, "factor", factors=2, tune=20, **SHORT)
    return made


def things():
    """By name: something to pickle, and the values of its p or its estimate."""
    found = {}
    for name, fit in fits().items():
        p = np.array(fit().trace.posterior["p"])
        late = np.array(fit().trace.isel(draw=slice(2, None)).posterior["p"])
        found |= {
            f"{name} fit": (fit(), p),
            f"{name} selection": (fit().trace.isel(draw=slice(2, None)), late),
            f"{name} posterior": (fit().trace.posterior, p),
            f"{name} variable": (fit().trace.posterior["p"][:, :, 1], p[:, :, 1]),
        }
    draws = np.random.default_rng(1).dirichlet([1e-3, 2, 3], (2, 20, 2))
    binned = xr.DataArray(draws, {"age": pd.interval_range(0, 2)}, ["chain", "draw", "age", "kind"])
    result = mb.estimate(binned)
    table = mb.summary(np.random.default_rng(1).dirichlet([1, 1e9], (2, 20)))
    return found | {
        "result": (result, result["estimate"].values),
        "table": (table, table["estimate"].to_numpy()),
    }


if __name__ == "__main__":
    found = things()
    if hasattr(mb, "save"):
        # A trace of several gigabytes carried its own writers.
        with mock.patch("mcbhatta.io.save.MOST_BYTES_OF_P", 0):
            found["large fit"] = fits()["closed"](), found["closed fit"][1]
    with lzma.open(sys.argv[1], "wb") as file:
        pickle.dump({name: (pickle.dumps(own), p) for name, (own, p) in found.items()}, file)
