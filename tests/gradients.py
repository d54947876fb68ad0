"""A fidelity with a known derivative, and what tests of gradients share."""

import numpy as np
import torch

import pl_espovm as espovm
from tests.qnodes import asymmetric, make, state_of

TARGET = state_of(asymmetric, 4, 1.6)


VALUE, SLOPE = np.cos(0.45) ** 2, np.sin(0.9) / 2
"""The fidelity at the angle 0.7, and its derivative."""


def fidelity(**options):
    return make(asymmetric, lambda: espovm.fidelity(TARGET), wires=4, **options)


def leaf(value=0.7):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)
