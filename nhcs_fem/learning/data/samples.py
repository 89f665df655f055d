"""The containers for training data, and the measure of a prediction's error.

A *sample* is a query together with its known answer, which is called its *target*. In every array
here the samples are the last axis.

A *query* is one set of values for the problem's parameters. A *stress point* is a vertex, or a
point on a curved facet, at which a model gives the stress.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.discrete.constraints.null_space import NullSpace
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.learning.runtime.conditioning import ConditioningInput, evaluate_problem_data
from nhcs_fem.utils.arrays import FloatArray, IndexArray, SparseMatrix


class Targets(NamedTuple):
    """The answers to some queries, at the places where a model gives its own answers.

    A model's predictions are put in the same form to be compared with the ground truth. A quantity
    that is not known is None.

    Attributes
    ----------
    values : (dofs, samples)
        The solution at the vertices of the model's mesh.
    reactions : (fixed dofs, samples)
        The reaction force at each fixed degree of freedom.
    stress : (stress points, strain components, samples)
        The stress, or the flux of a scalar problem.
    peaks : (2, samples)
        The highest stress away from singular points. The first row looks only at the vertices, and
        the second also at the curved boundary between them.
    """

    values: FloatArray
    reactions: FloatArray | None = None
    stress: FloatArray | None = None
    peaks: FloatArray | None = None

    def select(self, columns: IndexArray) -> "Targets":
        """Return the targets of the samples with these indices."""
        return Targets(
            values=self.values[:, columns],
            reactions=_select_columns(self.reactions, columns),
            stress=_select_columns(self.stress, columns),
            peaks=_select_columns(self.peaks, columns),
        )


@dataclass(frozen=True)
class Samples:
    """A set of queries, with their evaluated problem data and their targets.

    Attributes
    ----------
    queries
        The parameter values of each sample.
    data
        The materials, loads and Dirichlet values of the queries, on the model's mesh.
    values : (readings, samples)
        The known solution. NaN marks a reading that was not measured.
    reactions, stress, peaks
        As in `Targets`.
    observation_matrix : (readings, dofs)
        Maps a solution to the readings of the sensors. It is None if the readings are the degrees
        of freedom themselves.
    null_space
        The rigid motions of a free body. They have been removed from `values`.
    conditioning_inputs
        What each query's Hodge stars depend on, if they differ from query to query.
    """

    queries: list[Query]
    data: ProblemData
    values: FloatArray
    reactions: FloatArray | None = None
    stress: FloatArray | None = None
    peaks: FloatArray | None = None
    observation_matrix: SparseMatrix | None = None
    null_space: NullSpace | None = None
    conditioning_inputs: list[ConditioningInput] | None = None

    def __len__(self) -> int:
        return len(self.queries)

    def __getitem__(self, columns: IndexArray) -> "Samples":
        """Return the samples with these indices."""
        conditioning_inputs = self.conditioning_inputs
        if conditioning_inputs:
            conditioning_inputs = [conditioning_inputs[column] for column in columns]
        return replace(
            self,
            queries=[self.queries[column] for column in columns],
            data=self.data[columns],
            values=self.values[..., columns],
            reactions=_select_columns(self.reactions, columns),
            stress=_select_columns(self.stress, columns),
            peaks=_select_columns(self.peaks, columns),
            conditioning_inputs=conditioning_inputs,
        )

    def relative_errors(self, u: FloatArray) -> FloatArray:
        """Return the relative MSE of the solutions `u`, whose shape is (dofs, samples).

        Samples whose target is zero throughout are left out.
        """
        if self.null_space:
            u = self.null_space.remove_rigid_motion(u)
        if self.observation_matrix is None:
            return relative_mse(u, self.values)
        return relative_mse(self.observation_matrix @ u, self.values)


def _select_columns(array: FloatArray | None, columns: IndexArray) -> FloatArray | None:
    return None if array is None else array[..., columns]


def relative_mse(predicted: FloatArray, target: FloatArray) -> FloatArray:
    """Return the relative mean squared error ‖predicted − target‖² / ‖target‖² of each sample.

    The norms run over all axes but the last, and skip the entries at which the target is NaN.
    Samples whose target is zero throughout are left out, so the result may be shorter than the
    last axis.
    """
    predicted = predicted.reshape(-1, predicted.shape[-1])
    target = target.reshape(-1, target.shape[-1])
    squared_norms = np.nansum(target**2, axis=0)
    is_nonzero = squared_norms > 0
    with np.errstate(over="ignore"):
        squared_errors = (np.where(np.isnan(target), 0, predicted - target) ** 2).sum(axis=0)
        return np.asarray(squared_errors[is_nonzero] / squared_norms[is_nonzero])


def concatenate_targets(chunks: Sequence[Targets]) -> Targets:
    """Join the targets of several chunks of queries, all of which hold the same quantities."""
    return Targets(
        values=np.concatenate([chunk.values for chunk in chunks], axis=-1),
        reactions=_concatenate_optional([chunk.reactions for chunk in chunks]),
        stress=_concatenate_optional([chunk.stress for chunk in chunks]),
        peaks=_concatenate_optional([chunk.peaks for chunk in chunks]),
    )


def _concatenate_optional(arrays: Sequence[FloatArray | None]) -> FloatArray | None:
    present = [array for array in arrays if array is not None]
    return np.concatenate(present, axis=-1) if present else None


def make_samples(
    discretisation: Discretisation,
    queries: list[Query],
    targets: Targets,
    conditioning_inputs: list[ConditioningInput] | None = None,
) -> Samples:
    """Join queries to their targets, and evaluate their problem data on the model's mesh."""
    null_space = discretisation.null_space
    values = targets.values
    if null_space:
        values = null_space.remove_rigid_motion(values)

    if conditioning_inputs:
        data = evaluate_problem_data(conditioning_inputs)
    else:
        data = discretisation.evaluate_data(discretisation.check_queries(queries))

    reactions = targets.reactions
    if null_space and not data.dirichlet_values.any():
        # The supports of a body that can move freely may well carry no force at all.
        reactions = None
    return Samples(
        queries=queries,
        data=data,
        values=values,
        reactions=reactions,
        stress=targets.stress,
        peaks=targets.peaks,
        null_space=null_space,
        conditioning_inputs=conditioning_inputs,
    )
