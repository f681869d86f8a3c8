"""Multilevel Monte Carlo over the length of the steps, around any strategy."""
