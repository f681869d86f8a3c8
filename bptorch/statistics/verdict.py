"""Whether an error bar can be trusted, and if not, why.

The thresholds were chosen on the tuning seeds of `experiments/calibration.py`, which reports on
other seeds.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bptorch.diagnostics.findings import Findings
from bptorch.statistics import doubts as words
from bptorch.statistics.doubts import Doubt
from bptorch.statistics.ladder import Biases, Ladder, measured_bias
from bptorch.statistics.moments import Moments
from bptorch.statistics.summary import Channel, Summary

LEAST_GROUPS = 16
OFF = 4  # standard errors, beyond which a second opinion disagrees
LEAST_SAMPLES = 16  # of a term, in expectation, for its share of the error to be known
MOST_TREES = 1e12  # that are worth advising
NEGLIGIBLE = 0.3  # of the standard error
#: Tail indices. A two-sided tail largely cancels, and so may be heavier than a one-sided one.
HEAVY_ONE_SIDED, HEAVY = 0.55, 0.85
HEAVIEST = 0.9  # whose unseen part can still be bounded
ONE_SIDED = 0.5  # the net share of the tail on one side
MOST_SHARE = 0.5  # of the variance, in effect, on the largest sample
MOST_SKEW = 0.5  # of the estimate
ROUNDING = 2.0  # the least relative error, in units of the dtype's epsilon
NETWORK_ROUNDING = 8  # times as much, in the gradient of a learned surrogate

_GRADIENTS = "gradient's samples"
_HARDER = (words.DEFAULT, words.SURROGATE, words.SHORTER)


@dataclass(frozen=True)
class Verdict:
    """The estimate with its error bar, and the doubts, each where it is the first to apply.

    Attributes:
        is_at_precision: where the sampling error is below what the dtype resolves, so that `stderr`
            is the rounding level, and more trees would gain nothing.
        trees_needed: to show the rare features that have been missed.
        rare_part: what those may add, even if that is below the standard error.
    """

    value: np.ndarray
    stderr: np.ndarray
    bias: Biases
    tail_index: np.ndarray
    doubts: list[Doubt]
    findings: Findings
    is_at_precision: np.ndarray
    trees_needed: float = 0.0
    rare_part: np.ndarray | float = 0.0

    @property
    def reliable(self) -> np.ndarray:
        """Where no doubt applies."""
        result = np.ones_like(self.stderr, dtype=bool)
        for doubt in self.doubts:
            result &= ~np.asarray(doubt.where)
        return result

    def warnings(self, is_out_of_time: bool, subject: str = "") -> list[str]:
        """The doubts in words."""
        return words.in_words(self.doubts, self.findings.in_use, is_out_of_time, subject)

    def gradient_stderr(self, moments: Moments, gradient: np.ndarray) -> np.ndarray:
        """The standard error of `Du`, which is at least its rounding."""
        floor = ROUNDING * self.findings.epsilon * np.abs(gradient)
        floor = (
            floor * np.where(self.findings.error_from_network > 0, NETWORK_ROUNDING, 1)[..., None]
        )
        with np.errstate(all="ignore"):  # the dtype spoils the same share of it as of the value
            size = np.abs(self.value) + self.stderr * moments.weights[1] ** 0.5
            share = np.nan_to_num(self.findings.error_from_dtype / size, posinf=0.0)
        floor = floor + share[..., None] * np.abs(gradient)
        return np.where(self.findings.at_horizon[..., None], 0.0, np.maximum(moments.stderr, floor))


def judge(
    summary: Summary,
    findings: Findings,
    tolerance: Callable[[np.ndarray], np.ndarray],
    of_steps: Ladder,
    of_derivative: Biases | None = None,
) -> Verdict:
    """Apply every check to the value, and the checks on the samples to the gradient too.

    `tolerance` gives the error that is good enough for a value, or 0. The summary may be that of a
    derivative, which has some biases of its own.
    """
    moments = summary.value.moments
    with np.errstate(all="ignore"):
        index, _ = summary.value.tail
        size = np.abs(moments.mean) + np.abs(findings.surrogate)
        floor = ROUNDING * findings.epsilon * size + findings.error_from_dtype
        stderr = np.hypot(np.maximum(moments.stderr, floor), findings.error_from_network)
        if summary.bounds is not None:
            stderr = np.maximum(stderr, summary.bounds.stderr.max(-1))
        value = moments.mean + findings.surrogate
        bias = measured_bias(summary, stderr, findings.is_known, of_steps, findings.unresolved)
        if summary.bounds is not None:
            bias = bias._replace(half_gap=_half_gap(summary.bounds, findings))
        if of_derivative is not None:
            bias = of_derivative._replace(levels=bias.levels, steps=bias.steps)
        missed = list(_missed(summary, findings, stderr))
        if missed:
            bias = bias._replace(unseen=np.max([each.mass for each in missed], 0))
        unresolved = findings.unresolved
        if (share := unresolved.of_defect + unresolved.memory) or np.any(unresolved.tails):
            beyond = share * np.abs(moments.mean) + unresolved.tails * ~findings.is_known
            bias = bias._replace(unseen=bias.unseen + beyond)
        is_spiky = np.any(findings.surrogate) or of_derivative is not None
        of_tail = _beyond_largest(summary, findings) if is_spiky else np.zeros_like(stderr)
        has_room = stderr + bias.bound + of_tail <= tolerance(value)
        has_room = (of_tail > 0) & (has_room | (summary.bounds is not None))
        bias = bias._replace(unseen=bias.unseen + np.where(has_room, of_tail, 0.0))
        is_within = stderr + bias.bound <= tolerance(value)
        rare_features = (_rare_feature(each, summary.trees, is_within) for each in missed)
        checks = itertools.chain(
            _checks(summary, findings, stderr, rare_features, has_room),
            _second_opinion(findings, value, OFF * stderr + bias.bound, tolerance(value)),
        )
        doubts = []
        is_sure = findings.is_known if summary.gradient is None else findings.at_horizon
        unexplained = np.broadcast_to(~is_sure, value.shape)
        for doubt in itertools.chain(
            checks, _bias_checks(bias, is_within, findings.in_use.given_step)
        ):
            where = unexplained & doubt.where
            if where.any():
                doubts.append(dataclasses.replace(doubt, where=where))
                unexplained = unexplained & ~where
    stderr, index = (np.where(findings.is_known, 0.0, array) for array in (stderr, index))
    needed = max((each.trees_needed for each in missed if each.mass.any()), default=0.0)
    rare_part = np.max([each.whole for each in missed], 0) if missed else 0.0
    is_at_precision = moments.stderr <= floor
    return Verdict(value, stderr, bias, index, doubts, findings, is_at_precision, needed, rare_part)


def _half_gap(bounds: Moments, findings: Findings) -> np.ndarray:
    """An unknown that has no rights may read those that have, and so gets their widest."""
    half = np.diff(bounds.mean).clip(0).reshape(len(bounds.mean), -1, findings.per_variant) / 2
    half = np.where(half.any(0), half, half.max(-1, keepdims=True)).reshape(len(half), -1)
    return np.where(findings.is_known, 0.0, half)


def _checks(
    summary: Summary,
    findings: Findings,
    stderr: np.ndarray,
    rare_features: Iterator[Doubt],
    tail_is_bias: np.ndarray,
) -> Iterator[Doubt]:
    """Every check, in the order in which they are reported."""
    moments, extremes = summary.value.moments, summary.value.extremes.values

    yield Doubt(
        "no mean",
        findings.diverges,
        "with every coefficient made positive the equation blows up before the horizon, so the "
        "estimator probably has no mean, whatever the samples look like. More trees will not help",
        (words.SURROGATE, words.SHORTER),
    )
    yield Doubt(
        "unchecked",
        findings.unchecked,
        "max_seconds left no time to check that the series of trees converges",
        (words.MORE_TIME,),
    )
    for channel in filter(None, (summary.value, summary.slope)):
        overflowed = ~np.isfinite(channel.moments.mean + channel.moments.central(2))
        yield Doubt("overflow", overflowed, "a sample overflowed", (words.FLOAT64, *_HARDER))
    yield Doubt(
        "few samples",
        moments.groups < LEAST_GROUPS,
        f"there are {{:.0f}} independent samples, fewer than {LEAST_GROUPS}",
        (words.MORE_TREES,),
        moments.groups,
    )
    if not findings.is_uniform:
        yield Doubt(
            "nothing seen",
            (extremes.max(-1) == extremes.min(-1)) & (findings.surrogate == 0) & ~findings.is_known,
            f"no sample differed from the others in {summary.trees:,} trees, so a rare event may "
            "have been missed",
            (words.MORE_TREES, words.IMPORTANCE),
        )
    yield Doubt(
        "rare paths",
        summary.trees < findings.least_trees,
        f"terminal varies mostly on rare paths, which {summary.trees:,} trees may have missed",
        (f"{findings.least_trees:,.0f} trees or more",),
    )
    yield from _rare_terms(summary, findings, stderr)
    tails, large_samples = _of_value(summary, findings)
    yield from (_but_for(tail_is_bias, doubt) for doubt in tails)
    if slope := summary.slope:
        yield from _tail_checks(_GRADIENTS, slope, slope.tail, summary.trees, findings)
    yield from rare_features
    yield from (_but_for(tail_is_bias, doubt) for doubt in large_samples)
    if slope:
        yield from _moment_checks(_GRADIENTS, slope, findings)
    yield Doubt(
        "blurred moves",
        findings.is_blurred,
        "x is so large beside its moves that the dtype rounds them",
        (words.FLOAT64, "shifting x towards 0"),
    )


def _of_value(summary: Summary, findings: Findings) -> tuple[list[Doubt], list[Doubt]]:
    """The checks on the tail of the value's samples, and those on their moments."""
    value, trees = summary.value, summary.trees
    tails = [*_tail_checks("samples", value, value.tail, trees, findings)]
    if summary.single_trees is not None:
        tail = summary.single_trees.tail(value.moments.mean)
        tails += _tail_checks("trees", value, tail, trees, findings)
    return tails, [*_moment_checks("samples", value, findings)]


