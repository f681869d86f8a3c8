"""Generated problems, end to end. `experiments/generated_runs.py` makes many more such calls."""

import pytest
from generated_runs import COURSES, FAR, outcome, random_call
from helpers import no_warnings

import bptorch as bp

SEEDS = [*range(32), 64]  # the last is the first whose surrogate has a kink


@pytest.mark.parametrize("seed", SEEDS)
def test_a_generated_call_is_right_or_flagged(seed):
    found = outcome(random_call(seed))
    for name, own in found.checks.items():
        assert (own.errors[own.reliable] < FAR).all(), (name, found.call.label, found.result)
    if found.call.case.is_benign and found.checks["value"].reliable.all():
        size = found.call.case.problem.params["scale"]
        share = 1 / 5 if "jumps" in found.call.label else 1 / 10  # they add a large source to `f`
        assert found.result.stderr.max() < share * size, (found.call.label, found.result)


def test_the_calls_cover_every_feature():
    calls = [random_call(seed) for seed in SEEDS]
    labels = " ".join(call.label for call in calls)
    features = ("system", "box", "frozen", "geometric", "'gradient': True", "3 points", *COURSES)
    features += ("needle", "far step", "small", "kinked", "general network")
    features += ("jumps", "square root", "vary", "events", "exercise", "derivatives")
    features += ("steady", "walls")
    strategies = ("auto", "guided", "splitting", "plain", "importance", "resampling")
    assert not [word for word in (*features, *strategies) if word not in labels]


def test_a_needle_in_one_unknown_casts_doubt_on_another_that_reads_it():
    needle = "cos(x) + 1e6 * (abs(x - 0.5) < 5e-7)"
    problem = bp.Problem(1, 1, bp.Brownian(), {"u": 0, "v": "u"}, {"u": needle, "v": "cos(x)"})
    with no_warnings():
        assert not bp.estimate(problem, trees=4096, seed=1).reliable.any()
