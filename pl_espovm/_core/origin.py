"""Telling an object from its copies, which would otherwise draw the same random numbers."""

import os
from typing import Any


class Origin:
    """Where its holder was made. A shallow copy of the holder shares it, and counts as the same."""

    def __init__(self) -> None:
        self._process = os.getpid()

    def __getstate__(self) -> dict[str, Any]:
        return {"_process": None}

    @property
    def is_copy(self) -> bool:
        """Whether this is a deep copy, has been pickled, or is in a forked process."""
        return self._process != os.getpid()
