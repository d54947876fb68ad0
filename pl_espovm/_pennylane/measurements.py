"""The measurements that a QNode returns.

A measurement has no public way to give its name or to be copied. So ``_shortname``, ``_flatten``
and ``_unflatten``, which PennyLane asks of its subclasses, stand here and nowhere else.
"""

import itertools
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, NoReturn

import pennylane as qml

from pl_espovm._circuits.noise import Mitigate, Wires, read_mitigate
from pl_espovm._core.errors import brief, default_order
from pl_espovm._estimation.estimator import check_control_variate
from pl_espovm._inputs.asked import is_list_of, is_list_of_targets, read_asked
from pl_espovm._inputs.dynamic import check_dynamic
from pl_espovm._inputs.observables import Observable, read_observable
from pl_espovm._inputs.order import warn_of_other_order
from pl_espovm._inputs.recording import unrecorded
from pl_espovm._inputs.target_forms import target_now_or_later
from pl_espovm._inputs.wires import read_wires, used_wires
from pl_espovm._quantities.target import Target
from pl_espovm._runs.requests import Request, known_wires

_SERIALS = itertools.count()
_EXPECTED = ContextVar("shadows_expected", default=False)
_MISSING_DECORATOR = (
    "{} is returned from a QNode that lacks its decorator. "
    "Put @espovm.with_shadows above @qml.qnode."
)


class ScalarMeasurement(qml.measurements.MeasurementTransform):
    """A measurement that PennyLane takes for one real number, linear in the state."""

    _shortname = "espovm"
    numeric_type = float

    def __init__(self, wires: Wires | None) -> None:
        self._serial = next(_SERIALS)
        super().__init__(wires=qml.wires.Wires(list(wires)) if wires else None)

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[int, ...]:
        return ()

    @property
    def hash(self) -> int:
        # Only copies are equal, so a cache can never hand out old snapshots.
        return hash(("espovm", self._serial))

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ScalarMeasurement) and self._serial == other._serial

    def process(self, tape: Any, device: Any) -> NoReturn:
        raise ValueError(_MISSING_DECORATOR.format(self))


class ShadowMeasurement(ScalarMeasurement):
    """A request, as it stands on a tape."""

    def __init__(self, request: Request) -> None:
        self.request, self._shortname = request, request.name
        super().__init__(request.wires)

    def __repr__(self) -> str:
        request = self.request
        about = request.target or ("" if request.observable is None else request.observable.label())
        return f"{request.name.capitalize()}[{about}]".removesuffix("[]")

    def _flatten(self) -> tuple[tuple[()], Request]:
        return (), self.request

    @classmethod
    def _unflatten(cls, data: Any, metadata: Request) -> "ShadowMeasurement":
        return cls(metadata)

    def map_wires(self, wire_map: dict[Hashable, Hashable]) -> "ShadowMeasurement":
        wires, observable = self.request.wires, self.request.observable
        with unrecorded():
            wires = wires and tuple(wire_map.get(wire, wire) for wire in wires)
            observable = None if observable is None else observable.map_wires(wire_map)
            asked = self.request.tailor_to and self.request.tailor_to.map_wires(wire_map)
            mapped = replace(self.request, wires=wires, observable=observable, tailor_to=asked)
            if isinstance(gates := mapped.model, tuple):
                mapped = replace(mapped, model=tuple(op.map_wires(wire_map) for op in gates))
            return ShadowMeasurement(mapped)


class MeasurementArray(tuple[ShadowMeasurement, ...]):
    """The measurements of a list of targets or observables. A QNode returns one array for them."""


qml.pytrees.register_pytree(
    MeasurementArray, lambda own: (tuple(own), None), lambda values, _: qml.math.stack(values, -1)
)


def fidelity(
    target: Any,
    wires: Any = None,
    *,
    mitigate: Mitigate = None,
    control_variate: bool | None = None,
) -> ShadowMeasurement | MeasurementArray:
    """Measure ⟨target|ρ|target⟩. The QNode returns a scalar that can be differentiated.

    Args:
        target: 2ⁿ amplitudes, or a state from :mod:`pl_espovm.targets`. A list of them gives an
            array, but a list that holds one row of amplitudes is that one target.
        wires: the n wires to compare, the most significant bit first. By default they are the
            device's, in its order.
        mitigate: remove the noise of the measurement circuit. With ``True`` the job measures that
            noise itself, out of its shots. Else pass a calibration or a :class:`MeasurementNoise`.
        control_variate: as for :meth:`Shadow.fidelity`.

    >>> @espovm.with_shadows(seed=1)
    ... @qml.qnode(qml.device("lightning.qubit", wires=2), shots=1000)
    ... def circuit():
    ...     qml.X(0)
    ...     return espovm.fidelity([0, 0, 1, 0])
    >>> float(circuit())
    1.0
    """
    check_control_variate(control_variate)
    labels, noise = read_wires(wires), read_mitigate(mitigate)

    def one(item: Any) -> ShadowMeasurement:
        return _measurement(
            Request(labels, target_now_or_later(item), None, noise, control_variate)
        )

    return MeasurementArray(map(one, target)) if is_list_of_targets(target) else one(target)


