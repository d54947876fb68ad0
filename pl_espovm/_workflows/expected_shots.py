"""The shots that Pauli sums need where something is known of the state.

Near a ground state the words' variances mostly cancel, and how far depends on what a call's pilot
learns. No formula gives that. So calls are simulated on the state that is expected, or the error
bar of a real call is scaled.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import stim

from pl_espovm._core.errors import brief
from pl_espovm._core.runner import Runner
from pl_espovm._estimation.estimator import Estimator
from pl_espovm._inputs.asked import Asked
from pl_espovm._quantities.target import Target
from pl_espovm._results.estimate import Estimate, EstimateArray
from pl_espovm._runs.capabilities import Capabilities
from pl_espovm._runs.fast_path import sample_plan
from pl_espovm._runs.group import Group
from pl_espovm._schemes.plan import Plan, Record
from pl_espovm._schemes.scheme import Scheme
from pl_espovm._states.dense_state import DenseState
from pl_espovm._states.mps_state import MpsState
from pl_espovm._states.stabilizer_state import StabilizerState
from pl_espovm._states.state import State

_CALLS = 5
_MARGIN = 2.0
"""A variance that was measured is raised by so many of its own standard errors."""
_MOST_SHOTS, _MOST_SHOTS_OF_A_GROUP = 100_000, 1000
"""Calls are simulated up to the larger of these. Past it, the variance falls as 1/shots or more."""
_MOST_DENSE_QUBITS = 16
_CLOSE_ENOUGH = 1.1
_QUIET = Runner(progress=False)


def read_estimates(expected: Any, asked: Asked) -> list[Estimate] | None:
    """Return an earlier estimate of each thing that is asked, or ``None`` if these are none."""
    if isinstance(expected, Mapping) and set(expected) == set(asked.names or ()):
        expected = [expected[name] for name in asked.names or ()]
    several = isinstance(expected, list | tuple | EstimateArray)
    estimates = list(expected) if several else [expected]
    if not any(isinstance(each, Estimate) for each in estimates):
        return None
    if len(estimates) != len(asked.items):
        raise ValueError(
            f"expected holds {len(estimates)} estimates, and {len(asked.items)} observables are "
            "asked. Pass one for each."
        )
    for each in estimates:
        if not (isinstance(each, Estimate) and each.num_shots and 0 <= each.stderr < math.inf):
            raise ValueError(
                f"expected holds {brief(each)}, which is no estimate with shots and an error bar. "
                "Pass the .estimates of a QNode that has shots, or the state."
            )
    return estimates


def shots_after(estimates: Sequence[Estimate], group: Group, stderr: float) -> int:
    """Return the shots that bring the error bars of earlier estimates down to ``stderr``."""
    _check_scales(group)
    main = total = math.ceil(max(_scaled(estimate, stderr) for estimate in estimates))
    while (learner := group.new_learner) and total < main + learner.pilot_shots(total):
        total = main + learner.pilot_shots(total)
    return total


def _scaled(estimate: Estimate, stderr: float) -> float:
    moments, floor = estimate._moments, estimate._sources._calibration_variance()
    if floor >= stderr**2:
        raise ValueError(
            f"the calibration behind expected leaves a standard error of {math.sqrt(floor):.2g}, "
            f"and {stderr:.2g} is needed. Calibrate with more shots, or with mitigate=True take an "
            "estimate from more shots."
        )
    variance = max(moments.variance - floor, 0) + _MARGIN * math.sqrt(moments.variance_noise)
    ratio = variance / (stderr**2 - floor)
    # With fewer shots, the allowances for rare outcomes grow as 1/shots, and not as its root.
    return (estimate.num_shots or 0) * max(ratio, math.sqrt(ratio))


def _check_scales(group: Group) -> None:
    if group.options.shots_per_setting is None and any(s.varies for s in group.scheme.strata):
        raise ValueError(
            "shots_per_setting is None, so more shots bring no more random settings, and expected= "
            "cannot tell what they gain. Pass a number for it, or leave ensemble out."
        )


def shots_on(target: Target, group: Group, stderr: float, least: int) -> int:
    """Return the shots, from ``least`` on, with which a first call on a state reaches ``stderr``.

    They suffice for the groups of a chip, and for those of a simulator that has the state's vector.
    """
    _check_scales(group)
    state = _state_of(target)
    shots = _search(state, group, stderr, least)
    if isinstance(state, DenseState) and not group.gates_are_safe:
        simulated = replace(group, capabilities=Capabilities(fast_path=True))
        if simulated.with_shots(shots).scheme.strata != group.with_shots(shots).scheme.strata:
            return _search(state, simulated, stderr, shots, confirm=True)
    return shots


def _state_of(target: Target) -> State:
    n = target.num_qubits
    if n > _MOST_DENSE_QUBITS and target.generators is not None:
        tableau = stim.Tableau.from_stabilizers(target.generators.strings())
        return StabilizerState(tableau.to_circuit(), n)
    if n > _MOST_DENSE_QUBITS and (chain := target.chain()) is not None:
        return MpsState(chain, range(n))
    return DenseState(target.vector()[None])


def _search(state: State, group: Group, stderr: float, least: int, confirm: bool = False) -> int:
    """Return shots that are scaled up from a simulated call, and never down.

    A smaller call learns less and allows for more, so scaling up errs on the safe side. With
    ``confirm``, ``least`` is likely to be enough, and is tried first.
    """
    most = _MOST_SHOTS_OF_A_GROUP * max(len(group.scheme.strata), group.shots_of_a_setting)
    most = max(most, _MOST_SHOTS)

    def needed(shots: int) -> int:
        ratio = _variance(state, group.with_shots(shots), shots) / stderr**2
        return math.ceil(shots * ratio)

    shots = min(least, most) if confirm else most
    enough = needed(shots)
    if enough >= shots or shots <= least:
        return max(enough, least)
    # It takes fewer than were simulated. Climb from below, until a simulation bears a count out.
    enough, shots = shots, max(enough, least)
    while _CLOSE_ENOUGH * shots < enough and (more := needed(shots)) > shots:
        enough, shots = min(enough, more), math.ceil(_CLOSE_ENOUGH * math.sqrt(shots * more))
    return shots if _CLOSE_ENOUGH * shots < enough else enough


def _variance(state: State, group: Group, shots: int) -> float:
    """Return the largest variance that first calls report on average, with a margin."""
    rng = np.random.default_rng(0)
    variances = np.array([_first_call(state, group, shots, rng) for _ in range(_CALLS)])
    doubts = variances.std(axis=0, ddof=1) / math.sqrt(_CALLS)
    return float((variances.mean(axis=0) + _MARGIN * doubts).max())


def _first_call(state: State, group: Group, shots: int, rng: np.random.Generator) -> list[float]:
    """Simulate a call with its pilot, and return the variance of each of its estimates."""

    def measured(scheme: Scheme, count: int) -> Record:
        plan = Plan.draw(scheme, group.share_out(scheme, count), rng)
        record = Record(scheme, sample_plan(state, plan, _QUIET, rng), (plan.name,))
        return record if group.mitigate is None else record.with_noise(group.mitigate, rng)

    scheme, quantities = group.scheme, list(group.quantities.values())
    if learner := group.new_learner:
        pilot = learner.pilot_shots(shots)
        if pilot and group.room(pilot) >= len(scheme.strata):
            learner, shots = learner.after(measured(scheme, pilot), False), shots - pilot
        scheme = learner.scheme(quantities, partial(group.share_out, shots=shots))
    record = measured(scheme, shots)
    estimators = (Estimator(q, scheme, _QUIET, group.mitigate) for q in quantities)
    return [
        each.moments(record, each.samples(record), each.predicted_gain)[0].variance
        for each in estimators
    ]
