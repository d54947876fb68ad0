"""Comparing the shots that each circuit has with those that were planned.

Any number of shots may have been run. But a run gives every circuit the same number, or the same
multiple of its planned number, so a circuit that stands out points to a fault in the data.
"""

from collections.abc import Mapping, Sequence
from statistics import median_high

from pl_espovm._core.errors import listed, warn


def usual_multiple(totals: Mapping[int, float], planned: Sequence[int]) -> float:
    """Return how many times its planned shots a typical circuit has, among those that ran."""
    return median_high([total / planned[k] for k, total in totals.items() if total] or [1])


def odd_circuits(totals: Mapping[int, float], planned: Sequence[int]) -> list[int]:
    """Return the circuits that ran, but with shots that do not fit those of the others."""
    ran = {k: total for k, total in totals.items() if total}
    multiple, usual = usual_multiple(ran, planned), median_high(list(ran.values()) or [0])
    # A multiple of the plan has been rounded to whole shots, so it may be off by less than one.
    out_of_scale = [k for k in ran if round(abs(ran[k] - multiple * planned[k]), 6) >= 1]
    return min(out_of_scale, [k for k in ran if abs(ran[k] - usual) >= 1], key=len)


def warn_of_lost_rows(totals: Mapping[int, int], planned: Sequence[int]) -> None:
    """Warn if the shots in a file or a table suggest that it was cut, or a row lost or mistyped."""
    alone_and_short = len(planned) == 1 and totals[0] < planned[0]
    if odd := [0] if alone_and_short else odd_circuits(totals, planned):
        first = odd[0]
        others = f" Circuits {listed(odd)} all stand out from the rest." if odd[1:] else ""
        warn(
            f"circuit {first}, counting from 0, has {totals[first]:,} shots, and the plan had "
            f"{planned[first]:,}.{others} The file or table may be cut short, or have a row that "
            "is missing or mistyped, which biases estimates. Compare it with the raw results.",
            UserWarning,
        )
