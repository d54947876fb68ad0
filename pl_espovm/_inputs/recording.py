"""Keeping threads apart. PennyLane records every thread's gates on one stack of queues.

So threads take turns at all work that makes operators. A thread gives up its turn while it waits
for a device.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import pennylane as qml


class _Turn(threading.local):
    """How often a thread has taken the lock, and whether it is in the middle of a recording."""

    depth = 0
    in_recording = False


_LOCK, _TURN = threading.RLock(), _Turn()


@contextmanager
def _taking_turn(records: bool) -> Iterator[bool]:
    """Hold the lock, and say whether a circuit was being recorded."""
    with _LOCK:
        outer, found = _TURN.in_recording, qml.QueuingManager.recording()
        _TURN.depth, _TURN.in_recording = _TURN.depth + 1, outer or found or records
        try:
            yield found
        finally:
            _TURN.depth, _TURN.in_recording = _TURN.depth - 1, outer


@contextmanager
def unrecorded() -> Iterator[None]:
    """Make operators without adding them to a circuit, while other threads wait for their turn.

    Use it in place of ``qml.QueuingManager.stop_recording``, which also hides the queue of another
    thread, so that its circuit loses gates.
    """
    with (
        _taking_turn(records=False) as recording,
        qml.QueuingManager.stop_recording() if recording else nullcontext(),
    ):
        yield


@contextmanager
def recorded() -> Iterator[Any]:
    """Record this thread's operators in a new queue."""
    with _taking_turn(records=True), _OwnQueue() as queue:
        yield queue


@contextmanager
def waiting() -> Iterator[None]:
    """Let other threads have their turn, unless this one has left a circuit half recorded."""
    depth = 0 if _TURN.in_recording else _TURN.depth
    _TURN.depth -= depth
    for _ in range(depth):
        _LOCK.release()
    try:
        yield
    finally:
        for _ in range(depth):
            _LOCK.acquire()
        _TURN.depth += depth


class _OwnQueue(qml.queuing.AnnotatedQueue):
    """A queue that leaves out the operators that other threads make while it records."""

    def __init__(self) -> None:
        super().__init__()
        self._thread = threading.get_ident()

    def append(self, obj: Any, **kwargs: Any) -> None:
        if threading.get_ident() == self._thread:
            super().append(obj, **kwargs)
