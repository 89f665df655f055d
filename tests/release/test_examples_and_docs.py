"""The examples, the code in the docs, and each benchmark at its smallest."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
from dataclasses import replace

import meshio
import numpy as np
import pytest

import nhcs_fem as nhcs
from nhcs_fem.learning.recipes import RECIPES, SampleCounts
from tests.support import MESHES, ROOT, brief_recipe, relative_mse

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|toml|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def start(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        return runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")

    return start


def test_the_plate_example_reaches_its_accuracy_without_gmsh(
    example, tmp_path, capsys, monkeypatch
):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    example("plate_with_hole")
    out = capsys.readouterr().out
    rows = re.findall(r"^(Linear elements|Trained NHCS) +(\S+)%", out, re.MULTILINE)
    squared_errors = {name: (float(percent) / 100) ** 2 for name, percent in rows}
    assert squared_errors["Trained NHCS"] < min(1e-9, squared_errors["Linear elements"] / 1e4)
    assert "with the CNN" in out
    assert "no finite peak" in out
    assert meshio.read(tmp_path / "plate_with_hole.vtu").point_data["displacement"][
        :, 1
    ].max() == pytest.approx(0.12)
    assert (tmp_path / "plate_with_hole.png").stat().st_size > 50_000


def test_the_hodge_stars_alone_reach_the_plate_examples_accuracy():
    problem = nhcs.load_case(ROOT / "examples" / "plate_with_hole.toml")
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


def test_the_example_of_ones_own_corrector_beats_linear_elements(example, capsys):
    example("own_corrector")
    linear, corrected = map(float, re.findall(r"(\S+)%", capsys.readouterr().out))
    assert corrected < linear / 2


def test_the_link_example_finds_the_peak_that_linear_elements_miss(
    example, gmsh, brief_training, tmp_path
):
    names = example("link")
    peaks = {
        name: s.finite_peak / names["truth"].finite_peak for name, s in names["solutions"].items()
    }
    assert peaks["linear elements"] < 0.7
    assert peaks["NHCS"] == pytest.approx(
        1, abs=0.08
    )  # cut short, its truth is order 2 on the same mesh
    assert (
        meshio.read(tmp_path / "link.vtu").cell_data["peak"][0].max()
        >= names["solutions"]["NHCS"].finite_peak
    )
    assert (tmp_path / "link.png").stat().st_size > 50_000


def test_the_examples_of_time_modes_and_large_deflection_give_their_known_answers(
    example, gmsh, tmp_path
):
    quench = example("quench")["solution"]
    assert 300 < quench.history["probe_tooth"][-1] < quench.history["probe_hub"][-1] < 1100
    assert (tmp_path / "quench.pvd").exists()
    fork = example("tuning_fork")
    assert (fork["found"].frequencies[:6] == 0).all()
    assert fork["found"].frequencies[6] == pytest.approx(fork["beam"], rel=0.15)
    spring = example("leaf_spring")
    assert spring["drops"][0] == pytest.approx(spring["linear"][0], rel=0.05)
    assert spring["drops"][-1] < 0.7 * spring["linear"][-1]
    assert all(
        (tmp_path / f"{name}.png").stat().st_size > 20_000
        for name in ("quench", "tuning_fork", "leaf_spring")
    )


def test_the_best_hole_is_an_ellipse_of_two_to_one(example, gmsh, brief_training, tmp_path):
    names = example("hole_shape")
    assert names["search"].x[0] ** 2 == pytest.approx(2, rel=0.1)
    assert names["best"].finite_peak == pytest.approx(names["check"].finite_peak, rel=0.03)
    assert names["check"].finite_peak == pytest.approx(150, rel=0.06)
    assert (tmp_path / "hole_shape.png").stat().st_size > 20_000


def test_the_micrograph_example_runs_when_cut_short(example, monkeypatch, tmp_path):
    def brief(classical, *_):
        return replace(
            brief_recipe(classical, True, batches=100), sample_counts=SampleCounts(16, 4, 4)
        )

    monkeypatch.setitem(RECIPES, "default", brief)
    misses = example("micrograph")["misses"]
    assert np.linalg.norm(misses["NHCS"]) < 0.7 * np.linalg.norm(misses["each cell's mean"])
    assert (tmp_path / "micrograph.png").stat().st_size > 20_000


def test_the_plate_example_explains_a_mesh_without_its_groups(example, capsys):
    with pytest.raises(SystemExit, match="2"):
        example("plate_with_hole", MESHES / "bracket.msh")
    assert "Its boundary groups are: wall, tip" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["poisson", "helmholtz", "composite"])
def test_a_training_example_beats_linear_elements_even_when_cut_short(
    example, brief_training, name
):
    report = example(name)["model"].report
    assert report.median < report.linear_median / 10


def test_the_hidden_inclusion_is_found(example):
    names = example("hidden_inclusion")
    assert names["before"] / names["after"] > 300
    grid = meshio.read("hidden_inclusion.vtu")
    distance = np.linalg.norm(grid.points[grid.cells[0].data].mean(axis=1) - [0.6, 0.4, 0], axis=1)
    conductivity = grid.cell_data["conductivity"][0]
    assert np.median(conductivity[distance < 0.15]) == pytest.approx(8, rel=0.25)
    assert np.median(conductivity[distance > 0.21]) == pytest.approx(1, rel=0.05)


def test_the_other_examples_give_their_known_answers(example):
    magnet = example("magnetostatics")
    assert magnet["energy"] == pytest.approx(magnet["nedelec_energy"], rel=1e-6)
    history = example("compliance")["history"]
    assert history[-1] < 0.75 * history[0]
    cube = example("skfem_plugin")
    assert np.linalg.norm(cube["A"] @ cube["u"][cube["I"]] - cube["b"]) <= 1e-8 * np.linalg.norm(
        cube["b"]
    )
    bracket = nhcs.solve(
        nhcs.load_case(ROOT / "examples" / "bracket.toml"), {"down": 800, "sideways": 100}
    )
    assert bracket.reactions["wall"] == pytest.approx([0, 800, -100], abs=1e-4)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))],
    ids=lambda page: page.name,
)
def test_the_code_on_a_page_runs(page, run, tmp_path, brief_training):
    shutil.copy(MESHES / "plate_with_hole.msh", tmp_path)
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            (tmp_path / "block.py").write_text(code, "utf-8")
            names = runpy.run_path("block.py", names)
        elif language == "toml":
            (tmp_path / code.split()[1]).write_text(code, "utf-8")
        else:
            for line in re.findall(r"^nhcs (.*)", code, re.MULTILINE):
                assert run(*shlex.split(line, comments=True))[0] == 0, line
    assert list(tmp_path.glob("*.vtu"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere_and_its_tables_are_filled(page):
    text = page.read_text("utf-8")
    assert [
        link
        for link in re.findall(r"\]\((?!http)([^)#]+)", text)
        if not (page.parent / link).exists()
    ] == []
    assert "-->\n<!-- end" not in text


@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("paper", "paper-plate"),
        ("accuracy", "closer"),
        ("queries", "untrained-sweeps"),
        ("scale", "scale-reading"),
        ("cad", "cad-calculix"),
        ("quadratic", "peaks"),
        ("real", "any-load"),
        ("analyses", "lug-analyses"),
        ("shapes", "shapes-speed"),
        ("modelling", "modelling"),
        ("images", "images-ablation"),
    ],
)
@pytest.mark.long
def test_a_benchmark_runs_at_its_smallest(gmsh, tmp_path, name, table):
    command = [
        sys.executable,
        "-m",
        f"benchmarks.{name}",
        "--quick",
        "--workers",
        "1",
        "--folder",
        tmp_path,
    ]
    finished = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    assert len((tmp_path / f"{name}-quick" / f"{table}.md").read_text("utf-8").splitlines()) > 2
