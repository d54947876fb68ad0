"""Checking what a device gave back, before any of it is scored or kept."""

from collections.abc import Iterator, Mapping, Sized
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from pl_espovm._core.errors import brief, warn
from pl_espovm._core.packing import is_bit_string, parse_bits
from pl_espovm._kernels.bits import ByteArray
from pl_espovm._schemes.plan import Plan


class Failure(NamedTuple):
    """Why a circuit gave no shots, and whether sending it again could help."""

    reason: str
    retry: bool = True


Reading = ByteArray | Failure
"""What one circuit gave: a row of bits for each shot, or a failure."""


class BadResultError(ValueError):
    """A job's result cannot be what its circuits read, so fetching it again would not help."""


def refusal(fault: str) -> BadResultError:
    """Return the error for a result with this fault."""
    return BadResultError(
        f"the device returned {fault}, so nothing of that job is used. Check the device with a "
        "plain qml.counts circuit, and call again."
    )


def check_number(results: Any, circuits: int) -> None:
    """Refuse results that are not one for each circuit, as they cannot be matched up."""
    if not isinstance(results, Sized) or len(results) != circuits:
        found = f"{len(results):,} results" if isinstance(results, Sized) else brief(results)
        raise refusal(f"{found} for {circuits:,} circuits")


def bits_of_counts(counts: Any, width: int) -> ByteArray:
    """Return PennyLane's counts as one row of bits for each shot."""
    if not isinstance(counts, Mapping):
        raise refusal(f"{brief(counts)} in place of counts")
    for key, count in counts.items():
        if not is_bit_string(key, width):
            raise refusal(f"the outcome {brief(key)} for {width} wires")
        if not _is_count(count):
            raise refusal(f"the count {brief(count)}, which is no number of shots")
    return np.repeat(parse_bits(counts, width), list(map(int, counts.values())), axis=0)


def _is_count(value: Any) -> bool:
    try:
        return bool(int(value) == value and value >= 0)
    except (TypeError, ValueError, OverflowError):
        return False


def bits_of_results(results: Iterator[Any], plan: Plan) -> list[ByteArray]:
    """Take the counts of a plan's circuits from ``results``, for tapes that someone else ran."""
    asked = plan.shots
    bits = [bits_of_counts(counts, plan.width) for counts in islice(results, len(asked))]
    check_some_shots(sum(map(len, bits)), len(bits))
    warn_of_shots(asked, list(map(len, bits)))
    return bits


def checked_bits(rows: Any, width: int) -> ByteArray:
    """Return a vendor's samples if they are rows of ``width`` bits."""
    bits = np.asarray(rows)
    if not bits.size:
        return np.empty((0, width), np.uint8)
    if bits.shape[1:] != (width,):
        raise refusal(f"samples of shape {bits.shape} for {width} qubits")
    if (odd := bits[(bits != 0) & (bits != 1)]).size:
        raise refusal(f"the value {odd[0]} in place of a bit")
    return bits.astype(np.uint8)


def check_some_shots(shots: int, circuits: int) -> None:
    """Refuse a job that came back with no shot at all."""
    if not shots:
        raise refusal(f"no shots for any of {circuits:,} circuits")


def warn_of_shots(asked: list[int], returned: list[int]) -> None:
    """Warn if circuits came back with other numbers of shots than they were to have."""
    if odd := sum(a != b for a, b in zip(asked, returned, strict=True)):
        more_or_fewer = "more" if sum(returned) > sum(asked) else "fewer"
        warn(
            f"{odd:,} of {len(asked):,} circuits came back with {more_or_fewer} shots than asked: "
            f"{sum(returned):,} in all, not {sum(asked):,}. Error bars count those that came. If "
            "the device drops shots by their outcome, the estimate is biased.",
            UserWarning,
        )
