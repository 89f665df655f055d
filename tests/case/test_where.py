"""Selecting facets by `where`, on surfaces whose vertices are rounded."""

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import nhcs_fem as nhcs
from tests.support import box

SIDE_COUNT = 24
# Each cylinder and each end of the tube has two rings of quadrilaterals, which are cut in two.
FACETS_PER_FACE = 2 * SIDE_COUNT * 2
RADIUS = "sqrt(y^2 + z^2)"
# The ways in which mesh files round a coordinate.
ROUNDINGS = {
    "float64": lambda value: value,
    "float32": lambda value: float(np.float32(value)),
    "six digits": lambda value: float(f"{value:.6g}"),
    "eight digits": lambda value: float(f"{value:.8g}"),
    "eight characters": lambda value: float(f"{value:f}"[:8]),
}


def tube(transform=lambda points: points, rounding="float64"):
    """Make a tube along x, of radii 18 and 30 and length 20. It is transformed, then rounded."""
    angles = 0.1 + np.arange(SIDE_COUNT) * 2 * np.pi / SIDE_COUNT
    x, radius, angle = np.meshgrid([0, 10, 20], [18, 24, 30], angles, indexing="ij")
    points = np.stack([x, radius * np.cos(angle), radius * np.sin(angle)], axis=-1).reshape(-1, 3)
    vertex = np.arange(len(points)).reshape(x.shape)
    next_around = np.roll(vertex, -1, axis=2)
    corners = [vertex[:, :-1], vertex[:, 1:], next_around[:, 1:], next_around[:, :-1]]
    quadrilaterals = np.stack(corners, axis=-1)
    hexahedra = np.concatenate([quadrilaterals[:-1], quadrilaterals[1:]], axis=-1).reshape(-1, 8)
    rounded_points = np.vectorize(ROUNDINGS[rounding])(transform(points))
    return nhcs.read_mesh(meshio.Mesh(rounded_points, [("hexahedron", hexahedra)]))


def case_selecting(mesh, where, **options):
    return nhcs.Poisson(mesh, boundary={"face": {"where": where, "value": 0}}, **options).case


def count_selected_facets(mesh, where, **options):
    return len(case_selecting(mesh, where, **options).boundaries[0].simplices)


def coordinate_formula(direction, origin):
    """Write the formula for the coordinate along a direction, measured from an origin."""
    terms = [
        f"{component} * ({name} - {start})"
        for name, component, start in zip("xyz", direction, origin, strict=True)
    ]
    return " + ".join(terms)


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize(
    "where",
    [
        f"{RADIUS} <= 18",
        f"{RADIUS} >= 30",
        f"{RADIUS} == 18",
        f"not {RADIUS} != 18",
        f"not {RADIUS} > 18",
        f"18 <= {RADIUS} <= 18",
        "y^2 + z^2 <= 324",
        "1e-9 * (y^2 + z^2) <= 324e-9",
        f"{RADIUS} <= 18 + 1e-9",
        f"max({RADIUS} - 18, x - 20) <= 0",
    ],
)
def test_an_inclusive_comparison_selects_a_whole_cylinder(where, rounding):
    assert count_selected_facets(tube(rounding=rounding), where) == FACETS_PER_FACE


@settings(max_examples=40)
@given(
    rounding=st.sampled_from(list(ROUNDINGS)),
    unit=st.sampled_from([1, 1e-3]),
    offset=st.tuples(*[st.floats(-900, 900)] * 3),
    rotation_vector=st.tuples(*[st.floats(-3, 3)] * 3),
)
def test_a_tilted_bore_and_end_face_are_selected_wherever_they_lie(
    rounding, unit, offset, rotation_vector
):
    rotation = Rotation.from_rotvec(rotation_vector).as_matrix()
    mesh = tube(lambda points: unit * (points @ rotation.T + offset), rounding)
    origin = [unit * coordinate for coordinate in offset]
    tube_x, tube_y, tube_z = (coordinate_formula(axis, origin) for axis in rotation.T)
    bore = f"({tube_y})^2 + ({tube_z})^2 <= {18 * unit}^2"
    end_face = f"{tube_x} == {20 * unit}"
    assert count_selected_facets(mesh, bore) == FACETS_PER_FACE
    assert count_selected_facets(mesh, end_face) == FACETS_PER_FACE


