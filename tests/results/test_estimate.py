"""The estimate, and the warnings about what it cannot see."""

import meshio
import numpy as np
import pytest
import skfem

import nhcs_fem as nhcs
from tests.exact import PROBLEMS, l_shape, ring
from tests.support import LEFT, RIGHT, box


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_estimate_is_near_the_true_error(name, order):
    solution = PROBLEMS[name].solve(order=order)
    factor = 1.5 if name == "L-shape" else 1.2
    assert 1 / factor < solution.estimated_error / PROBLEMS[name].errors(solution)[1] < factor
    assert any("estimated error of" in warning for warning in solution.warnings) == (
        solution.estimated_error > 0.1
    )


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("motion", [[0, 0], [5, 7], ["-y", "x"], ["x", "x + y"]], ids=str)
def test_a_uniform_strain_has_no_error_even_if_it_is_zero(order, motion):
    problem = nhcs.Elasticity(
        ring(30),
        domain={"young": 1, "poisson": 0.49},
        boundary={"all": {"displacement": motion}},
        order=order,
    )
    solution = nhcs.solve(problem)
    assert (solution.estimated_error < 0.02, solution.warnings) == (True, ())


def test_the_estimate_is_worked_out_only_when_asked_for():
    solution = PROBLEMS["disc"].solve(order=2)
    assert solution.reactions
    assert "estimate" not in vars(solution.postprocessor)


def thin_plate(order):
    mesh = skfem.MeshTet.init_tensor(np.linspace(0, 1, 21), np.linspace(0, 0.2, 5), [0, 0.01])
    ends = {
        "left": {"where": LEFT, "displacement": [0, 0, 0]},
        "right": {"where": RIGHT, "force": [0, 0, -100]},
    }
    return nhcs.Elasticity(
        mesh,
        domain={"young": 2.1e11, "poisson": 0},
        boundary=ends,
        probes={"p": [1, 0.1, 0.005]},
        order=order,
    )


def rubber_tube(order):
    tables = PROBLEMS["tube"].tables | {"domain": {"young": 100, "poisson": 0.4999}}
    return nhcs.Elasticity(ring(12), **tables, probes={"p": [0, 1]}, order=order)


def duct(order):
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 1, 22), np.linspace(0, 0.1, 3))
    ends = {"left": {"where": LEFT, "value": 0}, "right": {"where": RIGHT, "value": 1}}
    return nhcs.Helmholtz(
        mesh,
        domain={"alpha": "-(8.5 * pi)^2"},
        boundary=ends,
        probes={"p": [11 / 21, 0.05]},
        order=order,
    )


@pytest.mark.parametrize(
    ("build", "warning", "right"),
    [
        (thin_plate, "one cell thick near", -9.52e-3),
        (rubber_tube, "ratio is 0.4999 near", 0.02),
        (duct, "4.8 cells to a wavelength", 0.989),
    ],
    ids=["thin", "incompressible", "waves"],
)
def test_what_linear_elements_cannot_do_is_warned_of_and_quadratic_ones_do(build, warning, right):
    assert any(warning in text and "order = 2" in text for text in nhcs.solve(build(1)).warnings)
    quadratic = nhcs.solve(build(2))
    assert np.ravel(quadratic.probes["p"])[-1] == pytest.approx(right, rel=0.02)
    assert not any("lock" in text or "waves" in text for text in quadratic.warnings)


def bar(**boundary):
    square = box(2, 8)
    mesh = meshio.Mesh(
        square.p.T,
        [("triangle", square.t.T)],
        point_sets={"spot": np.flatnonzero(square.p.sum(axis=0) == 2)},
    )
    return nhcs.Elasticity(mesh, domain={"young": 1, "poisson": 0.3}, boundary=boundary, order=2)


CLAMP, BENT = {"where": LEFT, "displacement": [0, 0]}, {"where": RIGHT, "traction": ["y", 0]}
PEAKS = {
    "a re-entrant corner, (0, 0, 0)": lambda: nhcs.Poisson(
        l_shape(8), domain={"source": 1}, boundary={"all": {"value": 0}}, order=2
    ),
    "the end of a fixed boundary, (0, 1, 0)": lambda: bar(wall=CLAMP, end=BENT),
    "a load or support on a point or line, (1, 1, 0)": lambda: bar(
        wall=CLAMP, spot={"force": [1, 0]}
    ),
    "": lambda: bar(wall={"where": LEFT, "ux": 0}, foot={"where": "y < 1e-9", "uy": 0}, end=BENT),
}


@pytest.mark.parametrize("place", PEAKS)
def test_a_peak_that_is_infinite_is_named_with_its_place(place):
    found = [warning for warning in nhcs.solve(PEAKS[place]()).warnings if "infinite" in warning]
    assert [place in warning for warning in found] == [True] * bool(place)


def test_the_peak_where_a_bore_meets_a_plane_of_symmetry_is_finite():
    assert PROBLEMS["tube"].solve(ring(4), order=2).warnings == ()
