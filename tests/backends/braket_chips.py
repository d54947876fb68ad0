"""Stand-ins for Braket's chips, which refuse what a chip would and have the errors it declares.

They read a chip's properties for themselves, and take each gate's matrix from Braket's SDK.
"""

import json
import uuid
from functools import cache, lru_cache
from itertools import combinations

import numpy as np
from braket.aws import AwsQuantumTask
from braket.circuits import Circuit, Gate
from braket.schema_common import BraketSchemaBase

from tests.backends.stand_ins import PROGRAM, SETS, Store, on_machine
from tests.qnodes import DATA

REAL = {"garnet": "iqm_garnet", "cepheus": "rigetti", "forte": "ionq_forte_enterprise"}
_NATIVE = {
    "iqm": ["cz", "prx", "barrier"],
    "rigetti": ["rx", "rz", "cz", "barrier"],
    "ionq": ["GPI", "GPI2", "ZZ"],
    "aqt": ["prx", "xx", "rz"],
}
MADE_UP = tuple(_NATIVE)
_LADDER = [(1, 2), (2, 3), (3, 4), (6, 7), (7, 8), (8, 9), (1, 6), (2, 7), (3, 8), (4, 9)]
"""Two rows of four. The numbers 0 and 5 are left out."""
BROKEN_PAIR, POOR_QUBIT = (3, 4), 1


def _schema(name, version="1", **fields):
    return {"braketSchemaHeader": {"name": f"braket.{name}", "version": version}, **fields}


def _entry(kind, fidelity, **more):
    return {"fidelityType": {"name": kind}, "fidelity": fidelity, "unit": "fraction", **more}


def _made_up(vendor):
    """The properties of a small chip with this vendor's gates, limits and form of report."""
    ions, benchmark = vendor in ("ionq", "aqt"), "RANDOMIZED_BENCHMARKING"
    graph, time, single = {}, {"value": 1e-4, "unit": "S"}, {}
    for a, b in () if ions else _LADDER:
        graph.setdefault(str(a), []).append(str(b))
        graph.setdefault(str(b), []).append(str(a))
    for qubit in graph:
        error = 0.2 if int(qubit) == POOR_QUBIT else 0.01 + 0.003 * int(qubit)
        entries = [_entry(benchmark, 0.9995), _entry("READOUT", 1 - error)]
        if vendor == "iqm":
            entries += [_entry("READOUT_ERROR_0_TO_1", error / 2)]
            entries += [_entry("READOUT_ERROR_1_TO_0", 1.5 * error)]
        single[qubit] = {"T1": time, "T2": time, "oneQubitFidelity": entries}
    pairs = {
        f"{a}-{b}": {
            "twoQubitGateFidelity": [
                _entry(benchmark, 0.5 if (a, b) == BROKEN_PAIR else 0.99 - b / 1000, gateName="CZ"),
                _entry(benchmark, 0.9, gateName="Two_Qubit_Clifford"),
            ]
        }
        for a, b in _LADDER
    }
    name = "device_schema.standardized_gate_model_qpu_device_properties"
    reports = _schema(name, oneQubitProperties=single, twoQubitProperties=pairs)
    if ions:
        rates = {"readoutFidelity": 0.98, "twoQubitGateFidelity": 0.985}
        reports = _schema(name, "3", **{k: [_entry(benchmark, v)] for k, v in rates.items()})
    listed = ["x", "y", "z", "h", "s", "si", "rx", "ry", "rz", "cnot", *["cz", "i"] * (not ions)]
    program = {"supportedOperations": listed, "supportedPragmas": ["verbatim"]}
    program["supportedResultTypes"] = [{"name": "Sample", "observables": ["z"]}]
    actions = {PROGRAM: program, SETS: {"maximumExecutables": 100, "maximumTotalShots": 200_000}}
    debias = {"braket.device_schema.error_mitigation.debias.Debias": {"minimumShots": 2500}}
    form = "ionq" if ions else vendor  # AQT's form asks for more figures, which nothing reads.
    return _schema(
        f"device_schema.{form}.{form}_device_capabilities",
        "2" if vendor == "rigetti" else "1",
        service={"executionWindows": [], "shotsRange": [100, 5000] if ions else [10, 20_000]},
        action={
            kind.value: {"version": ["1"], "actionType": kind.value, **fields}
            for kind, fields in actions.items()
            if kind is PROGRAM or vendor != "ionq"
        },
        paradigm={
            "qubitCount": 8,
            "nativeGateSet": _NATIVE[vendor],
            "connectivity": {"fullyConnected": ions, "connectivityGraph": graph},
        },
        deviceParameters={},
        standardized=reports,
        provider={"fidelity": {}, "timing": {}, "errorMitigation": debias} if ions else None,
    )


