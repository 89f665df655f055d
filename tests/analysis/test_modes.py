"""Natural frequencies, against closed forms and scikit-fem."""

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
from tests.support import LEFT, MESHES, RIGHT, box, halves, sphere, without

STEEL = {"young": 210e9, "poisson": 0.3, "density": 7850}


@pytest.mark.parametrize(
    ("dimension", "cells", "order", "within"),
    [(2, 24, 1, 0.02), (2, 8, 2, 0.005), (3, 5, 2, 0.015)],
)
def test_a_drum_has_each_repeated_frequency(dimension, cells, order, within):
    drum = nhcs.Poisson(
        box(dimension, cells),
        order=order,
        domain={"conductivity": 4, "capacity": 1},
        boundary={"all": {"value": 0}},
    )
    squares = [2, 5, 5, 8, 10, 10] if dimension == 2 else [3, 6, 6, 6, 9, 9]
    found = nhcs.modes(drum)
    assert found.frequencies == pytest.approx(np.sqrt(squares), rel=within)
    assert found.shapes[0] == pytest.approx(
        np.sin(np.pi * drum.mesh.coordinates).prod(axis=1), abs=0.15
    )


def test_a_closed_surface_has_the_spherical_harmonics():
    found = nhcs.modes(nhcs.Poisson(sphere(4), domain={"capacity": 1}), count=9)
    assert (2 * np.pi * found.frequencies) ** 2 == pytest.approx(
        [0, 2, 2, 2, 6, 6, 6, 6, 6], rel=0.01
    )


@pytest.mark.parametrize(
    ("mesh", "boundary", "rigid"),
    [
        (box(3, 3, 0.2), {}, 6),
        (box(2, 8, 0.2), {"roller": {"where": LEFT, "ux": 0}}, 1),
        (
            without(box(2, 9), lambda x: abs(x[0] - 0.5) < 0.05),
            {"clamp": {"where": LEFT, "displacement": [0, 0]}},
            3,
        ),
    ],
)
def test_rigid_motions_come_first_and_the_rest_are_arpacks(mesh, boundary, rigid, either_solver):
    problem = nhcs.Elasticity(
        mesh, order=2, domain=STEEL | {"density": "7850 * (1 + x)"}, boundary=boundary
    )
    found = nhcs.modes(problem, count=rigid + 5)
    assert np.count_nonzero(found.frequencies == 0) == rigid
    assert found.frequencies == pytest.approx(
        reference_modes(problem, None, rigid + 5).frequencies, rel=1e-4
    )


def test_a_slender_free_beam_has_eulers_frequencies_in_any_units():
    for unit in (1e-6, 1e4):
        strip = skfem.MeshTri.init_tensor(np.linspace(0, unit, 201), [0, unit / 500])
        found = nhcs.modes(
            nhcs.Elasticity(strip, order=2, domain=STEEL | {"poisson": 0, "thickness": 3}), count=5
        )
        beam = (
            np.array([4.73004, 7.85320]) ** 2
            / (2 * np.pi * 500 * unit)
            * np.sqrt(210e9 / 7850 / 12)
        )
        assert found.frequencies == pytest.approx([0, 0, 0, *beam], rel=1e-3)


def test_a_part_that_is_a_billion_times_as_stiff_is_a_rigid_mass():
    problem = nhcs.Poisson(
        halves(2, 8),
        order=2,
        domain={"capacity": 1},
        region={"hard": {"conductivity": 1e9}},
        boundary={"held": {"where": LEFT, "value": 0}},
    )
    assert nhcs.modes(problem, count=1).frequencies[0] == pytest.approx(
        0.860334 / np.pi, rel=1e-4
    )  # z tan z = 1


def test_a_negative_alpha_lowers_every_mode_and_those_that_grow_are_named():
    found = nhcs.modes(
        nhcs.Helmholtz(box(2, 6), order=2, domain={"alpha": -4, "capacity": 1}), count=2
    )
    assert np.sign(found.frequencies) * (2 * np.pi * found.frequencies) ** 2 == pytest.approx(
        [-4, np.pi**2 - 4], rel=1e-3
    )
    assert "1 of these modes grow" in found.warnings[0]


