"""The plain tape transform."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml

from pl_espovm._backends.plugin import Plugin
from pl_espovm._backends.readings import bits_of_results, check_number
from pl_espovm._backends.tapes import circuit_tape, register_for, without_gradients
from pl_espovm._core.origin import Origin
from pl_espovm._inputs.dynamic import postselects, with_flat_conditions
from pl_espovm._inputs.layouts import read_layout
from pl_espovm._inputs.parameters import check_finite
from pl_espovm._inputs.wires import read_wires, with_plain_wires
from pl_espovm._pennylane.evaluation import shadows_of
from pl_espovm._pennylane.measurements import (
    check_collapses_kept,
    requests_of,
    shadows_expected,
    warn_of_target_orders,
)
from pl_espovm._pennylane.outputs import is_differentiated, nested
from pl_espovm._runs.capabilities import Capabilities
from pl_espovm._runs.describe import described
from pl_espovm._runs.design import design
from pl_espovm._runs.grouping import group_requests
from pl_espovm._runs.requests import known_wires
from pl_espovm._schemes.options import Options, Seed, generator


@qml.transform
def shadow_tapes(
    tape: Any,
    *,
    ensemble: str = "auto",
    layout: Any = "all-to-all",
    shots_per_setting: int | None = None,
    z_fraction: float | str = "auto",
    block_size: int | str = "auto",
    seed: Seed = None,
    device_wires: Any = None,
) -> tuple[Sequence[Any], Callable[[Sequence[Any]], Any]]:
    """Turn a tape with shadow measurements into tapes of ``qml.counts``, and their post-processing.

    The options are those of :func:`with_shadows`. A tape knows no device, so ``device_wires`` says
    what ``wires=None`` means and where ancillas come from. The results have no gradients, and the
    devices' quirks are left to you. Execute the tapes with ``cache=False``.

    >>> tape = qml.tape.QuantumScript([qml.X(0)], [espovm.fidelity([0, 1])], shots=100)
    >>> tapes, process = espovm.shadow_tapes(tape, seed=1)
    >>> float(process(qml.execute(tapes, qml.device("default.qubit"), cache=False)))
    1.0
    """
    options = Options(
        ensemble=ensemble,
        layout=read_layout(layout),
        shots_per_setting=shots_per_setting,
        z_fraction=z_fraction,
        block_size=block_size,
    )
    rng, device_wires = generator(seed), read_wires(device_wires)
    tape = with_plain_wires(with_flat_conditions(tape))
    warn_of_target_orders(tape, device_wires)
    requests, known = requests_of(tape, device_wires), known_wires(tape, device_wires)
    if not requests:
        return [tape], lambda results: results[0]
    _check_tape(tape)
    tape = without_gradients(tape)
    groups = group_requests(requests, known, options, Capabilities(device_wires), min(tape.shots))
    # With no call before it and none after, nothing is learnt.
    draws = design([(groups, [tape])], learners=None)
    others = [place for place in range(len(tape.measurements)) if place not in requests]
    tapes: list[Any] = []
    plans = {}
    for entry, shots in enumerate(tape.shots):
        for draw in (draw for draw in draws if draw.entry == entry):
            draw.group.check(shots)
            plans[draw], wires = (
                draw.plan(rng),
                register_for(draw.scheme, tape.op_wires, device_wires),
            )
            tapes += map(circuit_tape, plans[draw].circuits([tape], wires))
        if others:
            rest = [tape.measurements[place] for place in others]
            tapes.append(tape.copy(measurements=rest, shots=shots))

    runs = {draw: described(draw.group, [tape], None) for draw in draws}

    def process(results: Sequence[Any]) -> Any:
        check_number(results, len(tapes))
        remaining, values = iter(results), [dict[int, Any]() for _ in tape.shots]
        for entry, found in enumerate(values):
            for draw in (draw for draw in draws if draw.entry == entry):
                record = plans[draw].read(bits_of_results(remaining, plans[draw]))
                record = replace(record, provenance=runs[draw])
                found |= shadows_of(draw.group, record)
                found |= {
                    k: np.float64(each.value(record))
                    for k, each in draw.estimators_on(record).items()
                }
            if others:
                rest = next(remaining)
                found |= zip(others, rest if len(others) > 1 else [rest], strict=True)
        return nested(tape, lambda entry, place: values[entry][place])

    return tapes, process


def _check_tape(tape: Any) -> None:
    check_finite(tape.operations)
    check_collapses_kept(tape)
    if postselects(tape.operations):
        raise ValueError(
            "the circuit post-selects, which shadow_tapes does not do. Call or plan a QNode that "
            "has @espovm.with_shadows, or leave postselect= out."
        )
    if not tape.shots:
        raise ValueError("the tape has no shots to take snapshots with. Give it shots=.")
    if tape.batch_size is not None:
        raise ValueError("the tape has broadcast parameters. Apply broadcast_expand first.")
    if is_differentiated(tape):
        raise ValueError(
            "a parameter requires grad, but PennyLane cannot differentiate the counts of "
            "shadow_tapes. Use with_shadows, or detach the parameters."
        )


@shadow_tapes.custom_qnode_transform
def _on_qnode(transform: Any, qnode: Any, args: Any, options: dict[str, Any]) -> Any:
    """Keep one generator for all calls of a seeded QNode, so that each draws new settings."""
    seed = options.get("seed")
    rng, origin = (None, Origin()) if seed is None else (generator(seed), None)
    options = {"device_wires": qnode.device.wires, **options, "seed": rng}
    decorated = copy.copy(qnode)
    decorated.compile_pipeline.append(qml.transforms.core.BoundTransform(transform, args, options))
    decorated.compile_pipeline.append(_before_running(device=qnode.device, origin=origin))
    decorated.execute_kwargs["cache"], decorated.diff_method = False, None
    decorated.func = shadows_expected()(qnode.func)
    return decorated


@qml.transform
def _before_running(
    tape: Any, *, device: Any, origin: Origin | None
) -> tuple[Sequence[Any], Callable[[Sequence[Any]], Any]]:
    """Refuse a tape that a simulator cannot hold, and keep a copied one from repeating itself."""
    plugin = Plugin(device)
    plugin.check_width([tape])
    if origin and origin.is_copy:
        plugin.reseed()
    return [tape], lambda results: results[0]
