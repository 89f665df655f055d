"""Supports at points, rollers and free bodies.

A roller (`un`) prescribes the displacement along a face's outward normal, and lets the face slide.
A free body is one whose supports leave it a rigid motion, or a constant temperature, undetermined.

The reference solver is scikit-fem's independent solve of the same problem. `finite_peak` is the
highest von Mises stress or flux that is not due to a singular point.
"""

import csv

import meshio
import numpy as np
import pytest
import skfem

import nhcs_fem as nhcs
from benchmarks.parts import PARTS
from nhcs_fem.analysis.reference.solve import reference_modes
from tests.discrete.thick_tube import INNER, OUTER, lame_peak, sector
from tests.modelling.problems import (
    ISOTROPIC,
    OBLIQUE_ROTATION,
    ROTATION_BY_30_DEGREES,
    SYMMETRY_PLANES,
    WOOD,
    WOOD_SHEET,
    as_matrix,
    periodic_faces,
    unit_cell,
)
from tests.support import BOTTOM, LEFT, RIGHT, box, box_with_hole, sphere

PLANE_ROTATION = ROTATION_BY_30_DEGREES[:2, :2]
WEDGE_ANGLE = 0.6
SLANTED_FACE_NORMAL = np.array([-np.sin(WEDGE_ANGLE), np.cos(WEDGE_ANGLE)])


def test_two_point_supports_share_a_load_by_the_lever_rule(method):
    """Each `at` chooses the nearest vertex, so the load is at a quarter of the span."""
    boundary = {
        "left": {"at": [0, 0], "displacement": [0, 0]},
        "right": {"at": [1.01, -0.01], "uy": 0},
        "load": {"at": [0.26, 1], "force": [0, -4]},
    }
    beam = method.solve(nhcs.Elasticity, box(2, 4), domain=ISOTROPIC, boundary=boundary)
    reactions = [*beam.reactions["left"], *beam.reactions["right"]]
    assert reactions == pytest.approx([0, 3, 0, 1], abs=1e-8)


@pytest.mark.usefixtures("either_solver")
@pytest.mark.parametrize("height", [0, 0.4], ids=["sheet", "solid"])
def test_a_wedge_of_a_tube_on_slanted_rollers_has_lames_stress(height, method):
    boundary = {
        "level": {"where": BOTTOM, "un": 0},
        "slanted": {"where": f"abs(atan2(y, x) - {WEDGE_ANGLE}) < 1e-9", "un": 0},
    }
    thickness = 1
    if height:
        boundary["base"] = {"where": "z < 1e-9", "un": 0}
        thickness = height
    boundary["bore"] = {"where": INNER, "pressure": 1}
    rings, spokes = method.by_order(linear=(33, 13), quadratic=(9, 7))
    mesh = sector(rings, spokes, turn=WEDGE_ANGLE, height=height)
    wedge = method.solve(nhcs.Elasticity, mesh, domain=ISOTROPIC, boundary=boundary)

    tolerance = method.by_order(linear=0.1, quadratic=0.01)
    assert wedge.finite_peak == pytest.approx(lame_peak(1), rel=tolerance)
    # The hoop force is the pressure times the bore's radius times the thickness.
    hoop_force = thickness * SLANTED_FACE_NORMAL
    assert wedge.reactions["slanted"][:2] == pytest.approx(hoop_force, rel=1e-5)


def test_a_curved_roller_widens_a_bore_with_lames_pressure(method):
    boundary = SYMMETRY_PLANES | {"bore": {"where": INNER, "un": -0.01}}
    rings, spokes = method.by_order(linear=(17, 25), quadratic=(7, 11))
    ring = method.solve(nhcs.Elasticity, sector(rings, spokes), domain=ISOTROPIC, boundary=boundary)

    # By Lamé's solution, a pressure p moves the bore by p (5/3 + nu) / E.
    pressure = 1 / (5 / 3 + 0.3)
    tolerance = method.by_order(linear=0.05, quadratic=0.03)
    assert ring.reactions["bore"] == pytest.approx([pressure, pressure], rel=tolerance)
    x, y, _ = ring.problem.mesh.points.T
    on_bore = np.hypot(x, y) < 1.001
    assert np.linalg.norm(ring.values[on_bore], axis=1) == pytest.approx(0.01)


def test_a_circular_roller_leaves_a_disc_free_to_rotate(method):
    mesh = skfem.MeshTri.init_circle(3)
    disc = method.solve(nhcs.Elasticity, mesh, domain=ISOTROPIC, boundary={"all": {"un": 0.01}})
    assert disc.values == pytest.approx(0.01 * disc.problem.mesh.points[:, :2], abs=1e-5)
    assert "rotate about z" in disc.warnings[0]


