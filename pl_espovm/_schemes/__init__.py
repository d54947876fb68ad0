"""Ways to measure: strata, the schemes that offer them, and the plan of a run.

A scheme is known once its module is imported. Where predictions tie, the first of these wins.
"""

from pl_espovm._schemes import stabilizer_settings, star, sums, union

__all__ = ["stabilizer_settings", "star", "sums", "union"]
