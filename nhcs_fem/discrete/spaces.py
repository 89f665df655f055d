"""Spaces of functions on a mesh: where their nodes are, and where they read a case's data."""

from typing import Protocol

import numpy as np
from scipy import sparse

from nhcs_fem.case.formulas.sites import Sites
from nhcs_fem.case.parts import Part, outward_normals
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import lumped, measures
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.compiled import Size, exact_kernel, pointer, size, threaded


class Space(Protocol):
    """What loads and constraints need of one."""

    nodes: int

    def quadrature(self, part: Part) -> Sites:
        """Points, with their `spread`, and with `normals` if the part has a pressure."""

    def held(self, part: Part) -> tuple[Array, Sites]:
        """The part's nodes, and their positions."""


class Linear:
    """Its nodes are the vertices. It integrates by the trapezoidal rule, which makes ★₀ diagonal."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self.nodes = mesh, len(mesh.points)

    def quadrature(self, part: Part) -> Sites:
        mesh, normals = self._mesh, None
        if "pressure" in part.values:  # each facet has its own normal, so corners are not shared
            vertices = part.simplices.ravel()
            weights = np.repeat(measures(mesh.points, part.simplices), part.dim + 1) / (part.dim + 1)
            normals = np.repeat(outward_normals(mesh, part), part.dim + 1, axis=0)
        else:
            shares = mesh.vertex_volumes if part.simplices is mesh.cells else self._shares(part.simplices)
            vertices = np.flatnonzero(shares)
            weights = shares[vertices]
        spread = sparse.csc_array((weights, vertices, np.arange(len(vertices) + 1)), (self.nodes, len(vertices)))
        points = mesh.points if normals is None and len(vertices) == self.nodes else mesh.points[vertices]
        return Sites(mesh, points, vertices=vertices, spread=spread, normals=normals)

    def _shares(self, simplices: Array) -> Array:
        return lumped(simplices, measures(self._mesh.points, simplices), self.nodes)

    def held(self, part: Part) -> tuple[Array, Sites]:
        vertices = np.unique(part.simplices)
        return vertices, Sites(self._mesh, self._mesh.points[vertices], vertices=vertices)


@exact_kernel
def _gradient(
    start: int,
    stop: int,
    cells: Array,
    slopes: Array,
    values: Array,
    result: Array,
    corners: Size,
    width: Size,
    axes: Size,
) -> None:
    corner_of, slope, u, out = pointer(cells), pointer(slopes), pointer(values), pointer(result)
    n, w, d = len(corners), len(width), len(axes)
    for cell in range(start, stop):
        for i in range(w):
            for axis in range(d):
                total, origin = 0.0, u[corner_of[cell * n] * w + i]  # differences, so that an offset cancels exactly
                for corner in range(cell * n + 1, cell * n + n):
                    total += (u[corner_of[corner] * w + i] - origin) * slope[corner * d + axis]
                out[(cell * w + i) * d + axis] = total


def cell_gradient(mesh: Mesh, values: Array) -> Array:
    """The gradient of a vertex field, pointwise. Shape: (cells, components, axes)."""
    values = np.ascontiguousarray(values).reshape(len(mesh.points), -1)
    cells, corners, axes = mesh.gradients.shape
    result = np.empty((cells, values.shape[1], axes))
    sizes = size(corners), size(values.shape[1]), size(axes)
    threaded(_gradient, cells, corners * result.size, mesh.cells, mesh.gradients, values, result, *sizes)
    return result
