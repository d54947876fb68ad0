"""Bit strings as text, as arrays of bits in wire order, and packed into 64-bit words."""

from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pl_espovm._kernels.bits import ByteArray, IntArray


def num_words(num_bits: int) -> int:
    """Return how many 64-bit words hold ``num_bits`` bits."""
    return (num_bits + 63) // 64


def is_bit_string(text: Any, width: int) -> bool:
    """Say whether ``text`` is a string of ``width`` characters, each 0 or 1."""
    return isinstance(text, str) and len(text) == width and not text.strip("01")


def parse_bits(texts: Collection[str], width: int) -> ByteArray:
    """Return strings of 0 and 1 as rows of bits, shape ``(strings, width)``."""
    codes = np.frombuffer("".join(texts).encode(), np.uint8)
    return codes.reshape(len(texts), width) & np.uint8(1)


def pack(bits: NDArray[Any]) -> IntArray:
    """Pack the last axis, whose first entry is the most significant bit, into words."""
    packed = np.zeros((*bits.shape[:-1], 8 * num_words(bits.shape[-1])), np.uint8)
    filled = np.packbits(bits[..., ::-1].astype(np.uint8), axis=-1, bitorder="little")
    packed[..., : filled.shape[-1]] = filled
    return packed.view(np.int64)


def unpack(words: IntArray, num_bits: int) -> ByteArray:
    """Undo :func:`pack`."""
    data = np.ascontiguousarray(words).view(np.uint8)
    return np.unpackbits(data, axis=-1, count=num_bits, bitorder="little")[..., ::-1]


def all_ones(num_bits: int) -> IntArray:
    """Return the bit string with every bit set."""
    data = ((1 << int(num_bits)) - 1).to_bytes(8 * num_words(num_bits), "little")
    return np.frombuffer(bytearray(data), np.int64)


def weight(words: IntArray) -> IntArray:
    """Count the set bits of each bit string."""
    return np.bitwise_count(words.view(np.uint64)).sum(axis=-1, dtype=np.int64)


def random_strings(rng: np.random.Generator, count: int, mask: IntArray) -> IntArray:
    """Draw ``count`` bit strings that are uniform on the bits of ``mask``."""
    words = rng.integers(0, 1 << 64, (count, len(mask)), np.uint64).view(np.int64)
    words &= mask
    return words


def nonzero_strings(rng: np.random.Generator, count: int, mask: IntArray) -> IntArray:
    """Draw ``count`` bit strings that are uniform on the bits of ``mask``, but never all 0."""
    if count and not mask.any():
        raise ValueError("the mask is empty, so every string on it is 0.")
    words = random_strings(rng, count, mask)
    while len(empty := np.flatnonzero(~words.any(axis=1))):
        words[empty] = random_strings(rng, len(empty), mask)
    return words


def as_keys(words: IntArray) -> NDArray[Any]:
    """View each bit string as one item that can be sorted and searched for."""
    if words.shape[1] == 1:
        return words[:, 0]
    return np.ascontiguousarray(words).view(np.dtype((np.void, 8 * words.shape[1])))[:, 0]
