"""Putting a trace's gradients to work, and saying what they gained."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from mcbhatta.adapter.pairs.pairing import Pairing
from mcbhatta.adapter.read.draws import Averaged, Draws
from mcbhatta.adapter.read.gradients import (
    Unusable,
    at_draws,
    position_and_gradient,
    stored_caveats,
    stored_geometry,
)
from mcbhatta.core.control_variates.error_model import (
    FEWEST_DRAWS,
    Controlled,
    Geometry,
    Run,
    contradicts,
)
from mcbhatta.core.control_variates.regression import Controls
from mcbhatta.core.control_variates.stein import Gradients
from mcbhatta.core.mcse.error_models import Correction, ErrorModel
from mcbhatta.core.mcse.reliability import Flag, flag_where

# Terms for each vector or pair take a millisecond or two, which adds up.
_MOST_WITH_OWN_TERMS = 5000
_SETTLED = 0.9


class _Contradicted(Unusable):
    pass


def _gradients(draws: Draws) -> Gradients:
    if draws.weights is not None:
        raise Unusable("the draws are weighted")
    if draws.posterior.array is None or type(draws.posterior.errors) is not ErrorModel:
        raise Unusable("this fit has error bars of its own")
    if math.prod(draws.shape[:2]) < FEWEST_DRAWS:
        raise Unusable(f"they need at least {FEWEST_DRAWS} draws")
    gradients = Gradients(
        *position_and_gradient(draws.provenance.gradients, draws.source, draws.sample_dims)
    )
    if not len(gradients.usable):
        raise Unusable("every parameter has too heavy a tail")
    if contradicts(gradients, draws.shape[0]):
        raise _Contradicted("they disagree with the draws")
    return gradients


def _runs(draws: Draws) -> list[Any]:
    """Relabelled chains that sat in different modes each need a regression of their own."""
    if draws.provenance.permutation is None:
        return [slice(None)]
    orders = at_draws(draws.provenance.permutation, draws.source, draws.sample_dims)
    orders = orders.reshape(*draws.shape[:2], -1)
    usual = np.median(orders, 1)
    kinds, kind = np.unique(usual, axis=0, return_inverse=True)
    runs = [np.flatnonzero(np.repeat(kind == i, draws.shape[1])) for i in range(len(kinds))]
    settled = (orders == usual[:, None]).all(-1).mean() > _SETTLED
    return runs if settled and min(map(len, runs)) >= FEWEST_DRAWS else [slice(None)]


def _noting(draws: Draws, reason: Unusable | None) -> Draws:
    provenance = draws.provenance
    note = stored_caveats(provenance.gradients)
    if reason is not None:
        note = f"The gradients were not used, because {reason}."
    faults = provenance.faults | Flag.GRADIENTS_DISAGREE * isinstance(reason, _Contradicted)
    return replace(draws, provenance=provenance._replace(gradient_note=note, faults=faults))


def controlled(draws: Draws, series: int | None = None) -> Draws:
    """With control variates, if its trace has gradients. By default, a series for each vector."""
    if isinstance(draws, Averaged):
        models = {name: controlled(model, series) for name, model in draws.by_name.items()}
        posterior = draws.posterior.from_parts(*(model.posterior for model in models.values()))
        return replace(draws, posterior=posterior, by_name=models)
    if draws.provenance.gradients is None:
        return draws
    by_vector = (series or math.prod(draws.shape[2:-1])) <= _MOST_WITH_OWN_TERMS
    try:
        gradients = _gradients(draws)
        runs = tuple(Run(rows, Controls(gradients.of(rows), by_vector)) for rows in _runs(draws))
    except Unusable as reason:
        return _noting(draws, reason)
    errors = Controlled(draws.shape[0], runs, stored_geometry(draws.provenance.gradients))
    posterior = replace(draws.posterior, errors=errors)
    return replace(_noting(draws, None), posterior=posterior)


def controlled_pairs(pairing: Pairing) -> Pairing:
    """Two independent traces are one, whose coordinates are those of both."""
    if not any(model.provenance.gradients for it in pairing.traces for model in it.models):
        return pairing
    if not pairing.independent:
        first = controlled(pairing.traces[0], pairing.size)
        if pairing.leader is not pairing.traces[0]:
            return pairing
        traces = (first, *pairing.traces[1:])
        return pairing._replace(traces=traces, leader=first, errors=first.posterior.errors)
    plain = type(pairing.errors) is ErrorModel and pairing.weights is None
    noted, parts = [], []
    for trace, side in zip(pairing.traces, (pairing.left, pairing.right), strict=True):
        noted.append(trace)
        if side and any(model.provenance.gradients for model in trace.models):
            try:
                if not plain:
                    raise Unusable("one side is weighted, an average, or a factor fit")
                parts.append(_gradients(trace).of(side.samples))
                noted[-1] = _noting(trace, None)
            except Unusable as reason:
                noted[-1] = _noting(trace, reason)
    leader = next(
        (new for new, old in zip(noted, pairing.traces, strict=True) if old is pairing.leader),
        pairing.leader,
    )
    pairing = pairing._replace(traces=tuple(noted), leader=leader)
    if not parts:
        return pairing
    both = Gradients(
        np.hstack([it.position for it in parts]), np.hstack([it.gradient for it in parts])
    )
    run = Run(slice(None), Controls(both, pairing.size <= _MOST_WITH_OWN_TERMS))
    geometry = Geometry.worst([stored_geometry(trace.provenance.gradients) for trace in noted])
    return pairing._replace(errors=Controlled(pairing.errors.chains, (run,), geometry))


def refusal_flags(correction: Correction | None) -> Any:
    """For each vector."""
    if correction is None:
        return 0
    return flag_where(correction.refused.any(-1), Flag.GRADIENTS_DISAGREE)


def gradient_attrs(traces: Iterable[Draws], gain: np.ndarray | None) -> dict[str, str]:
    """Empty unless a trace has gradients. `gain` is None if none were used."""
    notes = [it.provenance.gradient_note for trace in traces for it in (trace, *trace.models)]
    if all(note is None for note in notes):
        return {}
    typical = 0 if gain is None else float(f"{np.median(gain):.2g}")
    if typical > 1:
        notes.insert(
            0, f"The gradients were worth {typical:,g} times as many draws, in the median."
        )
    elif gain is not None:
        notes.insert(0, "The gradients did not lower most of the MC errors.")
    return {"gradients": " ".join(dict.fromkeys(filter(None, notes)))}
