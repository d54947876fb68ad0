"""Measured numbers, the table of claims, and what the plots share."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

import pl_espovm as espovm

SIGMAS = 5
COLOURS = {"complex": "#0072B2", "real": "#D55E00", "clifford": "#009E73"}


class Measured(NamedTuple):
    """A number with its standard error."""

    value: float
    stderr: float

    @classmethod
    def of(cls, estimate: espovm.Estimate) -> "Measured":
        return cls(float(estimate), float(estimate.stderr))

    @classmethod
    def mean(cls, samples: ArrayLike) -> "Measured":
        """Return the mean of independent samples."""
        values = np.asarray(samples, float)
        return cls(float(values.mean()), float(values.std(ddof=1)) / math.sqrt(len(values)))

    def times(self, factor: float) -> "Measured":
        return Measured(factor * self.value, factor * self.stderr)

    def agrees(self, expected: float, sigmas: float = SIGMAS) -> bool:
        return abs(self.value - expected) <= sigmas * self.stderr

    def exceeds(self, other: "Measured") -> bool:
        return self.value - other.value > SIGMAS * math.hypot(self.stderr, other.stderr)

    def __str__(self) -> str:
        digits = max(0, 1 - math.floor(math.log10(self.stderr))) if self.stderr else 3
        return f"{self.value:.{digits}f} ± {self.stderr:.{digits}f}"


class Claim(NamedTuple):
    """A statement of the paper, what we find, and whether that bears the statement out."""

    name: str
    paper: str
    ours: str
    holds: bool


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def panels(*titles: str, **options: Any) -> tuple[Figure, list[Axes]]:
    """Return a figure with a row of titled panels."""
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    axes = list(figure.subplots(1, len(titles), **options))
    for panel, title in zip(axes, titles, strict=True):
        panel.set_title(title, loc="left", fontsize=11)
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.2)
    return figure, axes


def plot_points(panel: Axes, x: ArrayLike, points: Iterable[Measured], **style: Any) -> None:
    """Draw points with bars of one standard error."""
    values, errors = zip(*points, strict=True)
    style.setdefault("ls", "")
    panel.errorbar(x, values, errors, marker="o", ms=4.5, lw=1.2, **style)


def legend_below(figure: Figure, columns: int) -> None:
    """Put the first panel's legend under the whole figure."""
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=columns, frameon=False)


def save(figure: Figure, folder: Path, name: str) -> None:
    figure.savefig(folder / f"paper_{name}.png", dpi=110)
