"""Learning `u`: `Labels` for a user's own training, and `learn`, which trains a `Solution`.

There are four kinds of surrogate. Each has a module for what it is, and one for how it is found:

    spline              grids               finite differences, in one to three dimensions
    small_network       small_training      least squares on the residual of the equation
    general_network     general_training    regression on labels for `u` and `Du`
    dated_network       dated_training      regression on the value of going on, for an Exercise

`ways` chooses among them, and `training` is the interface that they share. `learn` drives it for a
user's call, and `automatic` within `estimate`.
"""
