"""Rights to exercise: a lower and an upper bound from one rule and one martingale.

`legs` goes from one date to the next, `walk` sweeps back over all of them, and `strategy` makes
that an estimator.
"""
