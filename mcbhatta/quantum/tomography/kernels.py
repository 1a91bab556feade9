"""The likelihood and the moves of the tomography sampler, in Numba. docs/samplers.md derives them.

The state is ρ ∝ AA†. The n entries of A are independent complex normals, whose variances v are set
by a few *hyperparameters* h. Only the direction of A matters, and it has the density
D = E^−n / Πv, with the *energy* E = Σ|A|²/v. So the target is L(ρ) · D · prior(h). During the
warm-up, the likelihood L is raised to a *power* that grows to one.

A is kept flat, column after column, in a basis whose first vector is the target ket. So each column
has one variance *along* the target and one *across* it. The likelihood follows `Design`, which
defines coordinates, sites, cells and groups:

    A → R = Re AA† + Im AA† → coordinates → through each site → the weight of each cell.

ρ is never normalised on the way: a cell's chance is its weight over that of its group. The *drift*
ω lets a group's shares scatter about those chances, and the *readout* is each qubit's two chances
of being misread.

The code is plain loops, because Numba compiles array expressions slowly. It is one file, because
Numba's cache notices changes only in the file of the function that it stores. The compiler may
regroup arithmetic, so even swapping two statements can change the rounding, and with it the draws
of a seeded run.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.random import Generator

# Sums may be reordered into vector instructions, but NaN must still compare as NaN.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
# Such a function is plain Python when Python calls it, and is compiled into a kernel that does.
_jitable = register_jitable(**_OPTIONS)
# For what allocates nothing: counting references to its arrays would cost as much as its work.
_jitable_uncounted = register_jitable(**_OPTIONS, _nrt=False)
# Numba checks a signed index for being negative, which keeps a loop from running as vectors.
_unsigned = np.uint64

# The families of priors. In the first, all variances are equal, and h means nothing.
FIXED = 0
# h are the eigenphases of a random unitary, and column j has the variance cos²(h_j/2).
BURES = 1
# h are steps down in log variance: off the target in the first column, then before each later one.
GAPS = 2

# A step is exponential. A slight one leaves the variance about as it was,
SLIGHT_RATE = 3.0
# and a real gap spreads the prior over many scales of impurity.
GAP_RATE = 0.3

# The mean of the exponential prior on the drift ω. A larger one would widen intervals more readily.
DRIFT_MEAN = 0.05

# The columns of an array of variances, which has a row for each column of A.
_ALONG = 0
_ACROSS = 1

# A qubit's ρ has a coordinate for the identity and for each of three axes, with two outcomes each.
_AXES = 3
_COORDINATES = 4
_OUTCOMES = 6

# A weight counts as at least this, so that its logarithm is finite.
_TINY = 1e-300

# In a gradient, a cell has at least this share of its group's weight, so that squares stay finite.
_SMALLEST_SHARE = 1e-100

_LOG_2 = math.log(2)
_ROOT_HALF_BITS = int(np.sqrt(0.5).view(np.int64))
_MANTISSA_BITS = 52

# From this argument on, the first term that the digamma series omits is under 1e-8.
_DIGAMMA_SERIES_FROM = 6

# The *pin* is the precision of a normal prior on log tr AA†, which ρ does not depend on. It keeps
# trajectories away from A = 0, where the likelihood is sharp. A stronger one needs shorter steps.
_LEAST_PIN = 8.0

# The step size is tuned toward this chance of acceptance. A higher one needs more steps.
_TARGET_ACCEPTANCE = 0.85

# Outside these rates, the draw of `_turn_columns` would lose its digits or overflow.
_LEAST_TURN_RATE = 1e-9
_MOST_TURN_RATE = 1e100

# The best width of a random walk is not known. So each jump's width has a logarithm that is uniform
# over a range, from a least value on. Holding A leaves h less room than rescaling it does.
_HYPER_LOG_WIDTH_RANGE = 2.5
_LEAST_LOG_WIDTH_HOLDING = -1.8
_LEAST_LOG_WIDTH_RESCALING = -0.8
_DRIFT_LOG_WIDTH_RANGE = 3
_LEAST_DRIFT_LOG_WIDTH = -2.5

# How often `_propose_hyper` makes each special proposal, at the cost of the plain jumps.
_SIGN_FLIP_CHANCE = 0.2
_LEADING_STEP_CHANCE = 0.3
_SWAP_CHANCE = 0.3

# The hyperparameters mix slowest, so each sweep moves them this often, and more for each column.
_HYPER_MOVES = 8
_HYPER_MOVES_PER_COLUMN = 3

# Each move of the drift costs one likelihood, which is little beside a trajectory.
_DRIFT_MOVES = 4

# Below this drift, differences of lgamma lose their digits.
_LEAST_DRIFT = 1e-5


class Model(NamedTuple):
    """The posterior to sample. The first seven fields are those of `Design`."""

    entries: np.ndarray
    weights: np.ndarray
    maps: np.ndarray
    cells: np.ndarray
    starts: np.ndarray
    counts: np.ndarray
    calibration: np.ndarray
    shots: np.ndarray
    """The total count of each group."""
    mirror: np.ndarray
    """u, where 1 − 2uu† swaps the first basis vector with the target ket, up to a phase.
    Without a target it is all zeros."""
    family: int
    """`FIXED`, `BURES` or `GAPS`."""
    gap_chances: np.ndarray
    """For each step of `GAPS`, the chance that it is a real gap; or zero, if there is no step."""
    overdispersed: bool
    """Whether the drift is learnt."""


class Chain(NamedTuple):
    """The state of one chain, its tuning, and from `gradient` on, room to work in."""

    position: np.ndarray
    """A; then, for each qubit whose readout is learnt, two logits as one complex number."""
    hyper: np.ndarray
    """h, with a value for each column of A."""
    drift: np.ndarray
    """ω, in an array of one. Each group's shares are Dirichlet with the total 1/ω²."""
    step_size: np.ndarray
    """The size of a leapfrog step, in an array of one."""
    stiffness: np.ndarray
    """The likelihood's expected curvature: first a part that the columns share in proportion to
    their variances, then a part for each column, and then one for each qubit's readout."""
    squared_gradients: np.ndarray
    """For tuning, a sum over the sweeps for each column, and then for each qubit's readout."""
    variance_shares: np.ndarray
    """For tuning, a sum over the sweeps of each column's share of the variance."""
    gradient: np.ndarray
    """The gradient of the log-likelihood along `position`."""
    gram: np.ndarray
    """R, flat; or in `_backward`, the gradient along it."""
    columns: np.ndarray
    """A in the basis of the measurements."""
    planes: np.ndarray
    """Three rows of reals, which turn complex products into the sums of `_two_products`."""
    layers: np.ndarray
    """The coordinates, then the values after each site, and then two rows for `_backward`."""
    cell_weights: np.ndarray
    """``(cell,)``: each cell's chance, before it is divided by its group's weight."""
    group_weights: np.ndarray
    """``(group,)``: the sum of the weights of each group's cells."""
    maps: np.ndarray
    """The model's maps, with the present error rates if those are learnt."""


