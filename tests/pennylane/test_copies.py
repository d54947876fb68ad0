"""With no seed, a QNode never repeats its shots: not in a copy, a fork or a ``vmap``."""

import copy
import multiprocessing
import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest

import pl_espovm as espovm
from tests.qnodes import asymmetric
from tests.reference import random_state

TARGET = random_state(4, 0)


def fidelity(*_, **__):
    asymmetric()
    return espovm.fidelity(TARGET)


def energy():
    """Its circuits are the same in every call, and its weights tell all outcomes apart."""
    for wire in range(4):
        qml.Hadamard(wire)
    return espovm.expval(qml.dot(np.sqrt([2, 3, 5, 7]), [qml.Z(wire) for wire in range(4)]))


def samples():
    qml.Hadamard(0)
    return qml.sample(wires=0)


def plain(function, device="default.qubit", shots=2000):
    return qml.QNode(function, qml.device(device, wires=4), shots=shots)


def in_a_fork(qnode):
    context = multiprocessing.get_context("fork")
    reader, writer = context.Pipe(duplex=False)
    worker = context.Process(target=lambda: writer.send(qnode()), daemon=True)
    worker.start()
    writer.close()
    assert reader.poll(timeout=300)
    value = reader.recv()
    worker.join()
    return value


def in_a_deep_copy(qnode):
    return copy.deepcopy(qnode)()


def in_a_pickle(qnode):
    return pickle.loads(pickle.dumps(qnode))()


def distinct(values):
    return len({np.asarray(value).tobytes() for value in values})


as_circuits = partial(espovm.with_shadows, sampler="circuits")
every_copy = pytest.mark.parametrize("call", [in_a_fork, in_a_deep_copy, in_a_pickle])
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*fork\\(\\)", "ignore::pl_espovm.UnderSampledWarning"
)


@every_copy
@pytest.mark.parametrize(
    ("decorate", "function"),
    [
        (espovm.with_shadows, fidelity),
        (as_circuits, energy),
        (espovm.with_shadows, samples),
    ],
)
def test_four_copies_give_four_values(call, decorate, function):
    qnode = decorate(plain(function))
    qnode()
    assert distinct([*(call(qnode) for _ in range(4)), qnode()]) == 5


@pytest.mark.parametrize("device", ["default.mixed", "default.clifford", "lightning.qubit"])
def test_a_copied_simulator_gives_other_outcomes_of_the_same_circuits(device):
    qnode = as_circuits(plain(energy, device))
    assert distinct(in_a_deep_copy(qnode) for _ in range(4)) == 4


def test_copies_of_a_copy_differ_too():
    qnode = copy.deepcopy(espovm.with_shadows(plain(fidelity)))
    qnode()
    assert distinct([in_a_fork(qnode), in_a_fork(qnode), in_a_pickle(qnode), qnode()]) == 4


@every_copy
@pytest.mark.parametrize(
    ("decorate", "function"),
    [(espovm.with_shadows, fidelity), (as_circuits, energy)],
)
def test_a_seeded_copy_goes_on_with_the_sequence(call, decorate, function):
    qnode = decorate(plain(function), seed=1)
    assert qnode() != call(qnode) == qnode()


@pytest.mark.parametrize("call", [in_a_fork, in_a_deep_copy])
@pytest.mark.parametrize("function", [fidelity, energy])
def test_under_the_plain_transform_only_seeded_copies_repeat(call, function):
    """PennyLane cannot pickle a QNode that has any transform."""
    for seed, wanted in [(None, 4), (1, 1)]:
        qnode = espovm.shadow_tapes(plain(function), shots_per_setting=250, seed=seed)
        assert distinct(call(qnode) for _ in range(4)) == wanted


def test_the_original_leaves_the_seed_of_its_device_alone():
    def value():
        return as_circuits(qml.QNode(energy, qml.device("default.qubit", seed=1), shots=2000))()

    assert value() == value()


def test_copies_plan_other_circuits_and_then_send_those():
    qnode = as_circuits(plain(fidelity, shots=200), shots_per_setting=20)
    twins = [copy.deepcopy(qnode) for _ in range(2)]
    next_call = [espovm.plan(twin, as_called=True) for twin in twins]
    assert next_call[0]().to_qasm() == next_call[0]().to_qasm() != next_call[1]().to_qasm()
    exports = [espovm.plan(copy.deepcopy(qnode))().to_qasm() for _ in range(2)]
    assert exports[0] != exports[1]


def test_only_the_original_takes_up_a_call_that_failed():
    class Failing(qml.devices.DefaultQubit):
        batches = 0

        def execute(self, circuits, execution_config=None):
            self.batches += 1
            if self.batches == 2:
                raise ConnectionError
            return super().execute(circuits, execution_config)

    def shots_of(qnode):
        with qml.Tracker(qnode.device) as tracker:
            qnode()
        return tracker.totals["shots"]

    qnode = espovm.with_shadows(qml.QNode(energy, Failing(wires=4), shots=[100, 200]))
    with pytest.raises(ConnectionError):
        qnode()
    assert shots_of(copy.deepcopy(qnode)) == 300 > shots_of(qnode)


def test_a_copy_that_shares_a_checkpoint_folder_says_so(tmp_path):
    qnode = as_circuits(plain(energy), checkpoint=tmp_path)
    with pytest.warns(UserWarning, match="own folder in each worker"):
        value = in_a_deep_copy(qnode)
    assert as_circuits(plain(energy), checkpoint=tmp_path)() == value


@pytest.mark.parametrize(
    "transform", [jax.vmap, lambda f: jax.jit(jax.vmap(f)), lambda f: jax.vmap(jax.jit(f))]
)
def test_vmap_over_an_unused_argument_gives_a_run_for_each_entry(transform):
    qnode = espovm.with_shadows(plain(fidelity), seed=1)
    values = transform(qnode)(jnp.arange(3))
    assert distinct(values) == 3
    np.testing.assert_array_equal(np.array(qnode.estimates, np.float32), values)


@pytest.mark.parametrize(
    "unused",
    [
        lambda: jax.random.split(jax.random.key(0), 3),
        lambda: {"data": jnp.full((3, 2), jnp.nan)},
        lambda: jnp.zeros((3, 0)),
    ],
)
def test_the_unused_argument_may_be_any_array(unused):
    qnode = espovm.with_shadows(plain(fidelity), seed=1)
    assert distinct(jax.vmap(qnode)(data=unused())) == 3


@pytest.mark.parametrize(
    "differentiate", [jax.grad, jax.jacfwd, lambda f: jax.jit(qml.gradients.param_shift(f))]
)
def test_each_entry_gets_its_own_gradient(differentiate):
    def turned(angle, _):
        asymmetric(angle)
        return espovm.fidelity(TARGET)

    slope = differentiate(espovm.with_shadows(plain(turned), seed=1))
    assert distinct(jax.vmap(slope, (None, 0))(jnp.array(0.7), jnp.arange(3))) == 3


def test_each_entry_gets_its_own_gradient_in_a_python_number():
    def turned(angle, _):
        asymmetric(angle)
        return espovm.fidelity(TARGET)

    slope = jax.grad(espovm.with_shadows(plain(turned), seed=1))
    assert distinct(jax.vmap(partial(slope, 0.7))(jnp.arange(3))) == 3


def test_an_argument_may_be_a_dict_whose_keys_cannot_be_sorted():
    qnode = espovm.with_shadows(plain(fidelity), seed=1)
    assert distinct(jax.vmap(lambda k: qnode({"ancilla": k, 0: 1}))(jnp.arange(3))) == 3
