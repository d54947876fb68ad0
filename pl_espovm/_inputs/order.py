"""Warnings that a target's qubits may be in another order than was meant, if that changes it."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from pl_espovm._core.errors import brief, warn
from pl_espovm._core.packing import pack, unpack
from pl_espovm._quantities.dense_target import MOST_WRITTEN_QUBITS
from pl_espovm._quantities.subspace import Subspace
from pl_espovm._quantities.target import Target
from pl_espovm._states.chain import Chain
from pl_espovm._states.stabilizer_group import Generators

_TOLERANCE = 1e-9
_PROBED_STRINGS = 256


def permuted(group: Generators, order: Sequence[int]) -> Generators:
    """Return the generators with qubit ``order[k]`` in the k-th place."""
    x, z = (pack(unpack(part, group.num_qubits)[:, order]) for part in (group.x, group.z))
    return Generators(group.num_qubits, x, z, group.powers)


def _is_changed_by(target: Target, order: Sequence[int]) -> bool:
    if isinstance(target, Subspace):
        return any(_is_changed_by(part, order) for part in target.parts)
    if target.generators is not None:
        before, after = target.generators.reduced, permuted(target.generators, order).reduced
        return before.strings() != after.strings()
    if target.num_qubits > MOST_WRITTEN_QUBITS:
        chain = target.chain()
        return chain is None or _changes_chain(chain, order)
    tensor = target.vector().reshape([2] * target.num_qubits)
    return bool(abs(np.vdot(tensor, tensor.transpose(order))) < 1 - _TOLERANCE)


def _changes_chain(chain: Chain, order: Sequence[int]) -> bool:
    """Estimate the overlap with the reordered state, from strings that are drawn from this one."""
    bits, amplitudes = chain.draw_strings(_PROBED_STRINGS, np.random.default_rng(0))
    ratios = chain.amplitudes(bits[:, list(order)]) / amplitudes
    return bool(abs(abs(ratios.mean()) - 1) > _TOLERANCE)


def warn_of_qiskit_order(target: Target, what: str) -> None:
    """Warn if a target that was read from left to right is another state in Qiskit's order."""
    if _is_changed_by(target, range(target.num_qubits)[::-1]):
        warn(
            f"Qiskit writes qubit 0 last, so in {what} its last qubit meets the first wire. "
            "Use targets.from_qiskit to put its qubit k on the k-th wire.",
            UserWarning,
        )


def warn_of_transpiled_order(target: Target, ends: Sequence[int]) -> None:
    """Warn if a transpiler has moved a circuit's qubit k to ``ends[k]``, and that matters."""
    if list(ends) != sorted(ends) and _is_changed_by(target, ends):
        warn(
            f"the transpiler has moved the qubits of the target's circuit to {brief(list(ends))}, "
            "and the target is the state on those. Pass the circuit as it was before.",
            UserWarning,
        )


def warn_of_other_order(target: Target, wires: Sequence[Hashable]) -> None:
    """Warn if a target was built on the measured wires in another order, and that matters."""
    own = target.wires
    if own is None or own == tuple(wires):
        return
    # Labels that were read from a file, as the nodes of a graph often are, have become text.
    name: Callable[[Any], Any] = (lambda label: label) if set(own) == set(wires) else str
    places = {name(label): place for place, label in enumerate(own)}
    if len(places) < len(own) or set(places) != set(map(name, wires)):
        return
    if _is_changed_by(target, order := [places[name(wire)] for wire in wires]):
        warn(
            f"the target {target} has its wires in the order {brief(list(own))}, and meets the "
            f"measured wires {brief(list(wires))} by place, not by name. To match them by name, "
            f"build it with wires={brief([own[place] for place in order])}.",
            UserWarning,
        )
