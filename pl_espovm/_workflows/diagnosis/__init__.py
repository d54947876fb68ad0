"""Finding out why a fidelity is low.

A *turn* is a small rotation that a wire has at the end of the preparation. A *survey* lists the
fidelities and Pauli words that show a target's errors, and works the errors out from their values.
"""
