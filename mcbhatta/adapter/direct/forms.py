"""One record for each form of direct trace: what it stores, and how α follows from that."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from mcbhatta.core.conditional.sources import Blend, Conditional, KnownPrior, SharedMean
from mcbhatta.core.mcse.between_chains import MANY_CHAINS

COUNTS = "observed_counts"
MEMBER = "observed_class"
CLASS_DIM = "parent_class"
FACTOR_DIM = "factor"
NEVER_SEEN = "never_seen"
VECTORS = ("mu", "mu_parent", "p")
"""What a summary of a direct trace shows."""
# These stand for whichever dims run over the samples, the groups and the categories.
SAMPLE, GROUP, CATEGORY = "<sample>", "<group>", "<category>"


class Form(NamedTuple):
    variables: Mapping[str, tuple[str, ...]]
    """The variables and coords that α needs besides the counts, each with its axes."""
    conditional: Callable[..., Conditional]
    """Takes the counts, ``(group, category)``, and then those arrays."""
    attrs: Mapping[str, str] = {}
    """Of ``p`` and ``alpha``."""


def _known_prior(counts: np.ndarray, kappa: np.ndarray, mu: np.ndarray) -> Conditional:
    return KnownPrior(kappa[0] * mu, counts)


def _one_mean(counts: np.ndarray, kappa: np.ndarray, mu: np.ndarray) -> Conditional:
    return SharedMean(kappa[:, None], mu[:, None], counts, np.zeros(len(counts), int))


def _class_means(
    counts: np.ndarray, kappa: np.ndarray, mu: np.ndarray, classes: np.ndarray, member: np.ndarray
) -> Conditional:
    position = {label: i for i, label in enumerate(classes.tolist())}
    return SharedMean(kappa, mu, counts, np.array([position[label] for label in member.tolist()]))


def _blend(
    counts: np.ndarray, theta: np.ndarray, phi: np.ndarray, never_seen: np.ndarray
) -> Conditional:
    return Blend(theta, np.ascontiguousarray(phi), counts, never_seen.astype(bool))


FORMS = {
    "dirichlet": Form({"kappa": (SAMPLE,), "mu": (CATEGORY,)}, _known_prior),
    "hierarchical": Form({"kappa": (SAMPLE,), "mu": (SAMPLE, CATEGORY)}, _one_mean),
    "nested": Form(
        {
            "kappa_within": (SAMPLE, CLASS_DIM),
            "mu_parent": (SAMPLE, CLASS_DIM, CATEGORY),
            CLASS_DIM: (CLASS_DIM,),
            MEMBER: (GROUP,),
        },
        _class_means,
    ),
    "factor": Form(
        {
            "theta": (SAMPLE, GROUP, FACTOR_DIM),
            "phi": (SAMPLE, FACTOR_DIM, CATEGORY),
            # Not derived from the counts, of which a selection keeps only some.
            NEVER_SEEN: (CATEGORY,),
        },
        _blend,
        {"inference_method": MANY_CHAINS},
    ),
}
"""The names are stored in traces."""
