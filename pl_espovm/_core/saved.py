"""The base class of what a saved file describes: schemes, layouts and strata."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np


@dataclass(frozen=True, eq=False)
class Saved:
    """A frozen dataclass that a file holds as its ``kind`` and its fields.

    A field is a number, a string, an array, another such value, or a tuple of those. The kind and
    the names of the fields are part of the file format, and ``__post_init__`` raises ``ValueError``
    for fields that only a damaged file could hold.
    """

    kind: ClassVar[str]
    kinds: ClassVar[dict[str, type["Saved"]]] = {}

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            Saved.kinds[cls.kind] = cls

    def items(self) -> Iterator[tuple[str, Any]]:
        """Yield the name and the value of each field."""
        return ((field.name, getattr(self, field.name)) for field in fields(self))


def same(left: Any, right: Any) -> bool:
    """Say whether two values are equal, but for fields that are marked ``compare=False``."""
    if isinstance(left, Saved):
        names = [field.name for field in fields(left) if field.compare]
        return type(left) is type(right) and all(
            same(getattr(left, name), getattr(right, name)) for name in names
        )
    if isinstance(left, tuple) and isinstance(right, tuple):
        return len(left) == len(right) and all(map(same, left, right))
    return np.array_equal(left, right) if isinstance(left, np.ndarray) else bool(left == right)


def require(condition: Any, fault: str) -> None:
    """Report a saved value whose parts do not fit together."""
    if not condition:
        raise ValueError(fault)
