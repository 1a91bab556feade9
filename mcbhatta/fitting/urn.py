"""Dirichlet-multinomial rows, at a cost that does not grow with the number of categories.

Shares that are Dirichlet(κμ) are sticks, each a Beta(1, κ) part of what is left, and each given to
a category drawn from μ (Sethuraman 1994). A row of n counts reaches only about κ·log(n) of them.
"""

import numpy as np

_STICKS_A_ROUND = 64
# One stick costs about as much as this many cells of a dense row.
_STICK_COST = 2


def is_cheaper(kappa: np.ndarray, totals: np.ndarray, categories: int) -> bool:
    sticks = kappa * (1 + np.log1p(totals)) + _STICKS_A_ROUND
    return bool(_STICK_COST * sticks.mean() < categories)


def sparse_rows(
    kappa: np.ndarray,
    mu: np.ndarray,
    member: np.ndarray,
    totals: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The flat positions of the cells that are not zero, and their counts.

    `kappa` and `mu` have a row for each class, and `member` says which each group has.
    """
    left, rows, sizes = totals.copy(), [np.empty(0, int)], [np.empty(0, int)]
    while len(active := np.flatnonzero(left)):
        cuts = rng.standard_exponential((len(active), _STICKS_A_ROUND))
        remains = np.exp(-cuts.cumsum(1) / kappa[member[active], None])
        counts = rng.multinomial(left[active], -np.diff(remains, prepend=1.0, append=0.0))
        left[active], (row, stick) = counts[:, -1], np.nonzero(counts[:, :-1])
        rows.append(active[row])
        sizes.append(counts[row, stick])
    cells = np.concatenate(rows)
    classes, categories = member[cells], mu.shape[1]
    cells *= categories
    for i, shares in enumerate(mu):
        members = np.flatnonzero(classes == i)
        cells[members] += rng.choice(categories, len(members), p=shares / shares.sum())
    filled, which = np.unique(cells, return_inverse=True)
    return filled, np.bincount(which, np.concatenate(sizes), len(filled))
