"""Numba kernels of the tomography sampler; docs/samplers.md derives the moves.

ρ ∝ AA†, where the entries of A are independent normals whose variances are set by a few
*hyperparameters*. A is kept transposed, in a basis whose first vector is the target.

One file, because Numba's cache notices changes only in the file of the function that it stores.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

_helper = register_jitable(error_model="numpy", fastmath={"reassoc", "contract", "nsz"})

FIXED, BURES, GAPS = range(3)
# The rates of the exponential priors on a step down in log variance: a slight one, and a real gap.
SLIGHT_RATE, GAP_RATE = 3.0, 0.3
DRIFT_MEAN = 0.05
_TINY = 1e-300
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
    """These seven are the fields of `Design`."""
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
    layers: np.ndarray
    maps: np.ndarray
    """The last five are room to work in."""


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


@_helper
def _reflect(mirror: np.ndarray, source: np.ndarray, out: np.ndarray, count: int) -> None:
    size = len(mirror)
    for start in range(0, count, size):
        along = 0j
        for i in range(size):
            along += mirror[i].conjugate() * source[start + i]
        for i in range(size):
            out[start + i] = source[start + i] - 2 * along * mirror[i]


@_helper
def _rates(logits: complex) -> tuple[float, float]:
    """Each is below ½, or the outcomes would have swapped their names."""
    return 0.5 / (1 + math.exp(-logits.real)), 0.5 / (1 + math.exp(-logits.imag))


@_helper
def _forward(model: Model, chain: Chain, position: np.ndarray) -> None:
    """Fill ``chain.state`` with AA†, and the last layer with the weight of every outcome."""
    size, count = len(model.mirror), len(chain.columns)
    state, columns, layers, maps = chain.state, chain.columns, chain.layers, chain.maps
    _reflect(model.mirror, position, columns, count)
    for i in range(size):
        for j in range(i + 1):
            entry = 0j
            for start in range(0, count, size):
                entry += columns[start + i] * columns[start + j].conjugate()
            state[i * size + j], state[j * size + i] = entry, entry.conjugate()
    entries, weights = model.entries, model.weights
    for term in range(len(entries)):
        total = 0.0
        for i in range(entries.shape[1]):
            total += (weights[term, i] * state[entries[term, i]]).real
        layers[0, term] = total
    for site in range(len(model.calibration)):
        up, down = _rates(position[count + site])
        for outcome in range(6):
            sign = 0.5 - outcome % 2
            maps[site, outcome, 0] = 0.5 + sign * (down - up)
            maps[site, outcome, 1 + outcome // 2] = sign * (1 - up - down)
    sites, outcomes, width = maps.shape
    length = len(entries)
    for site in range(sites):
        rest, source, out = length // width, layers[site], layers[site + 1]
        for outcome in range(outcomes):
            row = maps[site, outcome]
            for r in range(rest):
                total, at = 0.0, np.uint64(r * width)
                for i in range(np.uint64(width)):
                    total += row[i] * source[at + i]
                out[np.uint64(outcome * rest + r)] = total
        length = rest * outcomes


@_helper
def _log_likelihood(model: Model, chain: Chain, position: np.ndarray, drift: float) -> float:
    """Of the position that `_forward` last saw."""
    weight, cells, counts = chain.layers[len(chain.maps)], model.cells, model.counts
    value = 0.0
    for group in range(len(model.starts) - 1):
        first, last = model.starts[group], model.starts[group + 1]
        total, shots = 0.0, 0.0
        for i in range(first, last):
            total += weight[cells[i]]
            shots += counts[i]
        for i in range(first, last):
            if counts[i] > 0:
                share = max(weight[cells[i]] / total, _TINY)
                if drift > 0:
                    share /= drift * drift
                    value += math.lgamma(counts[i] + share) - math.lgamma(share)
                else:
                    value += counts[i] * math.log(share)
        if drift > 0:
            value += math.lgamma(drift**-2) - math.lgamma(shots + drift**-2)
    for site in range(len(model.calibration)):
        rates = _rates(position[len(chain.columns) + site])
        for prepared in range(2):
            rate, seen = rates[prepared], model.calibration[site, prepared]
            value += seen[1 - prepared] * math.log(rate) + seen[prepared] * math.log1p(-rate)
    return value


@_helper
def _backward(model: Model, chain: Chain, position: np.ndarray, drift: float) -> None:
    """The gradient of `_log_likelihood`. It overwrites what `_forward` left."""
    size, count = len(model.mirror), len(chain.columns)
    state, columns, layers, maps = chain.state, chain.columns, chain.layers, chain.maps
    sites, outcomes, width = maps.shape
    cells, counts, gradient = model.cells, model.counts, chain.gradient
    weight, slope, spare = layers[sites], layers[sites + 1], layers[sites + 2]
    length = outcomes**sites
    for i in range(length):
        slope[i] = 0.0
    for group in range(len(model.starts) - 1):
        first, last = model.starts[group], model.starts[group + 1]
        total, mean = 0.0, 0.0
        for i in range(first, last):
            total += weight[cells[i]]
        for i in range(first, last):
            share = max(weight[cells[i]] / total, 1e-100)
            pull = counts[i]
            if drift > 0 and pull > 0:
                alpha = share / (drift * drift)
                pull = alpha * (_digamma(pull + alpha) - _digamma(alpha))
            slope[cells[i]] = pull / (share * total)
            mean += pull
        for i in range(first, last):
            slope[cells[i]] -= mean / total
    for site in range(sites - 1, -1, -1):
        rest, source = length // outcomes, layers[site]
        length = rest * width
        for i in range(length):
            spare[i] = 0.0
        for outcome in range(outcomes):
            row = maps[site, outcome]
            for r in range(rest):
                pull, at = slope[np.uint64(outcome * rest + r)], np.uint64(r * width)
                for i in range(np.uint64(width)):
                    spare[at + i] += row[i] * pull
        if len(model.calibration):
            offset, contrast = 0.0, 0.0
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
        slope, spare = spare, slope
    for i in range(size * size):
        state[i] = 0
    for term in range(len(model.entries)):
        for i in range(model.entries.shape[1]):
            state[model.entries[term, i]] += slope[term] * model.weights[term, i]
    for i in range(size):
        for j in range(i + 1):
            entry = state[i * size + j].conjugate() + state[j * size + i]
            state[i * size + j], state[j * size + i] = entry, entry.conjugate()
    for start in range(0, count, size):
        for i in range(size):
            entry, at = 0j, np.uint64(i * size)
            for j in range(np.uint64(size)):
                entry += state[at + j] * columns[np.uint64(start) + j]
            gradient[start + i] = entry
    _reflect(model.mirror, gradient, gradient, count)


@_helper
def _variances(model: Model, hyper: np.ndarray, out: np.ndarray) -> float:
    """Write each column's variance along the target and across it; return the log hyperprior."""
    value, level, across = 0.0, 1.0, 1.0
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
            value += math.log(
                chance * GAP_RATE * math.exp(-GAP_RATE * hyper[j])
                + (1 - chance) * SLIGHT_RATE * math.exp(-SLIGHT_RATE * hyper[j])
            )
            if j:
                level *= math.exp(-hyper[j])
            else:
                across = math.exp(-hyper[0])
        out[j, 0], out[j, 1] = level, level if j else level * across
    return value


