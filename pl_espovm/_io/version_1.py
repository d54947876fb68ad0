"""Format version 1, which held one ensemble and its computational-basis copies."""

from typing import Any

from pl_espovm._core.errors import MAX_SNAPSHOT_BYTES, MAX_WIRES, brief, is_integer
from pl_espovm._core.saved import require
from pl_espovm._core.snapshots import Settings
from pl_espovm._io.storage import Document

_REAL = {"complex": False, "real": True}
"""The equatorial ensembles of version 1. Its only other one is stored as ``_CLIFFORD``."""
_CLIFFORD = "clifford"


def _strata(header: dict[str, Any], n: int) -> list[dict[str, Any]]:
    name, size, probability = header["ensemble"], header["block_size"], header["z_probability"]
    require(name in (*_REAL, _CLIFFORD), "its scheme is unknown")
    common = {"num_qubits": n, "block_size": size, "real": _REAL.get(name, False)}
    if name in _REAL and size != n:
        return [{"kind": "blocks", **common, "z_probability": probability}]
    require(probability == 0, f"its z_probability is {brief(probability)}")
    if name not in _REAL:
        return [{"kind": "clifford settings", **common}]
    return [{"kind": "equatorial settings", **common}, {"kind": "computational", "num_qubits": n}]


def upgraded(document: Document) -> Document:
    """Return a shadow, an experiment or a checkpoint's settings as version 2 holds them."""
    if document.version > 1:
        return document
    header, old, n = document.header, document.arrays, len(document.header["wires"])
    require(0 < n <= MAX_WIRES, f"it declares {n:,} wires")
    strata, measured = _strata(header, n), "outcomes" in old
    arrays = {"settings_0": old["settings"], "offsets_0": old["offsets"]}
    if measured:
        arrays |= {"outcomes_0": old["outcomes"], "outcomes_1": old["basis_outcomes"]}
    shots = len(old["basis_outcomes"]) if measured else header["basis_shots"]
    require(
        is_integer(shots) and 0 <= shots <= MAX_SNAPSHOT_BYTES // 8, f"it has {brief(shots)} shots"
    )
    require(len(strata) == 2 or not shots, "its ensemble has no basis outcomes")
    basis = Settings.computational(n, shots)
    arrays |= {"settings_1": basis.words, "offsets_1": basis.offsets}
    scheme = {
        "kind": header["ensemble"],
        "layout": {"kind": header["layout"], "wires": header["wires"]},
        "strata": strata,
        "shares": [1 / len(strata)] * len(strata),
    }
    return Document(document.kind, {"scheme": scheme, "plans": header["draws"]}, arrays, 2)
