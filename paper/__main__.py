"""Redraw the paper's figures, and print its claims beside what we measure.

The set-ups come from the paper's text and captions. Every copy outside the computational basis gets
a setting of its own. A statistical claim holds if it is met within five standard errors, and in
Figure 5 a gap must exceed five. A bound is checked at every size, and its row shows the largest.
The run needs Qiskit. ``--small --output plots`` is the version that the tests run.
"""

import argparse
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from paper import report
from paper.figure2 import Figure2
from paper.figure3 import Figure3
from paper.figure4 import Figure4
from paper.figure5 import Figure5
from paper.identities import Identities
from paper.report import Claim
from paper.sizes import FULL, SMALL, Sizes

SEED = 2025
MANUAL_FIGURES = Path(__file__).resolve().parents[1] / "docs" / "figures"


class Results(NamedTuple):
    figure2: Figure2
    figure3: Figure3
    figure4: Figure4
    figure5: Figure5
    identities: Identities

    def claims(self) -> list[Claim]:
        """Return the theorems in their order, the other exact statements, then the figures."""
        claims = [claim for part in self for claim in part.claims()]
        theorems = [claim for claim in claims if claim.name.startswith("Theorem")]
        theorems.sort(key=lambda claim: claim.name.partition(":")[0])
        figures = [claim for claim in claims if claim.name.startswith("Figure")]
        return [*theorems, *self.identities.claims(), *figures]


def measure(sizes: Sizes) -> Results:
    """Run each part on its own random stream, so that a change to one leaves the rest alone."""
    parts: list[Any] = [Figure2, Figure3, Figure4, Figure5, Identities]
    results = []
    for part, rng in zip(parts, np.random.default_rng(SEED).spawn(len(parts)), strict=True):
        start = time.perf_counter()
        results.append(part.measure(sizes, rng))
        print(f"{part.__name__}: {time.perf_counter() - start:.0f} s", file=sys.stderr)
    return Results(*results)


def main(arguments: Sequence[str] | None = None) -> Results:
    parser = argparse.ArgumentParser(prog="python -m paper", description=__doc__)
    parser.add_argument("--small", action="store_true", help="a quick version, for tests")
    parser.add_argument("--output", type=Path, help="the plots' folder (default: docs/figures)")
    options = parser.parse_args(arguments)
    if options.small and options.output is None:
        parser.error("--small would overwrite the manual's plots. Pass --output as well.")
    folder = options.output or MANUAL_FIGURES
    folder.mkdir(parents=True, exist_ok=True)

    results = measure(SMALL if options.small else FULL)
    for figure in (results.figure2, results.figure3, results.figure4, results.figure5):
        figure.draw(folder)
    rows = [[c.name, c.paper, c.ours, "yes" if c.holds else "NO"] for c in results.claims()]
    print(report.table(["claim", "paper", "ours", "holds"], rows), end="\n\n")
    print(results.figure5.table())
    return results


if __name__ == "__main__":
    sys.exit(0 if all(claim.holds for claim in main().claims()) else 1)
