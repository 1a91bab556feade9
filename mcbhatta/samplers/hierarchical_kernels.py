"""Numba kernels of the hierarchical model's sampler; docs/samplers.md derives the moves.

A *level* is a table whose rows are Dirichlet-multinomial with one concentration α = κμ, which is
kept as logarithms. Its likelihood is a product of rising factorials (α)_n, over a *column* for each
category, divided by that of one more column, which holds the row totals and takes κ.
With R_k for a column's product, β for the prior of μ and B for its sum, a level's log α has the
density

    π = Π α_k^β_k R_k(α_k) · κ^−B / R_0(κ) · Normal(log κ; centre, 1/precision).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from mcbhatta.samplers.seating import draw_decay, log_gamma_draw, stirling, table_count

_helper = register_jitable(error_model="numpy")

# The first factors of (α)_n are taken one by one; Stirling's series gives the others.
FACTORS = 8
# Equal counts below this share one term.
_BINS = 256
_SMALLEST = 1e-200
# Up to here a difference of logarithms, which is quicker than log1p, loses under 1e-7.
_ONE_LOG_UP_TO = 1e7
# The scale of a logistic distribution that best covers a unit normal one.
_LOGISTIC = 0.6

Terms = tuple[float, float, float]
"""Of a log-likelihood L: its value, αL′ and −α²L″."""


class Target(NamedTuple):
    """The posterior to sample."""

    counts: np.ndarray
    """``(group, category)``, sorted by class."""
    totals: np.ndarray
    first_rows: np.ndarray
    """Where each class starts, and the last ends. Without classes, a single zero."""
    prior: np.ndarray
    centre: float
    precision: float
    """Of log κ."""
    class_precision: float
    """Of a class's log κ, about the common one."""


class State(NamedTuple):
    """One chain. The first four have an entry for each class, and then one for the top level."""

    logs: np.ndarray
    """log α."""
    log_kappas: np.ndarray
    """It ends with one more, the classes' common κ."""
    tilts: np.ndarray
    """The direction of `_move_abundant`."""
    starts: np.ndarray
    terms: np.ndarray
    """As `tabulate` writes them. With classes, the top level's follow their table counts."""


class Level(NamedTuple):
    """One level of a state, with the rest of its π."""

    logs: np.ndarray
    starts: np.ndarray
    terms: np.ndarray
    totals: np.ndarray
    prior: np.ndarray
    centre: float
    precision: float


@_helper
def tabulate(counts: np.ndarray, starts: np.ndarray, terms: np.ndarray, at: int) -> int:
    """Write each column's terms from row `at` of `terms` on, and return where they end.

    A term is (−j, times) for a factor α + j, or (n, times, n log n) for the n later factors.
    """
    rows, categories = counts.shape
    bins, totals = np.zeros(_BINS), np.zeros(rows)
    for column in range(categories + 1):
        starts[column] = at
        above, top = 0.0, 0
        for row in range(rows):
            count = totals[row] if column == categories else counts[row, column]
            totals[row] += count
            if count >= _BINS:
                terms[at, 0], terms[at, 1] = count - FACTORS, 1.0
                at, above, top = at + 1, above + 1, max(top, FACTORS)
            elif count > 0:
                bins[int(count)] += 1
                top = max(top, int(count))
        for value in range(top, 0, -1):
            above += bins[value]
            if value <= FACTORS or bins[value]:
                terms[at, 0] = 1 - value if value <= FACTORS else value - FACTORS
                terms[at, 1] = above if value <= FACTORS else bins[value]
                at += 1
            bins[value] = 0
    starts[categories + 1] = at
    for i in range(starts[0], at):
        terms[i, 2] = terms[i, 0] * math.log(terms[i, 0]) if terms[i, 0] > 0 else 0.0
    return at


@_helper
def rising(terms: np.ndarray, start: int, stop: int, alpha: float, log_alpha: float) -> Terms:
    """Σ log (α)_n over one column, up to a constant. Nothing large cancels, whatever α and n."""
    value, slope, bend = 0.0, 0.0, 0.0
    low, near, log_low, near_series = alpha + FACTORS, 0.0, 0.0, 0.0
    for i in range(start, stop):
        size, times = terms[i, 0], terms[i, 1]
        if size == 0:
            value, slope, bend = value + times * log_alpha, slope + times, bend + times
        elif size < 0:
            share = alpha / (alpha - size)
            value += times * math.log(alpha - size)
            slope, bend = slope + times * share, bend + times * share * share
        else:
            if near == 0:
                near, log_low = 1 / low, math.log(low)
                near_series = stirling(near)
            far = 1 / (low + size)
            if low + size < _ONE_LOG_UP_TO:
                log_high = math.log(low + size)
                growth, rest = log_high - log_low, size * log_high - terms[i, 2]
            else:
                growth, rest = math.log1p(size / low), size * math.log1p(low / size)
            value += times * ((low - 0.5) * growth + rest + stirling(far) - near_series)
            # The derivatives only shape proposals, so two terms of their series are enough.
            drop = size * near * far
            slope += times * alpha * (growth + drop / 2)
            bend += times * alpha * alpha * drop * (1 + (near + far) / 2)
    return value, slope, bend


