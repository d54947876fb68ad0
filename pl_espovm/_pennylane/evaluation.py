"""The shadow measurements of one tape, from its value through its gradient.

A tape is bound to an evaluation before PennyLane shifts it, so that all shifts find the same one.
"""

import copy
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from typing import Any

import pennylane as qml

from pl_espovm._backends.backend import Backend
from pl_espovm._backends.simulators import read_states
from pl_espovm._circuits.noise import Wires
from pl_espovm._core.progress import watched
from pl_espovm._core.tensors import Cotangent
from pl_espovm._estimation.estimator import Estimator, Scorers
from pl_espovm._estimation.model_slopes import ModelSlopes
from pl_espovm._estimation.moments import Moments
from pl_espovm._estimation.plateau import LOW_FIDELITY, warn_of_flat_slopes, warn_of_plateau
from pl_espovm._inputs.dynamic import is_dynamic
from pl_espovm._inputs.model_gates import read_model
from pl_espovm._inputs.parameters import check_finite, detached
from pl_espovm._pennylane.differentiable import Rewriter
from pl_espovm._pennylane.measurements import ScalarMeasurement, requests_of
from pl_espovm._pennylane.models import marked, trained_models
from pl_espovm._results.estimate import Estimate
from pl_espovm._results.notes import Notes
from pl_espovm._results.shadow import Shadow
from pl_espovm._runs.capabilities import Capabilities
from pl_espovm._runs.collect import check_device, collect
from pl_espovm._runs.describe import described
from pl_espovm._runs.design import Draw
from pl_espovm._runs.group import Group
from pl_espovm._runs.memory import Memory
from pl_espovm._runs.requests import known_wires
from pl_espovm._schemes.plan import Record

Answers = dict[int, Any]
"""An estimate, a shadow or a plain value for each measurement, keyed by its place on the tape."""


class Evaluation:
    """How a tape's shadow measurements are taken. Making one raises all that is known beforehand.

    Only numbers can go back through PennyLane. So an evaluation that ``keeps_answers`` holds the
    estimates and shadows of its first run in ``answers``, one dict for each entry of the shots.
    """

    def __init__(
        self,
        tape: Any,
        backend: Backend,
        memory: Memory,
        keeps_answers: bool,
        modelled: Container[int] = (),
    ) -> None:
        self.backend, self.memory, self.keeps_answers = backend, memory, keeps_answers
        self.attempt = memory.new_attempt()
        self.answers: list[Answers] = []
        self.models: dict[int, ModelSlopes] = {}
        """What gives the gradient of each ``modelled`` fidelity, by its place on the tape."""
        requests = marked(requests_of(tape, backend.plugin.wires), modelled)
        self.capabilities = Capabilities.of(backend, memory.options, tape)
        wires, shots = known_wires(tape, self.capabilities.wires), min(tape.shots, default=0)
        self.groups = memory.groups(requests, wires, self.capabilities, shots)
        for group in self.groups:
            if tape.shots:
                check_device(backend, group, tape)
            elif group.has_shadow or memory.options.simulate_noise is not None:
                what = "espovm.shadow()" if group.has_shadow else "simulate_noise"
                raise ValueError(f"{what} needs shots, and the QNode has none. Give it shots=.")
            else:
                backend.check_exact()
        self.numeric_groups = [g for g in self.groups if g.quantities and not g.is_modelled]
        """The groups that give a number and have no model, which are all that shifts measure."""
        self._checked: set[tuple[Group, int]] = set()
        self.check_shots(self.groups, [tape])

    def check_shots(self, groups: Sequence[Group], tapes: Sequence[Any]) -> None:
        """Refuse or warn of each number of shots that these tapes have, if it is too few."""
        for shots in dict.fromkeys(shots for tape in tapes for shots in tape.shots):
            for group in groups:
                if (group, shots) not in self._checked:
                    self._checked.add((group, shots))
                    group.check(shots)

    def with_models(self, gates: Mapping[int, Sequence[Any]]) -> "Evaluation":
        """Return a copy for one set of parameters, given the gates of its fidelities' models."""
        new = copy.copy(self)
        new.models = {
            place: ModelSlopes(read_model(gates[place], group.wires), target, group.scheme)
            for group in self.groups
            for place, target in group.quantities.items()
            if place in gates
        }
        return new

    def exact(self, group: Group, tapes: Sequence[Any]) -> Iterator[Answers]:
        """Yield each tape's exact answers."""
        runs = described(group, tapes, self.backend)
        for state in read_states(self.backend.plugin, tapes, group.wires):
            yield {
                place: Estimate(Moments(q.expectation(state)), q.cotangents(state))._from(runs)
                for place, q in group.quantities.items()
            }


