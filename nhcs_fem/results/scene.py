"""What a picture shows: the visible triangles, their colours, the marked peak and the viewpoint.

A scene is plain arrays and text, so that either PyVista or matplotlib can draw it.

The *finite peak* is the highest stress or flux that is not due to a singular point. A *grid* is a
result as `to_meshio` gives it, with its fields. The constants below only affect how a picture
looks.
"""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from nhcs_fem.mesh.mesh import Mesh, format_rounded_point
from nhcs_fem.mesh.simplices import find_faces
from nhcs_fem.results.modes import Modes
from nhcs_fem.results.solution import Solution
from nhcs_fem.results.vtk_output import split_quadratic_cells
from nhcs_fem.utils.arrays import TINY, FloatArray, IndexArray

if TYPE_CHECKING:
    import meshio

# A displacement is scaled to about this fraction of the mesh's extent.
VISIBLE_DISPLACEMENT = 0.08
# If the magnification for that lies between these two, the displacement is drawn to scale instead.
TRUE_SCALE_FACTORS = (0.25, 2)
# A magnification above this comes from dividing by `TINY`, and means that there is no displacement.
MAX_MAGNIFICATION = 1e100
MAX_DRAWN_MODES = 6
ISOMETRIC_VIEW = np.ones((1, 3)) / np.sqrt(3)
# This many candidate views are spread over the sphere. Those that face the peak are ranked, and
# render.py takes the first from which the peak is not hidden.
VIEW_COUNT = 400
# A view faces the peak if its cosine with the surface's normal is above this.
MIN_FACING_COSINE = 0.2


@dataclass(frozen=True)
class Scene:
    """A surface of triangles, coloured by one value at each point.

    Attributes
    ----------
    points : (points, 2) for a flat mesh, or (points, 3)
    triangles : (triangles, 3)
    values : (points,)
    label, caption
        The title of the colour bar, and the text that goes with the picture.
    colour_limit
        The colour range ends here. Higher values have a colour of their own.
    marked_points : (0 or 1, axes)
        The position of the peak, if it is marked.
    mark_label
        The text at that mark.
    views : (views, 3)
        Directions towards the camera, with the best first.
    """

    points: FloatArray
    triangles: IndexArray
    values: FloatArray
    label: str
    caption: str
    colour_limit: float
    marked_points: FloatArray = field(default_factory=lambda: np.empty((0, 3)))
    mark_label: str = ""
    views: FloatArray = field(default_factory=ISOMETRIC_VIEW.copy)


def build_scenes(result: Solution | Modes) -> list[Scene]:
    """Build a solution's scene, or one for each of the first few modes that strain the body."""
    grid = result.to_meshio()
    if isinstance(result, Modes):
        return _mode_scenes(result, grid)
    if "displacement" in grid.point_data:
        return [_stress_scene(result, grid)]
    return [_scalar_scene(result, grid)]


def _scalar_scene(solution: Solution, grid: "meshio.Mesh") -> Scene:
    """Show u. The peak of the flux is marked only if the case asks about it."""
    case = solution.problem.case
    scene = _field_scene(grid, case.mesh, grid.point_data["u"], label="u")
    if case.peak_accuracy is not None or case.peak_subdomains:
        return _mark_peak(scene, solution, grid)
    return scene


def _stress_scene(solution: Solution, grid: "meshio.Mesh") -> Scene:
    """Show the von Mises stress on the deformed body, with colours that end at the finite peak."""
    case = solution.problem.case
    scene = _field_scene(
        grid,
        case.mesh,
        grid.point_data["von_mises"],
        label="von Mises stress",
        displacement=grid.point_data["displacement"],
    )
    if not solution.postprocessor.is_strained:
        return scene
    caption = scene.caption
    if scene.colour_limit > solution.finite_peak:
        cause = "at singular points"
        if case.peak_subdomains:
            cause = f"outside peak_in, or {cause}"
        caption = f"magenta: up to {scene.colour_limit:.4g}, {cause}\n{caption}"
    scene = replace(scene, caption=caption, colour_limit=solution.finite_peak)
    return _mark_peak(scene, solution, grid)


