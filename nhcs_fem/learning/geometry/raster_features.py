"""What the material's CNN sees, and where on the mesh it is read: all that is fixed before training."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import ndimage, sparse

from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints, PixelSamples
from nhcs_fem.case.formulas.parameters import QueryBatch
from nhcs_fem.case.formulas.pixels import Footprint, uniform_sample_points
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.loads import KeyReader
from nhcs_fem.learning.geometry.raster import Grid, multilinear
from nhcs_fem.mesh.curved.element import facet_normals
from nhcs_fem.mesh.locate import locate_points
from nhcs_fem.utils.arrays import Array, SparseMatrix
from nhcs_fem.utils.compiled import kernel, pointer

DEEPEST = 3  # halvings from the raster to about the cells' size
MOST_PIXELS = 2**19
MARGIN = 2  # pixels on each side, which the first convolution reads
PIECES = {2: 4, 3: 2}  # along each edge of a cell, where the CNN's features are averaged


@dataclass(frozen=True)
class RasterSpec:
    """A raster over the mesh's box, which `depth` halvings bring to about the size of its cells."""

    shape: tuple[int, ...]
    depth: int

    @classmethod
    def choose(cls, discretisation: Discretisation, desired_shape: Array) -> "RasterSpec":
        """With about so many pixels along each axis, but from two to eight to a cell."""
        mesh, sides = discretisation.mesh, discretisation.mesh.bounding_box[1]
        cell = float(np.median(mesh.volumes) * math.factorial(mesh.dimension)) ** (
            1 / mesh.dimension
        )
        shape, cells = np.asarray(desired_shape, float), sides / cell
        each = float(np.prod(shape / cells)) ** (1 / len(sides))
        shape = (
            shape * np.clip(each, 2, 2 ** (DEEPEST + 0.5)) / each
            if not 1.9 < each < 11.4
            else shape
        )
        shape = np.maximum(
            np.round(shape * min(1, MOST_PIXELS / np.prod(shape)) ** (1 / len(sides))), 2
        )
        depth = np.clip(np.round(np.mean(np.log2(shape / cells))), 1, DEEPEST)
        return cls(tuple(int(count) for count in shape), int(depth))

    def is_valid_for(self, dimension: int) -> bool:
        sized = (
            len(self.shape) == dimension
            and min(self.shape) > 1
            and math.prod(self.shape) <= 4 * MOST_PIXELS
        )
        return sized and 1 <= self.depth <= DEEPEST

    def shape_at_level(self, level: int) -> tuple[int, ...]:
        """Of the places along each axis after so many halvings. Level 0 is the raster with its margins."""
        whole = -(-np.array(self.shape) // 2**self.depth) * 2**self.depth
        return tuple((whole // 2**level + 1 if level else whole + 2 * MARGIN).tolist())


class RasterFeatures:
    """A raster holds the logarithm of the stiffness, and then those of its other terms beside that."""

    def __init__(self, discretisation: Discretisation, spec: RasterSpec) -> None:
        self._d, self.spec, mesh = discretisation, spec, discretisation.mesh
        self._pixel = mesh.bounding_box[1] / spec.shape
        self.cell_size = (
            float(np.prod(self._pixel)) ** (1 / mesh.dimension) * 2**spec.depth
        )  # about that of a cell
        index = np.indices(spec.shape).reshape(mesh.dimension, -1).T
        cells, depth = locate_points(mesh, mesh.bounding_box[0] + (index + 0.5) * self._pixel)
        inside, self._regions = np.flatnonzero(depth > -1e-9), []
        inside = inside[np.argsort(discretisation.case.region_index[cells[inside]], kind="stable")]
        for number, part in enumerate(discretisation.case.regions):
            if (own := inside[discretisation.case.region_index[cells[inside]] == number]).size:
                self._regions.append((part, self._sites(index[own], cells[own])))
        # A pixel outside the body repeats the nearest one inside, so that the boundary looks like no edge.
        source = np.full(spec.shape_at_level(0), -1)
        source[tuple(index[inside].T + MARGIN)] = np.arange(len(inside))
        nearest = ndimage.distance_transform_edt(
            source < 0, return_distances=False, return_indices=True
        )
        self._source = source[tuple(nearest)].ravel()
        self._pixels: tuple[PixelSamples | None, Array] = (
            None,
            self._source,
        )  # the last image's, for each of the raster's

    def _sites(self, index: Array, cells: Array) -> EvaluationPoints:
        mesh, dim = self._d.mesh, self._d.mesh.dimension
        steps = np.vstack([np.zeros(dim), np.eye(dim), np.full(dim, 0.5)])
        points = (
            mesh.bounding_box[0] + (index[:, None] + steps) * self._pixel - mesh.coordinates[0]
        ) @ mesh.frame + mesh.points[0]
        extent = Footprint(
            points[:, :-1].reshape(-1, 3),
            np.arange(len(index) * (dim + 1)).reshape(-1, dim + 1),
            True,
        )
        return EvaluationPoints(mesh, points[:, -1].copy(), cells, footprint=extent)

    def rasterise(self, queries: QueryBatch) -> Array:
        """Of one query. Shape: (pixels, terms), in float32."""
        if len(queries.images) == 1 and self._pictured:
            ((name, (image,)),), (part, sites) = queries.images.items(), self._regions[0]
            if (
                image.phases
                and (pixels := queries.pixel_samples(sites, image.shape)).averaging_matrix is None
            ):  # a table will do
                if self._pixels[0] is not pixels:
                    self._pixels = pixels, pixels.pixel_index[self._source].astype(np.int32)
                levels, phases = image.phases
                table = self._logarithms(
                    [(part, sites)], queries.split_by_phase(name, levels), len(levels)
                )
                return np.asarray(_looked_up(table, phases, self._pixels[1]))
        return self._logarithms(self._regions, queries).take(self._source, axis=0)

    @cached_property
    def _pictured(self) -> bool:
        """Whether it sees one region, in which only images vary."""
        case = self._d.case
        return len(self._regions) == 1 and not case.varies_in_space(
            self._regions[0][0], case.law.material_keys, case.image_parameters
        )

    def _logarithms(
        self,
        regions: list[tuple[Subdomain, EvaluationPoints]],
        queries: QueryBatch,
        phases: int = 0,
    ) -> Array:
        """At the regions' sites, or in each of so many `phases`."""
        law, parts, unit = self._d.law, [], None
        for part, sites in regions:
            data = KeyReader(law, part, sites, queries)
            moduli, thickness = (
                np.empty((phases or len(sites.points), law.diagonal_term_count), np.float32),
                law.thickness(data),
            )
            for term, values in enumerate(
                law.reversed_diagonal_coefficients(law.coefficients(data))
            ):
                unit = unit or values[0, 0] * thickness[0, 0]  # so that float32's range is enough
                moduli[:, term] = (values * (thickness / unit)).ravel()
            parts.append(moduli)
        logs = np.log(parts[0] if len(parts) == 1 else np.vstack(parts))
        logs[:, 1:] -= logs[:, :1]
        return np.asarray(logs)

    def _reading(self, level: int, places: Array) -> SparseMatrix:
        """From a level's features to their mean over some places in each row. Shape of those: (rows, places, axes)."""
        low = self._d.mesh.bounding_box[0] + (0 if level else (0.5 - MARGIN) * self._pixel)
        grid = Grid(tuple(low), tuple(self._pixel * 2**level), self.spec.shape_at_level(level))
        rows, each, axes = places.shape
        mean = sparse.kron(sparse.eye_array(rows), np.full((1, each), 1 / each), format="csr")
        return (mean @ multilinear(places.reshape(-1, axes), grid)).tocsr()

    def _in_cells(self, pieces: int) -> Array:
        corners = self._d.mesh.coordinates[self._d.mesh.cells]
        return np.asarray(
            corners[:, :1]
            + uniform_sample_points(self._d.mesh.dimension, pieces)
            @ (corners[:, 1:] - corners[:, :1])
        )

    @cached_property
    def cell_interpolation(self) -> dict[int, SparseMatrix]:
        """By level, for the last two."""
        places, depth = self._in_cells(PIECES[self._d.mesh.dimension]), self.spec.depth
        return {
            level: self._reading(level, places) for level in range(max(depth - 1, 1), depth + 1)
        }

    @cached_property
    def vertex_interpolation(self) -> dict[int, SparseMatrix]:
        return {
            level: self._reading(level, self._d.mesh.coordinates[:, None])
            for level in range(1, self.spec.depth + 1)
        }

    @cached_property
    def vertex_average(self) -> SparseMatrix:
        """The mean over the cells around each vertex."""
        mesh = self._d.mesh
        return (
            Footprint(mesh.points, mesh.cells)
            .average_at_vertices(np.arange(len(mesh.points)))
            .tocsr()
        )

    @cached_property
    def contrast_operators(self) -> tuple[SparseMatrix, SparseMatrix]:
        """From each cell's log stiffness to what the mesh makes of it, which the raster cannot show.

        For a cell, its excess over its corners' means, and their slope. For a vertex, the pull of its cells.
        """
        mesh, (cells, corners, _) = self._d.mesh, self._d.mesh.barycentric_gradients.shape
        columns, starts = mesh.cells.ravel(), np.arange(cells + 1) * corners
        mean, *slopes = (
            sparse.csr_array((entries.ravel(), columns, starts))
            for entries in (
                np.full((cells, corners), 1 / corners),
                *(self.cell_size * mesh.barycentric_gradients).transpose(2, 0, 1),
            )
        )
        pulls = [self.vertex_average.multiply(slope.T).tocsr() for slope in slopes]
        pulls = [
            pull - sparse.diags_array(pull.sum(axis=1)) @ self.vertex_average for pull in pulls
        ]
        of_cells = [
            sparse.eye_array(cells) - mean @ self.vertex_average,
            *(slope @ self.vertex_average for slope in slopes),
        ]
        return _interleaved(of_cells), _interleaved(pulls)

    @cached_property
    def shape_descriptors(self) -> list[tuple[Array, Array]]:
        """For the cells and the vertices: numbers that describe each one's shape, and their powers of each axis."""
        d, mesh, axes = self._d, self._d.mesh, self._d.mesh.dimension
        corners = mesh.coordinates[mesh.cells]
        arms = (corners - corners.mean(axis=1, keepdims=True)) * (1.5 / self.cell_size)
        picks = [
            pick for order in (2, 3) for pick in combinations_with_replacement(range(axes), order)
        ]
        moments = np.column_stack([arms[..., pick].prod(axis=2).sum(axis=1) for pick in picks])
        powers = np.array([np.bincount(pick, minlength=axes) for pick in picks])
        rim, own = self._rim(), len(picks) - math.comb(axes + 2, 3)
        rim_powers = np.vstack([np.zeros((1 + d.dofs_per_node, axes), np.int64), powers[:own]])
        return [
            (
                np.hstack([np.tanh(moments), rim[mesh.cells].mean(axis=1)]),
                np.vstack([powers, rim_powers]),
            ),
            (
                np.hstack([np.tanh(self.vertex_average @ moments[:, :own]), rim]),
                np.vstack([powers[:own], rim_powers]),
            ),
        ]

    def _rim(self) -> Array:
        """For each vertex: whether it is on the boundary, what of it is held, and its normal's square."""
        d, mesh = self._d, self._d.mesh
        facets = mesh.facets[0][mesh.cells_per_facet == 1]
        normals, pairs = facet_normals(mesh.coordinates[facets]), np.triu_indices(mesh.dimension)
        squares = np.zeros((len(mesh.points), len(pairs[0])))
        np.add.at(squares, facets, (normals[:, pairs[0]] * normals[:, pairs[1]])[:, None])
        squares /= np.maximum(np.bincount(facets.ravel(), minlength=len(squares)), 1)[:, None]
        return np.column_stack(
            [mesh.is_boundary_vertex, ~d.free_dofs.reshape(-1, d.dofs_per_node), squares]
        )


def _interleaved(matrices: list[SparseMatrix]) -> SparseMatrix:
    stacked = sparse.vstack(matrices, format="csr")
    return stacked[np.arange(stacked.shape[0]).reshape(len(matrices), -1).T.ravel()]


@kernel
def _looked_up(table: Array, phases: Array, pixels: Array) -> Array:
    result = np.empty((len(pixels), table.shape[1]), np.float32)
    phase, pixel, given, out, terms = (
        pointer(phases),
        pointer(pixels),
        pointer(table),
        pointer(result),
        table.shape[1],
    )
    for term in range(terms):
        for i in range(len(pixels)):
            out[i * terms + term] = given[phase[pixel[i]] * terms + term]
    return result
