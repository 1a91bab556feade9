"""Numba kernels of the tomography sampler; docs/samplers.md derives the moves.

ρ ∝ AA†, where the entries of A are independent normals whose variances are set by a few
*hyperparameters*. A is kept transposed, in a basis whose first vector is the target.

One file, because Numba's cache notices changes only in the file of the function that it stores.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
_helper = register_jitable(**_OPTIONS)
# For what allocates nothing: counting references to its arrays would cost as much as its work.
_leaf = register_jitable(**_OPTIONS, _nrt=False)
_index = np.uint64

FIXED, BURES, GAPS = range(3)
# The rates of the exponential priors on a step down in log variance: a slight one, and a real gap.
SLIGHT_RATE, GAP_RATE = 3.0, 0.3
DRIFT_MEAN = 0.05
_TINY = 1e-300
_LOG_2 = math.log(2)
_ROOT_HALF_BITS = int(np.sqrt(0.5).view(np.int64))
_LEAST_PIN = 8.0
_ACCEPTANCE = 0.85


class Model(NamedTuple):
    entries: np.ndarray
    weights: np.ndarray
    maps: np.ndarray
    cells: np.ndarray
    starts: np.ndarray
    counts: np.ndarray
    calibration: np.ndarray
    """These seven are the fields of `Design`, with unsigned positions."""
    shots: np.ndarray
    """Of each group."""
    mirror: np.ndarray
    """u, where 1 − 2uu† swaps the first basis vector with the target; or zero."""
    family: int
    gap_chances: np.ndarray
    """Of a real gap: in the first column, off the target; then before each later column."""
    overdispersed: bool


class Chain(NamedTuple):
    """The state of one chain."""

    position: np.ndarray
    """A; then, for each qubit whose readout is learnt, two logits as one complex number."""
    hyper: np.ndarray
    drift: np.ndarray
    """One value: the relative spread ω of the shares, which are Dirichlet with total 1/ω²."""
    stride: np.ndarray
    """One value: the size of a leapfrog step."""
    stiffness: np.ndarray
    """The likelihood's expected curvature: a part shared among the columns by their variances,
    a part for each column, and one for each qubit's readout."""
    pulls: np.ndarray
    """Sums, to tune `stiffness` by: squared gradients, and the shares of the columns."""
    gradient: np.ndarray
    state: np.ndarray
    columns: np.ndarray
    planes: np.ndarray
    layers: np.ndarray
    cell_weights: np.ndarray
    totals: np.ndarray
    maps: np.ndarray
    """From `gradient` on, these are room to work in."""


