"""The highest finite stress or flux. On a hole or a fillet it lies between the nodes, often some percent higher."""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.parts import MOVE
from nhcs_fem.mesh.curved import element
from nhcs_fem.results.singular import places_of
from nhcs_fem.results.smoothing.rim import Sides
from nhcs_fem.support.arrays import Array

DIVISIONS = 8  # of a curved facet's edges, where its peak is looked for


class Crests(NamedTuple):
    """Curved facets, on each of which a field is quadratic."""

    cells: Array
    nodes: Array  # (facets, nodes of one) among the field's


def curved_sides(case: Case) -> Sides:
    """With those that a move may bend."""
    sides = Sides.of(case := case.rest or case)
    facets = case.mesh.facets[0][sides.facets]
    bending = [p.simplices for p in case.moves if case.resolution.curved and case.varies_in_space(p, [MOVE])]
    bent = np.flatnonzero(np.isin(facets, np.concatenate([[], *bending], axis=None)).all(axis=1))
    return sides.only(np.union1d(case.curves.curved(facets), bent))


@cache
def lattice(dim: int) -> Array:
    """From a quadratic facet's nodes to evenly spread points on it. Shape: (nodes, points)."""
    steps = [point for point in product(range(DIVISIONS + 1), repeat=dim + 1) if sum(point) == DIVISIONS]
    return element.shapes(np.array(steps) / DIVISIONS).T


class Peaks:
    """For a field's size at some nodes. `cells` holds those of each cell."""

    def __init__(self, case: Case, cells: Array, crests: Crests | None = None) -> None:
        self._cells, self._lattice, ordinary = cells, lattice(case.mesh.dimension - 1), places_of(case).ordinary
        self.crests = crests or Crests(np.empty(0, np.int64), np.empty((0, len(self._lattice)), np.int64))
        self.nodes = np.flatnonzero(np.bincount(cells[ordinary].ravel()))  # those away from singular points
        self._facets = self.crests.nodes[ordinary[self.crests.cells]]

    def on_crests(self, size: Array) -> float:
        """The highest on the curved facets that are away from singular points."""
        return float((size[self._facets] @ self._lattice).max(initial=0))

    def finite(self, size: Array) -> float:
        return max(float(size[self.nodes].max()), self.on_crests(size))

    def in_cells(self, size: Array) -> Array:
        """The highest in each cell."""
        highest = size[self._cells].max(axis=1)
        np.maximum.at(highest, self.crests.cells, (size[self.crests.nodes] @ self._lattice).max(axis=1))
        return np.asarray(highest)
