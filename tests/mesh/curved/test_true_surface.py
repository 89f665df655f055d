"""Refinement returns to the true surface, however coarse the mesh that it starts from.

The true surface is a smooth one that is fitted to the nodes of the mesh file. It is a primitive,
such as a quadric or a torus, or else a free-form blend. An edge is limited if it is curved less
than the true surface, to keep a cell from turning inside out. The skin is the set of facets that
may be curved: those on the boundary, between regions or in a group.
"""

import meshio
import numpy as np
import pytest
import skfem
from skfem.helpers import ddot, sym_grad, trace

import nhcs_fem as nhcs
from benchmarks.parts import occ_mesh
from nhcs_fem.case.problem import problem_with_case
from nhcs_fem.mesh.bisect import Bisection
from nhcs_fem.mesh.curved.curved_shape import get_curved_shape
from nhcs_fem.mesh.refine import refine_uniformly
from nhcs_fem.results.singularities import singularity_map
from tests.mesh.helpers import points_on_unit_circle, read_simplices, skin_nodes
from tests.support import curved_volume


def find_cells_near(mesh, point):
    """Find the cells that are nearer to a point than their own size."""
    corners = mesh.points[mesh.cells]
    distances = np.linalg.norm(corners - point, axis=2).min(axis=1)
    sizes = np.ptp(corners, axis=1).max(axis=1)
    return np.flatnonzero(distances < sizes)


def torus_distances(points, tube_radius):
    """Return the signed distances from a torus about z, whose centre line has the radius 3."""
    x, y, z = points.T
    return np.hypot(np.hypot(x, y) - 3, z) - tube_radius


@pytest.fixture
def cramped_bore():
    """A quarter of a bore of radius 1, whose four curved edges would crush the cells behind them.

    The body is the quadrilateral (0, 0), (1, 0), (5, 5), (0, 1), of area 5, less the bore.
    """
    angles = np.linspace(0, np.pi / 2, 5)
    bore = points_on_unit_circle(angles)
    behind = 1.003 * points_on_unit_circle(angles[:-1] + np.pi / 16)
    cells = []
    for i in range(4):
        cells += [[i, i + 1, 5 + i], [5 + i, i + 1, 9], [i, 5 + i, 9]]
    return read_simplices(np.vstack([bore, behind, [[5, 5]]]), cells)


@pytest.mark.parametrize("entities", [True, False], ids=["entities", "no entities"])
@pytest.mark.parametrize(("name", "tolerance"), [("shaft", 1e-4), ("step", 1e-4), ("tee", 3e-3)])
def test_bisection_puts_nodes_on_a_coarse_fillet(parts, make_mesh, name, tolerance, entities):
    part = parts[name]
    mesh = make_mesh(part.draw, size=4, entities=entities)
    for _ in range(3):
        mesh = Bisection(mesh, find_cells_near(mesh, part.hot_spot)).build_fine_mesh(curved=True)
    nodes = skin_nodes(mesh)
    distances = part.fillet_distances(nodes[np.linalg.norm(nodes - part.hot_spot, axis=1) < 1])
    assert len(distances) > 100
    assert distances.max() < tolerance


def test_a_first_order_file_that_resolves_a_torus_is_refined_onto_it(make_mesh):
    mesh = make_mesh(lambda occ: occ.addTorus(0, 0, 0, 3, 1), size=0.7, order=1)
    fine = refine_uniformly(mesh, 1, curved=True)
    distances = torus_distances(fine.points[fine.is_boundary_vertex], tube_radius=1)
    assert distances == pytest.approx(0, abs=1e-4)


def test_a_blend_follows_a_spline_face_more_closely_than_the_quadratic_facets_do(make_mesh):
    """A torus that is stretched unevenly is not a primitive."""
    stretch = np.array([1.3, 1, 0.8])

    def draw(occ):
        occ.dilate([(3, occ.addTorus(0, 0, 0, 3, 1.2))], 0, 0, 0, *stretch)

    def rms_error(points):
        return np.sqrt(np.mean(torus_distances(points / stretch, tube_radius=1.2) ** 2))

    mesh = make_mesh(draw, size=0.9)
    shape = get_curved_shape(mesh)
    nodes = shape.node_positions(mesh.coordinates, shape.skin_facets)
    # These weights are the shape functions at a quarter of the way along each facet's first edge.
    quarter_points = 0.375 * nodes[:, 0] + 0.75 * nodes[:, 3] - 0.125 * nodes[:, 1]
    fine = refine_uniformly(mesh, 1, curved=True)
    fine_shape = get_curved_shape(fine)
    curved_edges = fine_shape.true_geometry.midside_offsets.edges
    new_nodes = fine_shape.true_midpoints(fine.coordinates, curved_edges)
    assert rms_error(new_nodes) < 0.5 * rms_error(quarter_points)


def test_a_quarter_circle_of_one_second_order_edge_is_refined_as_a_circle(make_mesh):
    """Rounding the corners of a rectangle of area 24 takes away 4 − π."""

    def draw(occ):
        occ.addRectangle(-3, -2, 0, 6, 4, roundedRadius=1)

    mesh = make_mesh(
        draw, size=2, entities=False, dimension=2, MinimumCirclePoints=3, MinimumCurvePoints=2
    )
    assert len(get_curved_shape(mesh).true_geometry.midside_offsets.keys) == 4
    fine = refine_uniformly(mesh, 3, curved=True)
    assert curved_volume(fine) == pytest.approx(20 + np.pi, rel=1e-6)


