"""Warnings about a peak that the mesh or its file cannot show truly."""

from weakref import WeakKeyDictionary

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.mesh.curved.fillets import find_unresolved_fillets
from nhcs_fem.mesh.mesh import Mesh, format_rounded_point
from nhcs_fem.results.peak_survey import PeakSurvey
from nhcs_fem.results.singularities import kink_exponents, singularity_map
from nhcs_fem.utils.arrays import Array

STANDS_OUT = 1.05  # A peak that is no more than this times the field's mean is none.
IDLE = 1e-6  # A reaction below this share of the force through one cell is none.
FILLET_OVER_CHAMFER = (
    1.5  # A fillet's peak may be this many times the value that its chamfer's edges show.
)
LIMITED_EDGE_MATTERS = (
    0.8  # A limited edge is worth a warning where the value is above this share of the peak.
)
NOTICEABLE_GAP = 0.01  # An edge that is nearer than this share of its length to the true surface changes no peak.
NOTICEABLE_GROWTH = (
    0.05  # A kink is worth a warning once refinement has raised its peak by this share.
)

_chamfers: WeakKeyDictionary[Mesh, Array] = WeakKeyDictionary()


def peak_warnings(
    d: Discretisation, survey: PeakSurvey, forces: Array, is_learned: bool
) -> list[str]:
    """Warn of a fillet that the file shows as a chamfer, of a singular peak, and of a limited edge at a hot spot."""
    heights = survey.heights
    if (
        not heights.max() > STANDS_OUT * heights[survey.finder.is_searched].mean()
        and not d.case.peak_subdomains
    ):
        return []
    warnings = []
    highest = int(heights.argmax())
    if chamfer_allowance(survey) > 0:
        warnings.append(chamfer_warning(d, survey))
    if survey.finder.is_singular[highest] and not _chamfer_heights(survey)[highest]:
        warnings.append(_singular_peak_warning(d, survey, highest, forces))
    if d.curved_geometry and not is_learned and d.case.peak_accuracy is None:
        warnings += _limited_edge_warnings(d, survey) + _refined_kink_warnings(d, survey)
    return warnings


def chamfer_allowance(survey: PeakSurvey) -> float:
    """Give the share by which the finite peak may be too low, if the file's narrow chamfers are really fillets."""
    possible_peak = FILLET_OVER_CHAMFER * float(_chamfer_heights(survey).max())
    return 1 - survey.finite_peak / possible_peak if possible_peak > survey.finite_peak else 0.0


def _chamfer_heights(survey: PeakSurvey) -> Array:
    """Give the heights of the corners on strips that may be unresolved fillets, and zero for the others."""
    return np.asarray(
        survey.heights * np.isin(survey.finder.vertex_of, _chamfer_vertices(survey.finder.case))
    )


def _chamfer_vertices(case: Case) -> Array:
    """Give the vertices of such strips. Refinement adds to them the singular vertices in the cells beside them."""
    file_mesh = case.unrefined_mesh
    if file_mesh is None or not case.resolution.curved:
        return np.empty(0, np.int64)
    if file_mesh not in _chamfers:
        _chamfers[file_mesh] = find_unresolved_fillets(file_mesh)
    vertices = _chamfers[file_mesh]
    if case.origin and len(vertices):
        first, ancestors = case.origin
        is_beside = np.isin(first.mesh.cells, vertices).sum(axis=1) > 1
        vertices = np.unique(case.mesh.cells[is_beside[ancestors]])
        vertices = vertices[singularity_map(case).is_singular[vertices]]
    return vertices


def chamfer_warning(d: Discretisation, survey: PeakSurvey) -> str:
    """Say that the peak cannot be known from this file."""
    position = format_rounded_point(survey.position(int(_chamfer_heights(survey).argmax())))
    return (
        f"Near {position} the mesh shows a chamfer that is one cell wide, whose edges are singular. If the part has a "
        f"fillet there, a first-order file cannot show it, and its peak {d.law.peak_quantity[1]} may be far above "
        "finite_peak, whatever the refinement. Mesh the CAD file again at second order, with gmsh -order 2."
    )


def _singular_peak_warning(
    d: Discretisation, survey: PeakSurvey, corner: int, forces: Array
) -> str:
    places = singularity_map(d.case)
    vertex = survey.finder.vertex_of[corner]
    kind = places.kinds[places.kind_of[vertex]]
    quantity = d.law.peak_quantity[1]
    value = survey.heights[corner]
    position = format_rounded_point(d.mesh.points[vertex])
    if vertex in d.case.singular_vertices and _is_idle(d, vertex, forces, value):
        return (
            f"The peak {quantity}, {value:.4g}, is by the support at {position}. That bears nothing, so the peak is "
            "real, but finite_peak leaves it out. Hold another point."
        )
    warning = (
        f"The peak {quantity} is at {kind.description}, {position}, where the true value is infinite: it grows with every "
        f"refinement. {kind.remedy}, or judge the part away from there."
    )
    if survey.finite_peak < value:
        warning += f" The finite peak is {survey.finite_peak:.4g}, at {format_rounded_point(survey.finite_position)}."
    return warning


def _is_idle(d: Discretisation, vertex: int, forces: Array, peak: float) -> bool:
    """Say whether a vertex only keeps the body from drifting."""
    loaded = any(
        "force" in part.expressions and vertex in part.simplices for part in d.case.boundaries
    )
    area = d.mesh.volumes[d.mesh.cell_of_vertex[vertex]] ** (1 - 1 / d.mesh.dimension)
    return not loaded and bool(
        np.linalg.norm(forces[d.fixed_dofs // d.dofs_per_node == vertex]) < IDLE * peak * area
    )


def _limited_edge_warnings(d: Discretisation, survey: PeakSurvey) -> list[str]:
    edges, relative_gaps = d.case.curves.limited_edges
    peaks = survey.finder
    on_limited_edge = np.isin(peaks.vertex_of, edges[relative_gaps > NOTICEABLE_GAP])
    heights = survey.heights * (on_limited_edge & survey.has_finite_value)
    if heights.max() <= LIMITED_EDGE_MATTERS * survey.finite_peak:
        return []
    return [
        f"Beside the hot spot at {format_rounded_point(survey.position(int(heights.argmax())))}, an edge bends less than the "
        "surface does, since its cell would turn inside out. Set peak_accuracy = 0.01, which returns to the true "
        "surface, or mesh more finely there."
    ]


def _refined_kink_warnings(d: Discretisation, survey: PeakSurvey) -> list[str]:
    """Warn if the finite peak is at a shallow kink, and refinement for the whole field has driven it up."""
    if d.case.origin is None:
        return []
    first, ancestors = d.case.origin
    vertex = survey.finder.vertex_of[survey.finite_corner]
    cell = d.mesh.cell_of_vertex[vertex]
    shrinking = (first.mesh.volumes[ancestors[cell]] / d.mesh.volumes[cell]) ** (
        1 / d.mesh.dimension
    )
    growth = shrinking ** kink_exponents(d.case)[vertex] - 1
    if growth < NOTICEABLE_GROWTH:
        return []
    return [
        f"The finite peak is at a shallow kink between the file's facets, near {format_rounded_point(d.mesh.points[vertex])}. "
        f"Refinement has raised it by about {growth:.0%}, and would raise it further. If the part is smooth there, "
        "mesh its CAD file with gmsh -order 2."
    ]
