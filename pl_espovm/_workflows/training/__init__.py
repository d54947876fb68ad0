"""A whole optimisation within one budget of shots."""
