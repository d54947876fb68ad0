"""What lasts from one call of a decorated QNode to the next."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pl_espovm._analysis.storage import PathLike
from pl_espovm._boundary.backend import Backend
from pl_espovm._boundary.checkpoint import Checkpoint
from pl_espovm._boundary.circuit_sampler import CircuitSampler
from pl_espovm._boundary.options import Options, Seed, generator
from pl_espovm._boundary.sampler import Sampler
from pl_espovm._boundary.state_sampler import StateSampler

_FAST_PATHS = (StateSampler,)


class Session:
    """Options, the generator that every call draws new settings from, and the checkpoint."""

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

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Forget a call that fails, so that the next one finds its journals and resumes them."""
        if self.checkpoint is None:
            yield
            return
        state, opened = self.rng.bit_generator.state, self.checkpoint.opened.copy()
        try:
            yield
        except BaseException:
            self.rng.bit_generator.state, self.checkpoint.opened = state, opened
            raise
