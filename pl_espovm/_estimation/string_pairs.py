"""Shots of stars as pairs of bit strings, which score any state from its amplitudes alone.

A shot scores a state τ as Re(w·conj(τ(x))·τ(x')), for a weight w and two strings x and x'.
"""

from collections.abc import Iterator

import numpy as np

from pl_espovm._circuits.channel import ModelledChannel
from pl_espovm._core.packing import unpack
from pl_espovm._core.snapshots import Snapshots
from pl_espovm._kernels import stars
from pl_espovm._kernels.bits import ByteArray, ComplexArray, FloatArray, IntArray
from pl_espovm._schemes.star import Stars

OWN_SHOTS = 6
"""To take out the settings' luck, a target is sampled so many times for each shot. That adds a
sixth to the shots' variance."""


def weighted_outcomes(
    channel: ModelledChannel | None, snapshots: Snapshots, readings: bool
) -> list[tuple[FloatArray, IntArray]]:
    """Return the outcomes with their weights. Under mitigation a second term has bits flipped."""
    if channel is None:
        return [(np.ones(len(snapshots.outcomes)), snapshots.outcomes)]
    first, drawn, flips = channel.inverse_terms(snapshots.settings, readings)
    return [(first, snapshots.outcomes), (drawn, snapshots.outcomes ^ flips)]


def star_pairs(
    stratum: Stars, channel: ModelledChannel | None, snapshots: Snapshots
) -> Iterator[tuple[ByteArray, ByteArray, ComplexArray]]:
    """Yield each shot's x, x' and w, for each term of :func:`weighted_outcomes`."""
    settings, n, owners = snapshots.settings, stratum.num_qubits, snapshots.settings.owners
    strings, positions, y = stars.read(settings.words, n)
    apart, phases = unpack(strings, n)[owners], np.where(y, -1j, 1)[owners]
    factors = stratum.scale * (channel.gate_gains(settings)[owners] if channel else 1.0)
    pivots = np.arange(len(owners)), n - 1 - positions[owners]
    for weights, outcomes in weighted_outcomes(channel, snapshots, readings=True):
        x = unpack(outcomes ^ settings.strings()[2][owners], n).copy()
        signs, x[pivots] = 1.0 - 2 * x[pivots], 0
        yield x, x ^ apart, weights * factors * signs * phases
