"""Strategies by name, or from plain data."""

from collections.abc import Mapping
from typing import Any

from bptorch.errors import ProblemError, brief
from bptorch.problems.data import by_kind, lower_keys
from bptorch.strategies.auto import Auto
from bptorch.strategies.base import Strategy
from bptorch.strategies.guided.strategy import Guided
from bptorch.strategies.product.importance import Importance
from bptorch.strategies.product.lifetimes import Gamma
from bptorch.strategies.product.plain import Plain
from bptorch.strategies.product.resampling import Resampling
from bptorch.strategies.splitting.strategy import Splitting
from bptorch.strategies.stopping.strategy import Stopping

STRATEGIES = {
    "auto": Auto,
    "plain": Plain,
    "importance": Importance,
    "resampling": Resampling,
    "splitting": Splitting,
    "guided": Guided,
    "stopping": Stopping,
}


def resolve(given: Any) -> Strategy:
    """The strategy that an instance, a name or the result of `describe` stands for."""
    if isinstance(given, Mapping):
        given = lower_keys(given)
        if isinstance(given.get("lifetime"), Mapping):
            given["lifetime"] = by_kind(
                "lifetime", {"kind": "gamma", **given["lifetime"]}, {"gamma": Gamma}
            )
    strategy = by_kind("strategy", given, STRATEGIES)
    if not isinstance(strategy, Strategy):
        raise ProblemError(
            f"strategy must be a name or an instance such as Plain(), not {brief(given)}."
        )
    return strategy
