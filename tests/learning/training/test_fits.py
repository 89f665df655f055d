"""The pieces of training, each against something that it shares no code with."""

import numpy as np
import pytest

import nhcs_fem as nhcs
from nhcs_fem.analysis.scikit.assembly import ScikitAssembler
from nhcs_fem.analysis.static import static
from nhcs_fem.discrete.operator import Operator
from nhcs_fem.learning.serving.structure import Structure
from nhcs_fem.learning.training.fits import misfit
from nhcs_fem.learning.training.samples import solved
from nhcs_fem.learning.training.truth.levels import Level
from nhcs_fem.learning.training.truth.oracle import Oracle
from nhcs_fem.mesh.refine import Refinement
from tests.learning.network.test_operator import PROBLEMS


@pytest.mark.parametrize("banded", [True, False])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_adjoint_gradient_is_the_difference_quotient(name, banded, monkeypatch):
    monkeypatch.setattr("nhcs_fem.learning.serving.structure.BANDED_UP_TO", 1e9 * banded)
    problem = PROBLEMS[name]()
    structure, queries = Structure(static(problem, real=True)), problem.sample(3)
    d, random = structure.discretisation, np.random.default_rng(0)
    loss = misfit.Misfit(structure, solved(d, queries, Oracle(d, Level.first(problem.case), own=True)(queries)))
    x, step = 1e-3 * random.standard_normal((2, loss.size))
    quotient = (loss(x + 1e-3 * step, 2)[0] - loss(x - 1e-3 * step, 2)[0]) / 2e-3
    assert loss(x, 2)[1] @ step == pytest.approx(quotient, rel=1e-4)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_truth_is_the_references(name):
    problem = PROBLEMS[name]()
    d, queries = static(problem, real=True).discretisation, problem.sample(3)
    truths = Oracle(d, Level.first(problem.case).split(Refinement(problem.mesh)))(queries)
    for i, query in enumerate(queries):
        reference = nhcs.solve_reference(problem, query, refine=1)
        assert abs(truths.values[:, i] - reference.values.ravel()).max() < 2e-5 * abs(reference.values).max()
        totals = np.concatenate([np.empty(0), *map(np.ravel, reference.reactions.values())])
        assert d.constraints.totals @ truths.forces[:, i] == pytest.approx(
            totals, abs=1e-4 * abs(totals).max(initial=0)
        )


def test_scikit_fems_matrix_is_ours_in_our_numbering():
    solver = static(PROBLEMS["two materials"](), 2)
    d = solver.discretisation
    system = d.system(d.queries([{"a": 3}]))
    ours, theirs = (
        operator.tangent(system.material[..., 0], system.transfer[:, 0]).blocks.to_scipy()
        for operator in (solver.operator, Operator(d, ScikitAssembler(d)))
    )
    assert abs(ours - theirs).max() < 1e-12 * abs(ours).max()