def test_a_pressure_on_a_slanted_roller_goes_wholly_into_its_reaction(method):
    boundary = {
        "level": {"where": BOTTOM, "un": 0},
        "slanted": {"where": "atan2(y, x) > 0.5999", "un": 0, "pressure": 1},
    }
    mesh = sector(turn=WEDGE_ANGLE)
    wedge = method.solve(nhcs.Elasticity, mesh, domain=ISOTROPIC, boundary=boundary)
    assert np.abs(wedge.values).max() < 1e-15
    assert wedge.reactions["slanted"] == pytest.approx(SLANTED_FACE_NORMAL)


def test_one_roller_round_a_corner_constrains_both_faces(method):
    """The strain is 0.014 in every direction, so the stress is 0.014 E / (1 - nu)."""
    square = box(2, 3, jitter=0.2)
    mesh = skfem.MeshTri(PLANE_ROTATION @ square.p, square.t)
    block = method.solve(nhcs.Elasticity, mesh, domain=ISOTROPIC, boundary={"all": {"un": 0.007}})
    assert block.field("stress")[:, :2] == pytest.approx(2)


def heated_wood(rotation):
    """Make a heated, orthotropic material whose oblique grain is rotated further by `rotation`."""
    dimension = len(rotation)
    if dimension == 2:
        axes = rotation @ PLANE_ROTATION
        material = WOOD_SHEET | {"angle": np.degrees(np.arctan2(axes[1, 0], axes[0, 0]))}
    else:
        axes = rotation @ OBLIQUE_ROTATION
        material = WOOD | {"axes": axes.T[:2]}
    return material | {"density": 1, "expansion": [1e-3, 2e-3, 0][:dimension], "temperature": 5}


def rotated_bracket(rotation, analysis, order, time_step=0.05):
    """Make a block with a hole, on rollers, and rotate its mesh, its material and its load.

    The `analysis` is "static" or "transient", of heated wood, or "hyperelastic", of an isotropic
    material. The faces are named for where they are before the rotation.
    """
    dimension = len(rotation)
    faces = {
        "left": lambda x: x[0] < 1e-9,
        "bottom": lambda x: x[1] < 1e-9,
        "tip": lambda x: x[0] > 1 - 1e-9,
    }
    if dimension == 3:
        faces["back"] = lambda x: x[2] < 1e-9
    block = box_with_hole(dimension)
    facets_by_name = block.with_boundaries(faces).boundaries
    mesh = type(block)(rotation @ block.p, block.t).with_boundaries(facets_by_name)

    boundary = {name: {"un": 0} for name in faces}
    boundary["tip"] = {"traction": rotation @ [1, 0.5, 0.2][:dimension]}
    tables_by_analysis = {
        "static": {"domain": heated_wood(rotation)},
        "transient": {"domain": heated_wood(rotation), "time": {"end": 0.1, "step": time_step}},
        "hyperelastic": {"domain": ISOTROPIC, "law": "stvk"},
    }
    return nhcs.Elasticity(mesh, boundary=boundary, order=order, **tables_by_analysis[analysis])


for_every_analysis = pytest.mark.parametrize("analysis", ["static", "transient", "hyperelastic"])
for_both_rotations = pytest.mark.parametrize(
    "rotation", [OBLIQUE_ROTATION, np.array([[0.6, -0.8], [0.8, 0.6]])], ids=["solid", "sheet"]
)


@for_every_analysis
@for_both_rotations
@pytest.mark.parametrize("order", [1, 2])
def test_rotating_a_problem_rotates_its_solution_and_changes_nothing_else(
    order, rotation, analysis
):
    dimension = len(rotation)
    original = nhcs.solve(rotated_bracket(np.eye(dimension), analysis, order))
    rotated = nhcs.solve(rotated_bracket(rotation, analysis, order))

    reaction = rotation @ original.reactions["bottom"]
    assert rotated.values == pytest.approx(original.values @ rotation.T, abs=1e-7)
    assert rotated.reactions["bottom"] == pytest.approx(reaction, abs=1e-6)

    rotation_in_space = np.eye(3)
    rotation_in_space[:dimension, :dimension] = rotation
    stress = rotation_in_space @ as_matrix(original.field("stress")[7]) @ rotation_in_space.T
    assert as_matrix(rotated.field("stress")[7]) == pytest.approx(stress, abs=1e-5)

    invariants = [original.finite_peak, original.estimated_error]
    assert [rotated.finite_peak, rotated.estimated_error] == pytest.approx(invariants, rel=1e-4)
    assert len(rotated.warnings) == len(original.warnings)


