"""Every public call returns the right value or refuses, for any target, device and ensemble."""

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pl_espovm as espovm
from tests.combinations import CALLS, ENSEMBLES, PLUGINS, SIMULATORS, TARGETS, Case
from tests.qnodes import assert_close, collect, make

pytestmark = pytest.mark.filterwarnings("ignore::pl_espovm.UnderSampledWarning")


def cases(device, ensembles=ENSEMBLES):
    # default.clifford cannot prepare most of the targets.
    on_target = st.just(False) if device == "default.clifford" else st.booleans()
    kinds, seeds = st.sampled_from(list(TARGETS)), st.integers(0, 2**31)
    return st.builds(Case, kinds, st.just(device), st.sampled_from(ensembles), on_target, seeds)


@pytest.mark.slow
@pytest.mark.parametrize("ensemble", ENSEMBLES)
@pytest.mark.parametrize("device", SIMULATORS)
@settings(max_examples=15)
@given(data=st.data())
def test_every_call_on_a_simulator(device, ensemble, data):
    data.draw(st.sampled_from(CALLS))(data.draw(cases(device, [ensemble])))


@pytest.mark.slow
@pytest.mark.parametrize("device", PLUGINS)
@settings(max_examples=4)
@given(data=st.data())
def test_every_call_on_a_plugin(device, data):
    data.draw(st.sampled_from(CALLS))(data.draw(cases(device)))


def test_an_entry_of_a_density_matrix_that_no_shot_met_has_an_error_bar():
    matrix = collect(lambda: qml.RY(0.02, 0), 1).density_matrix(stderr=True)
    assert abs(matrix.value[1, 1]) < 1e-12
    assert np.sin(0.01) ** 2 < matrix.stderr[1, 1] < 0.01


@pytest.mark.parametrize("options", [{"shots": None}, {"sampler": "circuits", "shots": 200}])
def test_default_clifford_loads_a_stabilizer_vector_on_its_wires_and_refuses_another(options):
    def loaded(vector, wires):
        return make(
            lambda: qml.StatePrep(vector, wires),
            lambda: espovm.fidelity(vector, wires),
            "default.clifford",
            4,
            ensemble="tailored",
            shots_per_setting=20,
            **options,
        )

    circuit = loaded(np.array([0, 1, 0, 0, 0, 0, 1j, 0]) / np.sqrt(2), [3, 0, 2])
    circuit()
    assert_close(circuit.estimates, 1)
    with pytest.raises(ValueError, match="no stabilizer state"):
        loaded(np.array([0.6, 0.8]), [0])()
