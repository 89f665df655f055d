"""The ground truth that a model is trained on: its values, its mesh, and its own error.

The ground truth is the accurate solution that a model is trained on. The reference solver is
scikit-fem's independent solve of the same problem. A hot spot is a local maximum of the von Mises
stress or of the flux.
"""

from types import SimpleNamespace

import numpy as np
import pytest

import nhcs_fem as nhcs
from benchmarks.parts import PARTS
from nhcs_fem.analysis.reference.assembly import SkfemAssembler
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.discrete.terms.linear import RobinTerm
from nhcs_fem.learning.data import datasets
from nhcs_fem.learning.data.ground_truth import GroundTruthSolver
from nhcs_fem.learning.data.mesh_levels import MeshLevel
from nhcs_fem.learning.data.sampling import TrainingQuerySampler
from nhcs_fem.mesh.refine import UniformRefinement
from tests.learning.helpers import train_briefly
from tests.learning.problems import PROBLEMS, random_solid, two_materials
from tests.support import box, relative_mse, small_plate


def poisson_family(mesh, source, dirichlet_value=0):
    """Make a Poisson problem whose formulas may use the parameter `a`, from 1 to 2."""
    return nhcs.Poisson(
        mesh,
        parameters={"a": {"range": [1, 2]}},
        domain={"source": source},
        boundary={"all": {"value": dirichlet_value}},
    )


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_ground_truth_has_the_values_and_reactions_of_the_reference_solver(name):
    problem = PROBLEMS[name]()
    discretisation = get_static_solver(problem, curved_geometry=True).discretisation
    queries = problem.sample(3)
    refined_once = MeshLevel.unrefined(problem.case).refine(UniformRefinement(problem.mesh))
    targets = GroundTruthSolver(discretisation, refined_once)(queries)

    for index, query in enumerate(queries):
        reference = nhcs.solve_reference(problem, query, refine=1)
        largest_error = abs(targets.values[:, index] - reference.values.ravel()).max()
        assert largest_error < 2e-5 * abs(reference.values).max()

        reactions = discretisation.constraints.reaction_matrix @ targets.reactions[:, index]
        # The empty array serves a problem with no Dirichlet boundary, which has no reactions.
        expected = np.concatenate([np.empty(0), *map(np.ravel, reference.reactions.values())])
        assert reactions == pytest.approx(expected, abs=1e-4 * abs(expected).max(initial=0))


def test_scikit_fem_assembles_the_same_stiffness_matrix_in_the_same_numbering():
    solver = get_static_solver(two_materials(), order=2)
    discretisation = solver.discretisation
    data = discretisation.evaluate_data(discretisation.check_queries([{"a": 3}]))

    def assemble(operator):
        return operator.tangent(data.material[..., 0], data.transfer[:, 0]).blocks.to_csr()

    native_matrix = assemble(solver.operator)
    skfem_matrix = assemble(Operator(discretisation, SkfemAssembler(discretisation)))
    assert abs(native_matrix - skfem_matrix).max() < 1e-12 * abs(native_matrix).max()


def test_scikit_fems_element_matrices_add_up_to_its_global_matrix():
    problem = random_solid(2)
    discretisation = get_static_solver(problem, order=2).discretisation
    data = discretisation.evaluate_data(discretisation.check_queries(problem.sample(1)))
    material = data.material[..., 0]
    no_convection = RobinTerm(discretisation.robin_trace, np.zeros(0))

    # An assembler uses element matrices from its second call on.
    assembler = SkfemAssembler(discretisation)
    assembled_globally = assembler.stiffness(material, no_convection).blocks.data
    assembled_by_elements = assembler.stiffness(material, no_convection).blocks.data
    assert assembler._element_matrices
    assert assembled_by_elements == pytest.approx(assembled_globally, abs=1e-12)


@pytest.mark.parametrize(
    ("jitter", "description"),
    [
        pytest.param(0, "mesh refined 3 times", id="grid"),
        pytest.param(0.2, "where the stress needs it", id="unstructured"),
    ],
)
def test_a_smooth_problem_is_refined_uniformly_on_a_grid_and_adaptively_elsewhere(
    jitter, description
):
    problem = poisson_family(box(2, 10, jitter), source="a*sin(9*x)")
    assert description in train_briefly(problem, epochs=1).report.truth


@pytest.mark.parametrize(
    "deadline", [np.inf, 1e18], ids=["no limit", "a limit that is not reached"]
)
def test_a_smooth_problem_on_a_fine_grid_has_its_ground_truth_refined_twice(deadline):
    problem = poisson_family(box(2, 39), source="a*sin(pi*x)*sin(pi*y)")
    discretisation = get_static_solver(problem).discretisation
    levels = datasets.choose_levels(
        geometry=SimpleNamespace(discretisation=discretisation),
        ground_truth=None,
        pilot_sampler=TrainingQuerySampler(discretisation, seed=0, stream=0, proxy_family=None),
        needs_many_solves=False,
        has_own_loads=True,
        deadline=deadline,
    )
    assert "refined twice" in levels.description


def test_a_mesh_past_the_cell_budget_is_still_refined_at_its_hot_spots(
    gmsh, brief_training, tmp_path, monkeypatch
):
    monkeypatch.setattr(datasets, "MAX_GROUND_TRUTH_CELLS", {2: 1, 3: 1})
    bar = PARTS["stepped bar"]
    model = nhcs.train(bar.family(bar.mesh(tmp_path / "bar.msh", size=0.1)), progress=False)
    assert model.report.truth.endswith("refined at the hot spots")

    fine_problem = bar.family(bar.mesh(tmp_path / "fine.msh", size=0.02))
    reference_peak = nhcs.solve_reference(fine_problem, refine=1).finite_peak
    peak_error = abs(model.solve().finite_peak / reference_peak - 1)
    assert peak_error < model.report.peak_worst < 0.03


def test_a_ground_truth_that_was_not_refined_is_reported_as_such(brief_training):
    # Quadratic elements are exact for the solution a x².
    problem = poisson_family(box(2, 6, jitter=0.2), source="-2 * a", dirichlet_value="a * x^2")
    report = nhcs.train(problem, progress=False).report
    assert report.truth.endswith("cells, not refined")


def test_the_report_includes_the_error_of_a_coarse_ground_truth():
    problem = small_plate()
    model = train_briefly(problem, truth=0)
    accurate = nhcs.solve(small_plate(order=2, accuracy=1e-3))
    vertex_count = len(problem.mesh.points)
    true_error = relative_mse(model.solve().values, accurate.values[:vertex_count])
    assert true_error / 3 < model.report.worst < 10 * true_error
    assert model.report.truth_error > model.report.median / 2
