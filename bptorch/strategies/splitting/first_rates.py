"""The first tuning of `Splitting`, from the sizes of the terms along the pilot paths.

Let an unknown be of size `level`, and vary by `variation` over the spread of the paths. A term is
then about

    gain * level^(unmarked children) * variation^(marked children),

and its `strength` is that over the `level` of its own unknown. Each term is sampled in proportion
to its strength, so that all samples have weights of about the same size.
"""

import math
from collections.abc import Sequence

import numpy as np

from bptorch.diagnostics.shares import Scale, scales, size_of_children
from bptorch.diagnostics.sizes import Sizes, TermSizes
from bptorch.problems.equation import Equation
from bptorch.strategies.clock import Clock
from bptorch.strategies.smoothness_of_g import g_jumps, pathwise_is_safe
from bptorch.strategies.splitting import constants
from bptorch.strategies.splitting.formula import sampled_terms
from bptorch.strategies.splitting.intensity import births
from bptorch.strategies.splitting.tuning import Rates, Tuning
from bptorch.strategies.tuner import Tuner


def first_tunings(pilot: Tuner) -> list[Tuning]:
    """A tuning for each unknown."""
    model = pilot.model.merged
    time_left = pilot.paths.points.time_left.cpu().double().numpy()
    span = max(time_left.max().item(), 1e-6 * model.horizon)
    # Sizes compare only over like lengths of time.
    sizes = [each.at(time_left >= time_left.max() / 2) for each in pilot.survey.sizes]
    linear_rates = [_linear_rate(*pair) for pair in zip(model.equations, sizes, strict=True)]
    of_all = []
    for scale, a in zip(scales(pilot.model, sizes, span), linear_rates, strict=True):
        level = scale.level or 1.0
        variation = max(scale.variation, constants.LEAST_VARIATION * level)
        of_all.append(Scale(level, variation, min(max(a, 0.0), scale.growth)))

    tunings = []
    for unknown, (equation, a) in enumerate(zip(model.equations, linear_rates, strict=True)):
        rates = _rates(equation, sizes[unknown], of_all, unknown, a, span)
        level, variation, _ = of_all[unknown]
        weight = float(np.median(sizes[unknown].gradient_weight.mean(1))) * variation / level
        tuning = Tuning(
            linear_rate=a,
            pathwise=pathwise_is_safe(pilot.paths, unknown),
            typical_weight=weight if 0 < weight < math.inf else 1.0,
            rates=rates,
            series_diverges=pilot.series_diverges,
            clocks=_clocks(equation, sizes[unknown], a),
            g_jumps=g_jumps(pilot.paths, unknown),
        )
        tunings.append(tuning)
    return tunings


def adapted(given: Sequence[Tuning], pilot: Tuner) -> list[Tuning]:
    """Tunings from another run, with what belongs to this problem alone read off its paths."""
    result = []
    for unknown, (tuning, equation) in enumerate(
        zip(given, pilot.model.merged.equations, strict=True)
    ):
        sizes = pilot.survey.sizes[unknown]
        rates = list(tuning.rates)
        for index, members in enumerate(equation.members):
            # Like terms may have been tuned one by one, in other units than their sum's.
            size = float(sizes.terms[index].size.mean())
            if len(members) > 1 and size and not 1 / 4 < rates[index].typical_size / size < 4:
                rates[index] = rates[index]._replace(typical_size=size)
        pathwise = tuning.pathwise and pathwise_is_safe(pilot.paths, unknown)
        clocks = _clocks(equation, sizes, tuning.linear_rate)
        result.append(
            tuning._replace(
                pathwise=pathwise,
                rates=tuple(rates),
                series_diverges=pilot.series_diverges,
                clocks=clocks,
                g_jumps=g_jumps(pilot.paths, unknown),
            )
        )
    return result


