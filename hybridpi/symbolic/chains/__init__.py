"""Formulas for what a Markov chain has no closed form for. Each evaluates numerically."""
