"""What the loop expansion, the moment equations and weak coupling are built from.

elimination, cumulants, stationary_series, loop_steps   the generator of X, and its cumulants in ε
monomials, moment_systems, closure                      the exact generator on polynomials
coupling, diagrams, wick, moment_series                 vertices, contractions and the exact terms
indices, dynamics, fixed_points, rest                   what they share
"""
