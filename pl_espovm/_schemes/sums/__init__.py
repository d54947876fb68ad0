"""Sums of Pauli words, measured in overlapping groups that commute."""

from pl_espovm._schemes.sums.scheme import CommutingScheme

__all__ = ["CommutingScheme"]
