"""The one name by which pickles refer to the package, and the names that older pickles use.

Pickled results and traces are stored data. So a kind keeps its name here when its class moves, and
its class goes on taking the state that it was pickled with.
"""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)

# Where each kind is now.
_KINDS = {
    "Fit": "_fitted",
    "Aggregation": "core.aggregation",
    "Blend": "core.conditional.sources",
    "KnownPrior": "core.conditional.sources",
    "Seeds": "core.conditional.sources",
    "SharedMean": "core.conditional.sources",
    "ComputedArray": "adapter.direct.xarray_internals",
    "Selection": "adapter.direct.selection",
    "_Stored": "adapter.direct.compact",
    "_Savable": "adapter.labels.labels",
    "_Table": "analysis.summary",
    "CompactDataset": "adapter.direct.old_pickles",
    "CompactTree": "adapter.direct.old_pickles",
    "Pooled": "adapter.direct.old_pickles",
    "_OnDemand": "adapter.direct.old_pickles",
    "_own_writer": "adapter.direct.old_pickles",
}
# The modules that older pickles name, and that no longer exist.
_GONE = ("core.pooled", "adapter.compact", "adapter.computed")


def _find(kind: str) -> Any:
    return getattr(importlib.import_module(f"mcbhatta.{_KINDS[kind]}"), kind)


def restore(kind: str, *arguments: Any) -> Any:
    """A new object, which pickle then gives its state."""
    if kind not in _KINDS:
        raise ImportError(f"This pickle holds a {kind} of a later version of mcbhatta. Upgrade it.")
    found = _find(kind)
    return found.__new__(found, *arguments)


def pickled_by_kind(kind: Class) -> Class:
    """For every class that can be inside a result or a trace."""

    def reduce(self: Any, protocol: int) -> Any:
        usual: Any = object.__reduce_ex__(self, 2)
        _, (actual, *arguments), *rest = usual
        if actual is not kind:
            return usual
        return restore, (kind.__name__, *arguments), *rest

    kind.__reduce_ex__ = reduce  # type: ignore[assignment]
    return kind


def old_names(module: str) -> Callable[[str], Any]:
    """The ``__getattr__`` of a module in which older pickles look for what has moved."""

    def find(name: str) -> Any:
        if name not in _KINDS:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return _find(name)

    return find


for _name in (f"mcbhatta.{name}" for name in _GONE):
    sys.modules[_name] = ModuleType(_name)
    vars(sys.modules[_name])["__getattr__"] = old_names(_name)
