"""`nhcs modes`, which finds the natural frequencies and mode shapes of a case."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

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

if TYPE_CHECKING:
    from nhcs_fem.results.modes import Modes

_CountOption = Annotated[int, Option(metavar="N", help="How many modes, from the lowest up.")]
_OutputOption = Annotated[
    Path | None,
    Option(
        "--output", "-o", metavar="OUT.vtu", help="A .vtu or .vtk file; by default, CASE_modes.vtu."
    ),
]
_PlotOption = Annotated[
    Path | None, Option(metavar="OUT.png", help="Write a picture of the first few modes too.")
]


def modes(
    case: CaseArgument,
    count: _CountOption = 6,
    output: _OutputOption = None,
    settings: SetOption = None,
    model: ModelOption = None,
    reference: ReferenceOption = False,
    json: JsonOption = False,
    plot: _PlotOption = None,
) -> None:
    """Find natural frequencies, and write their shapes for ParaView."""
    from nhcs_fem.analysis.reference.solve import reference_modes
    from nhcs_fem.problems.from_file import read_case_file
    from nhcs_fem.results.picture import PICTURE_SUFFIXES
    from nhcs_fem.results.vtk_output import VTK_SUFFIXES

    check_one_solver(model, reference)
    query = parse_settings(settings)
    case_file = read_case_file(case)
    output = output or case.with_name(f"{case.stem}_modes.vtu")
    output = check_output_file(output, VTK_SUFFIXES, inputs=[case_file.mesh_path])
    if plot:
        plot = check_output_file(plot, PICTURE_SUFFIXES)

    problem = case_file.problem()
    with reporting_failure(json):
        if model:
            result = nhcs.load_model(model, problem).modes(query, count)
        elif reference:
            result = reference_modes(problem, query, count)
        else:
            result = nhcs.modes(problem, query, count)
    result.save(output)
    if plot:
        nhcs.plot(result, plot)

    print_warnings(result.warnings)
    if json:
        _print_json_report(result, output)
    else:
        _print_text_report(result)
        print_written_files(output, plot)


def _print_json_report(result: "Modes", output: Path) -> None:
    report = {
        "frequencies": result.frequencies.tolist(),
        "unknowns": result.postprocessor.values.size,
        "output": str(output),
        **convergence_report(result),
    }
    print_json(report)


def _print_text_report(result: "Modes") -> None:
    dof_count = result.postprocessor.values.size
    print(
        f"Converged ({result.method}): {dof_count:,} unknowns, {result.iterations} iterations, "
        f"{result.seconds:.3g} s."
    )
    for number, frequency in enumerate(result.frequencies.tolist(), start=1):
        note = "  (rigid)" if frequency == 0 else ""
        print(f"  mode_{number:<4}{frequency:12.6g}{note}")
    print(f"The worst mode's estimated error in the energy norm is {result.estimated_error:.2%}.")
