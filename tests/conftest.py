"""Fixtures that any test may use: small trained models, the command, and the choice of solver.

A recipe is the set of settings for a training, and the ground truth is the accurate solution that a
model is trained on.
"""

import locale
import sys

import pytest
from hypothesis import settings

import nhcs_fem as nhcs
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.analysis.stepping import tangents
from nhcs_fem.cli import main
from nhcs_fem.learning.data import datasets
from nhcs_fem.learning.recipes import RECIPES
from nhcs_fem.learning.train import run_training
from nhcs_fem.linalg import solver
from nhcs_fem.linalg.costs import CostModel
from tests.support import box_with_hole, brief_recipe, small_plate

# Property-based tests draw the same examples in every run, however busy the machine is.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=200
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def kept_locale():
    """Restore the process's locale after each test.

    Some releases of VTK reset it when they read or write a legacy file.
    """
    original_locale = locale.setlocale(locale.LC_ALL)
    yield
    locale.setlocale(locale.LC_ALL, original_locale)


@pytest.fixture
def brief_training(monkeypatch):
    """Make `nhcs.train` quick, with a short recipe and the least budget for its ground truth."""
    monkeypatch.setitem(RECIPES, "default", brief_recipe)
    cells_by_dimension = {2: 0, 3: 0}
    factor_on_model_cells = 1
    least_budget = (cells_by_dimension, factor_on_model_cells)
    monkeypatch.setattr(
        datasets, "CELL_BUDGETS", dict.fromkeys(datasets.CELL_BUDGETS, least_budget)
    )


@pytest.fixture(scope="session")
def plate_model():
    """A trained model of `small_plate`. Tests share it, so none may change it."""
    problem = small_plate()
    recipe = brief_recipe(get_static_solver(problem), epochs=7)
    return run_training(recipe, problem).model


@pytest.fixture(scope="session")
def source_model():
    """A trained model of Poisson's equation, whose source is the Gaussian random field `g`."""
    problem = nhcs.Poisson(
        box_with_hole(2, 15),
        parameters={"g": {"field": "gaussian", "length": 0.12}},
        domain={"source": "g"},
        boundary={"all": {"value": 0}},
    )
    recipe = brief_recipe(get_static_solver(problem), epochs=3)
    return run_training(recipe, problem, truth=1).model


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """A function that runs the `nhcs` command in this process, with `tmp_path` as its folder.

    It takes the command's arguments, and returns the exit status, stdout and stderr.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)  # Leave pytest's own handlers in place.

    def run_command(*arguments):
        capsys.readouterr()  # Discard what was printed before the command.
        monkeypatch.setattr(sys, "argv", ["nhcs", *map(str, arguments)])
        with pytest.raises(SystemExit) as exit_info:
            main()
        stdout, stderr = capsys.readouterr()
        return exit_info.value.code, stdout, stderr

    return run_command


@pytest.fixture
def gmsh():
    """The `gmsh` module. The test is skipped where it cannot be loaded."""
    try:
        import gmsh
    except (ImportError, OSError):
        pytest.skip("Gmsh cannot be loaded")
    return gmsh


@pytest.fixture
def multigrid_only(monkeypatch):
    """Make every factorisation look too costly, so that one is used only if multigrid fails."""
    monkeypatch.setattr(tangents, "MAX_BANDED_DOFS", 0)
    monkeypatch.setattr(solver, "ALWAYS_FACTORISED_DOFS", {2: 0, 3: 0})
    monkeypatch.setattr(CostModel, "factor_is_cheaper", lambda *_: False)


@pytest.fixture(params=["direct", "multigrid"])
def either_solver(request):
    """Run the test twice: with the direct solver that small problems get, and with multigrid."""
    if request.param == "multigrid":
        request.getfixturevalue("multigrid_only")
