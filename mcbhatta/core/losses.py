"""The two Bhattacharyya losses, 1 − B^power, and every formula in which they differ."""

from abc import ABC, abstractmethod

import numpy as np

from mcbhatta._checks import choice

LINEAR = "1-B"
SQUARED = "1-B^2"
LOSSES = (SQUARED, LINEAR)


class Loss(ABC):
    """Roots are ``(vector, category, draw)``, and a direction ``(vector, category)``."""

    name: str
    power: int
    by_eigenvector: bool
    """The optimum is the top eigenvector of E[s sᵀ], not the direction of E[s]."""

    @property
    def scale(self) -> float:
        """Its size against 1 − B², where both are small."""
        return self.power / 2

    @abstractmethod
    def pull(self, roots: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """B^(power − 1) for each draw. The loss is `scale`·‖s − pull·a‖², which cannot cancel."""

    @abstractmethod
    def of_distance(self, distance: np.ndarray, overlap: np.ndarray) -> np.ndarray:
        """From 1 − B² and B."""

    @abstractmethod
    def spread_weights(self, direction: np.ndarray) -> np.ndarray | float:
        """What each category's conditional variance adds to the loss, over `scale`."""

    def of_draws(self, roots: np.ndarray, direction: np.ndarray) -> np.ndarray:
        nearest = direction[..., None] * self.pull(roots, direction)[..., None, :]
        return self.scale * np.square(roots - nearest).sum(-2)

    def of_spread(self, direction: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """What a draw's own conditional posterior adds. For 1−B, `spread` may be its total."""
        weights = np.broadcast_to(self.spread_weights(direction), spread.shape[:2])
        return self.scale * (np.ascontiguousarray(weights)[:, None] @ spread)[:, 0]

    def angle(self, loss: np.ndarray) -> np.ndarray:
        """arccos B."""
        return np.arcsin(np.sqrt(self.scale * loss)) / self.scale


class _Linear(Loss):
    name, power, by_eigenvector = LINEAR, 1, False

    def pull(self, roots: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return np.ones((*roots.shape[:-2], roots.shape[-1]))

    def of_distance(self, distance: np.ndarray, overlap: np.ndarray) -> np.ndarray:
        return distance / (1 + overlap)

    def spread_weights(self, direction: np.ndarray) -> float:
        return 1.0


class _Squared(Loss):
    name, power, by_eigenvector = SQUARED, 2, True

    def pull(self, roots: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return (direction[..., None, :] @ roots)[..., 0, :]

    def of_distance(self, distance: np.ndarray, overlap: np.ndarray) -> np.ndarray:
        return distance

    def spread_weights(self, direction: np.ndarray) -> np.ndarray:
        return 1 - direction**2


_BY_NAME: dict[str, Loss] = {loss.name: loss for loss in (_Squared(), _Linear())}


def check_loss(name: str) -> str:
    return choice(name, "loss", LOSSES)


def find_loss(name: str) -> Loss:
    return _BY_NAME[check_loss(name)]
