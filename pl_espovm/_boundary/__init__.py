"""The PennyLane boundary: tapes in, snapshots out."""
