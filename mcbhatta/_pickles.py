"""The names by which pickles, new and old, refer to the package.

Pickled results and traces are stored data, but pickle records a class by its module, and modules
move. So a new pickle names only `restore`, and the *kind* of each object, which is the name of its
class. A class may move if `_MODULE_OF_KIND` follows it. It must keep its name, and go on taking the
state that it was pickled with.

Pickles from before `restore` name the modules of their day. Pickle imports such a module and asks
it for the class, and offers no hook to a library in between. So three pieces exist only for them:

- `old_names` lets a module that still exists answer for a class that has left it.
- `_register_removed_modules` puts a stand-in where a module no longer exists.
- `adapter/direct/old_pickles.py` has stand-ins for the classes that no longer exist. They build
  direct traces, so they cannot be in this module, which lies below all the others.

The pickles in ``tests/released/pickled`` need each of these.
"""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)

# Where each kind is now. A module is imported only once a pickle asks for one of its kinds.
_MODULE_OF_KIND = {
    "Fit": "_fitted",
    "Aggregation": "core.aggregation",
    "Blend": "core.conditional.sources",
    "KnownPrior": "core.conditional.sources",
    "Seeds": "core.conditional.sources",
    "SharedMean": "core.conditional.sources",
    "ComputedArray": "adapter.direct.xarray_internals",
    "Selection": "adapter.direct.selection",
    "_Stored": "adapter.direct.computed",
    "_Savable": "adapter.labels.labels",
    "_Table": "analysis.tables",
    "NumpyFunction": "ppl.prediction.graphs",
    "Predictor": "ppl.prediction.over_draws",
    # Only old pickles hold these.
    "CompactDataset": "adapter.direct.old_pickles",
    "CompactTree": "adapter.direct.old_pickles",
    "Pooled": "adapter.direct.old_pickles",
    "_OnDemand": "adapter.direct.old_pickles",
    "_own_writer": "adapter.direct.old_pickles",
}

# The modules that old pickles name, and that no longer exist.
_REMOVED_MODULES = (
    "core.pooled",  # for Pooled
    "adapter.compact",  # for CompactDataset, CompactTree, _OnDemand and _Stored
    "adapter.computed",  # for ComputedArray and Selection
)


def _definition_of(kind: str) -> Any:
    """Return the class, or the function, that has this name today."""
    module = importlib.import_module(f"mcbhatta.{_MODULE_OF_KIND[kind]}")
    return getattr(module, kind)


def restore(kind: str, *arguments: Any) -> Any:
    """Return a new object of this kind, which pickle then gives its state.

    Every new pickle names this function, so it can be neither moved nor renamed.
    """
    if kind not in _MODULE_OF_KIND:
        raise ImportError(f"This pickle holds a {kind} of a later version of mcbhatta. Upgrade it.")
    cls = _definition_of(kind)
    return cls.__new__(cls, *arguments)


def pickled_by_kind(cls: Class) -> Class:
    """Return the class, changed so that its pickles name `restore` and not its module.

    Every class that can be inside a result or a trace needs this, and a line in `_MODULE_OF_KIND`.
    """

    def reduce(self: Any, protocol: int) -> Any:
        # From protocol 2 on, the recipe starts with a call of ``__new__(class, *arguments)``.
        usual_recipe: Any = object.__reduce_ex__(self, 2)
        _, (actual_class, *arguments), *state = usual_recipe
        if actual_class is not cls:
            # A subclass inherits this method, but is not of this kind.
            return usual_recipe
        return restore, (cls.__name__, *arguments), *state

    cls.__reduce_ex__ = reduce  # type: ignore[assignment]
    return cls


def old_names(module: str) -> Callable[[str], Any]:
    """Return the ``__getattr__`` of a module in which old pickles look for what has moved.

    They look in `adapter.labels` for ``_Savable``, in `analysis.summary` for ``_Table``, in
    `core.conditional` for the models of α and their ``Seeds``, and in `io.save` for
    ``_own_writer``.
    """

    def moved_definition(name: str) -> Any:
        if name not in _MODULE_OF_KIND:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return _definition_of(name)

    return moved_definition


def _register_removed_modules() -> None:
    """Let each removed module be imported, as an empty one that answers for its old classes."""
    for removed in _REMOVED_MODULES:
        name = f"mcbhatta.{removed}"
        stand_in = ModuleType(name)
        vars(stand_in)["__getattr__"] = old_names(name)
        sys.modules[name] = stand_in


# Pickle imports the package before any module in it, so this has run by the time it is needed.
_register_removed_modules()
