"""Which queries a sweep runs, and the columns that it fills."""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.parameters import QuerySampler, complete_query
from nhcs_fem.case.query_table import query_from_row, read_parameter_sheet
from nhcs_fem.utils.errors import InputError, check_whole_number
from nhcs_fem.utils.tables.spreadsheet import ColumnKind, match_name

MAX_QUERIES = 100_000_000
LABEL = "label"
_DRAWN_TOGETHER = 1024


@dataclass(frozen=True)
class SweepPlan:
    """Samples are drawn as they are needed, so that memory does not grow with their number."""

    count: int
    queries: Callable[[], Iterator[dict[str, Any]]]  # each with every parameter
    labels: Sequence[str] | None
    facts: dict[str, str]


def plan_from_samples(case: Case, count: int, seed: int) -> SweepPlan:
    """The queries of `problem.sample(count, seed)`."""
    parameters = case.parameters
    count = check_whole_number(count, "samples", 1, MAX_QUERIES)
    case.require_varying_parameter("family to sample")
    QuerySampler(parameters, seed)

    def queries() -> Iterator[dict[str, Any]]:
        sampler = QuerySampler(parameters, seed)
        return islice(
            chain.from_iterable(sampler.draw(_DRAWN_TOGETHER) for _ in range(count)), count
        )

    ranges = {
        f"the range of {name}": f"{p.low!r} to {p.high!r}"
        for name, p in parameters.items()
        if not p.is_field
    }
    ranges |= {
        f"the checksum of the images of {name}": _contents(p.files)
        for name, p in parameters.items()
        if p.files
    }
    return SweepPlan(
        count,
        queries,
        None,
        {
            "queries": f"{count} samples with seed {seed}",
            "order of the parameters": " ".join(parameters),
        }
        | ranges,
    )


def plan_from_table(case: Case, table: Any) -> SweepPlan:
    """The rows of a CSV file, or a list of queries. Each is checked now."""
    parameters, labels = case.parameters, None
    if isinstance(table, str | os.PathLike):
        sheet = read_parameter_sheet(Path(table), case, {LABEL: ColumnKind.TEXT})
        count, labels = (
            len(sheet),
            None if match_name(LABEL, parameters) else sheet.texts.get(LABEL),
        )

        def queries() -> Iterator[dict[str, Any]]:
            return (case.defaults | query_from_row(sheet, case, row) for row in range(count))

    elif isinstance(table, list | tuple) and table:
        count, queries = (
            len(table),
            [_storable(case, query, i) for i, query in enumerate(table)].__iter__,
        )
    else:
        raise InputError("table must be a CSV file, or a list of queries with at least one in it.")
    total = hashlib.sha256(repr(labels).encode(errors="replace"))
    for query in queries():
        named = query | {name: _contents([query[name]]) for name in case.image_parameters}
        total.update(repr(sorted(named.items())).encode())
    return SweepPlan(
        count, queries, labels, {"queries": f"a table of {count} rows ({total.hexdigest()[:12]})"}
    )


def _contents(images: Iterable[Any]) -> str:
    """So that a sweep resumes after its images have moved, and not after they have changed."""
    total = hashlib.sha256()
    for image in images:
        try:
            with Path(image).open("rb") as file:
                total.update(hashlib.file_digest(file, "sha256").digest())
        except (OSError, TypeError, ValueError):  # a grey level, or a file whose row will fail
            total.update(repr(image).encode())
    return total.hexdigest()[:16]


def _storable(case: Case, query: Any, index: int) -> dict[str, Any]:
    try:
        values = complete_query(case.parameters, query)
    except InputError as error:
        raise InputError(f"Query {index}: {error}") from error
    values = {
        name: value.item() if isinstance(value, np.integer | np.float32) else value
        for name, value in values.items()
    }
    values = {
        name: os.fspath(value) if isinstance(value, os.PathLike) else value
        for name, value in values.items()
    }
    if not all(isinstance(value, int | float | str) for value in values.values()):
        raise InputError(
            f'Query {index}: a sweep stores its queries as text, so a field must be a formula, "random(SEED)" '
            "or a path."
        )
    return values
