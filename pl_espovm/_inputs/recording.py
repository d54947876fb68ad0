"""Keeping threads apart. PennyLane records every thread's gates on one stack of queues."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pennylane as qml

_LOCK = threading.RLock()


@contextmanager
def unrecorded() -> Iterator[None]:
    """Make operators without adding them to a circuit, while other threads wait for their turn.

    Use it in place of ``qml.QueuingManager.stop_recording``, which also hides the queue of another
    thread, so that its circuit loses gates.
    """
    with _LOCK, qml.QueuingManager.stop_recording():
        yield


class OwnQueue(qml.queuing.AnnotatedQueue):
    """A queue that leaves out the operators that other threads make while it records."""

    def __init__(self) -> None:
        super().__init__()
        self._thread = threading.get_ident()

    def append(self, obj: Any, **kwargs: Any) -> None:
        if threading.get_ident() == self._thread:
            super().append(obj, **kwargs)
