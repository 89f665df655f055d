"""What a picture shows: the visible triangles and their colours, the peak that is marked, and where to look from."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nhcs_fem.mesh.mesh import Mesh, format_rounded_point
from nhcs_fem.mesh.simplices import find_faces
from nhcs_fem.results.modes import Modes
from nhcs_fem.results.solution import Solution
from nhcs_fem.results.vtk_output import linear_pieces
from nhcs_fem.utils.arrays import Array

VISIBLE_WARP = (
    0.08  # Smaller displacements are magnified up to about this share of the mesh's extent.
)
MOST_MODES = 6
ISOMETRIC = np.ones((1, 3)) / np.sqrt(3)
VIEW_COUNT = 400  # So many directions are spread over the sphere, of which those that face the peak are tried.
GRAZING = 0.2  # A view's cosine with the surface's normal must be above this.


@dataclass(frozen=True)
class Scene:
    """The visible triangles, coloured by one value at each point."""

    points: Array  # (n, 2) for a flat mesh, and otherwise (n, 3)
    triangles: Array
    values: Array
    label: str
    caption: str
    top: float  # The colour range ends here. Higher values have a colour of their own.
    marked: Array = field(default_factory=lambda: np.empty((0, 3)))  # the peak's point, or none
    mark_label: str = ""
    views: Array = field(
        default_factory=ISOMETRIC.copy
    )  # directions towards the camera, the best first


def build_scenes(result: Solution | Modes) -> list[Scene]:
    """Build the scene of a solution, or one for each of the first few modes that strain the body."""
    grid = result.to_meshio()
    if isinstance(result, Modes):
        return _mode_scenes(result, grid)
    case = result.problem.case
    fields = grid.point_data
    if "displacement" not in fields:
        scene = _scene(grid, case.mesh, fields["u"], "u")
        asks_for_peak = case.peak_accuracy is not None or bool(case.peak_subdomains)
        return [_with_peak(scene, result, grid) if asks_for_peak else scene]

    scene = _scene(grid, case.mesh, fields["von_mises"], "von Mises stress", fields["displacement"])
    if not result.postprocessor.is_strained:
        return [scene]
    peak = result.finite_peak
    if scene.top > peak:
        cause = (
            "outside peak_in, or at singular points"
            if case.peak_subdomains
            else "at singular points"
        )
        scene = replace(scene, caption=f"magenta: up to {scene.top:.4g}, {cause}\n{scene.caption}")
    return [_with_peak(replace(scene, top=peak), result, grid)]


def _mode_scenes(modes: Modes, grid: Any) -> list[Scene]:
    shown = np.flatnonzero(modes.frequencies)
    if not len(shown):
        shown = np.arange(len(modes.frequencies))
    scenes = []
    for index in shown[:MOST_MODES]:
        shape = grid.point_data[f"mode_{index + 1}"]
        name = f"mode {index + 1}"
        if shape.ndim == 2:
            scene = _scene(grid, modes.problem.mesh, np.linalg.norm(shape, axis=1), name, shape)
        else:
            scene = _scene(grid, modes.problem.mesh, shape, name)
        scenes.append(replace(scene, caption=f"frequency {modes.frequencies[index]:.5g}"))
    return scenes


def _scene(
    grid: Any, mesh: Mesh, values: Array, label: str, displacement: Array | None = None
) -> Scene:
    points = grid.points @ mesh.frame.T
    cells = grid.cells[0].data
    caption = ""
    if displacement is not None:
        room = VISIBLE_WARP * np.ptp(points, axis=0).max() / (np.abs(displacement).max() + 1e-300)
        factor = 1.0 if 0.25 < room < 2 or room > 1e100 else float(f"{room:.1g}")
        points = points + factor * displacement @ mesh.frame.T
        caption = "deformed, to scale" if factor == 1 else f"displacement x {factor:g}"
    if cells.shape[1] > 4:
        cells = linear_pieces(cells)
    if mesh.dimension == 3:  # A solid shows the faces that only one cell has.
        facets, of_cell = find_faces(cells, 2)
        cells = facets[np.bincount(of_cell.ravel()) == 1]
    return Scene(points, cells, values, label, caption, top=float(values.max()))


def _with_peak(scene: Scene, solution: Solution, grid: Any) -> Scene:
    """Mark the finite peak at the node that is nearest to it, and turn a solid so that this faces the camera."""
    position = solution.postprocessor.peak_survey.finite_position
    node = int(np.linalg.norm(grid.points - position, axis=1).argmin())
    quantity = solution.problem.case.law.peak_quantity[1]
    scene = replace(
        scene,
        marked=scene.points[[node]],
        mark_label=f"{solution.finite_peak:.4g}",
        caption=f"finite peak {quantity} {solution.finite_peak:.4g} at {format_rounded_point(position)}\n{scene.caption}",
    )
    if solution.problem.mesh.dimension < 3:
        return scene
    cells = grid.cells[0].data
    cells_around = cells[(cells == node).any(axis=1)]
    return replace(
        scene, views=_views_of(scene, node, inside=scene.points[cells_around].mean(axis=(0, 1)))
    )


def _views_of(scene: Scene, node: int, inside: Array) -> Array:
    """Rank the directions from which the surface at a node is seen. Oblique ones show a part's shape best."""
    corners = scene.points[scene.triangles[(scene.triangles == node).any(axis=1)]]
    if not len(corners):  # The peak is inside the body.
        return scene.views
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normal = np.sign(normals @ (scene.points[node] - inside)) @ normals
    normal /= np.linalg.norm(normal) + 1e-300

    heights = np.linspace(-1, 1, VIEW_COUNT + 2)[1:-1]
    angles = np.arange(VIEW_COUNT) * np.pi * (3 - np.sqrt(5))
    radii = np.sqrt(1 - heights**2)
    views = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])
    facing = views @ normal
    obliqueness = np.abs(views).min(axis=1)
    ranked = np.argsort(-(facing + obliqueness))
    return np.vstack([views[ranked[facing[ranked] > GRAZING]], scene.views])
