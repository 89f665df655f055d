"""Axisymmetric coordinates, in which a flat mesh is the section of a body of revolution.

The coordinate x is the radius r, and y runs along the axis. Each point stands for its whole ring,
so every integral has the weight 2π r.

An elastic body also has the hoop strain u_r / r. To give it, the gradient of a function has one
more "axis", which holds the function's value divided by r. A displacement's gradient is then

    [[∂u_r/∂r, ∂u_r/∂y, u_r / r],
     [∂u_y/∂r, ∂u_y/∂y, unused ]].
"""

from dataclasses import dataclass

import numpy as np

from nhcs_fem.mesh.mesh import Mesh, format_point
from nhcs_fem.utils.arrays import BoolArray, FloatArray
from nhcs_fem.utils.errors import InputError

AXISYMMETRIC = "axisymmetric"

# A point whose radius is below this fraction of the mesh's extent is always on the axis.
AXIS_TOLERANCE = 1e-9
# A file's rounding may leave the axis's nodes beside it, by this fraction of the mesh's extent.
AXIS_ROUNDING = 1e-5
# A real bore may be as narrow as AXIS_ROUNDING, but its cells are then graded towards it. So a
# vertex is off the axis if its radius is more than this fraction of its cell's width.
NARROWEST_BORE = 1e-3


@dataclass(frozen=True)
class CoordinateSystem:
    """Cartesian or axisymmetric coordinates. In Cartesian ones, the methods change nothing.

    Attributes
    ----------
    is_axisymmetric
        Whether integrals have the weight 2π r.
    has_hoop_strain
        Whether a gradient has one more column, which holds u / r. It does in axisymmetric
        elasticity.
    """

    is_axisymmetric: bool = False
    has_hoop_strain: bool = False

    def weighted_measures(self, measures: FloatArray, radii: FloatArray) -> FloatArray:
        """Multiply lengths, areas or quadrature weights by the circumference at their radii."""
        if not self.is_axisymmetric:
            return measures
        return np.asarray(measures * (2 * np.pi * np.maximum(radii, 0)))

    def cell_volumes(self, mesh: Mesh) -> FloatArray:
        """Return the volume that each cell stands for, if its edges are straight."""
        if not self.is_axisymmetric:
            return mesh.volumes
        return self.weighted_measures(mesh.volumes, _centroid_radii(mesh))

    def append_hoop_term(
        self, gradients: FloatArray, values: FloatArray | float, radii: FloatArray
    ) -> FloatArray:
        """Append N / r to the gradients of some shape functions N, as one more axis.

        On the axis it is replaced by its limit ∂N/∂r, since a radial displacement is zero there.

        Parameters
        ----------
        gradients : (..., functions, axes)
        values : (..., functions) or float
            The functions' values at the same points.
        radii : (...)
            The radii of those points.
        """
        if not self.has_hoop_strain:
            return gradients
        is_off_axis = (radii > AXIS_TOLERANCE * radii.max(initial=0))[..., None]
        divisors = np.where(is_off_axis, radii[..., None], 1)
        hoop_term = np.where(is_off_axis, values / divisors, gradients[..., 0])
        return np.concatenate([gradients, hoop_term[..., None]], axis=-1)

    def append_hoop_term_at_centroids(self, mesh: Mesh, gradients: FloatArray) -> FloatArray:
        """Append N / r for the linear shape functions, which are 1/3 at a triangle's centroid."""
        if not self.has_hoop_strain:
            return gradients
        return self.append_hoop_term(gradients, 1 / 3, _centroid_radii(mesh))


CARTESIAN = CoordinateSystem()


def is_on_axis(mesh: Mesh) -> BoolArray:
    """Tell whether each vertex is on the axis, to within the rounding of its radius."""
    return mesh.points[:, 0] <= _axis_tolerances(mesh)


def check_axisymmetric_section(mesh: Mesh, error_context: str) -> None:
    """Raise an InputError if a mesh cannot be revolved about the y-axis."""
    if len(mesh.frame) == 3 or mesh.frame[0, 0] != 1:
        raise InputError(
            f'{error_context}plane = "{AXISYMMETRIC}" needs a flat section in the xy-plane, and '
            f"{mesh.name} is not one. x is the radius, and y the axis."
        )
    radii = mesh.points[:, 0]
    leftmost_point = mesh.points[radii.argmin()]
    if radii.min() < 0 and (radii < -_axis_tolerances(mesh)).any():
        raise InputError(
            f"{error_context}{mesh.name} crosses the axis: it reaches "
            f"{format_point(leftmost_point)}, and x is the radius. Mesh the half with x >= 0."
        )


def _centroid_radii(mesh: Mesh) -> FloatArray:
    return mesh.points[mesh.cells, 0].mean(axis=1)


def _axis_tolerances(mesh: Mesh) -> FloatArray:
    """Return the radius below which each vertex counts as being on the axis."""
    _, side_lengths = mesh.bounding_box
    extent = side_lengths.max()
    cell_widths = np.ptp(mesh.points[mesh.cells[mesh.cell_of_vertex], 0], axis=1)
    return np.clip(NARROWEST_BORE * cell_widths, AXIS_TOLERANCE * extent, AXIS_ROUNDING * extent)
