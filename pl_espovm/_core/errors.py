"""The library's warning, its limits of size, and checks of plain arguments."""

import math
import numbers
import reprlib
import sys
import warnings
from collections.abc import Collection, Hashable, Iterable
from types import FrameType
from typing import Any

from pl_espovm._core.labels import plain_label

MAX_WIRES = 1000
"""Scores hold a factor 2ⁿ, which must fit a float."""
MAX_VECTOR_QUBITS = 28
MAX_MATRIX_QUBITS = 12
MAX_SUPPORT = 1 << 22
MAX_PAULI_TERMS = 1 << 25
MAX_SNAPSHOT_BYTES = 8 << 30
MAX_CIRCUITS = 1 << 24

_BRIEF = 80
_LIBRARIES = ("pl_espovm", "pennylane", "torch", "autograd", "contextlib", "functools")


class UnderSampledWarning(UserWarning):
    """The data cannot support the question. The message names the cause and a remedy."""


class LimitError(ValueError):
    """One way of doing a job cannot serve, though another may.

    The job is too large for it, or needs gates or rates that are not there. The message names the
    limit and a remedy.
    """


def warn(message: str, category: type[Warning] = UnderSampledWarning) -> None:
    """Issue a warning that points at the user's own line."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def brief(value: Any) -> str:
    """Return a value's ``repr`` for a message: one short line, however large the value is."""
    limits = reprlib.Repr()
    limits.maxlist = limits.maxtuple = limits.maxset = 12
    limits.maxlevel, limits.maxstring, limits.maxother = 3, _BRIEF, 4 * _BRIEF
    return clipped(limits.repr(value))


def listed(items: Iterable[Any]) -> str:
    """Return the first few items for a message, with commas between them."""
    return brief(list(items))[1:-1]


def clipped(text: object, most: int = _BRIEF) -> str:
    """Return text on one line, with its middle left out if it has more than ``most`` characters."""
    line, tail = " ".join(part.strip() for part in str(text).splitlines()), most // 4
    return line if len(line) <= most else f"{line[: most - tail - 3]}...{line[-tail:]}"


def check_size(what: str, size: int, limit: int, unit: str, remedy: str) -> None:
    """Refuse a job that is past one of the limits, before anything is allocated for it."""
    if size > limit:
        count = f"{size:,}" if size < 10**15 else f"about 10^{round(math.log10(size))}"
        raise LimitError(f"{what} has {count} {unit}, and the limit is {limit:,}. {remedy}")


def check_wire_count(what: str, count: int) -> None:
    """Refuse a register that is past ``MAX_WIRES``."""
    check_size(what, count, MAX_WIRES, "qubits", "Use a smaller register.")


def check_circuit_count(count: int) -> None:
    """Refuse to make more than ``MAX_CIRCUITS`` circuits at once."""
    remedy = "Use fewer shots, or more in each circuit."
    check_size("the experiment", count, MAX_CIRCUITS, "circuits", remedy)


def is_integer(value: Any) -> bool:
    """Say whether ``value`` is a Python or NumPy integer, and not a bool."""
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def is_real(value: Any) -> bool:
    """Say whether ``value`` is a Python or NumPy real number, and not a bool."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def checked_integer(name: str, value: Any, least: int = 1) -> int:
    """Return ``value`` if it is an integer of at least ``least``."""
    if not is_integer(value) or value < least:
        raise ValueError(
            f"{name} is {brief(value)}, but it must be an integer of at least {least}."
        )
    return int(value)


def default_order(labels: Iterable[Any]) -> list[Hashable]:
    """Order wires that came with no order: integers sorted, others as they first appear."""
    distinct: list[Any] = list(dict.fromkeys(map(plain_label, labels)))
    return sorted(distinct) if all(map(is_integer, distinct)) else distinct


def checked_confidence(value: Any) -> float:
    """Return ``value`` if it lies strictly between 0 and 1."""
    if not is_real(value) or not 0 < value < 1:
        raise ValueError(
            f"confidence is {brief(value)}, but it must lie between 0 and 1, as 0.95 does."
        )
    return float(value)


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse a value that is not among ``choices``."""
    if not isinstance(value, str | int) or value not in choices:
        names = clipped(", ".join(map(repr, choices)), 200)
        raise ValueError(f"{name} is {brief(value)}. Use one of {names}.")