@cache
def _text(name):
    if name in REAL:
        return (DATA / "braket" / f"{REAL[name]}_device_capabilities.json").read_text()
    return json.dumps(_made_up(name))


class RefusedError(Exception):
    """What the service would answer to a task that it does not take."""


def _require(condition, reason):
    if not condition:
        raise RefusedError(reason)


def gates_of(circuit):
    """The name, the qubits and the operator of each gate and barrier."""
    return [
        (i.operator.name.lower(), tuple(map(int, i.target)), i.operator)
        for i in circuit.instructions
        if isinstance(i.operator, Gate) or i.operator.name == "Barrier"
    ]


def measured_by(circuit):
    return [int(i.target[0]) for i in circuit.instructions if i.operator.name == "Measure"]


@lru_cache(maxsize=1 << 14)
def _channel(kind, angles, error):
    """A gate and then depolarising noise of this average infidelity, on a flattened matrix."""
    matrix = kind(*angles).to_matrix()
    size, flat = len(matrix), np.eye(len(matrix)).ravel()
    rate = min(error * size / (size - 1), 1)
    return (1 - rate) * np.kron(matrix, matrix.conj()) + rate * np.outer(flat, flat) / size


class Qpu:
    """A chip by its name in ``REAL`` or ``MADE_UP``. It notes each task that it takes.

    ``noise`` names the declared errors that it has. ``reports(qubits, pairs)`` stands between what
    a circuit did and the compiled program that comes back.
    """

    def __init__(self, folder, name, noise=("readout", "pairs", "pulses"), seed=1):
        self.name, self.arn, self.aws_session = name, f"stand-in/{name}", Store(folder)
        self.properties = BraketSchemaBase.parse_raw_schema(_text(name))
        self.noise, self.rng = noise, np.random.default_rng(seed)
        self.tasks, self.options, self.sizes, self.shots_paid = [], [], [], 0
        self.reports, self.most_bytes = lambda qubits, pairs: (qubits, pairs), 5_000_000
        declared = json.loads(_text(name))
        self._rates, self._vendor = declared["standardized"], REAL.get(name, name).split("_")[0]
        graph = declared["paradigm"]["connectivity"]["connectivityGraph"]
        self.pairs = {frozenset((int(a), int(b))) for a in graph for b in graph[a]}
        self.pairs = self.pairs or set(map(frozenset, combinations(range(8), 2)))

    def device(self, wires, **options):
        return on_machine(self, wires, **options)

    @property
    def circuits(self):
        return [circuit for task in self.tasks for circuit in task]

    def _fidelities(self, qubit):
        own = self._rates.get("oneQubitProperties", {}).get(str(qubit), {})
        return {e["fidelityType"]["name"]: e["fidelity"] for e in own.get("oneQubitFidelity", [])}

    def flips(self, qubit):
        own = self._fidelities(qubit)
        error = 1 - (own.get("READOUT") or self._rates["readoutFidelity"][0]["fidelity"])
        return own.get("READOUT_ERROR_0_TO_1", error), own.get("READOUT_ERROR_1_TO_0", error)

    def error(self, *qubits):
        """The average infidelity of a pulse, or of a two-qubit gate."""
        if len(qubits) == 1:
            return 1 - min(
                (f for k, f in self._fidelities(*qubits).items() if "RAND" in k), default=1
            )
        pairs = self._rates.get("twoQubitProperties", {})
        own = pairs.get("{}-{}".format(*qubits)) or pairs.get("{1}-{0}".format(*qubits))
        return 1 - (own or self._rates)["twoQubitGateFidelity"][0]["fidelity"]

    def state(self, gates, qubits, noise=None):
        """The density matrix of ``qubits`` after some gates, which may touch others too."""
        noise = self.noise if noise is None else noise
        gates = [gate for gate in gates if gate[0] != "barrier"]
        order = list(dict.fromkeys([*qubits, *(q for _, own, _ in gates for q in own)]))
        n = len(order)
        rho = np.zeros((2,) * 2 * n, complex)
        rho.flat[0] = 1
        for name, own, gate in gates:
            noisy = name != "rz" and ("pulses", "pairs")[len(own) - 1] in noise
            angles = tuple(getattr(gate, "parameters", ()))
            channel = _channel(type(gate), angles, self.error(*own) if noisy else 0)
            axes = [order.index(q) + side for side in (0, n) for q in own]
            axes += [axis for axis in range(2 * n) if axis not in axes]
            moved = channel @ rho.transpose(axes).reshape(len(channel), -1)
            rho = moved.reshape(rho.shape).transpose(np.argsort(axes))
        kept = 2 ** len(qubits)
        return np.einsum("axbx->ab", rho.reshape(2 * (kept, 2**n // kept)))

    def chances(self, circuit, noise=None):
        """The probability of each outcome, with the first measured qubit in the top bit."""
        noise, read = self.noise if noise is None else noise, measured_by(circuit)
        chances = self.state(gates_of(circuit), read, noise).diagonal().real.clip(0)
        for k, (up, down) in enumerate(map(self.flips, read) if "readout" in noise else ()):
            chances = [[1 - up, down], [up, 1 - down]] @ chances.reshape(2**k, 2, -1)
        return chances.ravel() / chances.sum()

    def prepared_fidelity(self, circuit):
        """How close the noise leaves the state at the first barrier to that without noise."""
        gates = gates_of(circuit)
        end = [name for name, _, _ in gates].index("barrier")
        noisy, pure = (self.state(gates[:end], gates[end][1], noise) for noise in (None, ()))
        return np.trace(noisy @ pure).real

    def run(self, work, shots, **options):
        single = isinstance(work, Circuit)
        circuits, action = [work] if single else work.entries, work.to_ir()
        each, sources = shots // len(circuits), [action] if single else action.programs
        self._validate_task(single, len(circuits), each, len(action.json()), options)
        for circuit, program in zip(circuits, sources, strict=True):
            self._validate(circuit, program.source)
        self.tasks.append(circuits)
        self.options.append(options)
        self.sizes.append(len(action.json()))
        self.shots_paid += shots
        arn, results = uuid.uuid4().hex, [self._outcomes(circuit, each) for circuit in circuits]
        about, notes = {"id": arn, "deviceId": self.arn}, list(map(self._compiled, circuits))
        if single:
            result = _schema(
                "task_result.gate_model_task_result",
                **results[0],
                taskMetadata={**about, "shots": shots},
                additionalMetadata={**notes[0], "action": action.dict()},
            )
        else:
            about |= {
                "requestedShots": shots,
                "successfulShots": shots,
                "totalFailedExecutables": 0,
            }
            result = _schema(
                "task_result.program_set_task_result",
                programResults=[
                    {
                        "executableResults": [{"inputsIndex": 0, **own}],
                        "source": source.dict(),
                        "additionalMetadata": note,
                    }
                    for own, source, note in zip(results, sources, notes, strict=True)
                ],
                taskMetadata={**about, "programMetadata": [{"executables": [{}]}] * len(circuits)},
            )
        (self.aws_session.folder / arn).write_text(json.dumps(result))
        return AwsQuantumTask(arn, self.aws_session, quiet=True)

    def _validate_task(self, single, count, each, size, options):
        least, most = self.properties.service.shotsRange
        if options.get("device_parameters", {}).get("errorMitigation"):
            (scheme,) = self.properties.provider.errorMitigation.values()
            least = scheme.minimumShots
        _require(least <= each <= most, f"{each} shots")
        _require(size <= self.most_bytes, f"{size} bytes")
        if not single:
            sets = self.properties.action.get(SETS)
            _require(sets and count <= sets.maximumExecutables, f"a set of {count}")
            total, fewest = each * count, sets.minimumTotalShots or 1
            _require(fewest <= total <= sets.maximumTotalShots, f"{total} shots in all")

    def _validate(self, circuit, source):
        action, gates = self.properties.action[PROGRAM], gates_of(circuit)
        if "#pragma braket verbatim" not in source:
            names = {name for name, _, _ in gates}
            _require(names <= {*action.supportedOperations, "barrier"}, f"the gates {names}")
            return
        names = [i.operator.name for i in circuit.instructions if i.operator.name != "Measure"]
        _require("verbatim" in action.supportedPragmas, "a verbatim box")
        _require((names[0], names[-1]) == ("StartVerbatimBox", "EndVerbatimBox"), "a partial box")
        _require("q[" not in source, "virtual qubits")
        native = {name.lower() for name in self.properties.paradigm.nativeGateSet}
        known, used = frozenset().union(*self.pairs), set()
        for name, qubits, gate in gates:
            _require(name in native, f"the gate {name}")
            _require(known.issuperset(qubits), f"the qubits {qubits}")
            if name != "barrier":
                used.update(qubits)
                _require(len(qubits) == 1 or frozenset(qubits) in self.pairs, f"the pair {qubits}")
            if name == "rx":
                _require(abs(gate.angle) in (np.pi / 2, np.pi), f"rx({gate.angle})")
            if name in ("zz", "xx", "prx"):
                _require(0 <= gate.parameters[0] <= np.pi / len(qubits), f"the angle of {gate}")
        _require(used.issuperset(measured_by(circuit)), "a reading of an unused qubit")
        if action.requiresAllQubitsMeasurement:
            _require(used == set(measured_by(circuit)), "a qubit that is not read")
        if action.requiresContiguousQubitIndices:
            _require(used == set(range(len(used))), "a gap among the qubits")

    def _outcomes(self, circuit, shots):
        verbatim = circuit.instructions[0].operator.name == "StartVerbatimBox"
        read = measured_by(circuit)
        counts = self.rng.multinomial(shots, self.chances(circuit, None if verbatim else ()))
        found = {f"{k:0{len(read)}b}": counts[k] / shots for k in np.flatnonzero(counts)}
        return {"measurementProbabilities": found, "measuredQubits": read}

    def _compiled(self, circuit):
        """The program that comes back: Quil from Rigetti, none from IonQ, and else OpenQASM."""
        pairs = [own for name, own, _ in gates_of(circuit) if len(own) == 2 and name != "barrier"]
        qubits, pairs = self.reports(measured_by(circuit), pairs)
        if self._vendor == "rigetti":
            lines = ["DECLARE ro BIT[9]", *(f"FENCE {a} {b}\nCZ {a} {b}" for a, b in pairs)]
            lines += [f"MEASURE {qubit} ro[{k}]" for k, qubit in enumerate(qubits)][::-1]
        else:
            lines = ["OPENQASM 3.0;", *(f"barrier ${a}, ${b};\ncz ${a}, ${b};" for a, b in pairs)]
            lines += [f"c[{k}] = measure ${qubit};" for k, qubit in enumerate(qubits)]
        note = {f"{self._vendor}Metadata": {"compiledProgram": "\n".join(lines)}}
        return {} if self._vendor == "ionq" else note
