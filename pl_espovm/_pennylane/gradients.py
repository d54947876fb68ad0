"""Which of PennyLane's gradient transforms work with shots, and with what defaults."""

from collections.abc import Callable, Sequence
from typing import Any

import pennylane as qml

from pl_espovm._core.errors import brief
from pl_espovm._inputs.dynamic import postselects
from pl_espovm._inputs.recording import unrecorded
from pl_espovm._pennylane.budget import Budget
from pl_espovm._pennylane.differentiable import StandIn, no_derivative
from pl_espovm._pennylane.shift_count import check_shift_count, fewest_shifts

_SHIFT, _SPSA, _FINITE = (
    qml.gradients.param_shift,
    qml.gradients.spsa_grad,
    qml.gradients.finite_diff,
)
_NAMED = {"best": _SHIFT, "parameter-shift": _SHIFT, "spsa": _SPSA, "finite-diff": _FINITE}
_STEPS: dict[Any, dict[str, Any]] = {
    _SPSA.tape_transform: {"h": 0.1},
    _FINITE.tape_transform: {"h": 0.1, "strategy": "center", "approx_order": 2},
}
"""Defaults with shots. PennyLane's steps of 1e-5 and less would divide shot noise by as much."""
_ORDERS = {
    **{each.tape_transform: 1 for each in _NAMED.values()},
    qml.gradients.param_shift_hessian.tape_transform: 2,
}


def check_diff_method(diff_method: Any) -> None:
    """Refuse a method that needs the state or the observable."""
    if diff_method not in (None, *_NAMED, *_NAMED.values()):
        raise ValueError(
            f"diff_method is {brief(diff_method)}, which cannot differentiate snapshots. "
            "Use 'parameter-shift' or 'spsa'."
        )


def gradient_transform(diff_method: Any, order: int, budget: Budget | None) -> Any:
    """Return the transform that makes the shifted tapes of a backward pass.

    ``order`` is 2 or more if the tapes are themselves the shifts of a gradient transform.
    """
    method = _NAMED.get(diff_method, diff_method)

    @unrecorded()
    def shifted(tape: Any, **options: Any) -> tuple[Sequence[Any], Callable[[Any], Any]]:
        check_rules(tape, order)
        if method is _SHIFT:
            check_linear(tape)
        defaults = _STEPS.get(method.tape_transform, {}) if tape.shots else {}
        if budget is None or not tape.shots:
            return method.tape_transform(tape, **defaults | options)
        check_shifts(tape, diff_method, options)
        return budget.take(tape, *method.tape_transform(tape, **_unbatched(defaults | options)))

    return qml.transform(shifted, expand_transform=unrecorded()(method.expand_transform))


def shift_rule(tape: Any, diff_method: Any, options: dict[str, Any]) -> tuple[Any, Any]:
    """Return the tapes of the parameter-shift rule, and the function that combines their values."""
    if _NAMED.get(diff_method, diff_method) not in (_SHIFT, None):
        raise ValueError(
            f"diff_method is {diff_method!r}, whose bias or random directions no error bar would "
            "show. Use 'parameter-shift'."
        )
    check_linear(tape)
    return (
        _SHIFT.tape_transform(tape, **_unbatched(options)) if tape.trainable_params else ([], None)
    )


def check_shifts(tape: Any, diff_method: Any, options: dict[str, Any]) -> None:
    """Refuse too many shifts before PennyLane makes them, each a copy of the whole tape."""
    method = _NAMED.get(diff_method, diff_method)
    if method is not _SPSA and not options.keys() & {"argnum", "gradient_recipes", "strategy"}:
        check_shift_count(fewest_shifts(tape, by_rule=method is not _FINITE))


def _unbatched(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name != "broadcast"}


def check_linear(tape: Any) -> None:
    """Refuse a shift rule after post-selection, which makes a result a ratio of two others."""
    if tape.trainable_params and postselects(tape.operations):
        raise ValueError(
            "the circuit post-selects, so a parameter shift would give a wrong gradient. Use "
            "diff_method='finite-diff' or 'spsa', or leave postselect= out."
        )


def check_rules(tape: Any, order: int = 1) -> None:
    """Refuse a gate that has no derivative of this order, by its name.

    A stand-in with no rule at all raises as soon as its recipe is read.
    """
    for index in range(len(tape.trainable_params)):
        op = tape.get_operation(index)[0]
        if isinstance(op, StandIn) and op.grad_recipe and order > 1:
            raise no_derivative(op.hyperparameters["origin"], order)


def derivative_order(bound: Any, tape: Any) -> int:
    """Return which derivative a QNode's final transform takes, or 0. Refuse one that is wrong."""
    if bound.tape_transform is qml.gradients.hadamard_grad.tape_transform:
        check_diff_method("hadamard")
    if bound.tape_transform in _ORDERS.keys() - _STEPS.keys():
        check_linear(tape)
    if tape.shots and bound.tape_transform in _STEPS and "h" not in bound.kwargs:
        raise ValueError(
            f"{bound.tape_transform.__name__} has no step h, and its default would divide shot "
            "noise by 1e-5 or less. Pass h=0.1, or use parameter shift."
        )
    return _ORDERS.get(bound.tape_transform, 0)
