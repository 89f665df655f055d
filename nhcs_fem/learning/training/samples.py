"""What a model is trained and judged on, and the measure of its error."""

import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from nhcs_fem.analysis.reference import Reference
from nhcs_fem.case.formulas.expressions import Expression
from nhcs_fem.case.formulas.parameters import Query, Sampler
from nhcs_fem.discrete.discretisation import Discretisation, System
from nhcs_fem.discrete.loads import evaluate
from nhcs_fem.physics.law import Key
from nhcs_fem.support.arrays import Array, Sparse
from nhcs_fem.support.errors import InputError, whole_number
from nhcs_fem.support.executors import run_in_order

Truth = int | str | Sequence[str]  # refinements of the quadratic reference, or a closed form

# The reference is refined twice, or else once, if it then has no more unknowns than this, by dimension.
TWICE_UP_TO, ONCE_UP_TO = {2: 160_000, 3: 60_000}, {2: 750_000, 3: 250_000}
ROUNDS = 16  # the three sets grow side by side, so that a time limit leaves some of each


@dataclass(frozen=True)
class Samples:
    """Queries with their known answers. NaN marks what was not measured."""

    queries: list[Query]
    system: System
    values: Array  # (readings, samples)
    forces: Array | None = None  # (fixed, samples)
    observe: Sparse = None  # (readings, unknowns); None if the readings are the unknowns

    def __len__(self) -> int:
        return len(self.queries)

    def __getitem__(self, columns: Array) -> "Samples":
        forces = None if self.forces is None else self.forces[:, columns]
        return replace(
            self,
            queries=[self.queries[i] for i in columns],
            system=self.system[columns],
            values=self.values[:, columns],
            forces=forces,
        )

    def errors(self, u: Array) -> Array:
        """The relative MSE, ‖u − truth‖² / ‖truth‖², of each column that has a nonzero truth."""
        misses = (u if self.observe is None else self.observe @ u) - self.values
        sizes = np.nansum(self.values**2, axis=0)
        with np.errstate(over="ignore"):
            return np.asarray(
                (np.where(np.isnan(self.values), 0, misses) ** 2).sum(axis=0)[sizes > 0] / sizes[sizes > 0]
            )


def default_refinement(d: Discretisation) -> int:
    """As fine as is affordable. A random field makes every sample a full solve, so it gets less."""
    dimension = d.mesh.dimension
    once = d.unknowns * 4**dimension  # quadratic nodes are the vertices of one more refinement
    random = any(parameter.length for parameter in d.case.parameters.values())
    if once * 2**dimension * (8 if random else 1) <= TWICE_UP_TO[dimension]:
        return 2
    return int(once <= ONCE_UP_TO[dimension] / (8 if random and dimension == 3 else 1))


class Oracle:
    """The true vertex values and reactions of queries. It is built where it runs, which may be a worker."""

    def __init__(self, d: Discretisation, truth: Truth | None) -> None:
        self._d = d
        self._refine, self._formulas = 0, []
        if isinstance(truth, str | list | tuple):
            texts = [truth] if isinstance(truth, str) else truth
            if len(texts) != d.width:
                raise InputError(f"truth needs {d.width} formulas for this problem, one for each component.")
            self._formulas = [Expression(text, "truth", d.case.parameters) for text in texts]
            self.description = "a closed form"
        else:
            self._refine = default_refinement(d) if truth is None else whole_number(truth, "truth", 0)
            times = {0: "the same mesh", 1: "the mesh refined once", 2: "the mesh refined twice"}
            self.description = f"quadratic elements on {times.get(self._refine, f'the mesh refined {truth} times')}"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_reference"}

    @cached_property
    def _reference(self) -> Reference:
        return Reference(self._d, self._refine)

    def __call__(self, queries: list[Query]) -> tuple[Array, Array | None]:
        if self._formulas:
            d = self._d
            batch, shape = d.queries(queries), (len(d.mesh.points), len(queries))
            parts = [np.broadcast_to(evaluate(formula, Key(), d.vertices, batch), shape) for formula in self._formulas]
            return np.stack(parts, axis=1).reshape(-1, len(batch)), None
        outcomes = [self._reference.outcome(query) for query in queries]
        return np.column_stack([o.values for o in outcomes]), np.column_stack([o.forces for o in outcomes])


def solved(d: Discretisation, queries: list[Query], answers: Sequence[tuple[Array, Array | None]]) -> Samples:
    """Join the oracle's answers to their queries."""
    forces = [part for _, part in answers if part is not None]
    return Samples(
        queries,
        d.system(d.queries(queries)),
        np.hstack([part for part, _ in answers]),
        np.hstack(forces) if forces else None,
    )


def draw_sets(
    d: Discretisation,
    oracle: Oracle,
    samplers: Sequence[Sampler],
    sizes: Sequence[int],
    deadline: float,
    advance: Callable[[int], None],
    workers: int,
    scheduler: str | None,
) -> tuple[list[Samples], bool]:
    """One set from each sampler, and whether Ctrl-C was pressed. That or the `deadline` makes the sets smaller."""
    chunks: list[list[Query]] = [
        list(sampler.draw(-(-count // ROUNDS)))
        for _ in range(ROUNDS)
        for sampler, count in zip(samplers, sizes, strict=True)
    ]
    for chunk in chunks:  # a range that leads to a bad material is refused before any solve
        d.system(d.queries(chunk))
    answers, interrupted, kinds = [], False, len(sizes)
    try:
        with closing(run_in_order(oracle, chunks, workers, scheduler)) as results:
            for chunk, answer in zip(chunks, results, strict=True):
                answers.append(answer)
                advance(len(chunk))
                if len(answers) % kinds == 0 and time.perf_counter() > deadline:
                    break
    except KeyboardInterrupt:
        if len(answers) < kinds:
            raise
        interrupted = True
    queries = [[query for chunk in chunks[i : len(answers) : kinds] for query in chunk] for i in range(kinds)]
    return [solved(d, queries[i], answers[i::kinds]) for i in range(kinds)], interrupted