def _mode_scenes(modes: Modes, grid: "meshio.Mesh") -> list[Scene]:
    """Show the first few modes. Rigid-body modes are shown only if there are no others."""
    indices = np.flatnonzero(modes.frequencies)
    if not len(indices):
        indices = np.arange(len(modes.frequencies))
    mesh = modes.problem.mesh
    scenes = []
    for index in indices[:MAX_DRAWN_MODES]:
        shape = grid.point_data[f"mode_{index + 1}"]
        label = f"mode {index + 1}"
        if shape.ndim == 2:
            magnitudes = np.linalg.norm(shape, axis=1)
            scene = _field_scene(grid, mesh, magnitudes, label, displacement=shape)
        else:
            scene = _field_scene(grid, mesh, shape, label)
        scenes.append(replace(scene, caption=f"frequency {modes.frequencies[index]:.5g}"))
    return scenes


def _field_scene(
    grid: "meshio.Mesh",
    mesh: Mesh,
    values: FloatArray,
    label: str,
    displacement: FloatArray | None = None,
) -> Scene:
    """Colour the surface of a grid by some values, and deform it by any displacement."""
    # `mesh.frame` turns x, y and z into the mesh's own axes, of which a flat mesh has two.
    points = grid.points @ mesh.frame.T
    caption = ""
    if displacement is not None:
        factor = _choose_magnification(points, displacement)
        points = points + factor * displacement @ mesh.frame.T
        caption = "deformed, to scale" if factor == 1 else f"displacement x {factor:g}"
    triangles = _visible_triangles(grid.cells[0].data, mesh.dimension)
    return Scene(points, triangles, values, label, caption, colour_limit=float(values.max()))


def _choose_magnification(points: FloatArray, displacement: FloatArray) -> float:
    """Choose the factor, of one significant digit, that makes a displacement visible."""
    extent = np.ptp(points, axis=0).max()
    factor = VISIBLE_DISPLACEMENT * extent / (np.abs(displacement).max() + TINY)
    lowest, highest = TRUE_SCALE_FACTORS
    if lowest < factor < highest or factor > MAX_MAGNIFICATION:
        return 1.0
    return float(f"{factor:.1g}")


def _visible_triangles(cells: IndexArray, dimension: int) -> IndexArray:
    """Return the linear triangles of a grid's surface: in 3D, the faces of only one cell."""
    if cells.shape[1] > dimension + 1:
        cells = split_quadratic_cells(cells)
    if dimension < 3:
        return cells
    facets, cell_facets = find_faces(cells, 2)
    return facets[np.bincount(cell_facets.ravel()) == 1]


def _mark_peak(scene: Scene, solution: Solution, grid: "meshio.Mesh") -> Scene:
    """Mark the finite peak at its nearest node, and in 3D choose views that face that node."""
    position = solution.postprocessor.peak_survey.finite_position
    node = int(np.linalg.norm(grid.points - position, axis=1).argmin())
    quantity = solution.problem.case.law.peak_quantity.label
    peak = f"{solution.finite_peak:.4g}"
    peak_caption = f"finite peak {quantity} {peak} at {format_rounded_point(position)}"
    scene = replace(
        scene,
        marked_points=scene.points[[node]],
        mark_label=peak,
        caption=f"{peak_caption}\n{scene.caption}",
    )
    if solution.problem.mesh.dimension < 3:
        return scene
    cells = grid.cells[0].data
    cells_around = cells[(cells == node).any(axis=1)]
    inner_point = scene.points[cells_around].mean(axis=(0, 1))
    return replace(scene, views=_rank_views(scene, node, inner_point))


def _rank_views(scene: Scene, node: int, inner_point: FloatArray) -> FloatArray:
    """Rank the directions that face the surface at a node.

    A view scores for facing the surface squarely, and for being oblique to the coordinate axes,
    which shows a part's shape best. The two count equally.

    `inner_point` is inside the body and near the node. It tells which way the surface faces.
    """
    corners = scene.points[scene.triangles[(scene.triangles == node).any(axis=1)]]
    if not len(corners):  # The peak is inside the body.
        return scene.views
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    outward_signs = np.sign(normals @ (scene.points[node] - inner_point))
    normal = outward_signs @ normals  # The sum of the outward normals, weighted by area.
    normal /= np.linalg.norm(normal) + TINY

    views = _fibonacci_sphere(VIEW_COUNT)
    facing_cosines = views @ normal
    obliqueness = np.abs(views).min(axis=1)
    ranking = np.argsort(-(facing_cosines + obliqueness))
    ranking = ranking[facing_cosines[ranking] > MIN_FACING_COSINE]
    return np.vstack([views[ranking], scene.views])


def _fibonacci_sphere(count: int) -> FloatArray:
    """Spread unit vectors evenly over the sphere, on a spiral of golden angles."""
    heights = np.linspace(-1, 1, count + 2)[1:-1]
    angles = np.arange(count) * np.pi * (3 - np.sqrt(5))
    radii = np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])
