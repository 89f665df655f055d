import pytest
import torch

import nhcs_fem as nhcs
from tests.support import LEFT, RIGHT, box, holed, small_plate


def elastic(dimension):
    sides = {
        "wall": {"where": LEFT, "displacement": ["y"] * dimension},
        "end": {"where": RIGHT, "pressure": 1},
    }
    return nhcs.Elasticity(
        box(dimension, 4 - dimension), domain={"young": 2, "poisson": 0.3}, boundary=sides
    )


def scalar():
    sides = {"hot": {"where": LEFT, "value": "y"}, "cold": {"where": RIGHT, "transfer": 2}}
    return nhcs.Helmholtz(box(2, 3, 0.2), domain={"alpha": 3, "source": "x"}, boundary=sides)


@pytest.mark.parametrize(
    "build", [scalar, lambda: elastic(2), lambda: elastic(3)], ids=["scalar", "plate", "solid"]
)
def test_the_adjoint_gradient_is_the_finite_difference(build):
    problem = build()
    solve = nhcs.DifferentiableSolver(problem)
    assert solve().numpy() == pytest.approx(nhcs.solve(problem).values)
    inputs = [
        t.clone().requires_grad_() for t in (solve.material, solve.load, solve.boundary_values)
    ]
    assert torch.autograd.gradcheck(solve, inputs)
    assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=True)


def test_torchs_transforms_give_the_derivatives_of_a_closed_form():
    solve = nhcs.DifferentiableSolver(
        nhcs.Poisson(box(2, 3), domain={"source": 1}, boundary={"all": {"value": 0}})
    )
    total, two = solve().sum(), torch.tensor(2.0, dtype=torch.float64)

    def share(k):  # 1 / k
        return solve(k * solve.material).sum() / total

    assert torch.func.grad(share)(two).item() == pytest.approx(-1 / 4)
    assert torch.func.hessian(share)(two).item() == pytest.approx(2 / 8)
    assert torch.autograd.functional.hessian(share, two).item() == pytest.approx(2 / 8)
    assert torch.func.vmap(share)(two * torch.arange(1, 3)).tolist() == pytest.approx(
        [1 / 2, 1 / 4]
    )


def test_the_gradient_through_multigrid_obeys_eulers_identity():
    solve = nhcs.DifferentiableSolver(small_plate(mesh=holed(2, 45)))
    material, held = (t.clone().requires_grad_() for t in (solve.material, solve.boundary_values))
    total = solve(material, boundary_values=held).square().sum()
    total.backward()
    assert (held.grad * held).sum().item() == pytest.approx(2 * total.item(), rel=1e-6)
    assert abs((material.grad * material).sum()) < 1e-6 * (material.grad * material).abs().sum()


def test_a_bad_material_is_refused():
    solve = nhcs.DifferentiableSolver(elastic(2))
    for material, cause in ((-solve.material, "positive"), (solve.material[1:], "shape")):
        with pytest.raises(nhcs.InputError, match=cause):
            solve(material)
