"""Sums of Pauli words, measured in overlapping groups that commute."""

from pl_espovm._schemes.sums.commuting import CommutingScheme

__all__ = ["CommutingScheme"]
