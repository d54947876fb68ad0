"""Single-wire unitaries on a state vector, held as alternating real and imaginary parts."""

import numpy as np

from pl_espovm._kernels.bits import ComplexArray, FloatArray, inlined, kernel

_TILE = 1 << 14


@inlined
def _mix(values: FloatArray, low: np.uint64, high: np.uint64, u: tuple[complex, ...]) -> None:
    one = np.uint64(1)
    a, b = complex(values[low], values[low + one]), complex(values[high], values[high + one])
    first, second = u[0] * a + u[1] * b, u[2] * a + u[3] * b
    values[low], values[low + one] = first.real, first.imag
    values[high], values[high + one] = second.real, second.imag


@kernel
def rotate_wire(values: FloatArray, unitary: ComplexArray, position: int) -> None:
    """Apply a unitary at one position, in place."""
    u, span = (unitary[0, 0], unitary[0, 1], unitary[1, 0], unitary[1, 1]), 2 << position
    if u[0] == 1 and u[3] == 1:
        return
    for start in range(0, len(values), 2 * span):
        for offset in range(0, span, 2):
            _mix(values, np.uint64(start + offset), np.uint64(start + offset + span), u)


@kernel
def rotate(values: FloatArray, frame: ComplexArray) -> None:
    """Apply one unitary to each wire, in place. The low positions go a cached tile at a time."""
    n = len(frame)
    for position in range(n):
        if 4 << position > _TILE:
            rotate_wire(values, frame[n - 1 - position], position)
    for start in range(0, len(values), _TILE):
        for position in range(n):
            if 4 << position <= _TILE:
                rotate_wire(values[start : start + _TILE], frame[n - 1 - position], position)


@kernel
def bloch_products(values: FloatArray, position: int) -> FloatArray:
    """Return Σ r·rᵀ over the Bloch vectors r of the pairs of amplitudes across a position."""
    span = 2 << position
    xx = yy = zz = xy = xz = yz = 0.0
    for start in range(0, len(values), 2 * span):
        for offset in range(0, span, 2):
            low, high = np.uint64(start + offset), np.uint64(start + offset + span)
            a, b = values[low], values[low + np.uint64(1)]
            c, d = values[high], values[high + np.uint64(1)]
            x, y, z = 2 * (a * c + b * d), 2 * (a * d - b * c), a * a + b * b - c * c - d * d
            xx, yy, zz = xx + x * x, yy + y * y, zz + z * z
            xy, xz, yz = xy + x * y, xz + x * z, yz + y * z
    return np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])
