"""scikit-fem's matrices on one of our quadratic spaces, so that our solver can serve training's truth."""

from collections.abc import Iterator
from functools import cache, cached_property

import numpy as np

from nhcs_fem.analysis.scikit.reference import Forms, has_form
from nhcs_fem.case.parts import Part
from nhcs_fem.discrete.discretisation import Discretisation, Exchange
from nhcs_fem.discrete.quadratic import Quadratic
from nhcs_fem.discrete.quadratic_assembly import QuadraticAssembler
from nhcs_fem.linalg.blocks import Blocks
from nhcs_fem.linalg.equations import Stiffness
from nhcs_fem.mesh.curved import element
from nhcs_fem.support.arrays import Array, Sparse
from nhcs_fem.support.compiled import Size, kernel, pointer, size

MOST_ENTRIES = 60_000_000  # in the matrices of single cells: 480 MB


class ScikitAssembler(QuadraticAssembler):
    """The coarse level of the preconditioner is still ours."""

    def __init__(self, d: Discretisation) -> None:
        from reference_solvers.quadratic import Quadratic as Judge

        super().__init__(d)
        assert isinstance(d.space, Quadratic)
        bends = d.case.curves.bends
        self._judge = Judge(d.mesh.coordinates, d.mesh.cells, bends.edges, bends.values, d.law.revolution.ring)
        nodes = np.concatenate([np.arange(len(d.mesh.points)), self._judge.between(*d.space.edges.T)])
        self._ours = np.argsort(nodes)  # for each of its nodes
        self._forms, self._assembled = [self._forms_of(part) for part in d.case.regions], 0

    def _forms_of(self, part: Part) -> Forms:
        from reference_solvers.forms import mass

        samples = self._d.space.samples
        basis = self._judge.basis(part.cells, (samples, np.full(len(samples), 1 / len(samples))))[0]
        finer = cache(lambda: self._judge.basis(part.cells, element.rule(self._d.mesh.dimension))[0])
        return Forms(self._d.law, basis, lambda coefficient: mass(finer(), coefficient), self._on_pattern)

    @cached_property
    def _by_cells(self) -> tuple[Array, Array, Array] | None:
        """Each cell's own matrices, for a material that changes its pattern from query to query, if they fit.

        Their blocks' slots (cells, pairs), the blocks (samples, terms, cells, pairs, entries), and the samples' zones.
        """
        from reference_solvers import forms

        d, (cells, nodes), count = self._d, self._d.space.cells.shape, len(self._d.space.samples)
        zones = np.ascontiguousarray(d.sample_zones)
        shape = zones.shape[1], len(d.law.terms), cells, nodes**2, d.width**2
        if d.uniform or np.prod(shape) > MOST_ENTRIES:
            return None
        basis = self._judge.basis(np.arange(cells), (d.space.samples, np.full(count, 1 / count)), apart=True)[0]
        blocks, own = np.zeros(shape), self._ours[self._judge.cell_nodes]
        for sample, weights in enumerate(np.eye(count) if len(blocks) > 1 else np.ones((1, count))):
            shares, tensors = np.tile(weights, cells), d.law.tensors
            general = (forms.general(basis, np.multiply.outer(shares, tensor)) for tensor in tensors)
            for term, matrix in enumerate(
                getattr(forms, d.law.reference)(basis, shares) if has_form(d.law) else general
            ):
                found = Blocks.from_scipy(matrix, d.width)
                rows = np.arange(found.pattern.rows).repeat(np.diff(found.pattern.starts))
                places = rows * nodes + found.pattern.columns % nodes
                blocks[sample, term].reshape(-1, d.width**2)[places] = found.data.reshape(len(places), -1)
        keys, order = self._slots
        return (
            order[np.searchsorted(keys, own[:, :, None] * len(self._ours) + own[:, None])].reshape(cells, -1),
            blocks,
            zones,
        )

    def _moduli(self, part: Part, material: Array, first: int) -> Iterator[Array]:
        """Zero before the `first`."""
        d, varies = self._d, self._d.case.varies_in_space(part, self._d.law.matrix_keys)
        for index, values in enumerate(material.T):
            if index < first or not values.any():
                yield np.zeros(1)
                continue
            zones = d.sample_zones if index < len(d.law.terms) else self._rule_zones
            each = len(d.space.samples) if index < len(d.law.terms) else zones.shape[1]
            yield values[
                np.broadcast_to(zones[part.cells], (len(part.cells), each)).ravel()
                if varies
                else d.zones[part.cells[:1]]
            ]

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
        data, self._assembled = np.zeros((len(pattern.columns), d.width, d.width)), self._assembled + 1
        if cellwise := self._assembled > 1 and self._by_cells:
            _add_cells(*cellwise, material, data, size(d.width**2))
        for part, forms in zip(d.case.regions, self._forms, strict=True):
            moduli = list(self._moduli(part, material, first=len(d.law.terms) * bool(cellwise)))
            for factor, (slots, blocks) in forms.terms(moduli)[0]:
                _add_blocks(slots, factor, blocks, data, size(d.width**2))
        self._add_exchange(data, exchange)
        return Stiffness.from_entries(Blocks(pattern, data))


@kernel
def _add_blocks(slots: Array, factor: float, blocks: Array, data: Array, entries: Size) -> None:
    given, out, n = pointer(blocks), pointer(data), len(entries)
    for block in range(len(slots)):
        for i in range(n):
            out[slots[block] * n + i] += factor * given[block * n + i]


@kernel
def _add_cells(slots: Array, blocks: Array, zones: Array, material: Array, data: Array, entries: Size) -> None:
    for sample in range(blocks.shape[0]):
        for term in range(blocks.shape[1]):
            for cell in range(len(slots)):
                _add_blocks(slots[cell], material[zones[cell, sample], term], blocks[sample, term, cell], data, entries)
