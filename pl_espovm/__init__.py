"""Shadow tomography with equatorial stabilizer measurements, for PennyLane.

The method is that of Park, Teo and Jeong, Phys. Rev. Research 7, 033097 (2025).
"""

from pl_espovm import targets
from pl_espovm._circuits.chip import best_qubits
from pl_espovm._circuits.noise import MeasurementNoise
from pl_espovm._core.errors import UnderSampledWarning
from pl_espovm._pennylane.decorator import with_shadows
from pl_espovm._pennylane.measurements import expval, fidelity, shadow
from pl_espovm._pennylane.transform import shadow_tapes
from pl_espovm._results.estimate import Estimate
from pl_espovm._results.shadow import Shadow
from pl_espovm._workflows.calibration import Calibration
from pl_espovm._workflows.diagnosis.diagnose import diagnose
from pl_espovm._workflows.experiment import Experiment
from pl_espovm._workflows.gradient import gradient
from pl_espovm._workflows.loading import load
from pl_espovm._workflows.monitor import Monitor
from pl_espovm._workflows.planning import plan
from pl_espovm._workflows.probing import calibrate, plan_calibration
from pl_espovm._workflows.shots_needed import shots_needed
from pl_espovm._workflows.training.train import train

__version__ = "0.3.0"

__all__ = [
    "Calibration",
    "Estimate",
    "Experiment",
    "MeasurementNoise",
    "Monitor",
    "Shadow",
    "UnderSampledWarning",
    "best_qubits",
    "calibrate",
    "diagnose",
    "expval",
    "fidelity",
    "gradient",
    "load",
    "plan",
    "plan_calibration",
    "shadow",
    "shadow_tapes",
    "shots_needed",
    "targets",
    "train",
    "with_shadows",
]
