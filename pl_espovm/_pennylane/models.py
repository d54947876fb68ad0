"""The models of a tape's fidelities, whose gradients then need no shifts."""

from collections.abc import Callable, Container, Mapping
from dataclasses import replace
from typing import Any

import pennylane as qml

from pl_espovm._core.errors import brief
from pl_espovm._inputs.model_gates import is_trained
from pl_espovm._inputs.parameters import check_finite
from pl_espovm._inputs.recording import recorded
from pl_espovm._inputs.wires import with_plain_wires
from pl_espovm._pennylane.measurements import ShadowMeasurement, shadows_expected
from pl_espovm._runs.requests import Request

Gates = tuple[Any, ...]


def read_model_option(model: Any) -> bool | Callable[..., Any] | None:
    """Return what ``model=`` was given. A QNode stands for its quantum function."""
    if not (model is None or isinstance(model, bool) or callable(model)):
        raise TypeError(
            f"model is {brief(model)}. Pass True, or a quantum function that takes the QNode's "
            "arguments."
        )
    return model.func if isinstance(model, qml.QNode) else model


def recorded_gates(function: Callable[..., Any], args: Any, kwargs: Any) -> Gates:
    """Return the gates that a model applies, given the QNode's arguments."""
    with recorded() as queue, shadows_expected():
        function(*args, **kwargs)
    gates = with_plain_wires(qml.tape.QuantumScript.from_queue(queue)).operations
    if not gates:
        raise ValueError(f"the model {brief(function)} applies no gate. Pass a quantum function.")
    check_finite(gates)
    return tuple(gates)


def with_model(tape: Any, model: bool | Gates) -> Any:
    """Return the tape with a model for each of its fidelities."""
    measurements = [
        ShadowMeasurement(replace(each.request, model=model))
        if isinstance(each, ShadowMeasurement) and each.request.target is not None
        else each
        for each in tape.measurements
    ]
    return tape.copy(measurements=measurements, trainable_params=tape.trainable_params)


def trained_models(tape: Any) -> Mapping[int, list[Gates]]:
    """Return the gates of each model that is trained, for each set of broadcast parameters.

    With no shots there is none, as shifts are then exact and free.
    """
    found = {}
    for place, each in enumerate(tape.measurements):
        model = bool(tape.shots) and isinstance(each, ShadowMeasurement) and each.request.model
        gates = tape.operations if model is True else model or ()
        if any(map(is_trained, gates)):
            own = qml.tape.QuantumScript(gates)
            if own.batch_size != tape.batch_size:
                raise ValueError(
                    f"the model has a batch of {own.batch_size}, and the circuit of "
                    f"{tape.batch_size}. Broadcast both alike, or use model=True."
                )
            singles, _ = qml.transforms.broadcast_expand.tape_transform(own)
            found[place] = [tuple(single.operations) for single in singles]
        elif model and any(map(is_trained, tape.operations)):
            raise ValueError(
                "the circuit has trained parameters and its model has none, so the gradient "
                "would be 0. Let the model take them from the QNode's arguments."
            )
    return found


def marked(requests: Mapping[int, Request], modelled: Container[int]) -> dict[int, Request]:
    """Return the requests without their models' gates. They say only which are ``modelled``."""
    return {
        place: replace(request, model=place in modelled) if request.model else request
        for place, request in requests.items()
    }