def _clocks(equation: Equation, sizes: Sizes, linear_rate: float) -> tuple[Clock | None, ...]:
    clocks: list[Clock | None] = []
    for index, seen in enumerate(sizes.terms):
        if seen.profile is None:
            clocks.append(None)
        elif index == equation.linear:
            clocks.append(Clock.of(seen.profile, np.abs(seen.profile.coefficient - linear_rate)))
        else:
            clocks.append(Clock.of(seen.profile, seen.profile.gain))
    return tuple(clocks)


def least_root_rate(equation: Equation, index: int) -> float:
    """The rate below which a term never falls at the root."""
    if any(function.field.varies for function in equation.terms[index].functions()):
        return constants.LOCAL_RATE / len(sampled_terms(equation))
    return 0.0


def _linear_rate(equation: Equation, sizes: Sizes) -> float:
    """An `a` that leaves `c - a` mostly positive, so that the terms of its series do not cancel."""
    if equation.linear is None:
        return 0.0
    c = sizes.terms[equation.linear].usual
    coefficient = equation.terms[equation.linear].coefficient
    if equation.absorbs and coefficient.field.number is not None:
        return coefficient.field.number  # which the sizes show times the survival
    return float(c.mean() - 2 * c.std())


def _rates(
    equation: Equation,
    sizes: Sizes,
    of_all: Sequence[Scale],
    unknown: int,
    linear_rate: float,
    span: float,
) -> tuple[Rates, ...]:
    level, variation, growth = of_all[unknown]
    contrast = level / variation  # by which a term weighs more in `Du` and in the error than in `u`
    rates, durations = [], []
    for index, (term, seen) in enumerate(zip(equation.terms, sizes.terms, strict=True)):
        gain, typical_size = float(np.median(seen.gain)), float(seen.size.mean())
        if index == equation.linear:
            gain = typical_size = _mean_gap(seen, linear_rate)
        children = size_of_children(term, of_all)
        outgrowth = max(sum(of_all[child.unknown].growth for child in term.children) - growth, 0.0)
        duration = _integral_of_exp(outgrowth, span)  # longer if the children outgrow the parent
        strength = max(gain * children / level, constants.LEAST_TERM_SHARE / contrast / duration)
        durations.append(duration)
        strength = min(strength, 1e6 / span)  # finite in float32, whatever the problem

        root = strength * duration * math.sqrt(contrast)
        root = min(max(root, constants.LEAST_FIRST_RATE, least_root_rate(equation, index)), 1.0)
        marked = 2 * strength * contrast * math.sqrt(span)  # int_0^r s^(-1/2) ds = 2 sqrt(r)
        rates.append(Rates(root, strength, marked, strength, typical_size or 1.0))
    return _with_least_births(equation, rates, durations, span)


def _mean_gap(seen: TermSizes, linear_rate: float) -> float:
    """The mean of `|c - a|`."""
    if seen.profile is None:
        return float(np.abs(seen.usual - linear_rate).mean())
    gaps = np.abs(seen.profile.coefficient - linear_rate)
    return float(seen.profile.mean(gaps, seen.profile.edges[-1]))


def _integral_of_exp(rate: float, span: float) -> float:
    """`int_0^span exp(rate s) ds`, short of an overflow."""
    return math.expm1(min(rate * span, 50)) / rate if rate else span


def _with_least_births(
    equation: Equation, rates: list[Rates], durations: list[float], span: float
) -> tuple[Rates, ...]:
    """The rates below the root, all raised alike until they give `LEAST_BIRTHS`."""
    costs = [
        (births(equation.terms[i]) * durations[i] / span, rates[i]) for i in sampled_terms(equation)
    ]
    if not costs:
        return tuple(rates)
    if_unmarked = span * sum(cost * each.unmarked for cost, each in costs)
    if_marked = math.sqrt(span) * sum(cost * each.marked for cost, each in costs)
    return tuple(
        each._replace(
            unmarked=each.unmarked * max(1, constants.LEAST_BIRTHS / if_unmarked),
            marked=each.marked * max(1, constants.LEAST_BIRTHS / if_marked),
        )
        for each in rates
    )
