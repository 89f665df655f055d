"""The parts of `reference_solvers` that can be checked without nhcs-fem."""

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


@pytest.mark.parametrize(
    ("dimension", "element_type"), [(2, skfem.ElementTriP2), (3, skfem.ElementTetP2)]
)
def test_elasticity_from_scalar_forms_is_that_of_a_vector_basis(dimension, element_type):
    mesh = box(dimension, 2, 0.2)
    space = ScikitQuadraticSpace(
        mesh.p.T, mesh.t.T, edges=np.empty((0, 2), int), offsets=np.empty((0, dimension))
    )
    basis, _ = space.cell_basis(np.arange(mesh.nelements))
    volumetric, deviatoric = forms.elasticity(basis, 1.0)

    # These are the moduli for E = 1 and ν = 0.3, which `skfem_stiffness` has too.
    lame = 0.3 / 1.3 / 0.4
    twice_shear = 1 / 1.3
    stiffness = (lame + twice_shear / dimension) * volumetric + twice_shear * deviatoric
    _, expected = skfem_stiffness(mesh, elastic=True, element=element_type())
    assert abs(stiffness - expected).max() < 1e-12


def test_hints_converges_to_the_discrete_solution_sooner_than_jacobi():
    mesh = box(2, 16)
    basis, stiffness = skfem_stiffness(mesh, elastic=False)
    matrix, load, _, free_indices = skfem.condense(stiffness, np.ones(basis.N), D=basis.get_dofs())
    free_dofs = np.isin(np.arange(basis.N), free_indices)[:, None]
    hints = Hints(mesh.p.T, free_dofs, feature_count=0)
    hints.fit([(matrix, [])], samples=128, steps=150)

    def solve(period):
        return hints.solve(matrix, load, [], period, max_iterations=5000, tolerance=1e-8)

    hybrid = solve(period=20)
    jacobi = solve(period=10**6)  # The network never gets a turn.
    assert hybrid.values == pytest.approx(spsolve(matrix, load), rel=1e-6)
    assert len(hybrid.residuals) < len(jacobi.residuals) / 3


@pytest.fixture(scope="module")
def trained_ddec():
    """Train DDEC on −u″ = f along a line of 8 edges, with the solution sin(3 π x).

    Return the model, the load, that ground truth, and the error before each step.
    """
    x = np.linspace(0, 1, 9)
    edges = np.column_stack([np.arange(8), np.arange(1, 9)])
    model = Ddec(edges, hodge_star=np.full(8, 8.0), free_dofs=(x > 0) & (x < 1))
    ground_truth = np.sin(3 * np.pi * x)
    load = 9 * np.pi**2 * ground_truth / 8
    optimiser = torch.optim.Adam(model.parameters(), lr=2e-3)
    errors = model.train_epoch(optimiser, np.tile(load, (30, 1)), np.tile(ground_truth, (30, 1)))
    return model, load, ground_truth, errors


def test_training_lowers_the_error_of_ddec(trained_ddec):
    *_, errors = trained_ddec
    assert errors[-1] < errors[0] / 10


def test_the_adjoint_gradient_of_ddec_is_its_finite_difference(trained_ddec):
    model, load, ground_truth, _ = trained_ddec
    target = 1.2 * ground_truth  # Away from the optimum, the gradient is far from zero.
    step = 1e-5
    entries = [
        (model.output_weights, 2),
        (model.vertex_log_scales, (0, 3)),
        (model.edge_log_scales, (0, 4)),
    ]
    for parameter, index in entries:
        model.zero_grad()
        error_before = model.backward(load, target)
        gradient = parameter.grad[index].item()
        with torch.no_grad():
            parameter[index] += step
        error_after = model.backward(load, target)
        assert (error_after - error_before) / step == pytest.approx(gradient, rel=2e-2)
