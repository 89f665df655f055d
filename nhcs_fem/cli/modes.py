"""nhcs modes"""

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


def modes(
    case: Case,
    count: Annotated[int, Option(metavar="N", help="How many, from the lowest up.")] = 6,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="OUT.vtu",
            help="A .vtu or .vtk file; by default, CASE_modes.vtu.",
        ),
    ] = None,
    settings: Settings = None,
    model: ModelFile = None,
    reference: Reference = False,
    json: Json = False,
    plot: Annotated[
        Path | None, Option(metavar="OUT.png", help="Write a picture of the first few too.")
    ] = None,
) -> None:
    """Find natural frequencies, and write their shapes for ParaView."""
    from nhcs_fem.analysis.reference.solve import reference_modes
    from nhcs_fem.problems.load import read_case_file
    from nhcs_fem.results.picture import PICTURE_SUFFIXES
    from nhcs_fem.results.vtk_output import VTK_SUFFIXES

    query, file = query_of(settings, model, reference), read_case_file(case)
    output = output_path(
        output or case.with_name(f"{case.stem}_modes.vtu"), VTK_SUFFIXES, file.mesh_path
    )
    plot, problem = plot and output_path(plot, PICTURE_SUFFIXES), file.problem()
    with reporting_failure(json):
        if model:
            found = nhcs.load_model(model, problem).modes(query, count)
        else:
            found = (reference_modes if reference else nhcs.modes)(problem, query, count)
    found.save(output)
    if plot:
        nhcs.plot(found, plot)
    warn(found.warnings)
    unknowns = found.postprocessor.values.size
    if json:
        names = (
            "status",
            "method",
            "iterations",
            "residual",
            "seconds",
            "estimated_error",
            "warnings",
        )
        facts = {
            "frequencies": found.frequencies.tolist(),
            "unknowns": unknowns,
            "output": str(output),
        }
        print_json(facts | {name: getattr(found, name) for name in names})
        return
    print(
        f"Converged ({found.method}): {unknowns:,} unknowns, {found.iterations} iterations, {found.seconds:.3g} s."
    )
    for number, frequency in enumerate(found.frequencies.tolist(), 1):
        print(f"  mode_{number:<4}{frequency:12.6g}" + "  (rigid)" * (frequency == 0))
    print(f"The worst mode's estimated error in the energy norm is {found.estimated_error:.2%}.")
    print(f"Wrote {output}{f' and {plot}' if plot else ''}.")