def _beyond_largest(summary: Summary, findings: Findings) -> np.ndarray:
    """What a doubted correction may lack, which counts as bias if the tolerance has room for it.

    A surrogate's residual comes in spikes, however small it is, and so does a difference. Between
    two bounds there is always room. With the tail index `k`, the mean beyond the largest sample is
    `k / (1 - k)` times that sample's part, which is at most the standard error.
    """
    stderr = summary.value.moments.stderr
    tails, moments = _of_value(summary, findings)
    is_doubted = np.any([np.asarray(each.where) for each in (*tails, *moments)], 0)
    has_mean = ~(summary.value.tail[0] >= HEAVIEST)
    return np.where(is_doubted & has_mean, HEAVIEST / (1 - HEAVIEST) * stderr, 0.0)


def _but_for(where: np.ndarray, doubt: Doubt) -> Doubt:
    return dataclasses.replace(doubt, where=doubt.where & ~where)


def _second_opinion(
    findings: Findings, value: np.ndarray, error: np.ndarray, tolerance: np.ndarray
) -> Iterator[Doubt]:
    if findings.opinion is not None:
        allowed = np.maximum(error + 2 * findings.error_of_opinion, tolerance / 2)
        yield Doubt(
            words.SECOND_OPINION,
            (np.abs(value - findings.opinion) > allowed) & ~findings.is_known,
            "a grid gives {:.6g}, so f may carry in something from where no path has been",
            (words.MORE_TIME, words.SURROGATE),
            findings.opinion,
        )


