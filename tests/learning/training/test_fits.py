"""The pieces of training, each against something that it shares no code with."""

import numpy as np
import pytest

import nhcs_fem as nhcs
from nhcs_fem.analysis.reference.assembly import SkfemAssembler
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.learning.data.ground_truth import GroundTruthSolver
from nhcs_fem.learning.data.mesh_levels import MeshLevel
from nhcs_fem.learning.data.samples import make_samples
from nhcs_fem.learning.fit import misfit
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry
from nhcs_fem.mesh.refine import UniformRefinement
from tests.learning.problems import PROBLEMS


@pytest.mark.parametrize("banded", [True, False])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_adjoint_gradient_is_the_difference_quotient(name, banded, monkeypatch):
    monkeypatch.setattr("nhcs_fem.learning.geometry.model_geometry.MAX_BANDED_WORK", 1e9 * banded)
    problem = PROBLEMS[name]()
    structure, queries = (
        ModelGeometry(get_static_solver(problem, curved_geometry=True)),
        problem.sample(3),
    )
    d, random = structure.discretisation, np.random.default_rng(0)
    loss = misfit.Misfit(
        structure,
        make_samples(
            d,
            queries,
            GroundTruthSolver(d, MeshLevel.unrefined(problem.case), native_assembly=True)(queries),
        ),
    )
    x, step = 1e-3 * random.standard_normal((2, loss.variables.count))
    quotient = (loss(x + 1e-3 * step, 2)[0] - loss(x - 1e-3 * step, 2)[0]) / 2e-3
    assert loss(x, 2)[1] @ step == pytest.approx(quotient, rel=1e-4)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_truth_is_the_references(name):
    problem = PROBLEMS[name]()
    d, queries = get_static_solver(problem, curved_geometry=True).discretisation, problem.sample(3)
    truths = GroundTruthSolver(
        d, MeshLevel.unrefined(problem.case).refine(UniformRefinement(problem.mesh))
    )(queries)
    for i, query in enumerate(queries):
        reference = nhcs.solve_reference(problem, query, refine=1)
        assert (
            abs(truths.values[:, i] - reference.values.ravel()).max()
            < 2e-5 * abs(reference.values).max()
        )
        totals = np.concatenate([np.empty(0), *map(np.ravel, reference.reactions.values())])
        assert d.constraints.reaction_matrix @ truths.reactions[:, i] == pytest.approx(
            totals, abs=1e-4 * abs(totals).max(initial=0)
        )


def test_scikit_fems_matrix_is_ours_in_our_numbering():
    solver = get_static_solver(PROBLEMS["two materials"](), 2)
    d = solver.discretisation
    system = d.evaluate_data(d.check_queries([{"a": 3}]))
    ours, theirs = (
        operator.tangent(system.material[..., 0], system.transfer[:, 0]).blocks.to_csr()
        for operator in (solver.operator, Operator(d, SkfemAssembler(d)))
    )
    assert abs(ours - theirs).max() < 1e-12 * abs(ours).max()
