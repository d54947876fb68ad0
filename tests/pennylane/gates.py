"""Every gate, template and channel that PennyLane exports, as a function of one trained number."""

import inspect

import numpy as np
import pennylane as qml
from pennylane import X, Y, Z

math = qml.math


def spread(x, *shape):
    """An array whose entries all move with x, each at its own speed."""
    speeds = np.cos(1 + np.arange(np.prod(shape))).reshape(shape)
    return x * math.convert_like(speeds, x)


def amplitudes(x, phase=1j):
    """A state with amplitudes that are 0, where the usual formulas for its angles are singular."""
    rows = math.convert_like(np.array([[1, 0, 0, 0], [0, 0, 0.6, 0.8 * phase]]), x)
    return math.cos(x) * rows[0] + math.sin(x) * rows[1]


def turn(x):
    """A unitary that is the identity at 0."""
    rows = math.convert_like(np.array([np.eye(2), [[0.6j, 0.8], [-0.8, -0.6j]]]), x)
    return math.cos(x) * rows[0] + math.sin(x) * rows[1]


def block(weights, wires):
    qml.RY(weights[0], wires[0])
    qml.CNOT(wires)


def trotter_step(time, angle, wires):
    qml.RX(time * angle, wires[0])
    qml.IsingYY(time, wires)


def hamiltonian(x=0.5):
    return qml.dot([x + 0.2, 0.3], [X(0) @ X(1), Y(0) @ X(1)])


def commuting(x=0.5):
    return qml.Hamiltonian([x + 0.2, 0.3], [X(0) @ Y(1), Y(0) @ X(1)])


def angles(name, wires, count=1):
    return lambda x: getattr(qml, name)(*(x * (1 - 0.4 * k) for k in range(count)), range(wires))


class MatrixOnly(qml.operation.Operation):
    """A user's gate with no generator and no decomposition, and a scale that is far from 1."""

    num_params = 1

    @staticmethod
    def compute_matrix(time):
        return qml.RX.compute_matrix(1e6 * time) @ qml.RZ.compute_matrix(1.7e6 * time)


_ANGLES = {
    1: "RX RY RZ PhaseShift U1 GlobalPhase",
    2: "CRX CRY CRZ ControlledPhaseShift CPhaseShift00 CPhaseShift01 CPhaseShift10 FermionicSWAP "
    "IsingXX IsingXY IsingYY IsingZZ MultiRZ PSWAP SingleExcitation SingleExcitationMinus "
    "SingleExcitationPlus",
    3: "FermionicSingleExcitation",
    4: "DoubleExcitation DoubleExcitationMinus DoubleExcitationPlus OrbitalRotation",
}
HF = np.array([1, 1, 0, 0])
PAIR = [0, 1]

