"""The flags of a result, each of which is one reason not to trust an error bar.

A new flag takes the next free bit here. Its test goes into `checks`, and what the warning says
about it into `analysis.advice`.
"""

import enum

import numpy as np

# The type of a result's `flags`, which has room for 31 of them.
FLAG_TYPE = np.int32


class Flag(enum.IntFlag):
    """The reasons why an error bar may not be trusted, as the bits of a result's ``flags``.

    An entry's ``flags`` is the sum of the members that apply to it, and ``reliable`` is true where
    that is zero. Results are saved with these values, so none ever changes its meaning.

    See Also
    --------
    mcbhatta.estimate : Returns ``flags`` for each entry.

    Examples
    --------
    Here the first of four chains has sampled another posterior than the rest.

    >>> import warnings
    >>> import numpy as np, mcbhatta as mb
    >>> rng = np.random.default_rng(1)
    >>> draws = rng.dirichlet([60, 40], (4, 500))
    >>> draws[0] = rng.dirichlet([40, 60], 500)
    >>> with warnings.catch_warnings(action="ignore", category=mb.ReliabilityWarning):
    ...     result = mb.estimate(draws)

    Test all entries for one flag with ``&``.

    >>> disagree = (result["flags"] & mb.Flag.CHAINS_DISAGREE) != 0
    >>> disagree.values
    array([ True,  True])

    Name the flags of one entry.

    >>> [flag.name for flag in mb.Flag(int(result["flags"][0]))]
    ['CHAINS_DISAGREE', 'LOW_ESS']
    """

    TOO_FEW_DRAWS = 1
    """The chains are too short for an error bar, which is NaN."""
    CHAINS_DISAGREE = 2
    """R-hat is higher than healthy chains would give."""
    LOW_ESS = 4
    """The effective sample size is too low."""
    NEAR_TIE = 8
    """Two far-apart estimates are equally good under 1−B², within MC error."""
    FEW_DRAWS_CARRY_VARIANCE = 16
    """A few draws carry the variance, as for a very rare category."""
    DEGENERATE_WEIGHTS = 32
    """A few importance weights outweigh the rest, or the weights have a heavy tail."""
    CONSTANT_DRAWS = 64
    """Every draw is the same."""
    DIVERGENCES = 128
    """The sampler reported divergences."""
    SMC = 256
    """The draws come from sequential Monte Carlo, so they share ancestors."""
    VARIATIONAL = 512
    """The draws come from an approximation, such as a variational fit or MCLMC."""
    DOUBTFUL_READING = 1024
    """The input could be read another way, or two traces may not be independent."""
    BURN_IN = 2048
    """A chain starts far out, and that harms the error bar."""
    UNIFORM_DRAWS = 4096
    """Many draws are exactly uniform, as after underflow in the sampler."""
    REPEATED_CHAINS = 8192
    """Two chains, or two stretches of one, are the same."""
    AMBIGUOUS_LABELS = 16384
    """`relabel` could not tell this component from another."""
    SHARED_DRIFT = 32768
    """The factor model's chains all drift one way."""
    FEW_CHAINS = 65536
    """The factor model has too few chains for their spread to give the error bar."""
    INFINITE = 131072
    """A Bhattacharyya distance or a log ratio is infinite in some draws."""
    INTERLEAVED = 262144
    """Several chains take turns in one, as an ensemble sampler's flattened walkers do."""
    UNORDERED_FACTORS = 524288
    """The number depends on the order of the factors, which differs between chains."""
    GRADIENTS_DISAGREE = 1048576
    """The trace's gradients disagree with its draws, and were not used."""


Flag.__module__ = "mcbhatta"

# doctest passes over a class that names another module, so the example is listed for it here.
__test__ = {"Flag": Flag.__doc__}


def flag_where(condition: np.ndarray, flag: Flag) -> np.ndarray:
    """Return flags of the shape of `condition`: `flag` where it holds, and zero elsewhere."""
    return np.where(condition, int(flag), 0).astype(FLAG_TYPE)


def has_flag(flags: np.ndarray, flag: Flag) -> np.ndarray:
    """Return where `flags` include `flag`."""
    return (flags & int(flag)) > 0


def flags_anywhere(flags: np.ndarray) -> int:
    """Return the flags that at least one element of the array has."""
    return int(np.bitwise_or.reduce(flags, axis=None))


def flag_attrs() -> dict[str, object]:
    """Return the attrs of a result's `flags`, which name its bits by the CF convention."""
    return {
        "flag_masks": np.array([flag.value for flag in Flag], dtype=FLAG_TYPE),
        "flag_meanings": " ".join(str(flag.name).lower() for flag in Flag),
    }
