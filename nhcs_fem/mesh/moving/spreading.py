"""Spreading a displacement from some vertices along the ridges, over the faces and into the cells."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nhcs_fem.linalg.affine_constraints import AffineConstraints
from nhcs_fem.linalg.block_matrix import BlockMatrix, join_columns, split_into_batches
from nhcs_fem.linalg.costs import PRECONDITIONER_WORKLOAD
from nhcs_fem.linalg.equations import StiffnessMatrix
from nhcs_fem.linalg.solver import LinearSolver
from nhcs_fem.mesh.mesh import Mesh, label_components
from nhcs_fem.mesh.simplices import find_edges, measure_simplices, number_distinct_rows
from nhcs_fem.utils.arrays import Array, SparseMatrix

STIFFENINGS = (
    3  # each makes a simplex as much stiffer as it was strained, which evens the strain out
)
REDUCTION = 1e-10


@dataclass(frozen=True, eq=False)
class Strata:
    """The skin's ridges, its faces, and the cells. A vertex moves with the lowest that it lies inside."""

    simplices: dict[int, Array]  # by dimension
    rank: Array  # (vertices,) that dimension; 0 for a corner

    @classmethod
    def of(cls, mesh: Mesh, facets: Array, face: Array, lines: Array, points: Array) -> "Strata":
        """Each of the `facets` is on a `face`. Some further `lines` are ridges, and some `points` corners."""
        count, marks = (
            len(mesh.points),
            np.random.default_rng(0).integers(2**40, size=face.max() + 1),
        )
        rank, simplices = (
            np.full(count, mesh.dimension),
            {mesh.dimension - 1: facets, mesh.dimension: mesh.cells},
        )
        rank[facets] = mesh.dimension - 1
        faces, at_vertex = _faces_at(facets, face, marks, count)
        if mesh.dimension == 2:
            rank[faces > 1] = 0
        else:
            edges, of_facet = find_edges(facets)
            faces, at_edge = _faces_at(of_facet, face, marks, len(edges))
            simplices[1] = ridges = find_edges(np.vstack([edges[faces > 1], lines]))[0]
            rank[ridges] = 1
            rank[edges[(faces > 1)[:, None] & (at_vertex[edges] != at_edge[:, None])]] = 0
        rank[(rank == 1) & (np.bincount(simplices[1].ravel(), minlength=count) != 2)] = 0
        rank[points] = 0
        return cls(dict(sorted(simplices.items())), rank)


def _faces_at(items: Array, face: Array, marks: Array, count: int) -> tuple[Array, Array]:
    """How many faces meet at each of the facets' vertices or edges, and a number that tells which."""
    pairs = np.column_stack([items.ravel(), face.repeat(items.shape[1])])
    item, own = pairs[number_distinct_rows(pairs)[0]].T
    return np.bincount(item, minlength=count), np.bincount(item, marks[own], count)


class Stage:
    """A harmonic extension to the `unknown` vertices of some simplices. It fills in `probe`, a typical field."""

    def __init__(self, mesh: Mesh, simplices: Array, unknown: Array, probe: Array) -> None:
        self.unknown, self._dimension = unknown, max(simplices.shape[1] - 1, 2)
        spans = mesh.points[simplices[:, 1:]] - mesh.points[simplices[:, :1]]
        rises = np.eye(simplices.shape[1])[1:] - np.eye(simplices.shape[1])[0]
        grams = rises.T @ np.linalg.inv(spans @ spans.swapaxes(1, 2)) @ rises
        sizes, stiffness = measure_simplices(mesh.points, simplices), np.ones(len(simplices))
        places = tuple(
            index.ravel()
            for index in np.broadcast_arrays(simplices[:, :, None], simplices[:, None])
        )
        for _ in range(1 + STIFFENINGS * (simplices.shape[1] > 2)):
            entries = (grams * (stiffness * sizes)[:, None, None]).ravel()
            self._invert(sparse.csr_array((entries, places), (len(mesh.points),) * 2)[unknown])
            self.fill(probe)
            own = probe[simplices, 0]
            slopes = np.sqrt(np.abs(np.einsum("ni,nij,nj->n", own, grams, own)))
            typical = slopes**2 @ sizes / (slopes @ sizes + 1e-300)
            if not typical > 1e-6 / mesh.bounding_box[1].max():
                break
            stiffness = np.sqrt(stiffness) * (0.5 + slopes / typical)

    def _invert(self, rows: SparseMatrix) -> None:
        count, self._rows = len(self.unknown), rows
        matrix = StiffnessMatrix.from_entries(BlockMatrix.from_scipy(rows[:, self.unknown], 1))
        self._solver = LinearSolver(
            matrix,
            AffineConstraints(np.ones(count, bool)),
            np.ones((count, 1, 1)),
            self._dimension,
            workload=PRECONDITIONER_WORKLOAD,
        )

    def fill(self, fields: Array) -> None:
        """In place, for fields (vertices, columns)."""
        fields[self.unknown] = 0
        loads = split_into_batches(-(self._rows @ fields))
        parts = [
            self._solver.solve_approximately(lanes, REDUCTION)[:, : len(chosen)]
            for chosen, lanes in loads
        ]
        fields[self.unknown] = join_columns(parts)


def stages(mesh: Mesh, strata: Strata, moving: Array, within: Array) -> list[Stage]:
    """From the `moving` vertices to those others `within` a set that they reach. Both are masks."""
    reached, probe, found = moving.copy(), moving[:, None].astype(float), []
    for dim, simplices in strata.simplices.items():
        simplices, unknown = (
            simplices[within[simplices].all(axis=1)],
            (strata.rank == dim) & within & ~moving,
        )
        simplices = simplices[unknown[simplices].any(axis=1)]
        own = np.take_along_axis(simplices, unknown[simplices].argmax(axis=1)[:, None], axis=1)
        piece = label_components(np.where(unknown[simplices], simplices, own), len(unknown))
        touched = np.isin(piece, piece[own[reached[simplices].any(axis=1)]])
        if touched.any():
            found.append(Stage(mesh, simplices[touched[own[:, 0]]], np.flatnonzero(touched), probe))
            reached |= touched
    return found
