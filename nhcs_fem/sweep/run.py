"""`run_sweep`."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import islice, tee
from pathlib import Path
from typing import Any

import numpy as np

from nhcs_fem.analysis.modes import check_mode_count
from nhcs_fem.analysis.static import get_solver_at_case_order, get_static_solver
from nhcs_fem.case.case import Case
from nhcs_fem.case.fingerprint import case_fingerprint, hash_array
from nhcs_fem.case.formulas.expressions import UNKNOWN
from nhcs_fem.case.problem import Problem
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.moving_boundaries import move_case
from nhcs_fem.learning.model import Model, transfer_model
from nhcs_fem.results.modes import mode_summary_names
from nhcs_fem.results.solution import summary_names
from nhcs_fem.sweep.folder import RESULTS, Folder, open_folder
from nhcs_fem.sweep.job import BAD_INPUT, NOT_CONVERGED, Job, Row
from nhcs_fem.sweep.overview import MAX_POINTS, save_overview
from nhcs_fem.sweep.plan import LABEL, SweepPlan, plan_from_samples, plan_from_table
from nhcs_fem.utils.errors import InputError, join_names
from nhcs_fem.utils.executors import batched, check_executor, run_in_order
from nhcs_fem.utils.files import PathLike
from nhcs_fem.utils.progress import make_progress_display
from nhcs_fem.utils.tables.spreadsheet import escape_spreadsheet_text

CHUNK_UNKNOWNS = (
    300_000  # in the queries of one chunk: a fraction of a second, which is all that a kill loses
)


@dataclass(frozen=True)
class SweepResult:
    """Where the results are, and how the queries went, those of earlier runs included."""

    results: Path
    queries: int
    failed: int
    warned: int
    resumed: int  # rows that were there already
    seconds: float


def run_sweep(
    problem: Problem,
    folder: PathLike,
    *,
    samples: int | None = None,
    table: Any = None,
    model: Model | None = None,
    seed: int = 0,
    fields: bool = False,
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = True,
    modes: int | None = None,
) -> SweepResult:
    """Solve `samples` queries spread over the ranges, or those of a `table`: a CSV file or a list.

    Results go to `folder` as they come, and the same call resumes an unfinished sweep. With `modes`, each query
    gives so many of its lowest frequencies instead.
    """
    started, d = time.perf_counter(), get_static_solver(problem).discretisation
    if (samples is None) == (table is None):
        raise InputError("A sweep takes either samples or a table.")
    case = problem.case
    plan = (
        plan_from_table(case, table) if samples is None else plan_from_samples(case, samples, seed)
    )
    facts = (
        case_fingerprint(case, include_mass=modes is not None)
        | _settings(case, model, fields)
        | plan.facts
    )
    if modes is not None:
        own = (
            get_static_solver(problem) if model else get_solver_at_case_order(problem)
        ).discretisation
        facts["number of modes"] = str(modes := check_mode_count(own, modes))
    model = model and transfer_model(model, problem)
    _check_case(d, plan, anchored=not (modes or case.is_incremental))
    results = [
        "residual",
        *(mode_summary_names(modes) if modes else summary_names(d)),
        "iterations",
    ]
    columns = [
        "index",
        *([LABEL] if plan.labels else []),
        *case.parameters,
        "status",
        *map(escape_spreadsheet_text, results),
        "message",
    ]
    if twice := [name for name, count in Counter(columns).items() if count > 1]:
        raise InputError(
            f"{case.message_prefix}{RESULTS} would have two columns called {join_names(twice)}. Rename the parameter or probe."
        )
    workers = check_executor(workers, scheduler)
    with (
        open_folder(Path(folder), facts, columns) as store,
        make_progress_display(progress) as bars,
    ):
        resumed, results = (
            store.done,
            [name for name in results if escape_spreadsheet_text(name) in store.columns],
        )
        task = bars.add_task("Sweep", total=plan.count, completed=store.done, note="")
        size = int(
            np.clip(
                min(CHUNK_UNKNOWNS // d.dof_count, plan.count // 16),
                1,
                1 if modes or case.is_incremental else 8 if fields else 128,
            )
        )
        asked, sent = tee(batched(islice(plan.queries(), store.done, None), size))
        job = Job(problem, model, fields, modes)
        with closing(run_in_order(job, sent, workers, scheduler)) as answers:
            for queries, rows in zip(asked, answers, strict=True):
                store.append(
                    [
                        _line(store, store.done + i, plan, query, row, results)
                        for i, (query, row) in enumerate(zip(queries, rows, strict=True))
                    ]
                )
                bars.update(task, completed=store.done)
        if fields:
            store.save_collection()
        tally: Counter[str] = Counter()
        numbers = [name for name, p in case.parameters.items() if not p.is_field]
        shown = [
            escape_spreadsheet_text(name)
            for name in results[1:-1]
            if name != "max_abs" or d.dofs_per_node == 1
        ]
        save_overview(
            store.path / "overview.png",
            islice(_tallied(store, tally), 0, None, -(-plan.count // MAX_POINTS)),
            numbers,
            shown,
        )
    return SweepResult(
        store.path / RESULTS,
        plan.count,
        tally["failed"],
        tally["warned"],
        resumed,
        time.perf_counter() - started,
    )


def _settings(case: Case, model: Model | None, fields: bool) -> dict[str, str]:
    settings = {"model": "none", "fields": "saved" if fields else "not saved"}
    if model is not None:
        if not isinstance(model, Model):
            raise InputError(
                f"model must come from train or load_model, not be a {type(model).__name__}."
            )
        settings["model"] = hash_array(
            np.concatenate([array.ravel() for array in model.state.weights.arrays().values()])
        )
    return (
        settings
        | ({} if model else case.resolution.fingerprint)
        | ({"peak_in": case.peak_subdomains[0].label} if case.peak_subdomains else {})
        | {
            f"probe {label}": " ".join(
                f"{x:.8g}" for x in np.round(row.data @ case.mesh.points[row.col], 12) + 0.0
            )
            for label, (_, row) in case.probes.items()
        }
    )


def _check_case(d: Discretisation, plan: SweepPlan, anchored: bool) -> None:
    """A fault that no query escapes is the case's, and is refused at once."""
    errors = []
    for query in [None, *islice(plan.queries(), 8)]:
        try:
            own = Discretisation(move_case(d.case, query)) if d.case.moves else d
            queries = own.check_queries([query])
            if not d.case.depends_on(UNKNOWN):
                own.evaluate_data(queries.at_time(0), anchored)
            return
        except InputError as error:
            errors.append(error)
    raise errors[-1]


def _line(
    store: Folder, index: int, plan: SweepPlan, query: dict[str, Any], row: Row, results: list[str]
) -> list[Any]:
    if row.fields is not None:
        store.save_fields(index, row.fields)
    given = [
        escape_spreadsheet_text(value) if isinstance(value, str) else value
        for value in query.values()
    ]
    label = [escape_spreadsheet_text(plan.labels[index])] if plan.labels else []
    return [
        index,
        *label,
        *given,
        row.status,
        *(row.numbers.get(name, "") for name in results),
        escape_spreadsheet_text(row.message),
    ]


def _tallied(store: Folder, tally: Counter[str]) -> Iterator[dict[str, str]]:
    for record in store.records():
        tally[
            "failed"
            if record["status"] in (BAD_INPUT, NOT_CONVERGED)
            else "warned"
            if record["message"]
            else "plain"
        ] += 1
        yield record
