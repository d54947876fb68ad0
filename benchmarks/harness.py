"""Timing, inputs and the table that all benchmarks share."""

import argparse
import os
import platform
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml

import pl_espovm as espovm

Rows = Iterator[tuple[str, ...]]


def best_times(
    *functions: Callable[[], Any], rounds: int = 5, clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """Return each function's shortest warm time. They take turns, so a busy spell hits all."""
    times = np.empty((rounds + 1, len(functions)))
    for index in np.ndindex(times.shape):
        started = clock()
        functions[index[1]]()
        times[index] = clock() - started
    return times[1:].min(axis=0).tolist()


def duration(seconds: float) -> str:
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{seconds * scale:.3g} {unit}"


def random_state(n: int, seed: int) -> np.ndarray:
    vector = np.random.default_rng(seed).normal(size=2 ** (n + 1)).view(complex)
    return vector / np.linalg.norm(vector)


def loader(state: np.ndarray) -> Callable[[], Any]:
    return lambda: qml.StatePrep(state, range(len(state).bit_length() - 1))


def ghz(n: int) -> None:
    qml.Hadamard(0)
    for wire in range(n - 1):
        qml.CNOT([wire, wire + 1])


def graph(edges: Sequence[tuple[int, int]]) -> None:
    for node in sorted({node for edge in edges for node in edge}):
        qml.Hadamard(node)
    for edge in edges:
        qml.CZ(edge)


def ring(n: int) -> list[tuple[int, int]]:
    return [(wire, (wire + 1) % n) for wire in range(n)]


def qnode(prepare: Callable, measure: Callable, device: Any, shots: int, **options: Any) -> Any:
    """Return a decorated QNode. An integer ``device`` is that many wires of lightning."""
    if isinstance(device, int):
        device = qml.device("lightning.qubit", wires=device)

    def circuit(*args: Any) -> Any:
        prepare(*args)
        return measure()

    options = {"seed": 1, "progress": False, **options}
    return espovm.with_shadows(qml.QNode(circuit, device, shots=shots), **options)


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    return names[0].partition(": ")[2] if names else platform.processor()


def print_table(command: str, columns: Sequence[str], parts: Sequence[Callable[[], Rows]]) -> None:
    """Print one Markdown table from the parts that the command line names, or from all."""
    known = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(command)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(known)}")
    chosen = parser.parse_args().parts or known
    if unknown := set(chosen) - set(known):
        parser.error(f"there is no part {unknown.pop()!r}")
    versions = f"Python {platform.python_version()}, PennyLane {qml.__version__}"
    print(f"`{command}` on {_processor()}, {os.cpu_count()} cores; {versions}\n")
    print("|", " | ".join(columns), "|\n" + "|---" * len(columns) + "|")
    for name in chosen:
        for row in known[name]():
            print("|", " | ".join(row), "|", flush=True)
