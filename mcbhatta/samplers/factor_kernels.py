"""Numba kernels of the factor model's sampler; docs/samplers.md derives the moves.

A group's counts are Dirichlet-multinomial with α = θφ. Each count is seated at *tables*, and each
table belongs to a factor; given those, θ and φ are conjugate, and can be integrated out. The
categories that are never seen count as one, which comes last.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from mcbhatta.samplers.seating import binomial, draw_decay, later_tables, stirling

_helper = register_jitable(error_model="numpy", fastmath={"reassoc", "contract", "nsz"})

# A cell's tables are given to factors one by one up to this many, and otherwise all at once.
FEW_TABLES = 16
_FEW_PICKS = 24
_FEW_COUNTS, _DENSE_HEAD, _LONGEST_HEAD = 8, 20, 10_000
_SMALLEST, _LARGEST = 1e-100, 1e15
_WALKS, _LONGEST_TAIL = 6, 20


class Target(NamedTuple):
    """The posterior to sample. The cells that are not zero are listed by group."""

    first_cells: np.ndarray
    """Where each group starts, and the last ends."""
    columns: np.ndarray
    """Each cell's place among the categories that are seen."""
    counts: np.ndarray
    totals: np.ndarray
    never_seen: float
    """How many categories are never seen."""
    loading_prior: tuple[float, float]
    profile_prior: tuple[float, float]
    """The mean and the precision of the logarithm of each of the two scales."""


class State(NamedTuple):
    theta: np.ndarray
    """``(group, factor)``."""
    phi: np.ndarray
    """``(category, factor)``."""
    rho: np.ndarray
    beta: np.ndarray
    theta_scale: np.ndarray
    beta_scale: np.ndarray
    """σ and η, each in an array of one, which a move can change."""


class Seating(NamedTuple):
    """The tables of one sweep."""

    by_group: np.ndarray
    by_category: np.ndarray
    """How many each factor has; shaped as θ and φ."""
    listed: np.ndarray
    """The group, category and factor of each table of a cell that has few."""
    alpha: np.ndarray
    """Of each cell."""


@_helper
def rising_ratio(old: float, new: float, count: float) -> float:
    """log (new)_n / (old)_n. Nothing large cancels, whatever n."""
    ratio = 1.0
    for j in range(int(min(count, 8.0))):
        ratio *= (new + j) / (old + j)
    if count <= 8:
        return math.log(ratio)
    gap, low, high = new - old, old + 8, old + count
    return (
        math.log(ratio)
        + (high - 0.5) * math.log1p(gap / high)
        - (low - 0.5) * math.log1p(gap / low)
        + gap * math.log((high + gap) / (low + gap))
        + (stirling(1 / (high + gap)) - stirling(1 / high))
        - (stirling(1 / (low + gap)) - stirling(1 / low))
    )


@_helper
def _total(values: np.ndarray) -> float:
    total = 0.0
    for value in values:
        total += value
    return total


@_helper
def _jump(rng: Any, information: float) -> float:
    """A symmetric step for a logarithm about which there is roughly this much information."""
    return rng.standard_normal() * math.exp(1.5 * rng.random()) / math.sqrt(information)


@_helper
def _prior_gain(scale: float, jump: float, prior: tuple[float, float]) -> float:
    return -prior[1] * jump * (math.log(scale) - prior[0] + jump / 2)


@_helper
def _row_gain(target: Target, alpha: np.ndarray, group: int, kappa: float, jump: float) -> float:
    """The change in a group's log-likelihood when its α grows by e^jump."""
    growth = math.exp(jump)
    gain = -rising_ratio(kappa, kappa * growth, target.totals[group])
    for i in range(target.first_cells[group], target.first_cells[group + 1]):
        count = target.counts[i]
        gain += jump if count == 1 else rising_ratio(alpha[i], alpha[i] * growth, count)
    return gain


@_helper
def _grow(target: Target, state: State, alpha: np.ndarray, group: int, jump: float) -> None:
    growth = math.exp(jump)
    for r in range(len(state.rho)):
        state.theta[group, r] *= growth
    for i in range(target.first_cells[group], target.first_cells[group + 1]):
        alpha[i] *= growth


