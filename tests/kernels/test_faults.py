import numpy as np
import pytest
import stim
from numpy.testing import assert_allclose
from scipy.linalg import hadamard

from pl_espovm._circuits import LAYOUTS
from pl_espovm._core.packing import num_words, pack
from pl_espovm._kernels import faults, walsh
from tests import reference
from tests.schemes.ensembles import network_of

NAMES = {faults.H: "H", faults.X: "X", faults.CZ: "CZ", faults.CNOT: "CX", faults.XOR: "CX"}
CASES = [*((name, 5, 5) for name in LAYOUTS), *((name, 70, 4) for name in LAYOUTS)]


def flips_by_stim(layout, powers, slot):
    """The outcome bits that X and Z on each qubit of a slot flip, shape (4, n)."""
    lines = []
    for (kind, a, b), power in zip(layout.slots[slot + 1 :, :3], powers[slot + 1 :], strict=True):
        if kind != faults.MEASURE:
            lines += [f"{NAMES.get(kind, 'S_DAG')} {a} {b if a != b else ''}"] * int(power)
    rest, rows = stim.Circuit("\n".join(lines)), []
    for qubit in layout.slots[slot, 1:3]:
        for letter in "XZ":
            fault = stim.PauliString(layout.width)
            fault[int(qubit)] = letter
            rows.append(fault.after(rest).to_numpy()[0][: layout.num_qubits])
    return np.array(rows, np.int64)


@pytest.mark.parametrize(("name", "n", "block_size"), CASES)
def test_faults_reach_the_end_as_stim_says(name, n, block_size):
    layout, rng = network_of(name, n, block_size), np.random.default_rng(n)
    powers = layout.powers(reference.draw("clifford", n, 2, 1, block_size))
    noisy = np.isin(layout.slots[:, 0], [faults.CZ, faults.CNOT, faults.MEASURE])
    chosen = rng.permutation(np.flatnonzero(noisy))[:12]
    flips = np.array([[flips_by_stim(layout, row, s) * row[s] for s in chosen] for row in powers])

    paulis = rng.integers(16, size=24)
    events = np.stack([np.arange(24), np.tile(chosen, 2), paulis], axis=1)
    outcomes = np.zeros((24, num_words(n)), np.int64)
    faults.strike(layout.slots, powers, n, np.array([0, 12, 24]), events, outcomes)
    used = reference.all_bits(4)[paulis, ::-1]
    expected = np.einsum("eg,egw->ew", used, flips.reshape(24, 4, n)) % 2
    assert expected.any()
    assert np.array_equal(outcomes, pack(expected))

    rates, masks = np.zeros((len(noisy), 16)), rng.integers(2, size=(2, 7, n))
    rates[chosen] = rng.normal(size=(12, 16))
    rates[:, 0] -= rates.sum(axis=1)
    packed, decays = pack(masks.reshape(14, n)), -rates @ hadamard(16)
    found = faults.decay(layout.slots, powers, n, decays, np.array([0, 7, 14]), packed)
    patterns = np.einsum("ktw,ksgw->ktsg", masks, flips) % 2 @ [1, 2, 4, 8]
    assert_allclose(found, decays[chosen, patterns].sum(axis=2).ravel(), atol=1e-12)
    firsts = faults.patterns(layout.slots, powers, n, packed[::7].copy())
    assert np.array_equal(firsts[:, chosen], patterns[:, 0])
    if n < 10:
        spectrum = -walsh.transform(faults.flip_rates(layout.slots, powers, n, rates))
        assert_allclose(spectrum[np.repeat([0, 1], 7), packed[:, 0]], found, atol=1e-11)


def test_decode_runs_only_the_classical_slots_that_are_on():
    slots = np.array(
        [[faults.CNOT, 0, 1], [faults.XOR, 0, 1], [faults.XOR, 2, 0], [faults.XOR, 1, 2]]
    )
    bits = np.array([[1, 0, 0], [0, 1, 1]], np.uint8)
    faults.decode(slots, np.array([1, 1, 0, 1], np.uint8), bits)
    assert bits.tolist() == [[1, 1, 1], [0, 1, 0]]