def expval(observable: Any, *, mitigate: Mitigate = None) -> ShadowMeasurement | MeasurementArray:
    """Measure tr(ρO) for a Hermitian operator, as a scalar that can be differentiated.

    A sum of Pauli words is read in commuting groups. Their shots follow what a pilot, and then the
    QNode's earlier calls, have shown of the state.

    Args:
        observable: Pauli words, ``Hermitian``, ``Projector``, ``SparseHamiltonian``, or their sums
            and products. Its wires are the ones measured. A matrix, or an operator of Qiskit or
            Stim, has its qubit k on the wire k. A list of observables gives an array.
        mitigate: as for :func:`fidelity`.

    >>> @espovm.with_shadows(seed=1)
    ... @qml.qnode(qml.device("lightning.qubit", wires=2), shots=1000)
    ... def circuit():
    ...     qml.X(0)
    ...     return espovm.expval(0.5 * qml.Z(0) + 2 * qml.Z(1))
    >>> round(float(circuit()), 6)
    1.5
    """

    def one(item: Any) -> ShadowMeasurement:
        read = read_observable(item)
        return _measurement(Request(read.wires, None, read, read_mitigate(mitigate)))

    several = is_list_of(observable, Observable)
    return MeasurementArray(map(one, observable)) if several else one(observable)


def shadow(
    wires: Any = None, *, tailor_to: Any = None, mitigate: Mitigate = None
) -> ShadowMeasurement:
    """Keep the snapshots of ``wires``. The QNode returns a :class:`Shadow`, to be asked later.

    Args:
        wires: the wires to measure. By default they are the device's, in its order.
        tailor_to: the target, the observable, or the list or dict of them, that the shadow will be
            asked. Its settings then suit those, and it may refuse other questions.
        mitigate: with ``True`` the shadow holds controls, so that its questions can be asked with
            ``mitigate=True``. With a calibration it is twirled, as that assumes.

    >>> @espovm.with_shadows(seed=1)
    ... @qml.qnode(qml.device("lightning.qubit", wires=2), shots=1000)
    ... def collect():
    ...     qml.Hadamard(0)
    ...     return espovm.shadow()
    >>> collect()
    <Shadow of 2 wires: 1,000 shots, 900 complex settings>
    """
    asked = None if tailor_to is None else read_asked(tailor_to)
    if asked is not None and not asked.items:
        raise ValueError("tailor_to is empty. Pass a target or an observable, or leave it out.")
    return _measurement(Request(read_wires(wires), noise=read_mitigate(mitigate), tailor_to=asked))


def requests_of(tape: Any, device_wires: Wires | None) -> dict[int, Request]:
    """Return a tape's requests by their place, unless the device cannot run its preparation."""
    if device_wires is not None and (missing := used_wires(tape) - set(device_wires)):
        raise ValueError(
            f"the wires {brief(sorted(missing, key=str))} are not among the device's wires "
            f"{brief(list(device_wires))}. Add them to the device, or use the labels that it has."
        )
    check_dynamic(tape.operations)
    placed = enumerate(tape.measurements)
    return {place: m.request for place, m in placed if isinstance(m, ShadowMeasurement)}


@unrecorded()
def with_named_wires(tape: Any, device_wires: Any) -> Any:
    """Return the tape with ``wires=None`` spelt out in its shadow measurements."""
    known = known_wires(tape, device_wires)

    def named(measurement: Any) -> Any:
        if not isinstance(measurement, ShadowMeasurement) or measurement.request.wires is not None:
            return measurement
        wires = measurement.request.measured_wires(known, fixed=device_wires is not None)
        return ShadowMeasurement(replace(measurement.request, wires=wires))

    measurements = list(map(named, tape.measurements))
    return tape.copy(measurements=measurements, trainable_params=tape.trainable_params)


def warn_of_target_orders(tape: Any, device_wires: Any) -> None:
    """Warn of each target that was built on the wires that it meets, in another order.

    It is for the tape as it was recorded. A transform that moves wires is no cause to warn.
    """
    for measurement in tape.measurements:
        request = measurement.request if isinstance(measurement, ShadowMeasurement) else None
        if request and isinstance(request.target, Target):
            wires = request.wires or device_wires or default_order(tape.wires)
            warn_of_other_order(request.target, list(wires))


@contextmanager
def shadows_expected() -> Iterator[None]:
    """Mark the recording of a QNode that can run shadow measurements."""
    token = _EXPECTED.set(True)
    try:
        yield
    finally:
        _EXPECTED.reset(token)


def check_collapses_kept(tape: Any) -> None:
    """Refuse a tape whose mid-circuit measurements were deferred without regard to our wires."""
    for measurement in tape.measurements:
        if isinstance(measurement, ShadowMeasurement) and measurement.request.wires is None:
            collapses = measurement.request.collapses
            if collapses and collapses > _count_collapses(tape.operations):
                raise ValueError(
                    "defer_measurements has removed a mid-circuit measurement without knowing "
                    f"that {brief(measurement)} reads its wire. Name the measured ones with wires=."
                )


def _count_collapses(operations: Iterable[Any]) -> int:
    return sum(isinstance(op, qml.ops.MidMeasure) for op in operations)


def _measurement(request: Request) -> ShadowMeasurement:
    # Each device rejects an unknown measurement in its own words, and some only after running it.
    # PennyLane tells its debugger, and no one else, when a QNode is being recorded.
    if qml.debugging.PLDB.has_active_dev() and not _EXPECTED.get():
        raise ValueError(_MISSING_DECORATOR.format(f"espovm.{request.name}"))
    recorded = qml.QueuingManager.active_context()
    collapses = _count_collapses(item for item, _ in recorded.items()) if recorded else 0
    return ShadowMeasurement(replace(request, collapses=collapses))
