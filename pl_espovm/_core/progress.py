"""A progress bar that stays out of sight on short runs, and a line while kernels compile."""

import sys
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from numba.core import event
from tqdm import tqdm

_Item = TypeVar("_Item")

_SECONDS_BEFORE_BAR = 3.0
_COMPILING = (
    "pl_espovm is compiling its kernels. They are kept on disk, so later runs start at once."
)
_quiet_runs: set[object] = set()
"""One entry for each run that is now in progress, on any thread, with ``progress=False``."""


class _CompileNotice(event.Listener):
    """Says once that numba is compiling our kernels. Loading them from disk does not count."""

    shown = False

    def on_start(self, started: Any) -> None:
        module = str(getattr(started.data["dispatcher"], "__module__", ""))
        if module.startswith("pl_espovm.") and not self.shown and not _quiet_runs:
            self.shown = True
            print(_COMPILING, file=sys.stderr)  # tqdm.write would reveal a bar that is not due.

    def on_end(self, _: Any) -> None:
        """Numba requires this method of every listener."""


_notice = _CompileNotice()
event.register("numba:compile", _notice)


def watched(items: Iterable[_Item], total: int, label: str, show: bool | None) -> Iterator[_Item]:
    """Pass ``items`` on, with a bar always, never, or (``None``) once they have taken a while."""
    if show is False:
        _quiet_runs.add(run := object())
        try:
            yield from items
        finally:
            _quiet_runs.discard(run)
    elif total < (1 if show else 2):
        yield from items
    else:
        delay = 0 if show else _SECONDS_BEFORE_BAR
        yield from tqdm(items, label, total, leave=False, unit="step", delay=delay)
