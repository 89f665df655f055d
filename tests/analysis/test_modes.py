"""Natural frequencies and mode shapes, against closed forms and scikit-fem.

The reference solver is scikit-fem's independent solve of the same problem.
"""

import gc
import json
import weakref

import meshio
import numpy as np
import pytest
import skfem
from PIL import Image

import nhcs_fem as nhcs
from nhcs_fem.analysis.reference.solve import reference_modes
from tests.support import LEFT, MESHES, RIGHT, box, remove_cells, sphere, two_region_box

STEEL = {"young": 210e9, "poisson": 0.3, "density": 7850}
PLATE_WITHOUT_DENSITY = f"""mesh = "{(MESHES / "plate_with_hole.msh").as_posix()}"
physics = "elasticity"
parameters.e = {{ range = [1, 4] }}
boundary.bottom.displacement = [0, 0]
[domain]
young = "e"
poisson = 0.3
"""
PLATE = f"{PLATE_WITHOUT_DENSITY}density = 2\n"


@pytest.mark.parametrize(
    ("dimension", "cells", "order", "tolerance"),
    [(2, 24, 1, 0.02), (2, 8, 2, 0.005), (3, 5, 2, 0.015)],
)
def test_a_drum_has_each_repeated_frequency(dimension, cells, order, tolerance):
    """With a wave speed of 2, each squared frequency is a sum of one square for each axis."""
    drum = nhcs.Poisson(
        box(dimension, cells),
        order=order,
        domain={"conductivity": 4, "capacity": 1},
        boundary={"all": {"value": 0}},
    )
    squared_frequencies = {2: [2, 5, 5, 8, 10, 10], 3: [3, 6, 6, 6, 9, 9]}[dimension]
    first_shape = np.sin(np.pi * drum.mesh.coordinates).prod(axis=1)
    modes = nhcs.modes(drum)
    assert modes.frequencies == pytest.approx(np.sqrt(squared_frequencies), rel=tolerance)
    assert modes.shapes[0] == pytest.approx(first_shape, abs=0.15)


def test_a_sphere_has_the_spherical_harmonics():
    """The eigenvalue l (l + 1) occurs 2 l + 1 times."""
    modes = nhcs.modes(nhcs.Poisson(sphere(4), domain={"capacity": 1}), count=9)
    eigenvalues = (2 * np.pi * modes.frequencies) ** 2
    assert eigenvalues == pytest.approx([0, 2, 2, 2, 6, 6, 6, 6, 6], rel=0.01)


@pytest.mark.parametrize(
    ("mesh", "boundary", "rigid_count"),
    [
        pytest.param(box(3, 3, jitter=0.2), {}, 6, id="free cube"),
        pytest.param(box(2, 8, jitter=0.2), {"roller": {"where": LEFT, "ux": 0}}, 1, id="roller"),
        pytest.param(
            remove_cells(box(2, 9), lambda x: abs(x[0] - 0.5) < 0.05),
            {"clamp": {"where": LEFT, "displacement": [0, 0]}},
            3,
            id="one of two pieces clamped",
        ),
    ],
)
def test_rigid_body_modes_come_first_and_the_rest_match_arpack(
    mesh, boundary, rigid_count, either_solver
):
    material = STEEL | {"density": "7850 * (1 + x)"}
    problem = nhcs.Elasticity(mesh, order=2, domain=material, boundary=boundary)
    count = rigid_count + 5
    frequencies = nhcs.modes(problem, count=count).frequencies
    assert np.count_nonzero(frequencies == 0) == rigid_count
    assert frequencies == pytest.approx(reference_modes(problem, None, count).frequencies, rel=1e-4)


@pytest.mark.parametrize("length", [1e-6, 1e4])
def test_a_slender_free_beam_has_the_euler_bernoulli_frequencies_in_any_units(length):
    strip = skfem.MeshTri.init_tensor(np.linspace(0, length, 201), [0, length / 500])
    problem = nhcs.Elasticity(strip, order=2, domain=STEEL | {"poisson": 0, "thickness": 3})
    roots = np.array([4.73004, 7.85320])  # of cos z cosh z = 1
    bending = roots**2 / (2 * np.pi * 500 * length) * np.sqrt(210e9 / 7850 / 12)
    assert nhcs.modes(problem, count=5).frequencies == pytest.approx([0, 0, 0, *bending], rel=1e-3)


def test_a_part_that_is_a_billion_times_as_stiff_is_a_rigid_mass():
    problem = nhcs.Poisson(
        two_region_box(2, 8),
        order=2,
        domain={"capacity": 1},
        region={"hard": {"conductivity": 1e9}},
        boundary={"fixed": {"where": LEFT, "value": 0}},
    )
    root = 0.860334  # of z tan z = 1, for a rod that carries its own mass at its end
    assert nhcs.modes(problem, count=1).frequencies[0] == pytest.approx(root / np.pi, rel=1e-4)


