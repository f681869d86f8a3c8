"""Polynomials in the unknowns, and formulas."""
