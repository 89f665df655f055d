"""`run_sweep`, which solves many queries of one problem and tabulates their results.

A *query* is one set of values for the problem's parameters. A *fingerprint* is a description of the
sweep, by which a later run knows whether it may resume from the same folder.
"""

import math
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice, tee
from pathlib import Path

import numpy as np

from nhcs_fem.analysis.modes import check_mode_count
from nhcs_fem.analysis.static import get_solver_at_case_order, get_static_solver
from nhcs_fem.case.case import Case
from nhcs_fem.case.fingerprint import case_fingerprint, hash_array
from nhcs_fem.case.formulas.expressions import UNKNOWN
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.moving_boundaries import move_case
from nhcs_fem.learning.model import Model, transfer_model
from nhcs_fem.results.modes import mode_summary_names
from nhcs_fem.results.solution import summary_names
from nhcs_fem.sweep.folder import OVERVIEW_FILE, RESULTS_FILE, SweepFolder, open_folder
from nhcs_fem.sweep.job import BAD_INPUT, NOT_CONVERGED, QueryOutput, SweepJob
from nhcs_fem.sweep.overview import MAX_PLOTTED_ROWS, save_overview
from nhcs_fem.sweep.plan import LABEL_COLUMN, SweepPlan, plan_from_samples, plan_from_table
from nhcs_fem.utils.errors import InputError, join_names
from nhcs_fem.utils.executors import batched, check_executor, run_in_order
from nhcs_fem.utils.files import PathLike
from nhcs_fem.utils.progress import make_progress_display
from nhcs_fem.utils.tables.spreadsheet import escape_spreadsheet_text

# Queries are solved and stored in chunks. A chunk's queries have at most this many degrees of
# freedom together, which take a fraction of a second. A killed process loses only that much work.
MAX_CHUNK_DOFS = 300_000
# A sweep is cut into at least this many chunks, if it has that many queries. Workers share the
# work by chunks, and the progress bar moves by them.
MIN_CHUNK_COUNT = 16
# The limits on the number of queries in a chunk. Field files make its results large.
MAX_CHUNK_SIZE = 128
MAX_CHUNK_SIZE_WITH_FIELDS = 8

# If the default query and this many of the sweep's are all invalid, the case itself is at fault.
TRIAL_QUERY_COUNT = 8


@dataclass(frozen=True)
class SweepResult:
    """What `run_sweep` returns: where the results are, and how the queries went.

    The counts cover the whole table, including the rows of earlier runs that this one resumed.

    Attributes
    ----------
    results : pathlib.Path
        The CSV file that has a row for each query.
    queries : int
        The number of queries in the sweep.
    failed : int
        The number whose status is "bad input" or "not converged".
    warned : int
        The number of the others that have a warning in the column ``message``.
    resumed : int
        The number of rows that were already there when this run began.
    seconds : float
        The time that this run took.

    Examples
    --------
    >>> import nhcs_fem as nhcs
    >>> import skfem
    >>> problem = nhcs.Poisson(
    ...     nhcs.read_mesh(skfem.MeshTri().refined(3)),
    ...     parameters={"k": {"range": [1, 2]}},
    ...     domain={"conductivity": "k", "source": 1},
    ...     boundary={"all": {"value": 0}},
    ... )
    >>> result = nhcs.run_sweep(problem, "check", table=[{"k": 1}, {"k": -1}], progress=False)
    >>> result.results.name, result.queries, result.failed
    ('results.csv', 2, 1)
    """

    results: Path
    queries: int
    failed: int
    warned: int
    resumed: int
    seconds: float


