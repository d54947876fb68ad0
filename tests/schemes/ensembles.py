"""The paper's ensembles by name, and the networks of the named layouts."""

from pl_espovm._circuits import LAYOUTS
from pl_espovm._schemes.clifford import Clifford
from pl_espovm._schemes.computational import Computational
from pl_espovm._schemes.equatorial import Blocks, Equatorial

KINDS = ("complex", "real", "clifford")


def ensemble_of(kind, n, block_size, z_probability=0.0):
    if kind == "clifford":
        return Clifford(n, block_size)
    if block_size == n:
        return Equatorial(n, n, kind == "real")
    return Blocks(n, block_size, kind == "real", z_probability)


def kind_of(ensemble):
    return "clifford" if isinstance(ensemble, Clifford) else KINDS[ensemble.real]


def network_of(layout, n, block_size):
    return LAYOUTS[layout](tuple(range(n))).phases(block_size)


def spreads(quantity, ensemble):
    """Those of the ensemble and of the computational basis, which only one block needs."""
    basis = Computational(ensemble.num_qubits).score(quantity, None).spread
    return ensemble.score(quantity, None).spread, 0.0 if ensemble.has_h else basis


def readout_signs(inverse):
    return None if inverse.channel is None else inverse.channel.unbiased_signs()
