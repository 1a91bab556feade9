"""Figures. Each function takes ``ax=``, returns what it drew on, and follows the active style."""

# A module holds one figure, or a few on one topic. They share `_common` (checks, sizes, rows,
# colours and legends) and `_texts` (labels that fit).

from mcbhatta.plots._comparison import comparison, evaluation
from mcbhatta.plots._contrast import contrast
from mcbhatta.plots._curves import curves
from mcbhatta.plots._distances import distances, ordination
from mcbhatta.plots._forest import forest
from mcbhatta.plots._minimax import estimators, prior, risk_curves
from mcbhatta.plots._relabelling import relabelling
from mcbhatta.plots._running import running
from mcbhatta.plots._sensitivity import sensitivity
from mcbhatta.plots._simulation import simulation
from mcbhatta.plots._state import state
from mcbhatta.plots._ternary import ternary

__all__ = [
    "comparison",
    "contrast",
    "curves",
    "distances",
    "estimators",
    "evaluation",
    "forest",
    "ordination",
    "prior",
    "relabelling",
    "risk_curves",
    "running",
    "sensitivity",
    "simulation",
    "state",
    "ternary",
]
