"""What is asked of a state: targets and observables, and how each scores a snapshot."""
