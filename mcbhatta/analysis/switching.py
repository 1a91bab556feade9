"""Would other labels reconcile chains that disagree? Then the warning can give the call."""

import itertools

import numpy as np

from mcbhatta.adapter.draws import Draws

_PROBED_DRAWS, _FEWEST_DRAWS, _PROBED_VALUES = 200, 10, 2_000_000
_MOST_COMPONENTS = 200
# What may be left of the squared distance between chains.
_RECONCILED = 0.1


def _left_after(means: np.ndarray, axes: tuple[int, ...]) -> float:
    """The spread of the chains' mean roots, once each is permuted to match the first."""
    from scipy.optimize import linear_sum_assignment

    def profiles(mean: np.ndarray) -> np.ndarray:
        rows = np.moveaxis(mean, axes, range(len(axes)))
        return (np.sort(rows, 1) if len(axes) > 1 else rows).reshape(len(rows), -1)

    aligned = []
    for mean in means:
        order = linear_sum_assignment(profiles(means[0]) @ profiles(mean).T, maximize=True)[1]
        for axis in axes:
            mean = mean.take(order, axis)
        aligned.append(mean)
    return float(np.var(aligned, axis=0).sum())


def relabelling_call(draws: Draws) -> str | None:
    if draws.conditional or draws.chains < 2 or draws.values.dtype.kind == "c":
        return None
    length = draws.values.shape[1]
    probed = max(min(_PROBED_DRAWS, _PROBED_VALUES * length // draws.values.size), _FEWEST_DRAWS)
    some = np.array(draws.values[:, :: -(-length // probed)], float)
    np.abs(some, out=some)
    labels = draws.labels
    if labels.category is None and not labels.batch:
        sides = np.sqrt(np.concatenate([some, np.abs(1 - some)], -1)).mean(1)
        swapped = _left_after(sides, (0,)) < _RECONCILED * sides.var(0).sum()
        call = (
            f"mb.relabel(trace, DIMS, complement={draws.name!r}) (--relabel DIMS --complement "
            f"{draws.name}), where DIMS are those of the two components' parameters"
        )
        return call if swapped else None
    if labels.category is not None:
        some /= some.sum(-1, keepdims=True)
    means, dims = (
        np.sqrt(some, out=some).mean(1),
        [*labels.batch, *[labels.category] * (labels.category is not None)],
    )
    single = [(axis,) for axis in range(len(dims)) if 1 < means.shape[axis + 1] <= _MOST_COMPONENTS]
    pairs = [
        a + b
        for a, b in itertools.combinations(single, 2)
        if means.shape[a[0] + 1] == means.shape[b[0] + 1]
    ]
    limit = _RECONCILED * means.var(0).sum()
    # With many entries to choose from, a permutation of some other dim may fit as well.
    single.sort(key=lambda axes: means.shape[axes[0] + 1])
    best = next((axes for axes in (*single, *pairs) if _left_after(means, axes) < limit), None)
    if best is None:
        return None
    names = [dims[axis] for axis in best]
    argument = names[0] if len(names) == 1 else names
    return f"mb.relabel(trace, {argument!r}) (--relabel {','.join(map(str, names))})"
