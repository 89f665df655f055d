"""scikit-fem's matrices on one of our quadratic spaces.

The *ground truth*, the accurate solution that a model is trained on, is assembled by scikit-fem for
independence, and solved by "our" linear solver, that of nhcs_fem, for speed. So scikit-fem's
entries are copied into our block matrix, which has a *block* of (components × components) entries
for each pair of nodes. A *slot* is the index of a block in that matrix's data.

A *query* is one set of values for the problem's parameters, and each needs a matrix of its own.
"""

from collections.abc import Iterable
from functools import cache, cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nhcs_fem.analysis.reference.material_matrices import MaterialMatrices, has_reference_form
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.quadratic import QuadraticSpace
from nhcs_fem.discrete.quadratic_assembly import QuadraticAssembler
from nhcs_fem.discrete.terms.linear import RobinTerm
from nhcs_fem.linalg.block_matrix import BlockMatrix, SparsityPattern
from nhcs_fem.linalg.equations import StiffnessMatrix
from nhcs_fem.mesh.curved import element
from nhcs_fem.physics.law import Law
from nhcs_fem.utils.arrays import FloatArray, IndexArray, SparseMatrix
from nhcs_fem.utils.compiled import StaticSize, kernel, pointer, static_size

if TYPE_CHECKING:
    from skfem import CellBasis

# The element matrices of all the cells are kept only up to this many entries, which take 480 MB.
MAX_ELEMENT_ENTRIES = 60_000_000


class _SlottedBlocks(NamedTuple):
    """The blocks of one of scikit-fem's matrices, with their slots in ours."""

    slots: IndexArray  # (blocks,)
    blocks: FloatArray  # (blocks, components, components)


class _ElementMatrices(NamedTuple):
    """Each cell's own matrices, for a unit coefficient of each term at each material point.

    A cell has one material point, or one at each of its Gauss points.
    """

    slots: IndexArray  # (cells, pairs of nodes)
    blocks: FloatArray  # (material points, terms, cells, pairs of nodes, entries of a block)
    material_index: IndexArray  # (cells, material points)


