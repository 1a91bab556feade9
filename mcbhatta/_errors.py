"""The package's exception and warnings, and the functions that word and issue them."""

import difflib
import importlib
import sys
import warnings
from collections.abc import Iterable
from types import FrameType, ModuleType

# A warning points at the first caller outside these packages. xarray and ArviZ are among them
# because they call into ours: through `pipe`, and through their writers.
_LIBRARY_PREFIXES = ("mcbhatta.", "xarray.", "arviz.")

# A message lists this many items by default. More would bury the remedy that follows them.
_MOST_LISTED = 12


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class ReliabilityWarning(UserWarning):
    """A result was returned, but its error bar or bound should not be trusted as it stands."""


class ModelWarning(UserWarning):
    """The prior outweighs the data, or the model does not fit them. The MC errors still hold."""


# Tracebacks and pickles then use the public names, such as mcbhatta.InputError.
InputError.__module__ = "mcbhatta"
ReliabilityWarning.__module__ = "mcbhatta"
ModelWarning.__module__ = "mcbhatta"


def warn_user(message: str, category: type[Warning]) -> None:
    """Warn at the line of the user's code that called into the package."""
    frame: FrameType | None = sys._getframe()
    stacklevel = 1
    while frame is not None and _is_library_code(frame):
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, category, stacklevel=stacklevel)


def _is_library_code(frame: FrameType) -> bool:
    module_name = frame.f_globals.get("__name__", "")
    return module_name.startswith(_LIBRARY_PREFIXES)


def warn_unreliable(message: str) -> None:
    """Issue a `ReliabilityWarning` at the user's line."""
    warn_user(message, ReliabilityWarning)


def listing(items: Iterable[object], most: int = _MOST_LISTED) -> str:
    """Return the items quoted for a message, as in ``'a', 'b' and 3 more``."""
    quoted = [repr(str(item)) for item in items]
    if not quoted:
        return "none"
    text = ", ".join(quoted[:most])
    if len(quoted) > most:
        text += f" and {len(quoted) - most} more"
    return text


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a space and a sentence that offers the nearest known name, or "" if none is near."""
    nearest = difflib.get_close_matches(name, list(known), n=1)
    if not nearest:
        return ""
    return f" Did you mean {nearest[0]!r}?"


def require(module: str, extra: str, purpose: str, package: str | None = None) -> ModuleType:
    """Return an optional dependency, or raise an error that says how to install it.

    `extra` is the extra of mcbhatta that brings it, and `purpose` is what needs it. `package` is
    its name for pip, if that is not the module's.
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module}, which is not installed. Run `pip install "
            f"{package or module}`, or install mcbhatta with its [{extra}] extra."
        ) from error
