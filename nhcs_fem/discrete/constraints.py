"""Constraints as one sparse map, u = T v + g, from the free unknowns v to all of them."""

from functools import cached_property

import numpy as np
from scipy import sparse

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.parameters import Queries
from nhcs_fem.discrete.loads import Reader
from nhcs_fem.discrete.spaces import Nodes
from nhcs_fem.support.arrays import Array, Sparse


class Constraints:
    """Held values. Their T picks the `free` unknowns, so kernels apply it as that mask, and copy nothing."""

    def __init__(self, case: Case, space: Nodes) -> None:
        self._law, width = case.law, case.law.width
        parts, unknowns, self._sources = [], [], []
        for part in case.boundaries:
            if holds := case.law.holds(part.values):
                nodes, sites = space.held(part)
                for component, held in holds.items():
                    parts.append(part)
                    unknowns.append(nodes * width + component)
                    self._sources.append((part, sites, held))
        self.fixed: Array = np.unique(np.concatenate([np.empty(0, np.int64), *unknowns]))
        self.free = np.ones(space.nodes * width, dtype=bool)
        self.free[self.fixed] = False
        self._rows = [np.searchsorted(self.fixed, own) for own in unknowns]
        self.labels = list(dict.fromkeys(part.label for part in parts))
        self._holder = np.zeros(len(self.fixed), dtype=np.int64)  # the label that has the last word on each
        for rows, part in zip(self._rows, parts, strict=True):
            self._holder[rows] = self.labels.index(part.label)

    @cached_property
    def basis(self) -> Sparse:
        """T. Shape: (unknowns, free unknowns)."""
        return sparse.eye_array(len(self.free), format="csc")[:, self.free]

    def condensed(self, matrix: Sparse) -> Sparse:
        """Tᵀ A T."""
        return (self.basis.T @ matrix @ self.basis).tocsr()

    def held(self, queries: Queries) -> Array:
        """The values of the fixed unknowns. Shape: (fixed, batch)."""
        values = np.empty((len(self.fixed), len(queries)))
        for rows, (part, sites, held) in zip(self._rows, self._sources, strict=True):
            values[rows] = Reader(self._law, part, sites, queries)(held.key, held.axis)
        return values

    def lift(self, held: Array) -> Array:
        """g: the held values, with zero elsewhere. Shape: (unknowns, batch)."""
        u = np.zeros((len(self.free), held.shape[1]))
        u[self.fixed] = held
        return u

    def level_start(self, held: Array) -> Array:
        """The held values, and elsewhere the middle of their range: a start that has the answer's offset."""
        u, width = np.zeros((len(self.free), held.shape[1])), self._law.width
        for component in range(width):
            own = held[self.fixed % width == component]
            if own.any():
                u[component::width] = own.min(axis=0) / 2 + own.max(axis=0) / 2
        u[self.fixed] = held
        return u

    @cached_property
    def totals(self) -> Sparse:
        """Sums forces on the fixed unknowns over each held group. Shape: (groups * components, fixed)."""
        width = self._law.width
        rows = self._holder * width + self.fixed % width
        return sparse.csr_array(
            (np.ones(len(rows)), (rows, np.arange(len(rows)))), (len(self.labels) * width, len(rows))
        )
