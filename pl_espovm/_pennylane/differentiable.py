"""Rewriting a preparation, so that each trained parameter has a shift rule that is right.

Left alone, PennyLane takes a step of 1e-7 where it knows no rule, shifts only the real part of a
complex parameter, and decomposes states and matrices by formulas that are singular at zeros.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np
import pennylane as qml

from pl_espovm._core.tracers import is_symbolic
from pl_espovm._inputs.parameters import detached, gate_name, parameters_of, plain, taken_apart
from pl_espovm._inputs.sentences import pauli_words
from pl_espovm._pennylane.shift_rules import (
    Rule,
    is_regular,
    rule_for_action,
    rule_for_frequencies,
)

MAX_AMPLITUDE_WIRES = 10
MAX_TANGENT_WIRES = 4
MAX_FITTED_WIRES = 8

_TWO_TERMS: Rule = [(0.5, 1.0, np.pi / 2), (-0.5, 1.0, -np.pi / 2)]
_STATES = (qml.StatePrep, qml.MottonenStatePreparation, qml.MultiplexerStatePreparation)
_MATRICES = (qml.QubitUnitary, qml.BasisRotation, *_STATES)
"""Their entries cannot change one at a time."""
_SINGULAR = (qml.FABLE, *_MATRICES)
"""Their decompositions lose gradients at some values, such as 0."""


class StandIn(qml.operation.Operator):
    """Stands in for gates while PennyLane shifts their parameters.

    ``gates`` takes the parameters and returns what the device is to run. ``rules`` takes them and
    returns the shift rule of each, or raises. It is called only once a gradient is asked for.
    Without ``rules``, the gradient is 0. ``origin`` names the user's gate.
    """

    def __init__(
        self,
        *values: Any,
        wires: Any,
        origin: str,
        gates: Callable[..., list[Any]],
        rules: Callable[..., list[Rule]] | None,
    ) -> None:
        super().__init__(*values, wires=wires)
        self.hyperparameters.update(origin=origin, gates=gates, rules=rules)
        self.grad_method = "A" if rules else "0"

    @cached_property
    def grad_recipe(self) -> list[Rule] | None:
        rules = self.hyperparameters["rules"]
        return rules and rules(*map(plain, self.data))


def no_derivative(gate: str, order: int) -> ValueError:
    """Return the refusal for a gate that cannot be differentiated so often."""
    what = "second derivative" if order > 1 else "gradient"
    return ValueError(
        f"{gate} has a trained parameter, but no {what} can be measured for it. Write it with "
        "gates that have a shift rule, or detach the parameter."
    )


def real_gates(op: Any) -> list[Any]:
    """Return what a device is to run for an operation, which may be a :class:`StandIn`."""
    return op.hyperparameters["gates"](*op.data) if isinstance(op, StandIn) else [op]


@dataclass(frozen=True)
class Rewriter:
    """Rewrites the gates that have a ``trained`` parameter, for derivatives up to ``order``."""

    trained: Callable[[Any], bool]
    order: int = 1

    def __call__(self, operations: Sequence[Any]) -> list[Any]:
        rewritten = []
        for op in operations:
            gates = self._rewritten(op)
            rewritten += [self._refused(op)] if gates is None else gates
        return rewritten

    def _trains(self, op: Any) -> bool:
        return any(map(self.trained, parameters_of(op)))

    def _rewritten(self, op: Any) -> list[Any] | None:
        """Try each way in turn. One that does not apply returns ``None``."""
        if not self._trains(op):
            # PennyLane would shift every constant that is a tensor of qml.numpy.
            return [detached(op) if qml.math.get_interface(*op.data) == "autograd" else op]
        if isinstance(op, qml.ops.Conditional):
            parts = self._rewritten(op.base)
            return parts and [self._conditional(op.meas_val, part) for part in parts]
        ways = [self._as_it_is, self._as_rotations, self._decomposed, self._by_frequencies]
        if self.order == 1:
            ways += [self._by_amplitudes, self._by_tangents, self._by_action]
        return next((gates for way in ways if (gates := way(op)) is not None), None)

    def _all_rewritten(self, parts: Sequence[Any]) -> list[Any] | None:
        rewritten = []
        for part in parts:
            if (gates := self._rewritten(part)) is None:
                return None
            rewritten += gates
        return rewritten

    def _conditional(self, condition: Any, op: Any) -> Any:
        """Put a rewritten gate under a condition. Its shift rule holds there too."""
        if not self._trains(op):
            return qml.ops.Conditional(condition, op)
        inner = op if isinstance(op, StandIn) else self._with_own_rules(op)

        def gates(*values: Any) -> list[Any]:
            made = inner.hyperparameters["gates"](*values)
            return [qml.ops.Conditional(condition, gate) for gate in made]

        return StandIn(*inner.data, wires=op.wires, **inner.hyperparameters | {"gates": gates})

    def _with_own_rules(self, op: Any) -> StandIn:
        rules = [
            (op.grad_recipe and op.grad_recipe[k]) or rule_for_frequencies(_frequencies(op, k))
            for k, value in enumerate(op.data)
            if self.trained(value)
        ]
        return self._stand_in(op, lambda *_: rules)

    def _as_it_is(self, op: Any) -> list[Any] | None:
        """Keep a gate whose own rule is right."""
        if isinstance(op, qml.GlobalPhase):  # PennyLane fails if nothing else is trained.
            return [self._stand_in(op, None)]
        if isinstance(_core(op), qml.ops.Exp) or not self._trains_only_angles(op):
            return None
        if getattr(op, "grad_method", None) != "A":
            return None
        for k, value in enumerate(op.data):
            recipe = op.grad_recipe and op.grad_recipe[k]
            if self.trained(value) and recipe is None and not is_regular(_frequencies(op, k)):
                return None
        if any(map(_is_complex, op.data)):
            return [qml.ops.functions.bind_new_parameters(op, list(map(qml.math.real, op.data)))]
        return [op]

    def _trains_only_angles(self, op: Any) -> bool:
        """Say whether all that is trained is in ``op.data``, and is one real number each."""
        known = set(map(id, op.data))
        return all(
            id(value) in known and qml.math.ndim(value) == 0 and _is_real(value)
            for value in filter(self.trained, parameters_of(op))
        )

    def _as_rotations(self, op: Any) -> list[Any] | None:
        parts = _rotations(op)
        return None if parts is None else self._all_rewritten(parts)

    def _decomposed(self, op: Any) -> list[Any] | None:
        if isinstance(_core(op), (qml.ops.Exp, *_SINGULAR)):
            return None
        try:
            parts = _decomposition(op)
        except (AttributeError, RuntimeError, TypeError, ValueError):
            return None  # It works on plain numbers only.
        return self._all_rewritten(parts) if any(map(self._trains, parts)) else None

    def _by_frequencies(self, op: Any) -> list[Any] | None:
        if len(op.data) != 1 or _is_complex(op.data[0]) or not self._trains_only_angles(op):
            return None
        if not (frequencies := _frequencies(op, 0)):
            return None
        return [self._stand_in(op, lambda _: [rule_for_frequencies(frequencies)])]

    def _by_action(self, op: Any) -> list[Any] | None:
        """Fit a rule for each trained number, to what the gate does as that number changes."""
        plain_op = detached(op)
        has_action = (
            op.has_matrix or plain_op.has_decomposition or isinstance(op, qml.operation.Channel)
        )
        trained = list(filter(self.trained, taken_apart(op)[0]))
        if not has_action or len(op.wires) > MAX_FITTED_WIRES or isinstance(_core(op), _MATRICES):
            return None
        if not trained or any(map(_is_complex, trained)):
            return None
        if isinstance(_core(op), qml.BlockEncode) and qml.math.get_interface(*trained) == "torch":
            return None  # It has already detached its matrix, and kept only the norm's gradient.
        build, shapes = self._builder(op), list(map(qml.math.shape, trained))

        def gates(*values: Any) -> list[Any]:
            arrays = np.split(np.array(values, float), np.cumsum(list(map(math.prod, shapes))))
            return build(*(a.reshape(shape)[()] for a, shape in zip(arrays, shapes, strict=False)))

        def rules(*values: Any) -> list[Rule]:
            def gate(k: int, value: float) -> Any:
                return gates(*values[:k], value, *values[k + 1 :])[0]

            try:
                return [rule_for_action(partial(gate, k), float(v)) for k, v in enumerate(values)]
            except ArithmeticError as error:
                raise ValueError(
                    f"{gate_name(op)} has no gradient here, as {error}. Detach its parameters, or "
                    "keep them inside their range."
                ) from None

        return [
            StandIn(
                *_entries(trained), wires=op.wires, origin=gate_name(op), gates=gates, rules=rules
            )
        ]

    def _by_amplitudes(self, op: Any) -> list[Any] | None:
        """Differentiate a prepared state in its amplitudes, in which a result is quadratic."""
        if not isinstance(op, _STATES) or len(op.wires) > MAX_AMPLITUDE_WIRES:
            return None
        state, kind = op.data[0], type(op)
        parts = [qml.math.real(state), qml.math.imag(state)] if _is_complex(state) else [state]

        def gates(*values: Any) -> list[Any]:
            rows = np.reshape(values, (len(parts), -1)).astype(float)
            vector = rows[0] + 1j * rows[1] if len(rows) > 1 else rows[0]
            return [kind(vector / np.linalg.norm(vector), wires=op.wires)]

        def rules(*values: Any) -> list[Rule]:
            # |ψ + s·e|² f(ψ + s·e) is a parabola in s, and a step of 0.9 never reaches ψ = 0.
            return [
                [((1.81 + 2 * s * float(value)) / (2 * s), 1.0, s) for s in (0.9, -0.9)]
                for value in values
            ]

        return [
            StandIn(
                *_entries(parts), wires=op.wires, origin=gate_name(op), gates=gates, rules=rules
            )
        ]

    def _by_tangents(self, op: Any) -> list[Any] | None:
        """Write U as U₀·exp(-i Σ θ P / 2), where U₀ is its value now and each θ is 0 now."""
        if isinstance(op, qml.BasisRotation):
            return _orbital_tangents(op)
        if not isinstance(_core(op), qml.QubitUnitary) or len(op.wires) > MAX_TANGENT_WIRES:
            return None
        matrix = op.matrix()
        words = [
            qml.pauli.PauliWord(dict(zip(op.wires, letters, strict=True)))
            for letters in itertools.product("IXYZ", repeat=len(op.wires))
        ][1:]
        paulis = np.array([word.to_mat(op.wires).T.ravel() for word in words])
        angles = _tangent_angles(matrix, paulis * 2.0 ** (1 - len(op.wires)))
        fixed = qml.QubitUnitary(_constant(matrix), op.wires)
        return [*_small_rotations(op, words, angles), fixed]

    def _refused(self, op: Any) -> Any:
        def refuse(*_: Any) -> NoReturn:
            raise no_derivative(gate_name(op), self.order)

        if isinstance(op, qml.ops.Conditional):
            return self._conditional(op.meas_val, self._refused(op.base))
        stand_in = self._stand_in(op, refuse)
        return stand_in if stand_in.data else refuse()

    def _stand_in(self, op: Any, rules: Callable[..., list[Rule]] | None) -> StandIn:
        values = filter(self.trained, taken_apart(op)[0])
        return StandIn(
            *values, wires=op.wires, origin=gate_name(op), gates=self._builder(op), rules=rules
        )

    def _builder(self, op: Any) -> Callable[..., list[Any]]:
        """Return the function from new values of the trained parameters to the gate."""
        old, rebuild = taken_apart(op)
        trained = list(map(self.trained, old))

        def gates(*values: Any) -> list[Any]:
            new = iter(values)
            pairs = zip(old, trained, strict=True)
            return [detached(rebuild([next(new) if moves else value for value, moves in pairs]))]

        return gates


def _decomposition(op: Any) -> list[Any]:
    """Return parts that equal the gate at all values of its parameters, or none.

    PennyLane writes a controlled gate on one wire by the Euler angles of its present matrix. They
    are singular at 0, and leave out a phase that is 0 now.
    """
    if type(op) in (qml.ops.Controlled, qml.ops.ControlledOp) and len(op.base.wires) == 1:
        parts = _decomposition(op.base)
        return [qml.ctrl(part, op.control_wires, op.control_values) for part in parts]
    return op.decomposition() if op.has_decomposition else []


def _rotations(op: Any) -> list[Any] | None:
    """Write an exponential with real angles: as rotations if its Pauli words commute."""
    if isinstance(op, qml.ops.Controlled | qml.ops.Adjoint):
        if (parts := _rotations(op.base)) is None:
            return None
        if isinstance(op, qml.ops.Adjoint):
            return list(map(qml.adjoint, reversed(parts)))
        return [qml.ctrl(part, op.control_wires, op.control_values) for part in parts]
    if not isinstance(op, qml.ops.Exp):
        return None
    terms = pauli_words(op.base)
    if terms is not None and all(a.commutes_with(b) for a, b in itertools.combinations(terms, 2)):
        angles = {word: 2j * op.coeff * weight for word, weight in terms.items()}
        if all(map(_is_real, angles.values())):
            return [
                qml.PauliRot(qml.math.real(angle), "".join(word.values()), list(word))
                if word
                else qml.GlobalPhase(qml.math.real(angle) / 2)
                for word, angle in angles.items()
            ]
    if not isinstance(op, qml.ops.Evolution) and _is_complex(op.coeff) and _is_real(1j * op.coeff):
        return [qml.ops.Evolution(op.base, qml.math.real(1j * op.coeff))]
    return None


def _orbital_tangents(op: Any) -> list[Any]:
    """Write a rotation of orbitals as its value now, after small one-body rotations.

    On one particle, the gate acts as the transpose of its matrix.
    """
    matrix, n = op.data[0], len(op.wires)
    wire_map = dict(enumerate(op.wires))
    weights: dict[Any, Any] = {}
    for p, q in itertools.product(range(n), repeat=2):
        hop = qml.FermiWord({(0, p): "+", (1, q): "-"})
        for word, weight in qml.jordan_wigner(hop, ps=True, wire_map=wire_map).items():
            if word:
                weights.setdefault(word, np.zeros((n, n), complex))[p, q] = 2 * weight
    angles = _tangent_angles(
        qml.math.transpose(matrix), np.array([each.ravel() for each in weights.values()])
    )
    fixed = qml.BasisRotation(op.wires, _constant(matrix))
    return [*_small_rotations(op, list(weights), angles), fixed]


def _tangent_angles(matrix: Any, weights: Any) -> Any:
    """Return -Im Σ weights·(U₀†U - 1) for each row of weights: zeros, with a gradient."""
    matrix = qml.math.cast(matrix * (1 + 0j), complex)
    fixed = qml.math.detach(matrix)
    change = qml.math.dot(qml.math.conj(qml.math.transpose(fixed)), matrix - fixed)
    weights = qml.math.convert_like(weights, change)
    return -qml.math.imag(qml.math.dot(weights, qml.math.reshape(change, (-1,))))


def _small_rotations(op: Any, words: Sequence[Any], angles: Any) -> list[StandIn]:
    """Return rotations that are run only where they have been shifted."""

    def rotation(word: Any, angle: Any) -> StandIn:
        def gates(value: Any) -> list[Any]:
            return [qml.PauliRot(value, "".join(word.values()), list(word))] if value else []

        return StandIn(
            angle, wires=list(word), origin=gate_name(op), gates=gates, rules=lambda _: [_TWO_TERMS]
        )

    return [rotation(word, angles[k]) for k, word in enumerate(words)]


def _core(op: Any) -> Any:
    """Return the gate without its controls, adjoints and powers."""
    return (
        _core(op.base) if isinstance(op, qml.ops.Controlled | qml.ops.Adjoint | qml.ops.Pow) else op
    )


def _frequencies(op: Any, index: int) -> Sequence[float]:
    try:
        return op.parameter_frequencies[index]
    except (AttributeError, TypeError, qml.exceptions.OperatorPropertyUndefined):
        return ()


def _entries(arrays: Sequence[Any]) -> list[Any]:
    """Return the numbers in the arrays one by one, each with its gradient."""
    return [
        array[index] if index else array
        for array in arrays
        for index in np.ndindex(*qml.math.shape(array))
    ]


def _constant(value: Any) -> Any:
    return qml.math.detach(value) if is_symbolic(value) else plain(value)


def _is_complex(value: Any) -> bool:
    return "complex" in str(getattr(value, "dtype", type(value)))


def _is_real(value: Any) -> bool:
    return not _is_complex(value) or is_symbolic(value) or np.allclose(plain(value).imag, 0)
