"""Compressing the training samples, so that L-BFGS solves for as few loads as it can.

Samples that share one stiffness matrix are related linearly: any combination of their loads has the
same combination of their solutions as its answer. A few *mixtures*, found by a singular value
decomposition, have the same sums of squares as all of those samples.

A *sample* is one set of parameter values (a *query*) with its known solution. A *shape* is the form
that the part takes when parameters move its boundary.
"""

from dataclasses import dataclass, replace

import numpy as np

from nhcs_fem.discrete.problem_data import ProblemData
from nhcs_fem.learning.data.samples import Samples
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.utils.arrays import TINY, FloatArray, IndexArray, SparseMatrix

# A direction whose square is below this fraction of the largest is only the solver's noise.
NEGLIGIBLE = 1e-13
# Each stiffness matrix may keep at least this many mixtures.
MIN_MIXTURES = 24
# It may keep more, as long as the solutions of all the mixtures have at most this many entries.
MAX_MIXTURE_ENTRIES = 300_000
# This fraction of a sample's size is added to its variation and its strain, so that neither is
# zero.
SIZE_FLOOR = 1e-9
# A uniform offset has no strain, but is no less a direction of the samples. It gets this weight.
OFFSET_WEIGHT = 1e-6


@dataclass(frozen=True, eq=False)
class ShapeMixtures:
    """The mixtures of all the samples that share one shape. The mixtures are the last axis.

    Attributes
    ----------
    geometry
        The fixed matrices on this shape.
    shape_parameters
        The scaled parameters of the shape. There are none if the boundary does not move.
    data
        The mixtures' materials and loads.
    values : (degrees of freedom, mixtures)
        Their true solutions.
    admissible_values : (degrees of freedom, mixtures)
        Those solutions, made to satisfy this mesh's constraints. The ground truth satisfies the
        periodic ties of a finer mesh, which need not be this one's.
    reactions : (fixed degrees of freedom, mixtures)
        Their true reactions. There are no rows if those are not known.
    groups
        The runs of mixtures that share one stiffness matrix.
    """

    geometry: ModelGeometry
    shape_parameters: FloatArray
    data: ProblemData
    values: FloatArray
    admissible_values: FloatArray
    reactions: FloatArray
    groups: list[slice]

    def sum_by_group(self, amounts: FloatArray) -> FloatArray:
        """Give each mixture the sum of an amount over its group."""
        starts = [group.start for group in self.groups]
        sizes = [group.stop - group.start for group in self.groups]
        return np.add.reduceat(amounts, starts).repeat(sizes)


def compress_samples(geometry: ModelGeometry, samples: Samples) -> list[ShapeMixtures]:
    """Replace the samples by their mixtures, shape by shape. A shape that has none is left out."""
    shapes = _group_by_shape(geometry, samples)
    matrix_count = sum(len(shape.data.columns_by_matrix()) for _, _, shape in shapes)
    affordable_mixtures = MAX_MIXTURE_ENTRIES // (geometry.discretisation.dof_count * matrix_count)
    max_mixtures = max(MIN_MIXTURES, affordable_mixtures)
    compressed = (_compress_shape(*shape, max_mixtures) for shape in shapes)
    return [mixtures for mixtures in compressed if mixtures is not None]


def _group_by_shape(
    geometry: ModelGeometry, samples: Samples
) -> list[tuple[ModelGeometry, FloatArray, Samples]]:
    """Return each shape's geometry, its scaled parameters and its samples."""
    inputs = samples.conditioning_inputs
    if not (inputs and geometry.discretisation.case.moves):
        return [(geometry, np.empty(0), samples)]
    columns_by_geometry: dict[ModelGeometry, list[int]] = {}
    for column, conditioning_input in enumerate(inputs):
        columns_by_geometry.setdefault(conditioning_input.geometry, []).append(column)
    return [
        (moved_geometry, inputs[columns[0]].shape_parameters, samples[np.array(columns)])
        for moved_geometry, columns in columns_by_geometry.items()
    ]


