import json
import os
import subprocess
import sys

import meshio
import pytest

from tests.support import MESHES, ROOT

PLATE = ROOT / "examples" / "plate_with_hole.toml"


def test_info_gives_the_facts_of_the_plate(run):
    status, out, _ = run("info", MESHES / "plate_with_hole.msh", "--json")
    facts = json.loads(out)
    assert (status, facts["dimension"], facts["components"], facts["measure"]) == (
        0,
        2,
        1,
        pytest.approx(0.96),
    )
    assert {
        "dim": 1,
        "tag": 5,
        "name": "hole",
        "count": 24,
        "measure": pytest.approx(0.8),
    } in facts["groups"]
    assert "hole" in run("info", MESHES / "plate_with_hole.msh")[1]


@pytest.mark.parametrize("physics", ["poisson", "helmholtz", "elasticity"])
@pytest.mark.parametrize("name", ["two_materials", "bracket"])
def test_two_commands_lead_from_a_mesh_to_paraview(run, tmp_path, name, physics):
    assert run("init", MESHES / f"{name}.msh", "--physics", physics)[0] == 0
    status, out, _ = run("solve", f"{name}.toml", "--json")
    result = json.loads(out)
    assert (status, result["status"], result["method"]) == (0, "converged", "quadratic")
    assert all(
        "true value is infinite" in text or "estimated error" in text for text in result["warnings"]
    )
    assert (result["estimated_error"] > 0.1) == any(
        "estimated error" in text for text in result["warnings"]
    )
    assert result["residual"] <= 1e-8
    assert (
        abs(
            meshio.read(f"{name}.vtu").point_data[
                "displacement" if physics == "elasticity" else "u"
            ]
        ).max()
        == result["max_abs"]
        > 0
    )
    assert "may hold your work" in run("init", MESHES / f"{name}.msh", "--physics", physics)[2]


def test_a_starter_case_quotes_any_group_name(run, tmp_path):
    text = (MESHES / "unit_square.msh").read_text().replace('"bottom"', '"in.let \\ [é] #1"')
    (tmp_path / "a b.msh").write_text(text, encoding="utf-8")
    run("init", "a b.msh", "--physics", "poisson")
    assert json.loads(run("solve", "a b.toml", "--json")[1])["reactions"] == {
        "in.let \\ [é] #1": pytest.approx(-1)
    }


def test_train_solve_and_sweep_work_together(run, brief_training):
    case = ROOT / "examples" / "two_materials.toml"
    status, out, _ = run(
        "train", case, "-o", "m.safetensors", "--truth", "0", "--json", "--material", "k.vtu"
    )
    assert (status, json.loads(out)["beats_linear"]) == (0, True)
    flows = [
        json.loads(run("solve", case, "-o", "a.vtu", "--set", "k_rib=4e1", "--json", *method)[1])[
            "reactions"
        ]["hot"]
        for method in ([], ["--model", "m.safetensors"], ["--reference"])
    ]
    assert abs(flows[1] - flows[2]) < abs(flows[0] - flows[2])
    assert (
        "outside the trained range"
        in run("solve", case, "-o", "a.vtu", "--model", "m.safetensors", "--set", "k_rib=99")[2]
    )
    assert (
        json.loads(
            run("sweep", case, "--samples", 9, "-o", "out", "--model", "m.safetensors", "--json")[1]
        )["queries"]
        == 9
    )
    assert run("solve", PLATE, "-o", "a.vtu", "--model", "m.safetensors")[0] == 2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["info", "gone.msh"], "does not exist"),
        (["init", MESHES / "bracket.msh", "--physics", "elastic"], 'Did you mean "elasticity"'),
        (["solve", MESHES / "bracket.msh", "-o", "a.vtu"], "nhcs init"),
        (["solve", PLATE, "-o", "a.txt"], ".vtu or .vtk"),
        (["solve", PLATE, "-o", "a.vtu", "--plot", "gone/a.png"], "does not exist"),
        (["solve", PLATE, "-o", "a.vtu", "--set", "nu"], "NAME=VALUE"),
        (["solve", PLATE, "-o", "a.vtu", "--set", "nu=0.6"], "for nu = 0.6"),
        (["solve", PLATE, "-o", "a.vtu", "--model", "m", "--reference"], "not both"),
        (["train", PLATE, "-o", PLATE], "would be overwritten"),
        (["sweep", PLATE, "-o", "out"], "either samples or a table"),
        (["sweep", PLATE, "-o", "out", "--samples", 0], "from 1"),
        (["sweep", PLATE, "-o", "out", "--samples", 2, "--workers", 0], "workers"),
    ],
    ids=lambda value: value if isinstance(value, str) else value[0],
)
def test_bad_input_exits_with_2_and_writes_nothing(run, tmp_path, arguments, cause):
    status, out, err = run(*arguments)
    assert (status, out) == (2, "")
    assert cause in err
    assert not list(tmp_path.iterdir())


def test_a_solve_that_cannot_converge_exits_with_1(run, tmp_path):
    mesh = (MESHES / "unit_square.msh").as_posix()
    (tmp_path / "a.toml").write_text(
        f'mesh = "{mesh}"\nphysics = "helmholtz"\n[domain]\nalpha = 1e-30\nsource = 1\n'
    )
    status, out, _ = run("solve", "a.toml", "--json")
    assert (status, json.loads(out)["status"]) == (1, "not converged")
    assert not (tmp_path / "a.vtu").exists()


def test_info_and_an_untrained_solve_load_no_heavy_library_and_compile_once(tmp_path):
    script = f"""
import sys
from nhcs_fem.cli import app
from nhcs_fem.discrete.assembly import _assemble_rows
app(["info", {str(MESHES / "bracket.msh")!r}], standalone_mode=False)
app(["solve", {str(PLATE)!r}, "-o", "a.vtu"], standalone_mode=False)
print(sorted({{"torch", "gmsh", "pyvista", "dask", "skfem"}} & set(sys.modules)), len(_assemble_rows.stats.cache_misses))
"""
    runs = [
        subprocess.run(
            [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
        )
        for _ in range(2)
    ]
    assert runs[1].stdout.splitlines()[-1] == "[] 0"


def test_a_missing_argument_is_a_message(run):
    status, _, err = run("solve")
    assert (status, "Missing argument" in err) == (2, True)


def test_a_damaged_or_unwritable_kernel_cache_costs_only_time(tmp_path):
    script = "import numpy; from nhcs_fem.mesh.mesh import label_components as f; print(f(numpy.array([[0, 2]]), 3))"

    def labels():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.run(
            [sys.executable, "-c", script], env=environment, capture_output=True, text=True
        ).stdout

    assert labels() == "[0 1 0]\n"
    for pattern in ("*.nbc", "*.nbi"):
        (kept,) = tmp_path.rglob(pattern)
        kept.write_bytes(kept.read_bytes()[:40])
        assert labels() == "[0 1 0]\n"
        assert kept.stat().st_size > 40
    kept.unlink()
    kept.mkdir()  # which not even root can write to
    assert labels() == "[0 1 0]\n"
