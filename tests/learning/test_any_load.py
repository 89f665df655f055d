"""A model for any load, which is trained once for a mesh, its supports and its materials.

Expected values come from quadratic elements on an adaptively refined mesh.

`finite_peak` is the highest von Mises stress or flux that is not due to a singular point.
"""

import json
from dataclasses import replace

import pytest

import nhcs_fem as nhcs
from benchmarks.parts import INCLUSION, PARTS
from benchmarks.real.loads import pose_unseen_loads
from benchmarks.real.metrics import extract_quantities, measure_worst_errors
from benchmarks.real.quadratic import with_quadratic_elements
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.learning.recipes import SampleCounts, default_recipe
from nhcs_fem.learning.train import run_training
from tests.support import MESHES, relative_mse

STRIP = PARTS["strip"]
STRIP_TIP = "x > 3 - 1e-9"
TIP_PULL = {"where": STRIP_TIP, "traction": [1, 0]}
HOLE_CENTRE_X = 1.5
HOLE_RADIUS = 0.2

CASE_WITHOUT_PARAMETERS = f"""\
mesh = "{(MESHES / "plate_with_hole.msh").as_posix()}"
physics = "poisson"
[boundary.hole]
value = 0
"""


def train_for_any_load(problem):
    """Train by the default recipe, with fewer samples and steps."""
    recipe = default_recipe(get_static_solver(problem), any_load=True)
    sample_counts = SampleCounts(training=192, validation=16, test=64)
    recipe = replace(recipe, sample_counts=sample_counts, star_steps=75)
    return run_training(recipe, problem, truth=1).model


@pytest.fixture(scope="module")
def strip_mesh(tmp_path_factory):
    """A coarse mesh of a strip with a hole."""
    path = tmp_path_factory.mktemp("strip") / "strip.msh"
    try:
        return nhcs.read_mesh(STRIP.mesh(path, size=0.1))
    except ImportError:
        pytest.skip("Gmsh cannot be loaded")


@pytest.fixture(scope="module")
def strip_model_path(strip_mesh, tmp_path_factory):
    """The file of a model for any load on the strip, which is clamped at x = 0."""
    path = tmp_path_factory.mktemp("model") / "strip.safetensors"
    train_for_any_load(STRIP.family(strip_mesh)).save(path)
    return path


def test_unseen_kinds_of_load_get_the_right_peak_stress(strip_mesh, strip_model_path):
    problems = pose_unseen_loads(STRIP, strip_mesh, (HOLE_CENTRE_X, HOLE_RADIUS))
    for name, problem in problems.items():
        model = nhcs.load_model(strip_model_path, problem)
        solution = model.solve()
        accurate = nhcs.solve(with_quadratic_elements(problem, 1e-3))
        model_errors = measure_worst_errors(
            [extract_quantities(STRIP, problem, solution)],
            [extract_quantities(STRIP, problem, accurate)],
        )
        assert model_errors["vertex peak"] < 0.02, name
        assert model_errors["values"] < 3 * model.report.worst, name
        assert solution.postprocessor.result.warnings == (), name


@pytest.mark.parametrize(
    ("domain", "load"),
    [
        ({}, {"where": f"{STRIP_TIP} and y > 0.39", "force": [0, 1]}),
        ({"body_force": [0, "exp(-((x - 2.4)^2 + y^2) / 0.004)"]}, None),
    ],
    ids=["force at a corner", "narrow body force"],
)
def test_a_load_that_is_too_local_gets_a_warning_and_a_large_error_estimate(
    strip_mesh, strip_model_path, domain, load
):
    problem = STRIP.clamped_problem(strip_mesh, domain, load)
    solution = nhcs.load_model(strip_model_path, problem).solve()
    assert "too local for this model" in " ".join(solution.warnings)
    assert solution.estimated_error > 0.05


