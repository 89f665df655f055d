import numpy as np
import pytest
import skfem
import torch
from scipy.sparse.linalg import spsolve

from reference_solvers import forms
from reference_solvers.ddec import Ddec
from reference_solvers.hints import Hints
from reference_solvers.quadratic import ScikitQuadraticSpace
from tests.support import box, skfem_stiffness


@pytest.mark.parametrize("dimension", [2, 3])
def test_elasticity_from_scalar_forms_is_that_of_a_vector_basis(dimension):
    mesh = box(dimension, 2, 0.2)
    element = skfem.ElementTriP2() if dimension == 2 else skfem.ElementTetP2()
    space = ScikitQuadraticSpace(
        mesh.p.T, mesh.t.T, np.empty((0, 2), int), np.empty((0, dimension))
    )
    volumetric, deviatoric = forms.elasticity(space.cell_basis(np.arange(mesh.nelements))[0], 1.0)
    ours = (0.3 / 1.3 / 0.4 + 1 / 1.3 / dimension) * volumetric + deviatoric / 1.3
    assert abs(ours - skfem_stiffness(mesh, True, element)[1]).max() < 1e-12


def test_hints_converges_to_the_discrete_solution_sooner_than_jacobi():
    mesh = box(2, 16)
    basis, stiffness = skfem_stiffness(mesh, False)
    matrix, b, _, inner = skfem.condense(stiffness, np.ones(basis.N), D=basis.get_dofs())
    hints = Hints(mesh.p.T, np.isin(np.arange(basis.N), inner)[:, None], feature_count=0)
    hints.fit([(matrix, [])], samples=128, steps=150)
    hybrid, jacobi = (hints.solve(matrix, b, [], period, 5000, 1e-8) for period in (20, 10**6))
    assert hybrid.values == pytest.approx(spsolve(matrix, b), rel=1e-6)
    assert len(hybrid.residuals) < len(jacobi.residuals) / 3


def test_the_adjoint_of_ddec_is_its_finite_difference_and_training_lowers_the_error():
    x = np.linspace(0, 1, 9)
    edges, free = np.column_stack([np.arange(8), np.arange(1, 9)]), (x > 0) & (x < 1)
    model, truth = Ddec(edges, np.full(8, 8.0), free), np.sin(3 * np.pi * x)
    load = 9 * np.pi**2 * truth / 8
    errors = model.train_epoch(
        torch.optim.Adam(model.parameters(), 2e-3), np.tile(load, (30, 1)), np.tile(truth, (30, 1))
    )
    assert errors[-1] < errors[0] / 10
    truth = 1.2 * truth
    for parameter, index in (
        (model.outer, 2),
        (model.on_vertices, (0, 3)),
        (model.on_edges, (0, 4)),
    ):
        model.zero_grad()
        before = model.backward(load, truth)
        slope = parameter.grad[index].item()
        with torch.no_grad():
            parameter[index] += 1e-5
        assert (model.backward(load, truth) - before) / 1e-5 == pytest.approx(slope, rel=2e-2)
