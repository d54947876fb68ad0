"""What a shadow tells of itself, with no snapshot scored."""

import copy
from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pl_espovm._core.display import html_table
from pl_espovm._core.errors import brief, clipped, listed
from pl_espovm._results.notes import Notes
from pl_espovm._results.pooling import Metadata, Pool, provenance_of
from pl_espovm._results.shot_arrays import bases_of, bits_of
from pl_espovm._schemes.plan import Record
from pl_espovm._schemes.sums.group_bases import Basis


class Contents:
    """The properties of a :class:`Shadow`."""

    _pool: Pool
    _metadata: Metadata
    _notes = Notes()

    @property
    def _record(self) -> Record:
        return self._pool.record

    def _repr_html_(self) -> str:
        runs = self._record.provenance
        rows = {
            "wires": listed(self.wires),
            "shots": f"{self.num_shots:,}",
            "passed post-selection": self.pass_rate < 1 and f"{self.pass_rate:.1%}",
            "settings": f"{self.num_settings:,} {self.ensemble}, {self.layout} layout",
            "controls": bool(self._record.controls) and "for mitigate=True",
            "device": ", ".join(dict.fromkeys(filter(None, (run.machine for run in runs)))),
        }
        notes = [(clipped(key), brief(value)) for key, value in self.metadata.items()]
        return html_table("Shadow", [*(row for row in rows.items() if row[1]), *notes])

    @property
    def wires(self) -> tuple[Hashable, ...]:
        """The measured wires. The first is the most significant bit."""
        return self._record.scheme.wires

    @property
    def num_shots(self) -> int:
        """The number of copies of the state, those in the computational basis included.

        Controls do not count, and nor do shots that failed a post-selection.
        """
        return self._record.num_shots

    @property
    def pass_rate(self) -> float:
        """The share of the copies that passed the post-selection, or 1 if there was none."""
        return 1 - self._record.rejected / max(self.num_shots + self._record.rejected, 1)

    @property
    def num_settings(self) -> int:
        """The number of random settings and commuting groups, not the computational basis."""
        pairs = zip(self._record.scheme.strata, self._record.settings, strict=True)
        return sum(len(settings) for s, settings in pairs if s.varies or isinstance(s, Basis))

    @property
    def ensemble(self) -> str:
        """``"complex"``, ``"real"``, ``"clifford"``, ``"tailored"`` or ``"outside"``."""
        return self._record.scheme.name

    @property
    def layout(self) -> str:
        """The layout of the measurement circuits, which mitigation needs."""
        return self._record.scheme.layout.kind

    @property
    def bits(self) -> NDArray[np.int8]:
        """What each shot read, shape ``(shots, wires)``. A 0 is the eigenvalue +1 of its basis."""
        return bits_of(self._record)

    @property
    def bases(self) -> NDArray[Any]:
        """What each shot was read in, with one row for each row of :attr:`bits`.

        Local bases are recipes, shape ``(shots, wires)``, or unitaries, shape
        ``(shots, wires, 2, 2)``, as :meth:`from_bases` takes them. Other bases have the shape
        ``(shots, wires, wires)``: the Pauli word behind each bit, with -1 for the identity.

        >>> ghz_shadow.bits.shape, ghz_shadow.bases.shape
        ((4000, 3), (4000, 3, 3))
        """
        return bases_of(self._record)

    @property
    def metadata(self) -> dict[str, Any]:
        """A copy of the metadata that was saved with the shadow."""
        return copy.deepcopy(dict(self._metadata.values))

    @property
    def provenance(self) -> dict[str, Any]:
        """Where the snapshots came from, as a plain dict with ``None`` for what is not known.

        Its keys are ``release``, ``date``, ``device``, ``chip``, ``wires``, their physical
        ``qubits``, ``job_ids``, ``options``, and the ``preparation`` as OpenQASM. Where runs
        differ, a key lists their distinct values.

        >>> ghz_shadow.provenance["preparation"].splitlines()[-1]
        'cx q[1], q[2];'
        """
        return provenance_of(self._record.provenance)

    @property
    def tailored_to(self) -> Any:
        """What ``tailor_to=`` named or an exported QNode asked, in the same shape, or ``None``."""
        return self._notes.questions and self._notes.questions.restored(self.wires)