@pytest.mark.parametrize(
    ("domain", "load", "options", "message"),
    [
        ({"poisson": 0.45}, TIP_PULL, {}, "poisson of material 1 was nu and is now 0.45"),
        ({"young": 2000}, TIP_PULL, {}, "young of material 1 was 1000"),
        ({}, {"where": STRIP_TIP, "uy": 0}, {}, "number of vertices with uy held"),
        ({}, TIP_PULL, {"curved": False}, "curved was true"),
        ({}, TIP_PULL, {"plane": "strain"}, "plane was stress"),
    ],
)
def test_other_supports_and_materials_are_refused(
    strip_mesh, strip_model_path, domain, load, options, message
):
    with pytest.raises(nhcs.InputError, match=message):
        nhcs.load_model(
            strip_model_path, STRIP.clamped_problem(strip_mesh, domain, load, **options)
        )


def test_a_sweep_takes_the_model_of_a_case_with_other_loads(strip_mesh, strip_model_path, tmp_path):
    model = nhcs.load_model(strip_model_path, STRIP.family(strip_mesh))
    under_gravity = STRIP.clamped_problem(
        strip_mesh, {"body_force": [0, "g"]}, None, parameters={"g": {"range": [1, 2]}}
    )
    sweep = nhcs.run_sweep(under_gravity, tmp_path, samples=4, model=model, progress=False)
    assert sweep.failed == 0


def test_a_heat_model_solves_for_other_sources_dirichlet_values_and_orders_of_regions(
    gmsh, tmp_path
):
    mesh = nhcs.read_mesh(INCLUSION.mesh(tmp_path / "wall.msh", size=0.12))
    vertex_count = len(mesh.points)

    def wall(regions, dirichlet_value, ambient):
        boundary = {
            "cold": {"where": "x < 1e-9", "value": dirichlet_value},
            "air": {"where": "x > 2 - 1e-9", "transfer": 3, "ambient": ambient},
        }
        return nhcs.Poisson(mesh, region=regions, boundary=boundary)

    path = tmp_path / "wall.safetensors"
    unheated_regions = {"disc": {"conductivity": 8}, "wall": {"conductivity": 1}}
    train_for_any_load(wall(unheated_regions, dirichlet_value=1, ambient=0)).save(path)

    heated_regions = {
        "wall": {"conductivity": 1, "source": "x*y"},
        "disc": {"conductivity": 8, "source": 5},
    }
    for dirichlet_value, required_gain in [(20, 40), ("20 + sin(pi*y)", 8)]:
        problem = wall(heated_regions, dirichlet_value, ambient=21)
        solution = nhcs.load_model(path, problem).solve()
        accurate = nhcs.solve(with_quadratic_elements(problem, 1e-3))
        accurate_flux = accurate.field("flux")[:vertex_count]
        model_error = relative_mse(solution.field("flux"), accurate_flux)
        linear_error = relative_mse(nhcs.solve(problem).field("flux"), accurate_flux)
        assert model_error < linear_error / required_gain
        assert solution.finite_peak == pytest.approx(accurate.finite_peak, rel=0.02)


@pytest.mark.parametrize(
    ("flags", "message"), [([], "train for any load"), (["--corrector", "maybe"], "auto")]
)
def test_the_command_says_how_to_mend_a_refused_training(run, tmp_path, flags, message):
    (tmp_path / "unloaded.toml").write_text(CASE_WITHOUT_PARAMETERS)
    _, _, stderr = run("train", "unloaded.toml", "-o", "model", *flags)
    assert message in stderr


def test_the_command_trains_a_case_that_has_no_parameters(run, brief_training, tmp_path):
    (tmp_path / "unloaded.toml").write_text(CASE_WITHOUT_PARAMETERS)
    flags = ["--any-load", "--corrector", "OFF", "--json"]
    _, stdout, _ = run("train", "unloaded.toml", "-o", "model", *flags)
    report = json.loads(stdout)
    assert (report["any_load"], report["corrector"]) == (True, False)
    assert report["stress_median"] < report["linear_stress_median"]

    (tmp_path / "heated.toml").write_text(CASE_WITHOUT_PARAMETERS + "[boundary.top]\nflux = 1\n")
    _, stdout, _ = run("solve", "heated.toml", "--model", "model", "--json")
    summary = json.loads(stdout)
    assert summary["method"] == "nhcs"
    # All the heat that enters at the top leaves through the hole.
    assert summary["reactions"]["hole"] == pytest.approx(-1, rel=1e-3)
