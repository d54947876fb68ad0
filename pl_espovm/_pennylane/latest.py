"""The estimates of a QNode's latest call."""

import sys
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Deferred = Callable[[], Any]
"""Gives the estimates. Under a transform they take work, which is done only if they are read."""


def _none() -> None:
    return None


class Latest:
    """Keeps them for each thread. A call that JAX runs belongs to no thread, and counts for all."""

    def __init__(self, estimates: Any = None) -> None:
        self._own, self._any = threading.local(), lambda: estimates
        self._ticket, self._staged = 0, False

    def __reduce__(self) -> tuple[Any, ...]:
        return Latest, (self.get(),)

    def get(self) -> Any:
        """Return the estimates of this thread's latest call, or else of any thread's."""
        self.wait()
        return getattr(self._own, "estimates", self._any)()

    def keep(self, estimates: Deferred = _none) -> None:
        """Keep the estimates of a call that this thread has made."""
        self._own.estimates = self._any = estimates

    def wait(self) -> None:
        """Let JAX finish the calls that it runs in the background."""
        if self._staged:
            sys.modules["jax"].effects_barrier()

    def stage(self) -> None:
        """Note that JAX will call :meth:`begin` and :meth:`finish`."""
        self._staged = True

    def begin(self) -> np.int32:
        """Forget all estimates, as a staged call starts, and return its ticket."""
        self._own, self._any, self._ticket = threading.local(), _none, (self._ticket + 1) % 2**31
        return np.int32(self._ticket)

    def finish(self, tickets: NDArray[Any], estimates: Deferred) -> None:
        """Keep a staged call's estimates, unless a later call has begun."""
        if (tickets == self._ticket).all():
            self._own, self._any = threading.local(), estimates
