"""The estimates of a QNode's latest call."""

import sys
import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray


class Latest:
    """Keeps them for each thread. A call that JAX runs belongs to no thread, and counts for all."""

    def __init__(self) -> None:
        self._estimates: dict[int | None, Any] = {None: None}
        self._ticket, self._staged = 0, False

    def get(self) -> Any:
        """Return the estimates of this thread's latest call, or else of any thread's."""
        self.wait()
        estimates = self._estimates
        return estimates.get(threading.get_ident(), estimates[None])

    def keep(self, estimates: Any) -> None:
        """Keep the estimates of a call that this thread has made."""
        self._estimates[None] = self._estimates[threading.get_ident()] = estimates

    def wait(self) -> None:
        """Let JAX finish the calls that it runs in the background."""
        if self._staged:
            sys.modules["jax"].effects_barrier()

    def stage(self) -> None:
        """Note that JAX will call :meth:`begin` and :meth:`finish`."""
        self._staged = True

    def begin(self) -> np.int32:
        """Forget all estimates, as a staged call starts, and return its ticket."""
        self._estimates, self._ticket = {None: None}, (self._ticket + 1) % 2**31
        return np.int32(self._ticket)

    def finish(self, tickets: NDArray[Any], estimates: Any) -> None:
        """Keep a staged call's estimates, unless a later call has begun."""
        if (tickets == self._ticket).all():
            self._estimates = {None: estimates}