def test_all_the_modes_of_a_tiny_mesh_are_found_and_no_more():
    problem = nhcs.Poisson(
        box(2, 1), order=2, domain={"capacity": 1}, boundary={"r": {"where": RIGHT, "value": 0}}
    )
    assert nhcs.modes(problem).frequencies == pytest.approx(
        reference_modes(problem, None, 6).frequencies
    )
    with pytest.raises(nhcs.InputError, match="only 6 modes"):
        nhcs.modes(problem, count=7)


def test_accuracy_refines_an_l_until_its_first_mode_is_right():
    shape = without(box(2, 4), lambda x: (x[0] > 0.5) & (x[1] > 0.5))
    found = nhcs.modes(
        nhcs.Poisson(
            shape, order=2, accuracy=0.01, domain={"capacity": 1}, boundary={"all": {"value": 0}}
        ),
        count=1,
    )
    assert (np.pi * found.frequencies[0]) ** 2 == pytest.approx(
        9.63972, rel=3e-4
    )  # Fox, Henrici and Moler


def test_the_command_writes_the_shapes_and_a_sweep_tabulates_the_frequencies(run, tmp_path):
    case = f'mesh = "{(MESHES / "plate_with_hole.msh").as_posix()}"\nphysics = "elasticity"\n'
    case += "parameters.e = { range = [1, 4] }\n"
    case += 'boundary.bottom.displacement = [0, 0]\n[domain]\nyoung = "e"\npoisson = 0.3\n'
    (tmp_path / "a.toml").write_text(case)
    status, _, message = run("modes", "a.toml")
    assert (status, "density is missing" in message) == (2, True)
    (tmp_path / "a.toml").write_text(f"{case}density = 2\n")
    assert run("modes", "a.toml", "--count", "0")[0] == 2
    ours, theirs = (
        json.loads(run("modes", "a.toml", "--count", 3, "--set", "e=1", "--json", *more)[1])
        for more in ([], ["--reference"])
    )
    assert ours["frequencies"] == pytest.approx(theirs["frequencies"], rel=0.01)
    assert "mode_3" in run("modes", "a.toml", "--count", 3)[1]
    assert list(meshio.read("a_modes.vtu").point_data) == ["mode_1", "mode_2", "mode_3"]
    assert run("sweep", "a.toml", "--samples", 4, "--modes", 2, "-o", "out")[0] == 0
    rows = np.genfromtxt("out/results.csv", delimiter=",", names=True, usecols=range(6))
    assert rows["frequency_2"] == pytest.approx(ours["frequencies"][1] * np.sqrt(rows["e"]))
    assert "number of modes" in run("sweep", "a.toml", "--samples", 4, "-o", "out")[2]


def test_what_is_kept_for_a_problem_goes_with_it():
    clamp = {"a": {"where": LEFT, "displacement": [0, 0]}, "b": {"where": RIGHT, "force": [0, 1e9]}}
    problem = nhcs.Elasticity(box(2, 24), order=2, law="stvk", domain=STEEL, boundary=clamp)
    kept = weakref.ref(nhcs.modes(problem).postprocessor.discretisation)
    nhcs.solve(problem)
    del problem
    gc.collect()
    assert kept() is None


def test_a_picture_has_a_tile_for_each_mode_that_strains_the_body(tmp_path, monkeypatch):
    monkeypatch.setattr("nhcs_fem.results.picture._by_pyvista", lambda *_: False)
    free = nhcs.Elasticity(box(2, 3), domain={"young": 1, "poisson": 0.3, "density": 1})
    nhcs.plot(nhcs.modes(free, count=5), tmp_path / "modes.png")
    with Image.open(tmp_path / "modes.png") as picture:
        assert picture.size == (1040, 455)
