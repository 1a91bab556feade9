"""The moves of the hierarchical model's sampler, in Numba. docs/samplers.md derives them.

A *level* is a table of counts whose rows are Dirichlet-multinomial with one concentration α = κμ.
A model without classes has a single level, the *top* one. With classes, each class is a level too,
and the rows of the top level are the classes' numbers of tables, which `seating` defines.

A level has a *column* for each category, and one more that holds the row totals. Let R_k(α) be the
product of the rising factorials (α)_n over the counts n of column k, and R_0 that over the totals.
With β for the prior of μ and B for its sum, a level's log α has the density

    π = Π α_k^β_k R_k(α_k) · κ^−B / R_0(κ) · Normal(log κ; centre, 1/precision).

At the top level, β and the normal are the model's priors. For a class, β is the top level's α, and
the centre is the logarithm of the *common* κ, about which the classes' κ vary.

Each proposal matches the slope and the curvature of its target where the chain stands, so there is
no step size to tune. The first sweeps are *greedy*: they also accept every step uphill, which finds
the bulk of the posterior from afar.

The code is plain loops, because Numba compiles array expressions slowly. A move with the log ratio
r is accepted if r > −E, where E is exponential, and so −E is the logarithm of a uniform draw.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.random import Generator

from mcbhatta.samplers.seating import (
    EXACT_FACTORS,
    draw_decay,
    log_gamma_draw,
    stirling,
    table_count,
)

# Such a function is plain Python when Python calls it, and is compiled into a kernel that does.
_jitable = register_jitable(error_model="numpy")

# A *term* is a part of log R_k that several counts may share. The counts 1, 3 and 3, for example,
# give R_k = α³(α + 1)²(α + 2)², which is three terms. A term is a row of the three numbers below.
TERM_WIDTH = 3
# −j for the one factor α + j, or m > 0 for the m factors that follow the first `EXACT_FACTORS`.
_SIZE = 0
# How many counts share the term.
_REPEATS = 1
# m·log m.
_SIZE_LOG_SIZE = 2

# Equal counts below this share one term. Larger counts are seldom equal.
_HISTOGRAM_BINS = 256

# An α or κ that has underflowed counts as this, so that it can divide.
_SMALLEST = 1e-200

# Tables are drawn with at most this α, so that α + 1 still differs from α.
_LARGEST_ALPHA = 1e15

# Up to here a difference of logarithms, which is quicker than log1p, loses under 1e-7.
_LARGEST_FOR_PLAIN_LOG = 1e7

# A value whose logarithm is this far below the largest is lost in the rounding of their sum.
_NEGLIGIBLE_LOG = 50

# Far below the mode, the gamma density that matches the target has no positive rate. So the rate
# is at least this share of the one that would put the proposal's mean where the slope points.
_LEAST_RATE_SHARE = 0.25

# A Newton step in log α is cut to this length, since the curvature holds only nearby.
_LONGEST_NEWTON_STEP = 1.0

# The scale of a logistic distribution that best covers a unit normal one.
_LOGISTIC_SCALE = 0.6

# A prior on log κ with a higher precision, or a log-sd under 0.32, all but fixes κ. It then rejects
# moves of one α_k, so μ gets a move of its own.
_TIGHT_PRECISION = 10


class Target(NamedTuple):
    """The posterior to sample."""

    counts: np.ndarray
    """``(group, category)``, sorted by class."""
    totals: np.ndarray
    """The sum of each row of `counts`."""
    first_rows: np.ndarray
    """The row at which each class starts, and then the end. Without classes, a single zero."""
    prior: np.ndarray
    """β, the concentrations of the prior of μ."""
    centre: float
    """The prior mean of log κ."""
    precision: float
    """The prior precision of log κ."""
    class_precision: float
    """The precision of a class's log κ about the common one."""


