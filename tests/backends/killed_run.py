"""A checkpointed QNode. Run as a script with a folder, it kills itself after 50 circuits."""

import signal
import sys

import pl_espovm as espovm
from tests.devices import Fragile
from tests.qnodes import asymmetric, make


def circuit(device, folder, measure=espovm.shadow, **options):
    options = {"shots": 2000, "shots_per_setting": 18, "seed": None, **options}
    return make(asymmetric, measure, device, checkpoint=folder, **options)


if __name__ == "__main__":
    circuit(Fragile(50, lambda: signal.raise_signal(signal.SIGKILL)), sys.argv[1])(0.7)
