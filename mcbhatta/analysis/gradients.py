"""Putting a trace's gradients to work, and saying what they gained.

An analysis that can shift its means passes its draws through `with_control_variates`, or its
pairing through `pairing_with_control_variates`. What comes back has the error model `Controlled` if
the gradients can be used. If they cannot, its provenance notes why, for `gradient_attrs` to report.

The regression on terms is made once for each `Run`, which is a set of samples that share one. Most
traces are a single `Run`. Elsewhere, as in `Pairing`, a *run* is one call of a sampler.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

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
from mcbhatta.core.control_variates.regression import ControlVariates, Gradients
from mcbhatta.core.mcse.error_models import Correction, ErrorModel
from mcbhatta.core.mcse.flags import Flag, flag_where

# Besides the terms that all share, each vector or pair can get its own, in the coordinates that are
# most correlated with it. That takes time for each, so it is skipped if there are more than this.
MOST_WITH_OWN_TERMS = 5000

# Relabelled chains each sit in one mode if over this share of the draws have their chain's usual
# order. Chains that switch more often cannot be parted by mode.
SETTLED_SHARE = 0.9

ALL_SAMPLES = slice(None)


class _Contradicted(Unusable):
    """The gradients disagree with the draws. No other reason to leave them out is flagged."""


def _usable_gradients(draws: Draws) -> Gradients:
    """Return the gradients at the draws, or raise `Unusable` with the reason."""
    chains, draws_per_chain = draws.shape[:2]
    if draws.weights is not None:
        raise Unusable("the draws are weighted")
    # The exact type is meant: every subclass has its own rule for the bars.
    if draws.posterior.array is None or type(draws.posterior.errors) is not ErrorModel:
        raise Unusable("this fit has error bars of its own")
    if chains * draws_per_chain < FEWEST_DRAWS:
        raise Unusable(f"they need at least {FEWEST_DRAWS} draws")
    position, gradient = position_and_gradient(
        draws.provenance.gradients, draws.source, draws.sample_dims
    )
    gradients = Gradients(position, gradient)
    if not len(gradients.usable):
        raise Unusable("every parameter has too heavy a tail")
    if contradicts(gradients, chains):
        raise _Contradicted("they disagree with the draws")
    return gradients


def _samples_by_mode(draws: Draws) -> list[np.ndarray | slice]:
    """Return the samples of each run that needs a regression of its own.

    The gradients are those of the draws before `relabel`. So in chains that sat in different modes,
    one series is a different function of the position.
    """
    if draws.provenance.permutation is None:
        return [ALL_SAMPLES]
    chains, draws_per_chain = draws.shape[:2]
    orders = at_draws(draws.provenance.permutation, draws.source, draws.sample_dims)
    orders = orders.reshape(chains, draws_per_chain, -1)
    usual_orders = np.median(orders, 1)
    modes, mode_of_chain = np.unique(usual_orders, axis=0, return_inverse=True)
    mode_of_sample = np.repeat(mode_of_chain, draws_per_chain)
    runs = [np.flatnonzero(mode_of_sample == mode) for mode in range(len(modes))]

    has_usual_order = (orders == usual_orders[:, None]).all(-1)
    if has_usual_order.mean() > SETTLED_SHARE and min(map(len, runs)) >= FEWEST_DRAWS:
        return list(runs)
    return [ALL_SAMPLES]


def _noted_as_used(draws: Draws) -> Draws:
    """Return the draws, with a note of whatever could not be checked about their gradients."""
    note = stored_caveats(draws.provenance.gradients)
    return replace(draws, provenance=draws.provenance._replace(gradient_note=note))


def _noted_as_unused(draws: Draws, reason: Unusable) -> Draws:
    """Return the draws, with a note of why their gradients were left out."""
    faults = draws.provenance.faults
    if isinstance(reason, _Contradicted):
        faults |= Flag.GRADIENTS_DISAGREE.value
    note = f"The gradients were not used, because {reason}."
    return replace(draws, provenance=draws.provenance._replace(gradient_note=note, faults=faults))


def _run_of(samples: np.ndarray | slice, gradients: Gradients, vector_count: int) -> Run:
    """Return the control variates of some samples, for correcting this many vectors or pairs."""
    allow_own_terms = vector_count <= MOST_WITH_OWN_TERMS
    controls = ControlVariates(gradients.of_samples(samples), allow_own_terms=allow_own_terms)
    return Run(draws=samples, controls=controls)


def with_control_variates(draws: Draws, vector_count: int | None = None) -> Draws:
    """Return the draws with an error model that corrects, if their trace has usable gradients.

    `vector_count` is how many vectors or pairs will be corrected; by default, those of `draws`.
    """
    if isinstance(draws, Averaged):
        models = {
            name: with_control_variates(model, vector_count)
            for name, model in draws.by_name.items()
        }
        posterior = draws.posterior.from_parts(*(model.posterior for model in models.values()))
        return replace(draws, posterior=posterior, by_name=models)
    if draws.provenance.gradients is None:
        return draws

    if vector_count is None:
        vector_count = math.prod(draws.shape[2:-1])
    try:
        gradients = _usable_gradients(draws)
        runs = tuple(
            _run_of(samples, gradients, vector_count) for samples in _samples_by_mode(draws)
        )
    except Unusable as reason:
        return _noted_as_unused(draws, reason)
    geometry = stored_geometry(draws.provenance.gradients)
    errors = Controlled(chains=draws.shape[0], runs=runs, geometry=geometry)
    return replace(_noted_as_used(draws), posterior=replace(draws.posterior, errors=errors))


def _has_gradients(trace: Draws) -> bool:
    """Return whether a trace has gradients, or some model of an average does."""
    return any(model.provenance.gradients for model in trace.models)


def _with_traces(pairing: Pairing, traces: list[Draws]) -> Pairing:
    """Return the pairing with new versions of its traces, and with its `leader` kept in step."""
    for old, new in zip(pairing.traces, traces, strict=True):
        if old is pairing.leader:
            return pairing._replace(traces=tuple(traces), leader=new)
    return pairing._replace(traces=tuple(traces))


def _controlled_within_run(pairing: Pairing) -> Pairing:
    """Return a pairing whose draws are all of one run, with the control variates of that run."""
    first, *others = pairing.traces
    if pairing.leader is not first:
        # The series follow the second side's chains only if its error model needs them. Such a
        # model takes no control variates.
        return pairing
    first = with_control_variates(first, pairing.size)
    return pairing._replace(traces=(first, *others), leader=first, errors=first.posterior.errors)


def _controlled_across_runs(pairing: Pairing) -> Pairing:
    """Return a pairing of two independent runs, with the control variates of both.

    Together they are draws of one posterior, whose coordinates are those of both.
    """
    has_plain_errors = type(pairing.errors) is ErrorModel and pairing.weights is None
    traces = []
    gradients_by_side = []
    for trace, side in zip(pairing.traces, (pairing.left, pairing.right), strict=True):
        if side is None or not _has_gradients(trace):
            traces.append(trace)
            continue
        try:
            if not has_plain_errors:
                raise Unusable("one side is weighted, an average, or a factor fit")
            gradients_by_side.append(_usable_gradients(trace).of_samples(side.samples))
        except Unusable as reason:
            traces.append(_noted_as_unused(trace, reason))
        else:
            traces.append(_noted_as_used(trace))
    pairing = _with_traces(pairing, traces)
    if not gradients_by_side:
        return pairing

    joint_gradients = Gradients(
        position=np.hstack([gradients.position for gradients in gradients_by_side]),
        gradient=np.hstack([gradients.gradient for gradients in gradients_by_side]),
    )
    errors = Controlled(
        chains=pairing.errors.chains,
        runs=(_run_of(ALL_SAMPLES, joint_gradients, pairing.size),),
        geometry=Geometry.worst([stored_geometry(trace.provenance.gradients) for trace in traces]),
    )
    return pairing._replace(errors=errors)


def pairing_with_control_variates(pairing: Pairing) -> Pairing:
    """Return the pairing with an error model that corrects, if a side has usable gradients."""
    if not any(_has_gradients(trace) for trace in pairing.traces):
        return pairing
    if pairing.independent:
        return _controlled_across_runs(pairing)
    return _controlled_within_run(pairing)


def refusal_flags(correction: Correction | None) -> np.ndarray | int:
    """Return a flag for each vector whose correction was refused, or 0 if none was tried."""
    if correction is None:
        return 0
    return flag_where(correction.refused.any(-1), Flag.GRADIENTS_DISAGREE)


def _sentence_on_gain(gain: np.ndarray) -> str:
    """Return what the gradients were worth, to two digits."""
    median_gain = float(f"{np.median(gain):.2g}")
    if median_gain > 1:
        return f"The gradients were worth {median_gain:,g} times as many draws, in the median."
    return "The gradients did not lower most of the MC errors."


def gradient_attrs(traces: Iterable[Draws], gain: np.ndarray | None) -> dict[str, str]:
    """Return the attr in which a result reports on gradients, or none if no trace has any.

    `gain` is that of each corrected number, or None if no gradients were used.
    """
    notes = []
    for trace in traces:
        notes += [draws.provenance.gradient_note for draws in (trace, *trace.models)]
    if all(note is None for note in notes):
        return {}
    if gain is not None:
        notes.insert(0, _sentence_on_gain(gain))
    distinct_notes = dict.fromkeys(note for note in notes if note)
    return {"gradients": " ".join(distinct_notes)}
