"""Warnings about a peak of stress or flux that the mesh, or its file, cannot show truly.

- The highest value is at a singular point.
- The file shows a chamfer where the part may have a fillet.
- An edge at a hot spot is *limited*: it bends less than the surface, to keep its cell valid.
- Refinement has driven up the peak at a shallow kink between the file's facets.

The *finite peak* is the highest value that is not due to a singular point, and a *hot spot* is a
distinct local maximum.
"""

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.mesh.curved.fillets import find_unresolved_fillets
from nhcs_fem.mesh.mesh import format_rounded_point
from nhcs_fem.results.peak_survey import PeakSurvey
from nhcs_fem.results.singularities import kink_exponents, singularity_map
from nhcs_fem.utils.arrays import FloatArray, IndexArray

# A field whose highest value is no more than this times its mean has no peak to warn of.
MIN_PEAK_TO_MEAN = 1.05
# A support bears nothing if its reaction is below this fraction of the force through one cell.
NEGLIGIBLE_REACTION = 1e-6
# A fillet's peak may be this many times the value that the edges of its chamfer show.
FILLET_OVER_CHAMFER = 1.5
# A limited edge is worth a warning where the value is above this fraction of the finite peak.
LIMITED_EDGE_PEAK_FRACTION = 0.8
# An edge that is nearer than this fraction of its length to the true surface changes no peak.
NOTICEABLE_GAP = 0.01
# A kink is worth a warning once refinement has raised its peak by this fraction.
NOTICEABLE_GROWTH = 0.05


def peak_warnings(
    discretisation: Discretisation,
    survey: PeakSurvey,
    reaction_forces: FloatArray,
    *,
    is_learned: bool,
) -> list[str]:
    """List the warnings about the peaks of one solution."""
    case = discretisation.case
    heights = survey.heights
    has_peak = heights.max() > MIN_PEAK_TO_MEAN * heights[survey.finder.is_searched].mean()
    if not has_peak and not case.peak_subdomains:
        return []

    warnings = []
    if chamfer_allowance(survey) > 0:
        warnings.append(chamfer_warning(discretisation, survey))
    highest = int(heights.argmax())
    if survey.finder.is_singular[highest] and _chamfer_heights(survey)[highest] == 0:
        warnings.append(_singular_peak_warning(discretisation, survey, highest, reaction_forces))
    if discretisation.curved_geometry and not is_learned and case.peak_accuracy is None:
        warnings += _limited_edge_warnings(case, survey)
        warnings += _refined_kink_warnings(case, survey)
    return warnings


def chamfer_allowance(survey: PeakSurvey) -> float:
    """Return the fraction by which the finite peak may be too low, if chamfers are fillets."""
    possible_peak = FILLET_OVER_CHAMFER * float(_chamfer_heights(survey).max())
    if possible_peak > survey.finite_peak:
        return 1 - survey.finite_peak / possible_peak
    return 0.0


def chamfer_warning(discretisation: Discretisation, survey: PeakSurvey) -> str:
    """Say that the peak at the most highly stressed chamfer cannot be known from this file."""
    corner = int(_chamfer_heights(survey).argmax())
    position = format_rounded_point(survey.position(corner))
    return (
        f"Near {position} the mesh shows a chamfer that is one cell wide, whose edges are "
        "singular. If the part has a fillet there, a first-order file cannot show it, and its peak "
        f"{discretisation.law.peak_quantity.label} may be far above finite_peak, whatever the "
        "refinement. Mesh the CAD file again at second order, with gmsh -order 2."
    )


def _chamfer_heights(survey: PeakSurvey) -> FloatArray:
    """Return the heights of the corners on chamfers that may be fillets, and zero elsewhere."""
    is_on_chamfer = np.isin(survey.finder.vertex_of, _chamfer_vertices(survey.finder.case))
    return np.where(is_on_chamfer, survey.heights, 0)


def _chamfer_vertices(case: Case) -> IndexArray:
    """List the vertices of the chamfers that may be fillets.

    After adaptive refinement, they are the singular vertices in the cells beside those chamfers.
    """
    file_mesh = case.unrefined_mesh
    if file_mesh is None or not case.resolution.curved:
        return np.empty(0, np.int64)
    vertices = file_mesh.setup.get("unresolved fillets", lambda: find_unresolved_fillets(file_mesh))
    if not case.origin or not len(vertices):
        return vertices
    initial_cells = case.origin.case.mesh.cells
    has_chamfer_edge = np.count_nonzero(np.isin(initial_cells, vertices), axis=1) > 1
    vertices = np.unique(case.mesh.cells[has_chamfer_edge[case.origin.ancestor_cells]])
    return vertices[singularity_map(case).is_singular[vertices]]


