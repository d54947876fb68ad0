"""What lasts from one call of a decorated QNode to the next."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

import numpy as np

from pl_espovm._backends.plugin import Plugin
from pl_espovm._circuits.noise import Wires
from pl_espovm._core.errors import warn
from pl_espovm._core.origin import Origin
from pl_espovm._io.storage import PathLike
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._runs.capabilities import Capabilities
from pl_espovm._runs.checkpoint import Checkpoint, Runs
from pl_espovm._runs.design import Draw, Learners, learner_for, with_learnt_strata
from pl_espovm._runs.group import Group
from pl_espovm._runs.grouping import group_requests
from pl_espovm._runs.requests import MOST_KEPT_WIRES, Request
from pl_espovm._schemes.options import Options, Seed, child, generator, seed_name
from pl_espovm._schemes.plan import Record

_MOST_LEARNERS = 16


class Memory:
    """A QNode's options, the generator that each call draws from, its learners and checkpoint.

    Shallow copies of the QNode, such as those that transforms make, share one memory. A deep copy,
    a pickle or a fork has its own, and draws other numbers unless there is a seed.
    """

    def __init__(
        self,
        options: Options,
        seed: Seed,
        checkpoint: PathLike | None = None,
        gradient_shots: int | None = None,
    ) -> None:
        self.options, self._rng, self.gradient_shots = options, generator(seed), gradient_shots
        self.checkpoint = Checkpoint(checkpoint, seed_name(seed, self._rng))
        self._origin, self._was_copied = Origin() if seed is None else None, False
        self.learners: Learners = {}
        """It is replaced and never changed, so that a call that fails can go back to it."""
        self.shift_variances: FloatArray = np.empty(0)
        """What the last gradients showed of the noise at each shift."""
        self._recent: tuple[Any, list[Group]] = None, []

    @property
    def rng(self) -> np.random.Generator:
        """The generator. A copy with no seed gets a new one the first time that it asks."""
        if self._origin and self._origin.is_copy:
            if self.checkpoint.folder:
                warn(
                    "this QNode is a copy or a fork, and all that share its checkpoint folder will "
                    "replay one another's shots. Make a QNode with its own folder in each worker.",
                    UserWarning,
                )
            self.checkpoint.forget_failed_calls()
            self._rng, self._origin, self._was_copied = generator(None), Origin(), True
        return self._rng

    def reseed_if_copied(self, plugin: Plugin) -> None:
        """Keep a simulator that was copied with an unseeded QNode from repeating its outcomes."""
        if self._was_copied:
            plugin.reseed()

    def scratch(self) -> "Memory":
        """Return a memory that would make the same next call, and leaves this one as it is."""
        rng, twin = copy.deepcopy(self.rng), copy.copy(self)
        twin._rng = rng
        return twin

    def groups(
        self, requests: Mapping[int, Request], known: Wires, capabilities: Capabilities, shots: int
    ) -> list[Group]:
        """Return the groups of a call with so many shots, or with none for exact values.

        On a few wires, choosing a scheme takes longer than the shots do. So the latest groups are
        kept, for as long as the same is asked again.
        """
        asked = {place: request.key() for place, request in requests.items()}
        key, (latest, groups) = (asked, known, capabilities, shots), self._recent
        if None in asked.values() or key != latest:
            groups = group_requests(requests, known, self.options, capabilities, shots)
            if None not in asked.values() and all(len(g.wires) <= MOST_KEPT_WIRES for g in groups):
                self._recent = key, groups
        return [with_learnt_strata(group, self.learners) for group in groups]

    def next_generators(self) -> tuple[np.random.Generator, np.random.Generator]:
        """Return the next draw's generators: for settings and outcomes, and for all the rest."""
        rest = child(self.rng)
        return child(rest), rest

    def learn(self, draw: Draw, record: Record, heard: set[Any]) -> None:
        """Pass a record to its learner. ``heard`` holds the learners that this round has taught."""
        if learner := learner_for(draw.group, draw.shifted, self.learners):
            key = draw.group.question, draw.shifted
            others = [item for item in self.learners.items() if item[0] != key]
            taught = learner.after(record, same_call=key in heard)
            self.learners = dict([*others[1 - _MOST_LEARNERS :], (key, taught)])
            heard.add(key)

    def new_attempt(self) -> Callable[[], AbstractContextManager[None]]:
        """Start a call, and return the context in which to run its value and its gradient.

        If either fails, the next such call takes up what this one has paid for.
        """
        return partial(self._attempt, self.rng.bit_generator.state, self.learners, [])

    @contextmanager
    def _attempt(self, state: Mapping[str, Any], learners: Learners, runs: Runs) -> Iterator[None]:
        try:
            with self.checkpoint.attempt(runs):
                yield
        except BaseException:
            self.learners = learners
            # A program that starts again replays the folder, and must draw what it drew before.
            if self.checkpoint.folder:
                self.rng.bit_generator.state = state
            raise
