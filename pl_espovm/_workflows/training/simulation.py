"""The loss of the user's model, worked out on this computer. It costs no shot."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy.optimize import minimize

from pl_espovm._core.errors import brief, check_size
from pl_espovm._estimation.model_slopes import MOST_DENSE_QUBITS, chain_for
from pl_espovm._inputs.model_gates import read_model
from pl_espovm._inputs.observables import as_observable
from pl_espovm._inputs.target_forms import as_target
from pl_espovm._kernels import pauli
from pl_espovm._kernels.bits import ComplexArray, FloatArray
from pl_espovm._pennylane.models import recorded_gates
from pl_espovm._quantities.combination import Combination
from pl_espovm._quantities.dense_target import DenseTarget
from pl_espovm._quantities.mps_target import MpsTarget
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._quantities.target import Target
from pl_espovm._runs.requests import known_wires
from pl_espovm._states.chain_tangents import ChainTangents
from pl_espovm._states.model import Model
from pl_espovm._states.tangents import DenseTangents
from pl_espovm._workflows.training.loss import Loss
from pl_espovm._workflows.training.points import radians_of

_STARTS = 4
_SEARCH = {"maxiter": 1000, "maxcor": 50, "ftol": 1e-8}
_WORTH_A_MOVE = 1e-3
"""A search from other angles than the user's counts only if it ends so much lower."""
_NUDGE = 1e-3
_WALL = 1e3
"""What the search sees where the circuit is not defined. It is above any loss in its own unit."""


class Simulation:
    """The model at any point. Where its angles are linear in the point, it is recorded once."""

    def __init__(self, loss: Loss) -> None:
        self._loss, self._rng, start = loss, np.random.default_rng(0), loss.points.start
        self._wires, parts = _read_quantities(loss)
        self.operator = Combination(loss.weights, parts)
        self._target = parts[0] if loss.is_fidelity and isinstance(parts[0], Target) else None
        self._chain = None if self._target is None else chain_for(self._target)
        if self._chain is None:
            remedy = "Only a fidelity to a matrix product state may have more. Use model=False."
            check_size("the model", len(self._wires), MOST_DENSE_QUBITS, "qubits", remedy)
        self._first = self._recorded(start)
        self._is_linear = self._is_linear_up_to(start + self._rng.normal(size=len(start)))

    def _is_linear_up_to(self, point: FloatArray) -> bool:
        """Say whether the slopes at the start give the model's angles at another point."""
        if not self._loss.is_defined(point):
            return False
        (model, slopes), (moved, slopes_there) = self._first, self._recorded(point)
        expected = model.angles + slopes @ (point - self._loss.points.start)
        return slopes.shape == slopes_there.shape and np.allclose(
            np.append(slopes_there, moved.angles), np.append(slopes, expected), rtol=0, atol=1e-5
        )

    def _recorded(self, point: FloatArray) -> tuple[Model, FloatArray]:
        loss, found = self._loss, []

        def angles(args: Sequence[Any], _: Any) -> Sequence[Any]:
            if callable(function := loss.memory.options.model):
                gates = recorded_gates(function, args, loss.kwargs)
            else:
                gates = loss.qnode.construct(args, loss.kwargs).operations
            found.append(read_model(gates, self._wires, whole=True))
            if not found[0].parameters:
                raise ValueError("no gate of the model takes a trained angle. Pass it the angles.")
            return found[0].parameters

        jacobian = loss.points.arguments(point).jacobian(angles)
        return replace(found[0], parameters=(), source=None), jacobian

    def at(self, point: FloatArray) -> tuple[Model, FloatArray]:
        """Return the model, and the derivatives of its angles by the point's numbers."""
        if not self._is_linear:
            return self._recorded(point)
        model, slopes = self._first
        moved = model.angles + slopes @ (point - self._loss.points.start)
        return replace(model, angles=moved), slopes

    def state(self, point: FloatArray) -> Target:
        """Return the state that the model prepares."""
        model = self.at(point)[0]
        return DenseTarget(model.vector()) if self._chain is None else MpsTarget(model.chain())

    def value_and_gradient(self, point: FloatArray) -> tuple[float, FloatArray]:
        """Return the loss that is lowered, in its unit, and its gradient."""
        model, slopes = self.at(point)
        if self._chain is None:
            image = _image(self.operator, state := model.vector())
            moves = DenseTangents(model, state).overlaps(image)
            return float(np.vdot(state, image).real), -2 * moves.real @ slopes
        chain = model.chain()
        weighted = self._loss.weights[0] * (overlap := chain.inner(self._chain)[0]).conjugate()
        moves = weighted * ChainTangents(model, self._chain).overlaps(chain)
        return (weighted * overlap).real, 2 * moves.real @ slopes

    def hessian(self, point: FloatArray) -> FloatArray:
        steps = _NUDGE * np.diag(1 / radians_of(self.at(point)[1]))
        ends = np.array([[self.value_and_gradient(point + s)[1] for s in (h, -h)] for h in steps])
        rows = (ends[:, 0] - ends[:, 1]) / (2 * steps.diagonal()[:, None])
        return (rows + rows.T) / 2

    def _searched(self, point: FloatArray) -> tuple[float, FloatArray]:
        """Return what the fit lowers. For a fidelity it is -log F, which has no plateau."""
        if not (self._is_linear or self._loss.is_defined(point)):
            return _WALL, 0 * point
        value, gradient = self.value_and_gradient(point)
        if self._target is None:
            return value - self.operator.trace_mean, gradient
        value = min(value, -1e-300)
        return -np.log(value / self._loss.weights[0]), -gradient / value

    def best_point(self) -> FloatArray:
        """Search from the user's angles, nudged off any saddle, and then from random ones."""
        start, radians, best = self._loss.points.start, radians_of(self._first[1]), None
        for width in (_NUDGE, *[1.0] * (_STARTS - 1)):
            point = start + width * self._rng.normal(size=len(start)) / radians
            point = self._loss.towards(point, start)
            found = minimize(self._searched, point, jac=True, method="L-BFGS-B", options=_SEARCH)
            if best is None or found.fun < best.fun - _WORTH_A_MOVE:
                best = found
            if self._target and best.fun < _WORTH_A_MOVE:
                break
        return best.x  # type: ignore[union-attr]


def _read_quantities(loss: Loss) -> tuple[tuple[Any, ...], list[Quantity]]:
    """Return the wires that the model is simulated on, and each measurement's operator on them."""
    device_wires = loss.qnode.device.wires
    known = known_wires(loss.recorded, device_wires)
    compared = {r.measured_wires(known, bool(device_wires)) for r in loss.requests if r.target}
    if len(compared) > 1:
        raise ValueError(
            f"the fidelities are on the wires {brief(sorted(compared, key=str))}, and a model "
            "needs them all on the same. Use model=False."
        )
    wires = compared.pop() if compared else known
    return wires, [
        as_target(each.target, len(wires)) if each.target else as_observable(each.observable, wires)
        for each in loss.requests
    ]


def _image(operator: Quantity, vector: ComplexArray) -> ComplexArray:
    """Return operator·vector."""
    if isinstance(operator, Combination):
        return np.dot(operator.weights, [_image(part, vector) for part in operator.parts])
    if isinstance(operator, PauliSum):
        words = pauli.image(vector, operator.x, operator.z, operator.values)
        return words + operator.trace_mean * vector
    own = cast(Target, operator).vector()
    return own * np.vdot(own, vector)
