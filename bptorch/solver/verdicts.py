"""The verdicts of an attempt on its value and its derivatives, and the goal for them together."""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bptorch.derivatives import scales
from bptorch.derivatives.request import GRADIENT, TIME
from bptorch.diagnostics.findings import Findings
from bptorch.execution.job import Job
from bptorch.execution.preparation import Preparation
from bptorch.statistics.derivative_verdicts import (
    NOTICEABLE,
    Gains,
    of_gradient,
    of_samples,
    side_by_side,
    with_kink_at_horizon,
)
from bptorch.statistics.goal import VALUE, Goal
from bptorch.statistics.summary import Summary
from bptorch.statistics.verdict import Verdict, judge
from bptorch.strategies.smoothness_of_g import smoothness_of_g


@dataclass(frozen=True)
class Verdicts:
    """On one summary of a job. Read them with NumPy's warnings off."""

    prepared: Preparation
    job: Job
    findings: Findings
    goal: Goal
    summary: Summary

    @functools.cached_property
    def value(self) -> Verdict:
        """That on `u`."""
        findings = self.findings.of_first(self.summary.points)
        return judge(self.summary, findings, self.goal.tolerance, self.job.plan.ladder_of_steps)

    @functools.cached_property
    def sampled(self) -> dict[str, Verdict]:
        """Those on the derivatives that have samples of their own."""
        found, ladder = {}, self.job.plan.ladder_of_steps
        for name, own in (self.summary.derived or {}).items():
            gains = Gains(*(self._array(each) for each in self.job.derivatives[name].gains()))
            tolerance = functools.partial(self.goal.tolerance_of, name)
            is_of_param = name in self.prepared.request.params
            found[name] = of_samples(own, self.value, gains, tolerance, ladder, is_of_param)
        if TIME in found and self.findings.at_horizon.any():
            at_a_kink = self.value.findings.at_horizon & self._has_kinked_g()
            found[TIME] = with_kink_at_horizon(found[TIME], at_a_kink)
        return found

    @functools.cached_property
    def gradient(self) -> Verdict:
        """That on the gradient of the trees."""
        prepared, value, summary = self.prepared, self.value, self.summary
        assert summary.gradient is not None
        smooth, unresolved = (
            np.zeros((summary.points, self.job.model.dim)),
            value.findings.unresolved,
        )
        with self.job.mode.without_grad():
            Dv = self._array(prepared.surrogate_gradient(prepared.points))
            if np.any(
                value.bias.unseen + value.bias.half_gap + unresolved.levels + unresolved.steps
            ):
                scale = prepared.paths.once("spread", lambda: scales.in_space(prepared.paths))
                smooth = self._array(1 / scale)
        Du = np.where(self._array(_without_flux(prepared)) > 0, 0.0, summary.gradient.mean + Dv)
        gains = Gains(0 * smooth, smooth)
        return of_gradient(summary, value, Du, gains, self.job.plan.ladder_of_steps)

    def of_derivatives(self) -> dict[str, Verdict]:
        """In the order in which they were asked for."""
        names = self.prepared.request.names
        return {name: self.sampled.get(name) or self.gradient for name in names}

    @functools.cached_property
    def watched(self) -> dict[str, Verdict]:
        """Those that can change the course of the run."""
        is_watched = self.summary.gradient is not None and self.goal.has_tolerance_of(GRADIENT)
        return {
            VALUE: self.value,
            **self.sampled,
            **({GRADIENT: self.gradient} if is_watched else {}),
        }

    def together(self) -> tuple[Verdict, Goal]:
        """Those as one, with a goal that has a tolerance for each column."""
        widths = {name: each.value.shape[1] for name, each in self.watched.items()}
        return side_by_side([*self.watched.values()]), self.goal.by_column(widths)

    def unmet(self) -> list[str]:
        """Which of the value and the derivatives have a tolerance that they do not meet."""

        def is_met(name: str, own: Verdict) -> bool:
            is_within = own.stderr + own.bias.bound <= self.goal.tolerance_of(name, own.value)
            return bool((own.reliable & is_within).all())

        asked = {name: e for name, e in self.watched.items() if self.goal.has_tolerance_of(name)}
        return [name for name, own in asked.items() if not is_met(name, own)] or [*asked]

    def too_wide(self) -> list[str]:
        """The derivatives whose bumps leave a bias that is clearly in the way."""
        found = []
        for name, own in self.sampled.items():
            assert own.bias.bumps is not None
            clear = own.bias.bumps.clear_ratio * own.stderr
            allowed = self.goal.tolerance_of(name, own.value) / 2
            if not self.goal.has_tolerance_of(name):
                allowed = np.maximum(NOTICEABLE * np.abs(own.value), 2 * own.stderr)
            found += [name] * bool((clear > allowed).any())
        return found

    def _has_kinked_g(self) -> np.ndarray:
        """For each unknown, whether `g` or its gradient may jump."""
        model, x = self.job.model.original, self.prepared.points.x[:1].expand(4, -1)
        flaws = [smoothness_of_g(model, unknown, x) for unknown in model.unknowns]
        return np.array([bool(each.kink or each.jump) for each in flaws])

    def _array(self, values: Tensor) -> np.ndarray:
        return values[: self.summary.points].cpu().double().numpy()


def _without_flux(prepared: Preparation) -> Tensor:
    """Where `Du` is 0, across a reflecting face that a point lies on. A surrogate's may not be."""
    x, is_early = prepared.points.x, (prepared.points.time_left > 0)[:, None]
    on_face = [
        each.boundary.is_insulated_at(x) if each.boundary else torch.zeros_like(x, dtype=torch.bool)
        for each in prepared.model.equations
    ]
    return torch.stack(on_face, 1) & is_early[:, None]
