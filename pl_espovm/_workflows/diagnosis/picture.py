"""Drawing a diagnosis on the couplings of its wires."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from pl_espovm._kernels.bits import FloatArray

_RADIUS, _RING = 0.3, 0.39
_LEAST_SCALE = 0.01
_ROUNDS = 300
_LONGEST_INSIDE = 3


def draw_wires(
    ax: Any,
    labels: Sequence[str],
    couplings: Sequence[tuple[int, int]],
    costs: FloatArray,
    faults: Sequence[tuple[int, ...]],
    title: str,
) -> Any:
    """Draw each wire as two half discs, shaded by the ``costs`` of its turn and of the rest."""
    from matplotlib import collections, colors, patches, pyplot

    points = _positions(len(labels), couplings)
    low, high = points.min(axis=0) - 0.7, points.max(axis=0) + 0.7
    if ax is None:
        size = np.clip(0.6 * (high - low) + [1.8, 0.9], [6, 3], 14)
        _, ax = pyplot.subplots(figsize=size, layout="constrained")
    lines = [points[list(pair)] for pair in couplings]
    ax.add_collection(collections.LineCollection(lines, colors="0.7", linewidths=2, zorder=0))
    scale = colors.Normalize(0, max(np.nan_to_num(costs).max(), _LEAST_SCALE))
    halves = ("turn (left half)", "Blues", 90), ("incoherent error (right half)", "Oranges", 270)
    for (name, shades, start), own in zip(halves, costs.T, strict=True):
        wedges = [patches.Wedge(point, _RADIUS, start, start + 180) for point in points]
        paler = colors.ListedColormap(pyplot.get_cmap(shades)(np.linspace(0, 0.7, 256)))
        drawn = collections.PatchCollection(wedges, array=own, cmap=paler, norm=scale)
        ax.add_collection(drawn)
        ax.figure.colorbar(
            drawn, ax=ax, location="bottom", label=f"fidelity lost to {name}", aspect=40, shrink=0.6
        )
    for point, label in zip(points, labels, strict=True):
        ax.add_patch(patches.Circle(point, _RADIUS, fill=False, color="0.5", linewidth=0.6))
        inside = len(label) <= _LONGEST_INSIDE
        place = point if inside else point - [0, _RING + 0.12]
        text = {"ha": "center", "va": "center", "size": 8, "parse_math": False, "usetex": False}
        ax.text(*place, label, **text)
    for qubits in faults:
        ring = {"fill": False, "color": "crimson", "linestyle": "-" if len(qubits) == 1 else ":"}
        for qubit in qubits:
            ax.add_patch(patches.Circle(points[qubit], _RING, linewidth=1.6, **ring))
    rings = "\nring: a fault" + "; dotted: one that these wires share" * any(q[1:] for q in faults)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_title(title + rings * bool(faults), size=10)
    ax.set_axis_off()
    return ax


def _positions(count: int, couplings: Sequence[tuple[int, int]]) -> FloatArray:
    """Place the wires with coupled ones about a unit apart. A path is folded into rows."""
    joined = np.zeros((count, count))
    joined[tuple(np.reshape(couplings, (-1, 2)).astype(int).T)] = 1
    distances = csgraph.shortest_path(joined, directed=False, unweighted=True)
    is_path = count - 1 == len(couplings) == distances.max()
    if is_path or not couplings:
        ranks = distances[distances.max(axis=1).argmax()] if is_path else np.arange(count)
        rows, columns = np.divmod(ranks, width := max(8, int(np.ceil(np.sqrt(2 * count)))))
        return np.transpose([np.where(rows % 2, width - 1 - columns, columns), -rows]) * 1.0
    # Parts that nothing joins lie a little further apart than any two wires of one part.
    distances[np.isinf(distances)] = distances[np.isfinite(distances)].max() / 2 + 1.5
    centring = np.eye(count) - 1 / count
    spreads, axes = np.linalg.eigh(-centring @ distances**2 @ centring / 2)
    points = (axes * np.sqrt(np.abs(spreads)))[:, :-3:-1]
    points = points + np.random.default_rng(0).normal(0, 0.05, points.shape)
    weights = np.divide(1, distances**2, out=0 * distances, where=distances > 0)
    inverse = np.linalg.pinv(csgraph.laplacian(weights))
    for _ in range(_ROUNDS):  # Stress majorisation.
        apart = np.linalg.norm(points[:, None] - points, axis=2) + 1e-9
        points = inverse @ csgraph.laplacian(weights * distances / apart) @ points
    nearest = np.sort(np.linalg.norm(points[:, None] - points, axis=2))[:, 1].min()
    return points / np.clip(nearest, 0.4, 1)
