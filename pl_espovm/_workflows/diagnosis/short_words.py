"""Short elements of a stabilizer group that tell the errors on single qubits apart.

A word is a row of letters 0 to 3, for I, X, Y and Z, so that a product is an exclusive or. The
*syndrome* of an error says which words it flips.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from pl_espovm._core.packing import pack, unpack
from pl_espovm._kernels.bits import ByteArray, IntArray
from pl_espovm._states.stabilizer_group import Generators
from pl_espovm._workflows.diagnosis.survey import Axis

_DRAWS_PER_QUBIT = 20


class Syndromes(NamedTuple):
    """Elements of a group, and the kinds of error that their means tell apart."""

    words: ByteArray
    kinds: list[list[Axis]]
    """The errors that have one syndrome."""
    flips: NDArray[np.bool_]
    """Which kinds flip each word. Its columns are independent."""
    doubles: dict[Axis, list[int]]
    """Errors that these words take for two kinds at once, as Y is X and Z to a long GHZ state."""


def packed(words: ByteArray) -> tuple[IntArray, IntArray]:
    """Return the X and Z parts of some words."""
    return pack((words == 1) | (words == 2)), pack(words >= 2)


def lengths(words: ByteArray) -> IntArray:
    """Count the letters of each word."""
    return np.asarray(np.count_nonzero(words, axis=-1))


def syndromes_of(generators: Generators) -> Syndromes:
    """Find short words, and add longer ones until they tell all kinds of error apart."""
    rows, rng = _shortened(generators), np.random.default_rng(0)
    n, words = len(rows), np.unique([*rows, *_products(rows)], axis=0)
    density = 1 / n
    while True:
        found = _sorted_errors(words)
        blind = linalg.null_space(found.flips.T.astype(float) @ found.flips, 1e-10)
        if not blind.size:
            return found
        density = min(2 * density, 0.5)
        chosen = rng.random((_DRAWS_PER_QUBIT * n, n)) < density
        drawn = np.unique([np.bitwise_xor.reduce(rows[each]) for each in chosen], axis=0)
        seen = np.transpose([_flipped(drawn, kind[0]) for kind in found.kinds]) @ blind
        drawn = drawn[np.abs(seen).max(axis=1) > 1e-6]
        shortest = np.argsort(lengths(drawn), kind="stable")[: 2 * blind.shape[1]]
        words = np.vstack([words, drawn[shortest]])


def _shortened(generators: Generators) -> ByteArray:
    """Multiply generators by each other for as long as that makes one shorter, or more compact."""
    n = generators.num_qubits
    rows = (unpack(generators.x, n) ^ 3 * unpack(generators.z, n)).astype(np.uint8)

    def cost(words: ByteArray) -> IntArray:
        used = words > 0
        return n * lengths(words) - used.argmax(axis=-1) - used[..., ::-1].argmax(axis=-1)

    improved = True
    while improved:
        improved = False
        for k in range(n):
            options = rows ^ rows[k]
            options[k] = rows[k]
            if (costs := cost(options)).min() < costs[k]:
                rows[k], improved = options[costs.argmin()], True
    return rows[np.argsort(cost(rows), kind="stable")]


def _products(rows: ByteArray) -> Iterator[ByteArray]:
    """Yield the products of three short generators on each qubit, with two letters if it has."""
    short = rows[lengths(rows) < 1.5 * np.median(lengths(rows))]
    for letters in short.T:
        touching = np.flatnonzero(letters)
        other = touching[letters[touching] != letters[touching[:1]]]
        chosen = list(dict.fromkeys([*other[:1], *touching]))[:3]
        for count in (2, 3):
            yield from map(np.bitwise_xor.reduce, combinations(short[chosen], count))


def _flipped(words: ByteArray, error: Axis) -> NDArray[np.bool_]:
    letters = words[:, error[0]]
    return np.asarray((letters != 0) & (letters != error[1] + 1))


def _sorted_errors(words: ByteArray) -> Syndromes:
    """Sort errors by their syndromes. Those that flip no word do the state no harm."""
    kinds: dict[bytes, list[Axis]] = defaultdict(list)
    for qubit, axis in np.ndindex(words.shape[1], 3):
        if (flips := _flipped(words, (qubit, axis))).any():
            kinds[flips.tobytes()].append((qubit, axis))
    # An error flips what the other two on its qubit do together, if no word has its letter there.
    lone = [errors[0] for errors in kinds.values() if len(errors) == 1]
    doubles = [(qubit, axis) for qubit, axis in lone if axis + 1 not in words[:, qubit]]
    kept = [errors for errors in kinds.values() if errors[0] not in doubles]
    kind_of = {error: k for k, errors in enumerate(kept) for error in errors}
    parts = {(q, axis): [kind_of[q, (axis + step) % 3] for step in (1, 2)] for q, axis in doubles}
    return Syndromes(words, kept, np.transpose([_flipped(words, k[0]) for k in kept]), parts)
