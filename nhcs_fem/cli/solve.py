"""nhcs solve"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Option

import nhcs_fem as nhcs
from nhcs_fem.cli.common import (
    Case,
    Json,
    ModelFile,
    Reference,
    Settings,
    output_path,
    print_json,
    query_of,
    reporting_failure,
    warn,
)
from nhcs_fem.utils.errors import ConvergenceError, InputError

PRINTED_HOT_SPOTS = 5


def solve(
    case: Case,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="OUT.vtu",
            help="A .vtu or .vtk file, or with [time] a .pvd series; by default, named after the case.",
        ),
    ] = None,
    settings: Settings = None,
    model: ModelFile = None,
    reference: Reference = False,
    plot: Annotated[Path | None, Option(metavar="OUT.png", help="Write a picture too.")] = None,
    json: Json = False,
) -> None:
    """Solve a case, and write the result for ParaView."""
    from nhcs_fem.case.selections import measure_selections
    from nhcs_fem.problems.load import read_case_file
    from nhcs_fem.results.picture import PICTURE_SUFFIXES
    from nhcs_fem.results.vtk_output import VTK_SUFFIXES

    query, file = query_of(settings, model, reference), read_case_file(case)
    timed = "time" in file.tables
    output = output_path(
        output or case.with_name(case.stem + (".pvd" if timed else ".vtu")),
        [*VTK_SUFFIXES, ".pvd"],
        file.mesh_path,
    )
    plot, series = (
        plot and output_path(plot, PICTURE_SUFFIXES),
        output if output.suffix.lower() == ".pvd" else None,
    )
    problem = file.problem()
    trained = nhcs.load_model(model, problem) if model else None
    method = (
        trained.solve
        if trained
        else partial(nhcs.solve_reference if reference else nhcs.solve, problem)
    )
    with reporting_failure(json), _naming(series):
        solution = method(query, series=series)
    if not series:
        solution.save(output)
    if plot:
        nhcs.plot(solution, plot)
    warn(solution.warnings)
    summary, unknowns = solution.summary(), solution.postprocessor.values.size
    selections = measure_selections(solution.problem.case)
    if json:
        facts = {
            name: getattr(solution, name)
            for name in (
                "status",
                "method",
                "iterations",
                "residual",
                "seconds",
                "estimated_error",
                "warnings",
            )
        }
        totals = {
            name: {label: value.tolist() for label, value in getattr(solution, name).items()}
            for name in ("reactions", "probes")
        }
        largest = {
            name: value for name, value in summary.items() if name.startswith(("max_", "finite_"))
        }
        facts["hot_spots"] = solution.hot_spots
        facts["peak_error"] = solution.peak_error
        facts["selected"] = {selection.label: selection.measure for selection in selections}
        if timed:
            history = {name: column.tolist() for name, column in solution.history.items()}
            facts |= {"times": solution.times.tolist(), "history": history}
        print_json(facts | {"unknowns": unknowns, "output": str(output)} | largest | totals)
        return
    for selection in selections:
        if not selection.is_group:
            print(selection.describe())
    print(
        f"{solution.status.capitalize()} ({solution.method}): {unknowns:,} unknowns, {solution.iterations} "
        f"iterations, residual {solution.residual:.1e}, {solution.seconds:.3g} s."
    )
    if timed:
        print(f"After {len(solution.times) - 1:,} steps, at t = {solution.times[-1]:g}:")
    print(
        *(f"  {name:<{max(map(len, summary))}} {value: .6g}" for name, value in summary.items()),
        sep="\n",
    )
    _print_peaks(solution)
    if trained:
        print(
            f"Held-out relative MSE of this model: {trained.report.median:.1e}; of linear elements: "
            f"{trained.report.linear_median:.1e}."
            + (
                ""
                if trained.report.peak_worst is None
                else f" Its worst peak was {trained.report.peak_worst:.1%} off."
            )
        )
    print(
        f"Wrote {' and '.join(str(path) for path in (output, series and series.with_suffix('.csv'), plot) if path)}."
    )


def _print_peaks(solution: "nhcs.Solution") -> None:
    """Print where the finite peak is, and a table of the first few hot spots."""
    from nhcs_fem.mesh.mesh import format_rounded_point
    from nhcs_fem.results.hot_spots import highest_hot_spots

    case = solution.problem.case
    within = f" in {case.peak_subdomains[0].label}" if case.peak_subdomains else ""
    position = format_rounded_point(solution.postprocessor.peak_survey.finite_position)
    print(f"The finite peak of the {case.law.peak_quantity[1]}{within} is near {position}.")
    if solution.peak_error is not None:
        print(f"Its estimated error after refinement is {solution.peak_error:.2%}.")
    hot_spots = highest_hot_spots(solution.hot_spots, PRINTED_HOT_SPOTS)
    if hot_spots:
        print(f"Hot spots{within}:\n  {'value':>10}  {'singular':8}  position")
    for spot in hot_spots:
        print(
            f"  {spot['value']:10.5g}  {'yes' if spot['singular'] else 'no':8}  {format_rounded_point(spot['position'])}"
        )


@contextmanager
def _naming(series: Path | None) -> Iterator[None]:
    """Say where the frames are, if a solve stops after it has written some."""
    before = series.stat().st_mtime_ns if series and series.exists() else None
    try:
        yield
    except (KeyboardInterrupt, ConvergenceError, InputError):
        if series and series.exists() and series.stat().st_mtime_ns != before:
            print(
                f"The solve did not reach its end. The frames so far are in {series}.",
                file=sys.stderr,
            )
        raise
