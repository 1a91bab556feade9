"""What one variable says about each component: its *features*, ``(draw, component, feature)``."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mcbhatta._errors import InputError

# The least variance, as a share of the whole, that double and single precision can resolve.
_FLOORS = {np.dtype(np.float64): 1e-12, np.dtype(np.float32): 1e-6}


@dataclass
class Real:
    """Real parameters. Each feature is standardised by its own variance within components."""

    name: str
    values: Any
    """``(*sample, component, ...)``, in NumPy or Dask."""
    components: int
    centre: Any = 0.0
    scale: Any = 1.0

    def prepare(self, some: np.ndarray) -> None:
        """From a few draws of `values`. Nothing here depends on their labels."""
        features = self.features(some)
        spread = features.std((0, 1))
        self.centre, self.scale = features.mean((0, 1)), np.where(spread > 0, spread, 1)

    def raw(self, draws: np.ndarray) -> np.ndarray:
        return draws.reshape(len(draws), self.components, -1)

    def features(self, draws: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return (self.raw(draws) - self.centre) / self.scale

    def squares(self, features: np.ndarray, weights: np.ndarray) -> Any:
        return weights @ np.square(features).sum(1)

    def fit(
        self, mean: np.ndarray, squares: Any, present: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best reference, and each feature's mean squared distance from it.

        The sums count each place by how far it is `present`.
        """
        centre = mean / present[:, None]
        variance = (squares - (centre * mean).sum(0)) / present.sum()
        return centre, np.maximum(variance, _FLOORS[np.dtype(float)])

    def order(self, reference: np.ndarray, variance: np.ndarray) -> tuple[Any, np.ndarray, str]:
        """A claim to order the components, of which the largest wins; the key; and its wording."""
        separation = np.diff(np.sort(reference, 0), axis=0).min(0) / np.sqrt(variance)
        best = int(separation.argmax())
        entry = f" (its entry {best})" if reference.shape[1] > 1 else ""
        return (3, separation[best]), reference[:, best], f"rising mean of {self.name!r}{entry}"

    @property
    def longest(self) -> float:
        """A bound on the length of one component's features, if one is known."""
        return np.inf

    def refuse(self) -> InputError:
        return InputError(
            f"{self.name!r} has values that are not finite, or shares below zero. Fix the model, "
            "or leave it out of by=."
        )


class Square(Real):
    """A matrix over pairs of components. Sorting makes its rows and columns free of labels."""

    def raw(self, draws: np.ndarray) -> np.ndarray:
        matrices = draws.reshape(len(draws), self.components, self.components, -1)
        diagonal = np.einsum("nkkf->nkf", matrices)[:, :, None]
        parts = [diagonal, np.sort(matrices, 2), np.sort(matrices, 1).swapaxes(1, 2)]
        return np.concatenate(parts, axis=2).reshape(len(draws), self.components, -1)

    def order(self, reference: np.ndarray, variance: np.ndarray) -> tuple[Any, np.ndarray, str]:
        return (1, 0), -reference[:, 0], f"falling diagonal of {self.name!r}"


@dataclass
class Shares(Real):
    """Probability vectors, by their roots: a squared distance is then twice the loss 1−B."""

    shape: tuple[int, ...] = ()
    """Of one draw."""
    simplex_axis: int = 0
    dtype: Any = np.float64

    def prepare(self, some: np.ndarray) -> None:
        pass

    def features(self, draws: np.ndarray) -> np.ndarray:
        shares = self.raw(draws)
        try:
            with np.errstate(invalid="raise"):
                return np.sqrt(shares, dtype=self.dtype, order="C")
        except FloatingPointError:
            # A last share computed as one minus the others can fall just below zero.
            return np.sqrt(np.where(shares > -1e-9, np.abs(shares), np.nan), dtype=self.dtype)

    @property
    def longest(self) -> float:
        vectors = np.prod(self.shape) / self.shape[self.simplex_axis]
        return 1.001 * np.sqrt(vectors / self.components if self.simplex_axis else vectors)

    def squares(self, features: np.ndarray, weights: np.ndarray) -> Any:
        return 0.0

    def fit(
        self, mean: np.ndarray, squares: Any, present: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        vectors = mean.reshape(self.shape)
        lengths = np.linalg.norm(vectors, axis=self.simplex_axis, keepdims=True)
        risk = max(1 - lengths.mean(), _FLOORS[np.dtype(self.dtype)])
        variance = np.full(mean.shape[1], 2 * risk * lengths.size / mean.size)
        return (vectors / np.maximum(lengths, 1e-300)).reshape(mean.shape), variance

    def order(self, reference: np.ndarray, variance: np.ndarray) -> tuple[Any, np.ndarray, str]:
        if self.simplex_axis == 0:
            return (2, 0), -np.square(reference).sum(1), f"falling share in {self.name!r}"
        position = np.square(reference) @ np.arange(reference.shape[1])
        return (0, 0), position, f"rising mean position of the mass of {self.name!r}"


class Allocation(Shares):
    """Labels from zero, as memberships that are certain."""

    def raw(self, draws: np.ndarray) -> np.ndarray:
        return draws.reshape(len(draws), 1, -1) == np.arange(self.components)[:, None]
