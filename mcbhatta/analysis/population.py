"""The weights by which `aggregate` goes from the groups at hand to their population."""

import zlib
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from mcbhatta._errors import listing, warn_unreliable
from mcbhatta.core.aggregation import Aggregation, bootstrap_concentration, typical_kurtosis

_SEED, _OVER, _KURTOSIS = "population_seed", "population_over", "population_kurtosis"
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
    typical: np.ndarray,
    over: list[Hashable],
    siblings: Mapping[Hashable, Any],
    random_seed: Any,
) -> tuple[np.ndarray, dict[Hashable, Any]]:
    """As ``(*samples, cell)``, not yet normalised; and the attrs that let them be repeated.

    `typical` is each cell's rough posterior mean.
    """
    seed = random_seed
    if not isinstance(seed, int):
        seed = int(np.random.default_rng(seed).integers(2**31))
    member, dims = np.asarray(plan.new_cell), repr(over)
    noted: dict[Hashable, Any] = {
        _SEED: seed,
        _OVER: dims,
        _KURTOSIS: typical_kurtosis(typical, member),
    }
    for attrs in (getattr(variable, "attrs", {}) for variable in siblings.values()):
        if attrs.get(_OVER) == dims and (random_seed is None or attrs[_SEED] == seed):
            noted = {key: attrs[key] for key in noted}
    # Cells along another dim are other groups, and must not share their weights.
    rng = np.random.default_rng([int(noted[_SEED]), zlib.crc32(dims.encode())])
    concentration = bootstrap_concentration(plan.class_sizes(), noted[_KURTOSIS])[member]
    weights = rng.standard_gamma(concentration, (*samples, len(member)))
    return np.maximum(weights, 1e-200), noted