def _singular_peak_warning(
    discretisation: Discretisation, survey: PeakSurvey, corner: int, reaction_forces: FloatArray
) -> str:
    """Say why the peak at a singular corner means nothing, and what to do about it."""
    case = discretisation.case
    vertex = survey.finder.vertex_of[corner]
    quantity = discretisation.law.peak_quantity.label
    peak = survey.heights[corner]
    position = format_rounded_point(discretisation.mesh.points[vertex])
    is_point_condition = vertex in case.singular_vertices
    if is_point_condition and _bears_nothing(discretisation, vertex, reaction_forces, peak):
        return (
            f"The peak {quantity}, {peak:.4g}, is by the support at {position}. That bears "
            "nothing, so the peak is real, but finite_peak leaves it out. Hold another point."
        )
    singularity = singularity_map(case).singularity_at(vertex)
    warning = (
        f"The peak {quantity} is at {singularity.description}, {position}, where the true value is "
        f"infinite: it grows with every refinement. {singularity.remedy}, or judge the part away "
        "from there."
    )
    if survey.finite_peak < peak:
        finite_position = format_rounded_point(survey.finite_position)
        warning += f" The finite peak is {survey.finite_peak:.4g}, at {finite_position}."
    return warning


def _bears_nothing(
    discretisation: Discretisation, vertex: int, reaction_forces: FloatArray, peak: float
) -> bool:
    """Tell whether a vertex has neither a force nor a reaction, and only stops a rigid motion."""
    for boundary in discretisation.case.boundaries:
        if "force" in boundary.expressions and vertex in boundary.simplices:
            return False
    mesh = discretisation.mesh
    cell_section = mesh.volumes[mesh.cell_of_vertex[vertex]] ** (1 - 1 / mesh.dimension)
    node_of_fixed_dof = discretisation.fixed_dofs // discretisation.dofs_per_node
    reaction = np.linalg.norm(reaction_forces[node_of_fixed_dof == vertex])
    return bool(reaction < NEGLIGIBLE_REACTION * peak * cell_section)


def _limited_edge_warnings(case: Case, survey: PeakSurvey) -> list[str]:
    """Warn if a high finite value is on an edge that does not follow the true surface."""
    edges, relative_gaps = case.curves.limited_edges
    is_on_limited_edge = np.isin(survey.finder.vertex_of, edges[relative_gaps > NOTICEABLE_GAP])
    heights = np.where(is_on_limited_edge & survey.has_finite_value, survey.heights, 0)
    if heights.max() <= LIMITED_EDGE_PEAK_FRACTION * survey.finite_peak:
        return []
    position = format_rounded_point(survey.position(int(heights.argmax())))
    return [
        f"Beside the hot spot at {position}, an edge bends less than the surface does, since its "
        "cell would turn inside out. Set peak_accuracy = 0.01, which returns to the true surface, "
        "or mesh more finely there."
    ]


def _refined_kink_warnings(case: Case, survey: PeakSurvey) -> list[str]:
    """Warn if the finite peak is at a shallow kink, and refinement for `accuracy` has raised it."""
    if case.origin is None:
        return []
    mesh = case.mesh
    vertex = survey.finder.vertex_of[survey.finite_corner]
    cell = mesh.cell_of_vertex[vertex]
    initial_volume = case.origin.case.mesh.volumes[case.origin.ancestor_cells[cell]]
    refinement_factor = (initial_volume / mesh.volumes[cell]) ** (1 / mesh.dimension)
    growth = refinement_factor ** kink_exponents(case)[vertex] - 1
    if growth < NOTICEABLE_GROWTH:
        return []
    return [
        "The finite peak is at a shallow kink between the file's facets, near "
        f"{format_rounded_point(mesh.points[vertex])}. Refinement has raised it by about "
        f"{growth:.0%}, and would raise it further. If the part is smooth there, mesh its CAD file "
        "with gmsh -order 2."
    ]
