"""The fast path: ask a simulator for its state once, and draw every outcome from that.

It gives the snapshots that noiseless measurement circuits would, without running them.
"""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from pl_espovm._backends.mid_circuit import thinned
from pl_espovm._backends.plugin import Plugin
from pl_espovm._backends.simulators import holds_mixtures, read_selected, read_with_chances
from pl_espovm._core.packing import num_words
from pl_espovm._core.runner import Runner
from pl_espovm._core.snapshots import Settings, Snapshots
from pl_espovm._kernels.bits import IntArray
from pl_espovm._runs.design import Draw
from pl_espovm._runs.wrong_starts import draw_starts, start_chances, with_start_channels
from pl_espovm._schemes.plan import Plan, Record
from pl_espovm._schemes.stratum import Stratum
from pl_espovm._states.state import State

_SHOTS_AT_ONCE = 1 << 16
_Sampled = Iterator[tuple[Plan, tuple[Snapshots, ...]]]


def sample_states(draw: Draw, plugin: Plugin, rng: np.random.Generator) -> Iterator[Record]:
    """Yield the record of each of the draw's tapes."""
    by_patterns = start_chances(draw.group, draw.tapes[0]) and not holds_mixtures(plugin.device)
    if draw.control_shots:  # The draw's tapes share them.
        plugin.track(shots=draw.control_shots)
    for plan, snapshots in (_sample_patterns if by_patterns else _sample)(draw, plugin, rng):
        controls = (plan.controls.without_noise(),) if plan.controls else ()
        rejected = draw.shots - sum(len(part.outcomes) for part in snapshots)
        yield Record(draw.scheme, snapshots, (plan.name,), (), controls, rejected)


def _sample(draw: Draw, plugin: Plugin, rng: np.random.Generator) -> _Sampled:
    runner, plan = draw.group.options.runner, None
    tapes = with_start_channels(draw.group, draw.tapes)
    for state, chance in read_selected(plugin, tapes, draw.scheme.wires):
        # A state that is too large is refused before the settings take any memory.
        plan = plan or draw.plan(rng)
        plugin.track(shots=draw.shots)
        kept = plan if chance == 1 else thinned(plan, chance, rng)
        yield plan, sample_plan(state, kept, runner, rng)


def sample_plan(
    state: State, plan: Plan, runner: Runner, rng: np.random.Generator
) -> tuple[Snapshots, ...]:
    """Draw the outcomes of each stratum's settings from a state."""
    parts = zip(plan.scheme.strata, plan.settings, strict=True)
    return tuple(_snapshots(state, parts, runner, rng))


def _sample_patterns(draw: Draw, plugin: Plugin, rng: np.random.Generator) -> _Sampled:
    """Do the same on a simulator of pure states, whose wires may start wrongly."""
    plan, shots = None, sum(size.num_shots for size in draw.rounded_sizes)
    for tape in draw.tapes:
        tapes, owned = draw_starts(draw.group, tape, shots, rng)
        states = read_with_chances(plugin, tapes, draw.scheme.wires)
        plan = plan or draw.plan(rng)
        plugin.track(shots=draw.shots)
        parts = _mixed(zip(states, owned, strict=True), plan, draw.group.options.runner, rng)
        yield plan, tuple(parts)


def _mixed(
    states: Iterable[tuple[tuple[State, float], IntArray]],
    plan: Plan,
    runner: Runner,
    rng: np.random.Generator,
) -> Iterator[Snapshots]:
    """Draw each shot from its own state, and keep it with that state's chance to pass.

    A state comes with the sorted numbers of its shots, which count on through the strata.
    """
    owners = np.concatenate([settings.owners for settings in plan.settings])
    ends = np.cumsum([settings.num_shots for settings in plan.settings])[:-1]
    outcomes = np.empty((len(owners), num_words(len(plan.wires))), np.int64)
    passed = np.zeros(len(owners), bool)
    for (state, chance), shots in states:
        shots, parts = shots[rng.random(len(shots)) < chance], []
        by_stratum = np.split(shots, shots.searchsorted(ends))
        for stratum, settings, own in zip(
            plan.scheme.strata, plan.settings, by_stratum, strict=True
        ):
            if len(own):
                rows, firsts = np.unique(owners[own], return_index=True)
                parts.append((stratum, settings.take(rows, np.append(firsts, len(own)))))
        if parts:
            drawn = [part.outcomes for part in _snapshots(state, parts, runner, rng)]
            outcomes[shots], passed[shots] = np.vstack(drawn), True
    by_stratum = np.split(np.arange(len(owners)), ends)
    for settings, own in zip(plan.settings, by_stratum, strict=True):
        kept = own[passed[own]]
        counts = np.bincount(owners[kept], minlength=len(settings))
        yield Snapshots(settings.with_shots(counts), outcomes[kept])


def _snapshots(
    state: State,
    parts: Iterable[tuple[Stratum, Settings]],
    runner: Runner,
    rng: np.random.Generator,
) -> Iterator[Snapshots]:
    frames, rotated = None, state
    for stratum, settings in parts:
        sample = partial(_outcomes, stratum, runner, rng)
        if settings.frames is not None and len(settings.frames) != 1:
            each = [settings[part] for part in settings.slices(1)]
            outcomes = np.vstack([sample(state.in_frame(p.all_frames()[0]), p) for p in each])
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
