"""The Hodge operator with geometric stars, which is the matrix of linear finite elements.

On exact cochains δ₀ᵀ★₁δ₀ and Eᵀ★E reduce, cell by cell, to products of barycentric gradients. The
kernel writes those straight into the rows that its thread owns, so no triplets are ever sorted.
"""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from nhcs_fem.discrete.discretisation import RobinTerm
from nhcs_fem.discrete.spaces import LinearSpace
from nhcs_fem.linalg.block_matrix import BlockMatrix, SparsityPattern
from nhcs_fem.linalg.equations import StiffnessMatrix
from nhcs_fem.linalg.products import group_by_key, product_pattern
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import lump_to_vertices
from nhcs_fem.physics.law import Law
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.compiled import (
    PREFETCH_DISTANCE,
    StaticSize,
    inline_kernel,
    kernel,
    pointer,
    prefetch,
    run_threaded,
    stack_array,
    static_size,
)


class Incidence:
    """Which cells each node is in, and so the pattern of any matrix that they assemble."""

    def __init__(self, cells: Array, nodes: int) -> None:
        count, each = cells.shape
        self.nodes = cells.astype(np.int32).ravel()
        self.starts, self.places = group_by_key(self.nodes, nodes)  # among the flattened cells
        of_node = SparsityPattern(self.starts, self.places // each, count)
        self.pattern = product_pattern(
            of_node, SparsityPattern(np.arange(count + 1) * each, self.nodes, nodes)
        )


_kept: WeakKeyDictionary[Mesh, dict[int, Incidence]] = WeakKeyDictionary()


def incidence_of(mesh: Mesh, cells: Array, nodes: int) -> Incidence:
    """Of a space on a mesh, and on every move of that mesh."""
    known = _kept.setdefault(mesh.unmoved or mesh, {})
    if nodes not in known:
        known[nodes] = Incidence(cells, nodes)
    return known[nodes]


def stiffness_with_row_sums(blocks: BlockMatrix, sums: Array, law: Law) -> StiffnessMatrix:
    """With a scalar problem's row `sums`. A ring resists a radial offset by itself."""
    if law.coordinate_system.has_hoop_strain:
        return StiffnessMatrix.from_entries(blocks)
    return StiffnessMatrix(
        blocks, BlockMatrix.from_diagonal_blocks(sums[:, None, None]) if sums.any() else None
    )


class LinearAssembler:
    """Finds the pattern once. Each call then only computes numbers."""

    is_geometric = True
    strain_map: Array | None = None

    def __init__(self, mesh: Mesh, law: Law, material_index: Array) -> None:
        self._mesh, self._law, self._zones, self._space = (
            mesh,
            law,
            material_index,
            LinearSpace(mesh, law.coordinate_system),
        )

    @cached_property
    def _incidence(self) -> Incidence:
        return incidence_of(self._mesh, self._mesh.cells, len(self._mesh.points))

    def stiffness(self, material: Array, robin: RobinTerm) -> StiffnessMatrix:
        return self.assemble(material, robin.row_sums())

    def coarse_level(self, material: Array, robin: RobinTerm) -> None:
        return None

    def assemble(self, material: Array, diagonal: Array) -> StiffnessMatrix:
        """The matrix for a material (zones, coefficients), plus a diagonal (vertices,) for a scalar problem."""
        space, law, incidence = self._space, self._law, self._incidence
        pattern, (_, corners, axes) = incidence.pattern, space.slopes.shape
        data, diagonal = (
            np.empty((len(pattern.columns), law.dofs_per_node, law.dofs_per_node)),
            diagonal + self._absorbed(material),
        )
        run_threaded(
            _assemble_rows, pattern.row_count, 8 * data.size, (incidence.starts, incidence.places, incidence.nodes),
            (pattern.row_starts, pattern.columns, data), space.sizes, space.slopes, self._zones,
            np.ascontiguousarray(law.stiffness_coefficients(material)), law.material_tensors, diagonal,
            static_size(corners), static_size(axes), static_size(law.dofs_per_node), static_size(len(law.material_basis)),
        )  # fmt: skip
        return stiffness_with_row_sums(BlockMatrix(pattern, data), diagonal, law)

    def mass(self, density: Array) -> BlockMatrix:
        """★₀."""
        return BlockMatrix.from_diagonal_blocks(self._lumped(density[:, 0])[:, None, None])

    def _lumped(self, density: Array) -> Array:
        return lump_to_vertices(
            self._mesh.cells, density * self._space.sizes, self._space.node_count
        )

    def _absorbed(self, material: Array) -> Array | float:
        absorption = self._law.absorption(material)
        return self._lumped(absorption[self._zones]) if absorption.any() else 0.0

    def apply_stiffness(self, material: Array, u: Array) -> Array:
        """K u for one query, without the matrix. Shape: (unknowns,)."""
        mesh, law = self._mesh, self._law
        gradient = self._space.gradient(u).reshape(len(mesh.cells), -1)
        weights = law.stiffness_coefficients(material)[self._zones] * self._space.sizes[:, None]
        terms = zip(weights.T, law.material_tensors, strict=True)
        flux = sum(
            weight[:, None] * (gradient @ tensor.reshape(gradient.shape[1], -1))
            for weight, tensor in terms
        )
        forces = _divergence(
            mesh.cells,
            self._space.slopes,
            np.reshape(flux, (len(gradient), law.dofs_per_node, -1)),
            len(mesh.points),
        )
        return np.asarray(forces.ravel() + self._absorbed(material) * u)

    def material_sensitivity(self, u: Array, v: Array) -> Array:
        """The derivative of vᵀ K u by each cell's material. Shape: (cells, coefficients)."""
        mesh, law = self._mesh, self._law
        a, b = (self._space.gradient(field).reshape(len(mesh.cells), -1) for field in (u, v))
        energies = [
            np.einsum("ni,ni->n", a @ tensor.reshape(a.shape[1], -1), b)
            for tensor in law.material_tensors
        ]
        if law.has_absorption:
            energies.append(sum((u * v)[corner] for corner in mesh.cells.T) / mesh.cells.shape[1])
        return np.column_stack([energy * self._space.sizes for energy in energies])


@kernel
def _divergence(cells: Array, gradients: Array, flux: Array, vertices: int) -> Array:
    forces = np.zeros((vertices, flux.shape[1]))
    for cell in range(len(cells)):
        for corner in range(cells.shape[1]):
            for i in range(flux.shape[1]):
                for axis in range(flux.shape[2]):
                    forces[cells[cell, corner], i] += (
                        gradients[cell, corner, axis] * flux[cell, i, axis]
                    )
    return forces


@inline_kernel
def open_row(
    row: int, first: Array, column: Array, slot: Array, out: Array, width: StaticSize
) -> None:
    """In a kernel: clear a row's blocks, and note each one's `slot` by its column."""
    entries = len(width) ** 2
    for k in range(first[row], first[row + 1]):
        slot[column[k]] = k
        for i in range(entries):
            out[k * entries + i] = 0


@inline_kernel
def blend(
    law: Array,
    material: Array,
    zone: int,
    tensors: Array,
    terms: StaticSize,
    width: StaticSize,
    axes: StaticSize,
) -> None:
    """In a kernel: a zone's C = Σ cᵢ Cᵢ."""
    count, modulus, term = (len(width) * len(axes)) ** 2, pointer(material), pointer(tensors)
    for i in range(count):
        total = 0.0
        for t in range(len(terms)):
            total += modulus[zone * len(terms) + t] * term[t * count + i]
        law[i] = total


@inline_kernel
def respond(
    flux: Array, gradient: Array, at: int, law: Array, width: StaticSize, axes: StaticSize
) -> None:
    """In a kernel: C applied to a shape function's gradient, for each of its components."""
    w, d = len(width), len(axes)
    for i in range(w):
        for j in range(w * d):
            total = 0.0
            for axis in range(d):
                total += gradient[at + axis] * law[(i * d + axis) * w * d + j]
            flux[i * w * d + j] = total


@kernel
def _assemble_rows(
    start: int,
    stop: int,
    incidence: tuple[Array, ...],
    matrix: tuple[Array, ...],
    volumes: Array,
    gradients: Array,
    zones: Array,
    material: Array,
    tensors: Array,
    diagonal: Array,
    corners: StaticSize,
    axes: StaticSize,
    width: StaticSize,
    terms: StaticSize,
) -> Array:
    n, d, w, m = len(corners), len(axes), len(width), len(terms)
    begin, incident, vertex = pointer(incidence[0]), pointer(incidence[1]), pointer(incidence[2])
    first, column, out = pointer(matrix[0]), pointer(matrix[1]), pointer(matrix[2])
    g, volume, zone_of, modulus = (
        pointer(gradients),
        pointer(volumes),
        pointer(zones),
        pointer(material),
    )
    slots = np.empty(len(diagonal), np.int32)
    slot, uniform, last = pointer(slots), len(material) == 1, len(incidence[1]) - 1
    # C for the zone at hand, and C applied to one corner's gradient.
    law, flux, known = (
        stack_array(volumes, width, width, axes, axes),
        stack_array(volumes, width, width, axes),
        -1,
    )
    for row in range(start, stop):
        open_row(row, first, column, slot, out, width)
        for k in range(begin[row], begin[row + 1]):
            soon = np.int64(np.uint64(incident[min(k + PREFETCH_DISTANCE, last)]) // np.uint64(n))
            prefetch(g, soon * n * d)
            prefetch(g, (soon + 1) * n * d - 1)
            prefetch(vertex, soon * n)
            prefetch(volume, soon)
            if not uniform:
                prefetch(zone_of, soon)
                prefetch(
                    modulus, m * min(int(soon), len(material) - 1)
                )  # where each cell is a zone, it is this one
            own = np.int64(incident[k])
            cell = np.int64(np.uint64(own) // np.uint64(n))
            zone = 0 if uniform else zone_of[cell]
            if zone != known:
                known = zone
                blend(law, material, zone, tensors, terms, width, axes)
            respond(flux, g, own * d, law, width, axes)
            for other in range(cell * n, cell * n + n):
                at = np.int64(slot[vertex[other]]) * w * w
                for i in range(w * w):
                    total = 0.0
                    for axis in range(d):
                        total += flux[i * d + axis] * g[other * d + axis]
                    out[at + i] += total * volume[cell]
        if w == 1:
            out[slot[row]] += diagonal[row]
    return slots
