"""How accurate and how fast is one model that is trained on a whole family of shapes?

    python -m benchmarks.shapes [--quick] [--docs]

The model is compared with linear elements, quadratic elements and a Gaussian process. The script
compares times, so run it on an idle machine. It makes the tables of "Many shapes" in
docs/benchmarks.md.

A *family* is a problem whose parameters have ranges, and a *query* is one set of their values. Here
each query is one shape. NHCS, the Neural Hodge Corrective Solver, is the method of a trained model.
"""

from functools import partial

from benchmarks.harness import format_duration, format_error, format_ratio, start_benchmark
from benchmarks.shapes.experiment import FamilyResult, ShapeErrors, measure_family
from benchmarks.shapes.families import FAMILIES

ACCURACY_HEADER = ["family", "method", "values", "stress", "worst peak"]
SPEED_HEADER = ["family", "training", "a query", "order 2", "ratio", "queries that repay training"]


def main() -> None:
    """Measure each family that is not saved yet, and write the tables once all are."""
    bench = start_benchmark("shapes", __doc__)
    names = list(FAMILIES)
    if bench.is_quick:
        names = names[:1]
    results = {
        name: bench.measure_once(name, partial(measure_family, bench, name)) for name in names
    }
    if not all(results.values()):
        return

    accuracy_rows = []
    speed_rows = []
    for name, result in results.items():
        accuracy_rows += _make_accuracy_rows(name, result)
        speed_rows.append(_make_speed_row(name, result))
    bench.write_table("shapes", ACCURACY_HEADER, accuracy_rows)
    bench.write_table("shapes-speed", SPEED_HEADER, speed_rows)


def _make_accuracy_rows(name: str, result: FamilyResult) -> list[list[str]]:
    """Make a row for each method, and one for the errors that the model itself reports."""
    report = result["report"]
    reported = ShapeErrors(report["median"], report["stress_median"], report["peak_worst"])
    errors_by_method = result["rows"] | {"its own report": reported}

    rows = []
    for method, (value_error, stress_error, peak_error) in errors_by_method.items():
        title = f"**NHCS**, {result['solves']} solves" if method == "NHCS" else method
        rows.append(
            ["", title, format_error(value_error), format_error(stress_error), f"{peak_error:.2%}"]
        )
    rows[0][0] = name  # Only the first row names the family.
    return rows


def _make_speed_row(name: str, result: FamilyResult) -> list[str]:
    """Give the times of the model and its rival, and the number of queries that repay training."""
    training_seconds = result["report"]["seconds"]
    model_seconds, rival_seconds = result["seconds"]
    rival_dof_count, rival_error = result["rival"]
    break_even = training_seconds / (rival_seconds - model_seconds)
    return [
        name,
        format_duration(training_seconds),
        format_duration(model_seconds),
        f"{format_duration(rival_seconds)}<br>{rival_dof_count:,} unknowns, peak {rival_error:.2%}",
        f"**{format_ratio(rival_seconds / model_seconds)}**",
        f"{break_even:,.0f}",
    ]


if __name__ == "__main__":
    main()
