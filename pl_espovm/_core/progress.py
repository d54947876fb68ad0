"""A progress bar that stays out of sight on short runs."""

import threading
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

_Item = TypeVar("_Item")

_SECONDS_BEFORE_BAR = 3.0


def watched(items: Iterable[_Item], total: int, label: str, show: bool | None) -> Iterator[_Item]:
    """Pass ``items`` on, with a bar always, never, or (``None``) once they have taken a while."""
    if show is False or total < (1 if show else 2):
        yield from items
        return
    bar: Any = None
    done = 0

    def open_bar() -> None:
        nonlocal bar
        from tqdm import tqdm

        bar = tqdm(desc=label, total=total, initial=done, unit="step", leave=False)

    # A timer opens the bar, so that it also appears while a device sits on its first batch.
    timer = threading.Timer(0 if show else _SECONDS_BEFORE_BAR, open_bar)
    timer.daemon = True
    timer.start()
    if show:
        timer.join()
    try:
        for item in items:
            done += 1
            if bar is not None:
                bar.update(done - bar.n)
            yield item
    finally:
        timer.cancel()
        timer.join()
        if bar is not None:
            bar.close()
