"""From the motion of some groups to that of every vertex and curved edge."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nhcs_fem.mesh.curved.curved_shape import (
    CurvedShape,
    carried,
    eased,
    find_facet_surfaces,
    significant,
)
from nhcs_fem.mesh.curved.element import facet_normals
from nhcs_fem.mesh.curved.patches import find_patches
from nhcs_fem.mesh.mesh import FileGeometry, Mesh
from nhcs_fem.mesh.moving.spreading import Strata, stages
from nhcs_fem.mesh.refine import EdgeSplitting
from nhcs_fem.mesh.simplices import EdgeValues, find_edges, find_rows, number_distinct_rows
from nhcs_fem.utils.arrays import Array

PARALLEL = 0.05  # two moved faces that meet at less than about 25° count as one


@dataclass(frozen=True, eq=False)
class MeshMotion:
    """In the mesh's coordinates."""

    vertex_shifts: Array  # (vertices, axes)
    midside_shifts: EdgeValues  # how much further each edge's middle moves than its ends do

    def with_midside_shifts(
        self, edges: Sequence[Array], midside_shifts: Sequence[Array]
    ) -> "MeshMotion":
        """With some edges' bends replaced."""
        every = (
            np.vstack([*edges, self.midside_shifts.edges]),
            np.vstack([*midside_shifts, self.midside_shifts.values]),
        )
        return replace(self, midside_shifts=EdgeValues.from_edges(*every))

    def prolong(self, splitting: EdgeSplitting) -> "MeshMotion":
        shifts = (
            self.vertex_shifts[splitting.parent_vertices].mean(axis=1)
            + self.midside_shifts[splitting.parent_vertices]
        )
        cells = splitting.cells[
            splitting.child_cells(self.midside_shifts.find_nearby_simplices(splitting.coarse.cells))
        ]
        edges = find_edges(cells)[0]
        bends = carried(self.midside_shifts, edges, splitting.parent_vertices)
        kept = bends.any(axis=1)
        return MeshMotion(shifts, EdgeValues.from_edges(edges[kept], bends[kept]))

    def attach_curved_shape(self, moved: Mesh, curves: CurvedShape) -> Mesh:
        """The moved mesh, none of whose cells is inside out, with the curves that it had at rest, moved too."""
        if curves.true_geometry is None:
            return moved.with_curved_shape(curves)
        edges = np.vstack([self.midside_shifts.edges, curves.midside_offsets.edges])
        bends = significant(
            edges, self.midside_shifts[edges] + curves.midside_offsets[edges], moved.coordinates
        )
        skin_edges = find_edges(curves.skin_facets)[0]
        was_curved = curves.true_geometry.midside_offsets.find(skin_edges) >= 0
        skin_edges = skin_edges[was_curved | (self.midside_shifts.find(skin_edges) >= 0)]
        true_at_rest = EdgeValues.from_edges(
            np.vstack([curves.true_geometry.midside_offsets.edges, curves.midside_offsets.edges]),
            np.vstack([curves.true_geometry.midside_offsets.values, curves.midside_offsets.values]),
        )
        true_bends = EdgeValues.from_edges(
            skin_edges, true_at_rest[skin_edges] + self.midside_shifts[skin_edges]
        )
        moved_curves = CurvedShape(
            bends,
            curves.skin_facets,
            quadrics=None,
            surface_of_facet=np.arange(len(curves.skin_facets)),
            provenance=curves.provenance,
            points=moved.points,
            true_geometry=replace(curves.true_geometry, midside_offsets=true_bends),
            moved=moved.coordinates,
        )
        return moved.with_curved_shape(eased(moved, moved_curves))


def are_facets_in_group(facets: Array, simplices: Array) -> Array:
    """Which of some sorted facets a group has. One of another dimension has those whose vertices it has."""
    if simplices.shape[1] != facets.shape[1]:
        return np.asarray(np.isin(facets, simplices).all(axis=1))
    return np.isin(np.arange(len(facets)), find_rows(facets, np.sort(simplices, axis=1)))


