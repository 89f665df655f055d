"""A flat mesh as the section of a body of revolution: x is the radius, and each point stands for its whole ring."""

from dataclasses import dataclass

import numpy as np

from nhcs_fem.mesh.mesh import Mesh, format_point
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError

AXISYMMETRIC = "axisymmetric"
ON_AXIS = 1e-9  # of the mesh's extent
# A file's rounding may leave the nodes of the axis beside it, by this share of the mesh's extent. A real bore that is
# so narrow has cells that are graded towards it, so its radius is more than the second's share of their width.
AXIS_ROUNDING = 1e-5
NARROWEST_BORE = 1e-3


@dataclass(frozen=True)
class CoordinateSystem:
    """With `hoop`, a gradient has one more axis, which holds u / r. Without a `ring`, it changes nothing."""

    is_axisymmetric: bool = False
    has_hoop_strain: bool = False

    def weighted_measures(self, sizes: Array, radii: Array) -> Array:
        return (
            np.asarray(sizes * (2 * np.pi * np.maximum(radii, 0)))
            if self.is_axisymmetric
            else sizes
        )

    def cell_volumes(self, mesh: Mesh) -> Array:
        """Of the straight cells."""
        return (
            self.weighted_measures(mesh.volumes, mesh.points[mesh.cells, 0].mean(axis=1))
            if self.is_axisymmetric
            else mesh.volumes
        )

    def append_hoop_term(self, slopes: Array, values: Array | float, radii: Array) -> Array:
        """Some functions' slopes (..., functions, axes), with their `values` over the `radii` (...) as one axis more.

        On the axis that is their radial slope, since a radial displacement is zero there.
        """
        if not self.has_hoop_strain:
            return slopes
        off = (radii > ON_AXIS * radii.max(initial=0))[..., None]
        hoop = np.where(off, values / np.where(off, radii[..., None], 1), slopes[..., 0])
        return np.concatenate([slopes, hoop[..., None]], axis=-1)

    def append_hoop_term_at_centroids(self, mesh: Mesh, gradients: Array) -> Array:
        """The same, for the cells' linear functions."""
        return (
            self.append_hoop_term(gradients, 1 / 3, mesh.points[mesh.cells, 0].mean(axis=1))
            if self.has_hoop_strain
            else gradients
        )


CARTESIAN = CoordinateSystem()


def is_on_axis(mesh: Mesh) -> Array:
    """Tell whether each vertex is on the axis, to within the rounding of its radius."""
    return np.asarray(mesh.points[:, 0] <= _axis_tolerances(mesh))


def _axis_tolerances(mesh: Mesh) -> Array:
    extent = mesh.bounding_box[1].max()
    widths = np.ptp(mesh.points[mesh.cells[mesh.cell_of_vertex], 0], axis=1)
    return np.asarray(np.clip(NARROWEST_BORE * widths, ON_AXIS * extent, AXIS_ROUNDING * extent))


def check_axisymmetric_section(mesh: Mesh, at: str) -> None:
    """Refuse a mesh that cannot be revolved."""
    if len(mesh.frame) == 3 or mesh.frame[0, 0] != 1:
        raise InputError(
            f'{at}plane = "{AXISYMMETRIC}" needs a flat section in the xy-plane, and {mesh.name} is none. '
            "x is the radius, and y the axis."
        )
    furthest = mesh.points[mesh.points[:, 0].argmin()]
    if furthest[0] < 0 and (mesh.points[:, 0] < -_axis_tolerances(mesh)).any():
        raise InputError(
            f"{at}{mesh.name} crosses the axis: it reaches {format_point(furthest)}, and x is the radius. Mesh the half "
            "with x >= 0."
        )
