"""Refinement returns to the true surface, however coarse the mesh that it starts from."""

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
from tests.support import measure_of


def skin_nodes(mesh):
    curves = get_curved_shape(mesh)
    return curves.node_positions(mesh.coordinates, curves.skin_facets).reshape(-1, mesh.dimension)


def cells_near(mesh, point):
    """The cells that are nearer to a point than their own size."""
    corners = mesh.points[mesh.cells]
    return np.flatnonzero(
        np.linalg.norm(corners - point, axis=2).min(axis=1) < np.ptp(corners, axis=1).max(axis=1)
    )


def bisected(mesh, point, rounds):
    for _ in range(rounds):
        mesh = Bisection(mesh, cells_near(mesh, point)).build_fine_mesh(curved=True)
    return mesh


@pytest.fixture
def cramped_bore():
    """A quarter of a bore of radius one, whose four edges would cross the vertices behind them."""
    angles = np.linspace(0, np.pi / 2, 5)
    bore = np.column_stack([np.cos(angles), np.sin(angles)])
    behind = 1.003 * np.column_stack(
        [np.cos(angles[:-1] + np.pi / 16), np.sin(angles[:-1] + np.pi / 16)]
    )
    cells = [
        cell for i in range(4) for cell in ([i, i + 1, 5 + i], [5 + i, i + 1, 9], [i, 5 + i, 9])
    ]
    return nhcs.read_mesh(meshio.Mesh(np.vstack([bore, behind, [[5, 5]]]), [("triangle", cells)]))


@pytest.mark.parametrize("entities", [True, False], ids=["entities", "no entities"])
@pytest.mark.parametrize(("name", "tolerance"), [("shaft", 1e-4), ("step", 1e-4), ("tee", 3e-3)])
def test_bisection_puts_nodes_on_a_coarse_fillet(parts, mesh_of, name, tolerance, entities):
    part = parts[name]
    nodes = skin_nodes(bisected(mesh_of(part.draw, 4, entities=entities), part.hot_spot, rounds=3))
    distances = part.fillet_distances(nodes[np.linalg.norm(nodes - part.hot_spot, axis=1) < 1])
    assert len(distances) > 100
    assert distances.max() < tolerance


def test_a_first_order_file_that_resolves_a_torus_is_refined_onto_it(mesh_of):
    mesh = mesh_of(lambda occ: occ.addTorus(0, 0, 0, 3, 1), 0.7, order=1)
    fine = refine_uniformly(mesh, 1, curved=True)
    x = fine.points[fine.is_boundary_vertex]
    assert np.hypot(np.hypot(x[:, 0], x[:, 1]) - 3, x[:, 2]) == pytest.approx(1, abs=1e-4)


def test_a_spline_face_is_followed_more_closely_than_by_its_quadratic_facets(mesh_of):
    stretch = np.array([1.3, 1, 0.8])

    def draw(occ):
        occ.dilate([(3, occ.addTorus(0, 0, 0, 3, 1.2))], 0, 0, 0, *stretch)

    def error(x):
        x = x / stretch
        return np.sqrt(np.mean((np.hypot(np.hypot(x[:, 0], x[:, 1]) - 3, x[:, 2]) - 1.2) ** 2))

    mesh = mesh_of(draw, 0.9)
    curves = get_curved_shape(mesh)
    nodes = curves.node_positions(mesh.coordinates, curves.skin_facets)
    quarter_points = 0.375 * nodes[:, 0] + 0.75 * nodes[:, 3] - 0.125 * nodes[:, 1]
    fine = refine_uniformly(mesh, 1, curved=True)
    new_nodes = get_curved_shape(fine).true_midpoints(
        fine.coordinates, get_curved_shape(fine).true_geometry.midside_offsets.edges
    )
    assert error(new_nodes) < 0.5 * error(quarter_points)


def test_a_quarter_circle_of_one_second_order_edge_is_refined_as_a_circle(mesh_of):
    def draw(occ):
        occ.addRectangle(-3, -2, 0, 6, 4, roundedRadius=1)

    mesh = mesh_of(
        draw, 2, entities=False, dimension=2, MinimumCirclePoints=3, MinimumCurvePoints=2
    )
    assert len(get_curved_shape(mesh).true_geometry.midside_offsets.keys) == 4
    assert measure_of(refine_uniformly(mesh, 3, curved=True)) == pytest.approx(20 + np.pi, rel=1e-6)


@pytest.mark.parametrize("name", ["shaft", "step", "tee"])
def test_the_edges_of_a_coarse_fillet_are_no_corners(parts, mesh_of, name):
    problem = nhcs.Poisson(mesh_of(parts[name].draw, 6), boundary={"all": {"value": 0}}, order=2)
    (corners,) = [
        kind
        for kind in singularity_map(problem.case).kinds
        if kind.description == "a re-entrant corner"
    ]
    assert len(corners.vertices) == 0


