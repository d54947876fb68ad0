"""What lasts from one call of a decorated QNode to the next."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pl_espovm._backends.base import Backend
from pl_espovm._backends.checkpoint import Checkpoint
from pl_espovm._backends.circuit_sampler import CircuitSampler
from pl_espovm._backends.sampler import Sampler
from pl_espovm._backends.state_sampler import StateSampler
from pl_espovm._io.storage import PathLike
from pl_espovm._schemes.options import Options, Seed, generator

Mark = tuple[Mapping[str, Any], Counter[str]]

_FAST_PATHS = (StateSampler,)


class Memory:
    """A QNode's options, the generator that each call draws from, and its checkpoint.

    Copies of the QNode, such as those that transforms make, share one memory.
    """

    def __init__(self, options: Options, seed: Seed, checkpoint: PathLike | None = None) -> None:
        self.options, self.rng = options, generator(seed)
        seed_name = "" if seed is None else str(self.rng.bit_generator.state)
        self.checkpoint = None if checkpoint is None else Checkpoint(checkpoint, seed_name)

    def sampler(self, backend: Backend, preparation: Any) -> Sampler:
        """Return the first fast path that applies, or else circuits."""
        for path in _FAST_PATHS if self.options.sampler == "auto" else ():
            if path.applies(backend, preparation):
                return path(backend, self.options.runner)
        return CircuitSampler(backend, self.options.runner, self.checkpoint)

    def mark(self) -> Mark | None:
        """Return the point at which a call starts, for :meth:`attempt`."""
        if self.checkpoint is None:
            return None
        return self.rng.bit_generator.state, self.checkpoint.opened.copy()

    @contextmanager
    def attempt(self, start: Mark | None) -> Iterator[None]:
        """Go back to the ``start`` of a call if it fails, in its value or in its gradient.

        The next call then finds the same journals, and resumes them.
        """
        try:
            yield
        except BaseException:
            if start and self.checkpoint:
                self.rng.bit_generator.state, self.checkpoint.opened = start[0], start[1].copy()
            raise
