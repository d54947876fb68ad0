"""What :func:`train` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pl_espovm._core.display import html_table
from pl_espovm._results.estimate import Estimate
from pl_espovm._results.row import digits_of

_MOST_SHOWN = 10


@dataclass(frozen=True, repr=False)
class Training:
    """The result of :func:`train`."""

    args: tuple[Any, ...]
    """The QNode's positional arguments after training, in the types that they came in."""
    estimate: Estimate
    """The value at ``args``. It is from new shots, so the search has not biased it."""
    shots: int
    """All shots that were spent, with those of any monitor."""
    jobs: int
    """The trips to the device, without those of a monitor."""
    history: Sequence[dict[str, Any]]
    """A row for each job, ready for ``pandas.DataFrame``.

    The columns are ``job``, the ``shots`` spent so far, and the ``value``, ``stderr``, ``low`` and
    ``high`` at the point that it measured. The last is the final estimate.
    """
    _name: str = field(default="loss")

    def __repr__(self) -> str:
        return f"<Training: {self._name} {self.estimate}, {self.shots:,} shots, {self.jobs} jobs>"

    def _repr_html_(self) -> str:
        rows = []
        for k in np.unique(np.linspace(0, self.jobs - 1, _MOST_SHOWN).round().astype(int)):
            row, spec = self.history[k], digits_of(self.history[k]["stderr"])
            value = f"{row['value']:{spec}} ± {row['stderr']:{spec}}"
            rows.append([row["job"], f"{row['shots']:,}", value])
        return html_table(repr(self)[1:-1], rows, ["job", "shots so far", self._name])

    def plot(self, ax: Any = None) -> Any:
        """Draw each job's value and 95% interval against the shots, and return the axes."""
        if ax is None:
            from matplotlib import pyplot

            _, ax = pyplot.subplots(layout="constrained")
        shots, values, low, high = (
            [row[key] for row in self.history] for key in ("shots", "value", "low", "high")
        )
        (line,) = ax.plot(shots, values, marker=".")
        ax.vlines(shots, low, high, color=line.get_color(), alpha=0.4)
        ax.set(xlabel="shots spent", ylabel=self._name, xlim=(0, None))
        ax.set_title(f"final {self._name} {self.estimate}, from {self.jobs} jobs", size=10)
        ax.xaxis.set_major_formatter("{x:,.0f}")
        ax.locator_params("x", nbins=5)
        return ax