@pytest.mark.parametrize("name", ["shaft", "step", "tee"])
def test_the_edges_of_a_coarse_fillet_are_not_reentrant_corners(parts, make_mesh, name):
    mesh = make_mesh(parts[name].draw, size=6)
    problem = nhcs.Poisson(mesh, boundary={"all": {"value": 0}}, order=2)
    (corners,) = [
        kind
        for kind in singularity_map(problem.case).kinds
        if kind.description == "a re-entrant corner"
    ]
    assert len(corners.vertices) == 0


def test_limited_edges_give_their_distance_from_the_true_surface(cramped_bore):
    shape = get_curved_shape(cramped_bore)
    edges, relative_gaps = shape.limited_edges
    midside_nodes = shape.node_positions(cramped_bore.coordinates, edges)[:, 2]
    gaps = 1 - np.linalg.norm(midside_nodes, axis=1)
    chord_length = 2 * np.sin(np.pi / 16)
    assert edges.tolist() == [[0, 1], [1, 2], [2, 3], [3, 4]]
    assert relative_gaps == pytest.approx(gaps / chord_length, rel=1e-5)


def test_refinement_takes_limited_edges_to_the_true_surface(cramped_bore):
    fine = refine_uniformly(cramped_bore, 3, curved=True)
    assert len(get_curved_shape(fine).limited_edges.edges) == 0
    assert curved_volume(fine) == pytest.approx(5 - np.pi / 4, rel=1e-6)


def test_untangling_keeps_the_original_vertices_and_the_volume(parts, make_mesh):
    mesh = make_mesh(parts["step"].draw, size=4)
    fine = refine_uniformly(mesh, 2, curved=True)
    section_area = 10 * 12 + 8 * 4 + 1 - np.pi / 4  # two rectangles and the fillet
    assert (fine.points[: len(mesh.points)] == mesh.points).all()
    assert curved_volume(fine) == pytest.approx(4 * section_area, rel=1e-6)


def mesh_shaft_section(path):
    """Mesh the shaft's axial section for scikit-fem, finely at the fillet. Its y is the radius."""

    def cell_size(dim, tag, x, y, z, size):
        return 0.02 + 0.2 * np.hypot(x - 10.8, y - 5.1)

    def draw(occ):
        import gmsh

        thick_end = occ.addRectangle(0, 0, 0, 10, 9)
        core = occ.addRectangle(0, 0, 0, 22, 5)
        section, _ = occ.fuse([(2, thick_end)], [(2, core)])
        corner = occ.addRectangle(10, 5, 0, 1.2, 1.2)
        ball = occ.addDisk(11.2, 6.2, 0, 1.2, 1.2)
        fillet, _ = occ.cut([(2, corner)], [(2, ball)])
        occ.fuse(section, fillet)
        gmsh.model.mesh.setSizeCallback(cell_size)

    source = meshio.read(occ_mesh(path, draw, 2, 1, MeshSizeMin=0, ElementOrder=2))
    return skfem.MeshTri2(source.points[:, :2].T.copy(), source.cells_dict["triangle6"].T.copy())


def solve_axisymmetric_peak(mesh):
    """Return the fillet's highest von Mises stress under a unit traction, by scikit-fem alone.

    Young's modulus is 1, and Poisson's ratio is 0.3.
    """
    lame = 0.3 / (1.3 * 0.4)
    twice_shear = 1 / 1.3

    @skfem.BilinearForm
    def stiffness(u, v, w):
        """The hoop strain is the radial displacement over the radius."""
        radius = w.x[1]
        volumetric = (trace(sym_grad(u)) + u[1] / radius) * (trace(sym_grad(v)) + v[1] / radius)
        strain_product = ddot(sym_grad(u), sym_grad(v)) + u[1] * v[1] / radius**2
        return radius * (lame * volumetric + twice_shear * strain_product)

    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
    loaded_end = basis.boundary(mesh.facets_satisfying(lambda x: x[0] > 21.999))
    load = skfem.LinearForm(lambda v, w: w.x[1] * v[0]).assemble(loaded_end)
    fixed_dofs = basis.get_dofs(lambda x: x[0] < 1e-6)
    solution = skfem.solve(*skfem.condense(stiffness.assemble(basis), load, D=fixed_dofs))

    facets = mesh.facets_satisfying(lambda x: abs(x[0] - 10.7) < 0.5, boundaries_only=True)
    fillet = basis.boundary(facets)
    radii = fillet.global_coordinates()[1]
    is_off_axis = radii > 1  # The axis is a boundary of the section too.
    u = fillet.interpolate(solution)
    hoop = (u[1] / np.maximum(radii, 1))[is_off_axis]
    strain = sym_grad(u)[:, :, is_off_axis]
    deviator_squares = ddot(strain, strain) + hoop**2 - (trace(strain) + hoop) ** 2 / 3
    return twice_shear * np.sqrt(1.5 * deviator_squares.max())


def test_the_peak_stress_in_a_coarse_shaft_fillet_converges_to_the_axisymmetric_one(
    parts, make_mesh, tmp_path
):
    shaft = parts["shaft"]
    boundary = {
        "clamp": {"where": "x < 1e-6", "displacement": [0, 0, 0]},
        "end": {"where": "x > 21.999", "traction": [1, 0, 0]},
    }
    mesh = make_mesh(shaft.draw, size=2.5)
    problem = nhcs.Elasticity(mesh, domain={"young": 1, "poisson": 0.3}, boundary=boundary, order=2)
    case = problem.case
    for _ in range(4):
        case = case.refined(Bisection(case.mesh, find_cells_near(case.mesh, shaft.hot_spot)))
    stress = nhcs.solve(problem_with_case(problem, case)).field("von_mises")
    is_near = np.linalg.norm(case.mesh.points - shaft.hot_spot, axis=1) < 0.4
    expected = solve_axisymmetric_peak(mesh_shaft_section(tmp_path / "section.msh"))
    assert stress[is_near].max() == pytest.approx(expected, rel=0.015)
