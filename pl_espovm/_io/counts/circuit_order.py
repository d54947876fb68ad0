"""Checking the order of results by the programs that Braket keeps in them."""

import re
from collections.abc import Callable, Sequence

Writer = Callable[[list[str]], Sequence[str]]
"""Returns the experiment's programs in Braket's OpenQASM, with only the gates that are named."""

_GATE = re.compile(r"^\s*(?!barrier)([a-z]+)(\(.*\))? (q\[.*);", re.MULTILINE)


def check_order(programs: Sequence[str], write: Writer) -> None:
    """Refuse a result whose program is that of another circuit of the experiment.

    A program that is missing, or that was compiled to one that we did not write, shows nothing.
    """
    found = [_gates(program) for program in programs]
    if not any(found):
        return
    try:
        # The device that they were written for is not known, but it has the gates that they use.
        written = write(sorted({"barrier", *(gate[0] for gates in found for gate in gates)}))
    except ValueError:  # These gates cannot express the circuits, so the programs are not ours.
        return
    expected = list(map(_gates, written))
    places = {gates: k for k, gates in enumerate(expected)}
    for k, gates in enumerate(found):
        if gates and gates != expected[k] and gates in places:
            raise ValueError(
                f"result {k}, counting from 0, holds the program of circuit {places[gates]}. List "
                "the results in the order of to_qasm(), as the tasks were submitted, and not in "
                "that of their ids."
            )


def _gates(program: str) -> tuple[tuple[str, ...], ...]:
    """Return each gate's name, angle and qubits. Braket's ``Circuit`` rewrites the other lines."""
    return tuple(_GATE.findall(program))
