"""Colours and markers for groups, by a label."""

from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba_array

from mcbhatta.adapter.labels.covariates import group_classes
from mcbhatta.plots._common import MARKERS, ink
from mcbhatta.plots._texts import PLAIN, shortened

# More numbers than this are a scale. Of more other labels, only the commonest get a colour.
_MOST_NUMBERS, _MOST_CLASSES = 10, 20


class Colouring(NamedTuple):
    each: np.ndarray
    """RGBA, for each group."""
    classes: list[tuple[str, str, np.ndarray]]
    """A title, a marker, and the flat positions of its groups."""
    scale: ScalarMappable | None = None
    name: str = ""

    def keyed(self, ax: Axes, handles: dict[str, Any]) -> dict[str, Any]:
        """Draws the colour bar, if there is one, and returns what is left for a legend."""
        if self.scale is not None:
            bar = ax.figure.colorbar(self.scale, ax=ax, shrink=0.7)
            bar.set_label(shortened(self.name, 30), **PLAIN)
        return {title: handle for title, handle in handles.items() if title}


def colouring(color: Any, groups: xr.DataArray, markers: bool = True) -> Colouring:
    """Without `markers`, no colour can serve twice."""
    everything = [("", "o", np.arange(groups.size))]
    if color is None:
        return Colouring(to_rgba_array(["C0"] * groups.size), everything)
    labels, member = group_classes(color, groups, "color")
    member = member.ravel()
    if labels.dtype.kind in "iuf" and len(labels) > _MOST_NUMBERS:
        scale = ScalarMappable(Normalize(labels.min(), labels.max()))
        name = color if isinstance(color, str) else getattr(color, "name", None) or ""
        return Colouring(scale.to_rgba(labels[member]), everything, scale, str(name))
    cycle = len(plt.rcParams["axes.prop_cycle"])
    common = np.argsort(-np.bincount(member), kind="stable")[: _MOST_CLASSES if markers else cycle]
    each, classes = to_rgba_array([ink(0.3)] * groups.size), []
    for place, kind in enumerate(common[np.argsort(labels[common])]):
        members = np.flatnonzero(member == kind)
        each[members] = to_rgba_array(f"C{place % cycle}")
        classes.append((str(labels[kind]), MARKERS[place // cycle % len(MARKERS)], members))
    if len(labels) > len(common):
        rest = np.flatnonzero(~np.isin(member, common))
        classes.append((f"{len(labels) - len(common)} others", ".", rest))
    return Colouring(each, classes)
