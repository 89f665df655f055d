"""The classical solve as a torch function, differentiated by one adjoint solve."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nhcs_fem.arrays import Array
from nhcs_fem.errors import InputError
from nhcs_fem.physics.parameters import Query
from nhcs_fem.physics.problem import Problem
from nhcs_fem.solvers.assembly import Assembler, material_sensitivity
from nhcs_fem.solvers.classical import classical
from nhcs_fem.solvers.linear import TOLERANCE, LinearSolver, check_tolerance
from nhcs_fem.solvers.operator import Operator


class DifferentiableSolver:
    """u(material, load, boundary_values) for linear elements. Each argument defaults to the attribute of its name.

    material: (cells, 2) conductivity and alpha; or the bulk modulus and twice the shear modulus, times thickness.
    load: the force or inflow at each vertex, shaped as the solution.
    boundary_values: shaped as the solution; only the entries that the problem holds are read.
    """

    def __init__(self, problem: Problem, parameters: Query | None = None, *, tolerance: float = TOLERANCE) -> None:
        self._problem = problem
        self._d = d = classical(problem).discretisation
        system = d.system(d.queries([parameters]))
        self._tolerance, self._transfer = check_tolerance(tolerance), system.transfer[:, 0]
        self._operator = Operator(d, Assembler(d.mesh, d.width, np.arange(len(d.mesh.cells))))
        self._last: LinearSolver | None = None
        self.material = torch.tensor(system.material[d.zones, :, 0])
        self.load = torch.tensor(d.shaped(system.load[:, 0]))
        self.boundary_values = torch.tensor(d.shaped(d.lift(system)[:, 0]))

    def __call__(
        self, material: Tensor | None = None, load: Tensor | None = None, boundary_values: Tensor | None = None
    ) -> Tensor:
        """The solution in float64. Shape: (vertices,) or (vertices, dimension)."""
        arguments = []
        for name, given in (("material", material), ("load", load), ("boundary_values", boundary_values)):
            default = getattr(self, name)
            tensor = default if given is None else torch.as_tensor(given).double()
            if tensor.shape != default.shape or not np.isfinite(_array(tensor)).all():
                raise InputError(
                    f"{name} must be finite, with shape {tuple(default.shape)}; it has {tuple(tensor.shape)}."
                )
            arguments.append(tensor)
        result: Tensor = _Solve.apply(self, *arguments)
        return result

    def _solver(self, material: Array) -> LinearSolver:
        d = self._d
        if material[:, : min(d.width, 2)].min() <= 0:
            raise InputError("material must be positive; only alpha may be zero or negative.")
        if d.may_float:
            d.check_support(material[:, 1], self._transfer)
        self._last = self._operator.solver(material, self._transfer, earlier=self._last)
        return self._last

    def _solve(self, solver: LinearSolver, b: Array) -> Array:
        result = solver.solve(b, tolerance=self._tolerance)
        for message in result.warnings:
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return result.values

    def __repr__(self) -> str:
        return f"DifferentiableSolver({self._problem!r})"


def _array(tensor: Tensor) -> Array:
    return np.ascontiguousarray(tensor.detach().cpu().numpy())


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, owner: DifferentiableSolver, material: Tensor, load: Tensor, held: Tensor) -> Tensor:
        solver = owner._solver(_array(material))
        u = _array(held).reshape(-1, 1) * ~owner._d.free[:, None]
        u += owner._solve(solver, solver.matrix.apply(u, -1, _array(load).reshape(-1, 1)))
        context.state = owner, solver, u[:, 0], [tensor.device for tensor in (material, load, held)]
        return torch.tensor(u, device=material.device).view(load.shape)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (owner, solver, u, devices), pull = context.state, _array(gradient).reshape(-1, 1)
        d, adjoint = (owner._d, owner._solve(solver, pull))  # the matrix is symmetric, so its solver serves again
        by_material = material_sensitivity(d.mesh, u, -adjoint[:, 0]) if context.needs_input_grad[1] else None
        by_held = solver.matrix.apply(adjoint, -1, pull)[:, 0] * ~d.free
        parts = by_material, d.shaped(adjoint[:, 0]), d.shaped(by_held)
        return None, *(
            None if part is None else torch.from_numpy(part).to(device)
            for part, device in zip(parts, devices, strict=True)
        )