def test_limited_edges_give_their_distance_from_the_true_surface(cramped_bore):
    curves = get_curved_shape(cramped_bore)
    edges, relative_gaps = curves.limited_edges
    gaps = 1 - np.linalg.norm(curves.node_positions(cramped_bore.coordinates, edges)[:, 2], axis=1)
    assert edges.tolist() == [[0, 1], [1, 2], [2, 3], [3, 4]]
    assert relative_gaps == pytest.approx(gaps / (2 * np.sin(np.pi / 16)), rel=1e-5)


def test_refinement_mends_limited_edges_and_forgets_them(cramped_bore):
    fine = refine_uniformly(cramped_bore, 3, curved=True)
    assert len(get_curved_shape(fine).limited_edges.edges) == 0
    assert measure_of(fine) == pytest.approx(5 - np.pi / 4, rel=1e-6)


def test_making_room_keeps_the_files_vertices_and_the_bodys_volume(parts, mesh_of):
    mesh = mesh_of(parts["step"].draw, 4)
    fine = refine_uniformly(mesh, 2, curved=True)
    assert (fine.points[: len(mesh.points)] == mesh.points).all()
    assert measure_of(fine) == pytest.approx(4 * (120 + 32 + 1 - np.pi / 4), rel=1e-6)


def axisymmetric_peak(path):
    """The shaft's highest von Mises stress under a unit traction, by scikit-fem on a fine mesh of its section."""

    def draw(occ):
        import gmsh

        section, _ = occ.fuse(
            [(2, occ.addRectangle(0, 0, 0, 10, 9))], [(2, occ.addRectangle(0, 0, 0, 22, 5))]
        )
        corner, _ = occ.cut(
            [(2, occ.addRectangle(10, 5, 0, 1.2, 1.2))], [(2, occ.addDisk(11.2, 6.2, 0, 1.2, 1.2))]
        )
        occ.fuse(section, corner)
        gmsh.model.mesh.setSizeCallback(
            lambda dim, tag, x, y, z, size: 0.02 + 0.2 * np.hypot(x - 10.8, y - 5.1)
        )

    source = meshio.read(occ_mesh(path, draw, 2, 1, MeshSizeMin=0, ElementOrder=2))
    mesh = skfem.MeshTri2(source.points[:, :2].T.copy(), source.cells_dict["triangle6"].T.copy())
    element = skfem.ElementVector(skfem.ElementTriP2())
    lame = 0.3 / (1.3 * 0.4)
    twice_shear = 1 / 1.3

    @skfem.BilinearForm
    def stiffness(u, v, w):
        radius = w.x[1]
        volumetric = (trace(sym_grad(u)) + u[1] / radius) * (trace(sym_grad(v)) + v[1] / radius)
        return radius * (
            lame * volumetric
            + twice_shear * (ddot(sym_grad(u), sym_grad(v)) + u[1] * v[1] / radius**2)
        )

    basis = skfem.Basis(mesh, element)
    end = basis.boundary(mesh.facets_satisfying(lambda x: x[0] > 21.999))
    load = skfem.LinearForm(lambda v, w: w.x[1] * v[0]).assemble(end)
    fixed = basis.get_dofs(lambda x: x[0] < 1e-6)
    solution = skfem.solve(*skfem.condense(stiffness.assemble(basis), load, D=fixed))
    fillet = basis.boundary(
        mesh.facets_satisfying(lambda x: abs(x[0] - 10.7) < 0.5, boundaries_only=True)
    )
    is_outside = fillet.global_coordinates()[1] > 1
    u = fillet.interpolate(solution)
    hoop = (u[1] / np.maximum(fillet.global_coordinates()[1], 1))[is_outside]
    strain = sym_grad(u)[:, :, is_outside]
    deviator_squares = ddot(strain, strain) + hoop**2 - (trace(strain) + hoop) ** 2 / 3
    return twice_shear * np.sqrt(1.5 * deviator_squares.max())


def test_the_peak_in_a_coarse_shaft_fillet_converges_to_the_axisymmetric_one(
    parts, mesh_of, tmp_path
):
    shaft = parts["shaft"]
    boundary = {
        "clamp": {"where": "x < 1e-6", "displacement": [0, 0, 0]},
        "end": {"where": "x > 21.999", "traction": [1, 0, 0]},
    }
    problem = nhcs.Elasticity(
        mesh_of(shaft.draw, 2.5), domain={"young": 1, "poisson": 0.3}, boundary=boundary, order=2
    )
    case = problem.case
    for _ in range(4):
        case = case.refined(Bisection(case.mesh, cells_near(case.mesh, shaft.hot_spot)))
    stress = nhcs.solve(problem_with_case(problem, case)).field("von_mises")
    is_near = np.linalg.norm(case.mesh.points - shaft.hot_spot, axis=1) < 0.4
    assert stress[is_near].max() == pytest.approx(
        axisymmetric_peak(tmp_path / "section.msh"), rel=0.015
    )