@_helper
def _log_sum(logs: np.ndarray) -> float:
    top, total = -np.inf, 0.0
    for value in logs:
        top = max(top, value)
    for value in logs:
        if value > top - 50:
            total += math.exp(value - top)
    return top + math.log(total)


@_helper
def _gamma_fit(prior: float, pull: float, alpha: float, at: Terms) -> tuple[float, float]:
    """The shape and rate that match the slope and bend of α's conditional density at `alpha`."""
    shape = prior + at[2]
    rate = pull - (at[1] - at[2]) / max(alpha, _SMALLEST)
    # Far below the mode, the match has no positive rate.
    return shape, max(rate, 0.25 * pull * shape / (prior + at[1]))


@_helper
def _move_each(rng: Any, level: Level, fewest_terms: int, greedy: bool) -> float:
    """Metropolis-Hastings on each α_k. The proposal is exact where no count is above one.

    Target: f(α) = α^(β−1) R_k(α) e^(−decay·α) κ^−B Normal(log κ), given the auxiliary `decay`.
    Proposal: q(·|α), the gamma density that `_gamma_fit` matches to f at α.
    Ratio: f(α′) q(α|α′) / f(α) q(α′|α). Returns the share of the categories that moved.
    """
    logs, starts, terms, totals, prior, centre, precision = level
    log_kappa = _log_sum(logs)
    kappa, weight, decay, moved = math.exp(log_kappa), 0.0, 0.0, 0
    for value in prior:
        weight += value
    # Given w ~ Beta(κ, n) for each row, Γ(κ)/Γ(κ + n) turns into w^κ.
    for total in totals:
        if total > 0:
            decay += draw_decay(rng, kappa, total)
    for k in range(len(logs)):
        start, stop = starts[k], starts[k + 1]
        if stop - start < fewest_terms:
            continue
        old_log = logs[k]
        old = math.exp(old_log)
        before = rising(terms, start, stop, old, old_log)
        pull = decay + max(weight + precision * (log_kappa - centre), weight / 2) / kappa
        shape, rate = _gamma_fit(prior[k], pull, old, before)
        log_rate = math.log(rate)
        new_log = log_gamma_draw(rng, shape) - log_rate
        new = math.exp(new_log)
        after = rising(terms, start, stop, new, new_log)
        new_kappa = max(kappa - old, _SMALLEST) + new
        new_log_kappa = math.log(new_kappa)
        offset = new_log_kappa - centre
        pull = decay + max(weight + precision * offset, weight / 2) / new_kappa
        back_shape, back_rate = _gamma_fit(prior[k], pull, new, after)
        gain = (
            (after[0] - before[0])
            - decay * (new - old)
            - weight * (new_log_kappa - log_kappa)
            - precision / 2 * (offset**2 - (log_kappa - centre) ** 2)
        )
        uphill = greedy and gain + prior[k] * (new_log - old_log) > 0
        # The prior's powers of α cancel against those of the two proposals.
        gain += after[2] * old_log + back_shape * math.log(back_rate) - back_rate * old
        gain -= before[2] * new_log + shape * log_rate - rate * new
        if back_shape != shape:
            gain += math.lgamma(shape) - math.lgamma(back_shape)
        if uphill or gain > -rng.standard_exponential():
            logs[k], kappa, log_kappa, moved = new_log, new_kappa, new_log_kappa, moved + 1
    return moved / len(logs)


@_helper
def _scaled(
    logs: np.ndarray,
    log_kappas: np.ndarray,
    starts: np.ndarray,
    terms: np.ndarray,
    offset: float,
    precision: float,
    shift: float,
) -> Terms:
    """The log density with some levels' α times e^shift, and its slope and bend in the shift."""
    offset += shift
    value, slope, bend = -precision * offset**2 / 2, -precision * offset, precision
    levels, categories = logs.shape
    for level in range(levels):
        for k in range(categories + 1):
            start, stop = starts[level, k], starts[level, k + 1]
            if stop > start:
                log = shift + (logs[level, k] if k < categories else log_kappas[level])
                part = rising(terms, start, stop, math.exp(log), log)
                sign = 1.0 if k < categories else -1.0
                value, slope = value + sign * part[0], slope + sign * part[1]
                bend += sign * (part[2] - part[1])
    return value, slope, bend


