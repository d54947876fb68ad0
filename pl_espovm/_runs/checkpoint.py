"""Finding a run's journal again, so that an error or a kill loses no shot that was paid for."""

import os
import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any

from pl_espovm._backends.digest import digest
from pl_espovm._backends.journal import Journal
from pl_espovm._core.errors import brief
from pl_espovm._io.storage import PathLike
from pl_espovm._runs.checkpoint_v1 import OldRuns


@dataclass(eq=False)
class _Run:
    """A journal and the name of its run, which is worked out only if it is needed."""

    define: Callable[[], Any]
    journal: Journal

    @cached_property
    def name(self) -> str:
        return digest(self.define())


Runs = list[_Run]
"""The runs of one call of a QNode: those of its value, and later those of its gradient."""

_CALLS: ContextVar[Mapping["Checkpoint", Runs]] = ContextVar("calls", default=MappingProxyType({}))
_LOCK = threading.Lock()


class Checkpoint:
    """The journals of one QNode or calibration, with a subfolder of ``folder`` for each if given.

    A run is named by a digest of all that defines it, and by how many such runs came before it. So
    a program that starts again finds its runs in turn, and a repeated call still takes new shots.
    Unless it ``lasts`` from one call to the next, as a QNode's does, only a folder resumes a run.
    """

    def __init__(self, folder: PathLike | None, seed_name: str, *, lasts: bool = True) -> None:
        if not isinstance(folder, str | os.PathLike | None):
            raise TypeError(f"checkpoint is {brief(folder)}. Pass the path of a folder.")
        self.folder = None if folder is None else Path(folder).absolute()
        if self.folder and self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"the checkpoint {brief(str(folder))} is a file. Name a folder.")
        self._seed_name, self._opened = seed_name, Counter[str]()
        self._unfinished: list[_Run] = []
        self._lasts = lasts
        self.old_runs = OldRuns(self.folder, seed_name)

    def open(self, define: Callable[[], Any]) -> Journal:
        """Return the journal of the next run with this definition, that of a failed call first."""
        run = self._new(define)
        if self.may_hold_runs:
            run = self._found(run)
        if (call := _CALLS.get().get(self)) is not None and run not in call:
            call.append(run)
        return run.journal

    @property
    def may_hold_runs(self) -> bool:
        """Whether it has a folder or a failed call. If not, no run need be named."""
        return bool(self.folder or self._unfinished)

    def holds(self, define: Callable[[], Any]) -> bool:
        """Say whether :meth:`open` would give a run that was begun before."""
        new = self._new(define)
        if any(run.name == new.name for run in self._unfinished):
            return True
        folder = self.folder
        return bool(folder and (folder / f"{new.name}-{self._opened[new.name] + 1}").exists())

    def forget_failed_calls(self) -> None:
        """Leave what they paid for to the QNode that this one's was copied from."""
        self._unfinished = []

    def _new(self, define: Callable[[], Any]) -> _Run:
        return _Run(lambda: [self._seed_name, define()], Journal())

    def _found(self, run: _Run) -> _Run:
        name = run.name
        with _LOCK:
            if earlier := next((r for r in self._unfinished if r.name == name), None):
                self._unfinished.remove(earlier)
                return earlier
            if self.folder:
                self._opened[name] += 1
                run.journal = Journal(self.folder / f"{name}-{self._opened[name]}")
        return run

    @contextmanager
    def attempt(self, call: Runs) -> Iterator[None]:
        """Do a step of a call. If it fails, the next such call takes up all of this call's runs.

        A call that is made within another, as in a training, counts as a part of that one.
        """
        if self in _CALLS.get():
            yield
            return
        token = _CALLS.set({**_CALLS.get(), self: call})
        try:
            yield
        except BaseException as error:
            paid = any(len(run.journal) for run in call)
            runs = list(call) if self.folder or paid else []
            with _LOCK:
                self._unfinished = [*runs, *(r for r in self._unfinished if r not in runs)]
            if paid:
                self._hand_over(runs, error)
            raise
        else:
            with _LOCK:
                self._unfinished = [run for run in self._unfinished if run not in call]
        finally:
            _CALLS.reset(token)

    def _hand_over(self, runs: list[_Run], error: Any) -> None:
        """Give the error a checkpoint with what has been paid for, and a note on how to use it."""
        again = " Calling this QNode again runs only the rest." * self._lasts
        try:
            complete = self.folder and not any(run.journal.is_behind for run in runs)
            error.checkpoint = self.folder if complete else _written(runs)
        except (OSError, TypeError, ValueError) as fault:
            error.add_note(f"Saving what was paid for failed: {fault}.{again}")
        else:
            error.add_note(
                "What was paid for is kept. To resume in any process, make the same call with "
                f"checkpoint={str(error.checkpoint)!r}, this error's .checkpoint.{again}"
            )


def _written(runs: list[_Run]) -> Path:
    folder, counts = Path(tempfile.mkdtemp(prefix="espovm-checkpoint-")), Counter[str]()
    for run in runs:
        counts[run.name] += 1
        run.journal.copy_to(folder / f"{run.name}-{counts[run.name]}")
    return folder
