"""scikit-fem's matrices on one of our quadratic spaces, so that our solver can serve training's truth."""

from collections.abc import Iterator
from functools import cache, cached_property

import numpy as np

from nhcs_fem.analysis.reference.linear_solver import Forms, has_form
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.discretisation import Discretisation, RobinTerm
from nhcs_fem.discrete.quadratic import QuadraticSpace
from nhcs_fem.discrete.quadratic_assembly import QuadraticAssembler
from nhcs_fem.linalg.block_matrix import BlockMatrix
from nhcs_fem.linalg.equations import StiffnessMatrix
from nhcs_fem.mesh.curved import element
from nhcs_fem.utils.arrays import Array, SparseMatrix
from nhcs_fem.utils.compiled import StaticSize, kernel, pointer, static_size

MOST_ENTRIES = 60_000_000  # in the matrices of single cells: 480 MB


class SkfemAssembler(QuadraticAssembler):
    """The coarse level of the preconditioner is still ours."""

    def __init__(self, discretisation: Discretisation) -> None:
        from reference_solvers.quadratic import ScikitQuadraticSpace as Judge

        super().__init__(discretisation)
        assert isinstance(discretisation.space, QuadraticSpace)
        bends = discretisation.case.curves.midside_offsets
        self._judge = Judge(
            discretisation.mesh.coordinates,
            discretisation.mesh.cells,
            bends.edges,
            bends.values,
            discretisation.law.coordinate_system.is_axisymmetric,
        )
        nodes = np.concatenate(
            [
                np.arange(len(discretisation.mesh.points)),
                self._judge.nodes_between(*discretisation.space.edges.T),
            ]
        )
        self._ours = np.argsort(nodes)  # for each of its nodes
        self._forms, self._assembled = (
            [self._forms_of(part) for part in discretisation.case.regions],
            0,
        )

    def _forms_of(self, part: Subdomain) -> Forms:
        from reference_solvers.forms import mass

        samples = self._discretisation.space.gauss_points
        basis = self._judge.cell_basis(
            part.cells, (samples, np.full(len(samples), 1 / len(samples)))
        )[0]
        finer = cache(
            lambda: self._judge.cell_basis(
                part.cells, element.quadrature_rule(self._discretisation.mesh.dimension)
            )[0]
        )
        return Forms(
            self._discretisation.law,
            basis,
            lambda coefficient: mass(finer(), coefficient),
            self._on_pattern,
        )

    @cached_property
    def _by_cells(self) -> tuple[Array, Array, Array] | None:
        """Each cell's own matrices, for a material that changes its pattern from query to query, if they fit.

        Their blocks' slots (cells, pairs), the blocks (samples, terms, cells, pairs, entries), and the samples' zones.
        """
        from reference_solvers import forms

        d, (cells, nodes), count = (
            self._discretisation,
            self._discretisation.space.cells.shape,
            len(self._discretisation.space.gauss_points),
        )
        zones = np.ascontiguousarray(d.gauss_material_index)
        shape = zones.shape[1], len(d.law.material_basis), cells, nodes**2, d.dofs_per_node**2
        if d.has_uniform_regions or np.prod(shape) > MOST_ENTRIES:
            return None
        basis = self._judge.cell_basis(
            np.arange(cells), (d.space.gauss_points, np.full(count, 1 / count)), discontinuous=True
        )[0]
        blocks, own = np.zeros(shape), self._ours[self._judge.cell_nodes]
        for sample, weights in enumerate(np.eye(count) if len(blocks) > 1 else np.ones((1, count))):
            shares, tensors = np.tile(weights, cells), d.law.material_tensors
            general = (
                forms.general(basis, np.multiply.outer(shares, tensor)) for tensor in tensors
            )
            for term, matrix in enumerate(
                getattr(forms, d.law.reference_form)(basis, shares) if has_form(d.law) else general
            ):
                found = BlockMatrix.from_scipy(matrix, d.dofs_per_node)
                rows = np.arange(found.pattern.row_count).repeat(np.diff(found.pattern.row_starts))
                places = rows * nodes + found.pattern.columns % nodes
                blocks[sample, term].reshape(-1, d.dofs_per_node**2)[places] = found.data.reshape(
                    len(places), -1
                )
        keys, order = self._slots
        return (
            order[np.searchsorted(keys, own[:, :, None] * len(self._ours) + own[:, None])].reshape(
                cells, -1
            ),
            blocks,
            zones,
        )

    def _moduli(self, part: Subdomain, material: Array, first: int) -> Iterator[Array]:
        """Zero before the `first`."""
        d, varies = (
            self._discretisation,
            self._discretisation.case.varies_in_space(part, self._discretisation.law.matrix_keys),
        )
        for index, values in enumerate(material.T):
            if index < first or not values.any():
                yield np.zeros(1)
                continue
            zones = (
                d.gauss_material_index
                if index < len(d.law.material_basis)
                else self._quadrature_material_index
            )
            each = (
                len(d.space.gauss_points) if index < len(d.law.material_basis) else zones.shape[1]
            )
            yield values[
                np.broadcast_to(zones[part.cells], (len(part.cells), each)).ravel()
                if varies
                else d.material_index[part.cells[:1]]
            ]

    @cached_property
    def _slots(self) -> tuple[Array, Array]:
        """Our pattern's blocks by ascending row and column: their keys, and where they are."""
        pattern = self._incidence.pattern
        keys = (
            np.arange(pattern.row_count).repeat(np.diff(pattern.row_starts)) * pattern.row_count
            + pattern.columns
        )
        order = np.argsort(keys, kind="stable")
        return keys[order], order

    def _on_pattern(self, matrix: SparseMatrix) -> tuple[Array, Array]:
        """The slots of a matrix's blocks, and their numbers."""
        blocks, (keys, order) = (
            BlockMatrix.from_scipy(matrix, self._discretisation.dofs_per_node),
            self._slots,
        )
        rows, columns = (
            self._ours.repeat(np.diff(blocks.pattern.row_starts)),
            self._ours[blocks.pattern.columns],
        )
        return order[np.searchsorted(keys, rows * len(self._ours) + columns)], blocks.data

    def stiffness(self, material: Array, robin: RobinTerm) -> StiffnessMatrix:
        d, pattern = self._discretisation, self._incidence.pattern
        data, self._assembled = (
            np.zeros((len(pattern.columns), d.dofs_per_node, d.dofs_per_node)),
            self._assembled + 1,
        )
        if cellwise := self._assembled > 1 and self._by_cells:
            _add_cells(*cellwise, material, data, static_size(d.dofs_per_node**2))
        for part, forms in zip(d.case.regions, self._forms, strict=True):
            moduli = list(
                self._moduli(part, material, first=len(d.law.material_basis) * bool(cellwise))
            )
            for factor, (slots, blocks) in forms.terms(moduli)[0]:
                _add_blocks(slots, factor, blocks, data, static_size(d.dofs_per_node**2))
        self._add_robin(data, robin)
        return StiffnessMatrix.from_entries(BlockMatrix(pattern, data))


@kernel
def _add_blocks(
    slots: Array, factor: float, blocks: Array, data: Array, entries: StaticSize
) -> None:
    given, out, n = pointer(blocks), pointer(data), len(entries)
    for block in range(len(slots)):
        for i in range(n):
            out[slots[block] * n + i] += factor * given[block * n + i]


@kernel
def _add_cells(
    slots: Array, blocks: Array, zones: Array, material: Array, data: Array, entries: StaticSize
) -> None:
    for sample in range(blocks.shape[0]):
        for term in range(blocks.shape[1]):
            for cell in range(len(slots)):
                _add_blocks(
                    slots[cell],
                    material[zones[cell, sample], term],
                    blocks[sample, term, cell],
                    data,
                    entries,
                )
