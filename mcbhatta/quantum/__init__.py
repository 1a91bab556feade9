"""Bayes estimates of quantum states under fidelity, with a certificate and Monte Carlo errors."""

from mcbhatta.quantum._estimate import estimate
from mcbhatta.quantum._fidelity import fidelity
from mcbhatta.quantum._fit import fit

__all__ = ["estimate", "fidelity", "fit"]
