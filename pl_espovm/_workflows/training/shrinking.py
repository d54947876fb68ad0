"""Drawing noisy values towards 0, as far as all of them together show to be wise."""

import numpy as np
from scipy.special import softmax

from pl_espovm._kernels.bits import FloatArray

_WIDTHS = np.square(np.geomspace(1e-3, 3, 8))
"""The variances, in square radians, of the normal distributions that a true value may come from."""
_SWEEPS = 50


def shrunk(values: FloatArray, variances: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the mean and the variance of each true value, given all that were measured.

    The true values are taken from a mixture of widths, whose shares are fitted to them all.
    """
    totals = variances[:, None] + _WIDTHS
    likelihoods = softmax(-(np.log(totals) + values[:, None] ** 2 / totals) / 2, axis=1)
    shares = np.ones(len(_WIDTHS))
    for _ in range(_SWEEPS):
        chances = likelihoods * shares
        chances /= chances.sum(axis=1, keepdims=True)
        shares = chances.sum(axis=0) + 1 / len(_WIDTHS)
    kept = _WIDTHS / totals
    means = (chances * kept).sum(axis=1) * values
    squares = (chances * ((kept * values[:, None]) ** 2 + kept * variances[:, None])).sum(axis=1)
    return means, np.maximum(squares - means**2, 0)
