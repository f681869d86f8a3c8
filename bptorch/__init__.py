"""Semilinear parabolic PDEs in high dimension, by marked branching diffusions.

The public interface is the names below and `bptorch.theory`. Every other module is private.
"""

import importlib
from types import ModuleType

from bptorch.diffusions.base import Diffusion, Move
from bptorch.diffusions.brownian import Brownian
from bptorch.diffusions.euler import Euler
from bptorch.diffusions.frozen_drift import FrozenDrift
from bptorch.diffusions.geometric_brownian import GeometricBrownian
from bptorch.diffusions.heston import Heston
from bptorch.diffusions.jumps import Jumps
from bptorch.diffusions.ornstein_uhlenbeck import OrnsteinUhlenbeck
from bptorch.diffusions.square_root import SquareRoot
from bptorch.errors import BptorchError, BudgetError, ProblemError, ReliabilityWarning
from bptorch.expressions.polynomial import unknown
from bptorch.files.problem_files import load
from bptorch.learning.labels import Labels
from bptorch.learning.learn import learn
from bptorch.learning.solution import Solution
from bptorch.problems.conditions import Faces, Flux
from bptorch.problems.domain import Ball, Box, LevelSet
from bptorch.problems.events import Event, Exercise
from bptorch.problems.problem import Problem
from bptorch.solver.estimator import estimate
from bptorch.solver.simulation import simulate
from bptorch.statistics.estimate import Estimate
from bptorch.stored import load_result
from bptorch.strategies.auto import Auto
from bptorch.strategies.base import Strategy
from bptorch.strategies.guided.strategy import Guided
from bptorch.strategies.product.importance import Importance
from bptorch.strategies.product.lifetimes import Gamma, Lifetime
from bptorch.strategies.product.plain import Plain
from bptorch.strategies.product.resampling import Resampling
from bptorch.strategies.splitting.strategy import Splitting
from bptorch.studies.plot import plot

__version__ = "0.3.0"

u, Du = unknown("u")

__all__ = [
    "Auto", "Ball", "Box", "BptorchError", "Brownian", "BudgetError", "Diffusion", "Du", "Estimate",
    "Euler", "Event", "Exercise", "Faces", "Flux", "FrozenDrift", "Gamma", "GeometricBrownian",
    "Guided", "Heston", "Importance", "Jumps", "Labels", "LevelSet", "Lifetime", "Move",
    "OrnsteinUhlenbeck", "Plain", "Problem", "ProblemError", "ReliabilityWarning", "Resampling",
    "Solution", "Splitting", "SquareRoot", "Strategy",
    "estimate", "learn", "load", "load_result", "plot", "simulate", "u", "unknown",
]  # fmt: skip


def __getattr__(name: str) -> ModuleType:
    if name == "theory":  # on demand, since SciPy's integrators are slow to import
        return importlib.import_module("bptorch.theory")
    raise AttributeError(f"module 'bptorch' has no attribute {name!r}")