@_helper
def _energy(position: np.ndarray, variances: np.ndarray, size: int) -> float:
    total = 0.0
    for j in range(len(variances)):
        across = 0.0
        for i in range(1, size):
            across += _square(position[j * size + i])
        total += _square(position[j * size]) / variances[j, 0] + across / variances[j, 1]
    return total


@_helper
def _log_prior(position: np.ndarray, variances: np.ndarray, size: int) -> float:
    """Of the direction of A, which is all that ρ depends on."""
    value = -size * len(variances) * math.log(_energy(position, variances, size))
    for j in range(len(variances)):
        value -= math.log(variances[j, 0]) + (size - 1) * math.log(variances[j, 1])
    return value


@_helper
def _trace(position: np.ndarray, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += _square(position[i])
    return total


@_helper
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
    for seen in model.counts:
        shots += seen / (len(model.starts) - 1)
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


@_helper
def _propose(
    rng: Any,
    model: Model,
    hyper: np.ndarray,
    proposal: np.ndarray,
    variances: np.ndarray,
    room: np.ndarray,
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
    if which > 1 and _variances(model, proposal, room) > -np.inf:
        # The data fix the impurity far better than how the later columns share it.
        before, after = 0.0, 0.0
        for j in range(1, rank):
            before, after = before + variances[j, 0], after + room[j, 0]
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
    hyperprior = _variances(model, hyper, variances)
    prior = _log_prior(position, variances, size)
    for move in range(3 * rank + 8):
        rescale = move % 2 == 1
        _propose(rng, model, hyper, proposal, variances, other, rescale)
        new_hyperprior = _variances(model, proposal, other)
        if new_hyperprior == -np.inf:
            continue
        for i in range(len(position)):
            trial[i] = position[i]
        new_likelihood = likelihood
        if rescale:
            for j in range(rank):
                trial[j * size] *= math.sqrt(other[j, 0] / variances[j, 0])
                ratio = math.sqrt(other[j, 1] / variances[j, 1])
                for i in range(1, size):
                    trial[j * size + i] *= ratio
            _forward(model, chain, trial)
            new_likelihood = _log_likelihood(model, chain, trial, chain.drift[0])
        new_prior = _log_prior(trial, other, size)
        change = heat * (new_likelihood - likelihood) if rescale else new_prior - prior
        if math.log(rng.random()) < change + new_hyperprior - hyperprior:
            hyperprior, prior, likelihood = new_hyperprior, new_prior, new_likelihood
            for i in range(len(position)):
                position[i] = trial[i]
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
        for i in range(size * size):
            states[sweep, i] = chain.state[i] / trace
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
