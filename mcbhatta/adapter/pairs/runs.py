"""Do two sets of draws come from one run? Then they are not independent."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.provenance import is_of_prior

_PROBED_DRAWS, _PROBED_CATEGORIES = 2000, 8
# In standard errors; independent runs stay below this in all the pairs that are probed.
_COUPLED = 7


def names_another_variable(to_options: Mapping[str, Any], draws: Draws) -> bool:
    """And says nothing else. Weights hold for one side only, so with them the sides differ."""
    return (
        set(to_options) == {"var_name"}
        and isinstance(to_options["var_name"], str)
        and to_options["var_name"] != draws.name
        and draws.weights is None
    )


def same_draws(first: Draws, second: Draws) -> bool:
    """By their labels and their weights."""
    return (
        first.shape[:2] == second.shape[:2]
        and first.sample_dims == second.sample_dims
        and all(
            first.source.get_index(d).equals(second.source.get_index(d)) for d in first.sample_dims
        )
        and np.array_equal(first.weights, second.weights)  # type: ignore[arg-type]
    )


def _stage(group: str) -> tuple[bool, bool]:
    return is_of_prior(group), group.startswith("warmup")


def of_one_run(first: Draws, second: Draws, one_trace: bool, groups: tuple[str, str]) -> bool:
    """The same vectors on both sides count as two runs: that asks how far two draws lie apart."""
    stamp = first.provenance.sampling_time
    alike = (first.name, first.shape) == (second.name, second.shape)
    same_vectors = alike and first.labels.coords.equals(second.labels.coords)
    return (
        (one_trace or (bool(stamp) and stamp == second.provenance.sampling_time))
        and _stage(groups[0]) == _stage(groups[1])
        and not (same_vectors and groups[0] == groups[1])
        and same_draws(first, second)
    )


def _steps(draws: Draws) -> np.ndarray:
    """Whether the first vector's shares rise or fall, which autocorrelation hardly affects."""
    first_chain = draws.posterior.glimpse(_PROBED_DRAWS, _PROBED_CATEGORIES)[0]
    return np.sign(np.diff(first_chain, axis=0))


def coupling_doubts(first: Draws, second: Draws) -> tuple[str, ...]:
    """For draws that are taken as independent, although nothing says where they come from."""
    sides = first, second
    known = all(side.provenance.sampling_time is not None for side in sides)
    in_memory = all(isinstance(side.posterior.array, np.ndarray) for side in sides)
    if known or not in_memory or first.shape[:2] != second.shape[:2]:
        return ()
    ours, theirs = map(_steps, sides)
    spread = np.sqrt(np.abs(ours).T @ np.abs(theirs))
    identical = {*map(bytes, ours.T.copy())} == {*map(bytes, theirs.T.copy())}
    if identical or not (np.abs(ours.T @ theirs) > _COUPLED * spread).any():
        return ()
    return (
        "these draws rise and fall with the first side's, yet were taken as independent; if both "
        "come from one run, put them in one Dataset and pass the second's name as to (--to-var); "
        "if from two runs with one seed, the result stands, and another seed clears this flag",
    )