class BoundMeasurement(ScalarMeasurement):
    """A shadow measurement whose wires and scheme have been decided."""

    def __init__(self, evaluation: Evaluation, place: int, wires: Wires) -> None:
        self.evaluation, self.place = evaluation, place
        super().__init__(wires)


def bind(
    tape: Any,
    backend: Backend,
    memory: Memory,
    rewriter: Rewriter | None = None,
    keeps_answers: bool = False,
) -> tuple[list[Any], Callable[[Any], Any]]:
    """Return a tape for each set of broadcast parameters, and the function that stacks results.

    On each, the shadow measurements are bound to an evaluation of its own. A ``rewriter`` gives
    the trained parameters their shift rules.
    """
    check_finite(tape.operations)
    _check_optimiser(tape)
    # Parameter shift refuses broadcast parameters, so they are split ahead of it.
    tapes, stack = qml.transforms.broadcast_expand.tape_transform(tape)
    models = trained_models(tape)
    first = Evaluation(tapes[0], backend, memory, keeps_answers, models)
    wires = {place: group.wires for group in first.groups for place in group.requests}
    if is_dynamic(tape.operations):
        # PennyLane skips the shifts of a gate from which no wire leads to a measurement.
        wires = dict.fromkeys(wires, tuple(tape.wires))

    def bound(index: int, single: Any) -> Any:
        evaluation = first.with_models({place: own[index] for place, own in models.items()})
        measurements = [
            BoundMeasurement(evaluation, place, wires[place]) if place in wires else measurement
            for place, measurement in enumerate(tape.measurements)
        ]
        if models and not first.numeric_groups and len(wires) == len(measurements):
            gates = list(map(detached, single.operations))  # Nothing is left to shift.
            return qml.tape.QuantumScript(gates, measurements, single.shots, [])
        if rewriter is None:
            return qml.tape.QuantumScript(
                single.operations, measurements, single.shots, single.trainable_params
            )
        new = single.copy(operations=rewriter(single.operations), measurements=measurements)
        new.trainable_params = qml.math.get_trainable_indices(new.get_parameters(False))
        return new

    return [bound(index, single) for index, single in enumerate(tapes)], stack


def evaluations_of(tapes: Sequence[Any]) -> dict[Evaluation, list[Any]]:
    """Return the evaluations that the tapes are bound to, each with its tapes."""
    found: dict[Evaluation, list[Any]] = {}
    for tape in tapes:
        if bound := next((m for m in tape.measurements if isinstance(m, BoundMeasurement)), None):
            found.setdefault(bound.evaluation, []).append(tape)
    return found


def evaluate(tapes: Sequence[Any], backend: Backend, memory: Memory) -> dict[Any, list[Answers]]:
    """Measure bound tapes together, and return each one's answers for each entry of its shots."""
    answers: dict[Any, list[Answers]] = {
        tape: [{} for _ in range(tape.shots.num_copies or 1)] for tape in tapes
    }

    def keep(own: Sequence[Any], entry: int, found: Iterator[Answers]) -> None:
        if len(own) > 1:
            found = watched(found, len(own), "gradient", memory.options.runner.progress)
        for new, tape in zip(found, own, strict=True):
            answers[tape][entry] |= new

    work = []
    in_full: dict[Any, Evaluation] = {}
    for evaluation, own in evaluations_of(tapes).items():
        # JAX sends a tape together with its shifts, but they must not share its settings.
        value = own[:1] if evaluation.keeps_answers and not evaluation.answers else []
        shifts = own[len(value) :]
        in_full |= dict.fromkeys(value, evaluation)
        work += [(evaluation.groups, value), (evaluation.numeric_groups, shifts)]
        for group in () if own[0].shots else evaluation.groups:
            keep(own, 0, evaluation.exact(group, own))
    for draw, records, _ in collect(work, backend, memory):
        full = in_full.get(draw.tapes[0])
        found = _estimates(draw, records, full.models) if full else _values(draw, records)
        keep(draw.tapes, draw.entry, found)
    for tape, evaluation in in_full.items():
        evaluation.answers = answers[tape]
    for evaluation, own in evaluations_of(tapes).items():
        if len(own) > 1 and own[0].shots and evaluation.answers:
            _check_slopes(evaluation, [answers[tape][0] for tape in own])
    return answers


