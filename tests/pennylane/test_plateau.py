import warnings

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_espovm as espovm

N = 12
TARGET = np.eye(1, 2**N)[0]
FAR = np.random.default_rng(0).uniform(1.5, 2.5, N)


def circuit(measurement, **options):
    @espovm.with_shadows(seed=1, **options)
    @qml.qnode(qml.device("lightning.qubit", wires=N), shots=300)
    def turned(angles):
        for wire in range(N):
            qml.RY(angles[wire], wire)
        return measurement()

    return turned


def fidelity():
    return espovm.fidelity(TARGET)


def local():
    return espovm.expval(espovm.targets.local(TARGET))


WAYS = {
    "backward": lambda ask, x: circuit(ask)(x).backward(),
    "budget": lambda ask, x: circuit(ask, gradient_shots=7200)(x).backward(),
    "gradient": lambda ask, x: espovm.gradient(circuit(ask))(x),
}
MODELLED = {
    "model": lambda ask, x: circuit(ask, model=True)(x).backward(),
    "model's gradient": lambda ask, x: espovm.gradient(circuit(ask, model=True))(x),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_gradient_that_is_lost_names_the_local_loss(way):
    with pytest.warns(UserWarning, match=r"lost in its noise.*targets\.local"):
        WAYS[way](fidelity, torch.tensor(FAR, requires_grad=True))


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    "angles", [np.zeros(N), np.full(N, 0.5), np.pi * np.eye(N)[0]], ids=["top", "slope", "zero"]
)
def test_a_fidelity_that_shifts_move_does_not_warn(way, angles):
    with warnings.catch_warnings(action="error", category=UserWarning):
        WAYS[way](fidelity, torch.tensor(angles, requires_grad=True))


@pytest.mark.parametrize("way", MODELLED)
def test_a_models_gradient_warns_only_on_the_plateau(way):
    with pytest.warns(UserWarning, match=r"lost in its noise.*targets\.local"):
        MODELLED[way](fidelity, torch.tensor(FAR, requires_grad=True))
    with warnings.catch_warnings(action="error", category=UserWarning):
        MODELLED[way](fidelity, torch.zeros(N, requires_grad=True))


def test_the_local_loss_has_a_slope_there():
    slopes = WAYS["gradient"](local, torch.tensor(FAR, requires_grad=True)).value
    assert slopes.sum() < -0.1
    assert (slopes < 0).sum() >= N - 2
