"""The moves of the factor model's sampler, in Numba. docs/samplers.md derives them.

Group g's counts are Dirichlet-multinomial with α_gk = Σ_r θ_gr φ_rk, and κ_g = Σ_r θ_gr, where

    the loadings   θ_gr ~ Gamma(ρ_r, scale σ),   with ρ_r ~ Exponential(1),
    the profiles   φ_r ~ Dirichlet(β),           with β_k ~ Exponential(mean η),

and the two *scales* σ and η are log-normal. Each count is seated at tables, which `seating` defines
along with decays, and each table belongs to one factor r. Given t tables and the decays s, the
likelihood is Π (θ_gr φ_rk)^t e^(−s_g κ_g). So θ and φ are conjugate, and can be integrated out.
The categories that are never seen count as one, which comes last. A *cell* is a pair of a group and
a category whose count is not zero.

The code is plain loops, because Numba compiles array expressions slowly. A *jump* is a proposed
change in a logarithm. A move is accepted if its log ratio is above −E, where E is exponential, and
so −E is the logarithm of a uniform draw.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.random import Generator

from mcbhatta.samplers.seating import EXACT_FACTORS, binomial, draw_decay, later_tables, stirling

# Such a function is plain Python when Python calls it, and is compiled into a kernel that does.
# Sums may be reordered into vector instructions, but NaN must still compare as NaN.
_jitable = register_jitable(error_model="numpy", fastmath={"reassoc", "contract", "nsz"})

# A cell with up to this many tables has them listed, so that `_reassign` can move each. That helps
# rare categories most, and costs time for every table.
FEW_TABLES = 16

# The columns of `Seating.listed`.
_GROUP = 0
_CATEGORY = 1
_FACTOR = 2

# Up to this many tables pick their factors one by one. For more, a binomial draw pays for itself.
_FEW_PICKS = 24

# A factor with this share of a cell's weight takes all its tables, since the rest is rounding.
_WHOLE_SHARE = 1 - 1e-12

# The *head* of a count is its first terms, where a table is so likely that a draw for each term is
# cheaper than skipping ahead. It has this many terms,
_SHORTEST_HEAD = 8
# and this many more for each unit of α, by when the chance of a table has fallen to about 5%.
_HEAD_PER_ALPHA = 20
# A longer head is left to `later_tables`, whose work grows only as √α.
_LONGEST_HEAD = 10_000

# Loadings are kept above this, so that products of them do not underflow.
_SMALLEST = 1e-100

# Tables are drawn with at most this α, so that α + 1 still differs from α.
_LARGEST_ALPHA = 1e15

# A jump's width is from 1 to e^this times the guessed posterior sd, since that is only a guess.
_LOG_WIDTH_RANGE = 1.5

# A scale takes this many steps of its random walk in each sweep. They cost little beside seating.
_WALK_STEPS = 6

# The jumps of a group with one cell are widened at most this many times.
_LONGEST_TAIL = 20


class ScalePrior(NamedTuple):
    """The normal prior of the logarithm of a scale."""

    centre: float
    precision: float


class Target(NamedTuple):
    """The posterior to sample. It lists the cells that are not zero, group by group."""

    first_cells: np.ndarray
    """The cell at which each group starts, and then the end."""
    columns: np.ndarray
    """Each cell's place among the categories that are seen."""
    counts: np.ndarray
    """Each cell's count."""
    totals: np.ndarray
    """Each group's total."""
    never_seen: float
    """How many categories are never seen."""
    loading_prior: ScalePrior
    """The prior of σ."""
    profile_prior: ScalePrior
    """The prior of η."""


class State(NamedTuple):
    """The state of one chain."""

    theta: np.ndarray
    """``(group, factor)``."""
    phi: np.ndarray
    """``(category, factor)``."""
    rho: np.ndarray
    """``(factor,)``."""
    beta: np.ndarray
    """``(category,)``."""
    theta_scale: np.ndarray
    """σ, in an array of one, so that a move can change it."""
    beta_scale: np.ndarray
    """η, likewise."""


