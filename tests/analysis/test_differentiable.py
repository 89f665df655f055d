"""The derivatives of `DifferentiableSolver`, against finite differences and closed forms."""

from functools import partial

import pytest
import torch

import nhcs_fem as nhcs
from tests.support import LEFT, RIGHT, box, box_with_hole, small_plate


def elastic_problem(dimension):
    return nhcs.Elasticity(
        box(dimension, 4 - dimension),
        domain={"young": 2, "poisson": 0.3},
        boundary={
            "wall": {"where": LEFT, "displacement": ["y"] * dimension},
            "end": {"where": RIGHT, "pressure": 1},
        },
    )


def scalar_problem():
    return nhcs.Helmholtz(
        box(2, 3, jitter=0.2),
        domain={"alpha": 3, "source": "x"},
        boundary={"hot": {"where": LEFT, "value": "y"}, "cold": {"where": RIGHT, "transfer": 2}},
    )


def with_gradient(tensor):
    return tensor.clone().requires_grad_()


@pytest.mark.parametrize(
    "build_problem",
    [scalar_problem, partial(elastic_problem, 2), partial(elastic_problem, 3)],
    ids=["scalar", "plate", "solid"],
)
def test_adjoint_derivatives_match_finite_differences(build_problem):
    problem = build_problem()
    solve = nhcs.DifferentiableSolver(problem)
    assert solve().numpy() == pytest.approx(nhcs.solve(problem).values)
    defaults = (solve.material, solve.load, solve.boundary_values)
    inputs = [with_gradient(tensor) for tensor in defaults]
    assert torch.autograd.gradcheck(solve, inputs)
    assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=True)


def test_torch_transforms_give_the_derivatives_of_a_closed_form():
    problem = nhcs.Poisson(box(2, 3), domain={"source": 1}, boundary={"all": {"value": 0}})
    solve = nhcs.DifferentiableSolver(problem)
    unscaled_total = solve().sum()

    def reciprocal(k):
        """Compute 1 / k: the solution is inversely proportional to the conductivity."""
        return solve(k * solve.material).sum() / unscaled_total

    two = torch.tensor(2.0, dtype=torch.float64)
    assert torch.func.grad(reciprocal)(two).item() == pytest.approx(-1 / 4)
    assert torch.func.hessian(reciprocal)(two).item() == pytest.approx(2 / 8)
    assert torch.autograd.functional.hessian(reciprocal, two).item() == pytest.approx(2 / 8)
    two_and_four = two * torch.arange(1, 3)
    assert torch.func.vmap(reciprocal)(two_and_four).tolist() == pytest.approx([1 / 2, 1 / 4])


def test_the_gradient_on_a_large_mesh_obeys_eulers_identity():
    """Σu² is homogeneous: of degree 2 in the Dirichlet values, and of degree 0 in the material."""
    solve = nhcs.DifferentiableSolver(small_plate(mesh=box_with_hole(2, 45)))
    material = with_gradient(solve.material)
    dirichlet_values = with_gradient(solve.boundary_values)
    total = solve(material, boundary_values=dirichlet_values).square().sum()
    total.backward()

    dirichlet_terms = dirichlet_values.grad * dirichlet_values
    material_terms = material.grad * material
    assert dirichlet_terms.sum().item() == pytest.approx(2 * total.item(), rel=1e-6)
    assert abs(material_terms.sum()) < 1e-6 * material_terms.abs().sum()


def test_a_negative_material_is_refused():
    solve = nhcs.DifferentiableSolver(elastic_problem(2))
    with pytest.raises(nhcs.InputError, match="positive"):
        solve(-solve.material)


def test_a_material_of_the_wrong_shape_is_refused():
    solve = nhcs.DifferentiableSolver(elastic_problem(2))
    with pytest.raises(nhcs.InputError, match="shape"):
        solve(solve.material[1:])
