"""Are several chains interleaved in one, as an ensemble sampler's flattened walkers are?

Neighbouring rows are then independent, so the usual sum of autocorrelations stops at once, and
misses the peak at the lag that is the number of chains.
"""

import numpy as np

FEWEST_DRAWS, MOST_DRAWS = 100, 3200
# An error that is twice too small takes a peak of about 0.4, in the signs about the median.
_LEAST_PEAK, _DEVIATIONS = 0.22, 5


def interleaved_chains(series: np.ndarray) -> int:
    """Their number, from one series of one chain; 0 if there is no sign of any."""
    size = len(series)
    # Signs, since two far draws of a skewed series would make a peak of their own.
    signs = (series > np.partition(series, size // 2)[size // 2]).astype(float)
    signs -= signs.sum() / size
    padded = 1 << (size + size // 4).bit_length()
    spectrum = np.fft.rfft(signs, padded)
    covariance = np.fft.irfft(spectrum * spectrum.conj(), padded)[: size // 4 + 1]
    if covariance[0] < size / 20:
        return 0
    rho = covariance / covariance[0]
    # Two chains that alternate, like one that is antithetic, do the usual sum no harm.
    peaks = rho[3:] - np.maximum(np.maximum(rho[2:-1], rho[1:-2]), 0)
    highest = peaks.max()
    if highest < max(_LEAST_PEAK, _DEVIATIONS / np.sqrt(size)):
        return 0
    return int(np.argmax(peaks > 0.7 * highest)) + 3