class State(NamedTuple):
    """The state of one chain. Its levels are each class, and then the top one."""

    log_alphas: np.ndarray
    """``(level, category)``."""
    log_kappas: np.ndarray
    """One for each level, and then one for the classes' common κ."""
    tilts: np.ndarray
    """``(level, category)``: the direction of `_move_abundant`."""
    starts: np.ndarray
    """``(level, column + 1)``: the row of `terms` at which each column starts, and then the end."""
    terms: np.ndarray
    """The terms of all levels. With classes, the top level's are rewritten in every sweep."""


class Level(NamedTuple):
    """A view of one level of a `State`, with the other ingredients of its density π.

    `totals` are those of its rows, `prior` is its β, and the last two give the prior of its log κ.
    """

    log_alphas: np.ndarray
    starts: np.ndarray
    terms: np.ndarray
    totals: np.ndarray
    prior: np.ndarray
    centre: float
    precision: float


class Expansion(NamedTuple):
    """A log density near one point, as value + slope·x − curvature·x²/2 after a step x."""

    value: float
    slope: float
    curvature: float


# The likelihood


@_jitable
def tabulate(counts: np.ndarray, starts: np.ndarray, terms: np.ndarray, next_term: int) -> int:
    """Write a level's terms from row `next_term` of `terms` on, and return where they end.

    `counts` is ``(row, category)``, and `starts` receives the first term of each column. The terms
    depend only on a column's histogram, so a long column of small counts needs few of them. The
    last term of a column is the factor α itself, which all its positive counts share.
    """
    rows, categories = counts.shape
    histogram = np.zeros(_HISTOGRAM_BINS)
    totals = np.zeros(rows)
    for column in range(categories + 1):
        starts[column] = next_term
        # How many counts are at least the value that the second loop below has come down to.
        rows_reaching = 0.0
        highest_bin = 0
        for row in range(rows):
            count = totals[row] if column == categories else counts[row, column]
            # The column of totals comes last, so each total is complete when it is read.
            totals[row] += count
            if count >= _HISTOGRAM_BINS:
                terms[next_term, _SIZE] = count - EXACT_FACTORS
                terms[next_term, _REPEATS] = 1.0
                next_term += 1
                rows_reaching += 1
                highest_bin = max(highest_bin, EXACT_FACTORS)
            elif count > 0:
                histogram[int(count)] += 1
                highest_bin = max(highest_bin, int(count))
        for value in range(highest_bin, 0, -1):
            # Every count that reaches this value has the factor α + value − 1.
            rows_reaching += histogram[value]
            if value <= EXACT_FACTORS:
                terms[next_term, _SIZE] = 1 - value
                terms[next_term, _REPEATS] = rows_reaching
                next_term += 1
            elif histogram[value]:
                terms[next_term, _SIZE] = value - EXACT_FACTORS
                terms[next_term, _REPEATS] = histogram[value]
                next_term += 1
            histogram[value] = 0
    starts[categories + 1] = next_term
    for i in range(starts[0], next_term):
        size = terms[i, _SIZE]
        terms[i, _SIZE_LOG_SIZE] = size * math.log(size) if size > 0 else 0.0
    return next_term


def tabulate_counts(target: Target, state: State) -> None:
    """Write the terms that never change into a new state."""
    counts = target.counts
    first_rows = target.first_rows
    classes = len(state.log_alphas) - 1
    # Typed, so that `tabulate` is not compiled a second time for a literal.
    next_term = np.int64(0)
    for level in range(max(classes, 1)):
        rows = counts[first_rows[level] : first_rows[level + 1]] if classes else counts
        next_term = tabulate(rows, state.starts[level], state.terms, next_term)
    if classes:
        # Each sweep writes the top level's terms from here on.
        state.starts[classes, 0] = next_term


