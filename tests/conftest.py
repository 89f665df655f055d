import locale
import sys

import pytest
from hypothesis import settings

import nhcs_fem as nhcs
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.analysis.stepping import tangents
from nhcs_fem.cli import main
from nhcs_fem.learning.data import datasets as sets
from nhcs_fem.learning.recipes import RECIPES
from nhcs_fem.learning.train import run_training
from nhcs_fem.linalg import solver
from nhcs_fem.linalg.costs import CostModel
from tests.support import brief_recipe, holed, small_plate

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=200
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def kept_locale():
    """Some releases of VTK reset the process's locale when a test has them read or write a legacy file."""
    before = locale.setlocale(locale.LC_ALL)
    yield
    locale.setlocale(locale.LC_ALL, before)


@pytest.fixture
def brief_training(monkeypatch):
    monkeypatch.setitem(RECIPES, "default", brief_recipe)
    monkeypatch.setattr(sets, "CELL_BUDGETS", dict.fromkeys(sets.CELL_BUDGETS, ({2: 0, 3: 0}, 1)))


@pytest.fixture(scope="session")
def plate_model():
    problem = small_plate()
    return run_training(brief_recipe(get_static_solver(problem), epochs=7), problem).model


@pytest.fixture(scope="session")
def source_model():
    field = {"g": {"field": "gaussian", "length": 0.12}}
    problem = nhcs.Poisson(
        holed(2, 15), parameters=field, domain={"source": "g"}, boundary={"all": {"value": 0}}
    )
    return run_training(brief_recipe(get_static_solver(problem), epochs=3), problem, truth=1).model


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Run the nhcs command in this process, from an empty folder. Gives its status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)

    def command(*arguments):
        capsys.readouterr()
        monkeypatch.setattr(sys, "argv", ["nhcs", *map(str, arguments)])
        with pytest.raises(SystemExit) as leaving:
            main()
        return leaving.value.code, *capsys.readouterr()

    return command


@pytest.fixture
def gmsh():
    try:
        import gmsh
    except (ImportError, OSError):
        pytest.skip("Gmsh cannot be loaded")
    return gmsh


@pytest.fixture
def multigrid_only(monkeypatch):
    """Make every factorization look too dear, so that one is used only if multigrid fails."""
    monkeypatch.setattr(tangents, "MAX_BANDED_DOFS", 0)
    monkeypatch.setattr(solver, "ALWAYS_FACTORISED_DOFS", {2: 0, 3: 0})
    monkeypatch.setattr(CostModel, "factor_is_cheaper", lambda *_: False)


@pytest.fixture(params=["direct", "multigrid"])
def either_solver(request):
    if request.param == "multigrid":
        request.getfixturevalue("multigrid_only")