GATES = {name: angles(name, n) for n, names in _ANGLES.items() for name in names.split()} | {
    "Rot": angles("Rot", 1, 3),
    "U2": angles("U2", 1, 2),
    "U3": angles("U3", 1, 3),
    "CRot": angles("CRot", 2, 3),
    "PauliRot": lambda x: qml.PauliRot(x, "XY", PAIR),
    "PCPhase": lambda x: qml.PCPhase(x, 3, PAIR),
    "SpecialUnitary": lambda x: qml.SpecialUnitary(spread(x, 3), 0),
    "QubitUnitary": lambda x: qml.QubitUnitary(turn(x), 0),
    "QubitUnitary on two": lambda x: qml.QubitUnitary(math.kron(turn(x), turn(2 * x)), PAIR),
    "ControlledQubitUnitary": lambda x: qml.ControlledQubitUnitary(turn(x), PAIR),
    "DiagonalQubitUnitary": lambda x: qml.DiagonalQubitUnitary(math.exp(1j * spread(x, 4)), PAIR),
    "BlockEncode": lambda x: qml.BlockEncode(0.2 + spread(x, 2, 2) / 4, PAIR),
    "Adjoint": lambda x: qml.adjoint(qml.U3(x, 2 * x, -x, 0)),
    "Adjoint of a matrix": lambda x: qml.adjoint(qml.QubitUnitary(turn(x), 0)),
    "ControlledOp": lambda x: qml.ctrl(qml.U3(x, 2 * x, -x, 0), 1),
    "Controlled": lambda x: qml.ctrl(qml.prod(qml.RX(x, 0), qml.RY(x, 0)), 1),
    "Controlled phase": lambda x: qml.ctrl(qml.GlobalPhase(x), 1),
    "Controlled exponential": lambda x: qml.ctrl(qml.exp(Y(0), -1j * x), 1),
    "Controlled evolution": lambda x: qml.ctrl(qml.evolve(X(0) + 0.3 * Z(0), x), 1),
    "Pow": lambda x: qml.pow(qml.RX(x, 0), 2.5),
    "Pow in its exponent": lambda x: qml.pow(qml.RX(0.8, 0), x + 1),
    "Prod": lambda x: qml.RX(x, 0) @ qml.CRY(2 * x, PAIR),
    "ChangeOpBasis": lambda x: qml.change_op_basis(qml.RY(x, 0), qml.CRZ(x + 1, PAIR)),
    "Exp": lambda x: qml.exp(Y(0) @ X(1), -1j * x),
    "Exp of a sum": lambda x: qml.exp(hamiltonian(), 1j * x),
    "Exp of a skew operator": lambda x: qml.exp(1j * Y(0) @ X(1), x),
    "Exp in its coefficients": lambda x: qml.exp(hamiltonian(x), 0.6j),
    "Evolution": lambda x: qml.evolve(hamiltonian() + 0.77 * Z(1) + 0.21 * Z(0), x),
    "Evolution in its coefficients": lambda x: qml.evolve(commuting(x), 0.6),
    "Evolution in coefficients that clash": lambda x: qml.evolve(hamiltonian(x), 0.6),
    "Evolution of a matrix": lambda x: qml.evolve(
        qml.Hermitian(np.diag([0, 0.5, 1.15, 2]), PAIR), x
    ),
    "MatrixOnly": lambda x: MatrixOnly(x * 1e-6, 0),
    "AngleEmbedding": lambda x: qml.AngleEmbedding(spread(x, 2), PAIR),
    "IQPEmbedding": lambda x: qml.IQPEmbedding(spread(x, 2), PAIR),
    "QAOAEmbedding": lambda x: qml.QAOAEmbedding(spread(x, 2), spread(x, 1, 3), PAIR),
    "BasicEntanglerLayers": lambda x: qml.BasicEntanglerLayers(spread(x, 1, 2), PAIR),
    "StronglyEntanglingLayers": lambda x: qml.StronglyEntanglingLayers(spread(x, 1, 2, 3), PAIR),
    "RandomLayers": lambda x: qml.RandomLayers(spread(x, 1, 3), PAIR),
    "SimplifiedTwoDesign": lambda x: qml.SimplifiedTwoDesign(
        spread(x, 2), spread(x, 1, 1, 2), PAIR
    ),
    "GateFabric": lambda x: qml.GateFabric(spread(x, 1, 1, 2), range(4), HF),
    "ParticleConservingU1": lambda x: qml.ParticleConservingU1(spread(x, 1, 1, 2), PAIR, HF[1:3]),
    "ParticleConservingU2": lambda x: qml.ParticleConservingU2(spread(x, 1, 3), PAIR, HF[1:3]),
    "AllSinglesDoubles": lambda x: qml.AllSinglesDoubles(
        spread(x, 2), range(4), HF, [[0, 2]], [[0, 1, 2, 3]]
    ),
    "UCCSD": lambda x: qml.UCCSD(spread(x, 2), range(4), [[0, 1, 2]], [[PAIR, [2, 3]]], HF),
    "kUpCCGSD": lambda x: qml.kUpCCGSD(spread(x, 1, 6), range(4), init_state=HF),
    "FermionicDoubleExcitation": lambda x: qml.FermionicDoubleExcitation(x, PAIR, [2, 3]),
    "BasisRotation": lambda x: qml.BasisRotation(PAIR, turn(x) @ turn(0 * x + 0.4).T),
    "BasisRotation from the identity": lambda x: qml.BasisRotation(PAIR, turn(x)),
    "ArbitraryUnitary": lambda x: qml.ArbitraryUnitary(spread(x, 3), [0]),
    "ApproxTimeEvolution": lambda x: qml.ApproxTimeEvolution(hamiltonian(x), x + 0.3, 2),
    "CommutingEvolution": lambda x: qml.CommutingEvolution(commuting(x), x + 0.3),
    "CommutingEvolution with frequencies": lambda x: qml.CommutingEvolution(
        commuting(), x, frequencies=(0.6, 0.8, 1.4, 2.0)
    ),
    "TrotterProduct": lambda x: qml.TrotterProduct(hamiltonian(), x, n=2),
    "TrotterProduct in its coefficients": lambda x: qml.TrotterProduct(
        hamiltonian(x), 0.6, order=2
    ),
    "TrotterizedQfunc": lambda x: qml.TrotterizedQfunc(x, x + 1, qfunc=trotter_step, wires=PAIR),
    "QDrift": lambda x: qml.QDrift(hamiltonian(), x, n=3, seed=1),
    "ControlledSequence": lambda x: qml.ControlledSequence(qml.RX(x, 0), [1, 2]),
    "Select": lambda x: qml.Select([qml.RX(x, 0), qml.RY(2 * x, 0)], [1]),
    "SelectPauliRot": lambda x: qml.SelectPauliRot(spread(x, 2), [1], 0, "Y"),
    "Reflection": lambda x: qml.Reflection(qml.RY(x, 0), x + 1),
    "AmplitudeAmplification": lambda x: qml.AmplitudeAmplification(qml.RY(x, 0), Z(0)),
    "QuantumPhaseEstimation": lambda x: qml.QuantumPhaseEstimation(
        qml.RX(x, 0), estimation_wires=[1, 2]
    ),
    "QSVT": lambda x: qml.QSVT(qml.RY(x + 1, 0), [qml.RZ(x, 0), qml.RZ(-2 * x, 0)]),
    "GQSP": lambda x: qml.GQSP(qml.RX(x, 0), spread(x, 3, 2), 1),
    "FABLE": lambda x: qml.FABLE(0.2 + spread(x, 2, 2) / 4, range(3)),
    "PrepSelPrep": lambda x: qml.PrepSelPrep(commuting(x), [2]),
    "Qubitization": lambda x: qml.Qubitization(commuting(x), [2]),
    "HilbertSchmidt": lambda x: qml.HilbertSchmidt(qml.RX(x, 1), qml.Hadamard(0)),
    "LocalHilbertSchmidt": lambda x: qml.LocalHilbertSchmidt(qml.RX(x, 1), qml.Hadamard(0)),
    "IQP": lambda x: qml.IQP(spread(x, 2), 2, [[[0]], [PAIR]]),
    "TwoLocalSwapNetwork": lambda x: qml.TwoLocalSwapNetwork(
        range(3), lambda index, wires, param: qml.CRY(param, wires), spread(x, 3)
    ),
    "MPS": lambda x: qml.MPS(range(3), 2, block, 1, spread(x, 2, 1)),
    "TTN": lambda x: qml.TTN(range(4), 2, block, 1, spread(x, 3, 1)),
    "MERA": lambda x: qml.MERA(range(4), 2, block, 1, spread(x, 5, 1)),
}

