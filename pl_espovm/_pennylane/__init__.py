"""The measurements, the decorator and the transform, as PennyLane sees them."""
