"""Noise in a measurement circuit: each Pauli fault is pushed to the end, where it flips bits.

A circuit is a table of *slots* ``(kind, first qubit, second qubit)`` and one power per slot, which
is 0 where the setting leaves the slot out. A slot of strength θ has, with probability 1 - e^(-θ),
a uniformly random Pauli after its two-qubit gate, or a uniformly random reading.

A Pauli on a slot is a number whose four bits stand for X and Z on the first qubit, and X and Z on
the second. A parity's *pattern* at a slot has the bits of those four that would flip it.
"""

import numpy as np

from pl_espovm._kernels.bits import (
    ByteArray,
    FloatArray,
    IntArray,
    common_bits,
    inlined,
    kernel,
)

H, X, PHASE, CZ, CNOT, MEASURE, XOR, IDLE = range(8)
"""``PHASE`` is S† to the slot's power. ``XOR`` adds the first measured bit to the second. ``IDLE``
does nothing, and is a place for faults."""


@inlined
def _push(slots: IntArray, powers: ByteArray, n: int, frame: IntArray, flips: IntArray) -> None:
    """Set ``flips[slot]`` to the outcome bits that X and Z on each of the slot's qubits flip.

    Going backwards, ``frame[qubit]`` holds what an X and a Z on that qubit would flip from here.
    """
    width = frame.shape[2]
    for qubit in range(len(frame)):
        for w in range(width):
            frame[qubit, 0, w] = frame[qubit, 1, w] = 0
    for qubit in range(n):
        frame[qubit, 0, (n - 1 - qubit) >> 6] = 1 << ((n - 1 - qubit) & 63)
    for slot in range(len(slots) - 1, -1, -1):
        if not powers[slot]:
            continue
        kind, a, b = slots[slot, 0], slots[slot, 1], slots[slot, 2]
        for w in range(width):
            xa, za, xb, zb = frame[a, 0, w], frame[a, 1, w], frame[b, 0, w], frame[b, 1, w]
            flips[slot, 0, w], flips[slot, 1, w] = xa, za
            flips[slot, 2, w], flips[slot, 3, w] = xb, zb
            if kind == H:
                frame[a, 0, w], frame[a, 1, w] = za, xa
            elif kind == PHASE and powers[slot] & 1:
                frame[a, 0, w] = xa ^ za
            elif kind == CZ:
                frame[a, 0, w], frame[b, 0, w] = xa ^ zb, xb ^ za
            elif kind in (CNOT, XOR):
                frame[a, 0, w], frame[b, 1, w] = xa ^ xb, za ^ zb


@kernel
def _workspace(slots: IntArray, n: int) -> tuple[IntArray, IntArray]:
    width = (n + 63) // 64
    frame = np.empty((slots[:, 1:3].max() + 1, 2, width), np.int64)
    return frame, np.empty((len(slots), 4, width), np.int64)


@kernel
def decode(slots: IntArray, powers: ByteArray, bits: ByteArray) -> None:
    """Run the classical slots of one circuit on ``bits``, shape ``(shots, qubits)``, in place."""
    for slot in range(len(slots)):
        if slots[slot, 0] == XOR and powers[slot]:
            for shot in range(len(bits)):
                bits[shot, slots[slot, 2]] ^= bits[shot, slots[slot, 1]]


@kernel
def strike(
    slots: IntArray,
    powers: ByteArray,
    n: int,
    offsets: IntArray,
    events: IntArray,
    outcomes: IntArray,
) -> None:
    """Apply faults to ``outcomes`` in place. An event is (shot, slot, Pauli), sorted by shot."""
    frame, flips = _workspace(slots, n)
    event = 0
    for k in range(len(powers)):
        if event < len(events) and events[event, 0] < offsets[k + 1]:
            _push(slots, powers[k], n, frame, flips)
        while event < len(events) and events[event, 0] < offsets[k + 1]:
            shot, slot, pauli = events[event]
            for generator in range(4):
                if powers[k, slot] and (pauli >> generator) & 1:
                    for w in range(outcomes.shape[1]):
                        outcomes[shot, w] ^= flips[slot, generator, w]
            event += 1


@inlined
def _pattern(mask: IntArray, flips: IntArray) -> int:
    pattern = 0
    for generator in range(4):
        pattern |= (common_bits(mask, flips[generator]) & 1) << generator
    return pattern


