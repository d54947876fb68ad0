"""Pauli words from strings such as ``"XIZ"``."""

import numpy as np

from pl_espovm._core.packing import pack
from pl_espovm._schemes.sums.words import Words


def words_of(strings):
    letters = np.array([list(string) for string in strings])
    x, z = np.isin(letters, ["X", "Y"]), np.isin(letters, ["Z", "Y"])
    return Words(letters.shape[1], pack(x), pack(z))