class Seating(NamedTuple):
    """Room for the tables of one sweep."""

    by_group: np.ndarray
    """The number of tables, as ``(group, factor)``."""
    by_category: np.ndarray
    """The number of tables, as ``(category, factor)``."""
    listed: np.ndarray
    """``(table, 3)``: the group, category and factor of each table of the cells that have few."""
    alpha: np.ndarray
    """The α of each cell."""


# What the random walks share


@_jitable
def rising_ratio(old: float, new: float, count: float) -> float:
    """Return log[(new)_n / (old)_n] for n = `count`. Nothing large cancels, whatever n."""
    ratio = 1.0
    for j in range(int(min(count, float(EXACT_FACTORS)))):
        ratio *= (new + j) / (old + j)
    if count <= EXACT_FACTORS:
        return math.log(ratio)
    # The other factors give Γ(high + gap) Γ(low) / [Γ(high) Γ(low + gap)], by Stirling's series.
    gap = new - old
    low = old + EXACT_FACTORS
    high = old + count
    return (
        math.log(ratio)
        + (high - 0.5) * math.log1p(gap / high)
        - (low - 0.5) * math.log1p(gap / low)
        + gap * math.log((high + gap) / (low + gap))
        + (stirling(1 / (high + gap)) - stirling(1 / high))
        - (stirling(1 / (low + gap)) - stirling(1 / low))
    )


@_jitable
def _total(values: np.ndarray) -> float:
    total = 0.0
    for value in values:
        total += value
    return total


@_jitable
def _draw_jump(rng: Generator, information: float) -> float:
    """Return a symmetric jump for a logarithm whose posterior precision is about `information`."""
    normal = rng.standard_normal()
    width = math.exp(_LOG_WIDTH_RANGE * rng.random())
    return normal * width / math.sqrt(information)


@_jitable
def _prior_gain(scale: float, jump: float, prior: ScalePrior) -> float:
    """Return the change in the log prior when a scale is multiplied by e^jump."""
    return -prior.precision * jump * (math.log(scale) - prior.centre + jump / 2)


# Scaling the loadings, with the tables integrated out


@_jitable
def _group_gain(target: Target, alpha: np.ndarray, group: int, kappa: float, jump: float) -> float:
    """Return the change in a group's log-likelihood when its α is multiplied by e^jump."""
    growth = math.exp(jump)
    gain = -rising_ratio(kappa, kappa * growth, target.totals[group])
    for cell in range(target.first_cells[group], target.first_cells[group + 1]):
        count = target.counts[cell]
        gain += jump if count == 1 else rising_ratio(alpha[cell], alpha[cell] * growth, count)
    return gain


@_jitable
def _scale_group(target: Target, state: State, alpha: np.ndarray, group: int, jump: float) -> None:
    """Multiply a group's loadings, and so the α of its cells, by e^jump."""
    growth = math.exp(jump)
    for r in range(len(state.rho)):
        state.theta[group, r] *= growth
    for cell in range(target.first_cells[group], target.first_cells[group + 1]):
        alpha[cell] *= growth


@_jitable
def _move_loadings(rng: Generator, target: Target, state: State, alpha: np.ndarray) -> float:
    """Make random walks in log κ, and return the share of the groups that moved by themselves.

    First each group's θ is scaled. Target: its likelihood · κ^Σρ e^(−κ/σ).
    Then all θ are scaled with σ, so that their prior does not change. Target: the likelihood times
    the prior of σ. `alpha` holds the α of each cell, and is kept up to date.
    """
    groups = len(target.totals)
    rho_total = _total(state.rho)
    total_information = 1.0
    moved = 0
    for g in range(groups):
        cells = target.first_cells[g + 1] - target.first_cells[g]
        # A guess at the precision of log κ, which only sets the width of the jump. κ shows in how
        # many observations are the first of their cell and how many are not, so the fewer limit it.
        information = min(cells, target.totals[g] - cells) / 2
        # One cell sets no lower limit to κ, and log κ then has the prior's tail, of length 1/Σρ.
        sharpness = min(max(rho_total, 1 / _LONGEST_TAIL), 1.0) if cells <= 1 else 1.0
        jump = _draw_jump(rng, (2 + information) * sharpness**2)
        kappa = _total(state.theta[g])
        log_ratio = rho_total * jump - kappa * math.expm1(jump) / state.theta_scale[0]
        log_ratio += _group_gain(target, alpha, g, kappa, jump)
        if log_ratio > -rng.standard_exponential() and kappa * math.exp(jump) > _SMALLEST:
            _scale_group(target, state, alpha, g, jump)
            moved += 1
        total_information += information

    jump = _draw_jump(rng, total_information)
    log_ratio = _prior_gain(state.theta_scale[0], jump, target.loading_prior)
    for g in range(groups):
        log_ratio += _group_gain(target, alpha, g, _total(state.theta[g]), jump)
    if log_ratio > -rng.standard_exponential():
        state.theta_scale[0] *= math.exp(jump)
        for g in range(groups):
            _scale_group(target, state, alpha, g, jump)
    return moved / groups


