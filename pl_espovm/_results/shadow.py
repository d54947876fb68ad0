"""Snapshots that can be asked many questions."""

import copy
from collections.abc import Hashable, Mapping
from concurrent.futures import Executor
from typing import Any

from pl_espovm._circuits.noise import MeasurementNoise, check_noise
from pl_espovm._core.errors import (
    checked_integer,
    is_integer,
)
from pl_espovm._core.runner import Runner
from pl_espovm._core.saved import require
from pl_espovm._core.tensors import Tensor, to_tensor
from pl_espovm._estimation import tomography
from pl_espovm._estimation.estimator import Estimator, check_control_variate
from pl_espovm._inputs.asked import Asked, read_asked
from pl_espovm._inputs.observables import Observable
from pl_espovm._io import storage
from pl_espovm._io.documents import read_record, record_document
from pl_espovm._quantities.target import Target
from pl_espovm._results.estimate import Estimate, warn_of_lost_gradient
from pl_espovm._results.pooling import Metadata, Pool
from pl_espovm._schemes.plan import Record
from pl_espovm._schemes.sums.bases import Basis


class Shadow:
    """Immutable snapshots of one state, from :func:`shadow`, ``from_counts`` or :func:`load`.

    >>> ghz_shadow.num_shots
    4000
    >>> energy = ghz_shadow.expval(qml.X(0) @ qml.X(1) @ qml.X(2) + qml.Z(0) @ qml.Z(2))
    >>> bool(abs(energy.value - 2) < 5 * energy.stderr)
    True
    """

    def __init__(
        self, record: Record, metadata: dict[str, Any] | None = None, progress: bool | None = None
    ) -> None:
        self._pool, self._metadata = Pool.of(record), Metadata(metadata or {})
        self._progress, self._loses_gradient = progress, False

    @property
    def _record(self) -> Record:
        return self._pool.record

    @property
    def wires(self) -> tuple[Hashable, ...]:
        """The measured wires. The first is the most significant bit."""
        return self._record.scheme.wires

    @property
    def num_shots(self) -> int:
        """The number of copies of the state, those in the computational basis included."""
        return self._record.num_shots

    @property
    def num_settings(self) -> int:
        """The number of random settings and commuting groups, not the computational basis."""
        pairs = zip(self._record.scheme.strata, self._record.settings, strict=True)
        return sum(len(settings) for s, settings in pairs if s.varies or isinstance(s, Basis))

    @property
    def ensemble(self) -> str:
        """``"complex"``, ``"real"``, ``"clifford"`` or ``"tailored"``."""
        return self._record.scheme.name

    @property
    def layout(self) -> str:
        """The layout of the measurement circuits, which mitigation needs."""
        return self._record.scheme.layout.kind

    @property
    def metadata(self) -> dict[str, Any]:
        """A copy of the metadata that was saved with the shadow."""
        return copy.deepcopy(dict(self._metadata.values))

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
        mitigate: MeasurementNoise | None = None,
        control_variate: bool | None = None,
        executor: Executor | None = None,
    ) -> Any:
        """Estimate ⟨target|ρ|target⟩.

        Args:
            target: 2ⁿ amplitudes, or a state from :mod:`pl_espovm.targets`. A tensor that requires
                grad gets one. A list or dict of targets gives a list or dict of estimates, whose
                intervals hold together.
            groups: take the median of this many means.
            mitigate: the noise of the measurement circuit, to be removed.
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
        mitigate: MeasurementNoise | None = None,
        executor: Executor | None = None,
    ) -> Any:
        """Estimate tr(ρO) for an observable as :func:`expval` takes it, or a list or dict of them.

        Coefficients and matrices that require grad get one. A term that the settings rarely measure
        widens the error bar, with an :class:`UnderSampledWarning` if it matters. The options and
        the result are as for :meth:`fidelity`.
        """
        return self._ask(read_asked(observable, Observable), groups, mitigate, None, executor)

    def _ask(
        self,
        asked: Asked,
        groups: int,
        noise: MeasurementNoise | None,
        control_variate: bool | None,
        executor: Executor | None,
    ) -> Any:
        check_noise("mitigate", noise)
        groups, runner = checked_integer("groups", groups), Runner(executor, self._progress)
        record = self._record
        estimators = [
            Estimator(quantity, record.scheme, runner, noise, groups, control_variate)
            for quantity in asked.on(self.wires)
        ]
        for estimator in estimators:
            estimator.check(record.settings)
        answers = [Estimate(*each.estimate(record), len(estimators)) for each in estimators]
        return asked.shaped(list(map(self._marked, answers)))

    def _marked(self, estimate: Estimate) -> Estimate:
        """Give the estimate its shots, and make its value warn if the circuit was being trained."""
        estimate._loses_gradient, estimate._num_shots = self._loses_gradient, self.num_shots
        return estimate

    def purity(self, *, groups: int = 1, mitigate: MeasurementNoise | None = None) -> Estimate:
        """Estimate tr(ρ²) without bias, on up to 12 wires. The shots that it needs grow as 2ⁿ.

        >>> purity = ghz_shadow.purity()
        >>> bool(abs(purity.value - 1) < 5 * purity.stderr)
        True
        """
        check_noise("mitigate", mitigate)
        moments = tomography.purity(self._record, mitigate, checked_integer("groups", groups))
        return self._marked(Estimate(moments))

    def density_matrix(
        self, *, physical: bool = False, mitigate: MeasurementNoise | None = None
    ) -> Tensor:
        """Reconstruct ρ by linear inversion, shape ``(2ⁿ, 2ⁿ)``, on up to 12 wires.

        The result is unbiased and has trace 1, but may have negative eigenvalues. With ``physical``
        it is the nearest state in Frobenius norm, which is biased.

        >>> ghz_shadow.density_matrix(physical=True).shape
        torch.Size([8, 8])
        """
        check_noise("mitigate", mitigate)
        matrix = tomography.density_matrix(self._record, mitigate)
        if self._loses_gradient:
            warn_of_lost_gradient()
        return to_tensor(tomography.nearest_state(matrix) if physical else matrix)

    def __add__(self, other: "Shadow") -> "Shadow":
        """Pool shadows of one state, as ``sum`` does too.

        Where their metadata differs, a key gets one flat list of its distinct values.
        """
        if not isinstance(other, Shadow):
            return NotImplemented
        total = copy.copy(self)
        total._pool, total._metadata = self._pool + other._pool, self._metadata + other._metadata
        total._loses_gradient |= other._loses_gradient
        return total

    def __radd__(self, other: int) -> "Shadow":
        return self if is_integer(other) and other == 0 else NotImplemented

    def save(self, path: storage.PathLike, *, metadata: Mapping[str, Any] | None = None) -> None:
        """Write the shadow atomically, with ``metadata`` added to what it has."""
        kept = self._metadata.updated(storage.plain_metadata(metadata))
        document = record_document(self._record, metadata=kept.values, pooled=sorted(kept.pooled))
        storage.write(path, document)

    @classmethod
    def _from_document(cls, document: storage.Document) -> "Shadow":
        shadow, values = cls(read_record(document)), dict(document.header["metadata"])
        pooled = frozenset(document.header.get("pooled", ()))
        lists = all(isinstance(values[key], list) and values[key] for key in pooled)
        require(lists, "its metadata is malformed")
        shadow._metadata = Metadata(values, pooled)
        return shadow
