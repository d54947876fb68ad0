"""Print the table of statistical figures: variances, coverage, stopping and mitigation."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
import torch

import pl_espovm as espovm
from benchmarks.hardware import fake_torino
from benchmarks.harness import (
    Rows,
    at_fidelity,
    covered,
    excess_width,
    ghz,
    graph,
    loader,
    print_table,
    qnode,
    random_state,
    ring,
)

TARGETS = {
    "GHZ": espovm.targets.ghz(8).vector(),
    "W": espovm.targets.w(8).vector(),
    "ring graph": espovm.targets.graph(ring(8)).vector(),
    "random": random_state(8, 1),
}


def _repeat(circuit: Any, times: int) -> list[Any]:
    return [(circuit(), circuit.estimates)[1] for _ in range(times)]


def split() -> Rows:
    state, target = random_state(8, 0), random_state(8, 1)
    for ensemble, goal in [
        ("complex", target),
        ("real", target.real / np.linalg.norm(target.real)),
    ]:
        exact = abs(np.vdot(state, goal)) ** 2
        for share in (0.5, "auto"):
            measure = partial(espovm.fidelity, goal)
            runs = _repeat(
                qnode(loader(state), measure, 8, 1000, ensemble=ensemble, z_fraction=share), 4000
            )
            cost = 1000 * np.mean([(float(e) - exact) ** 2 for e in runs])
            label = f"unrelated random states, {ensemble}, `z_fraction={share!r}`"
            yield (
                label,
                f"shots × squared error {cost:.2f}; intervals cover {covered(runs, exact):.1%}",
            )


def control_variate() -> Rows:
    def depolarized(prepare: Callable) -> None:
        prepare()
        for wire in range(8):
            qml.DepolarizingChannel(0.02, wire)

    device = qml.device("default.clifford", wires=8)
    for name, prepare in [("GHZ", lambda: ghz(8)), ("ring graph", lambda: graph(ring(8)))]:
        collect = qnode(
            partial(depolarized, prepare), espovm.shadow, device, 11_112, shots_per_setting=100
        )
        shadows = [collect() for _ in range(1000)]
        off, on = (
            np.var([float(s.fidelity(TARGETS[name], control_variate=flag)) for s in shadows])
            for flag in (False, True)
        )
        yield (
            f"control variate, {name}, 2% depolarized, 100 × 100 shots",
            f"variance ÷ {off / on:.0f}",
        )


def control_variate_in_gradients() -> Rows:
    def prepare(angle: torch.Tensor) -> None:
        graph(ring(8))
        qml.RY(angle, 0)

    angle, spreads = torch.tensor(0.5, requires_grad=True), []
    for flag in (False, True):
        measure = partial(espovm.fidelity, TARGETS["ring graph"], control_variate=flag)
        circuit = qnode(prepare, measure, 8, 10_000, shots_per_setting=100)
        slopes = [torch.autograd.grad(circuit(angle), angle)[0].item() for _ in range(500)]
        spreads.append(f"{np.mean(slopes):.4f}, spread {np.std(slopes):.4f}")
    label = f"gradient for a ring graph, 100 × 100 shots, exactly {-np.sin(0.5) / 2:.4f}"
    yield label, f"{spreads[0]} without the control variate; {spreads[1]} with it"


def few_settings() -> Rows:
    for name, target in TARGETS.items():
        for fidelity in (0.95, 0.2):
            state, cells = loader(at_fidelity(target, fidelity, 2)), []
            for settings in (30, 100, 200):
                measure = partial(espovm.fidelity, target)
                runs = _repeat(
                    qnode(state, measure, 8, 100 * settings, shots_per_setting=100), 2000
                )
                cells.append(f"{covered(runs, fidelity):.1%}")
            width = excess_width(runs, fidelity)
            label = f"30, 100, 200 circuits of 100 shots, {name}, fidelity {fidelity}"
            yield label, f"cover {', '.join(cells)}; the last {width:.1f}× as wide as needed"


def budget() -> Rows:
    for name, target in TARGETS.items():
        shots, cells = espovm.shots_needed(target, 0.02), []
        for fidelity in (1.0, 0.8):
            state = loader(at_fidelity(target, fidelity, 2))
            circuit = qnode(state, partial(espovm.fidelity, target), 8, shots)
            errors = np.array([abs(circuit() - fidelity) for _ in range(500)])
            least = shots * (np.quantile(errors, 0.95) / 0.02) ** 2
            cells.append(
                f"fidelity {fidelity}: {np.mean(errors < 0.02):.1%} within, {least:,.0f} would do"
            )
        yield f"`shots_needed({name}, 0.02)` is {shots:,}", "; ".join(cells)


def stopping() -> Rows:
    target = TARGETS["W"]
    for fidelity, runs in [(0.899, 500), (0.99, 100)]:
        collect, looks = qnode(loader(at_fidelity(target, fidelity, 2)), espovm.shadow, 8, 4000), []
        for _ in range(runs):
            monitor = espovm.Monitor(collect, {"w": target})
            fired = (k for k in range(1, 51) if monitor.step() and monitor.reached("w", 0.9))
            looks += [look] if (look := next(fired, None)) else []
        after = f", after {np.mean(looks):.1f} looks on average" if len(looks) == runs else ""
        label = f"`reached` at 0.9, W at fidelity {fidelity}, 50 looks of 4,000 shots"
        yield label, f"fires in {len(looks)} of {runs} runs{after}"


if __name__ == "__main__":
    parts = [split, control_variate, control_variate_in_gradients, few_settings, budget, stopping]
    parts += [fake_torino]
    print_table("make accuracy", ["case", "result"], parts)