@_helper
def _newton(at: Terms, least_bend: float) -> tuple[float, float]:
    """The centre and scale of a proposal for a shift."""
    bend = max(at[2], least_bend)
    return min(max(at[1] / bend, -1.0), 1.0), _LOGISTIC / math.sqrt(bend)


@_helper
def _log_logistic(value: float, scale: float) -> float:
    distance = abs(value) / scale
    return -distance - 2 * math.log1p(math.exp(-distance)) - math.log(scale)


@_helper
def _propose(rng: Any, at: Terms, least_bend: float) -> float:
    step, scale = _newton(at, least_bend)
    return step + scale * math.log(rng.standard_exponential() / rng.standard_exponential())


@_helper
def _accepts(
    rng: Any, before: Terms, after: Terms, shift: float, least_bend: float, greedy: bool
) -> bool:
    """Ratio: π′ q(−shift | after) / π q(shift | before), with q logistic about a Newton step."""
    if greedy and after[0] > before[0]:
        return True
    step, scale = _newton(before, least_bend)
    back_step, back_scale = _newton(after, least_bend)
    odds = _log_logistic(shift + back_step, back_scale) - _log_logistic(shift - step, scale)
    return after[0] - before[0] + odds > -rng.standard_exponential()


@_helper
def _move_scale(
    rng: Any, state: State, first: int, stop: int, offset: float, precision: float, greedy: bool
) -> None:
    """Scale some levels together with a κ whose log is `offset` above its prior's centre.

    Target: Normal(offset + shift) Π R_k / R_0. The priors of μ and of κ's ratios do not change.
    Proposal and ratio: those of `_accepts`.
    """
    logs, log_kappas = state.logs[first:stop], state.log_kappas[first:stop]
    starts, terms = state.starts[first:stop], state.terms
    before = _scaled(logs, log_kappas, starts, terms, offset, precision, 0.0)
    shift = _propose(rng, before, precision)
    after = _scaled(logs, log_kappas, starts, terms, offset, precision, shift)
    if _accepts(rng, before, after, shift, precision, greedy):
        for level in range(len(logs)):
            log_kappas[level] += shift
            for k in range(logs.shape[1]):
                logs[level, k] += shift


@_helper
def _tilted(level: Level, tilt: np.ndarray, shift: float) -> Terms:
    """As `_scaled`, for one level whose log α_k move by shift·tilt_k."""
    logs, starts, terms, _, prior, centre, precision = level
    value, slope, bend, weight = 0.0, 0.0, 0.0, 0.0
    kappa, first, second = 0.0, 0.0, 0.0
    for k in range(len(logs)):
        pace = tilt[k]
        log = logs[k] + shift * pace
        alpha = math.exp(log)
        kappa, weight = kappa + alpha, weight + prior[k]
        if pace > 0:
            part = rising(terms, starts[k], starts[k + 1], alpha, log)
            value += part[0] + prior[k] * shift * pace
            slope += pace * (part[1] + prior[k])
            bend += pace * pace * (part[2] - part[1])
            first, second = first + pace * alpha, second + pace * pace * alpha
    log, pace = math.log(kappa), first / kappa
    part = rising(terms, starts[-2], starts[-1], kappa, log)
    pull = part[1] + weight + precision * (log - centre)
    return (
        value - part[0] - weight * log - precision / 2 * (log - centre) ** 2,
        slope - pull * pace,
        bend + pull * (second / kappa - pace**2) + (part[1] - part[2] + precision) * pace**2,
    )


@_helper
def _move_abundant(rng: Any, level: Level, tilt: np.ndarray, greedy: bool) -> None:
    """Move κ along the ridge of deep counts, where abundant categories scale and rare ones stay.

    Target: π, on the line log α + shift·tilt. The tilt is fitted while the chain is `greedy`, and
    fixed from then on. Proposal and ratio: those of `_accepts`.
    """
    logs, starts, terms, _, prior, _, precision = level
    for k in range(len(logs) if greedy else 0):
        start, stop, alpha = starts[k], starts[k + 1], math.exp(logs[k])
        if stop - start > 1:
            # A column's last term counts the rows in which it was seen.
            bend = rising(terms, start, stop, alpha, logs[k])[2]
            tilt[k] = min(terms[stop - 1, 1] * alpha / (prior[k] + bend), 1.0)
    before = _tilted(level, tilt, 0.0)
    shift = _propose(rng, before, precision)
    after = _tilted(level, tilt, shift)
    if _accepts(rng, before, after, shift, precision, greedy):
        for k in range(len(logs)):
            logs[k] += shift * tilt[k]


