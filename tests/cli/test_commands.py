"""The subcommands of `nhcs`, their exit statuses, and the way from a mesh to a result.

A case is the description of a problem: its mesh, materials, supports and loads. A starter case is
the case file that `nhcs init` writes for a mesh.
"""

import json

import meshio
import pytest

from tests.support import MESHES, ROOT

PLATE_CASE = ROOT / "examples" / "plate_with_hole.toml"
PLATE_MESH = MESHES / "plate_with_hole.msh"


@pytest.fixture
def run_json(run):
    """Give a function that runs a command with --json, checks its success and parses its output."""

    def run_and_parse(*arguments):
        status, stdout, stderr = run(*arguments, "--json")
        assert status == 0, stderr
        return json.loads(stdout)

    return run_and_parse


def test_info_measures_the_mesh_and_its_groups(run_json):
    """The plate is the unit square, less a square hole whose sides are 0.2."""
    report = run_json("info", PLATE_MESH)
    assert report["dimension"] == 2
    assert report["components"] == 1
    assert report["measure"] == pytest.approx(0.96)
    hole = {"dim": 1, "tag": 5, "name": "hole", "count": 24, "measure": pytest.approx(0.8)}
    assert hole in report["groups"]


def test_info_prints_the_names_of_the_groups(run):
    _, stdout, _ = run("info", PLATE_MESH)
    assert "hole" in stdout


@pytest.mark.parametrize("physics", ["poisson", "helmholtz", "elasticity"])
@pytest.mark.parametrize("name", ["two_materials", "bracket"])
def test_init_and_solve_lead_from_a_mesh_to_paraview(run, run_json, name, physics):
    init_command = ("init", MESHES / f"{name}.msh", "--physics", physics)
    status, _, _ = run(*init_command)
    assert status == 0

    report = run_json("solve", f"{name}.toml")
    assert report["status"] == "converged"
    assert report["method"] == "quadratic"
    assert report["residual"] <= 1e-8
    # A starter case may warn of a singularity or of a coarse mesh, but of nothing else.
    for warning in report["warnings"]:
        assert "true value is infinite" in warning or "estimated error" in warning
    warns_of_error = any("estimated error" in warning for warning in report["warnings"])
    assert warns_of_error == (report["estimated_error"] > 0.1)

    unknown_name = "displacement" if physics == "elasticity" else "u"
    saved_values = meshio.read(f"{name}.vtu").point_data[unknown_name]
    assert abs(saved_values).max() == report["max_abs"] > 0

    # A second init does not overwrite the case.
    _, _, stderr = run(*init_command)
    assert "may hold your work" in stderr


def test_a_starter_case_quotes_any_group_name(run, run_json, tmp_path):
    """The renamed side is the only Dirichlet boundary, so the whole unit source leaves there."""
    awkward_name = "in.let \\ [é] #1"
    mesh_text = (MESHES / "unit_square.msh").read_text().replace('"bottom"', f'"{awkward_name}"')
    (tmp_path / "a b.msh").write_text(mesh_text, encoding="utf-8")
    run("init", "a b.msh", "--physics", "poisson")
    assert run_json("solve", "a b.toml")["reactions"] == {awkward_name: pytest.approx(-1)}


def test_a_trained_model_serves_solve_and_sweep(run, run_json, brief_training):
    case = ROOT / "examples" / "two_materials.toml"
    with_model = ("--model", "m.safetensors")
    report = run_json("train", case, "-o", "m.safetensors", "--truth", "0", "--material", "k.vtu")
    assert report["beats_linear"] is True

    def heat_flow(*options):
        report = run_json("solve", case, "-o", "a.vtu", "--set", "k_rib=4e1", *options)
        return report["reactions"]["hot"]

    linear_flow = heat_flow()
    model_flow = heat_flow(*with_model)
    reference_flow = heat_flow("--reference")
    assert abs(model_flow - reference_flow) < abs(linear_flow - reference_flow)

    _, _, stderr = run("solve", case, "-o", "a.vtu", *with_model, "--set", "k_rib=99")
    assert "outside the trained range" in stderr
    assert run_json("sweep", case, "--samples", 9, "-o", "out", *with_model)["queries"] == 9
    status_for_another_case, _, _ = run("solve", PLATE_CASE, "-o", "a.vtu", *with_model)
    assert status_for_another_case == 2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["info", "gone.msh"], "does not exist"),
        (["init", MESHES / "bracket.msh", "--physics", "elastic"], 'Did you mean "elasticity"'),
        (["solve", MESHES / "bracket.msh", "-o", "a.vtu"], "nhcs init"),
        (["solve", PLATE_CASE, "-o", "a.txt"], ".vtu or .vtk"),
        (["solve", PLATE_CASE, "-o", "a.vtu", "--plot", "gone/a.png"], "does not exist"),
        (["solve", PLATE_CASE, "-o", "a.vtu", "--set", "nu"], "NAME=VALUE"),
        (["solve", PLATE_CASE, "-o", "a.vtu", "--set", "nu=0.6"], "for nu = 0.6"),
        (["solve", PLATE_CASE, "-o", "a.vtu", "--model", "m", "--reference"], "not both"),
        (["train", PLATE_CASE, "-o", PLATE_CASE], "would be overwritten"),
        (["sweep", PLATE_CASE, "-o", "out"], "either samples or a table"),
        (["sweep", PLATE_CASE, "-o", "out", "--samples", 0], "from 1"),
        (["sweep", PLATE_CASE, "-o", "out", "--samples", 2, "--workers", 0], "workers"),
    ],
    ids=lambda value: value if isinstance(value, str) else value[0],
)
def test_bad_input_exits_with_2_and_writes_nothing(run, tmp_path, arguments, cause):
    status, stdout, stderr = run(*arguments)
    assert status == 2
    assert stdout == ""
    assert cause in stderr
    assert not list(tmp_path.iterdir())


def test_a_missing_argument_exits_with_2_and_a_message(run):
    status, _, stderr = run("solve")
    assert status == 2
    assert "Missing argument" in stderr


def test_a_solve_that_cannot_converge_exits_with_1(run, tmp_path):
    """With no support and next to no absorption, the matrix is singular to working precision."""
    mesh = (MESHES / "unit_square.msh").as_posix()
    (tmp_path / "a.toml").write_text(
        f'mesh = "{mesh}"\nphysics = "helmholtz"\n[domain]\nalpha = 1e-30\nsource = 1\n'
    )
    status, stdout, _ = run("solve", "a.toml", "--json")
    assert status == 1
    assert json.loads(stdout)["status"] == "not converged"
    assert not (tmp_path / "a.vtu").exists()