class Sweeps(NamedTuple):
    """What one chain records, as in `Samples`. Each array starts with ``(sweep,)``."""

    states: np.ndarray
    """Then the entries of ρ, flat."""
    acceptance: np.ndarray
    drift: np.ndarray
    error_rates: np.ndarray


# Arithmetic


@_jitable
def _square(value: complex) -> float:
    """Return |value|²."""
    return value.real * value.real + value.imag * value.imag


@_jitable
def _digamma(value: float) -> float:
    """Return ψ(value), by ψ(x) = ψ(x + 1) − 1/x and then the asymptotic series."""
    total = 0.0
    while value < _DIGAMMA_SERIES_FROM:
        total -= 1 / value
        value += 1
    square = 1 / (value * value)
    series = square * (1 / 12 - square * (1 / 120 - square / 252))
    return total + math.log(value) - 0.5 / value - series


@_jitable_uncounted
def _sum_of_logs(counts: np.ndarray, values: np.ndarray) -> float:
    """Return Σ count·log(value), by a series that compiles to vector instructions, unlike log.

    Each value is split into 2^exponent·m with √½ ≤ m < √2. Then log m = 2·atanh z, where
    z = (m − 1)/(m + 1) is under 0.172 in size.
    """
    total = 0.0
    for i in range(_unsigned(len(counts))):
        bits = np.float64(max(values[i], _TINY)).view(np.int64)
        exponent = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
        mantissa = np.int64(bits - (exponent << _MANTISSA_BITS)).view(np.float64)
        z = (mantissa - 1) / (mantissa + 1)
        z2 = z * z
        tail = 1 / 11 + z2 * (1 / 13 + z2 * (1 / 15 + z2 * (1 / 17 + z2 / 19)))
        series = 1 + z2 * (1 / 3 + z2 * (1 / 5 + z2 * (1 / 7 + z2 * (1 / 9 + z2 * tail))))
        total += counts[i] * (2 * z * series + np.float64(np.int32(exponent)) * _LOG_2)
    return total


@_jitable_uncounted
def _reflect(mirror: np.ndarray, source: np.ndarray, out: np.ndarray, entry_count: int) -> None:
    """Write (1 − 2uu†)·A into `out`, which may be `source`. A is its first `entry_count` values."""
    size = len(mirror)
    for start in range(0, entry_count, size):
        projection = 0j
        for i in range(size):
            projection += mirror[i].conjugate() * source[_unsigned(start + i)]
        # Doubling by a sum spares a complex product.
        projection += projection
        for i in range(size):
            out[_unsigned(start + i)] = source[_unsigned(start + i)] - projection * mirror[i]


@_jitable_uncounted
def _two_products(planes: np.ndarray, left: int, right: int, length: int) -> tuple[float, float]:
    """Return the dot products of a run of the first plane with a run of each of the other two.

    The runs start at `left` and at `right`. The callers lay out the planes so that these are the
    two parts of a complex dot product, which would not compile to vector instructions itself.
    """
    real = 0.0
    imaginary = 0.0
    left_start = _unsigned(left)
    right_start = _unsigned(right)
    for i in range(_unsigned(length)):
        real += planes[0, left_start + i] * planes[1, right_start + i]
        imaginary += planes[0, left_start + i] * planes[2, right_start + i]
    return real, imaginary


