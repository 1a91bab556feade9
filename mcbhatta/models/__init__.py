"""PyMC models of count data. Each has labelled dims, and names its probabilities ``p``."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mcbhatta.models._builders import (
        dirichlet,
        factor,
        hierarchical,
        noisy_coin,
        noisy_multinomial,
    )
    from mcbhatta.models._tomography import tomography

__all__ = ["dirichlet", "factor", "hierarchical", "noisy_coin", "noisy_multinomial", "tomography"]


def __getattr__(name: str) -> Any:
    """Return a builder, which is imported on first use.

    The builders import PyMC. A direct fit uses this package's `_inputs`, and does without PyMC.
    """
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module_name = "_tomography" if name == "tomography" else "_builders"
    module = importlib.import_module(f"{__name__}.{module_name}")
    return getattr(module, name)


def __dir__() -> list[str]:
    return list(__all__)
