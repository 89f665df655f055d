"""Periodic cells, whose faces' nodes match or do not."""

import numpy as np
import pytest
import skfem

import nhcs_fem as nhcs
from nhcs_fem.analysis.reference.solve import reference_modes
from tests.discrete.test_shapes import sector
from tests.support import BOTTOM, LEFT, RIGHT, TOP, box, halves

SOLID = {"young": 100, "poisson": 0.25, "density": 1}


def cell(size, count, matching):
    """If it is not `matching`, each face's nodes are shifted along it in a way of their own."""
    mesh = box(size, count, 0.1)
    x = mesh.p
    bend = 0 if matching else 0.8 * x * (1 - x) * (x.sum(axis=0) - x - 0.3) / (size - 1)
    return type(mesh)(x + bend, mesh.t)


def faces(*jumps):
    tables = {}
    for axis, jump in zip("xyz", jumps, strict=False):
        tables |= {f"{axis}0": {"where": f"{axis} < 1e-9"}}
        tables |= {
            f"{axis}1": {"where": f"{axis} > 1 - 1e-9", "periodic": f"{axis}0", "jump": jump}
        }
    return tables


@pytest.mark.parametrize("matching", [True, False])
@pytest.mark.parametrize("size", [2, 3])
def test_a_uniform_cell_passes_a_uniform_flux_and_stress_exactly(
    size, matching, solved, either_solver
):
    mesh, slope = cell(size, 4, matching), np.array([1, -2, 0.5])[:size]
    found = solved(nhcs.Poisson, mesh, domain={"conductivity": 3}, boundary=faces(*slope))
    assert found.values == pytest.approx(slope @ (mesh.p - 0.5), abs=1e-7)
    assert [found.reactions[f"{axis}1"] for axis in "xyz"[:size]] == pytest.approx(3 * slope)
    assert "zero mean" in found.warnings[0]
    jumps = np.array([[0.01, 0.02, 0], [0, 0, 0], [0, 0, 0]])[:size, :size]
    pin = {"pin": {"at": [1] * size, "displacement": [0] * size}}
    block = solved(
        nhcs.Elasticity,
        mesh,
        plane="strain" if size == 2 else None,
        domain=SOLID,
        boundary=faces(*jumps) | pin,
    )
    assert block.values == pytest.approx((mesh.p.T - 1) @ jumps, abs=1e-8)
    assert block.reactions["x1"] == pytest.approx([1.2, 0.8, 0][:size], abs=1e-6)
    assert block.reactions["y1"] == pytest.approx([0.8, 0.4, 0][:size], abs=1e-6)


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("finer", [0, 1])
def test_either_face_may_be_the_finer(size, finer, solved):
    mesh = cell(size, 3, False)
    for _ in range(size):
        mesh = mesh.refined(np.flatnonzero(np.abs(mesh.p[0, mesh.t].mean(axis=0) - finer) < 0.15))
    ends = faces("2*x + y") | {
        "y0": {"where": BOTTOM, "flux": "-x"},
        "y1": {"where": TOP, "flux": "x"},
    }
    found, (x, y) = solved(nhcs.Poisson, mesh, boundary=ends), mesh.p[:2]
    assert found.values == pytest.approx(
        2 * x + x * y - 1.25, abs=(within := [0.05, [1e-7, 2e-3][size - 2]][solved.order - 1])
    )
    assert found.reactions["x1"] == pytest.approx(2.5, rel=within)


def test_layers_conduct_in_series_and_in_parallel(solved):
    found = solved(
        nhcs.Poisson, halves(2, 4), region={"hard": {"conductivity": 9}}, boundary=faces(1, 1)
    )
    assert [found.reactions["x1"], found.reactions["y1"]] == pytest.approx([1.8, 5])


@pytest.mark.parametrize(("order", "rate"), [(1, 3.5), (2, 7)])
def test_a_wave_converges_at_the_full_rate_across_faces_that_do_not_match(order, rate):
    def error(count):
        tables = {
            "domain": {"source": "8*pi^2*sin(2*pi*x + 1)*cos(2*pi*y + 2)"},
            "boundary": faces(0, 0),
        }
        found = nhcs.solve(nhcs.Poisson(mesh := cell(2, count, False), order=order, **tables))
        return np.std(
            found.values - np.sin(2 * np.pi * mesh.p[0] + 1) * np.cos(2 * np.pi * mesh.p[1] + 2)
        )

    assert error(12) / error(24) > rate


@pytest.mark.parametrize("matching", [True, False])
def test_a_torus_has_its_modes_and_its_heat_is_scikit_fems(matching, either_solver):
    tables = {
        "order": 2,
        "domain": {"capacity": 1, "conductivity": "1 + u^2"},
        "boundary": faces("t", 0),
    }
    problem = nhcs.Poisson(
        cell(2, 8, matching), **tables, time={"end": 0.05, "step": 0.002, "initial": 0}
    )
    for found in (nhcs.modes(problem, count=5), reference_modes(problem, None, 5)):
        assert found.frequencies == pytest.approx([0, 1, 1, 1, 1], rel=3e-3)
    ours, theirs = nhcs.solve(problem), nhcs.solve_reference(problem)
    assert ours.values == pytest.approx(theirs.values, abs=2e-6)
    assert ours.reactions["x1"] == pytest.approx(theirs.reactions["x1"], rel=1e-3)