STATES = {
    "StatePrep": lambda x: qml.StatePrep(amplitudes(x), PAIR),
    "AmplitudeEmbedding": lambda x: qml.AmplitudeEmbedding(
        (2 + x) * amplitudes(x, -1), PAIR, normalize=True
    ),
    "MottonenStatePreparation": lambda x: qml.MottonenStatePreparation(amplitudes(x), PAIR),
    "MultiplexerStatePreparation": lambda x: qml.MultiplexerStatePreparation(amplitudes(x), PAIR),
    "ArbitraryStatePreparation": lambda x: qml.ArbitraryStatePreparation(spread(x, 2), [0]),
    "Superposition": lambda x: qml.Superposition(
        math.stack([math.cos(x), math.sin(x)]), [[0, 1], [1, 0]], PAIR, 2
    ),
    "SumOfSlatersPrep": lambda x: qml.SumOfSlatersPrep(
        math.stack([math.cos(x), math.sin(x)]), PAIR, (1, 2)
    ),
    "QROMStatePreparation": lambda x: qml.QROMStatePreparation(
        math.stack([math.cos(x), math.sin(x)]), [0], [1, 2]
    ),
    "MPSPrep": lambda x: qml.MPSPrep(
        [turn(x + 0.3) * math.convert_like(np.array([0.6, 0.8]), x), turn(x)], PAIR, [2]
    ),
}

CHANNELS = {
    name: angles(name, 1)
    for name in ["AmplitudeDamping", "PhaseDamping", "BitFlip", "PhaseFlip", "DepolarizingChannel"]
} | {
    "GeneralizedAmplitudeDamping": lambda x: qml.GeneralizedAmplitudeDamping(x, 1 - x, 0),
    "ResetError": lambda x: qml.ResetError(x, 0.2 * x, 0),
    "PauliError": lambda x: qml.PauliError("XY", x, PAIR),
    "ThermalRelaxationError": lambda x: qml.ThermalRelaxationError(
        x, 1e-4 * (1 + x), 1e-4 * (0.5 + 2 * x), 5e-5 * (1 + x), 0
    ),
    "QubitChannel": lambda x: qml.QubitChannel([0.6 * turn(x), 0.8 * turn(2 * x)], 0),
    "QubitDensityMatrix": lambda x: qml.QubitDensityMatrix(
        math.outer(amplitudes(x, 1), amplitudes(x, 1)), PAIR
    ),
}

_UNTRAINED = {
    "whole numbers, bits or functions": "AQFT Adder BBQRAM BasisEmbedding BasisState CosineWindow "
    "FlipSign FromBloq GroverOperator HybridQRAM ModExp Multiplier OutAdder OutMultiplier OutPoly "
    "PauliMeasure Permute PhaseAdder QFT QROM QuantumMonteCarlo SelectOnlyQRAM SemiAdder",
    "observables": "Hermitian LinearCombination Projector SProd SparseHamiltonian Sum",
    "wrappers and base classes": "CVObservable CompositeOp Conditional Operation ScalarSymbolicOp "
    "SubroutineOp SymbolicOp",
    "photons and qutrits": "CVNeuralNetLayers DisplacementEmbedding Interferometer "
    "SqueezingEmbedding QutritBasisStatePreparation",
}
NOTHING_TO_TRAIN = {name for names in _UNTRAINED.values() for name in names.split()}


def exported():
    """The names of PennyLane's operators on qubits that may have parameters."""
    found = {
        item
        for module in (qml, qml.ops, qml.templates)
        for item in vars(module).values()
        if inspect.isclass(item) and issubclass(item, qml.operation.Operator)
    }
    return {
        kind.__name__
        for kind in found
        if kind.num_params != 0 and not {"qutrit", "cv"} & set(kind.__module__.split("."))
    }
