"""A fast path for long lists of observables that are each a real multiple of one Pauli word."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from pl_espovm._inputs.observables import Observable
from pl_espovm._inputs.sentences import Sentence, pauli_words

_REAL = (int, float)


def single_words(items: Sequence[Any], wires: Sequence[Hashable]) -> tuple[list[int], Sentence]:
    """Return the indices of the ``items`` that are such words on ``wires``, and those words."""
    index, found, words, values = {wire: k for k, wire in enumerate(wires)}, [], [], []
    labels = set(wires)
    for k, item in enumerate(items):
        sentence = pauli_words(item.operator) if isinstance(item, Observable) else None
        if sentence is None or len(sentence) != 1 or item.numbered:
            continue
        ((word, value),) = sentence.items()
        plain = isinstance(value, _REAL) and 0 < abs(value) < math.inf
        if plain and word and labels.issuperset(item.wire_of.values()):
            found.append(k)
            words.append({item.wire_of[label]: letter for label, letter in word.items()})
            values.append(value)
    return found, Sentence.of_words(words, np.array(values, float), index, len(wires))
