"""The package's exception and warnings, and helpers that word them."""

import importlib
import sys
import warnings
from collections.abc import Iterable
from types import FrameType, ModuleType


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class ReliabilityWarning(UserWarning):
    """A result was returned, but its error bar or bound should not be trusted as it stands."""


class ModelWarning(UserWarning):
    """The prior outweighs the data, or the model does not fit them. The MC errors still hold."""


InputError.__module__ = ReliabilityWarning.__module__ = ModelWarning.__module__ = "mcbhatta"


# xarray and ArviZ call into the package too: through `pipe`, and through their writers.
_NOT_THE_USERS = ("mcbhatta.", "xarray.", "arviz.")


def warn_user(message: str, category: type[Warning]) -> None:
    """Warn at the line of the user's code that called into the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(_NOT_THE_USERS):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def warn_unreliable(message: str) -> None:
    warn_user(message, ReliabilityWarning)


def listing(items: Iterable[object], most: int = 12) -> str:
    """Quote items for a message, cutting a long list short."""
    names = [repr(str(item)) for item in items]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more if names else "none"


def require(module: str, extra: str, purpose: str, package: str | None = None) -> ModuleType:
    """Import an optional dependency, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module}, which is not installed. Run `pip install "
            f"{package or module}`, or install mcbhatta with its [{extra}] extra."
        ) from error
