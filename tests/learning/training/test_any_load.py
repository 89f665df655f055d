"""One training for a mesh, its supports and its materials."""

import json
from dataclasses import replace

import pytest

import nhcs_fem as nhcs
from benchmarks.parts import INCLUSION, PARTS
from benchmarks.real.judging import errors, readings, resolved, unseen_loads
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.learning.recipes import SampleCounts, default_recipe
from nhcs_fem.learning.train import run_training
from tests.support import MESHES, relative_mse

STRIP = PARTS["strip"]
TIP = {"where": "x > 3 - 1e-9", "traction": [1, 0]}


def trained(problem):
    return run_training(
        replace(
            default_recipe(get_static_solver(problem), None, True),
            sample_counts=SampleCounts(192, 16, 64),
            star_steps=75,
        ),
        problem,
        truth=1,
    ).model


@pytest.fixture(scope="module")
def strip(tmp_path_factory):
    folder = tmp_path_factory.mktemp("strip")
    try:
        mesh = nhcs.read_mesh(STRIP.mesh(folder / "strip.msh", 0.1))
    except ImportError:
        pytest.skip("Gmsh cannot be loaded")
    trained(STRIP.family(mesh)).save(folder / "any.safetensors")
    return mesh, folder / "any.safetensors"


def test_kinds_of_load_that_it_never_saw_have_their_peak(strip):
    mesh, path = strip
    for name, case in unseen_loads(STRIP, mesh, (1.5, 0.2)).items():
        model, truth = nhcs.load_model(path, case), nhcs.solve(resolved(case, 1e-3))
        real = errors(
            [readings(STRIP, case, solution := model.solve())], [readings(STRIP, case, truth)]
        )
        assert real["vertex peak"] < 0.02, name
        assert real["values"] < 3 * model.report.worst, name
        assert solution.postprocessor.result.warnings == (), name


@pytest.mark.parametrize(
    ("domain", "load"),
    [
        ({}, {"where": "x > 3 - 1e-9 and y > 0.39", "force": [0, 1]}),
        ({"body_force": [0, "exp(-((x - 2.4)^2 + y^2) / 0.004)"]}, None),
    ],
)
def test_a_load_that_is_too_local_gets_a_warning_and_the_plain_estimate(strip, domain, load):
    solution = nhcs.load_model(strip[1], STRIP.loaded(strip[0], domain, load)).solve()
    assert "too local for this model" in " ".join(solution.warnings)
    assert solution.estimated_error > 0.05


@pytest.mark.parametrize(
    ("domain", "load", "options", "cause"),
    [
        ({"poisson": 0.45}, TIP, {}, "poisson of material 1 was nu and is now 0.45"),
        ({"young": 2000}, TIP, {}, "young of material 1 was 1000"),
        ({}, {"where": "x > 3 - 1e-9", "uy": 0}, {}, "number of vertices with uy held"),
        ({}, TIP, {"curved": False}, "curved was true"),
        ({}, TIP, {"plane": "strain"}, "plane was stress"),
    ],
)
def test_other_supports_and_materials_are_refused(strip, domain, load, options, cause):
    with pytest.raises(nhcs.InputError, match=cause):
        nhcs.load_model(strip[1], STRIP.loaded(strip[0], domain, load, **options))


def test_a_sweep_takes_the_model_of_another_case(strip, tmp_path):
    mesh, path = strip
    weighed = STRIP.loaded(
        mesh, {"body_force": [0, "g"]}, None, parameters={"g": {"range": [1, 2]}}
    )
    model = nhcs.load_model(path, STRIP.family(mesh))
    assert nhcs.run_sweep(weighed, tmp_path, samples=4, model=model, progress=False).failed == 0


def test_heat_with_other_sources_and_held_values_and_its_tables_in_another_order(gmsh, tmp_path):
    mesh = nhcs.read_mesh(INCLUSION.mesh(tmp_path / "wall.msh", 0.12))

    def wall(regions, cold, ambient):
        sides = {
            "cold": {"where": "x < 1e-9", "value": cold},
            "air": {"where": "x > 2 - 1e-9", "transfer": 3, "ambient": ambient},
        }
        return nhcs.Poisson(mesh, region=regions, boundary=sides)

    trained(wall({"disc": {"conductivity": 8}, "wall": {"conductivity": 1}}, 1, 0)).save(
        tmp_path / "m"
    )
    regions = {
        "wall": {"conductivity": 1, "source": "x*y"},
        "disc": {"conductivity": 8, "source": 5},
    }
    for cold, gain in ((20, 40), ("20 + sin(pi*y)", 8)):
        other = wall(regions, cold, 21)
        found, truth = (
            nhcs.load_model(tmp_path / "m", other).solve(),
            nhcs.solve(resolved(other, 1e-3)),
        )
        linear, count = nhcs.solve(other), len(mesh.points)
        ours, plain = (
            relative_mse(s.field("flux"), truth.field("flux")[:count]) for s in (found, linear)
        )
        assert ours < plain / gain
        assert found.finite_peak == pytest.approx(truth.finite_peak, rel=0.02)


def test_the_command_trains_a_case_that_has_no_parameters(run, brief_training, tmp_path):
    case = f'mesh = "{(MESHES / "plate_with_hole.msh").as_posix()}"\nphysics = "poisson"\n[boundary.hole]\nvalue = 0\n'
    (tmp_path / "a.toml").write_text(case)
    (tmp_path / "b.toml").write_text(f"{case}[boundary.top]\nflux = 1\n")
    assert "train for any load" in run("train", "a.toml", "-o", "m")[2]
    assert "auto" in run("train", "a.toml", "-o", "m", "--corrector", "maybe")[2]
    report = json.loads(
        run("train", "a.toml", "-o", "m", "--any-load", "--corrector", "OFF", "--json")[1]
    )
    assert (report["any_load"], report["corrector"]) == (True, False)
    assert report["stress_median"] < report["linear_stress_median"]
    answer = json.loads(run("solve", "b.toml", "--model", "m", "--json")[1])
    assert (answer["method"], answer["reactions"]["hole"]) == ("nhcs", pytest.approx(-1, rel=1e-3))