def run_sweep(
    problem: Problem,
    folder: PathLike,
    *,
    samples: int | None = None,
    table: PathLike | Sequence[Query] | None = None,
    model: Model | None = None,
    seed: int = 0,
    fields: bool = False,
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = True,
    modes: int | None = None,
) -> SweepResult:
    """Solve a problem for many sets of parameter values, and tabulate the results in a folder.

    Each set of values is called a query, and gives one row of ``results.csv``. The rows are saved
    as they come, and the same call resumes a sweep that was stopped. A query that fails does not
    stop the sweep: its row has the status "bad input" or "not converged", and a message. The file
    ``overview.png`` plots the main results against the parameters.

    Parameters
    ----------
    problem
        The problem to solve.
    folder
        Where the results go. It is made if it does not exist.
    samples
        The number of queries to spread over the parameters' ranges. They are those of
        ``problem.sample(samples, seed)``. Give either this or `table`.
    table
        A CSV file with a column for each parameter to set, or a list of dictionaries of parameter
        values. Other parameters take their defaults. A file's column ``label`` is copied to the
        results.
    model
        A trained model that answers the queries. Without one, the answers are those of
        `nhcs_fem.solve`, and are found on a reduced basis of earlier solutions where possible.
    seed
        The seed for `samples`.
    fields
        Whether to save each query's fields too, as .vtu files that ``fields.pvd`` lists.
    workers
        The number of local processes.
    scheduler
        The address of a Dask scheduler, whose workers are used in place of local processes.
    progress
        Whether to show a progress bar.
    modes
        If it is given, each query's results are this many of its lowest natural frequencies.

    Returns
    -------
    SweepResult
        The path of the table, and the numbers of queries that failed, had a warning or were
        already there.

    Raises
    ------
    InputError
        If an argument or the table is invalid, if the problem is invalid for every query tried, or
        if the model was trained on another problem. Also if the folder holds another sweep, is in
        use, or cannot be written.

    Examples
    --------
    >>> import csv
    >>> import nhcs_fem as nhcs
    >>> import skfem
    >>> problem = nhcs.Poisson(
    ...     nhcs.read_mesh(skfem.MeshTri().refined(3)),
    ...     parameters={"q": {"range": [1, 2]}},
    ...     domain={"source": "q"},
    ...     boundary={"all": {"value": 0}},
    ... )
    >>> queries = [{"q": 1}, {"q": 2}]
    >>> result = nhcs.run_sweep(problem, "study", table=queries, progress=False)
    >>> for row in csv.DictReader(result.results.read_text().splitlines()):
    ...     print(row["q"], row["status"], round(float(row["max_abs"]), 2))
    1.0 converged 0.07
    2.0 converged 0.15

    The same call again finds both rows in the folder, and solves nothing.

    >>> nhcs.run_sweep(problem, "study", table=queries, progress=False).resumed
    2
    """
    started = time.perf_counter()
    discretisation = get_static_solver(problem).discretisation
    case = problem.case
    if (samples is None) == (table is None):
        raise InputError("A sweep takes either samples or a table.")
    if samples is None:
        plan = plan_from_table(case, table)
    else:
        plan = plan_from_samples(case, samples, seed)

    fingerprint = case_fingerprint(case, include_mass=modes is not None)
    fingerprint = fingerprint | _settings_fingerprint(case, model, fields) | plan.fingerprint
    if modes is not None:
        # A model has linear elements, whatever the case's order.
        solver = get_static_solver(problem) if model else get_solver_at_case_order(problem)
        modes = check_mode_count(solver.discretisation, modes)
        fingerprint["number of modes"] = str(modes)
    if model is not None:
        model = transfer_model(model, problem)
    is_linear_static = not (modes or case.is_incremental)
    _check_case(discretisation, plan, require_support=is_linear_static)

    summary_columns = mode_summary_names(modes) if modes else summary_names(discretisation)
    columns = _column_titles(case, plan, summary_columns)
    workers = check_executor(workers, scheduler)
    job = SweepJob(problem, model, save_fields=fields, mode_count=modes)
    chunk_size = _choose_chunk_size(discretisation.dof_count, plan.count, is_linear_static, fields)

    with (
        open_folder(Path(folder), fingerprint, columns) as store,
        make_progress_display(progress) as display,
    ):
        resumed_count = store.row_count
        # A folder of an older version goes on without the columns that it lacks.
        summary_columns = [
            name for name in summary_columns if escape_spreadsheet_text(name) in store.columns
        ]
        task = display.add_task("Sweep", total=plan.count, completed=resumed_count, note="")
        remaining = islice(plan.queries(), resumed_count, None)
        chunks, chunks_to_send = tee(batched(remaining, chunk_size))
        with closing(run_in_order(job, chunks_to_send, workers, scheduler)) as solved_chunks:
            for queries, outputs in zip(chunks, solved_chunks, strict=True):
                _store_chunk(store, plan, summary_columns, queries, outputs)
                display.update(task, completed=store.row_count)
        if fields:
            store.save_collection()
        counts = _plot_and_count_rows(store, discretisation, plan, summary_columns)

    return SweepResult(
        results=store.results_path,
        queries=plan.count,
        failed=counts["failed"],
        warned=counts["warned"],
        resumed=resumed_count,
        seconds=time.perf_counter() - started,
    )


