"""The verdict on each derivative, by the same checks and ladders as that on the value.

A derivative's arrays are `(points, unknowns * entries)`.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bptorch.diagnostics.findings import Findings, Unresolved
from bptorch.statistics.doubts import INHERITED, Doubt
from bptorch.statistics.ladder import CLEAR, Bias, Biases, Ladder
from bptorch.statistics.summary import Summary
from bptorch.statistics.verdict import Verdict, judge

NOTICEABLE = 0.01  # of a derivative that has no tolerance: a bias that is worth a narrower bump
UNSEEN_TREES = 3.0  # that may differ, if none was seen to: the rule of three

Tolerance = Callable[[np.ndarray], np.ndarray]


class Gains(NamedTuple):
    """`(points, entries)`: the factors by which errors of the value enter a derivative."""

    rough: np.ndarray
    smooth: np.ndarray


def _of_each(values: Any, like: Verdict, factors: np.ndarray) -> np.ndarray:
    """Each unknown's values, times the factor of each entry."""
    values = np.broadcast_to(values, like.value.shape)
    return np.asarray(values[:, :, None] * factors[:, None]).reshape(len(values), -1)


def _inherited(value: Verdict, entries: int) -> Doubt:
    return Doubt(INHERITED, (~value.reliable).repeat(entries, 1), "", ())


def _missed_by_all(value: Verdict, gains: Gains) -> np.ndarray:
    """What the value's ladders and samples do not show is missing from a derivative too."""
    unresolved, unseen = value.findings.unresolved, np.maximum(value.bias.unseen, value.rare_part)
    return _of_each(unseen + unresolved.levels + unresolved.steps, value, gains.smooth)


def _of_rule(value: Verdict, gains: Gains, is_of_param: bool) -> np.ndarray:
    """The slope of what a rule for stopping loses, which is at most the gap between the bounds.

    A param moves the best rule, and the loss grows like the square of that, to a quarter of `u`
    over one scale. So its slope is then the root of the gap.
    """
    gap = 2 * value.bias.half_gap
    return _of_each(np.sqrt(gap * np.abs(value.value)) if is_of_param else gap, value, gains.smooth)


def of_samples(
    own: Summary,
    value: Verdict,
    gains: Gains,
    tolerance: Tolerance,
    of_steps: Ladder,
    is_of_param: bool,
) -> Verdict:
    """For a derivative that has samples of its own."""
    assert own.bumps is not None
    findings, moments = value.findings, own.value.moments
    size = np.abs(value.value) + value.stderr * own.trees**0.5
    rounding = _of_each(findings.epsilon * np.abs(value.value), value, gains.rough)
    rounding += _of_each(findings.error_from_dtype, value, gains.smooth)

    change, noise = own.bumps.mean, own.bumps.stderr
    is_blank = (moments.mean == 0) & (moments.stderr == 0)
    unseen = is_blank * _of_each(UNSEEN_TREES * size / own.trees, value, gains.smooth)
    unseen += _missed_by_all(value, gains)
    if is_of_param:  # the surrogate that ends the paths of a steady state does not follow it
        unseen += findings.unresolved.memory * np.abs(moments.mean)
    stderr = np.maximum(moments.stderr, rounding)
    clear = np.maximum(np.abs(change) - CLEAR * noise - rounding, 0)
    bound = np.abs(change) + np.nan_to_num(noise, posinf=0.0)
    bumps = Bias(bound, np.nan_to_num(bound / stderr), np.nan_to_num(clear / stderr), 0 * bound)

    none = Bias(*[0 * bound] * 4)
    known = Biases(none, none, unseen, _of_rule(value, gains, is_of_param), bumps)
    verdict = judge(own, _for_columns(findings, rounding), tolerance, of_steps, known)
    # No surrogate would cure them.
    doubts = [dataclasses.replace(each, is_curable=False) for each in verdict.doubts]
    usual_size = _of_each(np.abs(value.value), value, gains.smooth)
    of_bumps = _too_wide(verdict, clear, usual_size, tolerance)
    doubts += [of_bumps] * bool(np.any(of_bumps.where))
    doubts = [*doubts, _inherited(value, gains.rough.shape[1])]
    return dataclasses.replace(verdict, doubts=doubts)


