"""How accurate and how fast is a trained model of a curved part, and does it carry to new loads?

    python -m benchmarks.real [--quick] [--docs]

The errors are measured against finer solutions than the models were trained on. The script compares
times, so run it on an idle machine. It makes the tables of "Trained on curved parts" in
docs/benchmarks.md.

A *family* is a problem whose parameters have ranges, and a *query* is one set of their values.
NHCS, the Neural Hodge Corrective Solver, is the method of a trained model.
"""

from functools import partial

from benchmarks.harness import (
    BenchmarkRun,
    format_duration,
    format_error,
    format_ratio,
    start_benchmark,
)
from benchmarks.parts import PARTS
from benchmarks.real.experiments import (
    FAMILIES,
    AnyLoadResult,
    FamilyResult,
    RivalSummary,
    measure_any_load,
    measure_family,
)

ACCURACY_HEADER = [
    "part",
    "method",
    "values",
    "stress or flux",
    "peak at the vertices",
    "real peak",
    "`estimated_error`",
]
SPEED_HEADER = [
    "part",
    "NHCS",
    "order 2",
    "its reduced basis",
    "interpolation",
    "queries that repay training",
]
ANY_LOAD_HEADER = [
    "part",
    "values",
    "peak at the feature's vertices",
    "`finite_peak`",
    "worst for",
    "reported worst",
    "training",
]


def main() -> None:
    """Run both experiments on each part, and write each one's tables once it is complete."""
    bench = start_benchmark("real", __doc__)
    names = ["strip"] if bench.is_quick else list(FAMILIES)
    _report_families(bench, names)
    _report_any_load(bench, [name for name in names if name in PARTS])


def _report_families(bench: BenchmarkRun, names: list[str]) -> None:
    results = {
        name: bench.measure_once(f"family-{name}", partial(measure_family, bench, name))
        for name in names
    }
    if not all(results.values()):
        return
    accuracy_rows = []
    speed_rows = []
    for name, result in results.items():
        accuracy_rows += _make_accuracy_rows(name, result)
        speed_rows.append(_make_speed_row(name, result))
    bench.write_table("real", ACCURACY_HEADER, accuracy_rows)
    bench.write_table("real-speed", SPEED_HEADER, speed_rows)


def _report_any_load(bench: BenchmarkRun, names: list[str]) -> None:
    results = {
        name: bench.measure_once(f"any-{name}", partial(measure_any_load, bench, name))
        for name in names
    }
    if all(results.values()):
        rows = [_make_any_load_row(name, result) for name, result in results.items()]
        bench.write_table("any-load", ANY_LOAD_HEADER, rows)


def _make_accuracy_rows(name: str, result: FamilyResult) -> list[list[str]]:
    """Make a row for each method, and one for the errors that the model itself reports."""
    report = result["report"]
    rows = []
    for method, errors in result["rows"].items():
        title = method
        if method == "NHCS":
            title = f"**NHCS**, trained in {format_duration(report['seconds'])}"
        field_errors = [format_error(errors[key]) for key in ("values", "stress")]
        percentages = [f"{errors[key]:.2%}" for key in ("vertex peak", "feature", "estimate")]
        rows.append(["", title, *field_errors, *percentages])

    reported_errors = [format_error(report["worst"]), format_error(report["stress_median"])]
    rows.append(["", "its own report", *reported_errors, "", f"{report['peak_worst']:.2%}", ""])

    value_error = format_error(result["interpolation"]["values"])
    peak_error = f"{result['interpolation']['vertex peak']:.2%}"
    rows.append(["", "interpolation", value_error, "", peak_error, "", ""])

    rows[0][0] = f"{name}, {result['vertices']:,} vertices"  # Only the first row names the part.
    return rows


def _make_speed_row(name: str, result: FamilyResult) -> list[str]:
    """Give each method's time for a query, and the number of queries that repay the training."""
    seconds = result["seconds"]
    rival = RivalSummary(*result["rival"])

    def format_time(method: str) -> str:
        ratio = format_ratio(seconds[method] / seconds["NHCS"])
        return f"{format_duration(seconds[method])} ({ratio})"

    def format_break_even(method: str, set_up_seconds: float) -> str:
        extra_set_up = result["report"]["seconds"] - set_up_seconds
        query_count = extra_set_up / (seconds[method] - seconds["NHCS"])
        return f"{query_count:,.0f}" if query_count > 0 else "never"

    return [
        name,
        format_duration(seconds["NHCS"]),
        f"{format_time('order 2')}<br>{rival.dof_count:,} unknowns, peak {rival.peak_error:.2%}",
        format_time("basis"),
        format_time("interpolation"),
        f"{format_break_even('order 2', 0)} / {format_break_even('basis', rival.basis_seconds)}",
    ]


def _make_any_load_row(name: str, result: AnyLoadResult) -> list[str]:
    """Give the worst errors over all the loads, for linear elements and then for the model."""
    linear_errors = {load: linear for load, (linear, _) in result["rows"].items()}
    model_errors = {load: model for load, (_, model) in result["rows"].items()}

    row = [name]
    for quantity in ("values", "vertex peak", "peak"):
        linear_worst = max(errors[quantity] for errors in linear_errors.values())
        model_worst = max(errors[quantity] for errors in model_errors.values())
        if quantity == "values":
            row.append(f"{format_error(linear_worst)} → {format_error(model_worst)}")
        else:
            row.append(f"{linear_worst:.1%} → {model_worst:.1%}")

    hardest_load = max(model_errors, key=lambda load: model_errors[load]["peak"])
    report = result["report"]
    reported_worst = f"{format_error(report['worst'])}, {report['peak_worst']:.1%}"
    return [*row, hardest_load, reported_worst, format_duration(report["seconds"])]


if __name__ == "__main__":
    main()
