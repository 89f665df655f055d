"""nhcs solve"""

from pathlib import Path
from typing import Annotated

from typer import Option

import nhcs_fem as nhcs
from nhcs_fem.cli.common import Case, Json, ModelFile, output_path, print_json, warn
from nhcs_fem.support.errors import ConvergenceError, InputError


def solve(
    case: Case,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="OUT.vtu", help="A .vtu or .vtk file; by default, the case's name with .vtu."),
    ] = None,
    settings: Annotated[
        list[str] | None, Option("--set", metavar="NAME=VALUE", help="A parameter's value. May be repeated.")
    ] = None,
    model: ModelFile = None,
    reference: Annotated[bool, Option("--reference", help="Solve with scikit-fem's quadratic elements.")] = False,
    plot: Annotated[Path | None, Option(metavar="OUT.png", help="Write a picture too.")] = None,
    json: Json = False,
) -> None:
    """Solve a case, and write the result for ParaView."""
    from nhcs_fem.case.file import CaseFile
    from nhcs_fem.results.grid import VTK_SUFFIXES
    from nhcs_fem.results.picture import SUFFIXES

    if model and reference:
        raise InputError("Give --model or --reference, not both.")
    query, file = _query(settings or []), CaseFile.read(case)
    output = output_path(output or case.with_name(f"{case.stem}.vtu"), VTK_SUFFIXES, file.mesh)
    plot = plot and output_path(plot, SUFFIXES)
    problem = file.problem()
    trained = nhcs.load_model(model, problem) if model else None
    try:
        solution = (
            trained.solve(query) if trained else (nhcs.solve_reference if reference else nhcs.solve)(problem, query)
        )
    except ConvergenceError as error:
        if json:
            print_json(
                {
                    "status": "not converged",
                    "iterations": error.iterations,
                    "residual": error.residual,
                    "warnings": [str(error)],
                }
            )
        raise
    solution.save(output)
    if plot:
        nhcs.plot(solution, plot)
    warn(solution.warnings)
    summary, unknowns = solution.summary(), solution.answer.values.size
    if json:
        facts = {
            name: getattr(solution, name)
            for name in ("status", "method", "iterations", "residual", "seconds", "estimated_error", "warnings")
        }
        totals = {
            name: {label: value.tolist() for label, value in getattr(solution, name).items()}
            for name in ("reactions", "probes")
        }
        largest = {name: value for name, value in summary.items() if name.startswith(("max_", "finite_"))}
        print_json(facts | {"unknowns": unknowns, "output": str(output)} | largest | totals)
        return
    print(
        f"{solution.status.capitalize()} ({solution.method}): {unknowns:,} unknowns, {solution.iterations} "
        f"iterations, residual {solution.residual:.1e}, {solution.seconds:.3g} s."
    )
    print(*(f"  {name:<{max(map(len, summary))}} {value: .6g}" for name, value in summary.items()), sep="\n")
    if trained:
        print(
            f"Held-out relative MSE of this model: {trained.report.median:.1e}; of linear elements: "
            f"{trained.report.linear_median:.1e}."
            + ("" if trained.report.peak_worst is None else f" Its worst peak was {trained.report.peak_worst:.1%} off.")
        )
    print(f"Wrote {output}" + (f" and {plot}." if plot else "."))


def _query(settings: list[str]) -> dict[str, str]:
    query = {}
    for setting in settings:
        name, equals, value = (part.strip() for part in setting.partition("="))
        if not equals or name in query:
            raise InputError(f"--set {setting}: write NAME=VALUE, once for each parameter.")
        query[name] = value
    return query