@for_both_rotations
@pytest.mark.parametrize("order", [1, 2])
def test_rotating_a_problem_keeps_the_frequencies_of_its_modes(order, rotation):
    original = nhcs.modes(rotated_bracket(np.eye(len(rotation)), "hyperelastic", order), count=3)
    rotated = nhcs.modes(rotated_bracket(rotation, "hyperelastic", order), count=3)
    assert rotated.frequencies == pytest.approx(original.frequencies, rel=1e-6)


@pytest.mark.usefixtures("either_solver")
@for_every_analysis
def test_slanted_rollers_agree_with_the_reference_solver(analysis):
    problem = rotated_bracket(PLANE_ROTATION, analysis, order=2, time_step=0.02)
    solution = nhcs.solve(problem)
    reference = nhcs.solve_reference(problem)
    assert solution.values == pytest.approx(reference.values, abs=1e-7)
    assert solution.reactions["left"] == pytest.approx(reference.reactions["left"], abs=1e-5)


@pytest.mark.usefixtures("either_solver")
def test_modes_on_slanted_rollers_agree_with_the_reference_solver():
    problem = rotated_bracket(PLANE_ROTATION, "hyperelastic", order=2)
    reference = reference_modes(problem, query=None, count=6)
    assert nhcs.modes(problem).frequencies == pytest.approx(reference.frequencies, rel=1e-6)


def test_a_refined_reference_solve_keeps_rollers_periodic_faces_and_free_motions():
    """The block is in uniaxial tension. It may slide along x, so its centre keeps its x."""
    mesh = unit_cell(2, 3, matching=False)
    boundary = periodic_faces([0.01, 0]) | {"bottom": {"where": BOTTOM, "un": 0}}
    problem = nhcs.Elasticity(mesh, domain=ISOTROPIC, boundary=boundary)
    block = nhcs.solve_reference(problem, refine=1)
    assert block.values == pytest.approx((mesh.p.T - [0.5, 0]) * [0.01, -0.003], abs=1e-9)
    assert block.reactions["x1"] == pytest.approx([1, 0], abs=1e-7)


def test_a_refined_reference_solve_keeps_slanted_rollers():
    """The left roller alone balances the unit traction along the bracket's length."""
    bracket = nhcs.solve_reference(rotated_bracket(PLANE_ROTATION, "static", order=1), refine=1)
    assert bracket.reactions["left"] == pytest.approx(-PLANE_ROTATION[:, 0])


@pytest.mark.usefixtures("either_solver")
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_free_body_is_stretched_about_its_centre(dimension, method):
    boundary = {"left": {"where": LEFT, "pressure": -1}, "right": {"where": RIGHT, "pressure": -1}}
    mesh = box(dimension, 4, jitter=0.2)
    block = method.solve(nhcs.Elasticity, mesh, domain=ISOTROPIC, boundary=boundary)
    strains = [0.01, -0.003, -0.003][:dimension]
    from_centre = block.problem.mesh.points[:, :dimension] - 0.5
    assert block.values == pytest.approx(from_centre * strains, abs=1e-8)

    # Only the static solve warns. A free body is usual in a modal analysis.
    assert "free body" in block.warnings[0]
    modes = nhcs.modes(block.problem, count=1)
    assert not any("free body" in warning for warning in modes.warnings)


def test_a_pure_neumann_problem_is_solved_though_quadrature_leaves_its_source_unbalanced(method):
    """The source's exact integral is zero. The expected solution is the one with zero mean."""
    wall = method.solve(nhcs.Poisson, box(2, 8, jitter=0.1), domain={"source": "12*x^2 - 4"})
    x = wall.problem.mesh.points[:, 0]
    tolerance = method.by_order(linear=0.06, quadratic=1e-3)
    assert wall.values == pytest.approx(2 * x**2 - x**4 - 7 / 15, abs=tolerance)


def test_a_closed_surface_has_the_solution_with_zero_mean(method):
    """On the unit sphere, z is an eigenfunction of minus the Laplacian, with the eigenvalue 2."""
    solution = method.solve(nhcs.Poisson, sphere(3), domain={"source": "2*z"})
    assert solution.values == pytest.approx(solution.problem.mesh.points[:, 2], abs=0.03)


