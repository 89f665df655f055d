"""From values in the cells to smooth fields at nodes."""

import numpy as np

from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import distinct, lumped
from nhcs_fem.support.arrays import Array
from nhcs_fem.support.compiled import Size, kernel, pointer, size, threaded


@kernel
def _accumulate(start: int, stop: int, nodes: Array, volumes: Array, values: Array, count: int, width: Size) -> Array:
    result = np.zeros((count, len(width)))
    out, given, w = pointer(result), pointer(values), len(width)
    for cell in range(start, stop):
        for corner in range(nodes.shape[1]):
            source = (cell * values.shape[1] + min(corner, values.shape[1] - 1)) * w
            node = nodes[cell, corner]
            for i in range(w):
                out[node * w + i] += volumes[cell] * given[source + i]
    return result


class Recovery:
    """Volume-weighted averaging that never reaches across a material interface.

    Nodes are the vertices, followed by one more copy of a vertex for each further material around it.
    """

    def __init__(self, mesh: Mesh, material_of: Array) -> None:
        self._volumes, count = mesh.volumes, len(mesh.points)
        self.cells, self.vertices = mesh.cells, np.arange(count)  # the nodes of each cell; each node's vertex
        if material_of.any():
            pairs = np.column_stack([mesh.cells.ravel(), np.repeat(material_of, mesh.cells.shape[1])])
            instance, number = distinct(pairs)
            vertex = pairs[instance, 0]
            again = np.diff(vertex, prepend=-1) == 0
            self.cells = np.where(again, count + np.cumsum(again) - 1, vertex)[number].reshape(mesh.cells.shape)
            self.vertices = np.concatenate([self.vertices, vertex[again]])
        self._share = 1 / (mesh.cells.shape[1] * lumped(self.cells, mesh.volumes, len(self.vertices)))[:, None]

    def average(self, values: Array) -> Array:
        """From (cells, 1 or corners, components) to (nodes, components)."""
        arguments = (self.cells, self._volumes, np.ascontiguousarray(values), len(self.vertices), size(values.shape[2]))
        total, *others = threaded(_accumulate, len(self.cells), values.size, *arguments)
        for other in others:
            total += other
        total *= self._share
        return np.asarray(total)
