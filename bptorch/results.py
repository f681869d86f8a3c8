"""From a run's state to the `Estimate` that the user sees."""

import numpy as np
import torch
from torch import Tensor

from bptorch.attempts import Attempts
from bptorch.autodiff.replay import Derivatives
from bptorch.execution.runner import Runner
from bptorch.preparation import Preparation
from bptorch.problems.geometry import BoxGeometry
from bptorch.statistics.estimate import Estimate
from bptorch.statistics.summary import Summary

AT_HORIZON = (
    "At t = T the solution is the terminal value g itself. Time runs backwards here: for the state "
    "a time T after g, ask for t = 0."
)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a run, with the estimate so far."""

    def __init__(self, estimate: Estimate) -> None:
        super().__init__()
        self.estimate = estimate


def assemble(attempts: Attempts, shape: tuple[int, ...], derivatives: Derivatives) -> Estimate:
    """The estimate so far, in the shape of the query and linked to autograd.

    Points that the run has not reached are NaN, and not reliable.
    """
    prepared, runner = attempts.prepared, attempts.runner
    assert runner is not None
    summary = runner.summary()
    assert summary is not None
    verdict = runner.verdict(summary)
    model, like = prepared.model, prepared.points.x
    x, t = like.view(*shape, -1).clone(), (model.horizon - prepared.points.time_left).view(shape)
    if model.is_system:
        shape = (*shape, len(model.equations))

    def tensor(array: np.ndarray) -> Tensor:
        is_flag = array.dtype == bool
        whole = np.full((len(like), *array.shape[1:]), False if is_flag else np.nan)
        whole[: len(array)] = array
        return torch.from_numpy(whole).to(like.device, torch.bool if is_flag else like.dtype)

    def shaped(values: Tensor) -> Tensor:
        return values.reshape(shape + values.shape[2:])

    u, Du, Du_stderr = tensor(verdict.value), None, None
    if summary.gradient is not None:
        with runner.job.mode.without_grad():
            Dv = prepared.surrogate_gradient(prepared.points)
        Du = _without_flux(prepared, tensor(summary.gradient.mean) + Dv)
        reached = Du[: summary.points].cpu().numpy()
        Du_stderr = shaped(tensor(verdict.gradient_stderr(summary.gradient, reached)))
    u, Du = derivatives.attach(u, Du, runner, summary.trees)

    return Estimate(
        value=shaped(u),
        stderr=shaped(tensor(verdict.stderr)),
        bias=shaped(tensor(verdict.bias.bound)),
        gradient=None if Du is None else shaped(Du),
        gradient_stderr=Du_stderr,
        defect=shaped(tensor(summary.value.moments.mean)) if prepared.surrogates else None,
        tail_index=shaped(tensor(verdict.tail_index)),
        reliable=shaped(tensor(verdict.reliable)),
        trees=summary.trees,
        particles=summary.particles,
        seconds=runner.seconds,
        seed=prepared.seed,
        surrogate=attempts.solution,
        strategy=runner.job.strategy,
        warnings=(*verdict.warnings(), *_notes(attempts, runner, summary)),
        problem=prepared.problem,
        x=x,
        t=t.clamp_min(0),
        groups=summary.value.moments.groups,
    )


def _without_flux(prepared: Preparation, Du: Tensor) -> Tensor:
    """`Du`, with 0 across each reflecting face that a point lies on. A surrogate's may not be."""
    geometry, x = prepared.model.geometry, prepared.points.x
    if not isinstance(geometry, BoxGeometry):
        return Du
    on_face = ((x == geometry.low.to(x)) | (x == geometry.high.to(x))) & (
        prepared.points.time_left > 0
    )[:, None]
    reflects = torch.tensor([each.reflects for each in prepared.model.equations], device=x.device)
    return Du.masked_fill(on_face[:, None] & reflects[:, None], 0.0)


def _notes(attempts: Attempts, runner: Runner, summary: Summary) -> list[str]:
    """The warnings beside the verdict's."""
    prepared, notes = attempts.prepared, [runner.shortcoming, attempts.failure]
    if summary.points < len(prepared.points):
        notes.append(
            f"Only the first {summary.points:,} of {len(prepared.points):,} points were reached."
        )
    if runner.findings.at_horizon.all():
        notes.append(AT_HORIZON)
    notes += dict.fromkeys(equation.diffusion.bias for equation in prepared.model.equations)
    return [note for note in notes if note]
