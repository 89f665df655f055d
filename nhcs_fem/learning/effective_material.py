"""The material that a model's learned Hodge stars stand for, cell by cell.

The *Hodge stars* are the learned inner products that make up the stiffness and mass matrices. G is
the learned matrix that acts on a cell's strain, so the cell's stiffness is Bᵀ Gᵀ C G B.
"""

import numpy as np

from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.discrete.forms.residual_form import LinearResidualForm
from nhcs_fem.learning.runtime.query import QueryOperator
from nhcs_fem.physics.law import Law
from nhcs_fem.results.vtk_output import make_grid, region_tags, write_grid
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.files import PathLike


def write_effective_material(learned: QueryOperator, query: Query | None, path: PathLike) -> None:
    """Write each cell's effective material constants, and its stiffness over the nominal one."""
    geometry = learned.geometry
    weights = learned.weights
    discretisation = geometry.discretisation
    form = LinearResidualForm(
        geometry.linear_elements.operator, discretisation.check_queries([query])
    )
    nominal = form.initial_data.material_of(0)[discretisation.material_index]

    # An edge's scale acts twice in the stiffness, and a cell takes the mean of its edges.
    edge_factors = weights.edge_scale[geometry.topology.complex.cell_faces(1)] ** 2
    effective = nominal * weights.stiffening * edge_factors.mean(axis=1)[:, None]
    if weights.stars is not None:
        effective = _nearest_material(geometry.law, weights.stars, effective)

    constants = geometry.law.material_constants(effective)
    main_constant = next(iter(constants))  # This is the conductivity, or Young's modulus.
    stiffening = constants[main_constant] / geometry.law.material_constants(nominal)[main_constant]
    cell_fields = constants | {"stiffening": stiffening, "region": region_tags(geometry.mesh)}
    write_grid(make_grid(geometry.mesh.points, geometry.mesh.cells, {}, cell_fields), path)


def _nearest_material(law: Law, stars: FloatArray, material: FloatArray) -> FloatArray:
    """Return the material of the law's own kind that is nearest to Gᵀ C G.

    Each modulus on C's diagonal becomes the mean of the entries of Gᵀ C G that it stands for.
    """
    diagonal = np.einsum("cji,cji->ci", stars, law.constitutive_matrix(material) @ stars)
    is_entry_of_term = np.eye(law.diagonal_term_count)[law.diagonal_term_index]
    nearest = material.copy()
    nearest[:, : law.diagonal_term_count] = diagonal @ (
        is_entry_of_term / is_entry_of_term.sum(axis=0)
    )
    return nearest