def _bias_checks(
    biases: Biases, is_within_tolerance: np.ndarray, steps_are_given: bool
) -> Iterator[Doubt]:
    of_children = "the last level still adds {:.2g} standard errors to the "
    of_steps = "the length of the steps leaves a bias of {:.2g} standard errors or more in the "
    for_steps = (words.SHORTER_STEP, words.NO_STEP) if steps_are_given else (words.TOLERANCE,)
    for check, bias, finding, remedies in (
        ("bias", biases.levels, of_children, (words.SURROGATE, words.SHORTER)),
        ("step", biases.steps, of_steps, for_steps),
    ):
        of_value, of_slope = bias.clear_ratio, bias.clear_ratio_of_slope
        is_in_the_way = (of_value > 1) & ~is_within_tolerance
        yield Doubt(check, is_in_the_way, finding + "value", remedies, of_value)
        yield Doubt(check, of_slope > 1, finding + "gradient", remedies, of_slope)


def _literal(text: str) -> str:
    return text.replace("{", "{{").replace("}", "}}")


class _Missed(NamedTuple):
    """What a feature may add to `u` unseen: the `whole`, and that where it is above `stderr`."""

    name: str
    whole: np.ndarray
    mass: np.ndarray
    trees_needed: float


def _missed(summary: Summary, findings: Findings, stderr: np.ndarray) -> Iterator[_Missed]:
    """What one unknown misses may reach the others, so each counts as many of its own errors."""
    for feature in findings.features:
        mass, trees_needed = feature.unseen(summary.trees, summary.points)
        own = stderr[:, [feature.unknown]]
        is_own = np.arange(stderr.shape[1]) == feature.unknown
        masses = mass * np.where(is_own, 1.0, np.where(own > 0, stderr / own, 0.0))
        variant = np.arange(stderr.shape[1]) // findings.per_variant
        reaches = ~findings.is_known & (variant == variant[feature.unknown])
        whole = np.where(reaches, masses, 0.0)
        yield _Missed(feature.name, whole, np.where(mass > own, whole, 0.0), trees_needed)