@_helper
def _seat(rng: Any, logs: np.ndarray, counts: np.ndarray, tables: np.ndarray) -> float:
    """Gibbs: each category's table count t, given which R_k turns into α_k^t. Returns their sum."""
    total = 0.0
    for k in range(len(logs)):
        tables[k] = 0.0
    for row in range(len(counts)):
        for k in range(len(logs)):
            if counts[row, k] > 0:
                alpha = min(max(math.exp(logs[k]), _SMALLEST), 1e15)
                found = table_count(rng, alpha, counts[row, k])
                tables[k], total = tables[k] + found, total + found
    return total


@_helper
def _redraw(
    rng: Any, logs: np.ndarray, log_kappa: float, prior: np.ndarray, tables: np.ndarray
) -> None:
    """Gibbs: μ ~ Dirichlet(prior + tables), at the same κ."""
    for k in range(len(logs)):
        logs[k] = log_gamma_draw(rng, prior[k] + tables[k])
    total = _log_sum(logs)
    for k in range(len(logs)):
        logs[k] = (logs[k] - total) + log_kappa


@_helper
def _move_level(
    rng: Any, level: Level, state: State, index: int, fewest_terms: int, greedy: bool
) -> float:
    rate = _move_each(rng, level, fewest_terms, greedy)
    _move_abundant(rng, level, state.tilts[index], greedy)
    state.log_kappas[index] = _log_sum(level.logs)
    offset = state.log_kappas[index] - level.centre
    _move_scale(rng, state, index, index + 1, offset, level.precision, greedy)
    return rate


@_helper
def _move_common_kappa(rng: Any, target: Target, state: State) -> None:
    """Gibbs: its logarithm is normal, given those of the classes."""
    classes, mean = len(state.logs) - 1, 0.0
    for c in range(classes):
        mean += target.class_precision * state.log_kappas[c]
    both = target.precision + classes * target.class_precision
    mean = (mean + target.precision * target.centre) / both
    state.log_kappas[-1] = mean + rng.standard_normal() / math.sqrt(both)


@_helper
def _exponentiate(logs: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(logs)):
        out[k] = math.exp(logs[k])


def tabulate_counts(target: Target, state: State) -> None:
    """For a new state. Without classes, the top level's table is the counts."""
    first_rows, top, at = target.first_rows, len(state.logs) - 1, np.int64(0)
    for level in range(max(top, 1)):
        rows = target.counts[first_rows[level] : first_rows[level + 1]] if top else target.counts
        at = tabulate(rows, state.starts[level], state.terms, at)
    state.starts[top, 0] = at if top else 0


def step(rng: Any, target: Target, state: State, sweeps: int, greedy: bool) -> float:
    """Advance one chain, and return the acceptance rate of `_move_each` at the top level.

    `greedy` accepts every step uphill too, which finds the bulk from afar.
    """
    counts, totals, first_rows, prior, centre, precision, class_precision = target
    logs, log_kappas, _, starts, terms = state
    top, categories = len(logs) - 1, len(prior)
    tables, table_totals = np.zeros((top, categories)), np.zeros(top)
    shared, scratch = np.empty(categories), np.empty(categories)
    # Typed, so that each move is compiled once and not for every literal.
    zero, two, rate = np.int64(0), np.int64(2), 0.0
    for _ in range(sweeps):
        if top:
            _exponentiate(logs[top], shared)
            for c in range(top):
                sizes = totals[first_rows[c] : first_rows[c + 1]]
                level = Level(
                    logs[c], starts[c], terms, sizes, shared, log_kappas[-1], class_precision
                )
                # A class's categories with no count above one are drawn exactly, below.
                _move_level(rng, level, state, c, two, greedy)
            _move_scale(rng, state, zero, top, log_kappas[-1] - centre, precision, greedy)
            # Given their table counts the classes' means integrate out, and the classes become the
            # rows of the top level. The means are drawn again once that has moved.
            for c in range(top):
                rows = counts[first_rows[c] : first_rows[c + 1]]
                table_totals[c] = _seat(rng, logs[c], rows, tables[c])
            _move_common_kappa(rng, target, state)
            tabulate(tables, starts[top], terms, starts[top, 0])
        sizes = table_totals if top else totals
        whole = Level(logs[top], starts[top], terms, sizes, prior, centre, precision)
        rate += _move_level(rng, whole, state, top, zero, greedy) / sweeps
        # A prior that all but fixes κ rejects moves of one α_k. Table counts move μ alone.
        if precision > 10:
            _seat(rng, logs[top], tables if top else counts, scratch)
            _redraw(rng, logs[top], log_kappas[top], prior, scratch)
        if top:
            _exponentiate(logs[top], shared)
            for c in range(top):
                _redraw(rng, logs[c], log_kappas[c], shared, tables[c])
    return rate
