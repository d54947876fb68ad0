"""Print the table of speed and memory."""

from benchmarks import hardware, peers, scaling
from benchmarks.harness import print_table

PARTS = [
    peers.dense,
    peers.stabilizer,
    peers.pennylane_shadows,
    peers.shots_for_a_percent,
    peers.gradient,
    scaling.per_snapshot,
    scaling.threads,
    scaling.more_shots,
    scaling.memory,
    scaling.start_up,
    scaling.plugins,
    hardware.one_job,
]

print_table("make bench", ["task", "pl_espovm", "baseline", "ratio"], PARTS)
