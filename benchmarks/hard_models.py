"""Posteriors whose tails a run does not see in full, for the calibration of gradients.

Each model that needs a sampler has a variable ``p`` of separate probabilities.
The hierarchical models come centred and not
centred. The second form has the same posterior and is easy to sample, so it gives the reference.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import logsumexp

# Rubin (1981), Journal of Educational Statistics 6, 377-401.
SCHOOL_EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
SCHOOL_ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

# Made-up counts out of 30 in each of eight clinics, which differ only a little beyond chance.
CLINIC_CASES = np.array([3, 11, 5, 8, 2, 12, 7, 6])


def group_effects(mean: Any, scale: Any, groups: int, centred: bool) -> Any:
    """Return normal effects for the groups, in one of their two usual forms."""
    if centred:
        return pm.Normal("effect", mean, scale, shape=groups)
    return mean + scale * pm.Normal("offset", shape=groups)


def funnel(centred: bool) -> pm.Model:
    """Return a mild funnel, whose p depends on the scale alone."""
    with pm.Model() as model:
        scale = pm.HalfNormal("scale", 1)
        effects = group_effects(pm.Normal("mean"), scale, 4, centred)
        pm.Normal("y", effects, 0.6, observed=[-1, 0, 1.4, 2.2])
        pm.Deterministic("p", (scale / (1 + scale))[None])
    return model


def eight_schools(centred: bool) -> pm.Model:
    """Return the eight schools, whose p is the share by which each is pulled toward the mean."""
    with pm.Model() as model:
        scale = pm.HalfCauchy("scale", 5)
        effects = group_effects(pm.Normal("mean", 0, 5), scale, 8, centred)
        pm.Normal("y", effects, SCHOOL_ERRORS, observed=SCHOOL_EFFECTS)
        pm.Deterministic("p", SCHOOL_ERRORS**2 / (SCHOOL_ERRORS**2 + scale**2))
    return model


def random_intercepts(centred: bool) -> pm.Model:
    """Return a logit model with an intercept for each clinic, whose p is each clinic's rate."""
    with pm.Model() as model:
        scale = pm.HalfNormal("scale", 1)
        log_odds = group_effects(pm.Normal("mean", 0, 1.5), scale, len(CLINIC_CASES), centred)
        rates = pm.Deterministic("p", pm.math.sigmoid(log_odds))
        pm.Binomial("cases", 30, rates, observed=CLINIC_CASES)
    return model


def student_priors() -> pm.Model:
    """Return a logit model of rare events, whose Student-t priors the few data hardly tame."""
    doses = np.array([-1.0, 0, 1])
    with pm.Model() as model:
        intercept = pm.StudentT("intercept", nu=3, mu=-4, sigma=0.3)
        slope = pm.StudentT("slope", nu=3, mu=0, sigma=0.3)
        rates = pm.Deterministic("p", pm.math.sigmoid(intercept + slope * doses))
        pm.Binomial("events", 3, rates, observed=[0, 0, 0])
    return model


class ExactCase(NamedTuple):
    """A posterior of one variable, ``log_odds``, which can be drawn from without a sampler."""

    model: pm.Model
    draw: Callable[[np.random.Generator, tuple[int, ...]], np.ndarray]
    log_density: Callable[[np.ndarray], np.ndarray]


def student_log_odds(centre: float, scale: float, freedom: float) -> ExactCase:
    """Return one log-odds that follows Student's t."""
    law = stats.t(freedom, centre, scale)
    with pm.Model() as model:
        pm.StudentT("log_odds", nu=freedom, mu=centre, sigma=scale)
    return ExactCase(model, lambda rng, shape: law.rvs(shape, rng), law.logpdf)


def two_modes(minor_centre: float, minor_mass: float) -> ExactCase:
    """Return log-odds that follow N(−2, 0.3), but for a tiny second mode of the same width."""
    centres = np.array([-2, minor_centre])
    masses = np.array([1 - minor_mass, minor_mass])
    with pm.Model() as model:
        pm.NormalMixture("log_odds", masses, centres, sigma=0.3)

    def draw(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return rng.normal(rng.choice(centres, shape, p=masses), 0.3)

    def log_density(log_odds: np.ndarray) -> np.ndarray:
        return logsumexp(stats.norm.logpdf(log_odds[..., None], centres, 0.3), -1, masses)

    return ExactCase(model, draw, log_density)
