"""The Hodge operator with geometric stars, which is the matrix of linear finite elements.

On exact cochains δ₀ᵀ★₁δ₀ and Eᵀ★E reduce, cell by cell, to products of barycentric gradients. The
kernel writes those straight into the rows that its thread owns, so no triplets are ever sorted.
"""

import numpy as np

from nhcs_fem.arrays import Array
from nhcs_fem.compiled import AHEAD, Size, kernel, pointer, prefetch, size, threaded
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.physics.recovery import cell_gradient
from nhcs_fem.solvers.blocks import Blocks, Pattern
from nhcs_fem.solvers.equations import Stiffness
from nhcs_fem.solvers.products import group, product_pattern


class Assembler:
    """Finds the pattern once. Each call then only computes numbers."""

    def __init__(self, mesh: Mesh, width: int, zones: Array) -> None:
        self._mesh, self._width, self._zones = mesh, width, zones
        (cells, corners), vertices = mesh.cells.shape, len(mesh.points)
        self._corners = mesh.cells.astype(np.int32).ravel()
        self._starts, self._incident = group(self._corners, vertices)
        of_vertex = Pattern(self._starts, self._incident // corners, cells)
        self._pattern = product_pattern(of_vertex, Pattern(np.arange(cells + 1) * corners, self._corners, vertices))

    def __call__(self, material: Array, diagonal: Array) -> Stiffness:
        """The matrix for a material (zones, modes), plus a diagonal (vertices,) for a scalar problem."""
        mesh, pattern = self._mesh, self._pattern
        data = np.empty((len(pattern.columns), self._width, self._width))
        (_, corners, axes), diagonal = mesh.gradients.shape, diagonal.copy()
        threaded(
            _rows, pattern.rows, 8 * data.size, (self._starts, self._incident, self._corners),
            (pattern.starts, pattern.columns, data), mesh.volumes, mesh.gradients, self._zones,
            np.ascontiguousarray(material), diagonal, size(corners), size(axes), size(self._width),
        )  # fmt: skip
        return Stiffness(Blocks(pattern, data), Blocks.diagonal_of(diagonal[:, None, None]) if diagonal.any() else None)


@kernel
def _rows(
    start: int,
    stop: int,
    incidence: tuple[Array, ...],
    matrix: tuple[Array, ...],
    volumes: Array,
    gradients: Array,
    zones: Array,
    material: Array,
    diagonal: Array,
    corners: Size,
    axes: Size,
    width: Size,
) -> Array:
    n, d, w = len(corners), len(axes), len(width)
    begin, incident, vertex = pointer(incidence[0]), pointer(incidence[1]), pointer(incidence[2])
    first, column, out = pointer(matrix[0]), pointer(matrix[1]), pointer(matrix[2])
    g, volume, zone_of, modulus = pointer(gradients), pointer(volumes), pointer(zones), pointer(material)
    slots = np.empty(len(diagonal), np.int32)
    slot, uniform, last = pointer(slots), len(material) == 1, len(incidence[1]) - 1
    for row in range(start, stop):
        for k in range(first[row], first[row + 1]):
            slot[column[k]] = k
            for i in range(w * w):
                out[k * w * w + i] = 0
        lumped = diagonal[row]
        for k in range(begin[row], begin[row + 1]):
            soon = np.int64(np.uint64(incident[min(k + AHEAD, last)]) // np.uint64(n))
            prefetch(g, soon * n * d)
            prefetch(g, (soon + 1) * n * d - 1)
            prefetch(vertex, soon * n)
            prefetch(volume, soon)
            if not uniform:
                prefetch(zone_of, soon)
                prefetch(modulus, 2 * min(int(soon), len(material) - 1))  # where each cell is a zone, it is this one
            own = np.int64(incident[k])
            cell = np.int64(np.uint64(own) // np.uint64(n))
            zone = 0 if uniform else zone_of[cell]
            primary, secondary = volume[cell] * modulus[2 * zone], volume[cell] * modulus[2 * zone + 1]
            lumped += secondary / n
            for corner in range(n):
                other = cell * n + corner
                at, dot = np.int64(slot[vertex[other]]) * w * w, 0.0
                for axis in range(d):
                    dot += g[own * d + axis] * g[other * d + axis]
                if w == 1:
                    out[at] += primary * dot
                else:
                    lame, shear = primary - secondary / w, secondary / 2
                    for i in range(w):
                        for j in range(w):
                            out[at + i * w + j] += (
                                lame * g[own * d + i] * g[other * d + j]
                                + shear * g[own * d + j] * g[other * d + i]
                                + (shear * dot if i == j else 0.0)
                            )
        if w == 1:
            out[slot[row]] += lumped
            diagonal[row] = lumped
    return slots


def material_sensitivity(mesh: Mesh, u: Array, v: Array) -> Array:
    """The derivative of vᵀ K u by each cell's material. Shape: (cells, modes)."""
    a, b = cell_gradient(mesh, u), cell_gradient(mesh, v)
    inner = np.einsum("nij,nij->n", a, b)
    if a.shape[1] == 1:
        modes = inner, sum((u * v)[corner] for corner in mesh.cells.T) / mesh.cells.shape[1]
    else:
        traces = np.einsum("nii->n", a) * np.einsum("nii->n", b)
        modes = traces, (inner + np.einsum("nij,nji->n", a, b)) / 2 - traces / a.shape[1]
    return np.column_stack([mode * mesh.volumes for mode in modes])
