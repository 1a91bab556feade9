"""What a relabelling leaves in the trace, and what it warns of."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from mcbhatta._errors import listing
from mcbhatta.adapter.read.frames.assembly import PART, ROLE
from mcbhatta.adapter.read.provenance import PERMUTATION
from mcbhatta.relabelling.matching import Matching
from mcbhatta.relabelling.task import NEAR_TIE, Task
from mcbhatta.relabelling.views import Real, Shares


def record_of(found: Matching, template: xr.DataArray, task: Task, views: list[Real]) -> xr.Dataset:
    dims, shape = (
        (*task.samples, task.dims[0]),
        (*(template.sizes[dim] for dim in task.samples), -1),
    )
    attrs = {
        "relabel_dims": ", ".join(map(str, task.dims)),
        "relabel_by": ", ".join(view.name for view in views),
        "relabel_order": found.order,
    }
    variables = {
        PERMUTATION: (
            dims,
            found.permutations.reshape(shape).astype(np.int16),
            {ROLE: PART, **attrs},
        ),
        NEAR_TIE: (dims, found.near_ties.reshape(shape), {ROLE: PART}),
    }
    coords = template.coords.to_dataset().drop_dims(
        [dim for dim in template.dims if dim not in dims], errors="ignore"
    )
    return xr.Dataset(variables, coords.coords, attrs | {"relabel_risks": np.array(found.risks)})


def remarks_on(
    found: Matching,
    views: list[Real],
    labels: np.ndarray,
    dims: list[Hashable],
    left_out: dict[Hashable, Hashable],
) -> list[str]:
    """`left_out` has the dims that switch too, each with a variable that shows it."""
    remarks = []
    if left_out:
        remarks.append(
            f"{listing(dict.fromkeys(left_out.values()))} switches along {listing(left_out)} too, "
            "which was not permuted, so its estimates will blend the components. Pass "
            f"dim={[*dims, *left_out]!r}."
        )
    if len(views) == 1 and isinstance(views[0], Shares) and views[0].shape == labels.shape:
        remarks.append(
            f"{views[0].name!r} alone can only be sorted. That estimates the largest weight, the "
            "second largest and so on, and not the weight of any one component; match on the "
            "components' own parameters if there are any."
        )
    if found.ambiguous.any():
        remarks.append(
            f"The components {listing(labels[found.ambiguous])} overlap or are empty: their "
            f"matching nearly ties in {found.near_ties.any(1).mean():.1%} of the draws, so their "
            "estimates are pushed apart, and will be flagged. Fit fewer components, or match on "
            "more variables."
        )
    return remarks