def _compress_shape(
    geometry: ModelGeometry, shape_parameters: FloatArray, samples: Samples, max_mixtures: int
) -> ShapeMixtures | None:
    strain_matrix = geometry.assemble_rows(geometry.strain_rows)
    # Column j of the `mixing` matrix holds the amount of each sample in mixture j.
    mixing_blocks = []
    groups = []
    first_samples: list[int] = []
    for columns in samples.data.columns_by_matrix():
        coefficients = _find_mixtures(geometry, strain_matrix, samples, columns, max_mixtures)
        mixture_count = coefficients.shape[1]
        if mixture_count == 0:
            continue
        block = np.zeros((len(samples), mixture_count))
        block[columns] = coefficients
        mixing_blocks.append(block)
        groups.append(slice(len(first_samples), len(first_samples) + mixture_count))
        first_samples += [columns[0]] * mixture_count
    if not groups:
        return None
    mixing = np.hstack(mixing_blocks)

    # A mixture has the material of its group's first sample, and the mixed loads of them all.
    data = replace(
        samples.data[first_samples],
        body_load=samples.data.body_load @ mixing,
        boundary_load=samples.data.boundary_load @ mixing,
        dirichlet_values=samples.data.dirichlet_values @ mixing,
        thermal_strain=samples.data.thermal_strain @ mixing,
    )
    values = samples.values @ mixing
    reactions = samples.reactions
    if reactions is None:
        reactions = np.empty((0, len(samples)))
    return ShapeMixtures(
        geometry,
        shape_parameters,
        data,
        values,
        admissible_values=_make_admissible(geometry, values, data),
        reactions=reactions @ mixing,
        groups=groups,
    )


def _make_admissible(geometry: ModelGeometry, values: FloatArray, data: ProblemData) -> FloatArray:
    discretisation = geometry.discretisation
    imposed = discretisation.affine_constraints.impose(values.copy(), data.dirichlet_values)
    change: FloatArray = imposed - values
    if discretisation.null_space:
        change = discretisation.null_space.remove_rigid_motion(change)
    return values + change


def elastic_strains(
    geometry: ModelGeometry, strain_matrix: SparseMatrix, values: FloatArray, data: ProblemData
) -> FloatArray:
    """Return B u less the thermal strain. Shape: (cells, strains, batch)."""
    strains = (strain_matrix @ values).reshape(len(geometry.mesh.cells), -1, values.shape[1])
    if len(data.thermal_strain):
        strains = strains - geometry.scaled_thermal_strain(data)
    return np.asarray(strains)


def _find_mixtures(
    geometry: ModelGeometry,
    strain_matrix: SparseMatrix,
    samples: Samples,
    columns: IndexArray,
    max_mixtures: int,
) -> FloatArray:
    """Find the fewest mixtures of some samples that keep their sums of squares, or come nearest.

    Return the amount of each sample in each mixture. Shape: (samples, mixtures).
    """
    values = samples.values[:, columns]
    strains = elastic_strains(geometry, strain_matrix, values, samples.data[columns])
    strains = strains.reshape(-1, len(columns))
    fields = values.reshape(-1, geometry.law.dofs_per_node, len(columns))
    offsets = fields.mean(axis=0)

    # Each sample is scaled midway between a unit variation and a unit strain, so that bending,
    # which has large displacements for its strain, does not drown all else.
    variations = np.linalg.norm(fields - offsets, axis=(0, 1))
    variations += SIZE_FLOOR * np.linalg.norm(values, axis=0)
    strain_norms = np.linalg.norm(strains, axis=0)
    strain_norms += SIZE_FLOOR * strain_norms.max()
    sizes = np.sqrt(variations * strain_norms)
    scales = np.divide(1, sizes, out=np.zeros(len(columns)), where=sizes > 0)
    scales /= np.sqrt(np.mean((scales * variations) ** 2)) + TINY
    strains = strains * scales
    offsets = offsets * scales

    strain_gram = strains.T @ strains
    offset_gram = offsets.T @ offsets / (1 + np.sum(offsets**2))
    gram = strain_gram / (np.trace(strain_gram) + TINY) + OFFSET_WEIGHT * offset_gram
    squares, directions = np.linalg.eigh(gram)
    # The eigenvalues ascend, so the last directions are the most important.
    significant = directions[:, squares > NEGLIGIBLE * squares[-1]]
    return np.asarray(scales[:, None] * significant[:, -max_mixtures:])
