"""A progress bar that stays out of sight on short runs, and a line while kernels compile."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from numba.core import event

_Item = TypeVar("_Item")

_SECONDS_BEFORE_BAR = 3.0
_COMPILING = (
    "pl_espovm is compiling its kernels. They are kept on disk, so later runs start at once."
)


class _Compiler(event.Listener):
    """Follows numba's work on our kernels. Loading them from disk does not count."""

    def __init__(self) -> None:
        self._silencers: set[object] = set()
        self._announced = False
        self._depth, self._since, self._spent = 0, 0.0, 0.0

    def on_start(self, started: Any) -> None:
        # Numba compiles under one lock, so these calls nest and never overlap.
        if not self._depth:
            self._since = time.monotonic()
        self._depth += 1
        function = getattr(started.data["dispatcher"], "py_func", None)
        ours = str(getattr(function, "__module__", "")).startswith("pl_espovm.")
        if ours and not self._announced and not self._silencers:
            from tqdm import tqdm

            self._announced = True
            tqdm.write(_COMPILING, file=sys.stderr)

    def on_end(self, _: Any) -> None:
        if self._depth == 1:
            self._spent += time.monotonic() - self._since
        self._depth -= 1

    def clock(self) -> float:
        """Return a time in seconds that stands still while numba compiles."""
        return (self._since if self._depth else time.monotonic()) - self._spent

    @contextmanager
    def silenced(self) -> Iterator[None]:
        """Announce nothing until the block ends."""
        self._silencers.add(token := object())
        try:
            yield
        finally:
            self._silencers.discard(token)


_compiler = _Compiler()
event.register("numba:compile", _compiler)


def watched(items: Iterable[_Item], total: int, label: str, show: bool | None) -> Iterator[_Item]:
    """Pass ``items`` on, with a bar always, never, or (``None``) once they have taken a while.

    The time that kernels take to compile does not count towards that while.
    """
    if show is False:
        with _compiler.silenced():
            yield from items
    elif total < (1 if show else 2):
        yield from items
    else:
        yield from _with_bar(items, total, label, 0 if show else _SECONDS_BEFORE_BAR)


def _with_bar(items: Iterable[_Item], total: int, label: str, delay: float) -> Iterator[_Item]:
    bar: Any = None
    done, due, finished = 0, _compiler.clock() + delay, threading.Event()

    def open_bar() -> None:
        nonlocal bar
        while delay and (left := due - _compiler.clock()) > 0:
            if finished.wait(max(left, delay / 10)):
                return
        from tqdm import tqdm

        bar = tqdm(desc=label, total=total, initial=done, unit="step", leave=False)

    # A thread opens the bar, so that it also appears while a device sits on its first batch.
    timer = threading.Thread(target=open_bar, daemon=True)
    timer.start()
    if not delay:
        timer.join()
    try:
        for item in items:
            done += 1
            if bar is not None:
                bar.update(done - bar.n)
            yield item
    finally:
        finished.set()
        timer.join()
        if bar is not None:
            bar.close()