def test_a_sweep_of_a_free_body_fails_only_where_the_loads_do_not_balance(tmp_path):
    boundary = {"left": {"where": LEFT, "flux": "q"}, "right": {"where": RIGHT, "flux": "-r"}}
    problem = nhcs.Poisson(box(2, 4, jitter=0.2), parameters={"q": 1, "r": 1}, boundary=boundary)
    queries = [{"q": 2, "r": 2}, {"q": 1.01}, {"q": 3, "r": 3}]
    assert nhcs.run_sweep(problem, tmp_path, table=queries, progress=False).failed == 1
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    assert "do not balance" in rows[1]["message"]
    assert float(rows[2]["max_abs"]) == pytest.approx(1.5)  # u = 3 (1/2 - x)


@pytest.mark.parametrize(
    ("boundary", "options", "message"),
    [
        ({"a": {"at": [5, 5], "ux": 0}}, {}, "far from"),
        ({"a": {"at": [0, 0], "ux": 0}}, {}, "far from"),
        ({"a": {"at": [1], "ux": 0}}, {}, "must be a point"),
        ({"a": {"at": [1, 0], "where": LEFT}}, {}, "both at and where"),
        ({"a": {"at": [1, 0], "un": 0}}, {}, "facets of the outer boundary"),
        ({"a": {"where": LEFT, "un": 0, "displacement": [0, 0]}}, {}, "both displacement and un"),
        ({"a": {"where": OUTER, "un": 0}}, {"law": "stvk"}, "curved face.*large deflection"),
        (
            {"a": {"where": OUTER, "pressure": 1}},
            {},
            r"do not balance: they leave a force of \(-2, -2, 0\)",
        ),
        (
            {"a": {"where": BOTTOM, "force": [1, 0]}, "b": {"where": LEFT, "force": [-1, 0]}},
            {},
            r"moment of \(0, 0, 1.5\)",
        ),
        (
            {"a": {"where": OUTER, "un": 0}, "b": {"where": LEFT, "pressure": 1}},
            {},
            "do not balance.*rotate about z",
        ),
        ({"a": {"where": LEFT, "pressure": 0}}, {"law": "stvk"}, "free body"),
    ],
)
def test_an_invalid_or_insufficient_support_is_refused(boundary, options, message):
    with pytest.raises(nhcs.InputError, match=message):
        nhcs.solve(nhcs.Elasticity(sector(), domain=ISOTROPIC, boundary=boundary, **options))


@pytest.mark.usefixtures("gmsh")
def test_a_roller_in_the_bore_of_a_second_order_mesh_lets_the_body_slide_and_rotate(tmp_path):
    mesh = PARTS["lug"].mesh(tmp_path / "lug.msh", 0.2, ElementOrder=2)
    boundary = {"bore": {"where": "(x - 1.7)^2 + y^2 < 0.063", "un": -0.01}}
    lug = nhcs.solve(nhcs.Elasticity(mesh, domain=ISOTROPIC, boundary=boundary, order=2))
    assert "translate along z and to rotate about z" in lug.warnings[0]


def test_a_nearly_circular_roller_has_a_warning_that_it_barely_stops_rotation():
    mesh = skfem.MeshTri.init_circle(3).scaled([1, 1.002])
    oval = nhcs.solve(nhcs.Elasticity(mesh, domain=ISOTROPIC, boundary={"all": {"un": 0.01}}))
    assert "all but slide or turn" in oval.warnings[0]


def test_a_point_support_that_bears_a_load_is_called_singular():
    boundary = {
        "bore": {"where": INNER, "pressure": "1 + 9*y^8"},
        "left": {"where": LEFT, "un": 0},
        "pin": {"at": [1, 0], "uy": 0},
    }
    solution = nhcs.solve(nhcs.Elasticity(sector(), domain=ISOTROPIC, boundary=boundary))
    assert "infinite" in solution.warnings[-1]


def test_a_point_support_that_bears_nothing_is_not_called_singular():
    """The two fluxes balance, so no heat flows through the pin."""
    boundary = {
        "inflow": {"where": f"{LEFT} and y > 0.7", "flux": 0.4},
        "outflow": {"where": RIGHT, "flux": "-0.1"},
        "pin": {"at": [0, 1], "value": 0},
    }
    solution = nhcs.solve(nhcs.Poisson(box(2, 4), boundary=boundary))
    assert "bears nothing" in solution.warnings[-1]


def test_too_many_free_bodies_are_refused_with_the_limit():
    """Each of the 41 separate triangles has three rigid motions."""
    triangle = np.array([[0, 0], [1, 0], [0, 1]])
    points = np.vstack([triangle + np.array([2 * number, 0]) for number in range(41)])
    mesh = meshio.Mesh(points, [("triangle", np.arange(len(points)).reshape(-1, 3))])
    with pytest.raises(nhcs.InputError, match="limit of 120 rigid motions"):
        nhcs.solve(nhcs.Elasticity(mesh, domain={"young": 1, "poisson": 0.3}))