def test_a_negative_alpha_lowers_every_eigenvalue_and_a_growing_mode_has_a_warning():
    problem = nhcs.Helmholtz(box(2, 6), order=2, domain={"alpha": -4, "capacity": 1})
    modes = nhcs.modes(problem, count=2)
    eigenvalues = np.sign(modes.frequencies) * (2 * np.pi * modes.frequencies) ** 2
    assert eigenvalues == pytest.approx([-4, np.pi**2 - 4], rel=1e-3)  # 0 and π², plus alpha
    assert "1 of these modes grow" in modes.warnings[0]


def six_dof_problem():
    return nhcs.Poisson(
        box(2, 1), order=2, domain={"capacity": 1}, boundary={"fixed": {"where": RIGHT, "value": 0}}
    )


def test_all_the_modes_of_a_tiny_mesh_are_found():
    problem = six_dof_problem()
    frequencies = nhcs.modes(problem).frequencies
    assert frequencies == pytest.approx(reference_modes(problem, None, 6).frequencies)


def test_more_modes_than_free_degrees_of_freedom_are_refused():
    with pytest.raises(nhcs.InputError, match="only 6 modes"):
        nhcs.modes(six_dof_problem(), count=7)


def test_accuracy_refines_an_l_shape_until_its_first_mode_is_right():
    l_shape = remove_cells(box(2, 4), lambda x: (x[0] > 0.5) & (x[1] > 0.5))
    problem = nhcs.Poisson(
        l_shape, order=2, accuracy=0.01, domain={"capacity": 1}, boundary={"all": {"value": 0}}
    )
    frequency = nhcs.modes(problem, count=1).frequencies[0]
    # This is the eigenvalue of Fox, Henrici and Moler, whose L is twice as large.
    assert (np.pi * frequency) ** 2 == pytest.approx(9.63972, rel=3e-4)


def test_the_command_refuses_a_case_without_density(run, tmp_path):
    (tmp_path / "a.toml").write_text(PLATE_WITHOUT_DENSITY)
    status, _, message = run("modes", "a.toml")
    assert status == 2
    assert "density is missing" in message


@pytest.fixture
def plate_case(tmp_path):
    """Write the case file of a plate into the folder in which `run` works, and give its name."""
    (tmp_path / "a.toml").write_text(PLATE)
    return "a.toml"


def test_the_command_refuses_a_count_of_zero(run, plate_case):
    status, _, _ = run("modes", plate_case, "--count", "0")
    assert status == 2


def test_the_command_writes_the_mode_shapes(run, plate_case):
    _, output, _ = run("modes", plate_case, "--count", 3)
    assert "mode_3" in output
    assert list(meshio.read("a_modes.vtu").point_data) == ["mode_1", "mode_2", "mode_3"]


def test_the_command_the_reference_solver_and_a_sweep_agree_on_the_frequencies(run, plate_case):
    def frequencies_at_unit_modulus(*flags):
        _, output, _ = run("modes", plate_case, "--count", 3, "--set", "e=1", "--json", *flags)
        return json.loads(output)["frequencies"]

    frequencies = frequencies_at_unit_modulus()
    assert frequencies == pytest.approx(frequencies_at_unit_modulus("--reference"), rel=0.01)

    status, _, _ = run("sweep", plate_case, "--samples", 4, "--modes", 2, "-o", "out")
    assert status == 0
    rows = np.genfromtxt("out/results.csv", delimiter=",", names=True, usecols=range(6))
    # A frequency goes with the square root of Young's modulus.
    assert rows["frequency_2"] == pytest.approx(frequencies[1] * np.sqrt(rows["e"]))
    # A sweep of modes cannot be resumed as an ordinary one.
    _, _, message = run("sweep", plate_case, "--samples", 4, "-o", "out")
    assert "number of modes" in message


def test_the_set_up_of_a_problem_is_freed_with_it():
    problem = nhcs.Elasticity(
        box(2, 24),
        order=2,
        law="stvk",
        domain=STEEL,
        boundary={
            "clamp": {"where": LEFT, "displacement": [0, 0]},
            "tip": {"where": RIGHT, "force": [0, 1e9]},
        },
    )
    discretisation = weakref.ref(nhcs.modes(problem).postprocessor.discretisation)
    nhcs.solve(problem)
    del problem
    gc.collect()
    assert discretisation() is None


def test_a_picture_has_a_tile_for_each_mode_that_strains_the_body(tmp_path, monkeypatch):
    monkeypatch.setattr("nhcs_fem.results.picture._draw_with_pyvista", lambda *_: False)
    free_body = nhcs.Elasticity(box(2, 3), domain={"young": 1, "poisson": 0.3, "density": 1})
    nhcs.plot(nhcs.modes(free_body, count=5), tmp_path / "modes.png")
    with Image.open(tmp_path / "modes.png") as picture:
        assert picture.size == (1040, 455)  # Two tiles, since three of the modes are rigid.
