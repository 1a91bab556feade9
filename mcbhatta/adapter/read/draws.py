"""`Draws`, the one form that the analyses take."""

import bisect
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError
from mcbhatta.adapter.labels.labels import Labels
from mcbhatta.adapter.read.categories import (
    sum_remedy,
)
from mcbhatta.adapter.read.frames.assembly import ONE_VECTOR
from mcbhatta.adapter.read.provenance import (
    Provenance,
)
from mcbhatta.adapter.read.sample_dims import (
    sample_labels,
)
from mcbhatta.core.estimator.posterior import Posterior
from mcbhatta.core.mixture import mixture
from mcbhatta.core.roots import BadDraw

# This many draws on either side of a bad one show whether its fault is the rule.
_NEARBY_DRAWS = 50


@dataclass(frozen=True)
class Draws:
    posterior: Posterior
    """Its values are a view of the input, if that is an array."""
    labels: Labels
    normalize: bool
    provenance: Provenance
    divergences: int
    """Among the draws that were selected."""
    source: xr.DataArray
    sample_dims: tuple[Hashable, ...]
    siblings: Mapping[Hashable, Any]
    """All variables of its group."""
    chosen: Mapping[Hashable, Any]
    """The categories to show, as `coords`, if the user chose some."""

    @property
    def name(self) -> str:
        return str(self.source.name)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.posterior.shape

    @property
    def weights(self) -> np.ndarray | None:
        return self.posterior.weights

    @property
    def could_add_gradients(self) -> bool:
        """It has none, and comes from a sampler that records a log density, as NUTS does."""
        said = self.provenance
        from_nuts = said.log_density is not None and not said.method
        return from_nuts and said.gradients is None and self.weights is None

    @property
    def attrs(self) -> dict[str, Any]:
        attrs = {"var_name": self.name, "chains": self.shape[0], "draws": self.shape[1]}
        attrs["category_dim"] = "" if self.labels.category is None else str(self.labels.category)
        return attrs | self.posterior.errors.attrs

    @property
    def models(self) -> tuple["Draws", ...]:
        """An average has several."""
        return (self,)

    def one_draw(self) -> xr.DataArray:
        """For its dims and labels."""
        return self.source.isel(dict.fromkeys(self.sample_dims, 0), drop=True)

    def drawn(self) -> "Draws":
        return replace(self, posterior=self.posterior.drawn())

    def draw_label(self, position: int) -> str:
        return sample_labels(self.source, self.sample_dims, position)

    def _place(self, bad: BadDraw) -> str:
        """Return the labels of a bad draw and its vector, and of its entry if one is at fault."""
        chain, draw, *entry = bad.index
        dims = self.labels.batch
        if self.labels.category is not None and bad.kind in ("finite", "negative"):
            dims = (*dims, self.labels.category)
        parts = [self.draw_label(chain * self.shape[1] + draw)]
        for dim, position in zip(dims, entry, strict=False):
            parts.append(f"{dim}={self.source[dim].values[position]}")
        return ", ".join(parts)

    def _fault_and_remedy(self, bad: BadDraw) -> tuple[str, str]:
        """Return what is wrong with a draw, as the predicate of a sentence, and what to do."""
        chain, draw, *vector, category = bad.index
        is_coin = self.labels.category is None
        value = 1 - bad.value if is_coin and category == 1 else bad.value
        along = f"along {self.labels.category!r}"
        if bad.kind == "negative":
            remedy = "pass the constrained variable, not its logit or log."
            if is_coin:
                return f"is {value:.6g}", f"A probability lies between 0 and 1: {remedy}"
            return f"is negative ({value:.6g})", f"A probability is never negative: {remedy}"
        if bad.kind == "total":
            return f"sums to {value:g} {along}", "Every draw needs a finite, positive sum."

        window = slice(max(draw - _NEARBY_DRAWS, 0), draw + _NEARBY_DRAWS)
        nearby = np.asarray(self.posterior.values[chain, window, *vector])
        if bad.kind != "finite":
            labels = None if is_coin else self.source[self.labels.category].values
            return f"sums to {value:.6g} {along}, not to one,", sum_remedy(nearby, labels)
        if not is_coin and len(nearby) > 1 and np.isnan(nearby[:, category]).all():
            return "is missing in every draw, as", ONE_VECTOR
        if draw and np.isnan(self.posterior.values[chain, -1]).all():
            return f"is {value}", (
                "If the sampler was interrupted, keep the draws that every chain has, with coords= "
                "(--select); mb.load does that for a saved trace."
            )
        return f"is {value}", "Draws must be finite: fix the model, or drop those draws."

    def explain(self, bad: BadDraw) -> InputError:
        """Return the error for a draw that is no probability vector, with its place and remedy."""
        fault, remedy = self._fault_and_remedy(bad)
        return InputError(f"{self.name!r} {fault} at {self._place(bad)}. {remedy}")


@dataclass(frozen=True)
class Averaged(Draws):
    """A mixture of models. Its labels are those of one of them, and each has its own provenance."""

    by_name: Mapping[str, Draws]

    @classmethod
    def of(cls, models: Mapping[str, Draws], shares: list[float], like: Draws) -> "Averaged":
        times = [model.provenance.sampling_time for model in models.values()]
        provenance = Provenance(sampling_time=sum(filter(None, times)) or None)
        posterior = mixture(shares, *(model.posterior for model in models.values()))
        fields: dict[str, Any] = vars(like) | {"posterior": posterior, "provenance": provenance}
        return cls(**fields, by_name=models)

    @property
    def models(self) -> tuple[Draws, ...]:
        return tuple(self.by_name.values())

    @property
    def attrs(self) -> dict[str, Any]:
        chains = sum(model.shape[0] for model in self.models)
        of_errors = {k: v for part in self.posterior.parts for k, v in part.errors.attrs.items()}
        # The draws of an average chain, so that the two still multiply to the total.
        return super().attrs | of_errors | {"chains": chains, "draws": -(-self.shape[1] // chains)}

    def explain(self, bad: BadDraw) -> InputError:
        part, draw, *entry = bad.index
        starts = [stratum.cut.start for stratum in self.posterior.strata]
        place = starts[part] + draw
        which = bisect.bisect(starts, place) - 1
        name, model = list(self.by_name.items())[which]
        index = (*divmod(place - starts[which], model.shape[1]), *entry)
        fault = model.explain(BadDraw(bad.kind, bad.value, index))
        return InputError(f"In the model {name!r}: {fault}")