@_helper
def _move_loadings(rng: Any, target: Target, state: State, alpha: np.ndarray) -> float:
    """Random walks in log κ, with the tables integrated out: each group's, and then all together.

    Ratio for a group: that of its likelihood times κ^Σρ e^(−κ/scale). All together take the scale
    along, so their prior does not change: that of the likelihood times the scale's prior.
    Returns the share of the groups that moved.
    """
    groups, shape, information, moved = len(target.totals), _total(state.rho), 1.0, 0
    for g in range(groups):
        cells = target.first_cells[g + 1] - target.first_cells[g]
        evidence = min(cells, target.totals[g] - cells) / 2
        # One cell sets no lower limit to κ, and log κ then has the prior's tail, of length 1/Σρ.
        sharpness = min(max(shape, 1 / _LONGEST_TAIL), 1.0) if cells <= 1 else 1.0
        jump, kappa = _jump(rng, (2 + evidence) * sharpness**2), _total(state.theta[g])
        gain = shape * jump - kappa * math.expm1(jump) / state.theta_scale[0]
        gain += _row_gain(target, alpha, g, kappa, jump)
        if gain > -rng.standard_exponential() and kappa * math.exp(jump) > _SMALLEST:
            _grow(target, state, alpha, g, jump)
            moved += 1
        information += evidence
    jump = _jump(rng, information)
    gain = _prior_gain(state.theta_scale[0], jump, target.loading_prior)
    for g in range(groups):
        gain += _row_gain(target, alpha, g, _total(state.theta[g]), jump)
    if gain > -rng.standard_exponential():
        state.theta_scale[0] *= math.exp(jump)
        for g in range(groups):
            _grow(target, state, alpha, g, jump)
    return moved / groups


@_helper
def _uniform(key: np.uint64, counter: int) -> float:
    """SplitMix64's output at a place in its stream, so that a loop of these runs as vectors."""
    bits = key + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@_helper
def _rare_tables(rng: Any, alpha: float, place: float, count: float) -> float:
    """As `later_tables`: count j has a table if a Poisson process of rate log(1 + α/j) hits it."""
    tables, rate = 0.0, alpha / place
    while True:
        place += rng.standard_exponential() / rate
        if place >= count:
            return tables
        j = np.floor(place)
        level, rate = rng.random() * rate, alpha / j
        # The logarithm lies between these two bounds, so it is seldom needed.
        if level < rate * (1 - rate / 2) or (level < rate and level < math.log1p(rate)):
            tables, place = tables + 1, j + 1


@_helper
def _tables(rng: Any, alpha: float, count: float) -> float:
    """While the chance is high, a draw for each count is cheaper than skipping ahead."""
    if count == 1:
        return 1.0
    head, tables = min(count, _FEW_COUNTS + np.floor(_DENSE_HEAD * alpha)), 1
    if head > _LONGEST_HEAD:
        return 1 + later_tables(rng, min(alpha, _LARGEST), 1.0, count)
    key = np.uint64(rng.random() * 2.0**53)
    for j in range(1, int(head)):
        tables += _uniform(key, j) * (alpha + j) < alpha
    return tables + (_rare_tables(rng, max(alpha, _SMALLEST), head, count) if head < count else 0.0)


@_helper
def _pick(rng: Any, sums: np.ndarray) -> int:
    """From running sums of weights. Counting has no branch to mispredict."""
    place, found = rng.random() * sums[-1], 0
    for r in range(len(sums) - 1):
        found += sums[r] <= place
    return found


@_helper
def _share_out(rng: Any, tables: float, sums: np.ndarray, taken: np.ndarray) -> None:
    """A multinomial draw into `taken`, from running `sums`, which are overwritten."""
    factors = len(sums)
    for r in range(factors):
        taken[r] = 0.0
    while tables > _FEW_PICKS:
        # The likeliest factor mostly leaves few tables for the others.
        top, most = 0, sums[0]
        for r in range(1, factors):
            if sums[r] - sums[r - 1] > most:
                top, most = r, sums[r] - sums[r - 1]
        share = most / sums[-1]
        hits = tables if share > 1 - 1e-12 else binomial(rng, tables, share)
        taken[top] += hits
        tables -= hits
        below, above = sums[top - 1] if top else 0.0, sums[top]
        for r in range(top, factors):
            sums[r] = below + (sums[r] - above)
    for _ in range(int(tables)):
        taken[_pick(rng, sums)] += 1


