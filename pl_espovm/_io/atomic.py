"""Writing a file so that its path holds either all of it or what it held before."""

import os
import platform
import re
import secrets
import shutil
import sys
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from pl_espovm._core.errors import brief

_PARTIAL = re.compile(r"\.espovm-([0-9a-f]{8})-[0-9a-f]{16}\.partial")
_SECONDS_TO_ABANDON = 24 * 3600


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a new file that takes the place of ``path`` if the block ends without an error.

    A killed process leaves its partial file behind, and the next write to the folder removes it.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"the path is {brief(path)}. Name a file.")
    goal = Path(os.path.realpath(path))
    if os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path):
        with open(path, "wb") as stream:  # A pipe or a terminal cannot be replaced.
            yield stream
        return
    if goal.is_dir() or not goal.parent.is_dir():
        raise ValueError(f"cannot save to {brief(str(path))}. Name a file in a folder that exists.")
    _remove_abandoned(goal.parent)
    with _partial_file(goal.parent) as partial:
        with partial.open("wb") as file:
            with suppress(OSError):
                shutil.copymode(goal, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(goal)


def _host() -> str:
    return f"{zlib.crc32(platform.node().encode()):08x}"


@contextmanager
def _partial_file(folder: Path) -> Iterator[Path]:
    """Make an empty file, and hold a lock on it that ends with this process."""
    while True:
        partial = folder / f".espovm-{_host()}-{secrets.token_hex(8)}.partial"
        try:
            with partial.open("xb") as holder:
                if not _lock(holder, wait=True):
                    holder.close()  # Windows renames no file that is open.
                # Before it was locked, another writer may have taken it for abandoned.
                if partial.exists():
                    yield partial
                    return
        finally:
            partial.unlink(missing_ok=True)


def _remove_abandoned(folder: Path) -> None:
    """Remove the partial files that nobody is writing.

    Locks may not reach across the hosts of a shared folder, so another host's file goes by its age.
    """
    names = os.listdir(folder) if os.access(folder, os.R_OK) else []
    for match in filter(None, map(_PARTIAL.fullmatch, names)):
        partial = folder / match[0]
        with suppress(OSError):
            if time.time() - partial.stat().st_mtime > _SECONDS_TO_ABANDON:
                partial.unlink()
            elif match[1] == _host():
                with partial.open("r+b") as file:
                    if _lock(file, wait=False):
                        partial.unlink()


def _lock(file: BinaryIO, wait: bool) -> bool:
    """Lock a file until it is closed, and say whether that could be done."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except OSError:
        return False
    return True
