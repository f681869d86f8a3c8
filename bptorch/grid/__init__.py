"""Finite differences in one to three variables. No error bar rests on them.

`axes` places the nodes, `edges` closes the grid, `scheme` turns the equation into ordinary
differential equations, and `stepping` integrates those. `steady` finds where they come to rest.
Both solve linear systems in the `jacobian`.
"""
