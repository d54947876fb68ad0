"""Commuting Pauli words that generate a stabilizer group."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import stim

from pl_espovm._core.errors import MAX_VECTOR_QUBITS, check_size
from pl_espovm._core.frames import CLIFFORDS, clifford_index
from pl_espovm._core.packing import num_words, pack, unpack, weight
from pl_espovm._core.snapshots import Settings
from pl_espovm._kernels import stabilizer
from pl_espovm._kernels.bits import I_POWERS, ByteArray, ComplexArray, FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Generators:
    """The generators i^powers Xˣ Zᶻ of a stabilizer state, one to a row, as packed bit strings."""

    num_qubits: int
    x: IntArray
    z: IntArray
    powers: IntArray

    @classmethod
    def from_strings(cls, num_qubits: int, strings: Sequence[stim.PauliString]) -> "Generators":
        bits = np.array([string.to_numpy() for string in strings]).reshape(-1, 2, num_qubits)
        x, z = pack(bits[:, 0]), pack(bits[:, 1])
        negative = np.array([string.sign == -1 for string in strings], np.int64)
        return cls(num_qubits, x, z, weight(x & z) + 2 * negative)

    @classmethod
    def from_tableau(cls, tableau: stim.Tableau) -> "Generators":
        """Return the generators of the state that ``tableau`` prepares from |0…0⟩."""
        _, _, x_bits, z_bits, _, negative = tableau.to_numpy()
        x, z = pack(x_bits), pack(z_bits)
        return cls(len(tableau), x, z, weight(x & z) + 2 * negative)

    def __len__(self) -> int:
        return len(self.powers)

    def __getitem__(self, rows: slice) -> "Generators":
        return Generators(self.num_qubits, self.x[rows], self.z[rows], self.powers[rows])

    def strings(self) -> list[stim.PauliString]:
        x, z = (unpack(part, self.num_qubits).astype(bool) for part in (self.x, self.z))
        signs = 1 - ((self.powers - weight(self.x & self.z)) & 2)
        return [
            stim.PauliString.from_numpy(xs=xs, zs=zs, sign=int(sign))
            for xs, zs, sign in zip(x, z, signs, strict=True)
        ]

    def eliminate(self, x_wires: Iterable[int], z_wires: Iterable[int]) -> tuple["Generators", int]:
        """Row-reduce on the X parts of some wires, then on the Z parts of some.

        Returns generators of the same group, and how many of them, the first, have such a part.
        """
        n, width = self.num_qubits, num_words(self.num_qubits)
        columns = [n - 1 - wire for wire in x_wires] + [64 * width + n - 1 - w for w in z_wires]
        rows = np.hstack([self.x, self.z, self.powers[:, None]])
        rank = stabilizer.row_reduce(rows, np.array(columns, np.int64))
        x, z = rows[:, :width].copy(), rows[:, width:-1].copy()
        return Generators(n, x, z, rows[:, -1] & 3), rank

    @cached_property
    def reduced(self) -> "Generators":
        """The group in reduced row echelon form, which makes X·A cheap. Z-only rows are last."""
        wires = range(self.num_qubits)
        return self.eliminate(wires, wires)[0]

    @cached_property
    def x_rank(self) -> int:
        """The rank of the X parts. A pure state has 2 to this power non-zero amplitudes."""
        return int(self.reduced.x.any(axis=1).sum())

    def products(self, chosen: ByteArray) -> "Generators":
        """Return one product for each row of ``chosen``, which has a column for each generator."""
        labels = pack(chosen[:, ::-1])
        return Generators(
            self.num_qubits, *stabilizer.products(self.x, self.z, self.powers, labels)
        )

    def expectations(self, x: IntArray, z: IntArray) -> FloatArray:
        """Return the pure state's ⟨P⟩, which is ±1 or 0, for each word P = i^|x∧z| Xˣ Zᶻ."""
        n, rows = self.num_qubits, self.reduced
        pivots = np.hstack([unpack(rows.x, n), unpack(rows.z, n)]).argmax(axis=1)
        found = rows.products(np.hstack([unpack(x, n), unpack(z, n)])[:, pivots])
        inside = (found.x == x).all(axis=1) & (found.z == z).all(axis=1)
        return inside * (1.0 - ((found.powers - weight(x & z)) & 2))

    def in_frame(self, frame: ComplexArray) -> "Generators":
        """Return the generators after a frame of Clifford unitaries."""
        tableau = clifford_circuit(frame).to_tableau()
        return Generators.from_strings(self.num_qubits, [tableau(word) for word in self.strings()])

    def first_wires(self, count: int) -> "Generators":
        """Return the generators of the reduced state on the first ``count`` wires."""
        n = self.num_qubits
        if count == n:
            return self
        rows, rank = self.eliminate(range(count, n), range(count, n))
        x, z = (pack(unpack(part[rank:], n)[:, :count]) for part in (rows.x, rows.z))
        return Generators(count, x, z, rows.powers[rank:])

    def constraints(self, settings: Settings) -> tuple[IntArray, IntArray]:
        """Return the outcome parities that each setting fixes, as the kernel gives them."""
        return stabilizer.constraints(self.x, self.z, self.powers, settings.words, self.num_qubits)

    def support(self) -> tuple[IntArray, ComplexArray]:
        """Return the bit strings and amplitudes of the pure state, up to a global phase."""
        n, rows, rank = self.num_qubits, self.reduced, self.x_rank
        first = np.zeros(n, np.uint8)
        first[unpack(rows.z[rank:], n).argmax(axis=1)] = rows.powers[rank:] >> 1
        strings, powers = pack(first)[None], np.zeros(1, np.int64)
        for x, z, power in zip(rows.x[:rank], rows.z[:rank], rows.powers[:rank], strict=True):
            powers = np.concatenate([powers, powers + power + 2 * weight(strings & z)])
            strings = np.concatenate([strings, strings ^ x])
        return strings, I_POWERS[powers & 3] / np.sqrt(len(powers))

    def vector(self) -> ComplexArray:
        """Return the pure state's 2ⁿ amplitudes."""
        check_vector_size(self.num_qubits)
        return scatter(self.num_qubits, *self.support())


def clifford_circuit(frame: ComplexArray) -> stim.Circuit:
    """Return a frame as a Stim circuit that touches every wire."""
    lines, gates = [], list(CLIFFORDS)
    for qubit, unitary in enumerate(frame):
        if (index := clifford_index(unitary)) is None:
            raise ValueError(
                "these settings rotate a wire by a gate that is not Clifford, which "
                "default.clifford cannot run. Use another device, such as lightning.qubit."
            )
        lines += [f"{name.upper()} {qubit}" for name in ("i", *gates[index])]
    return stim.Circuit("\n".join(lines))


def check_vector_size(num_qubits: int) -> None:
    """Refuse to write out the amplitudes of a state that is too large."""
    remedy = "At this size use shots, one block, and stabilizer or sparse targets."
    check_size("the state vector that this needs", num_qubits, MAX_VECTOR_QUBITS, "qubits", remedy)


def scatter(num_qubits: int, strings: IntArray, amplitudes: ComplexArray) -> ComplexArray:
    """Write a few amplitudes into a vector of 2ⁿ."""
    vector = np.zeros(2**num_qubits, np.complex128)
    vector[strings[:, 0]] = amplitudes
    return vector
