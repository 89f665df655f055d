"""Sampling a query's material on a regular grid of pixels, for the material encoder to read.

A *query* is one set of values for the problem's parameters. The *material encoder* is the CNN that
reads an image of the material.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints, PixelSamples
from nhcs_fem.case.formulas.pixels import Footprint
from nhcs_fem.case.formulas.queries import QueryBatch
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.key_reader import KeyReader
from nhcs_fem.mesh.locate import locate_points
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.utils.arrays import Array, FloatArray, IndexArray
from nhcs_fem.utils.compiled import kernel, pointer


class _RegionPixels(NamedTuple):
    """A region, and the pixels whose centres lie in it."""

    region: Subdomain
    points: EvaluationPoints


class MaterialRasteriser:
    """Evaluates the material's formulas on a raster over the mesh's bounding box.

    A pixel outside the body repeats the nearest one inside it, so that the boundary does not look
    like an edge in the material.

    Parameters
    ----------
    discretisation
        The model's discretisation.
    shape
        The number of pixels along each axis of the bounding box.
    padded_shape
        The shape of the raster that is returned, which reaches beyond the box.
    margin
        The number of its pixels that lie before the box, along each axis.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        shape: tuple[int, ...],
        padded_shape: tuple[int, ...],
        margin: int,
    ) -> None:
        mesh = discretisation.mesh
        case = discretisation.case
        self._discretisation = discretisation
        lowest_corner, box_sides = mesh.bounding_box
        pixel_sides = box_sides / shape
        grid_index = np.indices(shape).reshape(mesh.dimension, -1).T
        centres = lowest_corner + (grid_index + 0.5) * pixel_sides
        cells, depth_in_cell = locate_points(mesh, centres)

        # The material is evaluated at the pixels inside the body, region by region.
        inside = np.flatnonzero(depth_in_cell > -1e-9)
        inside = inside[np.argsort(case.region_index[cells[inside]], kind="stable")]
        region_of_pixel = case.region_index[cells[inside]]
        self._regions = []
        for number, region in enumerate(case.regions):
            pixels = inside[region_of_pixel == number]
            if pixels.size > 0:
                points = _pixel_points(mesh, grid_index[pixels], pixel_sides, cells[pixels])
                self._regions.append(_RegionPixels(region, points))

        # For each pixel of the padded raster: the evaluated pixel from which it takes its value.
        sources = np.full(padded_shape, -1)
        sources[tuple(grid_index[inside].T + margin)] = np.arange(len(inside))
        nearest = ndimage.distance_transform_edt(
            sources < 0, return_distances=False, return_indices=True
        )
        self._sources = sources[tuple(nearest)].ravel()

        # The latest image's sampling, and that image's pixel for each pixel of the padded raster.
        self._latest_lookup: tuple[PixelSamples, IndexArray] | None = None

    def rasterise(self, queries: QueryBatch) -> FloatArray:
        """Return the material of a batch of one query, in float32.

        Returns
        -------
        raster : (padded pixels, moduli)
            The *chief* modulus is the conductivity or the shear modulus. The first column is its
            logarithm, in units of its value at one pixel. The others are the logarithms of the
            other moduli, relative to the chief one.
        """
        if len(queries.images) == 1 and self._varies_only_by_images:
            raster = self._rasterise_by_phase(queries)
            if raster is not None:
                return raster
        return self._evaluate_log_moduli(queries).take(self._sources, axis=0)

    @cached_property
    def _varies_only_by_images(self) -> bool:
        """Whether the raster covers one region, in whose material only images vary in space."""
        case = self._discretisation.case
        return len(self._regions) == 1 and not case.varies_in_space(
            self._regions[0].region, case.law.material_keys, case.image_parameters
        )

    def _rasterise_by_phase(self, queries: QueryBatch) -> FloatArray | None:
        """Rasterise a segmented image quickly, by evaluating the material once for each phase.

        Return None if the image has many grey levels, or is finer than the raster.
        """
        name, images = next(iter(queries.images.items()))
        (image,) = images
        if not image.phases:
            return None
        samples = queries.pixel_samples(self._regions[0].points, image.shape)
        if samples.averaging_matrix is not None:
            return None
        lookup = self._latest_lookup
        if lookup is None or lookup[0] is not samples:
            lookup = (samples, samples.pixel_index[self._sources].astype(np.int32))
            self._latest_lookup = lookup
        _, image_pixels = lookup

        grey_levels, phase_of_pixel = image.phases
        phase_queries = queries.split_by_phase(name, grey_levels)
        table = self._evaluate_log_moduli(phase_queries, phase_count=len(grey_levels))
        return np.asarray(_look_up_phases(table, phase_of_pixel, image_pixels))

    def _evaluate_log_moduli(self, queries: QueryBatch, phase_count: int = 0) -> FloatArray:
        """Return the raster's columns at each pixel inside the body.

        With a `phase_count`, the batch has one query for each phase, and each phase gets a row.
        """
        law = self._discretisation.law
        blocks = []
        unit = None
        for region, points in self._regions:
            reader = KeyReader(law, region, points, queries)
            thickness = law.thickness(reader)
            row_count = phase_count or len(points.points)
            moduli = np.empty((row_count, law.diagonal_term_count), np.float32)
            chief_first = law.reversed_diagonal_coefficients(law.coefficients(reader))
            for column, modulus in enumerate(chief_first):
                if not unit:
                    # Dividing by one of the values keeps them all within the range of float32.
                    unit = modulus[0, 0] * thickness[0, 0]
                moduli[:, column] = (modulus * (thickness / unit)).ravel()
            blocks.append(moduli)
        logarithms = np.log(blocks[0] if len(blocks) == 1 else np.vstack(blocks))
        logarithms[:, 1:] -= logarithms[:, :1]
        return np.asarray(logarithms)


def _pixel_points(
    mesh: Mesh, grid_index: IndexArray, pixel_sides: FloatArray, cells: IndexArray
) -> EvaluationPoints:
    """Return the centres of some pixels as evaluation points, each standing for its whole pixel."""
    axis_count = mesh.dimension
    # In units of a pixel, these are its lowest corner, the ends of its sides, and its centre.
    offsets = np.vstack([np.zeros(axis_count), np.eye(axis_count), np.full(axis_count, 0.5)])
    box_corner, _ = mesh.bounding_box
    coordinates = box_corner + (grid_index[:, None] + offsets) * pixel_sides
    points = (coordinates - mesh.coordinates[0]) @ mesh.frame + mesh.points[0]
    boxes = np.arange(len(grid_index) * (axis_count + 1)).reshape(-1, axis_count + 1)
    pixel_corners = points[:, :-1]
    pixel_centres = points[:, -1]
    footprint = Footprint(pixel_corners.reshape(-1, 3), boxes, is_box=True)
    return EvaluationPoints(mesh, pixel_centres.copy(), cells, footprint=footprint)


@kernel
def _look_up_phases(table: FloatArray, phases: Array, pixels: IndexArray) -> FloatArray:
    """Return table[phases.ravel()[pixels]], without making the arrays in between."""
    column_count = table.shape[1]
    result = np.empty((len(pixels), column_count), np.float32)
    phase = pointer(phases)
    pixel = pointer(pixels)
    entry = pointer(table)
    out = pointer(result)
    for column in range(column_count):
        for i in range(len(pixels)):
            out[i * column_count + column] = entry[phase[pixel[i]] * column_count + column]
    return result