@_helper
def _seat(rng: Any, target: Target, state: State, seating: Seating, sums: np.ndarray) -> int:
    """Gibbs: each cell's tables, and their factors in proportion to θφ. Returns those listed."""
    theta, phi, factors, listed = state.theta, state.phi, len(sums), 0
    by_group, by_category, taken = seating.by_group, seating.by_category, np.empty(factors)
    by_group[:] = 0
    by_category[:] = 0
    for g in range(len(theta)):
        for i in range(target.first_cells[g], target.first_cells[g + 1]):
            k, total = target.columns[i], 0.0
            for r in range(factors):
                total += theta[g, r] * phi[k, r]
                sums[r] = total
            tables = _tables(rng, total, target.counts[i])
            if tables > FEW_TABLES:
                _share_out(rng, tables, sums, taken)
                for r in range(factors):
                    by_group[g, r] += taken[r]
                    by_category[k, r] += taken[r]
                continue
            for _ in range(int(tables)):
                r = _pick(rng, sums)
                by_group[g, r] += 1
                by_category[k, r] += 1
                seating.listed[listed, 0], seating.listed[listed, 1] = g, k
                seating.listed[listed, 2] = r
                listed += 1
    return listed


@_helper
def _reassign(
    rng: Any, state: State, seating: Seating, listed: int, sizes: np.ndarray, weights: np.ndarray
) -> None:
    """Gibbs, with θ and φ integrated out, which lets a rare category change its factor.

    A table takes factor r in proportion to (ρ + its group's)(β + its category's)/(Σβ + all) of r's
    other tables.
    """
    by_group, by_category, rho = seating.by_group, seating.by_category, state.rho
    factors, weight = len(rho), _total(state.beta)
    inverse = np.empty(factors)
    for r in range(factors):
        inverse[r] = 1 / (weight + sizes[r])
    for i in range(listed):
        g, k, r = seating.listed[i, 0], seating.listed[i, 1], seating.listed[i, 2]
        by_group[g, r] -= 1
        by_category[k, r] -= 1
        sizes[r] -= 1
        inverse[r], beta, total = 1 / (weight + sizes[r]), state.beta[k], 0.0
        of_group, of_category = by_group[g], by_category[k]
        for j in range(factors):
            weights[j] = (rho[j] + of_group[j]) * (beta + of_category[j]) * inverse[j]
            total += weights[j]
        # Most tables stay where they were, and then no running sum is needed.
        left, new = rng.random() * total - weights[r], r
        if left >= 0:
            weights[r] = 0.0
            for j in range(factors):
                if weights[j] > 0:
                    left, new = left - weights[j], j
                    if left < 0:
                        break
        by_group[g, new] += 1
        by_category[k, new] += 1
        sizes[new] += 1
        inverse[new] = 1 / (weight + sizes[new])


@_helper
def _walk_scale(
    rng: Any,
    scale: float,
    prior: tuple[float, float],
    shape: float,
    tables: np.ndarray,
    decays: np.ndarray,
) -> float:
    """A random walk in the log scale of gamma variables that are integrated out.

    Target, and so the ratio: its prior times Π scale^tables / (1 + scale·decay)^(shape + tables).
    """
    information = prior[1]
    for count in tables:
        information += shape * count / (shape + count)
    for _ in range(_WALKS):
        jump = _jump(rng, information)
        gain, rise = _prior_gain(scale, jump, prior), math.expm1(jump)
        for i in range(len(tables)):
            pull = scale * decays[i]
            gain += tables[i] * jump - (shape + tables[i]) * math.log1p(rise * pull / (1 + pull))
        if gain > -rng.standard_exponential():
            scale *= math.exp(jump)
    return scale


@_helper
def _draw_loadings(rng: Any, target: Target, state: State, by_group: np.ndarray) -> None:
    """Gibbs: each group's decay; with θ integrated out, its scale and ρ; then θ."""
    theta, rho, (groups, factors) = state.theta, state.rho, by_group.shape
    tables, decays, rate = np.empty(groups), np.zeros(groups), 1.0
    for g in range(groups):
        tables[g] = _total(by_group[g])
        if tables[g]:
            decays[g] = draw_decay(rng, _total(theta[g]), target.totals[g])
    scale = _walk_scale(
        rng, state.theta_scale[0], target.loading_prior, _total(rho), tables, decays
    )
    state.theta_scale[0] = scale
    for g in range(groups):
        rate += math.log1p(scale * decays[g])
    for r in range(factors):
        shape = 1.0
        for g in range(groups):
            if by_group[g, r]:
                shape += _tables(rng, rho[r], by_group[g, r])
        rho[r] = rng.standard_gamma(shape) / rate
    for g in range(groups):
        for r in range(factors):
            draw = rng.standard_gamma(rho[r] + by_group[g, r]) / (1 / scale + decays[g])
            theta[g, r] = max(draw, _SMALLEST)


