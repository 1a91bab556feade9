"""Bayes estimates of quantum states under fidelity, with a certificate and Monte Carlo errors.

The certificate is the result's ``gap``: on the given draws, no state has a risk that is lower than
the estimate's by more. `estimate` starts from draws of a density matrix, and `fit` from counts.
"""

from mcbhatta.quantum._estimate import estimate
from mcbhatta.quantum._fit import fit
from mcbhatta.quantum._properties import fidelity

__all__ = ["estimate", "fidelity", "fit"]
