"""Folded formulas, numeric nodes, derivation steps and their layout. Knows no model."""
