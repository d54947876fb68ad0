"""What lasts from one call of a decorated QNode to the next."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from pl_espovm._backends.backend import Backend
from pl_espovm._backends.checkpoint import Checkpoint, Runs
from pl_espovm._backends.circuit_sampler import CircuitSampler
from pl_espovm._backends.sampler import Sampler
from pl_espovm._backends.state_sampler import StateSampler
from pl_espovm._io.storage import PathLike
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._pennylane.lessons import Learners, Lessons
from pl_espovm._pennylane.recent import RecentGroups
from pl_espovm._schemes.options import Options, Seed, generator, seed_name

_FAST_PATHS = (StateSampler,)


class Mark(NamedTuple):
    """The generator and the learners as a call found them, and the runs that it has made."""

    state: Mapping[str, Any]
    runs: Runs
    learners: Learners


class Memory:
    """A QNode's options, the generator that each call draws from, its lessons and checkpoint.

    Copies of the QNode, such as those that transforms make, share one memory.
    """

    def __init__(
        self,
        options: Options,
        seed: Seed,
        checkpoint: PathLike | None = None,
        gradient_shots: int | None = None,
    ) -> None:
        self.options, self.rng, self.lessons = options, generator(seed), Lessons()
        self.checkpoint = Checkpoint(checkpoint, seed_name(seed, self.rng))
        self.gradient_shots, self.recent = gradient_shots, RecentGroups()
        self.shift_variances: FloatArray = np.empty(0)
        """What the last gradients showed of the noise at each shift."""

    def sampler(self, backend: Backend, preparation: Any) -> Sampler:
        """Return the first fast path that applies, or else circuits."""
        for path in _FAST_PATHS if self.options.sampler == "auto" else ():
            if path.applies(backend, preparation):
                return path(backend, self.options.runner)
        return CircuitSampler(backend, self.options, self.checkpoint)

    def mark(self) -> Mark:
        """Return the point at which a call starts, for :meth:`attempt`."""
        return Mark(self.rng.bit_generator.state, [], self.lessons.learners)

    @contextmanager
    def attempt(self, start: Mark | None) -> Iterator[None]:
        """Do a step of the call that began at ``start``: its value, or its gradient.

        If the step fails, the next such call takes up what this one has paid for.
        """
        try:
            with self.checkpoint.attempt(start.runs if start else []):
                yield
        except BaseException:
            if start:
                self.lessons.learners = start.learners
            # A program that starts again replays the folder, and must draw what it drew before.
            if start and self.checkpoint.folder:
                self.rng.bit_generator.state = start.state
            raise
