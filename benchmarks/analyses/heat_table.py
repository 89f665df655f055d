"""The table `trained-heat`: models of transient and of nonlinear heat conduction.

A plate is heated at its hole and cooled by convection at its top. The parameter k sets its
conductivity, and a sets the strength of the heating. One model is trained on each case, and the
table shows its own report: the error of linear elements, and then that of the model.
"""

from dataclasses import asdict
from functools import partial
from typing import Any, NamedTuple

import nhcs_fem as nhcs
from benchmarks.families import PLATE_MESH
from benchmarks.harness import BenchmarkRun, format_duration, format_error, format_gain
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.learning.recipes import default_recipe
from nhcs_fem.learning.train import run_training

ReportFields = dict[str, Any]  # the fields of a model's `Report`, by name


class HeatCase(NamedTuple):
    """One row of the table. The fields after the title are arguments of the problem."""

    title: str
    hole_condition: dict[str, str]
    conductivity: str
    time: dict[str, float] | None  # None for a steady case


CASES = (
    HeatCase(
        title="a plate heated by a sine",
        hole_condition={"value": "a*sin(3*t)"},
        conductivity="k",
        time={"end": 1, "step": 0.02},
    ),
    HeatCase(
        title="the same, by a shock",
        hole_condition={"value": "a"},
        conductivity="k",
        time={"end": 0.5},
    ),
    HeatCase(
        title="steady, with radiation and k(u)",
        hole_condition={"flux": "20*a - u^4"},
        conductivity="k + u/2",
        time=None,
    ),
)
HEADER = ("case", "values, median", "flux, median", "worst peak", "training")


def report(bench: BenchmarkRun) -> None:
    """Compute the result `heat-INDEX` of each case, and write the table if all are there.

    A quick run leaves this table out.
    """
    if bench.is_quick:
        return
    reports = {
        case.title: bench.measure_once(f"heat-{index}", partial(train_model, case))
        for index, case in enumerate(CASES)
    }
    if all(reports.values()):
        rows = [_row(title, fields) for title, fields in reports.items()]
        bench.write_table("trained-heat", HEADER, rows)


def train_model(case: HeatCase) -> ReportFields:
    """Train a model by the default recipe, and return its report without the training history."""
    problem = nhcs.Poisson(
        PLATE_MESH,
        parameters={"k": {"range": [1, 3]}, "a": {"range": [1, 2]}},
        domain={"conductivity": case.conductivity, "capacity": 10},
        boundary={"hole": case.hole_condition, "top": {"transfer": 2}},
        time=case.time,
    )
    recipe = default_recipe(get_static_solver(problem))
    model = run_training(recipe, problem).model
    return asdict(model.report) | {"history": ()}


def _row(title: str, fields: ReportFields) -> list[str]:
    return [
        title,
        format_gain(fields),
        f"{format_error(fields['linear_stress_median'])} → {format_error(fields['stress_median'])}",
        f"{fields['linear_peak_worst']:.1%} → {fields['peak_worst']:.1%}",
        format_duration(fields["seconds"]),
    ]
