"""`nhcs sweep`, which solves many queries of a case and gathers the results in a folder.

A query is one set of values for the parameters of the case file.
"""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

import nhcs_fem as nhcs
from nhcs_fem.cli.options import (
    CaseArgument,
    JsonOption,
    ModelOption,
    SchedulerOption,
    SeedOption,
    WorkersOption,
)
from nhcs_fem.cli.printing import EXIT_FAILED, print_json, print_warnings

if TYPE_CHECKING:
    from nhcs_fem.sweep.run import SweepResult

_OutputOption = Annotated[
    Path, Option("--output", "-o", metavar="DIR", help="The folder for the results.")
]
_SamplesOption = Annotated[
    int | None,
    Option(metavar="N", help="Draw N queries from the parameters' ranges, by a Sobol sequence."),
]
_TableOption = Annotated[
    Path | None, Option(metavar="FILE.csv", help="Take the queries from this file's rows.")
]
_FieldsOption = Annotated[
    bool, Option("--fields", help="Save each query's fields too, as a .pvd collection.")
]
_ModesOption = Annotated[
    int | None,
    Option(
        metavar="N",
        help="Find each query's N lowest frequencies, instead of solving for its loads.",
    ),
]


def sweep(
    case: CaseArgument,
    output: _OutputOption,
    samples: _SamplesOption = None,
    table: _TableOption = None,
    model: ModelOption = None,
    seed: SeedOption = 0,
    fields: _FieldsOption = False,
    workers: WorkersOption = 1,
    scheduler: SchedulerOption = None,
    json: JsonOption = False,
    modes: _ModesOption = None,
) -> None:
    """Solve many queries, or sets of parameter values. Run it again to resume a stopped sweep."""
    from nhcs_fem.analysis.static import get_solver_at_case_order

    problem = nhcs.load_case(case)
    # The warnings that hold for every query are printed once, before the work starts.
    discretisation = get_solver_at_case_order(problem).discretisation
    # `steady_warnings` adds those about the supports, which a modal analysis does not need.
    print_warnings(discretisation.warnings if modes else discretisation.steady_warnings)
    trained_model = nhcs.load_model(model, problem) if model else None
    result = nhcs.run_sweep(
        problem,
        output,
        samples=samples,
        table=table,
        model=trained_model,
        seed=seed,
        fields=fields,
        workers=workers,
        scheduler=scheduler,
        modes=modes,
    )
    _report_sweep(result, as_json=json)
    if result.failed:
        raise Exit(EXIT_FAILED)


def _report_sweep(result: "SweepResult", as_json: bool) -> None:
    """Print the counts of queries in `result`, and the path of its results.csv."""
    advice = "see the columns status and message."
    if result.failed:
        print_warnings([f"{result.failed:,} queries failed: {advice}"])
    if result.warned:
        print_warnings([f"{result.warned:,} queries carry a warning: {advice}"])
    if as_json:
        print_json(asdict(result) | {"results": str(result.results)})
        return
    attempted_count = result.queries - result.resumed  # in this run, including any that failed
    print(
        f"Solved {attempted_count:,} of {result.queries:,} queries in {result.seconds:.1f} s. "
        f"The results are in {result.results}."
    )
