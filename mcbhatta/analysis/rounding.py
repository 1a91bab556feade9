"""Numbers shown to the precision that their Monte Carlo error supports."""

import math
from functools import lru_cache


# The columns of a row share their error.
@lru_cache(maxsize=4)
def decimals(error: float) -> int | None:
    """The decimal places that give `error` two significant digits; None if it says nothing."""
    if not math.isfinite(error) or error <= 0:
        return None
    return 1 - math.floor(math.log10(float(f"{error:.1e}")))


def rounded(value: float, error: float) -> float:
    places = decimals(error)
    return value if places is None or not math.isfinite(value) else round(value, places)


def formatted(value: float, error: float) -> str:
    places = decimals(error)
    if places is None or not math.isfinite(value):
        return f"{value:.6g}"
    if places <= 8 or value == 0:
        return f"{value:.{min(max(places, 0), 8)}f}"
    digits = min(max(places + math.floor(math.log10(abs(value))), 1), 14)
    return f"{value:.{digits}e}" if abs(value) < 1e-4 else f"{value:.{min(places, 15)}f}"
