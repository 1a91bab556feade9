"""Bayes estimates of quantum states under fidelity, with a certificate and Monte Carlo errors."""

from mcbhatta.quantum._estimate import estimate
from mcbhatta.quantum._fit import fit
from mcbhatta.quantum._properties import fidelity

__all__ = ["estimate", "fidelity", "fit"]
