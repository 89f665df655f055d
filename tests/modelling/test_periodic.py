"""Periodic boundary conditions, between faces whose nodes match and faces whose nodes do not.

The reference solver is scikit-fem's independent solve of the same problem.
"""

import numpy as np
import pytest
import skfem

import nhcs_fem as nhcs
from nhcs_fem.analysis.reference.solve import reference_modes
from tests.discrete.thick_tube import sector
from tests.modelling.problems import periodic_faces, unit_cell
from tests.support import BOTTOM, LEFT, RIGHT, TOP, box, two_region_box

MATERIAL = {"young": 100, "poisson": 0.25, "density": 1}  # Both Lamé constants are 40.


@pytest.mark.usefixtures("either_solver")
@pytest.mark.parametrize("matching", [True, False])
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_periodic_cell_passes_the_patch_test_for_a_uniform_flux(dimension, matching, method):
    mesh = unit_cell(dimension, 4, matching=matching)
    gradient = np.array([1, -2, 0.5])[:dimension]
    boundary = periodic_faces(*gradient)
    solution = method.solve(nhcs.Poisson, mesh, domain={"conductivity": 3}, boundary=boundary)
    reactions = [solution.reactions[f"{axis}1"] for axis in "xyz"[:dimension]]
    assert solution.values == pytest.approx(gradient @ (mesh.p - 0.5), abs=1e-7)
    assert reactions == pytest.approx(3 * gradient)
    assert "zero mean" in solution.warnings[0]


@pytest.mark.usefixtures("either_solver")
@pytest.mark.parametrize("matching", [True, False])
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_periodic_cell_passes_the_patch_test_for_a_uniform_stress(dimension, matching, method):
    mesh = unit_cell(dimension, 4, matching=matching)
    jumps = np.array([[0.01, 0.02, 0], [0, 0, 0], [0, 0, 0]])[:dimension, :dimension]
    pin = {"pin": {"at": [1] * dimension, "displacement": [0] * dimension}}
    block = method.solve(
        nhcs.Elasticity,
        mesh,
        plane="strain" if dimension == 2 else None,
        domain=MATERIAL,
        boundary=periodic_faces(*jumps) | pin,
    )
    assert block.values == pytest.approx((mesh.p.T - 1) @ jumps, abs=1e-8)
    # By Hooke's law, the stresses xx, xy and yy are 1.2, 0.8 and 0.4.
    assert block.reactions["x1"] == pytest.approx([1.2, 0.8, 0][:dimension], abs=1e-6)
    assert block.reactions["y1"] == pytest.approx([0.8, 0.4, 0][:dimension], abs=1e-6)


@pytest.mark.parametrize(("dimension", "quadratic_tolerance"), [(2, 1e-7), (3, 2e-3)])
@pytest.mark.parametrize("finer_face_x", [0, 1])
def test_either_periodic_face_may_be_the_finer(
    dimension, quadratic_tolerance, finer_face_x, method
):
    """The exact solution with zero mean is u = 2 x + x y - 1.25."""
    mesh = unit_cell(dimension, 3, matching=False)
    for _ in range(dimension):
        centre_x = mesh.p[0, mesh.t].mean(axis=0)
        mesh = mesh.refined(np.flatnonzero(np.abs(centre_x - finer_face_x) < 0.15))
    boundary = periodic_faces("2*x + y") | {
        "y0": {"where": BOTTOM, "flux": "-x"},
        "y1": {"where": TOP, "flux": "x"},
    }
    solution = method.solve(nhcs.Poisson, mesh, boundary=boundary)
    x, y = mesh.p[:2]
    tolerance = method.by_order(linear=0.05, quadratic=quadratic_tolerance)
    assert solution.values == pytest.approx(2 * x + x * y - 1.25, abs=tolerance)
    assert solution.reactions["x1"] == pytest.approx(2.5, rel=tolerance)


