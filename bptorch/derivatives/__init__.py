"""Derivatives with error bars, beside the gradient that trees give themselves.

`request` checks what is asked. `lines` places the bumped problems, with the weights of `stencils`
and the sizes of `scales`. `differences` samples them on shared random numbers, and `pathwise` takes
the place of that for a param with many entries.
"""
