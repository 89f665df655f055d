"""Points by position, rollers and free bodies."""

import meshio
import numpy as np
import pytest
import skfem

import nhcs_fem as nhcs
from benchmarks.parts import PARTS
from nhcs_fem.analysis.reference.solve import reference_modes
from tests.discrete.test_shapes import INNER, OUTER, lame_peak, sector
from tests.modelling.test_materials import SHEET, SPIN, TURN, WOOD, tensor
from tests.modelling.test_periodic import cell, faces
from tests.support import BOTTOM, LEFT, RIGHT, box, holed, sphere

SOLID = {"young": 100, "poisson": 0.3, "density": 1}


def test_a_beam_on_two_points_shares_a_load_by_the_lever_rule(solved):
    ends = {"a": {"at": [0, 0], "displacement": [0, 0]}, "b": {"at": [1.01, -0.01], "uy": 0}}
    beam = solved(
        nhcs.Elasticity,
        box(2, 4),
        domain=SOLID,
        boundary=ends | {"c": {"at": [0.26, 1], "force": [0, -4]}},
    )
    assert [*beam.reactions["a"], *beam.reactions["b"]] == pytest.approx([0, 3, 0, 1], abs=1e-8)


@pytest.mark.parametrize("height", [0, 0.4])
def test_a_wedge_on_slanted_rollers_is_lames_tube(height, solved, either_solver):
    cuts = {
        "a": {"where": BOTTOM, "un": 0},
        "b": {"where": "abs(atan2(y, x) - 0.6) < 1e-9", "un": 0},
    }
    cuts |= {"z": {"where": "z < 1e-9", "un": 0}} if height else {}
    mesh = sector(*[(33, 13), (9, 7)][solved.order - 1], 0.6, height)
    wedge = solved(
        nhcs.Elasticity,
        mesh,
        domain=SOLID,
        boundary=cuts | {"bore": {"where": INNER, "pressure": 1}},
    )
    assert wedge.finite_peak == pytest.approx(lame_peak(1), rel=[0.1, 0.01][solved.order - 1])
    assert wedge.reactions["b"][:2] == pytest.approx(
        (height or 1) * np.array([-np.sin(0.6), np.cos(0.6)]), rel=1e-5
    )


def test_a_ring_is_widened_by_a_curved_roller_and_may_still_turn_on_it(solved):
    cuts = {
        "x": {"where": LEFT, "ux": 0},
        "y": {"where": BOTTOM, "uy": 0},
        "bore": {"where": INNER, "un": -0.01},
    }
    ring = solved(
        nhcs.Elasticity, sector(*[(17, 25), (7, 11)][solved.order - 1]), domain=SOLID, boundary=cuts
    )
    pressure = 1 / (5 / 3 + 0.3)
    assert ring.reactions["bore"] == pytest.approx(
        [pressure] * 2, rel=[0.05, 0.03][solved.order - 1]
    )
    assert np.linalg.norm(
        ring.values[np.hypot(*ring.problem.mesh.points.T[:2]) < 1.001], axis=1
    ) == pytest.approx(0.01)
    disc = solved(
        nhcs.Elasticity, skfem.MeshTri.init_circle(3), domain=SOLID, boundary={"all": {"un": 0.01}}
    )
    assert disc.values == pytest.approx(0.01 * disc.problem.mesh.points[:, :2], abs=1e-5)
    assert "rotate about z" in disc.warnings[0]


def test_a_load_that_a_slanted_roller_bears_whole_moves_nothing(solved):
    ends = {
        "a": {"where": BOTTOM, "un": 0},
        "b": {"where": "atan2(y, x) > 0.5999", "un": 0, "pressure": 1},
    }
    wedge = solved(nhcs.Elasticity, sector(turn=0.6), domain=SOLID, boundary=ends)
    assert np.abs(wedge.values).max() < 1e-15
    assert wedge.reactions["b"] == pytest.approx([-np.sin(0.6), np.cos(0.6)])


def test_one_roller_round_a_corner_holds_both_faces(solved):
    mesh = skfem.MeshTri(SPIN[:2, :2] @ (square := box(2, 3, 0.2)).p, square.t)
    block = solved(nhcs.Elasticity, mesh, domain=SOLID, boundary={"all": {"un": 0.007}})
    assert block.field("stress")[:, :2] == pytest.approx(2)


