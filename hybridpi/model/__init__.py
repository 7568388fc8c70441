"""Formulas, model files and state spaces."""
