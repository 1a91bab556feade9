"""What `mb.fit` and `mb.quantum.fit` share: the pair that they return, and their seeding.

Old pickles name this module as the home of `Fit`, so that class must stay here.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._pickles import pickled_by_kind

# A seed that we draw is below this, so that it fits a 32-bit integer in a saved file's attrs.
_SEED_LIMIT = 2**31


@pickled_by_kind
class Fit(NamedTuple):
    """The estimates of a fit, and the trace from which they were made."""

    result: xr.Dataset
    trace: Any


def seeded_generator(random_seed: Any) -> tuple[np.random.Generator, dict[str, int]]:
    """Return a generator, and the attrs that let the run be repeated.

    Without a seed, one is drawn. Only an int can be recorded, so a Generator gives no attrs.
    """
    if random_seed is None:
        random_seed = int(np.random.default_rng().integers(_SEED_LIMIT))
    attrs = {}
    if isinstance(random_seed, int):
        attrs["random_seed"] = random_seed
    return np.random.default_rng(random_seed), attrs
