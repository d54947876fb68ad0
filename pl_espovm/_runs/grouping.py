"""Deciding which requests share snapshots. Each group gets all of the tape's shots.

Settings of its own cost a request as many shots again. So it shares only where that at most
doubles its variance.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import cast

from pl_espovm._circuits.noise import Wires
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._runs.capabilities import Capabilities
from pl_espovm._runs.group import Group
from pl_espovm._runs.requests import Request
from pl_espovm._schemes.options import Options
from pl_espovm._schemes.sums import CommutingScheme
from pl_espovm._schemes.sums.words import leading_sum

_PRICE_OF_SHARING = 2.0


def group_requests(
    requests: Mapping[int, Request],
    known: Wires,
    options: Options,
    capabilities: Capabilities,
    shots: int = 0,
) -> list[Group]:
    """Sort a tape's requests into groups, for a call with so many shots.

    With no shots, as for exact values or an export, a Pauli sum is judged in random settings, and
    against the group as it has grown so far.
    """
    shifted = {place: each for place, each in requests.items() if each.observable is not None}
    if shifted and any(request.model for request in requests.values()):
        rest = {place: each for place, each in requests.items() if place not in shifted}
        apart = partial(group_requests, known=known, options=options, capabilities=capabilities)
        return [*apart(rest, shots=shots), *apart(shifted, shots=shots)]
    groups: dict[Wires, Group] = {}
    observables: list[Group] = []
    for place, request in requests.items():
        wires = request.measured_wires(known, fixed=capabilities.wires is not None)
        group = Group.of(options, capabilities, wires, {place: request})
        if request.observable is not None:
            observables.append(group)
        else:
            groups[wires] = groups[wires].joined(group) if wires in groups else group
    if shots and groups:  # A matrix changes a target's settings, so sums are judged after it.
        observables.sort(key=lambda group: group.has_sum)
    parts = {wires: [group] for wires, group in groups.items()}
    sums = [each for each in observables if not _join(groups, parts, each, shots)]
    found = [group.with_shots(shots) for group in groups.values()]
    return [*found, *_groups_of_sums(sums, known, shots)]


def _join(
    groups: dict[Wires, Group], parts: dict[Wires, list[Group]], observable: Group, shots: int
) -> bool:
    """Put an observable among the ``groups`` of targets and shadows, each made of its ``parts``.

    A Pauli sum is left out unless all of them fare about as well as they did apart.
    """
    for wires, group in groups.items():
        if set(observable.wires) <= set(wires):
            joint, own = (
                group.joined(observable),
                [observable, *(parts[wires] if shots else [group])],
            )
            alike = not observable.has_sum and len(wires) == len(observable.wires)
            if alike or (_is_read_alike(joint, observable, shots) and _serves(joint, own)):
                groups[wires], parts[wires] = joint, own
                return True
    if not observable.has_sum:
        groups[observable.wires], parts[observable.wires] = observable, [observable]
    return not observable.has_sum


def _serves(joint: Group, parts: Sequence[Group]) -> bool:
    """Say whether ``joint`` at most doubles each variance that is predicted for its parts."""
    return all(
        joint.scheme.variance(joint.quantities[place])
        <= _PRICE_OF_SHARING * part.scheme.variance(quantity)
        for part in parts
        for place, quantity in part.quantities.items()
    )


def _is_read_alike(joint: Group, observable: Group, shots: int) -> bool:
    """Say whether a prediction for a random state tells what an observable loses in ``joint``.

    Commuting groups do far better than predicted near an eigenstate, and random settings do not.
    So a sum that would get such groups must need only one, and meet only fixed settings here.
    """
    if not shots or not observable.has_sum:
        return True
    if not isinstance(alone := observable.with_shots(shots).scheme, CommutingScheme):
        return True
    (place,) = observable.requests
    return len(alone.strata) == 1 and not any(
        score.spread and score.stratum.varies
        for score in joint.scheme.scores(joint.quantities[place])
    )


def _groups_of_sums(sums: Sequence[Group], known: Wires, shots: int) -> list[Group]:
    """Return one group for all Pauli sums, or two if the others would spoil the leading one."""
    if len(sums) < 2:
        return [group.with_shots(shots) for group in sums]
    joint = _together(sums, known).with_shots(shots)
    if joint.question is None:
        return [joint]
    leader = leading_sum(cast(list[PauliSum], list(joint.quantities.values())))
    if leader is None:
        return [joint]
    alone = sums[leader].with_shots(shots)
    if _serves(joint, [alone]) and _learns_as_well(joint, alone, shots):
        return [joint]
    return [alone, _together([*sums[:leader], *sums[leader + 1 :]], known).with_shots(shots)]


def _together(sums: Sequence[Group], known: Wires) -> Group:
    used = {wire for group in sums for wire in group.wires}
    wires = tuple(wire for wire in known if wire in used) or sums[0].wires
    requests = {place: request for group in sums for place, request in group.requests.items()}
    return Group.of(sums[0].options, sums[0].capabilities, wires, requests)


def _learns_as_well(joint: Group, alone: Group, shots: int) -> bool:
    """Say whether ``joint`` has a learner and a pilot wherever ``alone`` has.

    Its learner then keeps the leading sum near its best, by the variances that the shots show.
    """
    own, shared = alone.new_learner, joint.new_learner
    if own is None or shared is None:
        return own is None
    return bool(shared.pilot_shots(shots) or not own.pilot_shots(shots))
