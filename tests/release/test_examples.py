"""Each example runs, writes its files, and gets the answer that its physics predicts.

The examples are the scripts in examples/. The corrector is the CNN inside the learned operator.
`finite_peak` is the highest von Mises stress or flux that is not due to a singular point.
"""

import re
import runpy
import sys
from dataclasses import replace

import meshio
import numpy as np
import pytest

import nhcs_fem as nhcs
from nhcs_fem.learning.recipes import RECIPES, SampleCounts
from tests.support import MESHES, ROOT, brief_recipe, relative_mse

EXAMPLES = ROOT / "examples"
# A picture with fewer bytes than this is probably blank.
MIN_PICTURE_BYTES = 20_000
MIN_LARGE_PICTURE_BYTES = 50_000


@pytest.fixture
def run_example(tmp_path, monkeypatch):
    """Give a function that runs an example in `tmp_path`, and returns its global variables."""
    monkeypatch.chdir(tmp_path)

    def run_script(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        return runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")

    return run_script


def test_the_plate_example_reaches_its_accuracy_without_gmsh(
    run_example, tmp_path, capsys, monkeypatch
):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    run_example("plate_with_hole")
    output = capsys.readouterr().out
    rows = re.findall(r"^(Linear elements|Trained NHCS) +(\S+)%", output, re.MULTILINE)
    squared_errors = {name: (float(percent) / 100) ** 2 for name, percent in rows}
    assert squared_errors["Trained NHCS"] < min(1e-9, squared_errors["Linear elements"] / 1e4)
    assert "with the CNN" in output
    assert "no finite peak" in output

    # The example lifts the top edge by 0.12.
    displacement = meshio.read(tmp_path / "plate_with_hole.vtu").point_data["displacement"]
    assert displacement[:, 1].max() == pytest.approx(0.12)
    assert (tmp_path / "plate_with_hole.png").stat().st_size > MIN_LARGE_PICTURE_BYTES


def test_the_plate_example_explains_a_mesh_without_its_groups(run_example, capsys):
    with pytest.raises(SystemExit, match="2"):
        run_example("plate_with_hole", MESHES / "bracket.msh")
    assert "Its boundary groups are: wall, tip" in capsys.readouterr().err


def test_the_hodge_stars_alone_reach_the_accuracy_of_the_plate_example():
    problem = nhcs.load_case(EXAMPLES / "plate_with_hole.toml")
    refined = nhcs.Elasticity(
        problem.mesh,
        domain={"young": 8.2e6, "poisson": 0.31},
        boundary={"bottom": {"displacement": [0, 0]}, "top": {"uy": 0.12}},
        order=2,
        accuracy=1e-3,
    )
    reference = nhcs.solve_reference(refined).values[: len(problem.mesh.points)]
    query = {"E": 8.2e6, "nu": 0.31, "lift": 0.12}
    learned = nhcs.train(problem, corrector=False, progress=False).solve(query)
    linear_error = relative_mse(nhcs.solve(problem, query).values, reference)
    assert relative_mse(learned.values, reference) < min(1e-9, linear_error / 1e4)


def test_the_example_of_a_custom_corrector_beats_linear_elements(run_example, capsys):
    run_example("own_corrector")
    linear, corrected = map(float, re.findall(r"(\S+)%", capsys.readouterr().out))
    assert corrected < linear / 2


def test_the_link_example_finds_the_peak_that_linear_elements_miss(
    run_example, gmsh, brief_training, tmp_path
):
    solutions = run_example("link")["solutions"]
    true_peak = solutions["truth"].finite_peak
    model_peak = solutions["NHCS"].finite_peak
    assert solutions["linear elements"].finite_peak / true_peak < 0.7
    # Brief training takes its ground truth from quadratic elements on the unrefined mesh.
    assert model_peak / true_peak == pytest.approx(1, abs=0.08)
    assert meshio.read(tmp_path / "link.vtu").cell_data["peak"][0].max() >= model_peak
    assert (tmp_path / "link.png").stat().st_size > MIN_LARGE_PICTURE_BYTES


def test_the_quenched_gear_cools_faster_at_a_tooth_than_at_the_hub(run_example, gmsh, tmp_path):
    history = run_example("quench")["solution"].history
    # The air is at 300 K, and the gear starts at 1100 K.
    assert 300 < history["probe_tooth"][-1] < history["probe_hub"][-1] < 1100
    assert (tmp_path / "quench.pvd").exists()
    assert (tmp_path / "quench.png").stat().st_size > MIN_PICTURE_BYTES


def test_the_tuning_fork_has_six_rigid_modes_and_then_the_note_of_a_cantilever(
    run_example, gmsh, tmp_path
):
    variables = run_example("tuning_fork")
    frequencies = variables["modes"].frequencies
    assert (frequencies[:6] == 0).all()
    assert frequencies[6] == pytest.approx(variables["beam_frequency"], rel=0.15)
    assert (tmp_path / "tuning_fork.png").stat().st_size > MIN_PICTURE_BYTES


def test_the_leaf_spring_is_linear_at_first_and_then_stiffens(run_example, tmp_path):
    variables = run_example("leaf_spring")
    deflections = variables["deflections"]
    linear_deflections = variables["linear_deflections"]
    assert deflections[0] == pytest.approx(linear_deflections[0], rel=0.05)
    assert deflections[-1] < 0.7 * linear_deflections[-1]
    assert (tmp_path / "leaf_spring.png").stat().st_size > MIN_PICTURE_BYTES


def test_the_best_hole_is_an_ellipse_of_two_to_one(run_example, gmsh, brief_training, tmp_path):
    # In an infinite plate, the best hole's axes are in the ratio of the two remote stresses, 100
    # and 50 MPa. The stress all round it is their sum.
    variables = run_example("hole_shape")
    reference_peak = variables["reference"].finite_peak
    assert variables["axis_ratio"] == pytest.approx(2, rel=0.1)
    assert variables["best"].finite_peak == pytest.approx(reference_peak, rel=0.03)
    assert reference_peak == pytest.approx(150, rel=0.06)
    assert (tmp_path / "hole_shape.png").stat().st_size > MIN_PICTURE_BYTES


def test_the_micrograph_example_beats_averaging_even_when_cut_short(
    run_example, monkeypatch, tmp_path
):
    def make_short_recipe(linear_elements, *_):
        recipe = brief_recipe(linear_elements, True, batches=100)
        return replace(recipe, sample_counts=SampleCounts(16, 4, 4))

    monkeypatch.setitem(RECIPES, "default", make_short_recipe)
    errors = run_example("micrograph")["errors"]
    assert np.linalg.norm(errors["NHCS"]) < 0.7 * np.linalg.norm(errors["each cell's mean"])
    assert (tmp_path / "micrograph.png").stat().st_size > MIN_PICTURE_BYTES


@pytest.mark.parametrize("name", ["poisson", "helmholtz", "composite"])
def test_a_training_example_beats_linear_elements_even_when_cut_short(
    run_example, brief_training, name
):
    report = run_example(name)["model"].report
    assert report.median < report.linear_median / 10


def test_the_hidden_inclusion_is_found(run_example):
    variables = run_example("hidden_inclusion")
    assert variables["nominal_error"] / variables["fitted_error"] > 300

    # The example hides a disc of conductivity 8 and radius 0.18 at (0.6, 0.4).
    grid = meshio.read("hidden_inclusion.vtu")
    cell_centres = grid.points[grid.cells[0].data].mean(axis=1)
    distance = np.linalg.norm(cell_centres - [0.6, 0.4, 0], axis=1)
    conductivity = grid.cell_data["conductivity"][0]
    assert np.median(conductivity[distance < 0.15]) == pytest.approx(8, rel=0.25)
    assert np.median(conductivity[distance > 0.21]) == pytest.approx(1, rel=0.05)


def test_the_magnetic_energy_is_that_of_nedelec_elements(run_example):
    variables = run_example("magnetostatics")
    assert variables["energy"] == pytest.approx(variables["nedelec_energy"], rel=1e-6)


def test_optimising_the_thickness_lowers_the_compliance(run_example):
    history = run_example("compliance")["history"]
    assert history[-1] < 0.75 * history[0]


def test_the_scikit_fem_plugin_example_solves_its_equations(run_example):
    variables = run_example("skfem_plugin")
    free_values = variables["displacement"][variables["free_dofs"]]
    residual = variables["matrix"] @ free_values - variables["load"]
    assert np.linalg.norm(residual) <= 1e-8 * np.linalg.norm(variables["load"])


def test_the_reaction_of_the_bracket_balances_its_load():
    problem = nhcs.load_case(EXAMPLES / "bracket.toml")
    solution = nhcs.solve(problem, {"down": 800, "sideways": 100})
    assert solution.reactions["wall"] == pytest.approx([0, 800, -100], abs=1e-4)
