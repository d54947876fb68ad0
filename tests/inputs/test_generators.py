"""Stabilizer targets from signed and redundant generators."""

import numpy as np
import pytest
from pennylane import X, Z

from pl_espovm import targets
from tests.inputs.lopsided import fidelity

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    "generators",
    [
        {"XX": 1, "ZZ": -1},
        {"XX": 1.0, "-ZZ": np.int8(1)},
        (X(0) @ X(1) - Z(0) @ Z(1)).pauli_rep,
        ["XX", "-ZZ", "YY"],
        ["II", "XX", "XX", "YY"],
    ],
    ids=["dict", "signed twice", "sentence", "redundant", "repeated"],
)
def test_signs_count_and_redundant_generators_are_allowed(generators):
    state = np.array([0, 1, 1, 0]) / np.sqrt(2)
    assert fidelity(state, targets.stabilizer(generators), 2) == pytest.approx(1)


@pytest.mark.parametrize("value", [0, 0.5, "-", None])
def test_a_dict_gives_generators_nothing_but_signs(value):
    with pytest.raises(ValueError, match="give each word its sign, 1 or -1"):
        targets.stabilizer({"XX": 1, "ZZ": value})