@_jitable_uncounted
def _fill_gram(columns: np.ndarray, planes: np.ndarray, gram: np.ndarray, size: int) -> None:
    """Write R = Re AA† + Im AA†, which holds all of the Hermitian AA†, into `gram`."""
    rank = len(columns) // size
    # Row after row of A, the planes hold the pairs (re, im), (re, im) and (−im, re).
    for j in range(rank):
        for i in range(size):
            entry = columns[_unsigned(j * size + i)]
            even = _unsigned(2 * (i * rank + j))
            odd = even + _unsigned(1)
            planes[0, even] = entry.real
            planes[1, even] = entry.real
            planes[2, odd] = entry.real
            planes[0, odd] = entry.imag
            planes[1, odd] = entry.imag
            planes[2, even] = -entry.imag
    for i in range(size):
        for j in range(i + 1):
            real, imaginary = _two_products(planes, 2 * rank * i, 2 * rank * j, 2 * rank)
            gram[_unsigned(i * size + j)] = real + imaginary
            gram[_unsigned(j * size + i)] = real - imaginary


@_jitable_uncounted
def _back_through_gram(
    columns: np.ndarray, planes: np.ndarray, slope: np.ndarray, size: int, out: np.ndarray
) -> None:
    """Turn a gradient S along R into the one along A, which is ((S + Sᵀ) + i(S − Sᵀ))·A."""
    for i in range(_unsigned(len(columns))):
        entry = columns[i]
        planes[0, i + i] = entry.real
        planes[0, i + i + _unsigned(1)] = entry.imag
    for i in range(size):
        for j in range(size):
            upper = slope[_unsigned(i * size + j)]
            lower = slope[_unsigned(j * size + i)]
            even = _unsigned(2 * (i * size + j))
            odd = even + _unsigned(1)
            symmetric = upper + lower
            planes[1, even] = symmetric
            planes[2, odd] = symmetric
            planes[1, odd] = lower - upper
            planes[2, even] = upper - lower
    for start in range(0, len(columns), size):
        for i in range(size):
            real, imaginary = _two_products(planes, 2 * start, 2 * size * i, 2 * size)
            out[_unsigned(start + i)] = complex(real, imaginary)


# The likelihood and its gradient


@_jitable
def _error_rates(logits: complex) -> tuple[float, float]:
    """Return a qubit's chances of reading a 0 as 1, `up`, and a 1 as 0, `down`.

    Each is below ½, or the outcomes would have swapped their names.
    """
    up = 0.5 / (1 + math.exp(-logits.real))
    down = 0.5 / (1 + math.exp(-logits.imag))
    return up, down


@_jitable_uncounted
def _through_qubit(qubit_map: np.ndarray, source: np.ndarray, out: np.ndarray, rest: int) -> None:
    """Apply one qubit's map, from ``(rest, coordinate)`` in `source` to ``(outcome, rest)``.

    `rest` is the size of the other qubits' axes together. An outcome depends on two coordinates
    alone: the identity's and its own axis's.
    """
    for axis in range(_AXES):
        plus = 2 * axis
        minus = 2 * axis + 1
        plus_offset = qubit_map[plus, 0]
        plus_contrast = qubit_map[plus, 1 + axis]
        minus_offset = qubit_map[minus, 0]
        minus_contrast = qubit_map[minus, 1 + axis]
        for r in range(rest):
            identity = source[_unsigned(_COORDINATES * r)]
            pauli = source[_unsigned(_COORDINATES * r + 1 + axis)]
            out[_unsigned(plus * rest + r)] = plus_offset * identity + plus_contrast * pauli
            out[_unsigned(minus * rest + r)] = minus_offset * identity + minus_contrast * pauli


@_jitable_uncounted
def _back_through_qubit(
    qubit_map: np.ndarray, slope: np.ndarray, out: np.ndarray, rest: int
) -> None:
    """Turn a gradient along the result of `_through_qubit` into the one along its source."""
    for r in range(rest):
        identity = 0.0
        for axis in range(_AXES):
            plus = 2 * axis
            minus = 2 * axis + 1
            plus_slope = slope[_unsigned(plus * rest + r)]
            minus_slope = slope[_unsigned(minus * rest + r)]
            identity += qubit_map[plus, 0] * plus_slope + qubit_map[minus, 0] * minus_slope
            out[_unsigned(_COORDINATES * r + 1 + axis)] = (
                qubit_map[plus, 1 + axis] * plus_slope + qubit_map[minus, 1 + axis] * minus_slope
            )
        out[_unsigned(_COORDINATES * r)] = identity