@_jitable
def log_rising(
    terms: np.ndarray, start: int, stop: int, alpha: float, log_alpha: float
) -> Expansion:
    """Return L = log R_k(α), up to a constant, for the column with the terms `start` to `stop`.

    The slope is αL′ and the curvature is −α²L″, so the step is a relative change of α. Nothing
    large cancels, whatever α and the counts.
    """
    value = 0.0
    slope = 0.0
    curvature = 0.0
    low = alpha + EXACT_FACTORS
    # These three wait for the first term that needs them, since many columns have none.
    inverse_low = 0.0
    log_low = 0.0
    series_low = 0.0
    for i in range(start, stop):
        size = terms[i, _SIZE]
        repeats = terms[i, _REPEATS]
        if size == 0:
            # The factor α, whose logarithm is known even if α has underflowed.
            value += repeats * log_alpha
            slope += repeats
            curvature += repeats
        elif size < 0:
            # The factor α + j.
            share = alpha / (alpha - size)
            value += repeats * math.log(alpha - size)
            slope += repeats * share
            curvature += repeats * share * share
        else:
            # log Γ(high) − log Γ(low) by Stirling's series, less the constant size·log size − size.
            if inverse_low == 0:
                inverse_low = 1 / low
                log_low = math.log(low)
                series_low = stirling(inverse_low)
            high = low + size
            inverse_high = 1 / high
            if high < _LARGEST_FOR_PLAIN_LOG:
                log_high = math.log(high)
                log_growth = log_high - log_low
                size_part = size * log_high - terms[i, _SIZE_LOG_SIZE]
            else:
                log_growth = math.log1p(size / low)
                size_part = size * math.log1p(low / size)
            leading_part = (low - 0.5) * log_growth + size_part
            value += repeats * (leading_part + stirling(inverse_high) - series_low)
            # The derivatives only shape proposals, so two terms of their series are enough.
            inverse_gap = size * inverse_low * inverse_high
            slope += repeats * alpha * (log_growth + inverse_gap / 2)
            curvature += (
                repeats * alpha * alpha * inverse_gap * (1 + (inverse_low + inverse_high) / 2)
            )
    return Expansion(value=value, slope=slope, curvature=curvature)


@_jitable
def _log_sum_exp(logs: np.ndarray) -> float:
    """Return log Σ exp(logs), without overflow."""
    largest = -np.inf
    total = 0.0
    for value in logs:
        largest = max(largest, value)
    for value in logs:
        if value > largest - _NEGLIGIBLE_LOG:
            total += math.exp(value - largest)
    return largest + math.log(total)


# Moving one category at a time


@_jitable
def _kappa_pull(
    decay: float, prior_total: float, precision: float, offset: float, kappa: float
) -> float:
    """Return how fast log[e^(−decay·κ) κ^−B Normal(log κ)] falls with κ, and so with any α_k.

    That is decay + (B + precision·offset)/κ, where `offset` is log κ less its prior's centre. The
    bracket is kept above B/2, since a gamma rate must be positive. This only shapes a proposal.
    """
    return decay + max(prior_total + precision * offset, prior_total / 2) / kappa


@_jitable
def _gamma_fit(prior: float, pull: float, alpha: float, column: Expansion) -> tuple[float, float]:
    """Return the gamma shape and rate that match α^(prior−1) R_k(α) e^(−pull·α) at `alpha`.

    They match its logarithm's slope and curvature. `column` is the `log_rising` at `alpha`.
    """
    shape = prior + column.curvature
    rate = pull - (column.slope - column.curvature) / max(alpha, _SMALLEST)
    least_rate = _LEAST_RATE_SHARE * pull * shape / (prior + column.slope)
    return shape, max(rate, least_rate)