class SkfemAssembler(QuadraticAssembler):
    """Assembles the stiffness matrix with scikit-fem.

    The Robin term, the mass matrix and the coarse level of the preconditioner are still ours.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        from reference_solvers.quadratic import ScikitQuadraticSpace

        super().__init__(discretisation)
        assert isinstance(discretisation.space, QuadraticSpace)
        mesh = discretisation.mesh
        midside_offsets = discretisation.case.curves.midside_offsets
        self._skfem_space = ScikitQuadraticSpace(
            mesh.coordinates,
            mesh.cells,
            midside_offsets.edges,
            midside_offsets.values,
            discretisation.law.coordinate_system.is_axisymmetric,
        )
        midside_nodes = self._skfem_space.nodes_between(*discretisation.space.edges.T)
        skfem_node_of_ours = np.concatenate([np.arange(len(mesh.points)), midside_nodes])
        self._our_node_of_skfem = np.argsort(skfem_node_of_ours)
        self._region_matrices = [
            self._build_region_matrices(region) for region in discretisation.case.regions
        ]
        self._has_assembled = False

    def stiffness(self, material: FloatArray, robin: RobinTerm) -> StiffnessMatrix:
        """Assemble the stiffness matrix for a material of the shape (materials, coefficients)."""
        discretisation = self._discretisation
        pattern = self._incidence.pattern
        dofs_per_node = discretisation.dofs_per_node
        block_entries = static_size(dofs_per_node**2)
        data = np.zeros((len(pattern.columns), dofs_per_node, dofs_per_node))

        # Element matrices are dear to make, so they wait until a second query shows them useful.
        element_matrices = self._element_matrices if self._has_assembled else None
        self._has_assembled = True
        covered_term_count = 0  # The coefficients that the element matrices take care of.
        if element_matrices is not None:
            _add_element_matrices(*element_matrices, material, data, block_entries)
            covered_term_count = len(discretisation.law.material_basis)

        regions = zip(discretisation.case.regions, self._region_matrices, strict=True)
        for region, matrices in regions:
            coefficients = self._region_coefficients(region, material, covered_term_count)
            for factor, (slots, blocks) in matrices.weighted_matrices(coefficients).terms:
                _add_blocks(slots, factor, blocks, data, block_entries)
        self._add_robin(data, robin)
        return StiffnessMatrix.from_entries(BlockMatrix(pattern, data))

    def _build_region_matrices(self, region: Subdomain) -> MaterialMatrices[_SlottedBlocks]:
        from reference_solvers.forms import mass

        basis, _ = self._skfem_space.cell_basis(region.cells, self._stiffness_rule())

        @cache
        def get_mass_basis() -> "CellBasis":
            rule = element.quadrature_rule(self._discretisation.mesh.dimension)
            mass_basis, _ = self._skfem_space.cell_basis(region.cells, rule)
            return mass_basis

        return MaterialMatrices(
            self._discretisation.law,
            basis,
            assemble_mass=lambda alpha: mass(get_mass_basis(), alpha),
            convert=self._to_slotted_blocks,
        )

    def _stiffness_rule(self) -> tuple[FloatArray, FloatArray]:
        """Give our own Gauss points, at which the material is known, and their equal weights."""
        points = self._discretisation.space.gauss_points
        return points, np.full(len(points), 1 / len(points))

    def _region_coefficients(
        self, region: Subdomain, material: FloatArray, skipped_count: int
    ) -> list[FloatArray]:
        """List a region's coefficients, with zeros in place of the first `skipped_count`.

        Each has a value at each of scikit-fem's points, or one value if the material is uniform.
        """
        discretisation = self._discretisation
        law = discretisation.law
        varies = discretisation.case.varies_in_space(region, law.matrix_keys)
        coefficients: list[FloatArray] = []
        for index, values in enumerate(material.T):
            if index < skipped_count or not values.any():
                coefficients.append(np.zeros(1))
            elif not varies:
                coefficients.append(values[discretisation.material_index[region.cells[:1]]])
            elif index < len(law.material_basis):
                shape = (len(region.cells), len(discretisation.space.gauss_points))
                material_index = discretisation.gauss_material_index[region.cells]
                coefficients.append(values[np.broadcast_to(material_index, shape).ravel()])
            else:  # This is the α of the term α u, which takes the finer rule of a mass matrix.
                material_index = self._quadrature_material_index[region.cells]
                coefficients.append(values[material_index.ravel()])
        return coefficients

    @cached_property
    def _element_matrices(self) -> _ElementMatrices | None:
        """The element matrices, or None if every region is uniform or they would be too large.

        They serve a material whose pattern in space changes from query to query, so that no
        region's matrix could be reused.
        """
        discretisation = self._discretisation
        law = discretisation.law
        cell_count, nodes_per_cell = discretisation.space.cells.shape
        material_index = np.ascontiguousarray(discretisation.gauss_material_index)
        material_point_count = material_index.shape[1]
        shape = (
            material_point_count,
            len(law.material_basis),
            cell_count,
            nodes_per_cell**2,
            law.dofs_per_node**2,
        )
        if discretisation.has_uniform_regions or np.prod(shape) > MAX_ELEMENT_ENTRIES:
            return None

        # In a discontinuous basis no cell shares a node, so an assembled matrix is block diagonal,
        # and its blocks are the element matrices.
        basis, _ = self._skfem_space.cell_basis(
            np.arange(cell_count), self._stiffness_rule(), discontinuous=True
        )
        # Each row says which of a cell's Gauss points take their material from one material point.
        gauss_count = len(discretisation.space.gauss_points)
        indicators = np.eye(gauss_count) if material_point_count > 1 else np.ones((1, gauss_count))
        blocks = np.zeros(shape)
        for point, indicator in enumerate(indicators):
            matrices = _assemble_terms(law, basis, coefficient=np.tile(indicator, cell_count))
            for term, matrix in enumerate(matrices):
                block_matrix = BlockMatrix.from_scipy(matrix, law.dofs_per_node)
                pattern = block_matrix.pattern
                pairs = _row_of_each_block(pattern) * nodes_per_cell
                pairs += pattern.columns % nodes_per_cell
                term_blocks = blocks[point, term].reshape(-1, law.dofs_per_node**2)
                term_blocks[pairs] = block_matrix.data.reshape(len(pairs), -1)

        nodes = self._our_node_of_skfem[self._skfem_space.cell_nodes]
        slots = self._find_slots(rows=nodes[:, :, None], columns=nodes[:, None])
        return _ElementMatrices(slots.reshape(cell_count, -1), blocks, material_index)

    def _to_slotted_blocks(self, matrix: SparseMatrix) -> _SlottedBlocks:
        """Cut one of scikit-fem's matrices into blocks, and find their slots."""
        block_matrix = BlockMatrix.from_scipy(matrix, self._discretisation.dofs_per_node)
        rows = self._our_node_of_skfem.repeat(np.diff(block_matrix.pattern.row_starts))
        columns = self._our_node_of_skfem[block_matrix.pattern.columns]
        return _SlottedBlocks(self._find_slots(rows, columns), block_matrix.data)

    def _find_slots(self, rows: IndexArray, columns: IndexArray) -> IndexArray:
        """Find the slots of the blocks for some pairs of our nodes."""
        sorted_keys, slot_of_key = self._sorted_block_keys
        keys = rows * len(self._our_node_of_skfem) + columns
        return slot_of_key[np.searchsorted(sorted_keys, keys)]

    @cached_property
    def _sorted_block_keys(self) -> tuple[IndexArray, IndexArray]:
        """The keys row × nodes + column of our blocks in ascending order, and the slot of each."""
        pattern = self._incidence.pattern
        keys = _row_of_each_block(pattern) * pattern.row_count + pattern.columns
        order = np.argsort(keys, kind="stable")
        return keys[order], order