@kernel
def patterns(slots: IntArray, powers: ByteArray, n: int, masks: IntArray) -> ByteArray:
    """Return the pattern of each setting's one mask at each slot, or 0 where the slot is off."""
    frame, flips = _workspace(slots, n)
    found = np.zeros(powers.shape, np.uint8)
    for k in range(len(powers)):
        _push(slots, powers[k], n, frame, flips)
        for slot in np.flatnonzero(powers[k]):
            found[k, slot] = _pattern(masks[k], flips[slot])
    return found


@kernel
def decay(
    slots: IntArray,
    powers: ByteArray,
    n: int,
    decays: FloatArray,
    starts: IntArray,
    masks: IntArray,
) -> FloatArray:
    """Return -log λ(a) for each mask a, where noise damps the parity a·p by the factor λ(a).

    That is the sum of ``decays[slot, pattern]`` over the slots.
    """
    frame, flips = _workspace(slots, n)
    noisy, sums = np.flatnonzero(np.abs(decays).sum(axis=1)), np.zeros(len(masks))
    for k in range(len(powers)):
        if starts[k] == starts[k + 1]:
            continue
        _push(slots, powers[k], n, frame, flips)
        for slot in noisy:
            if powers[k, slot]:
                for t in range(starts[k], starts[k + 1]):
                    sums[t] += decays[slot, _pattern(masks[t], flips[slot])]
    return sums


@kernel
def flip_rates(slots: IntArray, powers: ByteArray, n: int, rates: FloatArray) -> FloatArray:
    """Return the table, shape ``(settings, 2ⁿ)``, whose Walsh transform is log λ(a).

    ``rates[slot, pauli]`` is the rate of a fault. That of the identity is minus all the others.
    """
    frame, flips = _workspace(slots, n)
    noisy, table = np.flatnonzero(np.abs(rates).sum(axis=1)), np.zeros((len(powers), 1 << n))
    for k in range(len(powers)):
        _push(slots, powers[k], n, frame, flips)
        for slot in noisy:
            if powers[k, slot]:
                for pauli in range(16):
                    flip = 0
                    for generator in range(4):
                        flip ^= flips[slot, generator, 0] & -((pauli >> generator) & 1)
                    table[k, flip] += rates[slot, pauli]
    return table


@kernel
def inverse_terms(
    slots: IntArray,
    powers: ByteArray,
    n: int,
    rates: FloatArray,
    offsets: IntArray,
    uniforms: FloatArray,
) -> tuple[FloatArray, FloatArray, IntArray]:
    """Draw a term of the inverse of faults with these ``rates``, for each shot.

    With flips Xⱼ of the outcome, the inverse is exp(Σ rⱼ·(1 - Xⱼ)). Its series has a first term
    that flips nothing, and all others are drawn by their size. The results are the first term's
    weight, the drawn term's, and its flip. ``uniforms`` has two rows, and more columns than shots.
    """
    frame, flips = _workspace(slots, n)
    noisy, shots = np.flatnonzero(np.abs(rates).sum(axis=1)), offsets[-1]
    first, drawn = np.empty(shots), np.zeros(shots)
    flipped = np.zeros((shots, frame.shape[2]), np.int64)
    for k in range(len(powers)):
        _push(slots, powers[k], n, frame, flips)
        active = noisy[powers[k][noisy] > 0]
        own = rates[active][:, 1:].ravel()
        ends = np.cumsum(np.abs(own))
        size, weight = np.abs(own).sum(), np.exp(own.sum())
        first[offsets[k] : offsets[k + 1]] = weight
        for shot in range(offsets[k], offsets[k + 1] if size else 0):
            drawn[shot] = weight * np.expm1(size)
            left, term = uniforms[0, shot] * np.expm1(size), 1.0
            for order in range(1, uniforms.shape[1] - shots):
                pick = np.searchsorted(ends, uniforms[1, shot + order] * ends[-1])
                slot, pauli = active[pick // 15], pick % 15 + 1
                drawn[shot] *= -np.sign(own[pick])
                for generator in range(4):
                    if (pauli >> generator) & 1:
                        for w in range(flipped.shape[1]):
                            flipped[shot, w] ^= flips[slot, generator, w]
                term *= size / order
                left -= term
                if left < 0:
                    break
    return first, drawn, flipped


@kernel
def reading_flips(slots: IntArray, powers: ByteArray, n: int) -> IntArray:
    """Return the outcome bits that a wrong reading of each wire flips, ``(settings, n, words)``."""
    frame, flips = _workspace(slots, n)
    found = np.empty((len(powers), n, frame.shape[2]), np.int64)
    for k in range(len(powers)):
        _push(slots, powers[k], n, frame, flips)
        for slot in range(len(slots)):
            if slots[slot, 0] == MEASURE:
                found[k, slots[slot, 1]] = flips[slot, 0]
    return found