@_jitable
def _move_each(rng: Generator, level: Level, fewest_terms: int, greedy: bool) -> float:
    """Make a Metropolis-Hastings move of each α_k, and return the share of them that moved.

    Categories with under `fewest_terms` terms are skipped. Given the sum d of the rows' decays:

    Target: f(α) = α^(β−1) R_k(α) e^(−dα) κ^−B Normal(log κ).
    Proposal: q(·|α), the gamma density that `_gamma_fit` matches to f at α. It is nearly exact
    where no count is above one.
    Ratio: f(α′) q(α|α′) / f(α) q(α′|α).
    """
    log_alphas, starts, terms, totals, prior, centre, precision = level
    log_kappa = _log_sum_exp(log_alphas)
    kappa = math.exp(log_kappa)
    prior_total = 0.0
    for concentration in prior:
        prior_total += concentration
    decay = 0.0
    for total in totals:
        if total > 0:
            decay += draw_decay(rng, kappa, total)

    moved = 0
    for k in range(len(log_alphas)):
        start = starts[k]
        stop = starts[k + 1]
        if stop - start < fewest_terms:
            continue

        # The proposal.
        log_alpha = log_alphas[k]
        alpha = math.exp(log_alpha)
        column = log_rising(terms, start, stop, alpha, log_alpha)
        offset = log_kappa - centre
        pull = _kappa_pull(decay, prior_total, precision, offset, kappa)
        shape, rate = _gamma_fit(prior[k], pull, alpha, column)
        log_rate = math.log(rate)
        new_log_alpha = log_gamma_draw(rng, shape) - log_rate

        # The proposal that would lead back.
        new_alpha = math.exp(new_log_alpha)
        new_column = log_rising(terms, start, stop, new_alpha, new_log_alpha)
        new_kappa = max(kappa - alpha, _SMALLEST) + new_alpha
        new_log_kappa = math.log(new_kappa)
        new_offset = new_log_kappa - centre
        new_pull = _kappa_pull(decay, prior_total, precision, new_offset, new_kappa)
        back_shape, back_rate = _gamma_fit(prior[k], new_pull, new_alpha, new_column)

        # The ratio of the targets, but for α^(β−1), which cancels against the proposals' powers.
        log_ratio = (
            (new_column.value - column.value)
            - decay * (new_alpha - alpha)
            - prior_total * (new_log_kappa - log_kappa)
            - precision / 2 * (new_offset**2 - offset**2)
        )
        is_greedy_step = greedy and log_ratio + prior[k] * (new_log_alpha - log_alpha) > 0

        # The ratio of the proposals. Each shape is β plus a curvature, so the curvature is left.
        log_ratio += (
            new_column.curvature * log_alpha + back_shape * math.log(back_rate) - back_rate * alpha
        )
        log_ratio -= column.curvature * new_log_alpha + shape * log_rate - rate * new_alpha
        if back_shape != shape:
            log_ratio += math.lgamma(shape) - math.lgamma(back_shape)

        if is_greedy_step or log_ratio > -rng.standard_exponential():
            log_alphas[k] = new_log_alpha
            kappa = new_kappa
            log_kappa = new_log_kappa
            moved += 1
    return moved / len(log_alphas)


# Shifting log α along a line. The proposal for the shift is logistic about a Newton step.


@_jitable
def _shift_proposal(density: Expansion, least_curvature: float) -> tuple[float, float]:
    """Return the centre and the scale of the logistic proposal for a shift."""
    curvature = max(density.curvature, least_curvature)
    newton_step = density.slope / curvature
    centre = min(max(newton_step, -_LONGEST_NEWTON_STEP), _LONGEST_NEWTON_STEP)
    return centre, _LOGISTIC_SCALE / math.sqrt(curvature)


@_jitable
def _log_logistic(value: float, scale: float) -> float:
    """Return the log density at `value` of a logistic distribution that is centred on zero."""
    distance = abs(value) / scale
    return -distance - 2 * math.log1p(math.exp(-distance)) - math.log(scale)


@_jitable
def _propose_shift(rng: Generator, density: Expansion, least_curvature: float) -> float:
    """Return a draw from `_shift_proposal`. The log ratio of two exponentials is logistic."""
    centre, scale = _shift_proposal(density, least_curvature)
    return centre + scale * math.log(rng.standard_exponential() / rng.standard_exponential())


