import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import settings

from mcbhatta.core.execution import backend

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

# PyTensor locks its cache while it compiles C, so workers that shared one would take turns.
if worker := os.environ.get("PYTEST_XDIST_WORKER"):
    cache = Path(__file__).parents[1] / "build" / "pytensor" / worker
    os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={cache},{os.environ.get('PYTENSOR_FLAGS', '')}"


@pytest.fixture
def rng():
    return np.random.default_rng(20161223)


@pytest.fixture(params=["1-B^2", "1-B"])
def loss(request):
    return request.param


@pytest.fixture
def shares(rng):
    """Labelled draws of two vectors."""
    return xr.DataArray(
        rng.dirichlet([1, 3, 6], size=(4, 250, 2)),
        {
            "chain": range(4),
            "draw": range(250),
            "lake": ["George", "Hancock"],
            "food": ["bird", "fish", "other"],
        },
        name="p",
    )


@pytest.fixture
def compiled(monkeypatch):
    """Call it to make even small input take the compiled path."""
    return lambda: monkeypatch.setattr(backend, "COMPILE_FROM", 0)
