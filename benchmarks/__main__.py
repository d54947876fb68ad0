"""Print the table of speed and memory.

Times are warm, the best of several, on one thread unless a row says otherwise, from the QNode's
call to its result. On a shared machine a call can take half as long again, even in CPU time. So
compare two versions by running them in turns, as ``harness.best_times`` does, not by their tables.
"""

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
