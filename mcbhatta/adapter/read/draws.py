"""`Draws`, the one form that the analyses take, and its errors for draws that are no vectors.

`as_point` puts a point estimate of the user's into the order of such draws.
"""

import bisect
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._checks import probability_array, refuse_where
from mcbhatta._errors import InputError
from mcbhatta._fitted import Fit
from mcbhatta._public import as_dataset
from mcbhatta.adapter.labels.alignment import by_label, from_pandas
from mcbhatta.adapter.labels.labels import Labels
from mcbhatta.adapter.read.categories import REGRESSION_REMEDY, sum_remedy
from mcbhatta.adapter.read.frames.assembly import RAGGED_REMEDY
from mcbhatta.adapter.read.provenance import Provenance
from mcbhatta.adapter.read.sample_dims import sample_labels
from mcbhatta.adapter.read.trace import groups_of
from mcbhatta.core.estimator.posterior import Posterior
from mcbhatta.core.mixture import mixture
from mcbhatta.core.roots import SUM_TOLERANCE, BadDraw, as_coins

# This many draws on either side of a bad one show whether its fault is the rule.
_NEARBY_DRAWS = 50


@dataclass(frozen=True)
class Draws:
    """The draws of one variable, with their labels and what the trace says about them."""

    posterior: Posterior
    """Its values are ``(chain, draw, *batch, category)``, and a view of an input array."""
    labels: Labels
    """The dims and coords that results get."""
    normalize: bool
    """Whether each draw is still to be divided by its sum."""
    provenance: Provenance
    divergences: int
    """The number of divergences among the draws that were selected."""
    source: xr.DataArray
    """The selected draws as a labelled array, with the sample dims first."""
    sample_dims: tuple[Hashable, ...]
    """The dims of `source` that run over draws."""
    siblings: Mapping[Hashable, Any]
    """All variables of the same group."""
    chosen: Mapping[Hashable, Any]
    """The categories to show, in the form of `coords`. It is empty unless the user chose some."""

    @property
    def name(self) -> str:
        """The name of the variable."""
        return str(self.source.name)

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of ``(chain, draw, *batch, category)``."""
        return self.posterior.shape

    @property
    def weights(self) -> np.ndarray | None:
        """The importance weights as ``(sample,)``, or None if the draws count equally."""
        return self.posterior.weights

    @property
    def could_add_gradients(self) -> bool:
        """Whether these are plain draws of a sampler like NUTS, and have no gradients yet."""
        provenance = self.provenance
        is_from_nuts = provenance.log_density is not None and not provenance.method
        return is_from_nuts and provenance.gradients is None and self.weights is None

    @property
    def attrs(self) -> dict[str, Any]:
        """The attrs that describe these draws in a result."""
        category = self.labels.category
        attrs = {
            "var_name": self.name,
            "chains": self.shape[0],
            "draws": self.shape[1],
            "category_dim": "" if category is None else str(category),
        }
        return attrs | self.posterior.errors.attrs

    @property
    def models(self) -> tuple["Draws", ...]:
        """The draws of each model. Only an average has more than one."""
        return (self,)

    def one_draw(self) -> xr.DataArray:
        """Return the first draw, which shows the dims and labels of all."""
        return self.source.isel(dict.fromkeys(self.sample_dims, 0), drop=True)

    def drawn(self) -> "Draws":
        """Return these draws with a posterior that gives single draws of p, and not moments."""
        return replace(self, posterior=self.posterior.drawn())

    def doubting(self, doubts: tuple[str, ...]) -> "Draws":
        """Return these draws with further doubts about how they were read."""
        return replace(self, provenance=self.provenance.doubting(doubts))

    def draw_label(self, position: int) -> str:
        """Return the labels of the sample at this position, such as "chain 0, draw 12"."""
        return sample_labels(self.source, self.sample_dims, position)

    def explain(self, bad: BadDraw) -> InputError:
        """Return the error for a draw that is no probability vector, with its place and remedy."""
        fault, remedy = self._fault_and_remedy(bad)
        return InputError(f"{self.name!r} {fault} at {self._place(bad)}. {remedy}")

    def _place(self, bad: BadDraw) -> str:
        """Return the labels of a bad draw and its vector, and of its entry if one is at fault."""
        chain, draw, *entry = bad.index
        dims = self.labels.batch
        if bad.kind in ("finite", "negative"):
            dims = self.labels.categories_last
        parts = [self.draw_label(chain * self.shape[1] + draw)]
        for dim, position in zip(dims, entry, strict=False):
            parts.append(f"{dim}={self.source[dim].values[position]}")
        return ", ".join(parts)

    def _fault_and_remedy(self, bad: BadDraw) -> tuple[str, str]:
        """Return what is wrong with a draw, as the predicate of a sentence, and what to do."""
        chain, draw, *vector, category = bad.index
        is_coin = self.labels.category is None
        along = f"along {self.labels.category!r}"
        value = bad.value
        if is_coin and category == 1:
            # The fault was found in 1 − p, and the user knows only p.
            value = 1 - value

        if bad.kind == "negative":
            remedy = f"pass the constrained variable, not its logit or log. {REGRESSION_REMEDY}"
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

        # What is left is an entry that is missing or infinite.
        if not is_coin and len(nearby) > 1 and np.isnan(nearby[:, category]).all():
            return "is missing in every draw, as", RAGGED_REMEDY
        if draw > 0 and self._is_cut_short(chain):
            return f"is {value}", (
                "If the sampler was interrupted, keep the draws that every chain has, with coords= "
                "(--select); mb.load does that for a saved trace."
            )
        return f"is {value}", "Draws must be finite: fix the model, or drop those draws."

    def _is_cut_short(self, chain: int) -> bool:
        """Return whether the last draw of a chain is missing altogether."""
        return bool(np.isnan(self.posterior.values[chain, -1]).all())


@dataclass(frozen=True)
class Averaged(Draws):
    """A mixture of models. Its labels are those of one of them, and each has its own provenance."""

    by_name: Mapping[str, Draws]
    """The draws of each model, in the order of the mixture's strata."""

    @classmethod
    def of(cls, models: Mapping[str, Draws], shares: list[float], leader: Draws) -> "Averaged":
        """Return the mixture with these shares of the models, and the labels of `leader`."""
        times = [model.provenance.sampling_time for model in models.values()]
        known_times = [seconds for seconds in times if seconds]
        total_time = sum(known_times) if known_times else None
        posteriors = [model.posterior for model in models.values()]
        return cls(
            posterior=mixture(shares, *posteriors),
            labels=leader.labels,
            normalize=leader.normalize,
            provenance=Provenance(sampling_time=total_time),
            divergences=leader.divergences,
            source=leader.source,
            sample_dims=leader.sample_dims,
            siblings=leader.siblings,
            chosen=leader.chosen,
            by_name=models,
        )

    @property
    def models(self) -> tuple[Draws, ...]:
        """The draws of each model."""
        return tuple(self.by_name.values())

    @property
    def attrs(self) -> dict[str, Any]:
        """The attrs that describe the draws of all models together in a result."""
        attrs = super().attrs
        for part in self.posterior.parts:
            attrs.update(part.errors.attrs)
        chains = sum(model.shape[0] for model in self.models)
        attrs["chains"] = chains
        # These are the draws of an average chain, so that the two still multiply to the total.
        attrs["draws"] = math.ceil(self.shape[1] / chains)
        return attrs

    def explain(self, bad: BadDraw) -> InputError:
        """Return the error for a bad draw, as the model that it belongs to words it."""
        # The mixture lays the models' samples end to end, and counts from the start of one part.
        part, offset, *entry = bad.index
        starts = [stratum.cut.start for stratum in self.posterior.strata]
        sample = starts[part] + offset
        model_number = bisect.bisect(starts, sample) - 1
        name, model = list(self.by_name.items())[model_number]
        chain, draw = divmod(sample - starts[model_number], model.shape[1])
        error = model.explain(BadDraw(bad.kind, bad.value, (chain, draw, *entry)))
        return InputError(f"In the model {name!r}: {error}")