@_jitable
def _is_shift_accepted(
    rng: Generator,
    before: Expansion,
    after: Expansion,
    shift: float,
    least_curvature: float,
    greedy: bool,
) -> bool:
    """Return whether a shift is accepted, by the ratio π′ q(−shift|after) / π q(shift|before)."""
    if greedy and after.value > before.value:
        return True
    centre, scale = _shift_proposal(before, least_curvature)
    back_centre, back_scale = _shift_proposal(after, least_curvature)
    log_backward = _log_logistic(shift + back_centre, back_scale)
    log_forward = _log_logistic(shift - centre, scale)
    log_proposal_ratio = log_backward - log_forward
    return after.value - before.value + log_proposal_ratio > -rng.standard_exponential()


@_jitable
def _scaled_density(
    log_alphas: np.ndarray,
    log_kappas: np.ndarray,
    starts: np.ndarray,
    terms: np.ndarray,
    offset: float,
    precision: float,
    shift: float,
) -> Expansion:
    """Return the log target of `_move_scale` at `shift`, with its derivatives in the shift.

    The arrays are those of a `State`, cut to the levels that are scaled.
    """
    offset += shift
    value = -precision * offset**2 / 2
    slope = -precision * offset
    curvature = precision
    levels, categories = log_alphas.shape
    for level in range(levels):
        for k in range(categories + 1):
            start = starts[level, k]
            stop = starts[level, k + 1]
            if stop > start:
                # The column of totals takes κ, and divides the likelihood.
                is_category = k < categories
                log_alpha = shift + (log_alphas[level, k] if is_category else log_kappas[level])
                column = log_rising(terms, start, stop, math.exp(log_alpha), log_alpha)
                sign = 1.0 if is_category else -1.0
                value += sign * column.value
                slope += sign * column.slope
                # In log α, the curvature is −α²L″ − αL′.
                curvature += sign * (column.curvature - column.slope)
    return Expansion(value=value, slope=slope, curvature=curvature)


@_jitable
def _move_scale(
    rng: Generator,
    state: State,
    first: int,
    stop: int,
    offset: float,
    precision: float,
    greedy: bool,
) -> None:
    """Multiply all α of the levels from `first` up to `stop` by one factor, e^shift.

    The prior enters through one κ: the level's own, or the common one if all classes are scaled.
    `offset` is its logarithm less the prior's centre. The common κ is not written back, because
    `_move_common_kappa` draws it afresh before it is next read.

    Target: Normal(offset + shift) Π R_k / R_0. The priors of μ and of κ's ratios do not change.
    """
    log_alphas = state.log_alphas[first:stop]
    log_kappas = state.log_kappas[first:stop]
    starts = state.starts[first:stop]
    terms = state.terms
    before = _scaled_density(log_alphas, log_kappas, starts, terms, offset, precision, 0.0)
    shift = _propose_shift(rng, before, precision)
    after = _scaled_density(log_alphas, log_kappas, starts, terms, offset, precision, shift)
    if _is_shift_accepted(rng, before, after, shift, precision, greedy):
        for level in range(len(log_alphas)):
            log_kappas[level] += shift
            for k in range(log_alphas.shape[1]):
                log_alphas[level, k] += shift


@_jitable
def _tilted_density(level: Level, tilts: np.ndarray, shift: float) -> Expansion:
    """Return log π at log α + shift·tilts, up to a constant, with its derivatives in the shift."""
    log_alphas, starts, terms, _, prior, centre, precision = level
    value = 0.0
    slope = 0.0
    curvature = 0.0
    prior_total = 0.0
    # κ, and its first two derivatives in the shift.
    kappa = 0.0
    kappa_speed = 0.0
    kappa_acceleration = 0.0

    # The factors α_k^β_k R_k(α_k).
    for k in range(len(log_alphas)):
        tilt = tilts[k]
        log_alpha = log_alphas[k] + shift * tilt
        alpha = math.exp(log_alpha)
        kappa += alpha
        prior_total += prior[k]
        if tilt > 0:
            column = log_rising(terms, starts[k], starts[k + 1], alpha, log_alpha)
            value += column.value + prior[k] * shift * tilt
            slope += tilt * (column.slope + prior[k])
            curvature += tilt * tilt * (column.curvature - column.slope)
            kappa_speed += tilt * alpha
            kappa_acceleration += tilt * tilt * alpha

    # The factors κ^−B Normal(log κ) / R_0(κ), whose logarithm falls by `pull` per unit of log κ.
    log_kappa = math.log(kappa)
    mean_tilt = kappa_speed / kappa
    totals = log_rising(terms, starts[-2], starts[-1], kappa, log_kappa)
    pull = totals.slope + prior_total + precision * (log_kappa - centre)
    value = (
        value - totals.value - prior_total * log_kappa - precision / 2 * (log_kappa - centre) ** 2
    )
    slope -= pull * mean_tilt
    tilt_variance = kappa_acceleration / kappa - mean_tilt**2
    curvature += pull * tilt_variance
    curvature += (totals.slope - totals.curvature + precision) * mean_tilt**2
    return Expansion(value=value, slope=slope, curvature=curvature)


