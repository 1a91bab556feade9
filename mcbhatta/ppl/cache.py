"""The one cache of what was compiled from models, and how long each entry lives.

Compiling takes seconds, which is often far longer than sampling. The cache belongs to the process,
is never written to disk, and gives an entry one of two lifetimes:

- An entry from `for_model` lives as long as the user's model object, or until its key changes.
- An entry from `for_key` belongs to no model object, since the models that we build or copy are
  soon dropped. It lives until `MOST_RECENT` others have been used after it.
"""

import threading
import uuid
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import pymc as pm

from mcbhatta.ppl import pymc_internals
from mcbhatta.ppl.pytensor_internals import describe_graph, quiet_about_blas

Value = TypeVar("Value")

# More would spare a long-running process compiling, and would hold more memory for good.
MOST_RECENT = 16


class _Entry(NamedTuple):
    """A value that is kept with a model, and the key for which it was built."""

    key: Any
    value: Any


class ModelCache:
    """What was built from models. `MODEL_CACHE` is the only instance that the package uses."""

    def __init__(self) -> None:
        self.by_model: weakref.WeakKeyDictionary[pm.Model, dict[str, _Entry]]
        self.by_model = weakref.WeakKeyDictionary()
        """The entries of each living model, by their purpose."""
        self.recent: dict[Hashable, Any] = {}
        """The values that belong to no model, with the last one used at the end."""
        self._compiling = threading.Lock()

    def for_model(
        self, model: pm.Model, purpose: str, key: Any, build: Callable[[], Value]
    ) -> Value:
        """Return the model's value for this purpose, which is built anew if `key` has changed."""
        entries = self.by_model.setdefault(model, {})
        entry = entries.get(purpose)
        if entry is None or entry.key != key:
            entry = _Entry(key=key, value=build())
            entries[purpose] = entry
        return entry.value

    def for_key(self, key: Hashable, build: Callable[[], Value]) -> Value:
        """Return the value for this key, which is built unless it is among the most recent.

        Threads wait for each other here, so that they do not all compile the same model.
        """
        with self._compiling:
            value = self.recent.pop(key, None)
            if value is None:
                with quiet_about_blas():
                    value = build()
            self.recent[key] = value
            if len(self.recent) > MOST_RECENT:
                oldest_key = next(iter(self.recent))
                del self.recent[oldest_key]
        return value


MODEL_CACHE = ModelCache()


def identity_of(model: pm.Model) -> str:
    """Return a text that stands for this very model object, in any process, and for no other."""
    return MODEL_CACHE.for_model(model, "identity", key=None, build=lambda: uuid.uuid4().hex)


def dim_sizes(model: pm.Model) -> dict[str, int]:
    """Return the length of each of the model's dims that has labels."""
    return {dim: len(labels) for dim, labels in model.coords.items() if labels is not None}


def fingerprint(model: pm.Model) -> Hashable:
    """Return a key that is equal for models that differ only in labels and swappable data.

    Data are swappable if a shared variable holds them, as it does those of a ``pm.Data``.
    """
    graph = describe_graph(model.named_vars.values())
    return graph, repr(pymc_internals.dims_by_name(model)), repr(dim_sizes(model))