# Drawing the tables, and their factors


@_jitable
def _uniform_at(key: np.uint64, counter: int) -> float:
    """Return the uniform number at place `counter` of the SplitMix64 stream that `key` seeds.

    It has no state to update, so a loop over the counter compiles to vector instructions.
    """
    bits = key + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits = bits ^ (bits >> np.uint64(31))
    # The top 53 bits fill a float's mantissa.
    return np.int64(bits >> np.uint64(11)) * 2.0**-53


@_jitable
def _rare_tables(rng: Generator, alpha: float, place: float, count: float) -> float:
    """Return a draw of Σ Bernoulli(α/(α + j)) over `place` ≤ j < `count`, where tables are rare.

    Term j has a table if a Poisson process of rate log(1 + α/j) hits [j, j + 1). We simulate a
    faster process, at the last known rate α/j, and keep each hit in proportion to the true rate.
    """
    tables = 0.0
    rate = alpha / place
    while True:
        place += rng.standard_exponential() / rate
        if place >= count:
            return tables
        j = np.floor(place)
        threshold = rng.random() * rate
        rate = alpha / j
        # x(1 − x/2) < log(1 + x) < x, so the logarithm is seldom needed.
        is_surely_kept = threshold < rate * (1 - rate / 2)
        if is_surely_kept or (threshold < rate and threshold < math.log1p(rate)):
            tables += 1
            place = j + 1


@_jitable
def _draw_tables(rng: Generator, alpha: float, count: float) -> float:
    """Return a draw of the number of tables of a positive count.

    It has the distribution of `seating.table_count`, and is quicker for the usual small α.
    """
    if count == 1:
        return 1.0
    head = min(count, _SHORTEST_HEAD + np.floor(_HEAD_PER_ALPHA * alpha))
    if head > _LONGEST_HEAD:
        return 1 + later_tables(rng, min(alpha, _LARGEST_ALPHA), 1.0, count)
    key = np.uint64(rng.random() * 2.0**53)
    head_tables = 1
    for j in range(1, int(head)):
        # No branch and no division, so that the loop compiles to quick vector instructions.
        head_tables += int(_uniform_at(key, j) * (alpha + j) < alpha)
    if head < count:
        return head_tables + _rare_tables(rng, max(alpha, _SMALLEST), head, count)
    return float(head_tables)


@_jitable
def _pick(rng: Generator, running_sums: np.ndarray) -> int:
    """Return a random index, in proportion to the weights whose running sums are given."""
    threshold = rng.random() * running_sums[-1]
    index = 0
    for r in range(len(running_sums) - 1):
        # Unlike a search, counting has no branch to mispredict.
        index += int(running_sums[r] <= threshold)
    return index


@_jitable
def _share_out(rng: Generator, tables: float, running_sums: np.ndarray, taken: np.ndarray) -> None:
    """Write a multinomial draw of how many of the tables each factor takes into `taken`.

    `running_sums` are those of the factors' weights, and are overwritten.
    """
    factors = len(running_sums)
    for r in range(factors):
        taken[r] = 0.0
    while tables > _FEW_PICKS:
        # The heaviest factor goes first, since it mostly leaves few tables for the others.
        heaviest = 0
        largest_weight = running_sums[0]
        for r in range(1, factors):
            weight = running_sums[r] - running_sums[r - 1]
            if weight > largest_weight:
                heaviest = r
                largest_weight = weight
        share = largest_weight / running_sums[-1]
        won = tables if share > _WHOLE_SHARE else binomial(rng, tables, share)
        taken[heaviest] += won
        tables -= won

        # Take its weight out of the sums, in a way that leaves it exactly none.
        sum_before = running_sums[heaviest - 1] if heaviest else 0.0
        sum_through = running_sums[heaviest]
        for r in range(heaviest, factors):
            running_sums[r] = sum_before + (running_sums[r] - sum_through)
    for _ in range(int(tables)):
        taken[_pick(rng, running_sums)] += 1


