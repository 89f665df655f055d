"""nhcs sweep"""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

import nhcs_fem as nhcs
from nhcs_fem.cli.common import Case, Json, ModelFile, Scheduler, Seed, Workers, print_json, warn


def sweep(
    case: Case,
    output: Annotated[
        Path, Option("--output", "-o", metavar="DIR", help="The folder for the results.")
    ],
    samples: Annotated[
        int | None, Option(metavar="N", help="Spread N queries over the ranges.")
    ] = None,
    table: Annotated[
        Path | None, Option(metavar="FILE.csv", help="Take the queries from this table.")
    ] = None,
    model: ModelFile = None,
    seed: Seed = 0,
    fields: Annotated[
        bool, Option("--fields", help="Save each query's fields too, as a .pvd collection.")
    ] = False,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    json: Json = False,
    modes: Annotated[
        int | None, Option(metavar="N", help="Find each query's N lowest frequencies instead.")
    ] = None,
) -> None:
    """Solve many queries. The same command resumes a sweep that was stopped."""
    from nhcs_fem.analysis.static import get_solver_at_case_order

    problem = nhcs.load_case(case)
    shared = get_solver_at_case_order(problem).discretisation
    warn(shared.warnings if modes else shared.steady_warnings)
    trained = nhcs.load_model(model, problem) if model else None
    result = nhcs.run_sweep(
        problem,
        output,
        samples=samples,
        table=table,
        model=trained,
        seed=seed,
        fields=fields,
        workers=workers,
        scheduler=scheduler,
        modes=modes,
    )
    warn(
        f"{count:,} queries {what}: see the columns status and message."
        for count, what in ((result.failed, "failed"), (result.warned, "carry a warning"))
        if count
    )
    if json:
        print_json(asdict(result) | {"results": str(result.results)})
    else:
        print(
            f"Solved {result.queries - result.resumed:,} of {result.queries:,} queries in {result.seconds:.1f} s. "
            f"The results are in {result.results}."
        )
    if result.failed:
        raise Exit(1)