def bracket(turn, kind, order, **options):
    """With all of its directions turned."""
    size, mesh = len(turn), holed(len(turn))
    sides = {
        "a": lambda x: x[0] < 1e-9,
        "b": lambda x: x[1] < 1e-9,
        "tip": lambda x: x[0] > 1 - 1e-9,
    }
    sides |= {"c": lambda x: x[2] < 1e-9} if size == 3 else {}
    named = mesh.with_boundaries(sides).boundaries
    mesh = type(mesh)(turn @ mesh.p, mesh.t).with_boundaries(named)
    grain = turn @ (SPIN[:2, :2] if size == 2 else TURN)
    domain = (
        {"angle": np.degrees(np.arctan2(grain[1, 0], grain[0, 0]))}
        if size == 2
        else {"axes": grain.T[:2]}
    )
    if kind == "wood":
        domain |= (SHEET, WOOD)[size - 2] | {
            "density": 1,
            "expansion": [1e-3, 2e-3, 0][:size],
            "temperature": 5,
        }
    boundary = {name: {"un": 0} for name in sides} | {
        "tip": {"traction": turn @ [1, 0.5, 0.2][:size]}
    }
    return nhcs.Elasticity(
        mesh, domain=domain if kind == "wood" else SOLID, boundary=boundary, order=order, **options
    )


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    "turn", [TURN, np.array([[0.6, -0.8], [0.8, 0.6]])], ids=["solid", "sheet"]
)
def test_turning_a_whole_problem_turns_its_answer_and_changes_nothing_else(turn, order):
    size = len(turn)
    whole = np.eye(3)
    whole[:size, :size] = turn
    for kind, options in (
        ("wood", {}),
        ("wood", {"time": {"end": 0.1, "step": 0.05}}),
        ("steel", {"law": "stvk"}),
    ):
        problems = [bracket(own, kind, order, **options) for own in (np.eye(size), turn)]
        plain, turned = map(nhcs.solve, problems)
        assert turned.values == pytest.approx(plain.values @ turn.T, abs=1e-7)
        assert turned.reactions["b"] == pytest.approx(turn @ plain.reactions["b"], abs=1e-6)
        stress = whole @ tensor(plain.field("stress")[7]) @ whole.T
        assert tensor(turned.field("stress")[7]) == pytest.approx(stress, abs=1e-5)
        assert [turned.finite_peak, turned.estimated_error] == pytest.approx(
            [plain.finite_peak, plain.estimated_error], rel=1e-4
        )
        assert len(turned.warnings) == len(plain.warnings)
    found = [nhcs.modes(problem, count=3).frequencies for problem in problems]
    assert found[1] == pytest.approx(found[0], rel=1e-6)


def test_slanted_rollers_are_scikit_fems_in_every_analysis(either_solver):
    for kind, options in (
        ("wood", {}),
        ("wood", {"time": {"end": 0.1, "step": 0.02}}),
        ("steel", {"law": "stvk"}),
    ):
        problem = bracket(SPIN[:2, :2], kind, 2, **options)
        ours, theirs = nhcs.solve(problem), nhcs.solve_reference(problem)
        assert ours.values == pytest.approx(theirs.values, abs=1e-7)
        assert ours.reactions["a"] == pytest.approx(theirs.reactions["a"], abs=1e-5)
    assert nhcs.modes(problem).frequencies == pytest.approx(
        reference_modes(problem, None, 6).frequencies, rel=1e-6
    )


def test_the_reference_keeps_rollers_ties_and_drift_on_a_finer_mesh():
    ends = faces([0.01, 0]) | {"a": {"where": BOTTOM, "un": 0}}
    block = nhcs.solve_reference(
        nhcs.Elasticity(mesh := cell(2, 3, False), domain=SOLID, boundary=ends), refine=1
    )
    assert block.values == pytest.approx((mesh.p.T - [0.5, 0]) * [0.01, -0.003], abs=1e-9)
    assert block.reactions["x1"] == pytest.approx([1, 0], abs=1e-7)
    turned = nhcs.solve_reference(bracket(SPIN[:2, :2], "wood", 1), refine=1)
    assert turned.reactions["a"] == pytest.approx(-SPIN[:2, 0])


