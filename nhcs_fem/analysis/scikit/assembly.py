"""scikit-fem's matrices on one of our quadratic spaces, so that our solver can serve training's truth."""

from collections.abc import Iterator
from functools import cache, cached_property

import numpy as np

from nhcs_fem.analysis.scikit.reference import Forms
from nhcs_fem.case.parts import Part
from nhcs_fem.discrete.discretisation import Discretisation, Exchange
from nhcs_fem.discrete.quadratic import Quadratic
from nhcs_fem.discrete.quadratic_assembly import QuadraticAssembler
from nhcs_fem.linalg.blocks import Blocks
from nhcs_fem.linalg.equations import Stiffness
from nhcs_fem.mesh.curved import element
from nhcs_fem.support.arrays import Array, Sparse
from nhcs_fem.support.compiled import Size, kernel, pointer, size


class ScikitAssembler(QuadraticAssembler):
    """The coarse level of the preconditioner is still ours."""

    def __init__(self, d: Discretisation) -> None:
        from reference_solvers.quadratic import Quadratic as Judge

        super().__init__(d)
        assert isinstance(d.space, Quadratic)
        bends = d.case.curves.bends
        self._judge = Judge(d.mesh.coordinates, d.mesh.cells, bends.edges, bends.values)
        nodes = np.concatenate([np.arange(len(d.mesh.points)), self._judge.between(*d.space.edges.T)])
        self._ours = np.argsort(nodes)  # for each of its nodes
        self._forms = [self._forms_of(part) for part in d.case.regions]

    def _forms_of(self, part: Part) -> Forms:
        from reference_solvers.forms import mass

        samples = self._d.space.samples
        basis = self._judge.basis(part.cells, (samples, np.full(len(samples), 1 / len(samples))))[0]
        finer = cache(lambda: self._judge.basis(part.cells, element.rule(self._d.mesh.dimension))[0])
        return Forms(self._d.law, basis, lambda coefficient: mass(finer(), coefficient), self._on_pattern)

    def _moduli(self, part: Part, material: Array) -> Iterator[Array]:
        d, varies = self._d, self._d.varies[part.cells[0]]
        for index, values in enumerate(material.T):
            zones = d.sample_zones if index < len(d.law.terms) else self._rule_zones
            yield values[zones[part.cells].ravel() if varies else d.zones[part.cells[:1]]]

    @cached_property
    def _slots(self) -> tuple[Array, Array]:
        """Our pattern's blocks by ascending row and column: their keys, and where they are."""
        pattern = self._incidence.pattern
        keys = np.arange(pattern.rows).repeat(np.diff(pattern.starts)) * pattern.rows + pattern.columns
        order = np.argsort(keys, kind="stable")
        return keys[order], order

    def _on_pattern(self, matrix: Sparse) -> tuple[Array, Array]:
        """The slots of a matrix's blocks, and their numbers."""
        blocks, (keys, order) = Blocks.from_scipy(matrix, self._d.width), self._slots
        rows, columns = self._ours.repeat(np.diff(blocks.pattern.starts)), self._ours[blocks.pattern.columns]
        return order[np.searchsorted(keys, rows * len(self._ours) + columns)], blocks.data

    def stiffness(self, material: Array, exchange: Exchange) -> Stiffness:
        d, pattern = self._d, self._incidence.pattern
        data = np.zeros((len(pattern.columns), d.width, d.width))
        for part, forms in zip(d.case.regions, self._forms, strict=True):
            for factor, (slots, blocks) in forms.terms(self._moduli(part, material))[0]:
                _add_blocks(slots, factor, blocks, data, size(d.width**2))
        self._add_exchange(data, exchange)
        return Stiffness.from_entries(Blocks(pattern, data))


@kernel
def _add_blocks(slots: Array, factor: float, blocks: Array, data: Array, entries: Size) -> None:
    given, out, n = pointer(blocks), pointer(data), len(entries)
    for block in range(len(slots)):
        for i in range(n):
            out[slots[block] * n + i] += factor * given[block * n + i]
