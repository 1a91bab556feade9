"""The weights by which `aggregate` goes from the groups at hand to their population."""

import zlib
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from mcbhatta._errors import listing, warn_unreliable
from mcbhatta.core.base.aggregation import Aggregation, bootstrap_concentration

_SEED = "population_seed"
_FEWEST_CELLS = 10


def warn_of_small_classes(plan: Aggregation, labels: np.ndarray | None) -> None:
    sizes = plan.class_sizes().round(6)
    if (small := sizes < _FEWEST_CELLS).any():
        which = "The sample" if labels is None else f"The class {listing(labels[small])}"
        warn_unreliable(
            f"{which} is worth as few as {sizes.min():.2g} groups. Fewer than {_FEWEST_CELLS} show "
            "too little of their population's spread, so its intervals may be too narrow. Merge "
            "small classes, or read their averages as a description of these groups alone."
        )


def bootstrap_weights(
    plan: Aggregation,
    samples: tuple[int, ...],
    over: list[Hashable],
    siblings: Mapping[Hashable, Any],
    random_seed: Any,
) -> tuple[np.ndarray, dict[Hashable, int]]:
    """As ``(*samples, cell)``, not yet normalised; and the attr that lets them be repeated."""
    earlier = (getattr(variable, "attrs", {}).get(_SEED) for variable in siblings.values())
    seed = next((it for it in earlier if it is not None), None) if random_seed is None else None
    if isinstance(random_seed, int):
        seed = random_seed
    elif seed is None:
        seed = np.random.default_rng(random_seed).integers(2**31)
    # Cells along another dim are other groups, and must not share their weights.
    rng = np.random.default_rng([int(seed), zlib.crc32(repr(over).encode())])
    concentration = bootstrap_concentration(plan.class_sizes())[plan.new_cell]
    weights = rng.standard_gamma(concentration, (*samples, len(concentration)))
    return np.maximum(weights, 1e-200), {_SEED: int(seed)}
