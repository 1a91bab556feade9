"""Posteriors whose Bayes estimates need no sampling. Use them to validate sampled results."""

from mcbhatta.exact._dirichlet import dirichlet, dirichlet_moments, distance
from mcbhatta.exact._discrete import discrete
from mcbhatta.exact._noisy_coin import noisy_coin

__all__ = ["dirichlet", "dirichlet_moments", "discrete", "distance", "noisy_coin"]
