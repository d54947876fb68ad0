"""Running a survey on a QNode's device, in one job."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml

from pl_espovm._backends.backend import Backend
from pl_espovm._backends.simulators import read_states
from pl_espovm._circuits import layout_on
from pl_espovm._circuits.noise import MeasurementNoise
from pl_espovm._core.errors import brief, check_size, warn
from pl_espovm._core.runner import Runner
from pl_espovm._core.tensors import no_grad
from pl_espovm._estimation.estimator import Estimator
from pl_espovm._estimation.fitted_noise import noise_of
from pl_espovm._inputs.parameters import check_finite
from pl_espovm._inputs.recording import unrecorded
from pl_espovm._inputs.target_forms import as_target
from pl_espovm._pennylane.decorator import decorated
from pl_espovm._pennylane.device import runnable
from pl_espovm._pennylane.measurements import requests_of
from pl_espovm._pennylane.qnode import ShadowQNode
from pl_espovm._quantities.dense_target import DenseTarget
from pl_espovm._quantities.subspace import Subspace
from pl_espovm._quantities.target import Target
from pl_espovm._runs.capabilities import Capabilities
from pl_espovm._runs.collect import check_device, collect
from pl_espovm._runs.group import Group
from pl_espovm._runs.requests import Request, known_wires
from pl_espovm._schemes.choose import TAILORED
from pl_espovm._schemes.plan import Record
from pl_espovm._schemes.sums import CommutingScheme
from pl_espovm._schemes.union import UnionScheme
from pl_espovm._workflows.diagnosis.near_fidelities import NearFidelities
from pl_espovm._workflows.diagnosis.report import Diagnosis
from pl_espovm._workflows.diagnosis.stabilizer_survey import StabilizerSurvey
from pl_espovm._workflows.diagnosis.survey import Measured, Survey
from pl_espovm._workflows.diagnosis.survey_data import (
    Rows,
    fidelity_rows,
    joined,
    word_rows,
)
from pl_espovm._workflows.diagnosis.tangent_survey import TangentSurvey

_MOST_WIRES = 256
_SHOTS_OF_A_BASIS = 20


def diagnose(qnode: Any) -> Callable[..., Diagnosis]:
    """Return a function that takes the QNode's arguments, and says why its fidelity is low.

    It spends the QNode's ``shots`` once, in one job, and mitigates as the QNode's :func:`fidelity`
    does. It tailors its own settings, so ``ensemble``, ``z_fraction`` and ``block_size`` do not
    apply. With no shots, a simulator gives exact values.

    >>> @espovm.with_shadows(seed=1)
    ... @qml.qnode(qml.device("lightning.qubit", wires=3), shots=20_000)
    ... def prepare(angle):
    ...     qml.Hadamard(0)
    ...     qml.CNOT([0, 1])
    ...     qml.CNOT([1, 2])
    ...     qml.RX(angle, 2)
    ...     return espovm.fidelity(espovm.targets.ghz(3))
    >>> found = espovm.diagnose(prepare)(0.4)
    >>> found.faults, f"{found.rotations[2][0]:.1f}"
    ([2], '0.4 ± 0.0')
    """
    ours = decorated(qnode, "diagnose")

    @no_grad()
    @unrecorded()
    def diagnosed(*args: Any, **kwargs: Any) -> Diagnosis:
        tape, backend = _preparation(ours, args, kwargs)
        memory, attempt = ours.device.memory, ours.device.memory.new_attempt()
        capabilities = Capabilities.of(backend, memory.options, tape)
        request = _fidelity_request(tape, backend)
        known = known_wires(tape, capabilities.wires)
        wires = request.measured_wires(known, fixed=capabilities.wires is not None)
        survey = _survey_of(as_target(request.target, len(wires)))
        options = replace(memory.options, ensemble=TAILORED, z_fraction="auto", block_size="auto")
        group = Group(options, capabilities, wires, {0: request}, {0: survey.target})
        pairs = _couplings(group, tape)
        if not tape.shots:
            return _checked(Diagnosis(survey, wires, pairs, [_exact(survey, group, tape, backend)]))
        group = _with_scheme(group, survey, tape.shots.total_shots)
        check_device(backend, group, tape)
        group.check(tape.shots.total_shots)
        with attempt():
            ((record, rng),) = (
                (record, rng)
                for _, records, rng in collect([([group], [tape])], backend, memory)
                for record in records
            )
        noise = noise_of(record, request.noise)
        data = _measured(survey, record, noise, options.runner, rng)
        return _checked(Diagnosis(survey, wires, pairs, data, record, noise))

    return diagnosed


def _preparation(qnode: ShadowQNode, args: Any, kwargs: Any) -> tuple[Any, Backend]:
    """Return the one tape that a call would run, and the back end that would run it."""
    before, noise, final = qnode.split_transforms()
    tapes, _ = qml.CompilePipeline(before)([qnode.construct(args, kwargs)])
    if final or len(tapes) != 1 or tapes[0].batch_size or tapes[0].shots.has_partitioned_shots:
        raise ValueError(
            "the call is several runs, by a transform, broadcasting or a shot vector, and diagnose "
            "looks at one state. Pass one set of arguments and one number of shots."
        )
    check_finite(tapes[0].operations)
    return runnable(tapes[0]), qnode.backend(noise)


def _fidelity_request(tape: Any, backend: Backend) -> Request:
    requests = [r for r in requests_of(tape, backend.plugin.wires).values() if r.target is not None]
    if len(requests) != 1:
        raise ValueError(
            f"the QNode returns {brief(tape.measurements)}, and diagnose needs one target. Return "
            "one espovm.fidelity from it."
        )
    return replace(requests[0], model=False)  # A model's settings would displace the survey's.


def _survey_of(target: Target) -> Survey:
    if isinstance(target, Subspace):
        raise ValueError(f"the target {target} is a space of states. Diagnose one state of it.")
    remedy = "Diagnose a part of it that is not entangled with the rest."
    check_size("the target to diagnose", target.num_qubits, _MOST_WIRES, "qubits", remedy)
    target = DenseTarget(target.vector()) if target.trainable else target
    if (generators := target.stabilizers()) is not None:
        return StabilizerSurvey(generators, repr(target))
    return TangentSurvey(target)


def _with_scheme(group: Group, survey: Survey, shots: int) -> Group:
    """Return the group with settings for all that the survey needs, so that it is one draw."""
    # Stars are then all that a target is offered, and words are read with no two-qubit gate.
    alone = replace(group, capabilities=replace(group.capabilities, two_qubit_gates=False))
    if not isinstance(survey, StabilizerSurvey):
        # The states near the target need the settings that the slopes of a model do.
        modelled = replace(alone, requests={0: replace(group.requests[0], model=True)})
        return replace(group, given=modelled.scheme)
    shares = survey.shares()
    members = tuple(replace(alone, quantities={0: quantity}).scheme for quantity in shares)
    bases = next(len(each.bases) for each in members if isinstance(each, CommutingScheme))
    least = 4 * bases * max(_SHOTS_OF_A_BASIS, group.shots_of_a_setting // 2)
    if shots < (least := max(least, group.least_shots)):
        raise ValueError(
            f"shots is {shots:,}, too few for the {bases} bases that tell the errors of "
            f"{survey.target} apart. Use at least {least:,}."
        )
    strata = tuple(stratum for member in members for stratum in member.strata)
    parts = zip(members, shares.values(), strict=True)
    own = tuple(part * share for member, part in parts for share in member.shares)
    return replace(group, given=UnionScheme(members[0].layout, strata, own, members=members))


def _couplings(group: Group, tape: Any) -> list[tuple[int, int]]:
    """Return the pairs of measured wires that the layout couples, or else that a gate joins."""
    if (pairs := layout_on(group.wires, group.options.layout).couplings) is not None:
        return list(pairs)
    index = {wire: k for k, wire in enumerate(group.wires)}
    ends = (sorted(index.get(wire, -1) for wire in op.wires) for op in tape.operations)
    return sorted({(own[0], own[1]) for own in ends if len(own) == 2 and own[0] >= 0})


def _exact(survey: Survey, group: Group, tape: Any, backend: Backend) -> Measured:
    if group.options.simulate_noise is not None:
        raise ValueError("simulate_noise needs shots, and the QNode has none. Give it shots=.")
    backend.check_exact()
    (state,) = read_states(backend.plugin, [tape], group.wires)
    values = [target.expectation(state) for target in survey.targets()]
    if (words := survey.words) is not None:
        values += state.pauli_expectations(words.x, words.z).tolist()
    return Measured(np.array(values), np.zeros((len(values), 0)))


def _measured(
    survey: Survey,
    record: Record,
    noise: MeasurementNoise | None,
    runner: Runner,
    rng: np.random.Generator,
) -> list[Measured]:
    """Return the survey's data with any ``noise`` undone, and then with none undone."""
    noises = [None] if noise is None else [noise, None]
    if noise is not None:
        noise._check_placements(record.scheme.wires, record.placements)
    if isinstance(survey, TangentSurvey):
        near = NearFidelities(survey, record, runner, rng)
        return [joined([near.rows(each)], record) for each in noises]

    def rows(own: MeasurementNoise | None) -> Iterator[Rows]:
        for target in survey.targets():
            yield fidelity_rows(Estimator(target, record.scheme, runner, own), record)
        if survey.words is not None:
            yield word_rows(survey.words, record, own)

    return [joined(list(rows(each)), record) for each in noises]


def _checked(diagnosis: Diagnosis) -> Diagnosis:
    if np.isnan([float(each) for each in diagnosis.incoherent.values()]).any():
        warn(
            f"the fidelity is {diagnosis.fidelity}, and no turns of single wires can be fitted to "
            "a state so far from the target with these shots. Use more shots, or train it first."
        )
    return diagnosis
