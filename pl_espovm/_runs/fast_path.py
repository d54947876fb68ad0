"""The fast path: ask a simulator for its state once, and draw every outcome from that.

It gives the snapshots that noiseless measurement circuits would, without running them.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from pl_espovm._backends.mid_circuit import thinned
from pl_espovm._backends.plugin import Plugin
from pl_espovm._backends.simulators import read_selected
from pl_espovm._core.packing import num_words
from pl_espovm._core.runner import Runner
from pl_espovm._core.snapshots import Settings, Snapshots
from pl_espovm._kernels.bits import IntArray
from pl_espovm._runs.design import Draw
from pl_espovm._schemes.plan import Plan, Record
from pl_espovm._schemes.stratum import Stratum
from pl_espovm._states.state import State

_SHOTS_AT_ONCE = 1 << 16


def sample_states(draw: Draw, plugin: Plugin, rng: np.random.Generator) -> Iterator[Record]:
    """Yield the record of each of the draw's tapes."""
    runner, plan = draw.group.options.runner, None
    for state, chance in read_selected(plugin, draw.tapes, draw.scheme.wires):
        # A state that is too large is refused before the settings take any memory.
        plan = plan or draw.plan(rng)
        plugin.track(shots=draw.shots)
        kept = plan if chance == 1 else thinned(plan, chance, rng)
        yield Record(draw.scheme, tuple(_snapshots(state, kept, runner, rng)), (plan.name,))


def _snapshots(
    state: State, plan: Plan, runner: Runner, rng: np.random.Generator
) -> Iterator[Snapshots]:
    frames, rotated = None, state
    for stratum, settings in zip(plan.scheme.strata, plan.settings, strict=True):
        sample = partial(_outcomes, stratum, runner, rng)
        if settings.frames is not None and len(settings.frames) != 1:
            parts = [settings[part] for part in settings.slices(1)]
            outcomes = np.vstack([sample(state.in_frame(p.all_frames()[0]), p) for p in parts])
        elif settings.frames is None or not len(settings):
            outcomes = sample(state, settings)
        else:
            if frames is None or not settings.shares_frame(frames):
                frames, rotated = settings.frames, state.in_frame(settings.frames[0])
            outcomes = sample(rotated, settings)
        yield Snapshots(settings, outcomes)


def _outcomes(
    stratum: Stratum, runner: Runner, rng: np.random.Generator, state: State, settings: Settings
) -> IntArray:
    sample, size = stratum.sampler(state, settings.repeats or 1)
    if not stratum.varies:
        settings, size = settings.repeated(_SHOTS_AT_ONCE), 1
    parts, offsets = settings.slices(size), settings.offsets
    tasks = [partial(sample, settings[part], int(rng.integers(1 << 63))) for part in parts]
    outcomes = np.empty((settings.num_shots, num_words(settings.num_qubits)), np.int64)
    for drawn, part in zip(runner.run(tasks, "sampling"), parts, strict=True):
        outcomes[offsets[part.start] : offsets[part.stop]] = drawn
    return outcomes
