"""What makes an estimate a row of a data frame, or of a table in a notebook.

pandas makes columns of a list of dataclasses, and otherwise treats each as one value. It would make
them of dicts too, but then neither pandas nor Matplotlib would take one estimate for a number.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import make_dataclass
from typing import Any

from pl_espovm._core.display import html_table

COLUMNS = ("value", "stderr", "low", "high")
HEAD = ("estimate", "95% interval")


def digits_of(stderr: float) -> str:
    """Return the format that rounds a number to two digits of this error."""
    return f"z.{max(0, 1 - math.floor(math.log10(stderr)))}f" if 1e-15 < stderr < 1e9 else ".6g"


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

    def _shown(self) -> list[str]:
        """Return the estimate and its 95% interval, both to two digits of its error."""
        _, stderr, low, high = self._cells()
        return [str(self), f"{low:{digits_of(stderr)}} to {high:{digits_of(stderr)}}"]

    def _repr_html_(self) -> str:
        return html_table("", [self._shown()], HEAD)

    def __getattribute__(self, name: str) -> Any:
        if type(name) is _Column:
            return self._cells()[COLUMNS.index(name)]
        return object.__getattribute__(self, name)
