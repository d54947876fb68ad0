"""Writing a file so that its path holds either all of it or what it held before."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import safer

from pl_espovm._core.errors import brief


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Open a new file that takes the place of ``path`` if the block ends without an error."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"the path is {brief(path)}. Name a file.")
    goal = Path(os.path.realpath(path))
    if goal.is_dir() or not goal.parent.is_dir():
        raise ValueError(f"cannot save to {brief(str(path))}. Name a file in a folder that exists.")
    # A pipe or a terminal, such as /dev/stdout, is written to and not replaced.
    regular = os.path.isfile(path) or not os.path.exists(path)
    # Under a name of safer's own choice, a new file would be readable by its owner alone.
    partial = goal.parent / f".espovm-{secrets.token_hex(8)}.partial"
    file: Any  # The type that safer declares lacks fileno.
    with safer.open(path, "wb", temp_file=partial, enabled=regular) as file:
        yield file
        if regular:
            file.flush()
            os.fsync(file.fileno())
