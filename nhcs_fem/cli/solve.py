"""`nhcs solve`, which solves a case for one set of parameter values, and reports the result."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import nhcs_fem as nhcs
from nhcs_fem.cli.options import (
    CaseArgument,
    JsonOption,
    ModelOption,
    ReferenceOption,
    SetOption,
    check_one_solver,
    check_output_file,
    parse_settings,
)
from nhcs_fem.cli.printing import (
    convergence_report,
    print_json,
    print_warnings,
    print_written_files,
    reporting_failure,
)
from nhcs_fem.utils.errors import ConvergenceError, InputError

if TYPE_CHECKING:
    from nhcs_fem import Model, Solution

PRINTED_HOT_SPOTS = 5
_SERIES_SUFFIX = ".pvd"

_OutputOption = Annotated[
    Path | None,
    Option(
        "--output",
        "-o",
        metavar="OUT.vtu",
        help="A .vtu or .vtk file, or with [time] a .pvd series; by default, named after the case.",
    ),
]
_PlotOption = Annotated[Path | None, Option(metavar="OUT.png", help="Write a picture too.")]


def solve(
    case: CaseArgument,
    output: _OutputOption = None,
    settings: SetOption = None,
    model: ModelOption = None,
    reference: ReferenceOption = False,
    plot: _PlotOption = None,
    json: JsonOption = False,
) -> None:
    """Solve a case, and write the result for ParaView."""
    from nhcs_fem.problems.from_file import read_case_file
    from nhcs_fem.results.picture import PICTURE_SUFFIXES
    from nhcs_fem.results.vtk_output import VTK_SUFFIXES

    check_one_solver(model, reference)
    query = parse_settings(settings)
    case_file = read_case_file(case)
    is_transient = "time" in case_file.tables
    default_suffix = _SERIES_SUFFIX if is_transient else ".vtu"
    output = output or case.with_name(case.stem + default_suffix)
    output = check_output_file(
        output, [*VTK_SUFFIXES, _SERIES_SUFFIX], inputs=[case_file.mesh_path]
    )
    if plot:
        plot = check_output_file(plot, PICTURE_SUFFIXES)
    # The frames of a series are written during the solve, and a single file after it.
    series = output if output.suffix.lower() == _SERIES_SUFFIX else None

    problem = case_file.problem()
    trained_model = nhcs.load_model(model, problem) if model else None
    with reporting_failure(json), _reporting_unfinished_series(series):
        if trained_model:
            solution = trained_model.solve(query, series=series)
        elif reference:
            solution = nhcs.solve_reference(problem, query, series=series)
        else:
            solution = nhcs.solve(problem, query, series=series)
    if not series:
        solution.save(output)
    if plot:
        nhcs.plot(solution, plot)

    print_warnings(solution.warnings)
    if json:
        print_json(_json_report(solution, output, is_transient))
        return
    _print_summary(solution, is_transient)
    _print_peaks(solution)
    if trained_model:
        _print_model_accuracy(trained_model)
    history_path = series.with_suffix(".csv") if series else None
    print_written_files(output, history_path, plot)


@contextmanager
def _reporting_unfinished_series(series: Path | None) -> Iterator[None]:
    """Say where the frames are, if a solve stops after it has written some."""
    time_before = _modification_time(series)
    try:
        yield
    except (KeyboardInterrupt, ConvergenceError, InputError):
        time_after = _modification_time(series)
        if time_after is not None and time_after != time_before:
            print(
                f"The solve did not reach its end. The frames so far are in {series}.",
                file=sys.stderr,
            )
        raise


def _modification_time(path: Path | None) -> int | None:
    return path.stat().st_mtime_ns if path and path.exists() else None


def _json_report(solution: "Solution", output: Path, is_transient: bool) -> dict[str, Any]:
    """Gather the object that --json prints."""
    from nhcs_fem.case.selections import measure_selections

    selections = measure_selections(solution.problem.case)
    report = convergence_report(solution)
    report["hot_spots"] = solution.hot_spots
    report["peak_error"] = solution.peak_error
    report["selected"] = {selection.label: selection.measure for selection in selections}
    if is_transient:
        report["times"] = solution.times.tolist()
        report["history"] = {name: column.tolist() for name, column in solution.history.items()}
    report["unknowns"] = solution.postprocessor.values.size
    report["output"] = str(output)
    for name, value in solution.summary().items():
        if name.startswith(("max_", "finite_")):
            report[name] = value
    report["reactions"] = {label: total.tolist() for label, total in solution.reactions.items()}
    report["probes"] = {label: value.tolist() for label, value in solution.probes.items()}
    return report


def _print_summary(solution: "Solution", is_transient: bool) -> None:
    """Print what the tables selected, how the solve went, and its chief numbers."""
    from nhcs_fem.case.selections import measure_selections

    summary = solution.summary()
    for selection in measure_selections(solution.problem.case):
        if not selection.is_group:  # `nhcs info` gives the sizes of the groups.
            print(selection.describe())
    dof_count = solution.postprocessor.values.size
    print(
        f"{solution.status.capitalize()} ({solution.method}): {dof_count:,} unknowns, "
        f"{solution.iterations} iterations, residual {solution.residual:.1e}, "
        f"{solution.seconds:.3g} s."
    )
    if is_transient:
        print(f"After {len(solution.times) - 1:,} steps, at t = {solution.times[-1]:g}:")
    name_width = max(len(name) for name in summary)
    for name, value in summary.items():
        print(f"  {name:<{name_width}} {value: .6g}")


def _print_peaks(solution: "Solution") -> None:
    """Print where the finite peak is, and a table of the highest hot spots.

    The finite peak is the highest stress or flux away from singular points, such as sharp
    re-entrant corners. A hot spot is a local maximum.
    """
    from nhcs_fem.mesh.mesh import format_rounded_point
    from nhcs_fem.results.hot_spots import highest_hot_spots

    case = solution.problem.case
    _, quantity = case.law.peak_quantity
    within = f" in {case.peak_subdomains[0].label}" if case.peak_subdomains else ""
    peak_position = format_rounded_point(solution.postprocessor.peak_survey.finite_position)
    print(f"The finite peak of the {quantity}{within} is near {peak_position}.")
    if solution.peak_error is not None:
        print(f"Its estimated error after refinement is {solution.peak_error:.2%}.")

    hot_spots = highest_hot_spots(solution.hot_spots, PRINTED_HOT_SPOTS)
    if hot_spots:
        print(f"Hot spots{within}:")
        print(f"  {'value':>10}  {'singular':8}  position")
    for hot_spot in hot_spots:
        singular = "yes" if hot_spot["singular"] else "no"
        position = format_rounded_point(hot_spot["position"])
        print(f"  {hot_spot['value']:10.5g}  {singular:8}  {position}")


def _print_model_accuracy(model: "Model") -> None:
    """Print how accurate the model was on the queries that were held out from its training."""
    report = model.report
    line = (
        f"Held-out relative MSE of this model: {report.median:.1e}; "
        f"of linear elements: {report.linear_median:.1e}."
    )
    if report.peak_worst is not None:
        line += f" Its worst peak was {report.peak_worst:.1%} off."
    print(line)
