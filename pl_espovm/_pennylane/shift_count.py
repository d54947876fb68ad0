"""The limit on a gradient's shifts. Each copies the tape, so their cost grows as their square."""

from collections.abc import Iterator
from typing import Any

from pl_espovm._core.errors import check_size

MAX_SHIFTS = 10_000


def check_shift_count(count: int) -> None:
    """Refuse a gradient that is known to have at least so many shifts."""
    remedy = "Train fewer parameters at once."
    check_size("the gradient", count, MAX_SHIFTS, "shifts or more", remedy)


def fewest_shifts(tape: Any, by_rule: bool) -> int:
    """Count shifts without making them: the terms of each gate's rule, or else two a parameter.

    The tape's gates must have passed a ``Rewriter``, so that each trained one has a rule.
    """
    reaching, count = set(_reaching_a_measurement(tape)), 0
    for info in map(tape.par_info.__getitem__, tape.trainable_params):
        op, k = info["op"], info["p_idx"]
        if info["op_idx"] not in reaching or getattr(op, "grad_method", None) != "A":
            continue
        if not by_rule:
            count += 2
        elif recipe := op.grad_recipe and op.grad_recipe[k]:
            count += sum(bool(weight and shift) for weight, _, shift in recipe)
        else:
            count += 2 * len(op.parameter_frequencies[k])
    return count


def _reaching_a_measurement(tape: Any) -> Iterator[int]:
    """Yield the index of each gate from which a wire leads to a measurement."""
    live = {wire for measurement in tape.measurements for wire in measurement.wires or tape.wires}
    for index, op in reversed(list(enumerate(tape.operations))):
        if not live.isdisjoint(op.wires):
            live.update(op.wires)
            yield index
