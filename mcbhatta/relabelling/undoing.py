"""Putting relabelled draws back in the order in which they were sampled.

A model's density is the same in both orders only if its components are exchangeable, which priors
that tell them apart are not.
"""

from collections.abc import Hashable, Iterable, Mapping

import xarray as xr

from mcbhatta.adapter.read.provenance import PERMUTATION, RELABELLING, read_attrs
from mcbhatta.relabelling.permuting import Relabelling, relabel_group
from mcbhatta.relabelling.variables import make_task


def with_labels_as_drawn(
    groups: Mapping[str, xr.Dataset], posterior: xr.Dataset, names: Iterable[Hashable]
) -> xr.Dataset:
    """Return the posterior of a trace with these groups, and some variables as they were drawn.

    Only the last relabelling is on record, so only that is undone. The marks that it left show
    which dims were permuted, and which variables were recoded.
    """
    permutations = groups.get(RELABELLING, posterior).get(PERMUTATION)
    arrays = {name: posterior[name] for name in names if name in posterior}
    provenances = {name: read_attrs(array) for name, array in arrays.items()}
    marks = [mark for provenance in provenances.values() for mark in provenance.marks]
    component_dims = list(dict.fromkeys(dim for mark in marks for dim in mark.dims))
    if permutations is None or not component_dims:
        return posterior

    recoded = [name for name in arrays if provenances[name].ambiguous is not None]
    allocations = [name for name in recoded if arrays[name].dtype.kind in "iu"]
    complements = [name for name in recoded if name not in allocations]
    task = make_task(arrays, component_dims, permutations.dims[:-1], allocations, complements)
    undoing = Relabelling(
        task=task,
        permutations=permutations.copy(data=permutations.values.argsort(-1)),
        is_ambiguous=marks[0].values,
    )
    restored = relabel_group(arrays, undoing)
    return posterior.assign({name: array.variable for name, array in restored.items()})