def test_layers_conduct_in_series_and_in_parallel(method):
    """The flows are the harmonic and the arithmetic mean of the conductivities 1 and 9."""
    region = {"hard": {"conductivity": 9}}
    layers = method.solve(
        nhcs.Poisson, two_region_box(2, 4), region=region, boundary=periodic_faces(1, 1)
    )
    assert [layers.reactions["x1"], layers.reactions["y1"]] == pytest.approx([1.8, 5])


@pytest.mark.parametrize(("order", "least_error_ratio"), [(1, 3.5), (2, 7)])
def test_faces_that_do_not_match_keep_the_full_rate_of_convergence(order, least_error_ratio):
    """Halving the cell size should divide the error by 4 at order 1, and by 8 at order 2."""

    def error(cells):
        mesh = unit_cell(2, cells, matching=False)
        domain = {"source": "8*pi^2*sin(2*pi*x + 1)*cos(2*pi*y + 2)"}
        problem = nhcs.Poisson(mesh, order=order, domain=domain, boundary=periodic_faces(0, 0))
        x, y = mesh.p
        exact = np.sin(2 * np.pi * x + 1) * np.cos(2 * np.pi * y + 2)
        return np.std(nhcs.solve(problem).values - exact)

    assert error(12) / error(24) > least_error_ratio


def transient_nonlinear_cell(matching):
    """Make a heat problem that is periodic in x and y, and whose jump along x grows in time."""
    return nhcs.Poisson(
        unit_cell(2, 8, matching=matching),
        order=2,
        domain={"capacity": 1, "conductivity": "1 + u^2"},
        boundary=periodic_faces("t", 0),
        time={"end": 0.05, "step": 0.002, "initial": 0},
    )


@pytest.mark.usefixtures("either_solver")
@pytest.mark.parametrize("matching", [True, False])
def test_a_periodic_square_has_the_exact_modes(matching):
    """The modes are the constant, and the sine and the cosine of 2 pi x and of 2 pi y."""
    problem = transient_nonlinear_cell(matching)
    for modes in (nhcs.modes(problem, count=5), reference_modes(problem, query=None, count=5)):
        assert modes.frequencies == pytest.approx([0, 1, 1, 1, 1], rel=3e-3)


@pytest.mark.usefixtures("either_solver")
@pytest.mark.parametrize("matching", [True, False])
def test_a_transient_nonlinear_periodic_cell_agrees_with_the_reference_solver(matching):
    problem = transient_nonlinear_cell(matching)
    solution = nhcs.solve(problem)
    reference = nhcs.solve_reference(problem)
    assert solution.values == pytest.approx(reference.values, abs=2e-6)
    assert solution.reactions["x1"] == pytest.approx(reference.reactions["x1"], rel=1e-3)


def test_adaptive_refinement_keeps_periodic_faces_beside_dirichlet_walls():
    """The group `all` fixes the walls of the channel, and leaves out its periodic ends."""
    channel = nhcs.Poisson(
        unit_cell(2, 4, matching=False),
        order=2,
        accuracy=2e-3,
        domain={"source": "sin(pi*y)*(1 + sin(2*pi*x))"},
        boundary=periodic_faces(0) | {"all": {"value": 0}},
    )
    solution = nhcs.solve(channel)
    x, y, _ = solution.problem.mesh.points.T
    exact = np.sin(np.pi * y) * (1 + np.sin(2 * np.pi * x) / 5) / np.pi**2
    assert solution.values == pytest.approx(exact, abs=4e-5)


def test_an_axisymmetric_rod_may_be_periodic_along_its_axis(method):
    """An axial strain of 0.01 gives a unit stress, on a section whose area is pi."""
    boundary = {"y0": {"where": BOTTOM}, "y1": {"where": TOP, "periodic": "y0", "jump": [0, 0.01]}}
    mesh = unit_cell(2, 4, matching=False)
    rod = method.solve(
        nhcs.Elasticity, mesh, plane="axisymmetric", domain=MATERIAL, boundary=boundary
    )
    assert rod.field("von_mises") == pytest.approx(1)
    assert rod.reactions["y1"] == pytest.approx([0, np.pi], abs=1e-7)


