"""Known quantum states: what a fast path samples from, and what an exact value is taken of."""
