"""What the loop expansion, the moment equations and weak coupling are built from.

elimination, cumulants, stationary_series     the generator of X alone, and its cumulants in ε
monomials, closure                            the exact generator on polynomials
coupling, diagrams, moment_series             vertices, Wick contraction, and the exact terms
indices, dynamics, fixed_points, rest         what they share
"""
