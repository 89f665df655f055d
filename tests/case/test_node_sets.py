"""A support gives one answer, whether it is named as a node set, as a group of facets or by `where`."""

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nhcs_fem as nhcs
from nhcs_fem.case import boundaries
from tests.support import BOTTOM, LEFT, RIGHT, TOP, box

SIDES = {LEFT: (0, 0), BOTTOM: (1, 0), TOP: (1, 1)}


def named_box(dimension, sides, regions=1, seed=0, cells=2):
    """Make a box with the groups `nodes` and `faces` on some sides, and regions that are scattered at random."""
    mesh = box(dimension, cells, 0.2)
    facets = mesh.facets.T[mesh.boundary_facets()]
    is_chosen = np.any(
        [(mesh.p[axis, facets] == level).all(axis=1) for axis, level in map(SIDES.get, sides)],
        axis=0,
    )
    facets = facets[is_chosen]
    shapes = ("line", "triangle", "tetra")[dimension - 2 :]
    region_of = np.random.default_rng(seed).permutation(mesh.nelements) % regions
    cell_sets = {
        f"r{number}": [[], np.flatnonzero(region_of == number)] for number in range(regions)
    }
    cell_sets["faces"] = [np.arange(len(facets)), []]
    blocks = [(shapes[0], facets), (shapes[1], mesh.t.T)]
    return meshio.Mesh(
        mesh.p.T, blocks, point_sets={"nodes": np.unique(facets)}, cell_sets=cell_sets
    )


@settings(max_examples=25)
@given(
    dimension=st.sampled_from([2, 3]),
    sides=st.lists(st.sampled_from(list(SIDES)), min_size=1, max_size=2, unique=True),
    regions=st.integers(1, 3),
    refine=st.integers(0, 2),
    order=st.sampled_from([1, 2]),
    solve=st.sampled_from([nhcs.solve, nhcs.solve_reference]),
    seed=st.integers(0, 9),
)
def test_a_dirichlet_condition_is_the_same_however_it_is_named(
    dimension, sides, regions, refine, order, solve, seed
):
    mesh = named_box(dimension, sides, regions, seed)
    region = {f"r{number}": {"conductivity": 1 + number} for number in range(regions)}
    options = {
        "domain": {"source": 1},
        "region": region,
        "order": order,
        "refine": min(refine, 4 - dimension),
    }
    condition = {"value": "x + y^2"}
    tables = {
        "faces": condition,
        "nodes": condition,
        "there": {"where": " or ".join(sides), **condition},
    }
    expected, *others = (
        solve(nhcs.Poisson(mesh, boundary={name: table}, **options))
        for name, table in tables.items()
    )
    for solution in others:
        assert solution.values == pytest.approx(expected.values, abs=1e-7)
        assert solution.field("flux") == pytest.approx(expected.field("flux"), abs=1e-6)


@pytest.mark.parametrize("solve", [nhcs.solve, nhcs.solve_reference])
def test_adaptive_refinement_keeps_a_node_set_fixed(solve):
    mesh = named_box(2, [LEFT], regions=2)
    options = {
        "domain": {"source": "exp(-9*x)"},
        "region": {"r1": {"conductivity": 3}},
        "order": 2,
        "accuracy": 0.02,
    }
    solution = solve(nhcs.Poisson(mesh, boundary={"nodes": {"value": 0}}, refine=1, **options))
    on_left = solution.postprocessor.discretisation.space.points[:, 0] == 0
    assert on_left.sum() > 9
    assert not solution.postprocessor.values[on_left].any()


def test_a_set_of_all_the_nodes_fixes_the_whole_body():
    mesh = box(3, 2)
    grid = meshio.Mesh(mesh.p.T, [("tetra", mesh.t.T)], point_sets={"every": np.arange(27)})
    boundary = {
        "every": {"uz": 0},
        "left": {"where": LEFT, "ux": 0, "uy": 0},
        "right": {"where": RIGHT, "ux": 1},
    }
    solution = nhcs.solve(
        nhcs.Elasticity(grid, domain={"young": 1, "poisson": 0.3}, boundary=boundary, order=2)
    )
    assert not solution.postprocessor.values[:, 2].any()


def test_a_moved_node_set_takes_along_the_nodes_of_a_refinement():
    boundary = {"nodes": {"value": 0, "move": [0.2, 0]}, "right": {"where": RIGHT, "value": 1}}
    solution = nhcs.solve(nhcs.Poisson(named_box(2, [LEFT]), boundary=boundary, refine=2))
    assert solution.reactions["right"] == pytest.approx(1 / 0.8)


def test_the_reference_does_not_share_a_leak_in_our_node_sets(monkeypatch):
    monkeypatch.setattr(boundaries, "find_node_set_spans", lambda *_: [])
    boundary = {"nodes": {"value": 0}, "right": {"where": RIGHT, "value": 1}}
    problem = nhcs.Poisson(named_box(3, [LEFT]), boundary=boundary, order=2, refine=1)
    assert nhcs.solve(problem).reactions["right"] < 0.9
    assert nhcs.solve_reference(problem).reactions["right"] == pytest.approx(1)