@_helper
def _move_beta(
    rng: Any, target: Target, state: State, by_category: np.ndarray, sizes: np.ndarray
) -> None:
    """A random walk in the log of all β and their scale, with φ integrated out.

    Ratio: that of the scale's prior times the Dirichlet-multinomial law of each factor's tables.
    """
    beta, weight, filled = state.beta, _total(state.beta), 0.0
    for k in range(len(beta)):
        for r in range(len(sizes)):
            filled += by_category[k, r] > 0
    jump = _jump(rng, 1 + min(filled, _total(sizes) - filled) / 2)
    growth, gain = math.exp(jump), _prior_gain(state.beta_scale[0], jump, target.profile_prior)
    for size in sizes:
        gain -= rising_ratio(weight, weight * growth, size)
    for k in range(len(beta)):
        for r in range(len(sizes)):
            count = by_category[k, r]
            if count > 0:
                gain += jump if count == 1 else rising_ratio(beta[k], beta[k] * growth, count)
    if gain > -rng.standard_exponential():
        state.beta_scale[0] *= growth
        for k in range(len(beta)):
            beta[k] *= growth


@_helper
def _draw_profiles(
    rng: Any, target: Target, state: State, by_category: np.ndarray, sizes: np.ndarray
) -> None:
    """Gibbs, with φ integrated out: a second round of tables and decays, β's scale, β. Then φ."""
    beta, phi, (rows, factors) = state.beta, state.phi, by_category.shape
    weight, tables, all_tables, decay = _total(beta), np.zeros(rows), np.zeros(1), np.zeros(1)
    for size in sizes:
        if size:
            decay[0] += draw_decay(rng, weight, size)
    for k in range(rows):
        for r in range(factors):
            if by_category[k, r]:
                tables[k] += _tables(rng, beta[k], by_category[k, r])
    all_tables[0], categories = _total(tables), rows - 1 + target.never_seen
    scale = _walk_scale(
        rng, state.beta_scale[0], target.profile_prior, categories, all_tables, decay
    )
    state.beta_scale[0], totals = scale, np.zeros(factors)
    for k in range(rows):
        shape = 1 + tables[k] if k < rows - 1 else target.never_seen
        beta[k] = rng.standard_gamma(shape) / (1 / scale + decay[0])
        for r in range(factors):
            phi[k, r] = rng.standard_gamma(beta[k] + by_category[k, r])
            totals[r] += phi[k, r]
    for r in range(factors):
        if totals[r] < _SMALLEST:
            # Every draw underflowed, so the profile is as good as a vertex.
            running = 0.0
            for k in range(rows):
                running += beta[k]
                phi[k, r], tables[k] = 0.0, running
            phi[_pick(rng, tables), r] = totals[r] = 1.0
    for k in range(rows):
        for r in range(factors):
            phi[k, r] /= totals[r]


def step(rng: Any, target: Target, state: State, seating: Seating, sweeps: int) -> float:
    """Advance one chain in the room of `seating`. Returns `_move_loadings`'s acceptance rate."""
    theta, phi, alpha, factors = state.theta, state.phi, seating.alpha, len(state.rho)
    sizes, sums, rate = np.empty(factors), np.empty(factors), 0.0
    for _ in range(sweeps):
        for g in range(len(theta)):
            for i in range(target.first_cells[g], target.first_cells[g + 1]):
                k, total = target.columns[i], 0.0
                for r in range(factors):
                    total += theta[g, r] * phi[k, r]
                alpha[i] = total
        rate += _move_loadings(rng, target, state, alpha) / sweeps
        listed = _seat(rng, target, state, seating, sums)
        for r in range(factors):
            sizes[r] = _total(seating.by_group[:, r])
        _reassign(rng, state, seating, listed, sizes, sums)
        _draw_loadings(rng, target, state, seating.by_group)
        _move_beta(rng, target, state, seating.by_category, sizes)
        _draw_profiles(rng, target, state, seating.by_category, sizes)
    return rate
