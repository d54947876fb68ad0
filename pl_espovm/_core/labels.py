"""Wire labels as plain Python values."""

from collections.abc import Hashable
from typing import Any


def plain_label(label: Any) -> Hashable:
    """Return a label with Python's own numbers and strings in place of an array library's.

    An entry of a torch or autograd array prints as its number, but hashes as something else. As a
    label it would name another wire.
    """
    if type(label) in (int, str):
        return label
    if isinstance(label, tuple) and any(hasattr(part, "shape") for part in label):
        return tuple(map(plain_label, label))
    return label.item() if getattr(label, "shape", None) == () else label
