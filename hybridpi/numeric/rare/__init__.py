"""The parts of `quasipotential` and `escape`."""
