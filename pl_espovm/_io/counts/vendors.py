"""The result objects of Qiskit and Braket, known by their public attributes."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from pl_espovm._core.errors import listed, warn

_FIRST_WIRE = {"Qiskit": "right", "Braket": "left"}


class _Circuit(NamedTuple):
    """One circuit's data, and who made it if that can be told."""

    data: Any
    vendor: str | None = None
    failed: bool = False


def unpack_results(counts: Any, first_wire: str) -> Any:
    """Turn a vendor's result, or a list that holds some, into plain data for each circuit.

    Anything else is returned as it is.
    """
    if not _is_result(counts) and not isinstance(counts, Iterable):
        return counts
    results = [counts] if _is_result(counts) else counts
    circuits = [circuit for result in results for circuit in _circuits(result)]
    for vendor, side in _FIRST_WIRE.items():
        if side != first_wire and any(circuit.vendor == vendor for circuit in circuits):
            warn(
                f"first_wire is {first_wire!r}, but these are results of {vendor}, which puts the "
                f"first wire on the {side}. Unless you reversed the bits, pass {side!r}.",
                UserWarning,
            )
    if failed := [index for index, circuit in enumerate(circuits) if circuit.failed]:
        warn(
            f"{len(failed)} of the circuits failed on the device, and count as not run: "
            f"{listed(failed)}. Run them again for the full precision.",
            UserWarning,
        )
    return [circuit.data for circuit in circuits]


def _is_result(thing: Any) -> bool:
    return any(
        hasattr(thing, name) for name in ("entries", "get_counts", "join_data", "measurements")
    )


def _circuits(result: Any) -> Iterator[_Circuit]:
    if isinstance(result, Mapping):
        yield _Circuit(result, "Qiskit" if hasattr(result, "hex_outcomes") else None)
    elif hasattr(result, "join_data"):  # One PUB of SamplerV2.
        yield from _circuits(result.join_data())
    elif hasattr(result, "get_counts"):  # A BitArray, or what a back end's run() gave.
        counts = result.get_counts()
        for part in counts if isinstance(counts, list) else [counts]:
            yield _Circuit(part, "Qiskit")
    elif hasattr(result, "measurements"):  # A task, or one executable of a program set.
        yield _Circuit(result.measurements, "Braket")
    elif hasattr(result, "failureMetadata"):
        yield _Circuit({}, "Braket", failed=True)
    elif hasattr(result, "entries"):  # A program set, or one of its programs.
        for entry in result.entries:
            yield from _circuits(entry)
    elif hasattr(result, "metadata") and isinstance(result, Iterable):  # A job of SamplerV2.
        for pub in result:
            yield from _circuits(pub)
    else:
        yield _Circuit(result)
