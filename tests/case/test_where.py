"""Selecting facets by `where`, on surfaces whose vertices are rounded."""

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import nhcs_fem as nhcs
from tests.support import box

SIDES = 24
BORE_FACETS = 2 * SIDES * 2  # two layers of quadrilaterals, each cut in two
RADIUS = "sqrt(y^2 + z^2)"
ROUNDINGS = {
    "float64": lambda value: value,
    "float32": lambda value: float(np.float32(value)),
    "six digits": lambda value: float(f"{value:.6g}"),
    "eight digits": lambda value: float(f"{value:.8g}"),
    "eight characters": lambda value: float(f"{value:f}"[:8]),
}


def tube(transform=lambda points: points, rounding="float64"):
    """A tube along x, of radii 18 and 30 and length 20."""
    x, radius, angle = np.meshgrid(
        [0, 10, 20], [18, 24, 30], 0.1 + np.arange(SIDES) * 2 * np.pi / SIDES, indexing="ij"
    )
    points = np.stack([x, radius * np.cos(angle), radius * np.sin(angle)], axis=-1).reshape(-1, 3)
    number = np.arange(len(points)).reshape(x.shape)
    ahead = np.roll(number, -1, axis=2)
    rings = np.stack([number[:, :-1], number[:, 1:], ahead[:, 1:], ahead[:, :-1]], axis=-1)
    hexahedra = np.concatenate([rings[:-1], rings[1:]], axis=-1).reshape(-1, 8)
    rounded = np.vectorize(ROUNDINGS[rounding])(transform(points))
    return nhcs.read_mesh(meshio.Mesh(rounded, [("hexahedron", hexahedra)]))


def case_with(mesh, where, **options):
    return nhcs.Poisson(mesh, boundary={"face": {"where": where, "value": 0}}, **options).case


def facet_count(mesh, where, **options):
    return len(case_with(mesh, where, **options).boundaries[0].simplices)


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
def test_a_comparison_on_a_cylinder_selects_all_of_it(where, rounding):
    assert facet_count(tube(rounding=rounding), where) == BORE_FACETS


@settings(max_examples=40)
@given(
    st.sampled_from(list(ROUNDINGS)),
    st.sampled_from([1, 1e-3]),
    st.tuples(*[st.floats(-900, 900)] * 3),
    st.tuples(*[st.floats(-3, 3)] * 3),
)
def test_a_tilted_bore_and_end_face_are_selected_wherever_they_lie(rounding, unit, offset, turn):
    rotation = Rotation.from_rotvec(turn).as_matrix()
    mesh = tube(lambda points: unit * (points @ rotation.T + offset), rounding)
    arms = [f"({name} - {unit * shift})" for name, shift in zip("xyz", offset, strict=True)]
    axial, first, second = (" + ".join(map("{} * {}".format, axis, arms)) for axis in rotation.T)
    assert facet_count(mesh, f"({first})^2 + ({second})^2 <= {18 * unit}^2") == BORE_FACETS
    assert facet_count(mesh, f"{axial} == {20 * unit}") == 2 * SIDES * 2


def test_the_error_of_a_cad_surface_is_forgiven():
    assert facet_count(tube(lambda points: points + 5e-5), "x <= 0") == 2 * SIDES * 2


def test_a_surface_a_little_way_off_is_not_selected():
    with pytest.raises(nhcs.InputError, match="selects nothing"):
        case_with(tube(), f"{RADIUS} <= 17.99")


def test_the_far_side_of_a_thin_sheet_is_not_selected():
    cube = box(3, 2)
    sheet = meshio.Mesh(cube.p.T * [1, 1, 1e-6], [("tetra", cube.t.T)])
    assert facet_count(sheet, "z <= 0") == 8


def test_a_strict_comparison_that_rounding_splits_is_warned_of():
    (warning,) = case_with(tube(rounding="float32"), f"{RADIUS} < 18").warnings
    assert f"of the {BORE_FACETS} facets" in warning
    assert "write <= or >=" in warning


def test_a_strict_comparison_that_just_misses_a_face_advises_the_inclusive_one():
    with pytest.raises(nhcs.InputError, match=r"selects nothing.*write <= or >="):
        case_with(box(2, 4), "x < 0")


@pytest.mark.parametrize(
    ("where", "count"),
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
def test_margins_and_strict_limits_keep_their_exact_meaning(where, count):
    case = case_with(box(2, 4), where)
    assert len(case.boundaries[0].simplices) == count
    assert case.warnings == ()


def test_an_unbounded_gradient_forgives_nothing_far_from_the_surface():
    square = box(2, 4)
    mesh = meshio.Mesh(square.p.T + 1e-17, [("triangle", square.t.T)])
    assert facet_count(mesh, "y <= sqrt(x)") == 8


@pytest.mark.parametrize(("order", "refine"), [(1, 1), (1, 2), (2, 1)])
@pytest.mark.parametrize("where", [f"{RADIUS} >= 30", f"{RADIUS} == 18"])
def test_refinement_keeps_a_cylinder_selected(where, order, refine):
    assert facet_count(tube(), where, order=order, refine=refine) == BORE_FACETS * 4**refine


def test_refinement_does_not_join_two_sheets_of_one_surface():
    assert facet_count(box(2, 1), "abs(x - 0.5) >= 0.5", refine=1) == 4


def test_a_comparison_in_a_value_stays_exact():
    problem = nhcs.Poisson(box(2, 2), boundary={"all": {"value": "x + 1e-12 <= 0"}})
    assert not nhcs.solve(problem).values.any()
