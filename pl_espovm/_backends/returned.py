"""Checking the compiled programs, in Quil or OpenQASM, that Braket's chips return with results."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from pl_espovm._core.errors import brief, warn

_VENDORS = ("rigettiMetadata", "iqmMetadata", "aqtMetadata", "oqcMetadata")
_READINGS = re.compile(
    r"^MEASURE (?P<quil>\d+) \w+\[(?P<into>\d+)\]|\[(?P<bit>\d+)\] *= *measure \$(?P<qasm>\d+)",
    re.MULTILINE,
)
_PAIRS = re.compile(
    r"^(?:CZ|ISWAP|XY\S*|CPHASE\S*) \d+ \d+$|\b(?:cz|cnot|iswap|ecr|xx|zz)(?:\(.*?\))? \$\d+, ?\$",
    re.MULTILINE,
)


class Ran(NamedTuple):
    """The physical qubits that a circuit read, bit by bit, and its two-qubit gates."""

    qubits: tuple[int, ...]
    pairs: int


def what_ran(metadata: Any) -> Ran | None:
    """Read a result's additional metadata. ``None`` means no program, or one of another form."""
    texts = (getattr(getattr(metadata, name, None), "compiledProgram", "") for name in _VENDORS)
    text = next(filter(None, texts), "")
    bits = {
        int(m["into"] or m["bit"]): int(m["quil"] or m["qasm"]) for m in _READINGS.finditer(text)
    }
    return Ran(tuple(bits[k] for k in sorted(bits)), len(_PAIRS.findall(text))) if bits else None


class Audit:
    """Warns, once in a call, if a chip did not run all circuits as sent or on the same qubits."""

    def __init__(self, name: str) -> None:
        self._name, self._has_warned = name, False
        self._first: Ran | None = None

    def check(self, sent: Sequence[Ran | None], found: Sequence[Ran | None]) -> None:
        """Compare a task's programs. What was sent is ``None`` where the service may compile."""
        for own, ran in zip(sent, found, strict=True):
            if ran is None or self._has_warned:
                continue
            self._first = self._first or ran
            if own is None and ran.qubits != self._first.qubits:
                self._warn(f"read one circuit on {_place(self._first)} and one on {_place(ran)}")
            elif own is not None and (set(own.qubits), own.pairs) != (set(ran.qubits), ran.pairs):
                self._warn(
                    f"was sent a verbatim circuit with {own.pairs} two-qubit gates on "
                    f"{_place(own)}, and ran one with {ran.pairs} on {_place(ran)}"
                )

    def _warn(self, finding: str) -> None:
        self._has_warned = True
        warn(
            f"by its compiled programs, {self._name} {finding}. Mitigation assumes the same qubits "
            "and gates throughout, so trust only the unmitigated estimate.",
            UserWarning,
        )


def _place(ran: Ran) -> str:
    return f"the qubits {brief(list(ran.qubits))}"
