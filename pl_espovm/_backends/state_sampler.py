"""The fast path: ask a simulator for its state once, and draw every outcome from that."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pl_espovm._backends.base import Backend
from pl_espovm._backends.simulators import is_noiseless_simulator, read_states
from pl_espovm._core.packing import num_words
from pl_espovm._core.runner import Runner
from pl_espovm._core.snapshots import Settings, Snapshots
from pl_espovm._kernels.bits import IntArray
from pl_espovm._schemes.design import Allocation
from pl_espovm._schemes.record import Record, Setup
from pl_espovm._states.base import State

_BASIS_SHOTS_AT_ONCE = 1 << 16


@dataclass(frozen=True)
class StateSampler:
    """Gives the snapshots that noiseless measurement circuits would, without running them."""

    backend: Backend
    runner: Runner
    shots_per_setting: int | None = 1

    @staticmethod
    def applies(backend: Backend, preparation: Any) -> bool:
        return not backend.transforms and is_noiseless_simulator(backend.device, preparation)

    def check(self, setup: Setup, preparation: Any) -> None:
        return

    def collect(
        self,
        setup: Setup,
        allocation: Allocation,
        preparations: Sequence[Any],
        rng: np.random.Generator,
    ) -> Iterator[Record]:
        states, draw = read_states(self.backend, preparations, setup.wires), None
        basis = Settings.computational(
            len(setup.wires), allocation.basis_shots, _BASIS_SHOTS_AT_ONCE
        )
        for state in states:
            draw = draw or allocation.draw(setup, rng)
            size = state.chunk_size(draw.settings.repeats or 1)
            random = Snapshots(draw.settings, self._outcomes(state, draw.settings, size, rng))
            yield Record(setup, random, self._outcomes(state, basis, 1, rng), (draw.name,))

    def _outcomes(
        self, state: State, settings: Settings, size: int, rng: np.random.Generator
    ) -> IntArray:
        parts, offsets = settings.slices(size), settings.offsets
        seeds = rng.integers(1 << 63, size=len(parts)).tolist()
        tasks = [partial(state.sample, settings[p], s) for p, s in zip(parts, seeds, strict=True)]
        outcomes = np.empty((settings.num_shots, num_words(settings.num_qubits)), np.int64)
        for drawn, part in zip(self.runner.run(tasks, "sampling"), parts, strict=True):
            outcomes[offsets[part.start] : offsets[part.stop]] = drawn
        return outcomes
