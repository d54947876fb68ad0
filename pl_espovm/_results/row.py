"""What makes an estimate a row of a data frame.

pandas makes columns of a list of dataclasses, and otherwise treats each as one value. It would make
them of dicts too, but then neither pandas nor Matplotlib would take one estimate for a number.
"""

from abc import ABC, abstractmethod
from dataclasses import make_dataclass
from typing import Any

COLUMNS = ("value", "stderr", "low", "high")


class _Column(str):
    """The name of a field. Read by it, ``value`` is a float, where the attribute is a tensor."""

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


_Fields: Any = make_dataclass("Fields", map(_Column, COLUMNS), init=False, repr=False, eq=False)


class Row(_Fields, ABC):
    """A dataclass to ``dataclasses.asdict``, whose fields are the ``COLUMNS`` as floats."""

    @abstractmethod
    def _cells(self) -> tuple[float, ...]:
        """Return a number for each of the ``COLUMNS``."""

    def __getattribute__(self, name: str) -> Any:
        if type(name) is _Column:
            return self._cells()[COLUMNS.index(name)]
        return object.__getattribute__(self, name)
