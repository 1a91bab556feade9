"""What a user would write in place of a model. Each takes counts and returns shares."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from sklearn.decomposition import NMF

_WEIGHTS = (0.15, 0.3, 0.6, 1, 2)


def _roots(counts: np.ndarray) -> np.ndarray:
    return np.sqrt(counts / np.maximum(counts.sum(1, keepdims=True), 1e-300))


def _blended(counts: np.ndarray, others: np.ndarray, weight: float) -> np.ndarray:
    return _roots((_roots(counts) + weight * others) ** 2) ** 2


def smoother(counts: np.ndarray, power: float = 4, weight: float = 0.6) -> np.ndarray:
    """Add to each row's roots a mean of the other rows' roots, weighted by their B with it."""
    roots = _roots(counts)
    likeness = (roots @ roots.T) ** power * (1 - np.eye(len(roots)))
    others = likeness @ roots / np.maximum(likeness.sum(1, keepdims=True), 1e-300)
    return _blended(counts, others, weight)


def _nmf_roots(counts: np.ndarray, components: int) -> np.ndarray:
    seen, fitted = counts.any(0), np.zeros(counts.shape)
    options = {"solver": "mu", "beta_loss": "kullback-leibler", "max_iter": 300, "random_state": 0}
    model = NMF(min(components, len(counts), seen.sum()), init="nndsvda", **options)
    fitted[:, seen] = model.fit_transform(counts[:, seen].astype(float)) @ model.components_
    return _roots(fitted)


def nmf(counts: np.ndarray, components: int = 15, weight: float = 1) -> np.ndarray:
    return _blended(counts, _nmf_roots(counts, components), weight)


def settings() -> Iterator[tuple[str, Callable[[np.ndarray], np.ndarray]]]:
    """Every setting of both, so that the best can be picked on the truth."""
    for power, weight in itertools.product((2, 4, 8), _WEIGHTS):
        yield f"smoother {power} {weight}", lambda n, q=power, w=weight: smoother(n, q, w)
    for components, weight in itertools.product((5, 15), (*_WEIGHTS, 4)):
        yield f"NMF {components} {weight}", lambda n, r=components, w=weight: nmf(n, r, w)