@_jitable_uncounted
def _forward(model: Model, chain: Chain, position: np.ndarray) -> None:
    """Fill the chain's `gram`, `layers`, `cell_weights` and `group_weights` for this position.

    This and `_backward` run at every leapfrog step, so their short stages are not called but
    written out.
    """
    size = len(model.mirror)
    entry_count = len(chain.columns)
    gram = chain.gram
    layers = chain.layers
    maps = chain.maps

    # From A to the coordinates.
    _reflect(model.mirror, position, chain.columns, entry_count)
    _fill_gram(chain.columns, chain.planes, gram, size)
    entries = model.entries
    weights = model.weights
    for coordinate in range(_unsigned(len(entries))):
        total = 0.0
        for i in range(_unsigned(entries.shape[1])):
            total += weights[coordinate, i] * gram[entries[coordinate, i]]
        layers[0, coordinate] = total

    # A learnt readout shifts each outcome's offset, and shrinks its contrast.
    for site in range(len(model.calibration)):
        up, down = _error_rates(position[entry_count + site])
        for outcome in range(_OUTCOMES):
            half_sign = 0.5 - outcome % 2
            maps[site, outcome, 0] = 0.5 + half_sign * (down - up)
            maps[site, outcome, 1 + outcome // 2] = half_sign * (1 - up - down)

    # From the coordinates to the outcomes: qubit by qubit, or by one matrix of general effects.
    sites, outcomes, width = maps.shape
    has_pauli_settings = entries.shape[1] > 1
    if has_pauli_settings:
        rest = len(entries) // _COORDINATES
        for site in range(sites):
            _through_qubit(maps[site], layers[site], layers[site + 1], rest)
            rest = rest * _OUTCOMES // _COORDINATES
    else:
        for outcome in range(_unsigned(outcomes)):
            total = 0.0
            for i in range(_unsigned(width)):
                total += maps[0, outcome, i] * layers[0, i]
            layers[1, outcome] = total

    # From all the outcomes to those that were measured.
    outcome_weights = layers[sites]
    cells = model.cells
    starts = model.starts
    for group in range(len(chain.group_weights)):
        total = 0.0
        for i in range(starts[group], starts[group + 1]):
            weight = outcome_weights[cells[i]]
            chain.cell_weights[i] = weight
            total += weight
        chain.group_weights[group] = total


@_jitable_uncounted
def _log_likelihood(model: Model, chain: Chain, position: np.ndarray, drift: float) -> float:
    """Return log L, up to a constant, at the position that `_forward` last saw.

    Each group is multinomial, or with a drift Dirichlet-multinomial. The calibration is binomial.
    """
    cell_weights = chain.cell_weights
    group_weights = chain.group_weights
    counts = model.counts
    if drift > 0:
        value = 0.0
        concentration = drift**-2
        for group in range(len(group_weights)):
            value += math.lgamma(concentration) - math.lgamma(model.shots[group] + concentration)
            for i in range(model.starts[group], model.starts[group + 1]):
                if counts[i] > 0:
                    alpha = max(cell_weights[i] / group_weights[group], _TINY) * concentration
                    value += math.lgamma(counts[i] + alpha) - math.lgamma(alpha)
    else:
        value = _sum_of_logs(counts, cell_weights) - _sum_of_logs(model.shots, group_weights)
    for site in range(len(model.calibration)):
        rates = _error_rates(position[len(chain.columns) + site])
        for prepared in range(2):
            rate = rates[prepared]
            reads = model.calibration[site, prepared]
            value += reads[1 - prepared] * math.log(rate) + reads[prepared] * math.log1p(-rate)
    return value


@_jitable_uncounted
def _fill_outcome_slopes(model: Model, chain: Chain, drift: float, out: np.ndarray) -> None:
    """Write the gradient of log L along the weight of each outcome. It overwrites `cell_weights`.

    For a cell it is count/weight less the same for its group. With a drift, a count n is worth only
    α(ψ(n + α) − ψ(α)), where α is the cell's share over ω².
    """
    cell_weights = chain.cell_weights
    counts = model.counts
    cells = model.cells
    for i in range(len(out)):
        out[i] = 0.0
    for group in range(len(chain.group_weights)):
        start = model.starts[group]
        stop = model.starts[group + 1]
        group_weight = chain.group_weights[group]
        group_count = 0.0 if drift > 0 else model.shots[group]
        for i in range(start, stop):
            weight = max(cell_weights[i], _SMALLEST_SHARE * group_weight)
            count = counts[i]
            if drift > 0 and count > 0:
                alpha = weight / (group_weight * drift * drift)
                count = alpha * (_digamma(count + alpha) - _digamma(alpha))
                group_count += count
            cell_weights[i] = count / weight
        group_slope = group_count / group_weight
        for i in range(start, stop):
            out[cells[i]] = cell_weights[i] - group_slope


@_jitable_uncounted
def _readout_gradient(
    logits: complex, reads: np.ndarray, source: np.ndarray, slope: np.ndarray, rest: int
) -> complex:
    """Return the gradient of log L along one qubit's two logits.

    `reads` is its calibration, ``(prepared, read)``. `source` is what `_through_qubit` took, and
    `slope` is the gradient along what that gave.
    """
    offset_slope = 0.0
    contrast_slope = 0.0
    for outcome in range(_OUTCOMES):
        for r in range(rest):
            signed_slope = (0.5 - outcome % 2) * slope[outcome * rest + r]
            offset_slope += signed_slope * source[_COORDINATES * r]
            contrast_slope += signed_slope * source[_COORDINATES * r + 1 + outcome // 2]
    up, down = _error_rates(logits)
    # These are the slopes along the rates' logarithms, each of which grows with its logit at the
    # pace 1 − 2·rate.
    up_slope = reads[0, 1] - up * (offset_slope + contrast_slope + reads[0, 0] / (1 - up))
    up_gradient = up_slope * (1 - 2 * up)
    down_slope = reads[1, 0] + down * (offset_slope - contrast_slope - reads[1, 1] / (1 - down))
    down_gradient = down_slope * (1 - 2 * down)
    return complex(up_gradient, down_gradient)


@_jitable_uncounted
def _backward(model: Model, chain: Chain, position: np.ndarray, drift: float) -> None:
    """Write the gradient of `_log_likelihood` into the chain, by retracing `_forward`.

    It overwrites what `_forward` left.
    """
    size = len(model.mirror)
    entry_count = len(chain.columns)
    layers = chain.layers
    maps = chain.maps
    gradient = chain.gradient
    entries = model.entries
    weights = model.weights
    sites, outcomes, width = maps.shape

    # From the outcomes to the coordinates. Two rows take turns to hold the gradient.
    slope = layers[sites + 1]
    next_slope = layers[sites + 2]
    _fill_outcome_slopes(model, chain, drift, slope)
    rest = outcomes ** (sites - 1)
    has_pauli_settings = entries.shape[1] > 1
    for site in range(sites - 1, -1, -1):
        if has_pauli_settings:
            _back_through_qubit(maps[site], slope, next_slope, rest)
        else:
            for i in range(width):
                next_slope[i] = 0.0
            for outcome in range(_unsigned(outcomes)):
                outcome_slope = slope[outcome]
                for i in range(_unsigned(width)):
                    next_slope[i] += maps[0, outcome, i] * outcome_slope
        if len(model.calibration):
            gradient[entry_count + site] = _readout_gradient(
                position[entry_count + site], model.calibration[site], layers[site], slope, rest
            )
        slope, next_slope = next_slope, slope
        rest = rest * _COORDINATES // _OUTCOMES

    # From the coordinates to A.
    gram_slope = chain.gram
    for i in range(size * size):
        gram_slope[i] = 0
    for coordinate in range(_unsigned(len(entries))):
        coordinate_slope = slope[coordinate]
        for i in range(_unsigned(entries.shape[1])):
            gram_slope[entries[coordinate, i]] += coordinate_slope * weights[coordinate, i]
    _back_through_gram(chain.columns, chain.planes, gram_slope, size, gradient)
    _reflect(model.mirror, gradient, gradient, entry_count)


def multinomial_fit(model: Model, chain: Chain) -> float:
    """Return log L at the chain's position with no drift, and leave its gradient in the chain."""
    _forward(model, chain, chain.position)
    value = _log_likelihood(model, chain, chain.position, 0.0)
    _backward(model, chain, chain.position, 0.0)
    return value


# The prior


@_jitable_uncounted
def _fill_variances(model: Model, hyper: np.ndarray, out: np.ndarray) -> float:
    """Write the variances that `hyper` sets into `out`, and return log prior(h), up to a constant.

    If `hyper` is impossible, the result is −∞ and `out` is left unfinished.
    """
    log_repulsion = 0.0
    variance = 1.0
    off_target_share = 1.0
    step_density = 1.0
    for j in range(len(hyper)):
        if model.family == BURES:
            # The eigenphases are kept in the order of their size. They repel each other, with the
            # density Π sin²((h_j − h_i)/2) over all pairs.
            if abs(hyper[j]) >= math.pi:
                return -np.inf
            if j > 0 and abs(hyper[j]) < abs(hyper[j - 1]):
                return -np.inf
            variance = math.cos(hyper[j] / 2) ** 2
            repulsion = 1.0
            for i in range(j):
                repulsion *= math.sin((hyper[j] - hyper[i]) / 2)
            log_repulsion += math.log(repulsion * repulsion)
        elif model.gap_chances[j] > 0:
            if hyper[j] < 0:
                return -np.inf
            chance = model.gap_chances[j]
            as_gap = chance * GAP_RATE * math.exp(-GAP_RATE * hyper[j])
            as_slight = (1 - chance) * SLIGHT_RATE * math.exp(-SLIGHT_RATE * hyper[j])
            step_density *= as_gap + as_slight
            if j:
                variance *= math.exp(-hyper[j])
            else:
                off_target_share = math.exp(-hyper[0])
        out[j, _ALONG] = variance
        out[j, _ACROSS] = variance if j else variance * off_target_share
    return log_repulsion + math.log(step_density)


@_jitable_uncounted
def _energy(position: np.ndarray, variances: np.ndarray, size: int) -> float:
    """Return E = Σ|A|²/v."""
    total = 0.0
    for j in range(len(variances)):
        across = 0.0
        for i in range(1, size):
            across += _square(position[_unsigned(j * size + i)])
        along = _square(position[j * size])
        total += along / variances[j, _ALONG] + across / variances[j, _ACROSS]
    return total


@_jitable_uncounted
def _log_direction_prior(position: np.ndarray, variances: np.ndarray, size: int) -> float:
    """Return log D = −n·log E − Σ log v, the log density of the direction of A."""
    value = -size * len(variances) * math.log(_energy(position, variances, size))
    # Only the first column's two variances can differ.
    value -= math.log(variances[0, _ALONG]) + (size - 1) * math.log(variances[0, _ACROSS])
    for j in range(1, len(variances)):
        value -= size * math.log(variances[j, _ALONG])
    return value


@_jitable_uncounted
def _trace(position: np.ndarray, entry_count: int) -> float:
    """Return tr AA†."""
    total = 0.0
    for i in range(entry_count):
        total += _square(position[i])
    return total


# Hamiltonian Monte Carlo


@_jitable_uncounted
def _prior_potential(
    position: np.ndarray, precisions: np.ndarray, pin: float, force: np.ndarray, entry_count: int
) -> float:
    """Return the potential without the likelihood, and write minus its gradient into `force`.

    It is pin·log²(tr AA†)/2 + Σ precision·|A|²/2 − log prior(readout).
    """
    trace = _trace(position, entry_count)
    value = pin * math.log(trace) ** 2 / 2
    pin_pull = 2 * pin * math.log(trace) / trace
    for i in range(entry_count):
        value += precisions[i] * _square(position[i]) / 2
        force[i] = -(precisions[i] + pin_pull) * position[i]
    for i in range(entry_count, len(position)):
        # Jeffreys's prior, near zero: twice the rate is Beta(½, 1). This is its logit's density.
        up, down = _error_rates(position[i])
        value -= math.log(up * down) / 2 + math.log((1 - 2 * up) * (1 - 2 * down))
        force[i] = complex(0.5 - 3 * up, 0.5 - 3 * down)
    return value


@_jitable
def _hamiltonian_move(
    rng: Generator, model: Model, chain: Chain, variances: np.ndarray, steps: int, power: float
) -> float:
    """Move A and the readout along one trajectory, and return its chance of acceptance.

    Target: e^−U with U = `_prior_potential` − power·log L. The length of A and the scale of its
    normal prior are first drawn afresh, and integrating them out gives D back.
    Ratio: e^−ΔH, where H adds the kinetic energy to U.
    """
    position = chain.position
    size = len(model.mirror)
    entry_count = len(chain.columns)
    rank = len(variances)
    drift = chain.drift[0]
    dimension = len(chain.position)

    # The share of the likelihood's curvature that is left by its power and by the drift, which
    # multiplies the variance of a group's counts by about 1 + shots·ω².
    mean_shots = 0.0
    for shots in model.shots:
        mean_shots += shots / len(model.shots)
    sharpness = power / (1 + mean_shots * drift * drift)

    # Draw log tr AA† ~ Normal(0, 1/pin), and then s ~ Gamma(n, rate E). Given s, the prior is
    # e^(−sE), so each real part of A has the precision 2s/v. `prior_scale` is that 2s.
    pin = _LEAST_PIN + sharpness * chain.stiffness[0] / (8 * rank)
    new_trace = math.exp(rng.standard_normal() / math.sqrt(pin))
    stretch = math.sqrt(new_trace / _trace(position, entry_count))
    for i in range(entry_count):
        position[i] *= stretch
    prior_scale = 2 * rng.standard_gamma(float(entry_count)) / _energy(position, variances, size)
    total_variance = 0.0
    for j in range(rank):
        total_variance += variances[j, _ALONG]

    # Five arrays from two allocations, since this runs in every sweep.
    real_room = np.empty((2, dimension))
    complex_room = np.empty((3, dimension), np.complex128)
    precisions = real_room[0]
    inverse_masses = real_room[1]
    trial = complex_room[0]
    momentum = complex_room[1]
    force = complex_room[2]

    # Draw the momenta. A mass is the curvature of U from the prior, the likelihood and the pin. It
    # follows the present variances, so their funnel does no harm.
    log_ratio = 0.0
    for i in range(dimension):
        if i < entry_count:
            j = i // size
            # A column's first entry is along the target, and all its others are across it.
            precisions[i] = prior_scale / variances[j, min(i % size, _ACROSS)]
            shared_stiffness = chain.stiffness[0] * variances[j, _ALONG] / total_variance
            stiffness = shared_stiffness + chain.stiffness[1 + j]
            mass = precisions[i] + sharpness * stiffness + 4 * _LEAST_PIN
        else:
            mass = 1 + power * chain.stiffness[1 + rank + i - entry_count]
        inverse_masses[i] = 1 / mass
        trial[i] = position[i]
        momentum[i] = math.sqrt(mass) * complex(rng.standard_normal(), rng.standard_normal())
        log_ratio += _square(momentum[i]) / (2 * mass)

    # Leapfrog: a *kick* changes the momentum, and a *flight* the position. Each end has half a
    # kick. The step size is jittered, from 0.4 to 1.2 times the tuned one, so that some
    # trajectories get through the sharper places. `log_ratio` gathers H at the start less H at the
    # end.
    step_size = chain.step_size[0] * (0.4 + 0.8 * rng.random())
    for taken in range(steps + 1):
        is_end = taken == 0 or taken == steps
        _forward(model, chain, trial)
        potential = _prior_potential(trial, precisions, pin, force, entry_count)
        if is_end:
            potential -= power * _log_likelihood(model, chain, trial, drift)
            log_ratio += -potential if taken else potential
        _backward(model, chain, trial, drift)
        if taken == 0:
            # The mean of a squared gradient is the curvature, by which the masses are tuned.
            for i in range(dimension):
                slot = i // size if i < entry_count else rank + i - entry_count
                squared_gradient = _square(chain.gradient[i])
                chain.squared_gradients[slot] += squared_gradient * power * power / sharpness / 2
            for j in range(rank):
                chain.variance_shares[j] += variances[j, _ALONG] / total_variance
        kick = step_size / 2 if is_end else step_size
        flight = step_size if taken < steps else 0.0
        for i in range(dimension):
            momentum[i] += kick * (force[i] + power * chain.gradient[i])
            trial[i] += flight * inverse_masses[i] * momentum[i]

    # Accept or reject. A trajectory that diverged has a ratio that is infinite or NaN.
    for i in range(dimension):
        log_ratio -= _square(momentum[i]) * inverse_masses[i] / 2
    chance = math.exp(min(log_ratio, 0.0)) if abs(log_ratio) < np.inf else 0.0
    if rng.random() < chance:
        for i in range(dimension):
            position[i] = trial[i]
    return chance


# The other moves


@_jitable
def _turn_columns(rng: Generator, position: np.ndarray, variances: np.ndarray, size: int) -> None:
    """Mix each pair of columns by a unitary. That leaves ρ alone, so it is drawn from the prior.

    Given a scale s ~ Gamma(n, rate E), the prior is e^(−sE). The energy is a Hermitian form in the
    mix that becomes the earlier column, and is least on that form's principal axis. The share m
    that is moved off the axis has a density ∝ e^(−rate·m) on [0, 1], and its phase is uniform.
    """
    rank = len(variances)
    prior_scale = rng.standard_gamma(float(size * rank)) / _energy(position, variances, size)
    for j in range(rank):
        for k in range(j + 1, rank):
            # Minus that 2×2 form, so that the principal axis is the top eigenvector. Only the
            # difference of its diagonal entries and the entry off the diagonal matter.
            diagonal_gap = 0.0
            cross = 0j
            weight_along = 1 / variances[k, _ALONG] - 1 / variances[j, _ALONG]
            weight_across = 1 / variances[k, _ACROSS] - 1 / variances[j, _ACROSS]
            for i in range(size):
                first = position[j * size + i]
                second = position[k * size + i]
                difference = _square(first) - _square(second)
                diagonal_gap += difference * (weight_across if i else weight_along)
                cross += first.conjugate() * second * (weight_across if i else weight_along)
            eigenvalue_gap = math.sqrt(diagonal_gap * diagonal_gap + 4 * _square(cross))
            rate = prior_scale * eigenvalue_gap
            if not _LEAST_TURN_RATE < rate < _MOST_TURN_RATE:
                continue

            # m, by inverting its distribution function.
            moved_share = min(-math.log1p(rng.random() * math.expm1(-rate)) / rate, 1.0)
            phase = 2 * math.pi * rng.random()
            moved = math.sqrt(moved_share) * complex(math.cos(phase), math.sin(phase))

            # The principal axis, by whichever of its two formulas does not cancel.
            axis_second = cross.conjugate()
            axis_first = complex((eigenvalue_gap + diagonal_gap) / 2, 0)
            if diagonal_gap < 0:
                axis_first = cross
                axis_second = complex((eigenvalue_gap - diagonal_gap) / 2, 0)
            inverse_norm = 1 / math.sqrt(_square(axis_first) + _square(axis_second))
            kept = math.sqrt(1 - moved_share)
            mix_first = inverse_norm * (kept * axis_first - moved * axis_second.conjugate())
            mix_second = inverse_norm * (kept * axis_second + moved * axis_first.conjugate())

            for i in range(size):
                first = position[j * size + i]
                second = position[k * size + i]
                position[j * size + i] = first * mix_first + second * mix_second
                position[k * size + i] = (
                    second * mix_first.conjugate() - first * mix_second.conjugate()
                )


@_jitable_uncounted
def _propose_hyper(
    rng: Generator,
    model: Model,
    hyper: np.ndarray,
    proposal: np.ndarray,
    variances: np.ndarray,
    rescales: bool,
) -> None:
    """Write new hyperparameters into `proposal`. Every kind is symmetric, and keeps volume.

    One value takes a normal jump. An eigenphase may also change its sign, and a later step may
    instead swap with the next. `rescales` says that A will be rescaled, which allows wider jumps.
    """
    rank = len(hyper)
    # One uniform number serves for whichever choice of a kind arises below.
    kind = rng.random()
    index = int(rng.random() * rank)
    normal = rng.standard_normal()
    log_width = _HYPER_LOG_WIDTH_RANGE * rng.random()
    log_width += _LEAST_LOG_WIDTH_RESCALING if rescales else _LEAST_LOG_WIDTH_HOLDING
    jump = normal * math.exp(log_width)
    for j in range(rank):
        proposal[j] = hyper[j]

    if model.family == BURES:
        sign = -1 if kind < _SIGN_FLIP_CHANCE else 1
        proposal[index] = (hyper[index] + jump / rank) * sign
        return

    # The two leading steps, off the target and after the first column, get more than their share.
    if rng.random() < _LEADING_STEP_CHANCE or index < 2:
        index = 1 if model.gap_chances[0] == 0 or kind < 0.5 else 0
    is_later_step = index > 1
    if is_later_step and index + 1 < rank and kind < _SWAP_CHANCE:
        proposal[index] = hyper[index + 1]
        proposal[index + 1] = hyper[index]
    else:
        proposal[index] += jump

    if is_later_step and proposal[index] >= 0:
        # The data fix the impurity far better than how the later columns share it. So the step
        # after the first column makes up for the change in their total variance.
        old_total = 0.0
        new_total = 0.0
        growth = 1.0
        for j in range(1, rank):
            if proposal[j] != hyper[j]:
                growth *= math.exp(hyper[j] - proposal[j])
            old_total += variances[j, _ALONG]
            new_total += variances[j, _ALONG] * growth
        proposal[1] += math.log(new_total / old_total)


@_jitable_uncounted
def _rescale_columns(
    position: np.ndarray,
    variances: np.ndarray,
    new_variances: np.ndarray,
    size: int,
    out: np.ndarray,
) -> None:
    """Write the A that has the same A/√v under the new variances into `out`."""
    for j in range(len(variances)):
        ratio = math.sqrt(new_variances[j, _ACROSS] / variances[j, _ACROSS])
        for i in range(_unsigned(j * size), _unsigned((j + 1) * size)):
            # Numba would make the ratio complex, and take four products.
            out[i] = complex(position[i].real * ratio, position[i].imag * ratio)
    out[0] = position[0] * math.sqrt(new_variances[0, _ALONG] / variances[0, _ALONG])


@_jitable
def _move_hyper(
    rng: Generator,
    model: Model,
    chain: Chain,
    variances: np.ndarray,
    power: float,
    log_likelihood: float,
) -> None:
    """Make Metropolis moves of h, of two kinds in turn, and keep `variances` up to date.

    `log_likelihood` is log L at the chain's position, without the power.

    One kind holds A, which suits strong data. Target: D · prior(h).
    The other rescales A so as to hold A/√v, which suits weak data. Since A/√v has one law for every
    h, its target is L^power · prior(h).
    """
    position = chain.position
    hyper = chain.hyper
    size = len(model.mirror)
    rank = len(hyper)
    proposal = np.empty(rank)
    new_variances = np.empty((rank, 2))
    trial = np.empty(len(position), np.complex128)
    for i in range(len(position)):
        trial[i] = position[i]
    log_hyperprior = _fill_variances(model, hyper, variances)
    log_direction = _log_direction_prior(position, variances, size)

    for move in range(_HYPER_MOVES_PER_COLUMN * rank + _HYPER_MOVES):
        rescales = move % 2 == 1
        _propose_hyper(rng, model, hyper, proposal, variances, rescales)
        new_log_hyperprior = _fill_variances(model, proposal, new_variances)
        if new_log_hyperprior == -np.inf:
            continue
        # The tests below are negated, so that a gain of NaN is rejected.
        least_gain = math.log(rng.random()) + log_hyperprior - new_log_hyperprior
        if rescales:
            _rescale_columns(position, variances, new_variances, size, trial)
            _forward(model, chain, trial)
            new_log_likelihood = _log_likelihood(model, chain, trial, chain.drift[0])
            if not least_gain < power * (new_log_likelihood - log_likelihood):
                continue
            for i in range(rank * size):
                position[i] = trial[i]
            log_direction = _log_direction_prior(position, new_variances, size)
            log_likelihood = new_log_likelihood
        else:
            new_log_direction = _log_direction_prior(position, new_variances, size)
            if not least_gain < new_log_direction - log_direction:
                continue
            log_direction = new_log_direction
        log_hyperprior = new_log_hyperprior
        for j in range(rank):
            hyper[j] = proposal[j]
            variances[j, _ALONG] = new_variances[j, _ALONG]
            variances[j, _ACROSS] = new_variances[j, _ACROSS]


@_jitable
def _move_drift(
    rng: Generator, model: Model, chain: Chain, power: float, log_likelihood: float
) -> float:
    """Make a random walk in log ω, and return log L at its end.

    Target: L^power · ω · e^(−ω/`DRIFT_MEAN`).
    """
    for _ in range(_DRIFT_MOVES):
        normal = rng.standard_normal()
        jump = normal * math.exp(_DRIFT_LOG_WIDTH_RANGE * rng.random() + _LEAST_DRIFT_LOG_WIDTH)
        new_drift = chain.drift[0] * math.exp(jump)
        new_log_likelihood = _log_likelihood(model, chain, chain.position, new_drift)
        likelihood_gain = power * (new_log_likelihood - log_likelihood)
        log_ratio = likelihood_gain + jump - (new_drift - chain.drift[0]) / DRIFT_MEAN
        if new_drift > _LEAST_DRIFT and math.log(rng.random()) < log_ratio:
            chain.drift[0] = new_drift
            log_likelihood = new_log_likelihood
    return log_likelihood


# A sweep


@_jitable_uncounted
def _fill_state(gram: np.ndarray, trace: float, size: int, out: np.ndarray) -> None:
    """Write ρ = ((R + Rᵀ) + i(R − Rᵀ)) / (2·trace) into `out`, flat."""
    for i in range(size):
        for j in range(size):
            upper = gram[i * size + j]
            lower = gram[j * size + i]
            out[i * size + j] = complex(upper + lower, upper - lower) * (0.5 / trace)


def step(
    rng: Generator,
    model: Model,
    chain: Chain,
    powers: np.ndarray,
    mean_steps: float,
    tuning: bool,
    record: Sweeps,
) -> None:
    """Make a sweep at each of the likelihood's `powers`, and write it into `record`.

    A trajectory has about `mean_steps` leapfrog steps. If `tuning`, their size is adapted.
    """
    size = len(model.mirror)
    entry_count = len(chain.columns)
    variances = np.empty((len(chain.hyper), 2))
    _fill_variances(model, chain.hyper, variances)
    for sweep in range(len(powers)):
        power = powers[sweep]
        # From 0.4 to 1.6 times the mean, since a fixed length could return to where it began.
        steps = 1 + int(mean_steps * (0.4 + 1.2 * rng.random()))
        chance = _hamiltonian_move(rng, model, chain, variances, steps, power)
        if tuning:
            # The Robbins-Monro rule, with a gain that falls from ½.
            chain.step_size[0] *= math.exp((chance - _TARGET_ACCEPTANCE) * 2 / (4 + sweep))

        _forward(model, chain, chain.position)
        trace = _trace(chain.position, entry_count)
        _fill_state(chain.gram, trace, size, record.states[sweep])
        record.acceptance[sweep] = chance
        record.drift[sweep] = chain.drift[0]
        for site in range(len(model.calibration)):
            up, down = _error_rates(chain.position[entry_count + site])
            record.error_rates[sweep, site, 0] = up
            record.error_rates[sweep, site, 1] = down

        log_likelihood = _log_likelihood(model, chain, chain.position, chain.drift[0])
        if model.overdispersed:
            log_likelihood = _move_drift(rng, model, chain, power, log_likelihood)
        if model.family != FIXED:
            _move_hyper(rng, model, chain, variances, power, log_likelihood)
            _turn_columns(rng, chain.position, variances, size)