@_jitable
def _seat(
    rng: Generator, target: Target, state: State, seating: Seating, running_sums: np.ndarray
) -> int:
    """Draw each cell's tables into `seating`, and return how many of them were listed.

    A table takes factor r in proportion to θ_gr φ_rk. `running_sums` is room for each factor.
    """
    theta = state.theta
    phi = state.phi
    factors = len(running_sums)
    by_group = seating.by_group
    by_category = seating.by_category
    taken = np.empty(factors)
    by_group[:] = 0
    by_category[:] = 0
    listed_count = 0
    for g in range(len(theta)):
        for cell in range(target.first_cells[g], target.first_cells[g + 1]):
            k = target.columns[cell]
            alpha = 0.0
            for r in range(factors):
                alpha += theta[g, r] * phi[k, r]
                running_sums[r] = alpha
            tables = _draw_tables(rng, alpha, target.counts[cell])
            if tables > FEW_TABLES:
                _share_out(rng, tables, running_sums, taken)
                for r in range(factors):
                    by_group[g, r] += taken[r]
                    by_category[k, r] += taken[r]
                continue
            for _ in range(int(tables)):
                r = _pick(rng, running_sums)
                by_group[g, r] += 1
                by_category[k, r] += 1
                seating.listed[listed_count, _GROUP] = g
                seating.listed[listed_count, _CATEGORY] = k
                seating.listed[listed_count, _FACTOR] = r
                listed_count += 1
    return listed_count