def _rare_feature(missed: _Missed, trees: int, is_within_tolerance: np.ndarray) -> Doubt:
    """Like any bias, it raises no doubt if the tolerance has room for it."""
    mass = float(f"{missed.mass.max():.1g}")
    needed = float(f"{max(missed.trees_needed, 2 * trees):.1g}")  # more, however it is rounded
    return Doubt(
        "rare paths",
        (missed.mass > 0) & ~is_within_tolerance,
        f"{_literal(missed.name)} is large on rare paths, which {trees:,} trees may have missed, "
        f"and which may add {mass:g}",
        (f"{needed:,.0f} trees or more",) * (needed < MOST_TREES) + (words.IMPORTANCE,),
    )


def _rare_terms(summary: Summary, findings: Findings, stderr: np.ndarray) -> Iterator[Doubt]:
    """Terms with so few samples that their error is unknown, unless all of it is negligible."""
    unknown_error = np.zeros_like(stderr)
    scarce = []
    for share in findings.shares:
        samples = summary.trees * share.chance
        is_scarce = samples < LEAST_SAMPLES
        if is_scarce.any():
            error = share.worth / np.sqrt(np.maximum(samples, 1))
            unknown_error[:, share.unknown] += np.where(is_scarce, error, 0.0)
            scarce.append((share, samples, is_scarce))
    matters = unknown_error > NEGLIGIBLE * stderr
    for share, samples, is_scarce in sorted(scarce, key=lambda each: -each[0].worth.max()):
        where = np.zeros_like(matters)
        where[:, share.unknown] = is_scarce & matters[:, share.unknown]
        yield Doubt(
            "rare term",
            where,
            f"{_literal(share.label)} is sampled about {{:.2g}} times, under the {LEAST_SAMPLES} "
            "that would show its share of the error",
            (words.MORE_TREES, words.DEFAULT),
            samples[:, None],
        )


def _is_real(channel: Channel, findings: Findings) -> np.ndarray:
    """Where the samples differ by more than rounding, which has no tail."""
    return np.asarray(channel.moments.stderr > findings.epsilon * np.abs(channel.moments.mean))


def _tail_checks(
    name: str, channel: Channel, tail: tuple[np.ndarray, ...], trees: int, findings: Findings
) -> Iterator[Doubt]:
    index, sidedness = tail
    is_heavy = (index > HEAVY) | ((index > HEAVY_ONE_SIDED) & (sidedness > ONE_SIDED))
    finding = f"the {name} have a heavy tail, of index {{:.2f}}"
    remedies: tuple[str, ...] = (words.MORE_TREES,)
    if trees >= 5000:
        finding += ", so their variance is probably infinite"
        remedies = _HARDER
    else:
        finding += f", as far as {trees:,} trees can show"
    yield Doubt("heavy tail", _is_real(channel, findings) & is_heavy, finding, remedies, index)


def _moment_checks(name: str, channel: Channel, findings: Findings) -> Iterator[Doubt]:
    moments, is_real = channel.moments, _is_real(channel, findings)
    second = moments.central(2)
    share = moments.central(4) / second**2
    skew = np.abs(moments.central(3)) / second**1.5
    remedies = (words.MORE_TREES, words.DEFAULT, words.IMPORTANCE)
    finding = f"a few large samples rule: one of the {name} carries {{:.0%}} of their variance"
    yield Doubt("large samples", is_real & (share > MOST_SHARE), finding, remedies, share)
    finding = f"a few large samples rule: the mean of the {name} has a skewness of {{:.2f}}"
    yield Doubt("skewness", is_real & (skew > MOST_SKEW), finding, remedies, skew)
