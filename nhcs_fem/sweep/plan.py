"""The queries that a sweep runs: samples of the parameters' ranges, or the rows of a table.

A *query* is one set of values for the problem's parameters. A *table* here is the user's CSV file
or list of queries.
"""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.queries import Query, QuerySampler, complete_query
from nhcs_fem.case.query_table import query_from_row, read_parameter_sheet
from nhcs_fem.utils.errors import InputError, check_whole_number
from nhcs_fem.utils.tables.spreadsheet import ColumnKind, Spreadsheet, match_name

MAX_QUERIES = 100_000_000
# The title of the optional column that names each query, in a table and in the results.
LABEL_COLUMN = "label"
# Samples are drawn this many at a time, so that a long sweep never has them all in memory.
SAMPLE_BLOCK_SIZE = 1024


@dataclass(frozen=True)
class SweepPlan:
    """The queries of a sweep.

    Attributes
    ----------
    count
        The number of queries.
    queries
        A function that starts a new pass over the queries, each of which has every parameter. They
        are made as needed, so that memory does not grow with the number of samples.
    labels
        The user's name for each query, if the table has such a column.
    fingerprint
        Describes the queries. A sweep resumes only if this description has not changed, so its
        wording is part of the folder's format.
    """

    count: int
    queries: Callable[[], Iterator[Query]]
    labels: Sequence[str] | None
    fingerprint: dict[str, str]


def plan_from_samples(case: Case, count: int, seed: int) -> SweepPlan:
    """Plan the same queries as ``problem.sample(count, seed)`` gives."""
    parameters = case.parameters
    count = check_whole_number(count, "samples", 1, MAX_QUERIES)
    case.require_varying_parameter("family to sample")
    QuerySampler(parameters, seed)  # This refuses a bad seed before any file is written.

    def draw_queries() -> Iterator[Query]:
        sampler = QuerySampler(parameters, seed)
        for start in range(0, count, SAMPLE_BLOCK_SIZE):
            yield from islice(sampler.draw(SAMPLE_BLOCK_SIZE), count - start)

    fingerprint = {
        "queries": f"{count} samples with seed {seed}",
        "order of the parameters": " ".join(parameters),
    }
    for name, parameter in parameters.items():
        if not parameter.is_field:
            fingerprint[f"the range of {name}"] = f"{parameter.low!r} to {parameter.high!r}"
    for name, parameter in parameters.items():
        if parameter.files:
            fingerprint[f"the checksum of the images of {name}"] = _hash_images(parameter.files)
    return SweepPlan(count, draw_queries, labels=None, fingerprint=fingerprint)


def plan_from_table(case: Case, table: object) -> SweepPlan:
    """Plan the rows of a CSV file, or a list of queries.

    Raises
    ------
    InputError
        If any row or query is malformed. All are checked here, before any is solved.
    """
    labels = None
    queries: Callable[[], Iterator[Query]]
    if isinstance(table, str | os.PathLike):
        sheet = read_parameter_sheet(Path(table), case, {LABEL_COLUMN: ColumnKind.TEXT})
        count = len(sheet)
        queries = partial(_read_queries, sheet, case)
        label_is_a_parameter = match_name(LABEL_COLUMN, case.parameters)
        if not label_is_a_parameter:
            labels = sheet.texts.get(LABEL_COLUMN)
    elif isinstance(table, list | tuple) and table:
        checked = [_make_storable(case, query, index) for index, query in enumerate(table)]
        count = len(checked)
        queries = checked.__iter__
    else:
        raise InputError("table must be a CSV file, or a list of queries with at least one in it.")

    checksum = hashlib.sha256(repr(labels).encode(errors="replace"))
    for query in queries():
        image_checksums = {name: _hash_images([query[name]]) for name in case.image_parameters}
        entries = {**query, **image_checksums}
        checksum.update(repr(sorted(entries.items())).encode())
    fingerprint = {"queries": f"a table of {count} rows ({checksum.hexdigest()[:12]})"}
    return SweepPlan(count, queries, labels, fingerprint)


def _read_queries(sheet: Spreadsheet, case: Case) -> Iterator[Query]:
    for row in range(len(sheet)):
        yield case.defaults | query_from_row(sheet, case, row)


def _hash_images(images: Iterable[Any]) -> str:
    """Return a checksum of the contents of some image files.

    A sweep then resumes after its images have been moved, but not after they have been changed.
    """
    checksum = hashlib.sha256()
    for image in images:
        try:
            with Path(image).open("rb") as file:
                checksum.update(hashlib.file_digest(file, "sha256").digest())
        except (OSError, TypeError, ValueError):
            # This is a uniform grey level, or a file whose query is going to fail.
            checksum.update(repr(image).encode())
    return checksum.hexdigest()[:16]


def _make_storable(case: Case, query: Query | None, index: int) -> Query:
    """Complete a query with the defaults, and convert its values to those that a table can hold."""
    try:
        complete = complete_query(case.parameters, query)
    except InputError as error:
        raise InputError(f"Query {index}: {error}") from error
    storable = {}
    for name, value in complete.items():
        if isinstance(value, np.integer | np.float32):
            value = value.item()
        elif isinstance(value, os.PathLike):
            value = os.fspath(value)
        if not isinstance(value, int | float | str):
            raise InputError(
                f"Query {index}: a sweep stores its queries as text, so a field must be a formula, "
                '"random(SEED)" or a path.'
            )
        storable[name] = value
    return storable