@_jitable
def _reassign(
    rng: Generator,
    state: State,
    seating: Seating,
    listed_count: int,
    by_factor: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Draw the factor of each listed table again, with θ and φ integrated out.

    This lets a rare category change its factor. Counting only the other tables t, a table of group
    g and category k takes factor r in proportion to (ρ_r + t_gr)(β_k + t_kr)/(Σβ + t_r).

    `by_factor` holds t_r. It and the two tallies of `seating` are kept up to date, but the list is
    not. `weights` is room for each factor.
    """
    by_group = seating.by_group
    by_category = seating.by_category
    rho = state.rho
    factors = len(rho)
    beta_total = _total(state.beta)
    # A table changes at most two of the denominators, so their reciprocals are kept.
    reciprocals = np.empty(factors)
    for r in range(factors):
        reciprocals[r] = 1 / (beta_total + by_factor[r])

    for table in range(listed_count):
        g = seating.listed[table, _GROUP]
        k = seating.listed[table, _CATEGORY]
        old_factor = seating.listed[table, _FACTOR]
        by_group[g, old_factor] -= 1
        by_category[k, old_factor] -= 1
        by_factor[old_factor] -= 1
        reciprocals[old_factor] = 1 / (beta_total + by_factor[old_factor])

        beta = state.beta[k]
        group_tables = by_group[g]
        category_tables = by_category[k]
        total_weight = 0.0
        for r in range(factors):
            weights[r] = (rho[r] + group_tables[r]) * (beta + category_tables[r]) * reciprocals[r]
            total_weight += weights[r]

        # Most tables stay where they were, so that factor is tried first, and spares the search.
        remainder = rng.random() * total_weight - weights[old_factor]
        new_factor = old_factor
        if remainder >= 0:
            weights[old_factor] = 0.0
            for r in range(factors):
                if weights[r] > 0:
                    remainder -= weights[r]
                    new_factor = r
                    if remainder < 0:
                        break

        by_group[g, new_factor] += 1
        by_category[k, new_factor] += 1
        by_factor[new_factor] += 1
        reciprocals[new_factor] = 1 / (beta_total + by_factor[new_factor])


# Drawing the parameters, given the tables


@_jitable
def _walk_scale(
    rng: Generator,
    scale: float,
    prior: ScalePrior,
    shape: float,
    tables: np.ndarray,
    decays: np.ndarray,
) -> float:
    """Return the scale of some gamma variables after a random walk in its logarithm.

    The variables have this `shape`, and are integrated out. Each has its `tables` and its decay.

    Target: the scale's prior times Π scale^tables / (1 + scale·decay)^(shape + tables).
    """
    information = prior.precision
    for count in tables:
        information += shape * count / (shape + count)
    for _ in range(_WALK_STEPS):
        jump = _draw_jump(rng, information)
        log_ratio = _prior_gain(scale, jump, prior)
        relative_rise = math.expm1(jump)
        for i in range(len(tables)):
            scaled_decay = scale * decays[i]
            log_ratio += tables[i] * jump - (shape + tables[i]) * math.log1p(
                relative_rise * scaled_decay / (1 + scaled_decay)
            )
        if log_ratio > -rng.standard_exponential():
            scale *= math.exp(jump)
    return scale


@_jitable
def _draw_loadings(rng: Generator, target: Target, state: State, by_group: np.ndarray) -> None:
    """Draw σ and ρ with θ integrated out, and then θ, given the ``(group, factor)`` tables t."""
    theta = state.theta
    rho = state.rho
    groups, factors = by_group.shape

    # Each group's decay s, and then σ.
    tables = np.empty(groups)
    decays = np.zeros(groups)
    for g in range(groups):
        tables[g] = _total(by_group[g])
        if tables[g]:
            decays[g] = draw_decay(rng, _total(theta[g]), target.totals[g])
    scale = _walk_scale(
        rng, state.theta_scale[0], target.loading_prior, _total(rho), tables, decays
    )
    state.theta_scale[0] = scale

    # With θ integrated out, ρ_r enters through (ρ_r)_t. So each t_gr is itself seated, at *second*
    # tables. Then ρ_r ~ Gamma(1 + its second tables, rate 1 + Σ log(1 + σs_g)).
    rho_rate = 1.0
    for g in range(groups):
        rho_rate += math.log1p(scale * decays[g])
    for r in range(factors):
        rho_shape = 1.0
        for g in range(groups):
            if by_group[g, r]:
                rho_shape += _draw_tables(rng, rho[r], by_group[g, r])
        rho[r] = rng.standard_gamma(rho_shape) / rho_rate

    # θ_gr ~ Gamma(ρ_r + t_gr, rate 1/σ + s_g).
    for g in range(groups):
        for r in range(factors):
            loading = rng.standard_gamma(rho[r] + by_group[g, r]) / (1 / scale + decays[g])
            theta[g, r] = max(loading, _SMALLEST)


@_jitable
def _move_beta(
    rng: Generator, target: Target, state: State, by_category: np.ndarray, by_factor: np.ndarray
) -> None:
    """Multiply all β and their scale η by one factor, with φ integrated out.

    Target: the prior of η times the Dirichlet-multinomial law of each factor's tables. These are
    given as ``(category, factor)`` and as ``(factor,)``.
    """
    beta = state.beta
    beta_total = _total(beta)
    # The precision is guessed as in `_move_loadings`, with the tables in place of the counts.
    filled_cells = 0.0
    for k in range(len(beta)):
        for r in range(len(by_factor)):
            if by_category[k, r] > 0:
                filled_cells += 1
    information = 1 + min(filled_cells, _total(by_factor) - filled_cells) / 2
    jump = _draw_jump(rng, information)
    growth = math.exp(jump)

    log_ratio = _prior_gain(state.beta_scale[0], jump, target.profile_prior)
    for factor_tables in by_factor:
        log_ratio -= rising_ratio(beta_total, beta_total * growth, factor_tables)
    for k in range(len(beta)):
        for r in range(len(by_factor)):
            count = by_category[k, r]
            if count > 0:
                log_ratio += jump if count == 1 else rising_ratio(beta[k], beta[k] * growth, count)

    if log_ratio > -rng.standard_exponential():
        state.beta_scale[0] *= growth
        for k in range(len(beta)):
            beta[k] *= growth


@_jitable
def _normalise_profiles(
    rng: Generator, phi: np.ndarray, totals: np.ndarray, beta: np.ndarray, running_sums: np.ndarray
) -> None:
    """Divide the gamma draws in `phi` by each factor's total, so that they become profiles.

    If all of a factor's draws underflowed, its profile is as good as a vertex, which is picked in
    proportion to β. `running_sums` is room for each category.
    """
    categories, factors = phi.shape
    for r in range(factors):
        if totals[r] < _SMALLEST:
            running_sum = 0.0
            for k in range(categories):
                running_sum += beta[k]
                running_sums[k] = running_sum
                phi[k, r] = 0.0
            phi[_pick(rng, running_sums), r] = 1.0
            totals[r] = 1.0
    for k in range(categories):
        for r in range(factors):
            phi[k, r] /= totals[r]


@_jitable
def _draw_profiles(
    rng: Generator, target: Target, state: State, by_category: np.ndarray, by_factor: np.ndarray
) -> None:
    """Draw η and β with φ integrated out, and then φ, given the tables t as for `_move_beta`."""
    beta = state.beta
    phi = state.phi
    categories, factors = by_category.shape
    seen_categories = categories - 1
    beta_total = _total(beta)

    # With φ integrated out, each factor's tables are a Dirichlet-multinomial row with α = β. So the
    # row has a decay, and its numbers of tables are themselves seated, at second tables.
    second_tables = np.zeros(categories)
    # These two are arrays of one, because `_walk_scale` takes Σβ as a single gamma variable.
    second_total = np.zeros(1)
    decay = np.zeros(1)
    for factor_tables in by_factor:
        if factor_tables:
            decay[0] += draw_decay(rng, beta_total, factor_tables)
    for k in range(categories):
        for r in range(factors):
            if by_category[k, r]:
                second_tables[k] += _draw_tables(rng, beta[k], by_category[k, r])
    second_total[0] = _total(second_tables)

    all_categories = seen_categories + target.never_seen
    scale = _walk_scale(
        rng, state.beta_scale[0], target.profile_prior, all_categories, second_total, decay
    )
    state.beta_scale[0] = scale

    # β_k ~ Gamma(1 + its second tables, rate 1/η + decay), and φ_r ~ Dirichlet(β + t_r).
    totals = np.zeros(factors)
    for k in range(categories):
        # The last β is a sum over the categories that are never seen, each with the shape one.
        shape = 1 + second_tables[k] if k < seen_categories else target.never_seen
        beta[k] = rng.standard_gamma(shape) / (1 / scale + decay[0])
        for r in range(factors):
            phi[k, r] = rng.standard_gamma(beta[k] + by_category[k, r])
            totals[r] += phi[k, r]
    # The second tables have been used, so their array serves as room.
    _normalise_profiles(rng, phi, totals, beta, running_sums=second_tables)


# A sweep


@_jitable
def _fill_alpha(target: Target, state: State, alpha: np.ndarray) -> None:
    """Write α_gk = Σ_r θ_gr φ_rk for each cell."""
    theta = state.theta
    phi = state.phi
    factors = len(state.rho)
    for g in range(len(theta)):
        for cell in range(target.first_cells[g], target.first_cells[g + 1]):
            k = target.columns[cell]
            total = 0.0
            for r in range(factors):
                total += theta[g, r] * phi[k, r]
            alpha[cell] = total


def step(rng: Generator, target: Target, state: State, seating: Seating, sweeps: int) -> float:
    """Advance one chain, and return the mean acceptance rate of `_move_loadings`."""
    factors = len(state.rho)
    by_factor = np.empty(factors)
    scratch = np.empty(factors)
    acceptance = 0.0
    for _ in range(sweeps):
        _fill_alpha(target, state, seating.alpha)
        acceptance += _move_loadings(rng, target, state, seating.alpha) / sweeps
        listed_count = _seat(rng, target, state, seating, scratch)
        for r in range(factors):
            by_factor[r] = _total(seating.by_group[:, r])
        _reassign(rng, state, seating, listed_count, by_factor, scratch)
        _draw_loadings(rng, target, state, seating.by_group)
        _move_beta(rng, target, state, seating.by_category, by_factor)
        _draw_profiles(rng, target, state, seating.by_category, by_factor)
    return acceptance
