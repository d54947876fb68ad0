"""Snapshots that can be asked many questions."""

import copy
import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pl_espovm._circuits.noise import Controlled, MeasurementNoise, Mitigate, read_mitigate
from pl_espovm._core.errors import (
    brief,
    checked_integer,
    is_integer,
    is_real,
)
from pl_espovm._core.provenance import joined
from pl_espovm._core.runner import Runner
from pl_espovm._core.saved import require
from pl_espovm._core.tensors import Tensor, to_tensor
from pl_espovm._estimation import subsystems
from pl_espovm._estimation.estimator import Answer, check_control_variate
from pl_espovm._estimation.fitted_noise import noise_of
from pl_espovm._estimation.matrices import nearest_state
from pl_espovm._estimation.subsystems import Subsystem
from pl_espovm._inputs.asked import Asked, read_asked
from pl_espovm._inputs.observables import Observable
from pl_espovm._inputs.outside_data import read_outside
from pl_espovm._inputs.states import read_density
from pl_espovm._inputs.wires import read_wires
from pl_espovm._io import storage
from pl_espovm._io.documents import read_record, record_document
from pl_espovm._kernels.bits import ComplexArray
from pl_espovm._quantities.target import Target
from pl_espovm._results.answers import answers_to
from pl_espovm._results.contents import Contents
from pl_espovm._results.estimate import Estimate
from pl_espovm._results.lost_gradient import warn_of_lost_gradient
from pl_espovm._results.notes import Notes
from pl_espovm._results.pooling import Metadata, Pool
from pl_espovm._schemes.plan import Record

Noises = Mitigate | tuple[Mitigate, Mitigate]


class MatrixEstimate(NamedTuple):
    """A density matrix, and the root-mean-square error of each of its complex entries."""

    value: Tensor
    stderr: Tensor


