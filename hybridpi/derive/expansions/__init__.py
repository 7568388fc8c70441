"""What the loop expansion, the moment equations and weak coupling are built from.

elimination, cumulants, stationary_series,     the generator of X, and its cumulants in ε
    stationary_orders, two_times, loop_steps
monomials, moment_sets, moment_systems,        the exact generator on polynomials
    closure
coupling, diagrams, wick, moment_series        vertices, contractions and the exact terms
indices, inputs, notation, dynamics,           what they share
    fixed_points, rest, identities
"""
