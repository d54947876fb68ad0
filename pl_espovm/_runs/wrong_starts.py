"""Simulating wires that start in 1, as ``MeasurementNoise(start=...)`` asks.

Each wire that is measured, or that the preparation uses, is flipped with its own chance before the
first gate. A device that takes channels gets a ``BitFlip`` on each. For a simulator of pure states
each shot draws its *pattern*, the wires that are flipped, and each distinct one costs a simulation.
"""

from collections.abc import Hashable, Sequence
from itertools import takewhile
from typing import Any

import numpy as np
import pennylane as qml

from pl_espovm._backends.plugin import Plugin
from pl_espovm._core.errors import LimitError, brief
from pl_espovm._inputs.recording import unrecorded
from pl_espovm._kernels.bits import IntArray
from pl_espovm._runs.group import Group

MAX_PATTERNS = 1 << 14

_LOADS = (qml.operation.StatePrepBase, qml.QubitDensityMatrix, qml.MPSPrep)
"""These have no gate for an error to pass, so at a circuit's head the flips follow them."""


def start_chances(group: Group, tape: Any) -> dict[Hashable, float]:
    """Return the chance of each wire that may start in 1."""
    noise = group.options.simulate_noise
    if noise is None or not noise.start:
        return {}
    wires = tuple(dict.fromkeys([*group.wires, *tape.op_wires]))
    return {wire: float(p) for wire, p in zip(wires, noise._starts(wires), strict=True) if p}


def _starting_with(flips: Sequence[Any], tape: Any) -> Any:
    loads = list(takewhile(lambda op: isinstance(op, _LOADS), tape.operations))
    operations = [*loads, *flips, *tape.operations[len(loads) :]]
    return qml.tape.QuantumScript(operations, [], tape.shots, trainable_params=[])


@unrecorded()
def with_start_channels(group: Group, tapes: Sequence[Any]) -> list[Any]:
    """Return the preparations with any wrong starts as channels."""
    started = []
    for tape in tapes:
        flips = [qml.BitFlip(p, [wire]) for wire, p in start_chances(group, tape).items()]
        started.append(_starting_with(flips, tape) if flips else tape)
    return started


@unrecorded()
def draw_starts(
    group: Group, tape: Any, shots: int, rng: np.random.Generator
) -> tuple[list[Any], list[IntArray]]:
    """Return the preparation after each pattern that is drawn, and the sorted shots of each."""
    chances = start_chances(group, tape)
    patterns: list[list[Any]] = [[]]
    counts = np.array([shots])
    for wire, chance in chances.items():
        flipped, flip = rng.binomial(counts, chance), qml.X([wire])
        patterns += [[*patterns[k], flip] for k in np.flatnonzero(flipped)]
        counts = np.append(counts - flipped, flipped[flipped > 0])
        patterns, counts = [patterns[k] for k in np.flatnonzero(counts)], counts[counts > 0]
        if len(patterns) > MAX_PATTERNS:
            raise LimitError(
                f"start is up to {max(chances.values())} on {len(chances)} wires, so {shots:,} "
                f"shots begin in more ways than the limit of {MAX_PATTERNS:,}, and each takes a "
                "simulation. Use fewer shots, default.mixed, or default.clifford for a Clifford "
                "circuit."
            )
    owned = np.split(rng.permutation(shots), np.cumsum(counts)[:-1])
    return [_starting_with(flips, tape) for flips in patterns], list(map(np.sort, owned))


@unrecorded()
def check_starts(plugin: Plugin, group: Group, tape: Any) -> None:
    """Refuse wrong starts that the device would drop, or would add noise of its own to."""
    noise, chances = group.options.simulate_noise, start_chances(group, tape)
    if noise is None or not noise.start:
        return
    known = [*group.wires, *tape.op_wires, *(plugin.wires or ())]
    if not isinstance(noise.start, float) and noise.start.keys().isdisjoint(known):
        raise ValueError(
            f"start names the wires {brief(list(noise.start))}, none of which the circuit or the "
            "device has. Key it by the device's wire labels."
        )
    if not chances or group.capabilities.fast_path:
        return
    wire, chance = next(iter(chances.items()))
    flip = qml.BitFlip(chance, [wire])
    if not _takes(plugin, flip):
        raise ValueError(
            f"start is {chance} on wire {brief(wire)}, but {plugin.device.name} takes no channel "
            "in its circuits. Use default.mixed or default.clifford, or lightning.qubit with "
            "sampler='auto' and no noise transform above with_shadows."
        )
    once, twice = (plugin.lowered([flip] * count, (wire,)) for count in (1, 2))
    if len(twice) > len(once) + 1 and plugin.noise_transforms():
        raise ValueError(
            f"start is {chance} on wire {brief(wire)}, but the noise transform would take that "
            "flip for a gate, and add noise to it. Leave start out, and add "
            f"qml.noise.insert(..., qml.BitFlip, {chance}, position='start') as the last transform."
        )


def _takes(plugin: Plugin, channel: Any) -> bool:
    # A legacy plugin's decomposition lets pass what the device then fails on.
    if legacy := getattr(plugin.device, "target_device", None):
        return bool(legacy.supports_operation(channel.name))
    try:
        plugin.lowered([channel], tuple(channel.wires))
    except qml.exceptions.DeviceError:
        return False
    return True
