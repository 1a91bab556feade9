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
from mcbhatta.core.base.roots import BadDraw
from mcbhatta.core.derived.mixture import mixture
from mcbhatta.core.estimator.posterior import Posterior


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

    def explain(self, bad: BadDraw) -> InputError:
        chain, draw, *entry = bad.index
        coin = self.labels.category is None
        dims = self.labels.batch
        if not coin and bad.kind in ("finite", "negative"):
            dims = (*dims, self.labels.category)
        place = self.draw_label(chain * self.shape[1] + draw) + "".join(
            f", {dim}={self.source[dim].values[i]}" for dim, i in zip(dims, entry, strict=False)
        )
        value = 1 - bad.value if coin and entry[-1] == 1 else bad.value
        along = f"along {self.labels.category!r}"
        nearby = np.asarray(
            self.posterior.values[chain, max(draw - 50, 0) : draw + 50, *entry[:-1]]
        )
        if (
            bad.kind == "finite"
            and not coin
            and len(nearby) > 1
            and np.isnan(nearby[:, entry[-1]]).all()
        ):
            fault, remedy = "is missing in every draw, as", ONE_VECTOR
        elif bad.kind == "finite" and draw and np.isnan(self.posterior.values[chain, -1]).all():
            fault = f"is {value}"
            remedy = (
                "If the sampler was interrupted, keep the draws that every chain has, with coords= "
                "(--select); mb.load does that for a saved trace."
            )
        elif bad.kind == "finite":
            fault, remedy = (
                f"is {value}",
                "Draws must be finite: fix the model, or drop those draws.",
            )
        elif bad.kind == "negative":
            span = "lies between 0 and 1" if coin else "is never negative"
            fault = f"is {value:.6g}" if coin else f"is negative ({value:.6g})"
            remedy = f"A probability {span}: pass the constrained variable, not its logit or log."
        elif bad.kind == "total":
            fault, remedy = f"sums to {value:g} {along}", "Every draw needs a finite, positive sum."
        else:
            fault, remedy = f"sums to {value:.6g} {along}, not to one,", sum_remedy(nearby)
        return InputError(f"{self.name!r} {fault} at {place}. {remedy}")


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