@_helper
def _square(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@_helper
def _digamma(value: float) -> float:
    total = 0.0
    while value < 6:
        total -= 1 / value
        value += 1
    square = 1 / (value * value)
    series = square * (1 / 12 - square * (1 / 120 - square / 252))
    return total + math.log(value) - 0.5 / value - series


@_leaf
def _reflect(mirror: np.ndarray, source: np.ndarray, out: np.ndarray, count: int) -> None:
    size = len(mirror)
    for start in range(0, count, size):
        along = 0j
        for i in range(size):
            along += mirror[i].conjugate() * source[_index(start + i)]
        along += along
        for i in range(size):
            out[_index(start + i)] = source[_index(start + i)] - along * mirror[i]


@_helper
def _rates(logits: complex) -> tuple[float, float]:
    """Each is below ½, or the outcomes would have swapped their names."""
    return 0.5 / (1 + math.exp(-logits.real)), 0.5 / (1 + math.exp(-logits.imag))


@_leaf
def _sum_of_logs(counts: np.ndarray, values: np.ndarray) -> float:
    """Σ count · log(value), by a series that compiles to vector instructions, unlike math.log."""
    total = 0.0
    for i in range(_index(len(counts))):
        bits = np.float64(max(values[i], _TINY)).view(np.int64)
        power = (bits - _ROOT_HALF_BITS) >> 52
        mantissa = np.int64(bits - (power << 52)).view(np.float64)
        # log m = 2 atanh z, where |z| < 0.172.
        z = (mantissa - 1) / (mantissa + 1)
        s = z * z
        tail = 1 / 11 + s * (1 / 13 + s * (1 / 15 + s * (1 / 17 + s / 19)))
        series = 1 + s * (1 / 3 + s * (1 / 5 + s * (1 / 7 + s * (1 / 9 + s * tail))))
        total += counts[i] * (2 * z * series + np.float64(np.int32(power)) * _LOG_2)
    return total


@_leaf
def _two_products(planes: np.ndarray, at: int, other: int, length: int) -> tuple[float, float]:
    """Of a run in the first plane with a run in each of the other two: one complex product."""
    real, imaginary, start, second = 0.0, 0.0, _index(at), _index(other)
    for i in range(_index(length)):
        real += planes[0, start + i] * planes[1, second + i]
        imaginary += planes[0, start + i] * planes[2, second + i]
    return real, imaginary


@_leaf
def _gram(columns: np.ndarray, planes: np.ndarray, state: np.ndarray, size: int) -> None:
    """Re AA† + Im AA†."""
    rank = len(columns) // size
    for j in range(rank):
        for i in range(size):
            entry, at = columns[_index(j * size + i)], _index(2 * (i * rank + j))
            planes[0, at] = planes[1, at] = planes[2, at + _index(1)] = entry.real
            planes[0, at + _index(1)] = planes[1, at + _index(1)] = entry.imag
            planes[2, at] = -entry.imag
    for i in range(size):
        for j in range(i + 1):
            real, imaginary = _two_products(planes, 2 * rank * i, 2 * rank * j, 2 * rank)
            state[_index(i * size + j)] = real + imaginary
            state[_index(j * size + i)] = real - imaginary


@_leaf
def _gram_slope(
    columns: np.ndarray, planes: np.ndarray, slope: np.ndarray, size: int, out: np.ndarray
) -> None:
    """From a gradient along the result of `_gram`, to one along A."""
    for i in range(_index(len(columns))):
        planes[0, i + i], planes[0, i + i + _index(1)] = columns[i].real, columns[i].imag
    for i in range(size):
        for j in range(size):
            above, below = slope[_index(i * size + j)], slope[_index(j * size + i)]
            at = _index(2 * (i * size + j))
            planes[1, at] = planes[2, at + _index(1)] = above + below
            planes[1, at + _index(1)], planes[2, at] = below - above, above - below
    for start in range(0, len(columns), size):
        for i in range(size):
            real, imaginary = _two_products(planes, 2 * start, 2 * size * i, 2 * size)
            out[_index(start + i)] = complex(real, imaginary)


@_leaf
def _through_qubit(local: np.ndarray, source: np.ndarray, out: np.ndarray, rest: int) -> None:
    """An outcome of a qubit depends on two coordinates alone: the identity's and its axis's."""
    for axis in range(3):
        plus, minus = 2 * axis, 2 * axis + 1
        a, b, c, d = local[plus, 0], local[plus, 1 + axis], local[minus, 0], local[minus, 1 + axis]
        for r in range(rest):
            whole, along = source[_index(4 * r)], source[_index(4 * r + 1 + axis)]
            out[_index(plus * rest + r)] = a * whole + b * along
            out[_index(minus * rest + r)] = c * whole + d * along


@_leaf
def _back_through_qubit(local: np.ndarray, slope: np.ndarray, out: np.ndarray, rest: int) -> None:
    for r in range(rest):
        whole = 0.0
        for axis in range(3):
            plus, minus = 2 * axis, 2 * axis + 1
            up, down = slope[_index(plus * rest + r)], slope[_index(minus * rest + r)]
            whole += local[plus, 0] * up + local[minus, 0] * down
            along = local[plus, 1 + axis] * up + local[minus, 1 + axis] * down
            out[_index(4 * r + 1 + axis)] = along
        out[_index(4 * r)] = whole


@_leaf
def _forward(model: Model, chain: Chain, position: np.ndarray) -> None:
    """Fill ``chain.state`` by `_gram`, and the weight of every cell and group."""
    size, count = len(model.mirror), len(chain.columns)
    state, layers, maps = chain.state, chain.layers, chain.maps
    _reflect(model.mirror, position, chain.columns, count)
    _gram(chain.columns, chain.planes, state, size)
    entries, weights = model.entries, model.weights
    for term in range(_index(len(entries))):
        total = 0.0
        for i in range(_index(entries.shape[1])):
            total += weights[term, i] * state[entries[term, i]]
        layers[0, term] = total
    for site in range(len(model.calibration)):
        up, down = _rates(position[count + site])
        for outcome in range(6):
            sign = 0.5 - outcome % 2
            maps[site, outcome, 0] = 0.5 + sign * (down - up)
            maps[site, outcome, 1 + outcome // 2] = sign * (1 - up - down)
    sites, outcomes, width = maps.shape
    if entries.shape[1] > 1:
        rest = len(entries) // 4
        for site in range(sites):
            _through_qubit(maps[site], layers[site], layers[site + 1], rest)
            rest = rest * 6 // 4
    else:
        for outcome in range(_index(outcomes)):
            total = 0.0
            for i in range(_index(width)):
                total += maps[0, outcome, i] * layers[0, i]
            layers[1, outcome] = total
    last, cells, starts = layers[sites], model.cells, model.starts
    for group in range(len(chain.totals)):
        total = 0.0
        for i in range(starts[group], starts[group + 1]):
            chain.cell_weights[i] = weight = last[cells[i]]
            total += weight
        chain.totals[group] = total


@_leaf
def _log_likelihood(model: Model, chain: Chain, position: np.ndarray, drift: float) -> float:
    """Of the position that `_forward` last saw."""
    weights, totals, counts = chain.cell_weights, chain.totals, model.counts
    if drift > 0:
        value, precision = 0.0, drift**-2
        for group in range(len(totals)):
            value += math.lgamma(precision) - math.lgamma(model.shots[group] + precision)
            for i in range(model.starts[group], model.starts[group + 1]):
                if counts[i] > 0:
                    alpha = max(weights[i] / totals[group], _TINY) * precision
                    value += math.lgamma(counts[i] + alpha) - math.lgamma(alpha)
    else:
        value = _sum_of_logs(counts, weights) - _sum_of_logs(model.shots, totals)
    for site in range(len(model.calibration)):
        rates = _rates(position[len(chain.columns) + site])
        for prepared in range(2):
            rate, seen = rates[prepared], model.calibration[site, prepared]
            value += seen[1 - prepared] * math.log(rate) + seen[prepared] * math.log1p(-rate)
    return value


@_leaf
def _cell_slopes(model: Model, chain: Chain, drift: float, out: np.ndarray) -> None:
    """The gradient of the likelihood along the weight of each outcome."""
    weights, counts, cells = chain.cell_weights, model.counts, model.cells
    for i in range(len(out)):
        out[i] = 0.0
    for group in range(len(chain.totals)):
        first, last, total = model.starts[group], model.starts[group + 1], chain.totals[group]
        mean = 0.0 if drift > 0 else model.shots[group]
        for i in range(first, last):
            weight, pull = max(weights[i], 1e-100 * total), counts[i]
            if drift > 0 and pull > 0:
                alpha = weight / (total * drift * drift)
                pull = alpha * (_digamma(pull + alpha) - _digamma(alpha))
                mean += pull
            weights[i] = pull / weight
        mean /= total
        for i in range(first, last):
            out[cells[i]] = weights[i] - mean


@_leaf
def _backward(model: Model, chain: Chain, position: np.ndarray, drift: float) -> None:
    """The gradient of `_log_likelihood`. It overwrites what `_forward` left."""
    size, count = len(model.mirror), len(chain.columns)
    state, layers, maps, gradient = chain.state, chain.layers, chain.maps, chain.gradient
    entries, weights = model.entries, model.weights
    sites, outcomes, width = maps.shape
    slope, spare = layers[sites + 1], layers[sites + 2]
    _cell_slopes(model, chain, drift, slope)
    rest = outcomes ** (sites - 1)
    for site in range(sites - 1, -1, -1):
        if entries.shape[1] > 1:
            _back_through_qubit(maps[site], slope, spare, rest)
        else:
            for i in range(width):
                spare[i] = 0.0
            for outcome in range(_index(outcomes)):
                pull = slope[outcome]
                for i in range(_index(width)):
                    spare[i] += maps[0, outcome, i] * pull
        if len(model.calibration):
            offset, contrast, source = 0.0, 0.0, layers[site]
            for outcome in range(6):
                for r in range(rest):
                    pull = (0.5 - outcome % 2) * slope[outcome * rest + r]
                    offset += pull * source[4 * r]
                    contrast += pull * source[4 * r + 1 + outcome // 2]
            (up, down), seen = _rates(position[count + site]), model.calibration[site]
            gradient[count + site] = complex(
                (seen[0, 1] - up * (offset + contrast + seen[0, 0] / (1 - up))) * (1 - 2 * up),
                (seen[1, 0] + down * (offset - contrast - seen[1, 1] / (1 - down)))
                * (1 - 2 * down),
            )
        slope, spare, rest = spare, slope, rest * 4 // 6
    for i in range(size * size):
        state[i] = 0
    for term in range(_index(len(entries))):
        pull = slope[term]
        for i in range(_index(entries.shape[1])):
            state[entries[term, i]] += pull * weights[term, i]
    _gram_slope(chain.columns, chain.planes, state, size, gradient)
    _reflect(model.mirror, gradient, gradient, count)


@_leaf
def _variances(model: Model, hyper: np.ndarray, out: np.ndarray) -> float:
    """Write each column's variance along the target and across it; return the log hyperprior."""
    value, level, across, density = 0.0, 1.0, 1.0, 1.0
    for j in range(len(hyper)):
        if model.family == BURES:
            # The eigenphases of a random unitary, in the order of their size.
            if abs(hyper[j]) >= math.pi or (j and abs(hyper[j]) < abs(hyper[j - 1])):
                return -np.inf
            level, repulsion = math.cos(hyper[j] / 2) ** 2, 1.0
            for i in range(j):
                repulsion *= math.sin((hyper[j] - hyper[i]) / 2)
            value += math.log(repulsion * repulsion)
        elif model.gap_chances[j] > 0:
            if hyper[j] < 0:
                return -np.inf
            chance = model.gap_chances[j]
            density *= chance * GAP_RATE * math.exp(-GAP_RATE * hyper[j]) + (
                1 - chance
            ) * SLIGHT_RATE * math.exp(-SLIGHT_RATE * hyper[j])
            if j:
                level *= math.exp(-hyper[j])
            else:
                across = math.exp(-hyper[0])
        out[j, 0], out[j, 1] = level, level if j else level * across
    return value + math.log(density)


@_leaf
def _energy(position: np.ndarray, variances: np.ndarray, size: int) -> float:
    total = 0.0
    for j in range(len(variances)):
        across = 0.0
        for i in range(1, size):
            across += _square(position[_index(j * size + i)])
        total += _square(position[j * size]) / variances[j, 0] + across / variances[j, 1]
    return total


@_leaf
def _log_prior(position: np.ndarray, variances: np.ndarray, size: int) -> float:
    """Of the direction of A, which is all that ρ depends on."""
    value = -size * len(variances) * math.log(_energy(position, variances, size))
    value -= math.log(variances[0, 0]) + (size - 1) * math.log(variances[0, 1])
    for j in range(1, len(variances)):
        value -= size * math.log(variances[j, 0])
    return value


@_leaf
def _trace(position: np.ndarray, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += _square(position[i])
    return total


@_leaf
def _potential(
    position: np.ndarray, precision: np.ndarray, pin: float, force: np.ndarray, count: int
) -> float:
    """All but the likelihood: the normal prior, a pin on the trace, and the readout's prior."""
    trace = _trace(position, count)
    value, pull = pin * math.log(trace) ** 2 / 2, 2 * pin * math.log(trace) / trace
    for i in range(count):
        value += precision[i] * _square(position[i]) / 2
        force[i] = -(precision[i] + pull) * position[i]
    for i in range(count, len(position)):
        # Jeffreys's prior, near zero: twice the rate is Beta(½, 1).
        up, down = _rates(position[i])
        value -= math.log(up * down) / 2 + math.log((1 - 2 * up) * (1 - 2 * down))
        force[i] = complex(0.5 - 3 * up, 0.5 - 3 * down)
    return value


@_helper
def _hamiltonian_move(
    rng: Any, model: Model, chain: Chain, variances: np.ndarray, steps: int, heat: float
) -> float:
    """One trajectory; returns its chance of acceptance. `heat` is the power of the likelihood.

    Target: e^−U with U = `_potential` − heat·log L, given a new length of A and scale of the prior.
    Ratio: e^−ΔH, where H adds the kinetic energy to U.
    """
    position, size, count = chain.position, len(model.mirror), len(chain.columns)
    rank, drift, length = len(variances), chain.drift[0], len(chain.position)
    shots = 0.0
    for seen in model.shots:
        shots += seen / len(model.shots)
    worth = heat / (1 + shots * drift * drift)
    # The length of A and the scale of its prior mean nothing, so both are drawn afresh.
    pin = _LEAST_PIN + worth * chain.stiffness[0] / (8 * rank)
    stretch = math.sqrt(math.exp(rng.standard_normal() / math.sqrt(pin)) / _trace(position, count))
    for i in range(count):
        position[i] *= stretch
    scale = 2 * rng.standard_gamma(float(count)) / _energy(position, variances, size)
    total = 0.0
    for j in range(rank):
        total += variances[j, 0]
    reals, room = np.empty((2, length)), np.empty((3, length), np.complex128)
    precision, lightness, trial, momentum, force = reals[0], reals[1], room[0], room[1], room[2]
    change = 0.0
    for i in range(length):
        if i < count:
            j = i // size
            precision[i] = scale / variances[j, min(i % size, 1)]
            stiffness = chain.stiffness[0] * variances[j, 0] / total + chain.stiffness[1 + j]
            mass = precision[i] + worth * stiffness + 4 * _LEAST_PIN
        else:
            mass = 1 + heat * chain.stiffness[1 + rank + i - count]
        lightness[i], trial[i] = 1 / mass, position[i]
        momentum[i] = math.sqrt(mass) * complex(rng.standard_normal(), rng.standard_normal())
        change += _square(momentum[i]) / (2 * mass)
    stride = chain.stride[0] * (0.4 + 0.8 * rng.random())
    for taken in range(steps + 1):
        end = taken == 0 or taken == steps
        _forward(model, chain, trial)
        value = _potential(trial, precision, pin, force, count)
        if end:
            value -= heat * _log_likelihood(model, chain, trial, drift)
            change += -value if taken else value
        _backward(model, chain, trial, drift)
        if not taken:
            for i in range(length):
                slot = i // size if i < count else rank + i - count
                chain.pulls[0, slot] += _square(chain.gradient[i]) * heat * heat / worth / 2
            for j in range(rank):
                chain.pulls[1, j] += variances[j, 0] / total
        kick, flight = stride / 2 if end else stride, stride if taken < steps else 0.0
        for i in range(length):
            momentum[i] += kick * (force[i] + heat * chain.gradient[i])
            trial[i] += flight * lightness[i] * momentum[i]
    for i in range(length):
        change -= _square(momentum[i]) * lightness[i] / 2
    chance = math.exp(min(change, 0.0)) if abs(change) < np.inf else 0.0
    if rng.random() < chance:
        for i in range(length):
            position[i] = trial[i]
    return chance


@_helper
def _turn_columns(rng: Any, position: np.ndarray, variances: np.ndarray, size: int) -> None:
    """Mixing two columns by a unitary leaves ρ alone, so the mix can be drawn from the prior.

    Gibbs: the share `moved` off the pair's principal axis has density e^(−rate·moved) on [0, 1].
    """
    rank = len(variances)
    scale = rng.standard_gamma(float(size * rank)) / _energy(position, variances, size)
    for j in range(rank):
        for k in range(j + 1, rank):
            gap, cross = 0.0, 0j
            along = 1 / variances[k, 0] - 1 / variances[j, 0]
            across = 1 / variances[k, 1] - 1 / variances[j, 1]
            for i in range(size):
                first, second = position[j * size + i], position[k * size + i]
                gap += (_square(first) - _square(second)) * (across if i else along)
                cross += first.conjugate() * second * (across if i else along)
            spread = math.sqrt(gap * gap + 4 * _square(cross))
            rate = scale * spread
            if not 1e-9 < rate < 1e100:
                continue
            moved = min(-math.log1p(rng.random() * math.expm1(-rate)) / rate, 1.0)
            angle = 2 * math.pi * rng.random()
            swap = math.sqrt(moved) * complex(math.cos(angle), math.sin(angle))
            # (top, low) is the pair's principal axis, from which the new one is turned away.
            top, low = complex((spread + gap) / 2, 0), cross.conjugate()
            if gap < 0:
                top, low = cross, complex((spread - gap) / 2, 0)
            norm, stay = 1 / math.sqrt(_square(top) + _square(low)), math.sqrt(1 - moved)
            top, low = (
                norm * (stay * top - swap * low.conjugate()),
                norm * (stay * low + swap * top.conjugate()),
            )
            for i in range(size):
                first, second = position[j * size + i], position[k * size + i]
                position[j * size + i] = first * top + second * low
                position[k * size + i] = second * top.conjugate() - first * low.conjugate()


@_leaf
def _propose(
    rng: Any,
    model: Model,
    hyper: np.ndarray,
    proposal: np.ndarray,
    variances: np.ndarray,
    rescale: bool,
) -> None:
    """Every kind of proposal is as likely as its reverse, and keeps volume."""
    rank, kind = len(hyper), rng.random()
    which = int(rng.random() * rank)
    jump = rng.standard_normal() * math.exp(2.5 * rng.random() - (0.8 if rescale else 1.8))
    for j in range(rank):
        proposal[j] = hyper[j]
    if model.family == BURES:
        proposal[which] = (hyper[which] + jump / rank) * (-1 if kind < 0.2 else 1)
        return
    if rng.random() < 0.3 or which < 2:
        which = 1 if model.gap_chances[0] == 0 or kind < 0.5 else 0
    if which > 1 and which + 1 < rank and kind < 0.3:
        proposal[which], proposal[which + 1] = hyper[which + 1], hyper[which]
    else:
        proposal[which] += jump
    if which > 1 and proposal[which] >= 0:
        # The data fix the impurity far better than how the later columns share it.
        before, after, change = 0.0, 0.0, 1.0
        for j in range(1, rank):
            if proposal[j] != hyper[j]:
                change *= math.exp(hyper[j] - proposal[j])
            before, after = before + variances[j, 0], after + variances[j, 0] * change
        proposal[1] += math.log(after / before)


@_helper
def _move_hyper(
    rng: Any, model: Model, chain: Chain, variances: np.ndarray, heat: float, likelihood: float
) -> None:
    """Metropolis steps that hold A, which suit strong data, and that rescale it, for weak data.

    Ratio, holding A: that of the hyperprior times `_log_prior`. Rescaling holds A over its standard
    deviations, whose prior then cancels: that of the hyperprior times L^heat.
    """
    position, hyper, size = chain.position, chain.hyper, len(model.mirror)
    rank = len(hyper)
    proposal, other = np.empty(rank), np.empty((rank, 2))
    trial = np.empty(len(position), np.complex128)
    for i in range(len(position)):
        trial[i] = position[i]
    hyperprior = _variances(model, hyper, variances)
    prior = _log_prior(position, variances, size)
    for move in range(3 * rank + 8):
        rescale = move % 2 == 1
        _propose(rng, model, hyper, proposal, variances, rescale)
        new_hyperprior = _variances(model, proposal, other)
        if new_hyperprior == -np.inf:
            continue
        needed = math.log(rng.random()) + hyperprior - new_hyperprior
        if rescale:
            for j in range(rank):
                ratio = math.sqrt(other[j, 1] / variances[j, 1])
                for i in range(_index(j * size), _index((j + 1) * size)):
                    trial[i] = complex(position[i].real * ratio, position[i].imag * ratio)
            trial[0] = position[0] * math.sqrt(other[0, 0] / variances[0, 0])
            _forward(model, chain, trial)
            new_likelihood = _log_likelihood(model, chain, trial, chain.drift[0])
            if not needed < heat * (new_likelihood - likelihood):
                continue
            for i in range(rank * size):
                position[i] = trial[i]
            prior, likelihood = _log_prior(position, other, size), new_likelihood
        else:
            new_prior = _log_prior(position, other, size)
            if not needed < new_prior - prior:
                continue
            prior = new_prior
        hyperprior = new_hyperprior
        for j in range(rank):
            hyper[j], variances[j, 0], variances[j, 1] = proposal[j], other[j, 0], other[j, 1]


@_helper
def _move_drift(rng: Any, model: Model, chain: Chain, heat: float, likelihood: float) -> float:
    """A random walk in log ω. Target, and so the ratio: L^heat · ω · e^(−ω/`DRIFT_MEAN`)."""
    for _ in range(4):
        jump = rng.standard_normal() * math.exp(3 * rng.random() - 2.5)
        drift = chain.drift[0] * math.exp(jump)
        new = _log_likelihood(model, chain, chain.position, drift)
        change = heat * (new - likelihood) + jump - (drift - chain.drift[0]) / DRIFT_MEAN
        # Below this, differences of lgamma lose their digits.
        if drift > 1e-5 and math.log(rng.random()) < change:
            chain.drift[0], likelihood = drift, new
    return likelihood


def step(
    rng: Any,
    model: Model,
    chain: Chain,
    heats: np.ndarray,
    steps: float,
    tuning: bool,
    states: np.ndarray,
    extras: np.ndarray,
) -> None:
    """A sweep for each of `heats`, recorded in `states` and `extras`.

    A row of `extras` is the chance of acceptance, the drift, and each qubit's two error rates.
    """
    size, count = len(model.mirror), len(chain.columns)
    variances = np.empty((len(chain.hyper), 2))
    _variances(model, chain.hyper, variances)
    for sweep in range(len(heats)):
        heat, taken = heats[sweep], 1 + int(steps * (0.4 + 1.2 * rng.random()))
        chance = _hamiltonian_move(rng, model, chain, variances, taken, heat)
        if tuning:
            chain.stride[0] *= math.exp((chance - _ACCEPTANCE) * 2 / (4 + sweep))
        _forward(model, chain, chain.position)
        trace = _trace(chain.position, count)
        for i in range(size):
            for j in range(size):
                above, below = chain.state[i * size + j], chain.state[j * size + i]
                states[sweep, i * size + j] = complex(above + below, above - below) * (0.5 / trace)
        extras[sweep, 0], extras[sweep, 1] = chance, chain.drift[0]
        for site in range(len(model.calibration)):
            up, down = _rates(chain.position[count + site])
            extras[sweep, 2 + 2 * site], extras[sweep, 3 + 2 * site] = up, down
        likelihood = _log_likelihood(model, chain, chain.position, chain.drift[0])
        if model.overdispersed:
            likelihood = _move_drift(rng, model, chain, heat, likelihood)
        if model.family != FIXED:
            _move_hyper(rng, model, chain, variances, heat, likelihood)
            _turn_columns(rng, chain.position, variances, size)


def multinomial_fit(model: Model, chain: Chain) -> float:
    """The log-likelihood at the chain's position, with no drift; its gradient is left there."""
    _forward(model, chain, chain.position)
    value = _log_likelihood(model, chain, chain.position, 0.0)
    _backward(model, chain, chain.position, 0.0)
    return value
