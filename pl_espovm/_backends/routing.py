"""Fitting two-qubit gates to a chip's couplings: a place that needs no swaps, or else the swaps.

Qiskit's SABRE finds the swaps, and is imported only for a circuit that needs some.
"""

from collections.abc import Collection, Iterable, Sequence
from importlib.util import find_spec
from itertools import islice

import rustworkx

from pl_espovm._circuits.chip import Chip, Pair
from pl_espovm._circuits.pulses import ChipStep, cnot

_MOST_PLACES = 5000
_MOST_SEARCH_STEPS = 1_000_000
_TRIALS = 8


def place_for(chip: Chip, wires: Sequence[int], pairs: Collection[Pair]) -> list[int] | None:
    """Return the best qubits found for ``wires`` on which all ``pairs`` are coupled, if any."""
    qubits = list(chip.qubit_costs)
    places = rustworkx.vf2_mapping(
        _graph(qubits, chip.pair_costs),
        _graph(wires, pairs),
        subgraph=True,
        induced=False,
        id_order=False,
        call_limit=_MOST_SEARCH_STEPS,
    )
    found = ({wires[w]: qubits[q] for q, w in own.items()} for own in islice(places, _MOST_PLACES))

    def cost(place: dict[int, int]) -> float:
        ends = ((place[a], place[b]) for a, b in pairs)
        gates = sum(chip.pair_costs[min(pair), max(pair)] for pair in ends)
        return gates + sum(chip.qubit_costs[qubit] for qubit in place.values())

    best = min(found, key=cost, default=None)
    return None if best is None else [best[wire] for wire in wires]


def routed(
    steps: Sequence[ChipStep], qubits: Sequence[int], couplings: Collection[Pair]
) -> tuple[list[ChipStep], dict[int, int]]:
    """Return the steps with swaps among ``qubits``, and where each qubit's state ends up."""
    if find_spec("qiskit") is None:
        raise ImportError(
            "a circuit joins qubits that the chip does not couple, and routing it needs Qiskit. "
            "Install pl_espovm[braket], or pass layout='line' and join neighbouring wires only."
        )
    from qiskit import QuantumCircuit
    from qiskit.circuit import Barrier, Instruction
    from qiskit.transpiler import CouplingMap, PassManager
    from qiskit.transpiler.passes import SabreSwap

    index, outline = {qubit: k for k, qubit in enumerate(qubits)}, QuantumCircuit(len(qubits))
    for number, step in enumerate(steps):
        size, label = len(step.qubits), str(number)
        is_gate = step.name in ("turn", "cz")
        stand_in = Instruction("step", size, 0, [], label) if is_gate else Barrier(size, label)
        outline.append(stand_in, [index[qubit] for qubit in step.qubits], copy=False)
    graph = CouplingMap([(index[a], index[b]) for a, b in sorted(couplings)])
    graph.make_symmetric()
    result = PassManager(SabreSwap(graph, "decay", seed=0, trials=_TRIALS)).run(outline)
    found: list[ChipStep] = []
    holder = {qubit: qubit for qubit in qubits}
    for instruction in result.data:
        places = tuple(qubits[result.find_bit(qubit).index] for qubit in instruction.qubits)
        if instruction.name == "swap":
            a, b = places
            holder[a], holder[b] = holder[b], holder[a]
            found += _swap(a, b)
        else:
            found.append(steps[int(instruction.label)]._replace(qubits=places))
    return found, {start: end for end, start in holder.items()}


def swaps_back(
    ends: dict[int, int], qubits: Sequence[int], pairs: Collection[Pair]
) -> list[ChipStep]:
    """Return the swaps that take the state of each key of ``ends`` back from where it ended."""
    moves = {qubits.index(end): qubits.index(start) for start, end in ends.items()}
    swaps = rustworkx.graph_token_swapper(_graph(qubits, pairs), moves, seed=0)
    return [step for a, b in swaps for step in _swap(qubits[a], qubits[b])]


def _swap(a: int, b: int) -> list[ChipStep]:
    return [*cnot(a, b), *cnot(b, a), *cnot(a, b)]


def _graph(nodes: Sequence[int], pairs: Iterable[Pair]) -> "rustworkx.PyGraph[int, None]":
    graph: rustworkx.PyGraph[int, None] = rustworkx.PyGraph(multigraph=False)
    index = dict(zip(nodes, graph.add_nodes_from(nodes), strict=True))
    graph.add_edges_from_no_data([(index[a], index[b]) for a, b in sorted(pairs)])
    return graph
