"""Shadow tomography with equatorial stabilizer measurements, for PennyLane."""

from pl_espovm._data.errors import UnderSampledWarning

__version__ = "0.1.0"

__all__ = ["UnderSampledWarning"]