# A point of the user's


def as_point(values: Any, name: str, draws: Draws) -> np.ndarray:
    """Return the user's point for each vector of the draws, as ``(vector, category)``.

    `name` is what messages call the point. A coin gets both of its sides.
    """
    labels = draws.labels
    subject = f"the point {name!r}"
    template = draws.one_draw()
    values = estimate_in(values, name)
    try:
        values = _in_order_of_draws(values, name, template, labels)
        shares = probability_array(np.asarray(values), subject)
        point = xr.Variable(labels.dims, np.broadcast_to(shares, template.shape))
    except InputError:
        # This is a ValueError too, and its own message says more.
        raise
    except (KeyError, ValueError):
        raise InputError(
            f"The point {name!r} does not match {draws.name!r}. Give it the dims and labels of the "
            f"estimate: {dict(template.sizes)}."
        ) from None

    if labels.category is None:
        return as_coins(point.values.reshape(-1, 1))
    shares = point.transpose(..., labels.category).values
    check_sums(shares, subject)
    return shares.reshape(-1, shares.shape[-1])


def _in_order_of_draws(values: Any, name: str, template: xr.DataArray, labels: Labels) -> Any:
    """Return a point with its dims and entries in the order of `template`, which is one draw.

    A point without labels comes back as it is. Dims that cannot be matched raise a ValueError.
    """
    subject = f"The point {name!r}"
    sizes = dict(template.sizes)
    if isinstance(values, xr.DataArray):
        has_unknown_dims = not set(values.dims) <= set(labels.dims)
        lacks_categories = labels.category is not None and labels.category not in values.dims
        if has_unknown_dims or lacks_categories:
            raise ValueError
        ordered = by_label(values, template.indexes, subject, extra=True)
        return ordered.variable.set_dims(sizes).transpose(*labels.dims)
    if labels.category is not None and isinstance(values, dict | pd.Series):
        vector = from_pandas(values, (labels.category,), template.indexes, subject)
        return xr.Variable([labels.category], vector).set_dims(sizes)
    return from_pandas(values, labels.dims, template.indexes, subject)


def estimate_in(values: Any, name: str) -> Any:
    """Return the estimate that a result or a fit holds, and a plain point as it is."""
    if isinstance(values, Fit):
        values = values.result
    values = as_dataset(values)
    if isinstance(values, xr.Dataset) and "estimate" in values:
        return values["estimate"]
    if isinstance(values, xr.Dataset | xr.DataTree) or groups_of(values) is not None:
        raise InputError(
            f"The point {name!r} holds no estimate. Pass a result of mb.estimate, or the shares."
        )
    return values


def check_sums(shares: np.ndarray, subject: str) -> None:
    """Raise an error unless each vector of ``(..., category)`` sums to one."""
    totals = shares.sum(axis=-1)
    is_off = np.abs(totals - 1) > SUM_TOLERANCE
    refuse_where(is_off, totals, f"The sum of {subject}", "it must be one. Normalise it")
