"""Light cones: which Pauli words each shift of a gradient can move.

A gate's *cone* holds the words that its wires lead to, through the later gates. Any other word has
the same mean at all of the gate's shifts, so it adds only noise to the slope, and is left out.
Shifts whose cones share no word can then be made in one circuit, as each word feels only one.

A cone is an integer, with a bit for each word of each sum.
"""

from collections import defaultdict
from collections.abc import Container, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
import pennylane as qml
from scipy import sparse
from scipy.sparse import csgraph

from pl_espovm._circuits.noise import Wires
from pl_espovm._core.packing import unpack
from pl_espovm._estimation.estimator import Estimator
from pl_espovm._inputs.clifford_circuits import SILENT
from pl_espovm._inputs.dynamic import is_dynamic
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._pennylane.evaluation import Evaluation
from pl_espovm._quantities.pauli_sum import PauliSum

_MOST_COVERED = 0.75
"""A sum is kept whole if the mean cone holds more of its words. Little noise would go, and with it
the cancellations between words that a learner finds."""
_ALL = -1
_WHOLE = 1
"""The bit that stands for everything that is kept whole, such as a fidelity."""


@dataclass(frozen=True, eq=False)
class Cones:
    """The cone of each of a gradient's shifts."""

    of_shifts: list[int]
    sums: Mapping[int, tuple[int, PauliSum]]
    """The first bit and the words of each sum that is taken apart, by its place on the tape."""
    _parts: dict[tuple[Estimator, int], Estimator] = field(default_factory=dict)

    @classmethod
    def of(
        cls, tape: Any, rule: FloatArray, evaluation: Evaluation, places: Container[int]
    ) -> "Cones | None":
        """Find the cones for some measurements, or ``None`` where they are unsound or no help."""
        if not rule.any() or not _acts_locally(tape, evaluation):
            return None
        cones, sums, first = [0] * rule.shape[1], {}, _WHOLE.bit_length()
        families, used = _families(rule), np.flatnonzero(rule.any(axis=0)).tolist()
        for group in evaluation.groups:
            for place, quantity in group.quantities.items():
                if place not in places:
                    continue
                own = [_WHOLE] * len(cones)
                if isinstance(quantity, PauliSum) and quantity.is_sum:
                    found = _of_shifts(_of_parameters(tape, quantity, group.wires), *families)
                    words = (1 << len(quantity.x)) - 1
                    covered = sum((found[k] & words).bit_count() for k in used)
                    if covered <= _MOST_COVERED * len(used) * len(quantity.x):
                        own, sums[place] = [(c & words) << first for c in found], (first, quantity)
                        first += len(quantity.x)
                cones = list(map(or_, cones, own))
        return cls(cones, sums) if sums else None

    def narrowed(self, estimator: Estimator, place: int, shift: int) -> Estimator | None:
        """Return the estimator of the words that a shift can move, or ``None`` if it moves none."""
        if place not in self.sums:
            return estimator
        first, whole = self.sums[place]
        count = len(whole.x)
        bits = self.of_shifts[shift] >> first & (1 << count) - 1
        if not bits or bits.bit_count() == count:
            return estimator if bits else None
        if (estimator, bits) not in self._parts:
            packed = np.frombuffer(bits.to_bytes(count // 8 + 1, "little"), np.uint8)
            kept = np.flatnonzero(np.unpackbits(packed, bitorder="little"))
            words = whole.x[kept], whole.z[kept], whole.values[kept]
            part = PauliSum(whole.num_qubits, *words, one_block=False)
            self._parts[estimator, bits] = estimator.of(part)
        return self._parts[estimator, bits]

    def colours(self, units: Sequence[Sequence[int]]) -> list[int]:
        """Number the units of shifts, so that those with one number can share their circuits.

        Each takes the first number that is free. Along a chain, that gives the fewest.
        """
        cones = [self.of_shifts[unit[0]] for unit in units]
        colours, taken = [0] * len(units), list[tuple[int, int]]()
        for k in sorted(range(len(units)), key=lambda k: cones[k] & -cones[k]):
            size, cone = len(units[k]), cones[k]
            free = (c for c, (own, words) in enumerate(taken) if own == size and not words & cone)
            colours[k] = next(free, len(taken))
            if colours[k] == len(taken):
                taken.append((size, 0))
            taken[colours[k]] = size, taken[colours[k]][1] | cone
        return colours


def _acts_locally(tape: Any, evaluation: Evaluation) -> bool:
    """Say whether only a gate's own wires carry its effect.

    A measured bit may steer any wire, and a transform on the device may add gates anywhere.
    """
    transforms = {transform for transform, *_ in evaluation.backend.plugin.noise_transforms()}
    return not is_dynamic(tape.operations) and transforms <= {qml.noise.insert.tape_transform}


def _of_parameters(tape: Any, quantity: PauliSum, wires: Wires) -> list[int]:
    """Return the cone of each trainable parameter, by following the words back from the end."""
    letters = unpack(quantity.x | quantity.z, len(wires))
    columns = np.packbits(letters, axis=0, bitorder="little").T
    reached: dict[Hashable, int] = defaultdict(int)
    for wire, column in zip(wires, columns, strict=True):
        reached[wire] = int.from_bytes(column.tobytes(), "little")
    cones = [0] * len(tape.operations)
    for index, op in reversed(list(enumerate(tape.operations))):
        if op.name not in SILENT:
            cones[index] = reduce(or_, (reached[wire] for wire in op.wires), 0)
            reached.update(dict.fromkeys(op.wires, cones[index]))
    return [cones[tape.par_info[k]["op_idx"]] for k in tape.trainable_params]


def _families(rule: FloatArray) -> tuple[list[int], list[bool]]:
    """Number the parameters and then the shifts, alike where the rule links them.

    Also say of each parameter whether its weights add up to 0.
    """
    links = sparse.csr_array(rule != 0)
    graph = sparse.bmat([[None, links], [links.T, None]])
    cancels = np.abs(rule.sum(axis=1)) <= 1e-9 * np.abs(rule).sum(axis=1)
    return csgraph.connected_components(graph, directed=False)[1].tolist(), cancels.tolist()


def _of_shifts(cones: Sequence[int], families: Sequence[int], cancels: Sequence[bool]) -> list[int]:
    """Return each shift's cone, given each parameter's.

    A word drops out of a slope only if all terms of the rule leave it out, and their weights add up
    to 0. Those for the amplitudes of a state do not.
    """
    joint: dict[int, int] = defaultdict(int)
    for family, cone, fits in zip(families, cones, cancels, strict=False):
        joint[family] |= cone if fits else _ALL
    return [joint[family] for family in families[len(cones) :]]