class Shadow(Contents):
    """Immutable snapshots of one state, from :func:`shadow`, ``from_counts`` or :func:`load`.

    >>> ghz_shadow.num_shots
    4000
    >>> energy = ghz_shadow.expval(qml.X(0) @ qml.X(1) @ qml.X(2) + qml.Z(0) @ qml.Z(2))
    >>> bool(abs(energy.value - 2) < 5 * energy.stderr)
    True
    """

    def __init__(
        self,
        record: Record,
        metadata: dict[str, Any] | None = None,
        progress: bool | None = None,
        notes: Notes | None = None,
    ) -> None:
        self._pool, self._metadata = Pool.of(record), Metadata(metadata or {})
        self._progress, self._loses_gradient, self._notes = progress, False, notes or Notes()

    @classmethod
    def from_bases(cls, bits: Any, bases: Any, wires: Any = None) -> "Shadow":
        """Read data that was taken elsewhere, with each wire in a uniformly random basis.

        A complete set, with each of the 3ⁿ Pauli bases equally often, serves too.

        Args:
            bits: 0 and 1, of shape ``(settings, wires)`` or ``(settings, shots, wires)``, or a list
                with an array ``(shots, wires)`` for each setting. A string such as ``"101"`` may
                stand for a shot. A 0 is the eigenvalue +1. Integers with the first wire in the top
                bit become bits by ``(outcomes[..., None] >> np.arange(n)[::-1]) & 1``.
            bases: for each setting, PennyLane's recipe (0, 1 and 2 for X, Y and Z), a string such
                as ``"XZY"``, or unitaries of shape ``(wires, 2, 2)`` that came before a reading of
                Z. Rows that plainly repeat in runs are taken for the shots of one setting.
            wires: the labels of the columns, by default 0, 1, 2 and so on.

        >>> @qml.qnode(qml.device("default.qubit", seed=1), shots=3000)
        ... def bell():
        ...     qml.Hadamard(0)
        ...     qml.CNOT([0, 1])
        ...     return qml.classical_shadow(wires=[0, 1], seed=2)
        >>> espovm.Shadow.from_bases(*bell())
        <Shadow of 2 wires: 3,000 shots, 3,000 outside settings>
        """
        return cls(read_outside(bits, bases, wires))

    def __repr__(self) -> str:
        return (
            f"<Shadow of {len(self.wires)} wires: {self.num_shots:,} shots, "
            f"{self.num_settings:,} {self.ensemble} settings>"
        )

    def fidelity(
        self,
        target: Any,
        *,
        groups: int = 1,
        mitigate: Mitigate = None,
        control_variate: bool | None = None,
        executor: Executor | None = None,
    ) -> Any:
        """Estimate ⟨target|ρ|target⟩.

        Args:
            target: 2ⁿ amplitudes, or a state from :mod:`pl_espovm.targets`. A tensor that requires
                grad gets one. A list or dict of targets gives a list or dict of estimates, whose
                intervals hold together.
            groups: take the median of this many means.
            mitigate: remove the noise of the measurement circuit: with ``True`` as the shadow's own
                calibration or controls show it, or else as a :class:`MeasurementNoise` has it.
            control_variate: whether to subtract the spread between settings that the target itself
                would show. By default it is on where settings have several shots and the target
                does not require grad. It does not enter the gradient.
            executor: where to score the snapshots.

        Returns:
            An :class:`Estimate`, or one for each target.
        """
        check_control_variate(control_variate)
        return self._ask(read_asked(target, Target), groups, mitigate, control_variate, executor)

    def expval(
        self,
        observable: Any,
        *,
        groups: int = 1,
        mitigate: Mitigate = None,
        executor: Executor | None = None,
    ) -> Any:
        """Estimate tr(ρO) for an observable as :func:`expval` takes it, or a list or dict of them.

        Coefficients and matrices that require grad get one. A term that the settings rarely measure
        widens the error bar, with an :class:`UnderSampledWarning` if it matters. The options and
        the result are as for :meth:`fidelity`.

        A shadow that was tailored to something else takes each word from the shots that read it.
        """
        return self._ask(read_asked(observable, Observable), groups, mitigate, None, executor)

    def _noise(self, mitigate: Mitigate) -> MeasurementNoise | None:
        return noise_of(self._record, read_mitigate(mitigate), self._notes.noise)

    def _ask(
        self,
        asked: Asked,
        groups: int,
        mitigate: Mitigate,
        control_variate: bool | None,
        executor: Executor | None,
    ) -> Any:
        groups, runner = checked_integer("groups", groups), Runner(executor, self._progress)
        answer = partial(answers_to, asked, self._record, groups, control_variate, runner)
        noise, count = self._noise(mitigate), len(asked.items)
        estimates = [self._own(each, count) for each in answer(noise)]
        for estimate, plain in zip(estimates, answer(None), strict=True) if noise else ():
            estimate._plain = self._own(plain, count)
        return asked.shaped(estimates)

    def _own(self, answer: Answer, family: int = 1) -> Estimate:
        estimate = Estimate(*answer, family, self.num_shots)
        estimate._loses_gradient = self._loses_gradient
        return estimate._from(self._record.provenance)

    def _estimate(self, answer: Callable[..., Answer], *sides: Any) -> Estimate:
        """Return ``answer(*sides)``, and the same with no noise undone in any subsystem."""
        records = [side.record for side in sides if isinstance(side, Subsystem)]
        estimate = self._own(answer(*sides))._from(joined(each.provenance for each in records))
        if any(isinstance(side, Subsystem) and side.noise for side in sides):
            plain = [s.unmitigated() if isinstance(s, Subsystem) else s for s in sides]
            estimate._plain = self._estimate(answer, *plain)
        return estimate

    def _subsystem(self, wires: Any, mitigate: Mitigate) -> Subsystem:
        return Subsystem.of(self._record, read_wires(wires), self._noise(mitigate))

    def purity(self, wires: Any = None, *, groups: int = 1, mitigate: Mitigate = None) -> Estimate:
        """Estimate tr(ρ²) without bias, for the state of ``wires`` or of all.

        The shots that it needs grow exponentially with the number of those wires, or with the size
        of the blocks that they lie in. The options are as for :meth:`fidelity`.

        It multiplies two independent estimates of each Pauli word. They come from two settings, or
        from two shots of one (Brydges and others, arXiv:1806.05747), whichever is predicted to vary
        less. On k wires the first takes memory for 4ᵏ numbers, and the second for 2ᵏ. With no
        ``wires``, a shadow that was collected here pairs settings, unless its error would reach 1.

        >>> purity = ghz_shadow.purity(wires=[0, 2])
        >>> bool(abs(purity.value - 0.5) < 5 * purity.stderr)
        True
        """
        side, groups = self._subsystem(wires, mitigate), checked_integer("groups", groups)
        return self._estimate(subsystems.purity, side, groups, wires is not None)

    def purified(self, observable: Any, wires: Any = None, *, mitigate: Mitigate = None) -> Any:
        """Estimate tr(Oρ²)/tr(ρ²), for the state of up to 10 ``wires`` or of all.

        Squaring ρ favours its largest eigenvector, so this removes much of the incoherent noise of
        a preparation, and none of its coherent error. It is a ratio, with a bias of the order of
        the squared relative error of the purity. The settings that it needs grow exponentially with
        the wires, however many shots each one has.

        ``observable``, its gradient and ``mitigate`` are as for :meth:`expval`.

        >>> low, high = ghz_shadow.purified(qml.Z(0) @ qml.Z(2)).interval(0.999)
        >>> low < 1 < high
        True
        """
        side, asked = self._subsystem(wires, mitigate), read_asked(observable, Observable)
        quantities = asked.on(side.wires)

        def estimates(side: Subsystem) -> list[Estimate]:
            return [self._own(a, len(quantities)) for a in subsystems.purified(side, quantities)]

        found = estimates(side)
        for own, plain in (
            zip(found, estimates(side.unmitigated()), strict=True) if side.noise else ()
        ):
            own._plain = plain
        return asked.shaped(found)

    def entropy(
        self,
        wires: Any = None,
        base: float | None = None,
        *,
        groups: int = 1,
        mitigate: Mitigate = None,
    ) -> Estimate:
        """Estimate the Rényi-2 entropy -log tr(ρ²) of ``wires``, in nats or to another ``base``.

        Its interval is the image of the :meth:`purity`'s. A purity that comes out as 0 or less
        gives the entropy of the mixed state, with a warning.

        >>> low, high = ghz_shadow.entropy(wires=[0, 1], base=2).interval(0.999)
        >>> low < 1 < high
        True
        """
        if base is not None and not (is_real(base) and 1 < base < math.inf):
            raise ValueError(f"base is {brief(base)}. Use 2 for bits, or None for nats.")
        side, groups = self._subsystem(wires, mitigate), checked_integer("groups", groups)
        return self._estimate(subsystems.entropy, side, groups, wires is not None, base or math.e)

    def density_matrix(
        self,
        wires: Any = None,
        *,
        physical: bool = False,
        mitigate: Mitigate = None,
        stderr: bool = False,
    ) -> Any:
        """Reconstruct the state of up to 12 ``wires``, or of all, by linear inversion.

        The first of the wires is the most significant bit. The result is unbiased and has trace 1,
        but may have negative eigenvalues.

        Args:
            physical: return the nearest state in Frobenius norm, which is biased.
            mitigate: as for :meth:`fidelity`.
            stderr: return the named pair ``(value, stderr)``, with the root-mean-square error of
                each entry. With ``physical`` that includes how far the entry was moved.

        >>> ghz_shadow.density_matrix(wires=[2, 0], physical=True).shape
        torch.Size([4, 4])
        """
        side = self._subsystem(wires, mitigate)
        unbiased = subsystems.density_matrix(side)
        matrix = nearest_state(unbiased) if physical else unbiased
        if self._loses_gradient:
            warn_of_lost_gradient()
        if not stderr:
            return to_tensor(matrix)
        errors = np.hypot(subsystems.matrix_errors(side, unbiased), np.abs(matrix - unbiased))
        return MatrixEstimate(to_tensor(matrix), to_tensor(errors))

    def overlap(self, other: Any, wires: Any = None, *, mitigate: Noises = None) -> Estimate:
        """Estimate tr(ρσ) without bias, on ``wires`` or on all.

        Args:
            other: a shadow, whose wires are matched by label. It may share settings or snapshots
                with this one. Or a density matrix or a target, which is taken to be exact, on
                ``wires`` or on the whole register. One of the register's size is in its order.
            wires: the subsystem.
            mitigate: as for :meth:`fidelity`, for both shadows, or a pair with one for each.

        >>> overlap = ghz_shadow.overlap(collect_ghz(), wires=[0, 1])
        >>> bool(abs(overlap.value - 0.5) < 5 * overlap.stderr)
        True
        """
        return self._compared(subsystems.overlap, other, wires, mitigate)

    def cross_fidelity(self, other: Any, wires: Any = None, *, mitigate: Noises = None) -> Estimate:
        """Estimate tr(ρσ)/max(tr ρ², tr σ²), which is 1 only for equal states.

        The arguments are those of :meth:`overlap`.

        >>> low, high = ghz_shadow.cross_fidelity(np.eye(4) / 4, wires=[0, 1]).interval(0.999)
        >>> low < 0.5 < high
        True
        """
        return self._compared(subsystems.cross_fidelity, other, wires, mitigate)

    def _compared(
        self,
        compare: Callable[[Subsystem, Subsystem | ComplexArray], Answer],
        other: Any,
        wires: Any,
        noises: Any,
    ) -> Estimate:
        pair = isinstance(noises, tuple | list) and len(noises) == 2 and isinstance(other, Shadow)
        mine, theirs = noises if pair else (noises, noises)
        side = self._subsystem(wires, mine)
        if not isinstance(other, Shadow):
            matrix = read_density(other, side.wires, self.wires)
            return self._estimate(compare, side, matrix)
        if wires is None and set(self.wires) != set(other.wires):
            raise ValueError(
                f"the shadows have the wires {brief(list(self.wires))} and "
                f"{brief(list(other.wires))}. Pass wires= that both have."
            )
        second = other._subsystem(side.wires, theirs)
        estimate = self._estimate(compare, side, second)
        estimate._loses_gradient |= other._loses_gradient
        return estimate

    def __add__(self, other: "Shadow") -> "Shadow":
        """Pool shadows of one state, as ``sum`` does too.

        Where their metadata differs, a key gets one flat list of its distinct values.
        """
        if not isinstance(other, Shadow):
            return NotImplemented
        total = copy.copy(self)
        total._pool, total._metadata = self._pool + other._pool, self._metadata + other._metadata
        total._notes = self._notes + other._notes
        total._loses_gradient |= other._loses_gradient
        return total

    def __radd__(self, other: int) -> "Shadow":
        return self if is_integer(other) and other == 0 else NotImplemented

    def save(
        self,
        path: storage.PathLike,
        *,
        metadata: Mapping[str, Any] | None = None,
        mitigate: Mitigate = None,
    ) -> None:
        """Write the shadow atomically, with ``metadata`` added to what it has.

        A calibration or a noise model as ``mitigate`` becomes what ``mitigate=True`` undoes in the
        file's shadow.
        """
        kept, notes = self._metadata.updated(storage.plain_metadata(metadata)), self._notes
        if (noise := self._noise(mitigate)) and not isinstance(read_mitigate(mitigate), Controlled):
            noise._rates(self.wires)
            noise._check_placements(self.wires, self._record.placements)
            notes = replace(notes, noise=noise)
        document = record_document(self._record, metadata=kept.values, pooled=sorted(kept.pooled))
        storage.write(path, notes.add_to(document))

    @classmethod
    def _from_document(cls, document: storage.Document) -> "Shadow":
        shadow, values = cls(read_record(document)), dict(document.header["metadata"])
        pooled = frozenset(document.header.get("pooled", ()))
        lists = all(isinstance(values[key], list) and values[key] for key in pooled)
        require(lists, "its metadata is malformed")
        shadow._metadata = Metadata(values, pooled)
        shadow._notes = Notes.read(document, shadow.wires)
        return shadow