class MeshMorpher:
    """Some groups are `moved`. The faces beside them stretch along themselves, as far as the ends of any `others`."""

    def __init__(
        self, mesh: Mesh, curves: CurvedShape, moved: Sequence[Array], others: Sequence[Array]
    ) -> None:
        patches = find_patches(
            mesh, mesh.true_shape.entities if isinstance(mesh.true_shape, FileGeometry) else None
        )
        self._x, facets, count = mesh.coordinates, patches.facets, len(mesh.points)
        self._vertices, groups = [np.unique(group) for group in moved], [*moved, *others]
        has = np.column_stack([are_facets_in_group(facets, group) for group in groups])
        lines = [group for group in groups if group.shape[1] == 2 < mesh.dimension]
        points = [
            np.setdiff1d(group, facets[own])
            for group, own in zip(groups, has.T, strict=True)
            if group.shape[1] == 1
        ]
        face, none = (
            number_distinct_rows(np.column_stack([patches.patch, has]))[1],
            np.empty((0, 2), np.int64),
        )
        strata = Strata.of(
            mesh, facets, face, np.vstack([none, *lines]), np.concatenate([none[:, 0], *points])
        )
        self._owners = np.bincount(np.concatenate(self._vertices), minlength=count)
        self._shared = np.flatnonzero(self._owners > 1)
        self._normals = [
            self._normal_part(facets[has[:, i]], own) for i, own in enumerate(self._vertices)
        ]
        self._meeting = np.linalg.pinv(sum(self._normals), PARALLEL)
        masks = [np.isin(np.arange(count), own) for own in self._vertices]
        self._within = [stages(mesh, strata, mask & (self._owners > 1), mask) for mask in masks]
        self._stages = stages(mesh, strata, self._owners > 0, np.ones(count, bool))
        follows = np.isin(
            np.arange(count),
            np.concatenate([none[:, 0], *(stage.unknown for stage in self._stages)]),
        )
        stay = facets[~has[:, : len(moved)].any(axis=1)]
        self._slide = _Slide.of(
            mesh, curves, stay[(follows | (self._owners > 0))[stay].any(axis=1)]
        )

    def _normal_part(self, facets: Array, vertices: Array) -> Array:
        """At each shared vertex, the projection on what a group's move fixes there. One without facets fixes all."""
        axes, normals = self._x.shape[1], facet_normals(self._x[facets])
        sums = np.zeros((len(self._x), axes, axes))
        np.add.at(sums, facets, (normals[:, :, None] * normals[:, None])[:, None])
        sums[np.setdiff1d(vertices, facets)] = np.eye(axes)
        sums = sums[self._shared]
        return np.asarray(sums / np.maximum(np.einsum("nii->n", sums), 1)[:, None, None])

    def compute_motion(self, moves: Sequence[Array]) -> MeshMotion:
        """From each group's move at its ascending vertices. Its own edges' bends are left to the caller."""
        shifts = self._on_groups(moves)
        if self._slide is None:
            for stage in self._stages:
                stage.fill(shifts)
            return MeshMotion(shifts, EdgeValues.from_edges(np.empty((0, 2), np.int64), shifts[:0]))
        # What leads along a curved face stays on it. What leads off it fades towards its far end.
        moved, off = np.flatnonzero(self._owners), np.zeros(shifts.shape)
        off[moved] = -self._slide.returns(shifts, moved)
        both, axes = np.hstack([shifts - off, off]), shifts.shape[1]
        for stage in self._stages:
            stage.fill(both)
            both[stage.unknown, :axes] += self._slide.returns(both[:, :axes], stage.unknown)
        shifts = both[:, :axes] + both[:, axes:]
        return MeshMotion(shifts, self._slide.bends(shifts))

    def _on_groups(self, moves: Sequence[Array]) -> Array:
        """Where two meet, each moves the vertex along its own normal, and stretches to follow the other."""
        fields = np.zeros((len(moves), *self._x.shape))
        for field, vertices, move in zip(fields, self._vertices, moves, strict=True):
            field[vertices] = move
        shifts, shared = fields.sum(axis=0) / np.maximum(self._owners, 1)[:, None], self._shared
        if len(shared):
            pulls = sum(
                n @ (f[shared] - shifts[shared])[..., None]
                for n, f in zip(self._normals, fields, strict=True)
            )
            shifts[shared] += (self._meeting @ pulls)[..., 0]
            for field, within in zip(fields, self._within, strict=True):
                stretch = np.zeros(field.shape)
                stretch[shared] = shifts[shared] - field[shared]
                for stage in within:
                    stage.fill(stretch)
                    shifts[stage.unknown] += stretch[stage.unknown]
        return np.asarray(shifts)


class _Slide:
    """Facets that stretch, some of which are curved."""

    def __init__(self, x: Array, curves: CurvedShape, facets: Array, which: Array) -> None:
        assert curves.quadrics
        self._x, self._quadrics, self._facets, self._which = x, curves.quadrics, facets, which
        self._edges, self._at_rest = curves.quadrics.bends(facets, which, x)

    @classmethod
    def of(cls, mesh: Mesh, curves: CurvedShape, facets: Array) -> "_Slide | None":
        if curves.quadrics is None or not len(facets):
            return None
        which = find_facet_surfaces(curves, facets)
        facets, which = facets[which >= 0], which[which >= 0]
        return (
            cls(mesh.coordinates, curves, facets, which)
            if curves.quadrics.is_curved[which].any()
            else None
        )

    def returns(self, shifts: Array, vertices: Array) -> Array:
        """The steps that bring some shifted vertices back on to their curved faces, and off no flat one."""
        chosen = np.isin(self._facets, vertices)
        own, which = self._facets[chosen], self._which[np.nonzero(chosen)[0]]
        curved = self._quadrics.is_curved[which]
        levels = self._quadrics.evaluate(which, self._x[own] + shifts[own] * ~curved[:, None])[0]
        on, owner = np.unique(own, return_inverse=True)
        steps = np.zeros((len(vertices), shifts.shape[1]))
        steps[np.searchsorted(vertices, on)] = self._quadrics.steps_onto(
            which, owner, levels, self._x[on] + shifts[on]
        )
        return steps

    def bends(self, shifts: Array) -> EdgeValues:
        bends = self._quadrics.bends(self._facets, self._which, self._x + shifts)[1] - self._at_rest
        moving = shifts[self._edges].any(axis=(1, 2))
        return EdgeValues.from_edges(self._edges[moving], bends[moving])


def find_group_edges(facets: Array, simplices: Array) -> Array:
    """Those of a group's edges that may be curved, given the skin's sorted facets."""
    own = simplices if simplices.shape[1] == 2 else facets[are_facets_in_group(facets, simplices)]
    return find_edges(own)[0]