@_jitable
def _move_abundant(rng: Generator, level: Level, tilts: np.ndarray, greedy: bool) -> None:
    """Move κ along the ridge of deep counts, where abundant categories scale and rare ones stay.

    Target: π, on the line log α + shift·tilts. The tilts are fitted while the chain is greedy.
    From then on they are fixed, so the move is a translation, with no Jacobian.
    """
    log_alphas, starts, terms, _, prior, _, precision = level
    if greedy:
        for k in range(len(log_alphas)):
            start = starts[k]
            stop = starts[k + 1]
            alpha = math.exp(log_alphas[k])
            # A category with a single term has no count above one, and keeps its tilt.
            if stop - start > 1:
                curvature = log_rising(terms, start, stop, alpha, log_alphas[k]).curvature
                # The tilt grows from near 0 for a rare category, which stays, to 1 for an abundant
                # one, which scales with κ. Any fixed tilts leave the move exact.
                rows_seen = terms[stop - 1, _REPEATS]
                tilts[k] = min(rows_seen * alpha / (prior[k] + curvature), 1.0)
    before = _tilted_density(level, tilts, 0.0)
    shift = _propose_shift(rng, before, precision)
    after = _tilted_density(level, tilts, shift)
    if _is_shift_accepted(rng, before, after, shift, precision, greedy):
        for k in range(len(log_alphas)):
            log_alphas[k] += shift * tilts[k]


# Gibbs moves


@_jitable
def _seat(rng: Generator, log_alphas: np.ndarray, counts: np.ndarray, tables: np.ndarray) -> float:
    """Draw each category's number of tables t_k into `tables`, and return their sum.

    `counts` is ``(row, category)``. Given the tables, R_k turns into α_k^t_k.
    """
    total = 0.0
    for k in range(len(log_alphas)):
        tables[k] = 0.0
    for row in range(len(counts)):
        for k in range(len(log_alphas)):
            if counts[row, k] > 0:
                alpha = min(max(math.exp(log_alphas[k]), _SMALLEST), _LARGEST_ALPHA)
                cell_tables = table_count(rng, alpha, counts[row, k])
                tables[k] += cell_tables
                total += cell_tables
    return total


@_jitable
def _redraw(
    rng: Generator, log_alphas: np.ndarray, log_kappa: float, prior: np.ndarray, tables: np.ndarray
) -> None:
    """Draw a level's μ ~ Dirichlet(prior + tables) into `log_alphas`, and keep its κ."""
    for k in range(len(log_alphas)):
        log_alphas[k] = log_gamma_draw(rng, prior[k] + tables[k])
    log_total = _log_sum_exp(log_alphas)
    for k in range(len(log_alphas)):
        log_alphas[k] = (log_alphas[k] - log_total) + log_kappa