def sheared_cell(cells, **options):
    """Make a periodic cell in a simple shear of 0.5."""
    pin = {"pin": {"at": [0, 0], "displacement": [0, 0]}}
    return nhcs.Elasticity(
        unit_cell(2, cells, matching=False),
        plane="strain",
        domain=MATERIAL,
        boundary=periodic_faces([0, 0], [0.5, 0]) | pin,
        **options,
    )


@pytest.mark.parametrize("solve", [nhcs.solve, nhcs.solve_reference])
def test_a_hyperelastic_periodic_cell_has_the_exact_shear_stress(solve):
    """In a neo-Hookean solid, the shear stress is the shear modulus times the shear."""
    solution = solve(sheared_cell(cells=3, law="neo-hookean"))
    assert solution.reactions["y1"][0] == pytest.approx(40 * 0.5)


def test_the_differentiable_solver_has_the_right_values_and_gradient_on_a_periodic_cell():
    import torch

    problem = sheared_cell(cells=2)
    solver = nhcs.DifferentiableSolver(problem)
    assert solver().numpy() == pytest.approx(nhcs.solve(problem).values)
    defaults = (solver.material, solver.load, solver.boundary_values)
    inputs = [tensor.clone().requires_grad_() for tensor in defaults]
    assert torch.autograd.gradcheck(solver, inputs)


@pytest.mark.parametrize("matching", [True, False])
def test_curved_faces_may_be_periodic(matching):
    """The exact solution is u = x, so a unit flow passes through a face of any shape."""
    square = unit_cell(2, 12, matching=matching)
    x, y = square.p
    mesh = skfem.MeshTri(np.array([x + 0.1 * np.sin(np.pi * y), y]), square.t)
    boundary = {
        "left": {"where": "x < 0.1*sin(pi*y) + 1e-9"},
        "right": {"where": "x > 0.1*sin(pi*y) + 0.999", "periodic": "left", "jump": 1},
    }
    solution = nhcs.solve(nhcs.Poisson(mesh, order=2, boundary=boundary))
    assert solution.reactions["right"] == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(
    ("mesh", "source_face", "image_face"),
    [(box(2, 4), LEFT, TOP), (sector(), LEFT, BOTTOM), (box(2, 4), f"{LEFT} and y < 0.8", RIGHT)],
    ids=["adjacent sides", "cuts of a sector", "unequal lengths"],
)
def test_periodic_faces_that_are_not_translates_are_refused(mesh, source_face, image_face):
    boundary = {"a": {"where": source_face}, "b": {"where": image_face, "periodic": "a"}}
    with pytest.raises(nhcs.InputError, match="no translates"):
        nhcs.solve(nhcs.Poisson(mesh, boundary=boundary))


@pytest.mark.parametrize(
    ("boundary", "message"),
    [
        ({"b": {"where": RIGHT, "periodic": "b"}}, "twice"),
        ({"a": {"where": LEFT, "periodic": "b"}, "b": {"where": RIGHT, "periodic": "a"}}, "twice"),
        ({"b": {"where": RIGHT, "periodic": "left"}}, "names no group"),
        ({"b": {"where": RIGHT, "jump": 1}}, "needs periodic"),
        (
            {"a": {"where": LEFT}, "b": {"where": RIGHT, "periodic": "a", "flux": 1}},
            "both periodic and flux",
        ),
        ({"a": {"at": [0, 0]}, "b": {"at": [1, 0], "periodic": "a"}}, "groups of facets"),
        (periodic_faces(0) | {"c": {"where": f"{LEFT} or {RIGHT}", "value": 0}}, "does nothing"),
        (periodic_faces(0) | {"c": {"where": TOP, "flux": 1}}, "do not balance"),
    ],
)
def test_an_invalid_periodic_condition_is_refused(boundary, message):
    with pytest.raises(nhcs.InputError, match=message):
        nhcs.solve(nhcs.Poisson(box(2, 4), boundary=boundary))
