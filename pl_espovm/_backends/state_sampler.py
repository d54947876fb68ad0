"""The fast path: ask a simulator for its state once, and draw every outcome from that."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pl_espovm._backends.backend import Backend
from pl_espovm._backends.mid_circuit import thinned
from pl_espovm._backends.sampler import Order
from pl_espovm._backends.simulators import is_noiseless_simulator, read_selected
from pl_espovm._backends.tensor import check_scheme
from pl_espovm._core.packing import num_words
from pl_espovm._core.runner import Runner
from pl_espovm._core.snapshots import Settings, Snapshots
from pl_espovm._kernels.bits import IntArray
from pl_espovm._schemes.plan import Plan, Record
from pl_espovm._schemes.scheme import Scheme
from pl_espovm._schemes.stratum import Stratum
from pl_espovm._states.state import State

_SHOTS_AT_ONCE = 1 << 16


@dataclass(frozen=True)
class StateSampler:
    """Gives the snapshots that noiseless measurement circuits would, without running them."""

    backend: Backend
    runner: Runner

    is_fast_path = True
    limits = None

    @staticmethod
    def applies(backend: Backend, preparation: Any) -> bool:
        return not backend.transforms and is_noiseless_simulator(backend.device, preparation)

    def check(self, scheme: Scheme, preparation: Any) -> None:
        if self.backend.holds_chains:
            check_scheme(self.backend.device, scheme, preparation)

    def resumes(self, orders: Sequence[Order]) -> bool:
        return False

    def collect(self, orders: Sequence[Order]) -> list[Iterator[Record]]:
        return list(map(self._records, orders))

    def _records(self, order: Order) -> Iterator[Record]:
        scheme, sizes, preparations, rng, _ = order
        states, plan = read_selected(self.backend, preparations, scheme.wires), None
        for state, chance in states:
            # A state that is too large is refused before the settings take any memory.
            plan = plan or Plan.draw(scheme, sizes, rng)
            self.backend.track(shots=sum(size.num_shots for size in sizes))
            kept = plan if chance == 1 else thinned(plan, chance, rng)
            yield Record(scheme, tuple(self._snapshots(state, kept, rng)), (plan.name,))

    def _snapshots(self, state: State, plan: Plan, rng: np.random.Generator) -> Iterator[Snapshots]:
        frames, rotated = None, state
        for stratum, settings in zip(plan.scheme.strata, plan.settings, strict=True):
            if settings.frames is not None and len(settings.frames) != 1:
                parts = [settings[part] for part in settings.slices(1)]
                outcomes = np.vstack(
                    [
                        self._outcomes(state.in_frame(p.all_frames()[0]), stratum, p, rng)
                        for p in parts
                    ]
                )
            elif settings.frames is None or not len(settings):
                outcomes = self._outcomes(state, stratum, settings, rng)
            else:
                if frames is None or not settings.shares_frame(frames):
                    frames, rotated = settings.frames, state.in_frame(settings.frames[0])
                outcomes = self._outcomes(rotated, stratum, settings, rng)
            yield Snapshots(settings, outcomes)

    def _outcomes(
        self, state: State, stratum: Stratum, settings: Settings, rng: np.random.Generator
    ) -> IntArray:
        sample, size = stratum.sampler(state, settings.repeats or 1)
        if not stratum.varies:
            settings, size = settings.repeated(_SHOTS_AT_ONCE), 1
        parts, offsets = settings.slices(size), settings.offsets
        tasks = [partial(sample, settings[part], int(rng.integers(1 << 63))) for part in parts]
        outcomes = np.empty((settings.num_shots, num_words(settings.num_qubits)), np.int64)
        for drawn, part in zip(self.runner.run(tasks, "sampling"), parts, strict=True):
            outcomes[offsets[part.start] : offsets[part.stop]] = drawn
        return outcomes
