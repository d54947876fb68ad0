"""Timing, statistics, inputs and the table that all benchmarks share."""

import argparse
import os
import platform
import re
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml

import pl_espovm as espovm

Rows = Iterator[tuple[str, ...]]

READOUT = 0.015
CHIP = espovm.MeasurementNoise(two_qubit=0.005, readout=READOUT)


def seconds(function: Callable[[], Any], clock: Callable[[], float] = time.process_time) -> float:
    """Time one call, in CPU time unless another clock is given."""
    started = clock()
    function()
    return clock() - started


def best_times(
    *functions: Callable[[], Any], rounds: int = 5, clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """Return each function's shortest warm time. They take turns, so a busy spell hits all."""
    times = [[seconds(function, clock) for function in functions] for _ in range(rounds + 1)]
    return np.min(times[1:], axis=0).tolist()


def covered(estimates: Sequence[espovm.Estimate], exact: float) -> float:
    """Return the share of the 95% intervals that hold the exact value."""
    return np.mean([low <= exact <= high for low, high in (e.interval() for e in estimates)])


def excess_width(estimates: Sequence[espovm.Estimate], exact: float) -> float:
    """Return the intervals' mean width over that of the narrowest fixed one that covers 95%."""
    needed = 2 * np.quantile([abs(float(e) - exact) for e in estimates], 0.95)
    return np.mean([np.diff(e.interval()) for e in estimates]) / needed


def few_settings_cell(circuit: Callable[..., Any], exact: float, repeats: int) -> str:
    """Describe the intervals from 30 and from 200 settings of 100 shots each.

    ``circuit`` makes the QNode from its shots and options.
    """
    cells = []
    for settings in (30, 200):
        repeated = circuit([100 * settings] * repeats, shots_per_setting=100)
        repeated()
        cells.append(f"{covered(repeated.estimates, exact):.1%} at {settings}")
    return f"{', '.join(cells)}; {excess_width(repeated.estimates, exact):.1f}× as wide as needed"


def variance_cell(values: Sequence[Any], exact: float, shots: int) -> str:
    """Describe shots × the mean squared error of some repeats, with its standard error."""
    squares = shots * (np.array(list(map(float, values))) - exact) ** 2
    return f"{squares.mean():.3g} ± {squares.std() / np.sqrt(len(squares)):.2g}"


def duration(taken: float) -> str:
    unit, scale = ("s", 1) if taken >= 1 else ("ms", 1e3) if taken >= 1e-3 else ("µs", 1e6)
    return f"{taken * scale:.3g} {unit}"


def random_state(n: int, seed: int) -> np.ndarray:
    vector = np.random.default_rng(seed).normal(size=2 ** (n + 1)).view(complex)
    return vector / np.linalg.norm(vector)


def at_fidelity(target: np.ndarray, fidelity: float, seed: int) -> np.ndarray:
    """Return a state with this fidelity to the target, whose other part is random."""
    other = random_state(len(target).bit_length() - 1, seed)
    other -= np.vdot(target, other) * target
    return np.sqrt(fidelity) * target + np.sqrt(1 - fidelity) * other / np.linalg.norm(other)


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
    found = info.exists() and re.search(r"model name\s*: (.*)", info.read_text())
    return found[1] if found else platform.processor()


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