def _settings_fingerprint(case: Case, model: Model | None, save_fields: bool) -> dict[str, str]:
    """Describe what the results depend on, apart from the problem's physics and the queries."""
    fingerprint = {"model": "none", "fields": "saved" if save_fields else "not saved"}
    if model is None:
        fingerprint |= case.resolution.fingerprint
    elif isinstance(model, Model):
        weights = [array.ravel() for array in model.state.weights.arrays().values()]
        fingerprint["model"] = hash_array(np.concatenate(weights))
    else:
        raise InputError(
            f"model must come from train or load_model, not be a {type(model).__name__}."
        )
    if case.peak_subdomains:
        fingerprint["peak_in"] = case.peak_subdomains[0].label
    for label, (_, interpolation) in case.probes.items():
        # The probe's interpolation weights, applied to the vertices, give back its position.
        position = interpolation.data @ case.mesh.points[interpolation.col]
        position = np.round(position, 12) + 0.0  # Adding zero turns -0.0 into 0.0.
        fingerprint[f"probe {label}"] = " ".join(f"{x:.8g}" for x in position)
    return fingerprint


def _check_case(discretisation: Discretisation, plan: SweepPlan, require_support: bool) -> None:
    """Raise an error if none of a few queries is valid, since the fault is then the case's own."""
    case = discretisation.case
    errors = []
    default_query = None
    for query in [default_query, *islice(plan.queries(), TRIAL_QUERY_COUNT)]:
        try:
            moved = Discretisation(move_case(case, query)) if case.moves else discretisation
            batch = moved.check_queries([query])
            if not case.depends_on(UNKNOWN):
                moved.evaluate_data(batch.at_time(time=0), require_support)
            return
        except InputError as error:
            errors.append(error)
    raise errors[-1]


def _column_titles(case: Case, plan: SweepPlan, summary_columns: Sequence[str]) -> list[str]:
    """Return the titles of the results table, in the order in which `_store_chunk` fills a row."""
    titles = ["index"]
    if plan.labels:
        titles.append(LABEL_COLUMN)
    titles += [*case.parameters, "status", "residual"]
    titles += [escape_spreadsheet_text(name) for name in summary_columns]
    titles += ["iterations", "message"]
    repeated = [title for title, count in Counter(titles).items() if count > 1]
    if repeated:
        raise InputError(
            f"{case.message_prefix}{RESULTS_FILE} would have two columns called "
            f"{join_names(repeated)}. Rename the parameter or probe."
        )
    return titles


def _choose_chunk_size(
    dof_count: int, query_count: int, is_linear_static: bool, save_fields: bool
) -> int:
    """Return the number of queries that are solved and stored together."""
    if not is_linear_static:
        return 1
    limit = MAX_CHUNK_SIZE_WITH_FIELDS if save_fields else MAX_CHUNK_SIZE
    return max(min(MAX_CHUNK_DOFS // dof_count, query_count // MIN_CHUNK_COUNT, limit), 1)


def _store_chunk(
    store: SweepFolder,
    plan: SweepPlan,
    summary_columns: Sequence[str],
    queries: Sequence[Query],
    outputs: Sequence[QueryOutput],
) -> None:
    """Save the field files of the next queries, and then append their rows to the table."""
    number_names = ["residual", *summary_columns, "iterations"]
    rows = []
    for index, (query, output) in enumerate(zip(queries, outputs, strict=True), store.row_count):
        if output.field_file is not None:
            store.save_fields(index, output.field_file)
        row: list[object] = [index]
        if plan.labels:
            row.append(escape_spreadsheet_text(plan.labels[index]))
        for value in query.values():
            row.append(escape_spreadsheet_text(value) if isinstance(value, str) else value)
        row.append(output.status)
        row += [output.numbers.get(name, "") for name in number_names]
        row.append(escape_spreadsheet_text(output.message))
        rows.append(row)
    store.append_rows(rows)


def _plot_and_count_rows(
    store: SweepFolder,
    discretisation: Discretisation,
    plan: SweepPlan,
    summary_columns: Sequence[str],
) -> Counter[str]:
    """Save the overview, and count the rows that "failed" or "warned", in one pass of the table."""
    counts: Counter[str] = Counter()
    stride = math.ceil(plan.count / MAX_PLOTTED_ROWS)
    plotted_rows = []
    for index, row in enumerate(store.read_rows()):
        if row["status"] in (BAD_INPUT, NOT_CONVERGED):
            counts["failed"] += 1
        elif row["message"]:
            counts["warned"] += 1
        if index % stride == 0:
            plotted_rows.append(row)

    parameters = discretisation.case.parameters
    scalar_parameters = [name for name, parameter in parameters.items() if not parameter.is_field]
    is_solid = discretisation.law.is_solid
    # For a solid, max_displacement says more than the largest component does.
    result_names = [name for name in summary_columns if not (is_solid and name == "max_abs")]
    titles = [escape_spreadsheet_text(name) for name in result_names]
    save_overview(store.path / OVERVIEW_FILE, plotted_rows, scalar_parameters, titles)
    return counts
