"""The strategies beside one another."""

import statistics

from catalogue import Case, far_call, shipped
from report import save, table

import bptorch as bp
from bench.measuring import check, estimate, loss
from bptorch.studies.canvas import legend_below, panels, style

NAMES = ["plain", "resampling", "importance", "splitting", "auto"]


def _runs(case: Case, strategy: str | bp.Strategy, trees: float, repeats: int) -> list[bp.Estimate]:
    return [
        estimate(case.problem, trees=trees, strategy=strategy, seed=seed) for seed in range(repeats)
    ]


def _variance(runs: list[bp.Estimate]) -> float:
    return statistics.fmean(run.stderr.item() ** 2 for run in runs)


def _error_against_time(cases: list[Case]) -> None:
    figure, axes = panels("Standard error against time on two cores, pilot included", 2, 2)
    for case, panel in zip(cases, axes, strict=True):
        for number, name in enumerate(NAMES):
            levels = [_runs(case, name, trees, 3) for trees in (1e4, 4e4, 1.6e5, 6.4e5)]
            times = [statistics.median(run.seconds for run in runs) for runs in levels]
            panel.loglog(
                times,
                [_variance(runs) ** 0.5 for runs in levels],
                label=name,
                linewidth=1,
                **style(number),
            )
        panel.set(xlim=(0.01, 10), xlabel="seconds", ylabel="standard error")
        panel.set_title(case.label, fontsize=10)
    legend_below(figure, axes[0].lines)
    save(figure, "error_against_time")


def _importance(case: Case) -> list[object]:
    plain, tilted = (_runs(case, name, 1e6, 4) for name in ("plain", "importance"))
    gains = _variance(plain) / _variance(tilted), loss(plain) / loss(tilted)
    return [case.label, *(f"{gain:,.1f}" for gain in gains), check(tilted, case.exact)]


def _selection(case: Case) -> list[object]:
    schemes = [bp.Resampling(selection="multinomial", threshold=1), bp.Resampling()]
    plain, *others = (_runs(case, strategy, 2e5, 12) for strategy in [bp.Plain(), *schemes])
    row: list[object] = [case.label]
    for runs in others:
        row.append(f"{_variance(plain) / _variance(runs):.2f} / {loss(plain) / loss(runs):.2f}")
    return row


def run() -> None:
    """Draw error against time, and print what `Importance` and `Resampling` gain over `Plain`."""
    cos = shipped("cos", dim=20)
    allen_cahn = shipped("allen_cahn", dim=10, horizon=1)
    section_6 = [shipped("ou_power"), shipped("ou_burgers", c=0.3), shipped("ou_square", c=0.08)]
    _error_against_time([cos, allen_cahn, *section_6[1:]])
    header = [
        "`Importance` over `Plain`",
        "Gain in variance",
        "In variance x seconds",
        "Errors off",
    ]
    table(header, map(_importance, [*section_6, far_call(4)]))
    header = [
        "Gain over `Plain` in variance / in variance x seconds",
        "Multinomial, always",
        "Systematic, by ESS",
    ]
    harder = [shipped("ou_square", c=0.2), shipped("ou_square", dim=2, c=0.1)]
    table(header, map(_selection, [cos, *section_6, *harder]))