def _too_wide(
    own: Verdict, clear: np.ndarray, usual_size: np.ndarray, tolerance: Tolerance
) -> Doubt:
    """Where differences of two orders clearly disagree. At a kink, their gap bounds nothing."""
    size = np.maximum(np.abs(own.value), NOTICEABLE * usual_size)
    allowed = np.maximum(np.maximum(NOTICEABLE * size, 2 * own.stderr), tolerance(own.value))
    finding = "its differences still change by {:.2g} with their width, so u may have a kink nearby"
    remedies = ("a point that is further from T, from the dates and from the boundary",)
    return Doubt("bump", own.reliable & (clear > allowed), finding, remedies, clear)


def with_kink_at_horizon(own: Verdict, at_a_kink: np.ndarray) -> Verdict:
    """The derivative in `t` at `T`, where a kink of `g` makes `u` go like `sqrt(T - t)`."""
    finding = "at t = T it may be infinite, since the terminal value has a kink or a jump"
    doubt = Doubt("bump", own.reliable & at_a_kink, finding, ("an earlier time",))
    return dataclasses.replace(own, doubts=[*own.doubts, *[doubt] * bool(np.any(doubt.where))])


def _for_columns(findings: Findings, rounding: np.ndarray) -> Findings:
    """With nothing that the value's own verdict has seen to."""
    nowhere, zeros = np.zeros((len(rounding), 1), dtype=bool), np.zeros_like(rounding)
    return Findings(
        findings.epsilon, nowhere, nowhere, nowhere, nowhere, zeros, rounding, zeros, [], [], 0.0,
        Unresolved(zeros[0], zeros[0]), True, False, findings.in_use, 1,
    )  # fmt: skip


def of_gradient(
    summary: Summary, value: Verdict, Du: np.ndarray, gains: Gains, of_steps: Ladder
) -> Verdict:
    """For the gradient that trees give themselves, `(points, unknowns, d)`.

    The value's verdict has checked its samples already.
    """
    assert summary.gradient is not None
    stderr = value.gradient_stderr(summary.gradient, Du)
    is_open = ~value.findings.at_horizon[..., None]

    def flat(array: np.ndarray) -> np.ndarray:
        return np.broadcast_to(array, Du.shape).reshape(len(Du), -1)

    def left_out(ladder: Ladder, last_two: Any) -> Bias:
        bound = clear = np.zeros_like(stderr)
        if last_two is not None:
            # An older checkpoint has only the slope, which is at least as large.
            entries = slice(2, None) if last_two.mean.shape[2] > 2 else slice(1, 2)
            bound, clear = (each[..., entries] * is_open for each in ladder.left_out(last_two))
        ratios = (np.nan_to_num(each / stderr) for each in (bound, clear, 0 * clear))
        return Bias(flat(bound), *map(flat, ratios))

    unseen = (_missed_by_all(value, gains) + _of_rule(value, gains, False)) * flat(is_open)
    bias = Biases(left_out(Ladder(), summary.levels), left_out(of_steps, summary.steps), unseen)
    doubts, is_at_precision = [_inherited(value, Du.shape[2])], summary.gradient.stderr < stderr
    arrays = flat(Du), flat(stderr), bias, flat(value.tail_index[..., None])
    return Verdict(*arrays, doubts, value.findings, flat(is_at_precision))


def side_by_side(verdicts: Sequence[Verdict]) -> Verdict:
    """As one, whose first columns are the value's."""
    if len(verdicts) == 1:
        return verdicts[0]

    def joined(parts: Sequence[Any]) -> Any:
        if all(part is None for part in parts):
            return None
        if any(isinstance(part, Bias) for part in parts):
            return Bias(*(joined([p[k] if p else 0.0 for p in parts]) for k in range(4)))
        pairs = zip(parts, verdicts, strict=True)
        return np.concatenate([np.broadcast_to(p, v.value.shape) for p, v in pairs], 1)

    def padded(place: int, own: Any, others: Any) -> np.ndarray:
        return np.asarray(joined([own if k == place else others for k in range(len(verdicts))]))

    doubts = [
        dataclasses.replace(d, where=padded(k, d.where, False), figure=padded(k, d.figure, 0.0))
        for k, verdict in enumerate(verdicts)
        for d in verdict.doubts
    ]
    names = ("value", "stderr", "tail_index", "is_at_precision")
    arrays = {name: joined([getattr(each, name) for each in verdicts]) for name in names}
    bias = Biases(*map(joined, zip(*(each.bias for each in verdicts), strict=True)))
    return dataclasses.replace(verdicts[0], bias=bias, doubts=doubts, **arrays)
