"""Keeping the last few results of costly work."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

_Value = TypeVar("_Value")


class Recent(Generic[_Value]):
    """Like ``functools.lru_cache``, where the key is a fingerprint and not the arguments."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._kept: OrderedDict[Hashable, _Value] = OrderedDict()

    def get(self, key: tuple[Hashable, ...], make: Callable[[], _Value]) -> _Value:
        """Return what ``key`` keeps, or else ``make()``. A key with ``None`` keeps nothing."""
        if None in key:
            return make()
        with self._lock:
            if key in self._kept:
                self._kept.move_to_end(key)
                return self._kept[key]
        value = make()
        with self._lock:
            self._kept[key] = value
            if len(self._kept) > self._size:
                self._kept.popitem(last=False)
        return value