def test_the_centre_of_a_bore_is_not_taken_for_a_margin():
    mesh = tube(lambda points: points * (1 + 1e-12) + [0, 0, 1.00001])
    assert count_selected_facets(mesh, "y^2 + (z - 1.00001)^2 <= 18^2") == FACETS_PER_FACE


def test_round_off_in_a_factor_is_not_taken_for_a_margin():
    mesh = tube(lambda points: points * (1 + 1e-12))
    bore = "y^2 + 1.0000000000000002 * z^2 <= 18^2"
    assert count_selected_facets(mesh, bore) == FACETS_PER_FACE


def test_the_error_of_a_cad_surface_is_forgiven():
    slightly_shifted = tube(lambda points: points + 5e-5)
    assert count_selected_facets(slightly_shifted, "x <= 0") == FACETS_PER_FACE


def test_a_surface_a_little_way_off_is_not_selected():
    with pytest.raises(nhcs.InputError, match="selects nothing"):
        case_selecting(tube(), f"{RADIUS} <= 17.99")


def test_the_far_side_of_a_thin_sheet_is_not_selected():
    cube = box(3, 2)
    sheet = meshio.Mesh(cube.p.T * [1, 1, 1e-6], [("tetra", cube.t.T)])
    assert count_selected_facets(sheet, "z <= 0") == 8  # 2 × 2 squares, each cut in two


def test_a_strict_comparison_that_rounding_splits_gets_a_warning():
    (warning,) = case_selecting(tube(rounding="float32"), f"{RADIUS} < 18").warnings
    assert f"of the {FACETS_PER_FACE} facets" in warning
    assert "write <= or >=" in warning


def test_a_strict_comparison_that_just_misses_a_face_advises_the_inclusive_one():
    with pytest.raises(nhcs.InputError, match=r"selects nothing.*write <= or >="):
        case_selecting(box(2, 4), "x < 0")


@pytest.mark.parametrize(
    ("where", "facet_count"),
    [
        ("x < 1e-9", 4),
        ("x > 1 - 1e-9", 4),
        ("x > 0.99999", 4),
        ("x < 0.5", 6),
        ("x <= 0.5", 8),
        ("x >= 1e-9", 10),
        ("x <= 0.999999", 10),
        ("not x > 1 - 1e-9", 10),
    ],
)
def test_margins_and_strict_limits_keep_their_exact_meaning(where, facet_count):
    """Each side of the square has four facets, and a facet counts if both its ends pass."""
    case = case_selecting(box(2, 4), where)
    assert len(case.boundaries[0].simplices) == facet_count
    assert case.warnings == ()


def test_an_unbounded_gradient_forgives_nothing_far_from_the_surface():
    """Only the bottom and the right pass, though sqrt(x) is very steep all along the left side."""
    square = box(2, 4)
    mesh = meshio.Mesh(square.p.T + 1e-17, [("triangle", square.t.T)])
    assert count_selected_facets(mesh, "y <= sqrt(x)") == 8


@pytest.mark.parametrize(("order", "refine"), [(1, 1), (1, 2), (2, 1)])
@pytest.mark.parametrize("where", [f"{RADIUS} >= 30", f"{RADIUS} == 18"])
def test_refinement_keeps_a_cylinder_selected(where, order, refine):
    facet_count = count_selected_facets(tube(), where, order=order, refine=refine)
    assert facet_count == FACETS_PER_FACE * 4**refine


def test_refinement_does_not_join_two_sheets_of_one_surface():
    """The top and the bottom have both their ends on the surface, but are no chords of it."""
    assert count_selected_facets(box(2, 1), "abs(x - 0.5) >= 0.5", refine=1) == 4


def test_a_comparison_in_a_dirichlet_value_stays_exact():
    problem = nhcs.Poisson(box(2, 2), boundary={"all": {"value": "x + 1e-12 <= 0"}})
    assert not nhcs.solve(problem).values.any()
