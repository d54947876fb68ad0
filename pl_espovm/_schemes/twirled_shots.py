"""Sharing out the shots of a twirled job: fixed settings run in pairs, and controls take a part."""

import numpy as np

from pl_espovm._schemes.controls import LEAST_CONTROLS, probed_strata
from pl_espovm._schemes.equal_shots import LEAST_SETTINGS, divisor, rounded, share_equally
from pl_espovm._schemes.scheme import Scheme
from pl_espovm._schemes.shots import Size, share_out

_SHARE, _SHARE_WITH_PROBES = 1 / 3, 0.4
_CONTROL_CIRCUITS = 100
_CIRCUITS_PER_STRATUM = 10
"""Five pairs, which is the least whose spread gives an error bar."""
_CIRCUITS_WITH_GATES = 800
_FEW_SHOTS, _MANY_SHOTS = 10, 100


def control_shots(scheme: Scheme, shots: int) -> int:
    """Return about how many of a job's shots go to its controls."""
    return int(shots * (_SHARE_WITH_PROBES if probed_strata(scheme) else _SHARE))


def least_controlled_shots(least_each: int) -> int:
    """Return the shots that suffice for controls, on a device that takes so many a circuit."""
    return round(2 * (LEAST_CONTROLS + 2) * max(least_each, _FEW_SHOTS) / _SHARE)


def share_in_pairs(
    scheme: Scheme, shots: int, kept: int, shots_each: int | None, limits: tuple[int, int] | None
) -> tuple[Size, ...]:
    """Return the sizes of the strata, which leave about ``kept`` of the shots to the controls.

    ``limits`` are the least and the most shots of a circuit, if all must have the same.
    """
    least, most = limits or (1, shots)
    each = shots_each
    if each is None:
        each = divisor(
            shots // 2, max(_shots_each(scheme, shots, kept, least, most), least), least, most
        )
    if kept >= 2 * each * LEAST_CONTROLS:
        kept = 2 * each * round(kept / (2 * each))
    counts = np.array([size.num_shots for size in share_out(scheme, shots - kept, shots)])
    counts = rounded(scheme, counts, 2 * each, 0 if shots_each else LEAST_SETTINGS // 2)
    # Where circuits may differ in their shots, a fixed setting needs no more than a few twirls.
    fixed = [each if limits or not shots_each else max(each, c // 20) for c in counts.tolist()]
    return tuple(
        Size(count, each if stratum.varies else own)
        for stratum, count, own in zip(scheme.strata, counts.tolist(), fixed, strict=True)
    )


def _shots_each(scheme: Scheme, shots: int, kept: int, least: int, most: int) -> int:
    """Return about how many shots a circuit should have."""
    data = shots - kept
    each = max(share_equally(scheme, data, None, least, most)[0].each * 4 // 5, _FEW_SHOTS)
    if kept and probed_strata(scheme):
        # Coherent errors add up differently in each twirl, and only more twirls average that out.
        each = min(each, max(shots // _CIRCUITS_WITH_GATES, _MANY_SHOTS))
    return min(each, data // (_CIRCUITS_PER_STRATUM * int(np.count_nonzero(scheme.shares))))


def control_circuits(shots: int, each: int, least: int) -> list[int]:
    """Return the shots of the controls' circuits: those of the data's, if that gives enough."""
    if shots < 2 * each * LEAST_CONTROLS:
        each = max(least, shots // (4 * LEAST_CONTROLS))
    elif shots > 4 * each * _CONTROL_CIRCUITS:
        each *= shots // (each * _CONTROL_CIRCUITS)
    whole, rest = divmod(shots, each)
    return [each] * (whole - 1) + ([each + rest] if rest < least else [each, rest])
