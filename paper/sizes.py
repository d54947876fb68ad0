"""How much is measured: at the paper's sizes, or few enough for a test."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Sizes:
    """The sizes that a run may shrink. The defaults are the paper's, wherever it gives one."""

    # Figure 2
    random_qubits: tuple[int, ...] = (2, 4, 6, 8, 10)
    random_pairs: int = 200
    random_repeats: int = 50
    ghz_rates: tuple[float, ...] = (0.002, 0.005, 0.01, 0.02, 0.035, 0.05)
    ghz_repeats: int = 400
    # Figure 3
    grid_rates: tuple[float, ...] = (0.005, 0.01, 0.02)
    grid_copies: tuple[int, ...] = (1000, 2000, 5000, 10_000, 20_000, 50_000, 100_000)
    # Figure 4
    count_samples: int = 4000
    line_qubits: tuple[int, ...] = (2, 4, 6, 8, 12, 16, 20)
    depth_qubits: tuple[int, ...] = (4, 8, 16, 32, 64, 96, 128)
    # Figure 5
    noisy_copies: tuple[int, ...] = (1000, 3000, 10_000, 30_000, 100_000, 300_000)
    synthesised_copies: tuple[int, ...] = (1000, 3000, 10_000)
    # The closed forms and the parity condition
    formula_qubits: int = 8


FULL = Sizes()
SMALL = Sizes(
    random_qubits=(2, 8),
    random_pairs=20,
    random_repeats=15,
    ghz_rates=(0.005, 0.02),
    ghz_repeats=100,
    grid_rates=(0.01,),
    grid_copies=(2000, 40_000),
    count_samples=100,
    line_qubits=(4, 8),
    depth_qubits=(4, 16),
    noisy_copies=(3000, 150_000),
    synthesised_copies=(100, 400),
    formula_qubits=5,
)
