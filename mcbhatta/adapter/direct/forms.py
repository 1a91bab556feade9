"""The forms of a direct trace: what each stores, and how α follows from that.

A *form* is the set of variables that one model of a direct fit leaves in its trace. To support
another model, add a record to `FORMS`. All the names here are stored in traces, and cannot change.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from mcbhatta.core.conditional.sources import Blend, Conditional, KnownPrior, SharedMean
from mcbhatta.core.mcse.between_chains import MANY_CHAINS

COUNTS = "observed_counts"
"""The coord with the counts that were fitted."""
MEMBER = "observed_class"
"""The coord with the class of each group, in a nested model."""
NEVER_SEEN = "never_seen"
"""The coord that marks the categories without any count, in a factor model."""
CLASS_DIM = "parent_class"
FACTOR_DIM = "factor"
VECTORS = ("mu", "mu_parent", "p")
"""The variables that a summary of a direct trace shows."""

# Each of these axes stands for whichever dims run over the samples, the groups or the categories.
SAMPLE = "<sample>"
GROUP = "<group>"
CATEGORY = "<category>"


class Form(NamedTuple):
    """What the trace of one model stores."""

    variables: Mapping[str, tuple[str, ...]]
    """The variables and coords that α needs besides the counts, each with its axes."""
    conditional: Callable[..., Conditional]
    """Takes the counts, ``(group, category)``, and then those arrays. Returns the model of α."""
    attrs: Mapping[str, str] = {}
    """The attrs that ``p`` and ``alpha`` get."""


def _known_prior(counts: np.ndarray, kappa: np.ndarray, mu: np.ndarray) -> Conditional:
    """Return the model α = κμ + counts, where κ and μ are the same in every sample."""
    return KnownPrior(prior=kappa[0] * mu, counts=counts)


def _one_mean(counts: np.ndarray, kappa: np.ndarray, mu: np.ndarray) -> Conditional:
    """Return the model α = κμ + counts, where all the groups are of one class."""
    member = np.zeros(len(counts), int)
    return SharedMean(kappa=kappa[:, None], mu=mu[:, None], counts=counts, member=member)


def _class_means(
    counts: np.ndarray,
    kappa: np.ndarray,
    mu: np.ndarray,
    class_labels: np.ndarray,
    member_labels: np.ndarray,
) -> Conditional:
    """Return the model α = κμ + counts, where each class has its own κ and μ.

    Raises `KeyError` if a selection has dropped the class of some group.
    """
    position_of_class = {label: i for i, label in enumerate(class_labels.tolist())}
    member = np.array([position_of_class[label] for label in member_labels.tolist()])
    return SharedMean(kappa=kappa, mu=mu, counts=counts, member=member)


def _blend(
    counts: np.ndarray, theta: np.ndarray, phi: np.ndarray, never_seen: np.ndarray
) -> Conditional:
    """Return the model α = θφ + counts."""
    return Blend(
        theta=theta,
        phi=np.ascontiguousarray(phi),
        counts=counts,
        never_seen=never_seen.astype(bool),
    )


FORMS = {
    "dirichlet": Form(
        variables={"kappa": (SAMPLE,), "mu": (CATEGORY,)},
        conditional=_known_prior,
    ),
    "hierarchical": Form(
        variables={"kappa": (SAMPLE,), "mu": (SAMPLE, CATEGORY)},
        conditional=_one_mean,
    ),
    "nested": Form(
        variables={
            "kappa_within": (SAMPLE, CLASS_DIM),
            "mu_parent": (SAMPLE, CLASS_DIM, CATEGORY),
            CLASS_DIM: (CLASS_DIM,),
            MEMBER: (GROUP,),
        },
        conditional=_class_means,
    ),
    "factor": Form(
        variables={
            "theta": (SAMPLE, GROUP, FACTOR_DIM),
            "phi": (SAMPLE, FACTOR_DIM, CATEGORY),
            # This cannot be derived from the counts, of which a selection keeps only some.
            NEVER_SEEN: (CATEGORY,),
        },
        conditional=_blend,
        attrs={"inference_method": MANY_CHAINS},
    ),
}