@pytest.mark.parametrize("size", [2, 3])
def test_a_free_block_is_stretched_about_its_centre(size, solved, either_solver):
    pulls = {"a": {"where": LEFT, "pressure": -1}, "b": {"where": RIGHT, "pressure": -1}}
    block = solved(nhcs.Elasticity, box(size, 4, 0.2), domain=SOLID, boundary=pulls)
    expected = (block.problem.mesh.points[:, :size] - 0.5) * [0.01, -0.003, -0.003][:size]
    assert block.values == pytest.approx(expected, abs=1e-8)
    assert "free body" in block.warnings[0]
    assert not any(
        "free body" in warning for warning in nhcs.modes(block.problem, count=1).warnings
    )


def test_an_insulated_body_has_zero_mean_though_a_coarse_quadrature_misses_its_balance(solved):
    wall = solved(nhcs.Poisson, box(2, 8, 0.1), domain={"source": "12*x^2 - 4"})
    x = wall.problem.mesh.points[:, 0]
    assert wall.values == pytest.approx(
        2 * x**2 - x**4 - 7 / 15, abs=[0.06, 1e-3][solved.order - 1]
    )
    ball = solved(nhcs.Poisson, sphere(3), domain={"source": "2*z"})
    assert ball.values == pytest.approx(ball.problem.mesh.points[:, 2], abs=0.03)


def test_a_sweep_of_a_free_body_fails_only_where_the_loads_do_not_balance(tmp_path):
    ends = {"a": {"where": LEFT, "flux": "q"}, "b": {"where": RIGHT, "flux": "-r"}}
    problem = nhcs.Poisson(box(2, 4, 0.2), parameters={"q": 1, "r": 1}, boundary=ends)
    queries = [{"q": 2, "r": 2}, {"q": 1.01}, {"q": 3, "r": 3}]
    assert nhcs.run_sweep(problem, tmp_path, table=queries, progress=False).failed == 1
    rows = (tmp_path / "results.csv").read_text().splitlines()
    assert "do not balance" in rows[2]
    assert float(rows[3].split(",")[5]) == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("boundary", "more", "cause"),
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
def test_a_bad_support_is_refused(boundary, more, cause):
    with pytest.raises(nhcs.InputError, match=cause):
        nhcs.solve(nhcs.Elasticity(sector(), domain=SOLID, boundary=boundary, **more))


def test_a_bore_from_a_second_order_file_lets_its_body_turn_and_a_rough_one_says_so(gmsh, tmp_path):
    bore = {"where": "(x - 1.7)^2 + y^2 < 0.063", "un": -0.01}
    lug = PARTS["lug"].mesh(tmp_path / "lug.msh", 0.2, ElementOrder=2)
    assert (
        "translate along z and to rotate about z"
        in nhcs.solve(nhcs.Elasticity(lug, domain=SOLID, boundary={"a": bore}, order=2)).warnings[0]
    )
    oval = skfem.MeshTri.init_circle(3).scaled([1, 1.002])
    assert (
        "all but slide or turn"
        in nhcs.solve(nhcs.Elasticity(oval, domain=SOLID, boundary={"all": {"un": 0.01}})).warnings[
            0
        ]
    )


def test_a_pin_that_bears_nothing_is_not_called_singular():
    ends = {
        "bore": {"where": INNER, "pressure": "1 + 9*y^8"},
        "x": {"where": LEFT, "un": 0},
        "y": {"where": BOTTOM, "un": 0},
    }
    assert (
        "infinite"
        in nhcs.solve(
            nhcs.Elasticity(sector(), domain=SOLID, boundary=ends | {"y": {"at": [1, 0], "uy": 0}})
        ).warnings[-1]
    )
    wall = {
        "a": {"where": f"{LEFT} and y > 0.7", "flux": 0.4},
        "b": {"where": RIGHT, "flux": "-0.1"},
        "pin": {"at": [0, 1], "value": 0},
    }
    assert "bears nothing" in nhcs.solve(nhcs.Poisson(box(2, 4), boundary=wall)).warnings[-1]


def test_too_many_free_bodies_are_refused_with_the_limit():
    triangle = np.array([[0, 0], [1, 0], [0, 1]])
    points = np.vstack([triangle + np.array([2 * number, 0]) for number in range(41)])
    mesh = meshio.Mesh(points, [("triangle", np.arange(len(points)).reshape(-1, 3))])
    with pytest.raises(nhcs.InputError, match="limit of 120 rigid motions"):
        nhcs.solve(nhcs.Elasticity(mesh, domain={"young": 1, "poisson": 0.3}))
