"""Numeric functions for a model, simulation, escape paths and checks."""