@_jitable
def _move_common_kappa(rng: Generator, target: Target, state: State) -> None:
    """Draw the classes' common κ, whose logarithm is normal given theirs."""
    classes = len(state.log_alphas) - 1
    weighted_sum = 0.0
    for c in range(classes):
        weighted_sum += target.class_precision * state.log_kappas[c]
    precision = target.precision + classes * target.class_precision
    mean = (weighted_sum + target.precision * target.centre) / precision
    state.log_kappas[-1] = mean + rng.standard_normal() / math.sqrt(precision)


# A sweep


@_jitable
def _move_level(
    rng: Generator, level: Level, state: State, index: int, fewest_terms: int, greedy: bool
) -> float:
    """Make the three Metropolis-Hastings moves of the level at `index` of the state.

    Return the acceptance rate of `_move_each`.
    """
    acceptance = _move_each(rng, level, fewest_terms, greedy)
    _move_abundant(rng, level, state.tilts[index], greedy)
    state.log_kappas[index] = _log_sum_exp(level.log_alphas)
    offset = state.log_kappas[index] - level.centre
    _move_scale(rng, state, index, index + 1, offset, level.precision, greedy)
    return acceptance


@_jitable
def _exponentiate(logs: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(logs)):
        out[k] = math.exp(logs[k])


def step(rng: Generator, target: Target, state: State, sweeps: int, greedy: bool) -> float:
    """Advance one chain, and return the mean acceptance rate of `_move_each` at the top level.

    The stages of a sweep stand here together, because every further layer of functions makes Numba
    optimise all the moves below it once more.
    """
    counts, totals, first_rows, prior, centre, precision, class_precision = target
    log_alphas, log_kappas, _, starts, terms = state
    classes = len(log_alphas) - 1
    top = classes
    categories = len(prior)
    class_tables = np.zeros((classes, categories))
    class_table_totals = np.zeros(classes)
    class_prior = np.empty(categories)
    top_tables = np.empty(categories)

    # These are typed, so that each move is compiled once and not for every literal.
    first_class = np.int64(0)
    fewest_top_terms = np.int64(0)
    # A class's categories with no count above one need no move, since `_redraw` draws them exactly.
    fewest_class_terms = np.int64(2)

    acceptance = 0.0
    for _ in range(sweeps):
        if classes:
            # Each class moves, with the top level's α as the prior of its mean. Then all scale.
            _exponentiate(log_alphas[top], class_prior)
            for c in range(classes):
                class_level = Level(
                    log_alphas=log_alphas[c],
                    starts=starts[c],
                    terms=terms,
                    totals=totals[first_rows[c] : first_rows[c + 1]],
                    prior=class_prior,
                    centre=log_kappas[-1],
                    precision=class_precision,
                )
                _move_level(rng, class_level, state, c, fewest_class_terms, greedy)
            common_offset = log_kappas[-1] - centre
            _move_scale(rng, state, first_class, classes, common_offset, precision, greedy)

            # Given their tables the classes' means integrate out, and the classes become the rows
            # of the top level. The means are drawn again once that has moved.
            for c in range(classes):
                rows = counts[first_rows[c] : first_rows[c + 1]]
                class_table_totals[c] = _seat(rng, log_alphas[c], rows, class_tables[c])
            _move_common_kappa(rng, target, state)
            tabulate(class_tables, starts[top], terms, starts[top, 0])

        top_totals = class_table_totals if classes else totals
        top_level = Level(
            log_alphas=log_alphas[top],
            starts=starts[top],
            terms=terms,
            totals=top_totals,
            prior=prior,
            centre=centre,
            precision=precision,
        )
        acceptance += _move_level(rng, top_level, state, top, fewest_top_terms, greedy) / sweeps
        if precision > _TIGHT_PRECISION:
            # A Gibbs move of μ that holds κ.
            top_counts = class_tables if classes else counts
            _seat(rng, log_alphas[top], top_counts, top_tables)
            _redraw(rng, log_alphas[top], log_kappas[top], prior, top_tables)

        if classes:
            _exponentiate(log_alphas[top], class_prior)
            for c in range(classes):
                _redraw(rng, log_alphas[c], log_kappas[c], class_prior, class_tables[c])
    return acceptance
