"""Convergence studies, a reference solver, and figures."""
