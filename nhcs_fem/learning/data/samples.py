"""What a model is trained and judged on, and the measure of its error."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.discrete.constraints.null_space import NullSpace
from nhcs_fem.discrete.discretisation import Discretisation, ProblemData
from nhcs_fem.learning.runtime.conditioning import ConditioningInput, evaluate_problem_data
from nhcs_fem.utils.arrays import Array, SparseMatrix


class Targets(NamedTuple):
    """Known answers, with the queries as the last axis."""

    values: Array
    reactions: Array | None = None
    stress: Array | None = None
    peaks: Array | None = None

    def select(self, chosen: Array) -> "Targets":
        """Take some of the queries."""
        return Targets(
            self.values[:, chosen],
            *(None if array is None else array[..., chosen] for array in self[1:]),
        )


@dataclass(frozen=True)
class Samples:
    """Queries with their known answers. NaN marks what was not measured."""

    queries: list[Query]
    data: ProblemData
    values: Array  # (readings, samples)
    reactions: Array | None = None  # (fixed, samples)
    stress: Array | None = None  # (gauges, strains, samples)
    peaks: Array | None = (
        None  # (2, samples) the finite peak at the vertices, and with the curved boundary
    )
    observation_matrix: SparseMatrix = (
        None  # (readings, unknowns); None if the readings are the unknowns
    )
    null_space: NullSpace | None = None  # of which the values are clear
    conditioning_inputs: list[ConditioningInput] | None = None  # if each has stars of its own

    def __len__(self) -> int:
        return len(self.queries)

    def __getitem__(self, columns: Array) -> "Samples":
        known = {name: getattr(self, name) for name in Targets._fields}
        taken: dict[str, Any] = {
            name: array[..., columns] for name, array in known.items() if array is not None
        }
        taken["conditioning_inputs"] = self.conditioning_inputs and [
            self.conditioning_inputs[i] for i in columns
        ]
        return replace(
            self, queries=[self.queries[i] for i in columns], data=self.data[columns], **taken
        )

    def relative_errors(self, u: Array) -> Array:
        """The relative MSE of each column that has a nonzero truth."""
        u = self.null_space.remove_rigid_motion(u) if self.null_space else u
        return relative_mse(
            u if self.observation_matrix is None else self.observation_matrix @ u, self.values
        )


def relative_mse(found: Array, truth: Array) -> Array:
    """‖found − truth‖² / ‖truth‖² along all but the last axis, wherever that truth is not zero."""
    found, truth = (array.reshape(-1, array.shape[-1]) for array in (found, truth))
    sizes = np.nansum(truth**2, axis=0)
    with np.errstate(over="ignore"):
        return np.asarray(
            (np.where(np.isnan(truth), 0, found - truth) ** 2).sum(axis=0)[sizes > 0]
            / sizes[sizes > 0]
        )


def concatenate_targets(parts: Sequence[Targets]) -> Targets:
    values, *others = (
        None if arrays[0] is None else np.concatenate(arrays, axis=-1)
        for arrays in zip(*parts, strict=True)
    )
    assert values is not None
    return Targets(values, *others)


def make_samples(
    discretisation: Discretisation,
    queries: list[Query],
    targets: Targets,
    conditioning_inputs: list[ConditioningInput] | None = None,
) -> Samples:
    """Join answers to their queries."""
    if discretisation.null_space:
        targets = targets._replace(
            values=discretisation.null_space.remove_rigid_motion(targets.values)
        )
    system = (
        evaluate_problem_data(conditioning_inputs)
        if conditioning_inputs
        else discretisation.evaluate_data(discretisation.check_queries(queries))
    )
    if (
        discretisation.null_space and not system.dirichlet_values.any()
    ):  # its supports may well bear nothing
        targets = targets._replace(reactions=None)
    return Samples(
        queries,
        system,
        *targets,
        null_space=discretisation.null_space,
        conditioning_inputs=conditioning_inputs,
    )
