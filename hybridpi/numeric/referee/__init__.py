"""The parts of `check` and of the brute-force numerics that it compares results with."""
