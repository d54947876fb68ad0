"""The results of Qiskit and Braket, known by their public attributes."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from pl_espovm._core.errors import listed, warn
from pl_espovm._io.counts.entries import Probabilities, unwrapped, whole_counts

Decoder = Callable[[Any], Any]
"""Turns the JSON that a vendor saved into its result object, and leaves all else as it is."""

_FIRST_WIRE = {"Qiskit": "right", "Braket": "left"}


class CircuitData(NamedTuple):
    """One circuit's data, and who made it if that can be told."""

    data: Any
    vendor: str | None = None
    failed: bool = False
    rounded: bool = False
    """Whether the shots were made up from probabilities that are not whole counts."""
    qubits: Sequence[int] = ()
    """The qubit of each column, where the vendor names them."""
    program: str = ""
    """The OpenQASM that was run, where the vendor keeps it."""


def unpack_results(results: Iterable[Any], first_wire: str, decode: Decoder) -> list[CircuitData]:
    """Return the data of each circuit, from a list of entries and of vendors' results."""
    circuits = [circuit for each in results for circuit in _circuits(decode(unwrapped(each)))]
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
    if rounded := [index for index, circuit in enumerate(circuits) if circuit.rounded]:
        warn(
            f"the device gave probabilities that are not whole counts for the circuits "
            f"{listed(rounded)}, and Braket rounded them to shots. Estimates may be biased and "
            "their error bars wrong. Run without the device's error mitigation.",
            UserWarning,
        )
    if mixed := [k for k, each in enumerate(circuits) if list(each.qubits) != sorted(each.qubits)]:
        warn(
            f"circuit {mixed[0]} has its bits in the order of the qubits "
            f"{listed(circuits[mixed[0]].qubits)}, and is read in that order, as the wires of the "
            "experiment. Unless you placed the wires that way, sort the columns by their qubits.",
            UserWarning,
        )
    return circuits


def is_result(thing: Any) -> bool:
    """Say whether this is one result of a vendor's, rather than a list of entries."""
    if isinstance(thing, Mapping):
        return "braketSchemaHeader" in thing or "quasi_dists" in thing
    names = ("entries", "get_counts", "join_data", "measurements", "quasi_dists")
    return any(hasattr(thing, name) for name in names)


def _circuits(result: Any) -> Iterator[CircuitData]:
    if isinstance(result, Mapping):
        yield from _from_mapping(result)
    elif hasattr(result, "quasi_dists"):  # A job of the first Sampler.
        yield from _from_distributions(result.quasi_dists, result.metadata)
    elif hasattr(result, "join_data"):  # One PUB of SamplerV2.
        yield from _circuits(result.join_data())
    elif hasattr(result, "get_counts"):  # A BitArray, or what a back end's run() gave.
        counts = result.get_counts()
        for part in counts if isinstance(counts, list) else [counts]:
            yield CircuitData(part, "Qiskit")
    elif hasattr(result, "measurements"):  # A task, or one executable of a program set.
        yield _from_task(result)
    elif hasattr(result, "failureMetadata"):
        yield CircuitData({}, "Braket", failed=True)
    elif hasattr(result, "entries"):  # A program set, or one of its programs.
        for entry in result.entries:
            yield from _circuits(entry)
    elif hasattr(result, "metadata") and isinstance(result, Iterable):  # A job of SamplerV2.
        for pub in result:
            yield from _circuits(pub)
    else:
        yield CircuitData(result)


def _from_mapping(result: Mapping[Any, Any]) -> Iterator[CircuitData]:
    if "braketSchemaHeader" in result:
        qubits = result.get("measuredQubits") or ()
        program = _text_at(result, "additionalMetadata", "action", "source")
        yield CircuitData(result.get("measurements"), "Braket", qubits=qubits, program=program)
    elif "quasi_dists" in result:
        yield from _from_distributions(result["quasi_dists"], result.get("metadata") or ())
    else:
        from_qiskit = hasattr(result, "hex_outcomes") or hasattr(result, "hex_probabilities")
        yield CircuitData(result, "Qiskit" if from_qiskit else None)


def _from_distributions(distributions: Sequence[Any], metadata: Any) -> Iterator[CircuitData]:
    shots = {k: facts.get("shots") for k, facts in enumerate(metadata)}
    for k, shares in enumerate(distributions):
        own = getattr(shares, "shots", None)
        yield CircuitData(Probabilities(shares, own or shots.get(k)), "Qiskit")


def _from_task(result: Any) -> CircuitData:
    shares = None
    if getattr(result, "measurement_probabilities_copied_from_device", False):
        shares = result.measurement_probabilities
    elif getattr(result, "probabilities_from_device", False):
        shares = result.probabilities
    rounded = shares is not None and not whole_counts(shares, len(result.measurements))
    qubits = getattr(result, "measured_qubits", None) or ()
    of_task = _text_at(result, "additional_metadata", "action", "source")
    program = of_task or _text_at(result, "program")
    return CircuitData(
        result.measurements, "Braket", rounded=rounded, qubits=qubits, program=program
    )


def _text_at(record: Any, *names: str) -> str:
    """Return the text under these nested keys or attributes, or ``""`` if there is none."""
    for name in names:
        record = record.get(name) if isinstance(record, Mapping) else getattr(record, name, None)
    return record if isinstance(record, str) else ""
