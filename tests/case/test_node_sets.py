"""Dirichlet conditions and moves on node sets, which stand for what lies between their nodes."""

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nhcs_fem as nhcs
from nhcs_fem.case import boundaries
from tests.support import BOTTOM, LEFT, RIGHT, TOP, box

# The axis that is normal to each side, and the side's coordinate along it.
SIDES = {LEFT: (0, 0), BOTTOM: (1, 0), TOP: (1, 1)}
FACET_TYPES = {2: "line", 3: "triangle"}
CELL_TYPES = {2: "triangle", 3: "tetra"}


def box_with_groups(dimension, sides, region_count=1, seed=0):
    """Make a box whose node set `nodes` and facet group `faces` both cover some of its sides.

    Its cells are scattered at random among the regions r0, r1 and so on.
    """
    mesh = box(dimension, 2, jitter=0.2)
    facets = mesh.facets.T[mesh.boundary_facets()]
    is_on_sides = np.zeros(len(facets), dtype=bool)
    for side in sides:
        axis, coordinate = SIDES[side]
        is_on_sides |= (mesh.p[axis, facets] == coordinate).all(axis=1)
    facets = facets[is_on_sides]

    blocks = [(FACET_TYPES[dimension], facets), (CELL_TYPES[dimension], mesh.t.T)]
    region_index = np.random.default_rng(seed).permutation(mesh.nelements) % region_count
    cell_sets = {
        f"r{number}": [[], np.flatnonzero(region_index == number)] for number in range(region_count)
    }
    cell_sets["faces"] = [np.arange(len(facets)), []]
    node_sets = {"nodes": np.unique(facets)}
    return meshio.Mesh(mesh.p.T, blocks, point_sets=node_sets, cell_sets=cell_sets)


@settings(max_examples=25)
@given(
    dimension=st.sampled_from([2, 3]),
    sides=st.lists(st.sampled_from(list(SIDES)), min_size=1, max_size=2, unique=True),
    region_count=st.integers(1, 3),
    refine=st.integers(0, 2),
    order=st.sampled_from([1, 2]),
    solve=st.sampled_from([nhcs.solve, nhcs.solve_reference]),
    seed=st.integers(0, 9),
)
def test_a_dirichlet_condition_is_the_same_on_facets_on_a_node_set_and_by_where(
    dimension, sides, region_count, refine, order, solve, seed
):
    mesh = box_with_groups(dimension, sides, region_count, seed)

    def solve_with(label, **selector):
        problem = nhcs.Poisson(
            mesh,
            domain={"source": 1},
            region={f"r{number}": {"conductivity": 1 + number} for number in range(region_count)},
            boundary={label: {"value": "x + y^2", **selector}},
            order=order,
            refine=min(refine, 4 - dimension),  # A solid is refined at most once, to save time.
        )
        return solve(problem)

    expected = solve_with("faces")
    for solution in (solve_with("nodes"), solve_with("sides", where=" or ".join(sides))):
        assert solution.values == pytest.approx(expected.values, abs=1e-7)
        assert solution.field("flux") == pytest.approx(expected.field("flux"), abs=1e-6)


@pytest.mark.parametrize("solve", [nhcs.solve, nhcs.solve_reference])
def test_adaptive_refinement_keeps_a_node_set_fixed(solve):
    problem = nhcs.Poisson(
        box_with_groups(2, [LEFT], region_count=2),
        domain={"source": "exp(-9*x)"},
        region={"r1": {"conductivity": 3}},
        boundary={"nodes": {"value": 0}},
        refine=1,
        order=2,
        accuracy=0.02,
    )
    postprocessor = solve(problem).postprocessor
    is_on_left = postprocessor.discretisation.space.points[:, 0] == 0
    assert is_on_left.sum() > 9  # The side has 9 nodes before adaptive refinement.
    assert not postprocessor.values[is_on_left].any()


def test_a_set_of_all_the_vertices_fixes_the_mid_side_nodes_too():
    cube = box(3, 2)
    mesh = meshio.Mesh(cube.p.T, [("tetra", cube.t.T)], point_sets={"every": np.arange(27)})
    problem = nhcs.Elasticity(
        mesh,
        domain={"young": 1, "poisson": 0.3},
        boundary={
            "every": {"uz": 0},
            "left": {"where": LEFT, "ux": 0, "uy": 0},
            "right": {"where": RIGHT, "ux": 1},
        },
        order=2,
    )
    nodal_displacements = nhcs.solve(problem).postprocessor.values
    assert not nodal_displacements[:, 2].any()


def test_a_moved_node_set_takes_along_the_nodes_of_a_refinement():
    """The move thins the wall to 0.8, so the flow is 1 / 0.8 only if the whole side has moved."""
    boundary = {"nodes": {"value": 0, "move": [0.2, 0]}, "right": {"where": RIGHT, "value": 1}}
    solution = nhcs.solve(nhcs.Poisson(box_with_groups(2, [LEFT]), boundary=boundary, refine=2))
    assert solution.reactions["right"] == pytest.approx(1 / 0.8)


def test_the_reference_solver_finds_its_fixed_nodes_independently(monkeypatch):
    """With our node sets broken on purpose, only the reference gives the exact flow of 1."""
    monkeypatch.setattr(boundaries, "find_node_set_spans", lambda *_: [])
    boundary = {"nodes": {"value": 0}, "right": {"where": RIGHT, "value": 1}}
    problem = nhcs.Poisson(box_with_groups(3, [LEFT]), boundary=boundary, order=2, refine=1)
    assert nhcs.solve(problem).reactions["right"] < 0.9
    assert nhcs.solve_reference(problem).reactions["right"] == pytest.approx(1)