def test_a_channel_keeps_its_walls_and_refines_to_its_accuracy():
    walls = faces(0) | {"all": {"value": 0}}
    found = nhcs.solve(
        nhcs.Poisson(
            cell(2, 4, False),
            order=2,
            accuracy=2e-3,
            domain={"source": "sin(pi*y)*(1 + sin(2*pi*x))"},
            boundary=walls,
        )
    )
    x, y, _ = np.pi * found.problem.mesh.points.T
    assert found.values == pytest.approx(np.sin(y) * (1 + np.sin(2 * x) / 5) / np.pi**2, abs=4e-5)


def test_a_slice_of_a_long_pipe_is_periodic_along_its_axis(solved):
    ends = {"y0": {"where": BOTTOM}, "y1": {"where": TOP, "periodic": "y0", "jump": [0, 0.01]}}
    rod = solved(
        nhcs.Elasticity, cell(2, 4, False), plane="axisymmetric", domain=SOLID, boundary=ends
    )
    assert rod.field("von_mises") == pytest.approx(1)
    assert rod.reactions["y1"] == pytest.approx([0, np.pi], abs=1e-7)


def test_a_cell_is_sheared_far_and_differentiated():
    import torch

    ends = faces([0, 0], [0.5, 0]) | {"pin": {"at": [0, 0], "displacement": [0, 0]}}
    tables = {"plane": "strain", "domain": SOLID, "boundary": ends}
    for method in (nhcs.solve, nhcs.solve_reference):
        assert method(nhcs.Elasticity(cell(2, 3, False), law="neo-hookean", **tables)).reactions[
            "y1"
        ][0] == pytest.approx(20)
    solve = nhcs.DifferentiableSolver(problem := nhcs.Elasticity(cell(2, 2, False), **tables))
    assert solve().numpy() == pytest.approx(nhcs.solve(problem).values)
    given = [
        own.clone().requires_grad_() for own in (solve.material, solve.load, solve.boundary_values)
    ]
    assert torch.autograd.gradcheck(solve, given)


def test_curved_faces_may_be_periodic():
    def flow(matching):
        x, y = (mesh := cell(2, 12, matching)).p
        ends = {
            "a": {"where": "x < 0.1*sin(pi*y) + 1e-9"},
            "b": {"where": "x > 0.1*sin(pi*y) + 0.999", "periodic": "a", "jump": 1},
        }
        wavy = skfem.MeshTri(np.array([x + 0.1 * np.sin(np.pi * y), y]), mesh.t)
        return nhcs.solve(nhcs.Poisson(wavy, order=2, boundary=ends)).reactions["b"]

    assert [flow(True), flow(False)] == pytest.approx([1, 1], rel=1e-3)


@pytest.mark.parametrize(
    ("mesh", "boundary", "cause"),
    [
        (box(2, 4), {"a": {"where": LEFT}, "b": {"where": TOP, "periodic": "a"}}, "no translates"),
        (
            sector(),
            {"a": {"where": LEFT}, "b": {"where": BOTTOM, "periodic": "a"}},
            "no translates",
        ),
        (
            box(2, 4),
            {"a": {"where": f"{LEFT} and y < 0.8"}, "b": {"where": RIGHT, "periodic": "a"}},
            "no translates",
        ),
        (box(2, 4), {"b": {"where": RIGHT, "periodic": "b"}}, "twice"),
        (
            box(2, 4),
            {"a": {"where": LEFT, "periodic": "b"}, "b": {"where": RIGHT, "periodic": "a"}},
            "twice",
        ),
        (box(2, 4), {"b": {"where": RIGHT, "periodic": "left"}}, "names no group"),
        (box(2, 4), {"b": {"where": RIGHT, "jump": 1}}, "needs periodic"),
        (
            box(2, 4),
            {"a": {"where": LEFT}, "b": {"where": RIGHT, "periodic": "a", "flux": 1}},
            "both periodic and flux",
        ),
        (
            box(2, 4),
            {"a": {"at": [0, 0]}, "b": {"at": [1, 0], "periodic": "a"}},
            "groups of facets",
        ),
        (box(2, 4), faces(0) | {"c": {"where": f"{LEFT} or {RIGHT}", "value": 0}}, "does nothing"),
        (box(2, 4), faces(0) | {"c": {"where": TOP, "flux": 1}}, "do not balance"),
    ],
)
def test_a_bad_pair_is_refused(mesh, boundary, cause):
    with pytest.raises(nhcs.InputError, match=cause):
        nhcs.solve(nhcs.Poisson(mesh, boundary=boundary))
