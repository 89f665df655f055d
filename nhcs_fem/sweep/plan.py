"""Which queries a sweep runs, and the columns that it fills."""

import hashlib
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

from nhcs_fem.errors import InputError
from nhcs_fem.physics.parameters import Sampler, complete, match_name
from nhcs_fem.physics.problem import Problem
from nhcs_fem.physics.query_table import read_parameter_sheet, row_query

MAX_QUERIES = 100_000_000
LABEL = "label"
_DRAWN_TOGETHER = 1024


@dataclass(frozen=True)
class Plan:
    """Samples are drawn as they are needed, so that memory does not grow with their number."""

    count: int
    queries: Callable[[], Iterator[dict[str, Any]]]  # each with every parameter
    labels: Sequence[str] | None
    facts: dict[str, str]


def sampled(problem: Problem, count: int, seed: int) -> Plan:
    """The queries of `problem.sample(count, seed)`."""
    parameters = problem._parameters
    if isinstance(count, bool) or not isinstance(count, int) or not 1 <= count <= MAX_QUERIES:
        raise InputError(f"samples must be a whole number from 1 to {MAX_QUERIES:,}, not {count!r}.")
    if not any(parameter.varies for parameter in parameters.values()):
        raise InputError(
            f"{problem._at}no parameter has a range or is a field, so there is nothing to sample. Add one to "
            "[parameters]."
        )
    Sampler(parameters, seed)

    def queries() -> Iterator[dict[str, Any]]:
        sampler = Sampler(parameters, seed)
        return islice(chain.from_iterable(sampler.draw(_DRAWN_TOGETHER) for _ in range(count)), count)

    ranges = {f"the range of {name}": f"{p.low!r} to {p.high!r}" for name, p in parameters.items() if not p.length}
    return Plan(
        count,
        queries,
        None,
        {"queries": f"{count} samples with seed {seed}", "order of the parameters": " ".join(parameters)} | ranges,
    )


def tabled(problem: Problem, table: Any) -> Plan:
    """The rows of a CSV file, or a list of queries. Each is checked now."""
    labels = None
    if isinstance(table, str | os.PathLike):
        sheet = read_parameter_sheet(Path(table), problem, [LABEL, "index"])
        rows = [(where, row_query(sheet, problem, where, row)) for where, row in sheet.records()]
        if LABEL in sheet.columns and not match_name(LABEL, problem._parameters):
            labels = [row[LABEL] for _, row in sheet.records()]
    elif isinstance(table, list | tuple) and table:
        rows = [(f"Query {index}", query) for index, query in enumerate(table)]
    else:
        raise InputError("table must be a CSV file, or a list of queries with at least one in it.")
    queries, total = [], hashlib.sha256(repr(labels).encode(errors="replace"))
    for where, query in rows:
        try:
            queries.append(complete(problem._parameters, query))
        except InputError as error:
            raise InputError(f"{where}: {error}") from error
        if not all(isinstance(value, int | float | str) for value in queries[-1].values()):
            raise InputError(
                f'{where}: a sweep stores its queries as text, so a field must be a formula or "random(SEED)".'
            )
        total.update(repr(sorted(queries[-1].items())).encode())
    return Plan(
        len(queries),
        queries.__iter__,
        labels,
        {"queries": f"a table of {len(queries)} rows ({total.hexdigest()[:12]})"},
    )