def _row_of_each_block(pattern: SparsityPattern) -> IndexArray:
    return np.arange(pattern.row_count).repeat(np.diff(pattern.row_starts))


def _assemble_terms(
    law: Law, basis: "CellBasis", coefficient: FloatArray
) -> Iterable[SparseMatrix]:
    """Assemble the matrix of each term of a law, for one coefficient at the basis's points."""
    from reference_solvers import forms

    if has_reference_form(law):
        matrices: Iterable[SparseMatrix] = getattr(forms, law.reference_form)(basis, coefficient)
        return matrices
    return (
        forms.general(basis, np.multiply.outer(coefficient, tensor))
        for tensor in law.material_tensors
    )


@kernel
def _add_blocks(
    slots: IndexArray,
    factor: float,
    blocks: FloatArray,
    data: FloatArray,
    block_entries: StaticSize,
) -> None:
    """Add `factor` times each block to the matrix's data, in its slot."""
    source = pointer(blocks)
    target = pointer(data)
    n = len(block_entries)
    for block in range(len(slots)):
        for i in range(n):
            target[slots[block] * n + i] += factor * source[block * n + i]


@kernel
def _add_element_matrices(
    slots: IndexArray,
    blocks: FloatArray,
    material_index: IndexArray,
    material: FloatArray,
    data: FloatArray,
    block_entries: StaticSize,
) -> None:
    """Add the `_ElementMatrices` to the matrix's data, each times its coefficient."""
    for point in range(blocks.shape[0]):
        for term in range(blocks.shape[1]):
            for cell in range(len(slots)):
                factor = material[material_index[cell, point], term]
                _add_blocks(slots[cell], factor, blocks[point, term, cell], data, block_entries)