def _check_slopes(evaluation: Evaluation, shifts: Sequence[Answers]) -> None:
    """Warn of a plateau. The shifts have no error bars, so the value's stands in for them."""
    for group in evaluation.numeric_groups:
        for place, quantity in group.quantities.items():
            variance = evaluation.answers[0][place]._moments.variance
            warn_of_plateau(quantity, [float(shift[place]) for shift in shifts], variance)


def _estimates(
    draw: Draw, records: Iterator[Record], models: Mapping[int, ModelSlopes]
) -> Iterator[Answers]:
    """Yield each record's estimates and shadows."""
    group = draw.group
    for record in records:
        yield shadows_of(group, record) | {
            place: estimate_of(estimator, record, models.get(place))
            for place, estimator in draw.estimators_on(record).items()
        }


def shadows_of(group: Group, record: Record) -> Answers:
    """Return a shadow for each request for one. They share the record."""
    progress = group.options.runner.progress
    return {
        place: Shadow(record, None, progress, Notes.of(r.tailor_to, [r.noise], group.wires))
        for place, r in group.requests.items()
        if place not in group.quantities
    }


def estimate_of(
    estimator: Estimator, record: Record, slopes: ModelSlopes | None = None
) -> Estimate:
    """Return the estimate as a user gets it, with the gradient in the angles of any model."""
    moments, cotangents, sources = estimator.estimate(record)
    if slopes is not None:
        gradient = slopes.gradient(estimator, record, moments.mean, moments.mean < LOW_FIDELITY)
        cotangents = [*cotangents, Cotangent(slopes.model.source, gradient.value)]
        warn_of_flat_slopes(estimator.quantity, moments.mean, *gradient)
    estimate = Estimate(moments, cotangents, sources, num_shots=record.num_shots)
    if estimator.noise is not None:
        moments, _, sources = estimator.unmitigated.estimate(record)
        plain = Estimate(moments, (), sources, num_shots=record.num_shots)
        estimate._plain = plain._from(record.provenance)
    return estimate._from(record.provenance)


def _values(draw: Draw, records: Iterator[Record]) -> Iterator[Answers]:
    """Yield each record's values with no error bar. Several records share their tables."""
    kept: Scorers | None = {} if len(draw.tapes) > 1 else None
    for record in records:
        yield {
            place: each.value(record, kept) for place, each in draw.estimators_on(record).items()
        }


def check_only_numbers(tapes: Sequence[Any]) -> None:
    """Refuse a shadow where nothing but a number can come back."""
    if any(group.has_shadow for each in evaluations_of(tapes) for group in each.groups):
        raise ValueError(
            "espovm.shadow() is no number, so a gradient transform, an optimiser or jax.jit cannot "
            "use it. Return it from a QNode that you call yourself."
        )


def _check_optimiser(tape: Any) -> None:
    """Refuse what ``ShotAdaptiveOptimizer`` makes of a QNode whose observable it cannot read."""
    ours = any(isinstance(m, ScalarMeasurement) for m in tape.measurements)
    single_shots = ours and tape.shots.has_partitioned_shots and set(tape.shots) == {1}
    if single_shots or any(
        isinstance(m, qml.measurements.ExpectationMP) and m.obs is None and not m.wires
        for m in tape.measurements
    ):
        raise ValueError(
            "an optimiser such as ShotAdaptiveOptimizer asks for single shots or single terms, and "
            "shadows have neither. Return qml.expval for it, or use qml.AdamOptimizer."
        )
