"""What every `fit` shares."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._pickles import pickled_by_kind


@pickled_by_kind
class Fit(NamedTuple):
    result: xr.Dataset
    trace: Any


def seeded(random_seed: Any) -> tuple[np.random.Generator, dict[str, int]]:
    """A generator, and the attrs that let the run be repeated."""
    if random_seed is None:
        random_seed = int(np.random.default_rng().integers(2**31))
    attrs = {"random_seed": random_seed} if isinstance(random_seed, int) else {}
    return np.random.default_rng(random_seed), attrs
